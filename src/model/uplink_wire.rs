//! An uplink as it is sent. The reports of a device that stores outlines are packed into a few bytes.

use super::protocol::micros;
use super::varint::{VarintReader, put_signed, put_unsigned};
use super::{Id, Time, Uplink, UplinkCause};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The flags in a packed report's first byte.
const HAS_SECONDS: u8 = 1;
const HAS_MICROS: u8 = 2;
const HAS_DECIMALS: u8 = 4;

/// Receivers give at most seven decimals, and such a coordinate comes back from a whole number with the same bits.
const DECIMALS: f64 = 1e7;

#[derive(Serialize, Deserialize)]
#[serde(rename = "Uplink")]
struct WireUplink<Device, Cause> {
    device: Device,
    #[serde(with = "micros")]
    t: Time,
    at: Option<[f64; 2]>,
    cause: Cause,
}

fn pack(t: Time, at: [f64; 2], wanted: &[u16]) -> Vec<u8> {
    let mut bytes = vec![0];
    match t.known().map(Time::micros) {
        Some(micros) if micros % 1_000_000 == 0 => {
            bytes[0] |= HAS_SECONDS;
            put_signed(micros / 1_000_000, &mut bytes);
        }
        Some(micros) => {
            bytes[0] |= HAS_MICROS;
            put_signed(micros, &mut bytes);
        }
        None => {}
    }
    let whole = at.map(|coordinate| (coordinate * DECIMALS).round() as i64);
    if (0..2).all(|axis| (whole[axis] as f64 / DECIMALS).to_bits() == at[axis].to_bits()) {
        bytes[0] |= HAS_DECIMALS;
        for number in whole {
            put_signed(number, &mut bytes);
        }
    } else {
        bytes.extend(at.iter().flat_map(|coordinate| coordinate.to_be_bytes()));
    }
    for &index in wanted {
        put_unsigned(index.into(), &mut bytes);
    }
    bytes
}

fn unpack(device: Id, bytes: &[u8]) -> Option<Uplink> {
    let mut reader = VarintReader(bytes);
    let [flags] = reader.bytes()?;
    let t = match flags & (HAS_SECONDS | HAS_MICROS) {
        0 => Time::NONE,
        HAS_SECONDS => Time::from_micros(reader.signed()?.checked_mul(1_000_000)?),
        _ => Time::from_micros(reader.signed()?),
    };
    let mut coordinate = || match flags & HAS_DECIMALS {
        0 => reader.bytes().map(f64::from_be_bytes),
        _ => Some(reader.signed()? as f64 / DECIMALS),
    };
    let at = Some([coordinate()?, coordinate()?]);
    let mut wanted = Vec::new();
    while !reader.is_empty() {
        wanted.push(reader.unsigned()?.try_into().ok()?);
    }
    Some(Uplink { device, t, at, cause: UplinkCause::Check(wanted) })
}

impl Serialize for Uplink {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Uplink { device, t, at, cause } = self;
        if let (UplinkCause::Check(wanted), Some(at)) = (cause, at) {
            let cause = UplinkCause::Packed(pack(*t, *at, wanted).into());
            return WireUplink { device, t: Time::NONE, at: None, cause }.serialize(serializer);
        }
        WireUplink { device, t: *t, at: *at, cause }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Uplink {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Uplink, D::Error> {
        match WireUplink::deserialize(deserializer)? {
            WireUplink { device, cause: UplinkCause::Packed(bytes), .. } => {
                unpack(device, &bytes).ok_or_else(|| de::Error::custom("a packed report is cut short"))
            }
            WireUplink { device, t, at, cause } => Ok(Uplink { device, t, at, cause }),
        }
    }
}

#[test]
fn a_packed_report_comes_back_with_the_same_bits() {
    let times = [Time::NONE, Time::from_seconds(1.7e9), Time::from_micros(-1_700_000_000_000_001)];
    for (t, at) in
        times.into_iter().flat_map(|t| [[-97.7431, 30.26715], [0.1 + 0.2, -0.0], [1e150, 1.0]].map(|at| (t, at)))
    {
        let sent = Uplink { device: "5001".into(), t, at: Some(at), cause: UplinkCause::Check(vec![3, 300]) };
        let back: Uplink = rmp_serde::from_slice(&rmp_serde::to_vec(&sent).unwrap()).unwrap();
        assert_eq!((back.t, back.at.unwrap().map(f64::to_bits), back.cause), (t, at.map(f64::to_bits), sent.cause));
    }
    let usual = Uplink {
        device: "5001".into(),
        t: times[1],
        at: Some([-97.7431, 30.26715]),
        cause: UplinkCause::Check(vec![]),
    };
    assert_eq!(usual.wire_size(), 29);
}
