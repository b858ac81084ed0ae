//! NMEA 0183: the fixes of a satellite receiver, and the AIS messages that travel in its sentences.

mod ais;
mod fixes;
mod sentence;
mod split;

pub(crate) use sentence::has_sentence;
pub(super) use split::NmeaSplitter;
