//! The frames of the device socket. Each is a length of four bytes, highest first, and one MessagePack value.
//!
//! The names of the variants are on the wire.

use super::{Downlink, Id, Uplink};
use crate::geometry::Space;
use serde::{Deserialize, Serialize};
use std::io::{self, Read};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ClientFrame {
    /// The first frame of a connection, with a token if the server has any.
    Open(Option<String>),
    /// One step: its time in microseconds, queries as JSON or none to cancel, and messages of devices.
    Batch(Option<i64>, Vec<(Id, Option<String>)>, Vec<Uplink>),
    Sync,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ServerFrame {
    /// The space, and whether the clock is the server's own.
    Opened(Space, bool),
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

/// Reads the MessagePack payload of the next frame.
pub(crate) fn read_frame(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let length = u64::from(u32::from_be_bytes(length));
    // The buffer grows with what arrives, so a false length reserves no memory.
    let mut payload = Vec::new();
    if from.take(length).read_to_end(&mut payload)? as u64 != length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(payload)
}
