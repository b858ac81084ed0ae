//! The position reports among AIS messages. Their layouts are those of ITU-R M.1371.

use super::sentence::Sentence;
use crate::formats::decoding::{DecodeResult, Fault};
use crate::formats::fields::TypedCell;

/// So many messages may wait for their later sentences. The oldest gives way.
const MAX_INCOMPLETE: usize = 32;
/// No position report is longer than this, in characters.
const MAX_PAYLOAD: usize = 128;

/// A field's first bit and its width.
type Field = (usize, usize);

/// It tells where one type of message has each value, and in what unit.
struct BitFields {
    lon: Field,
    lat: Field,
    units_per_degree: f64,
    speed: Field,
    course: Field,
    /// How many units of the speed make a knot, and of the course a degree.
    precision: f64,
    heading: Option<Field>,
    status: Option<Field>,
}

const CLASS_A: BitFields = BitFields {
    lon: (61, 28),
    lat: (89, 27),
    units_per_degree: 600_000.0,
    speed: (50, 10),
    course: (116, 12),
    precision: 10.0,
    heading: Some((128, 9)),
    status: Some((38, 4)),
};
const CLASS_B: BitFields = BitFields {
    lon: (57, 28),
    lat: (85, 27),
    speed: (46, 10),
    course: (112, 12),
    heading: Some((124, 9)),
    status: None,
    ..CLASS_A
};
const LONG_RANGE: BitFields = BitFields {
    lon: (44, 18),
    lat: (62, 17),
    units_per_degree: 600.0,
    speed: (79, 6),
    course: (85, 9),
    precision: 1.0,
    heading: None,
    status: Some((40, 4)),
};
const MMSI: Field = (8, 30);

/// A payload's first character is its message type: 1 to 3, 18 and 19, or 27.
fn bit_fields_of(payload: &str) -> Option<&'static BitFields> {
    match payload.as_bytes().first()? {
        b'1'..=b'3' => Some(&CLASS_A),
        b'B' | b'C' => Some(&CLASS_B),
        b'K' => Some(&LONG_RANGE),
        _ => None,
    }
}

/// Each byte holds six bits.
struct Bits(Vec<u8>);

impl Bits {
    fn new(payload: &str) -> Option<Bits> {
        let six_bits = |byte: u8| match byte {
            b'0'..=b'W' => Some(byte - b'0'),
            b'`'..=b'w' => Some(byte - b'8'),
            _ => None,
        };
        payload.bytes().map(six_bits).collect::<Option<_>>().map(Bits)
    }

    fn unsigned(&self, (start, width): Field) -> Option<u32> {
        let mut number = 0;
        for bit in start..start + width {
            number = number << 1 | u32::from(self.0.get(bit / 6)? >> (5 - bit % 6) & 1);
        }
        Some(number)
    }

    fn signed(&self, field: Field) -> Option<i32> {
        let unused = 32 - field.1;
        Some((self.unsigned(field)? << unused) as i32 >> unused)
    }
}

/// Gives its row, or `None` if the message has no position, or says that none is available.
fn decode(payload: &str, received: Option<String>) -> DecodeResult<Option<Vec<TypedCell<'static>>>> {
    let Some(bit_fields) = bit_fields_of(payload) else { return Ok(None) };
    let bits = Bits::new(payload).ok_or((Fault::Syntax, "the AIS payload has a character that none may".into()))?;
    let (Some(mmsi), Some(lon), Some(lat)) =
        (bits.unsigned(MMSI), bits.signed(bit_fields.lon), bits.signed(bit_fields.lat))
    else {
        return Err((Fault::Syntax, "the AIS message is too short to hold its position".into()));
    };
    let at = [lon, lat].map(|units| f64::from(units) / bit_fields.units_per_degree);
    if at[0] == 181.0 || at[1] == 91.0 {
        return Ok(None);
    }
    if at[0].abs() > 180.0 || at[1].abs() > 90.0 {
        return Err((Fault::Position, format!("the AIS position {:.4}, {:.4} is not on the globe", at[0], at[1])));
    }
    // In each field the values from a certain one on mean "not available".
    let below = |field: Option<Field>, precision: f64, limit: f64| {
        let Some(field) = field else { return TypedCell::Absent };
        let number = bits.unsigned(field).map(|units| f64::from(units) / precision);
        number.filter(|number| *number < limit).map_or(TypedCell::Null, TypedCell::Float)
    };
    let no_speed = f64::from((1 << bit_fields.speed.1) - 1) / bit_fields.precision;
    Ok(Some(vec![
        TypedCell::Integer(mmsi.into()),
        received.map_or(TypedCell::Null, |text| TypedCell::Plain(text.into())),
        TypedCell::Float(at[0]),
        TypedCell::Float(at[1]),
        below(Some(bit_fields.speed), bit_fields.precision, no_speed),
        below(Some(bit_fields.course), bit_fields.precision, 360.0),
        below(bit_fields.heading, 1.0, 360.0),
        below(bit_fields.status, 1.0, 16.0),
    ]))
}

/// The first sentences of a position report that has more.
struct Incomplete {
    /// The sequence number and the channel, which its sentences share.
    key: [Option<char>; 2],
    sentences: u8,
    payload: String,
    received: Option<String>,
}

#[derive(Default)]
pub(super) struct AisReader {
    incomplete: Vec<Incomplete>,
}

impl AisReader {
    /// Takes a VDM or VDO sentence, and gives the position report that it completes.
    pub fn read(&mut self, sentence: &Sentence) -> DecodeResult<Option<Vec<TypedCell<'static>>>> {
        sentence.require_fields(6)?;
        let (Ok(total), Ok(number)) = (sentence.field(0).parse::<u8>(), sentence.field(1).parse::<u8>()) else {
            return Err((Fault::Syntax, "the AIS sentence does not say which part of its message it is".into()));
        };
        let (payload, received) = (sentence.field(4), sentence.received.clone());
        if total <= 1 {
            return decode(payload, received);
        }
        let key = [2, 3].map(|index| sentence.field(index).chars().next());
        let earlier = self.incomplete.iter().position(|message| message.key == key);
        let mut message = match earlier.map(|index| self.incomplete.remove(index)) {
            _ if number == 1 && bit_fields_of(payload).is_some() => {
                Incomplete { key, sentences: 0, payload: String::new(), received: None }
            }
            Some(message) if message.sentences + 1 == number => message,
            _ => return Ok(None),
        };
        message.sentences = number;
        message.payload.extend(payload.chars().take(MAX_PAYLOAD.saturating_sub(message.payload.len())));
        message.received = message.received.or(received);
        if number == total {
            return decode(&message.payload, message.received);
        }
        if self.incomplete.len() == MAX_INCOMPLETE {
            self.incomplete.remove(0);
        }
        self.incomplete.push(message);
        Ok(None)
    }
}
