//! JSON with a record on each line.

mod decode;
mod recorder;
mod split;

pub(super) use recorder::recorded_json;
pub(super) use split::NdjsonSplitter;
