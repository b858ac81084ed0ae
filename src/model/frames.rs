//! The frames of the device socket. Each is a length of four bytes, highest first, and one MessagePack value.
//!
//! The names of the variants are on the wire.

use super::{Downlink, Id, Uplink};
use crate::geometry::Space;
use serde::{Deserialize, Serialize};
use std::io::{self, Read, Write};

/// What a client sends on a server's device socket. `examples/gpx_device.rs` is a whole client.
///
/// ```
/// use rangewatch::{ClientFrame, Device, Space, Time};
///
/// let mut socket = Vec::new();
/// ClientFrame::Open(Some("the token".into())).write_to(&mut socket)?;
/// let hello = Device::new("bus-7", Space::Geo).fix(Time::from_seconds(10.0), [13.40, 52.52]);
/// ClientFrame::Batch(None, Vec::new(), Vec::from_iter(hello)).write_to(&mut socket)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ClientFrame {
    /// The first frame of a connection, with a token if the server has any.
    Open(Option<String>),
    /// One step: its time in microseconds, queries as JSON or none to cancel, and messages of devices.
    Batch(Option<i64>, Vec<(Id, Option<String>)>, Vec<Uplink>),
    /// Asks for [`ServerFrame::Synced`].
    Sync,
}

/// What a server sends on its device socket.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ServerFrame {
    /// The reply to [`ClientFrame::Open`]: the space, and whether the clock is the server's own.
    Opened(Space, bool),
    /// Messages for [`Device::receive`](crate::Device::receive).
    Downlinks(Vec<Downlink>),
    /// All that was sent before is on disk, and every downlink that it caused has come.
    Synced(u64),
    /// A part of a batch was left out, for this reason.
    Rejected(String),
    /// The connection ends, for this reason.
    Error(String),
}

/// The bytes of a frame, with its length in front.
pub(crate) fn encode_frame(frame: &impl Serialize) -> Result<Vec<u8>, rmp_serde::encode::Error> {
    let payload = rmp_serde::to_vec(frame)?;
    let length = u32::try_from(payload.len()).map_err(<rmp_serde::encode::Error as serde::ser::Error>::custom)?;
    Ok([&length.to_be_bytes()[..], &payload].concat())
}

impl ClientFrame {
    /// Sends it in one write, and flushes.
    pub fn write_to(&self, to: &mut impl Write) -> io::Result<()> {
        to.write_all(&encode_frame(self).map_err(io::Error::other)?)?;
        to.flush()
    }
}

impl ServerFrame {
    /// Waits for the next frame. One that cannot be read is an error of the kind `InvalidData`.
    pub fn read_from(from: &mut impl Read) -> io::Result<ServerFrame> {
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let length = u64::from(u32::from_be_bytes(length));
        // The buffer grows with what arrives, so a false length reserves no memory.
        let mut payload = Vec::new();
        if from.take(length).read_to_end(&mut payload)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        rmp_serde::from_slice(&payload).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}
