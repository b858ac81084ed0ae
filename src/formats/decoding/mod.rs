//! What every format's splitter and decoder are built from: their traits, the decoder's state, and bad records.

mod budget;
mod decoder;
mod dropped;
mod line_splitter;
mod payload;
mod rejects;
mod repeated_hours;
mod room;
mod rows;
mod whole_file;

pub(crate) use budget::Limits;
pub(super) use budget::{Budget, unpacks_past};
pub(crate) use decoder::Decoded;
pub(super) use decoder::{DecodeSettings, Decoder, NOT_TEXT, read_ahead};
pub(crate) use dropped::DroppedCounts;
pub(super) use line_splitter::LineSplitter;
pub(super) use payload::*;
pub(super) use rejects::DecodeResult;
pub(crate) use rejects::{Fault, RejectLog};
pub(crate) use repeated_hours::RepeatedHours;
pub(super) use room::{FEATURE_BYTES, PROPERTY_BYTES, Room, VERTEX_BYTES};
pub(super) use whole_file::{ReadSeek, WholeFile, damaged, guarded};
