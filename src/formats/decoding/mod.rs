//! What every format's splitter and decoder are built from: their traits, the decoder's state, and bad records.

mod budget;
mod decoder;
mod dropped;
mod line_splitter;
mod rejects;
mod reports;
mod splitter;
mod whole_file;

pub(crate) use budget::Limits;
pub(super) use budget::{Budget, unpacks_past};
pub(crate) use decoder::Decoded;
pub(super) use decoder::{DecodeSettings, Decoder, read_ahead};
pub(crate) use dropped::DroppedCounts;
pub(super) use line_splitter::LineSplitter;
pub(super) use rejects::DecodeResult;
pub(crate) use rejects::{Fault, RejectLog};
pub(super) use reports::{ParsedReport, ParsedReports, ReportTime};
pub(super) use splitter::{
    MAX_RECORD, Notes, OversizedRecord, Payload, RecordRange, SNIFFED_BYTES, SplitResult, Splitter, take_front,
};
pub(super) use whole_file::{ReadSeek, WholeFile, damaged, guarded};
