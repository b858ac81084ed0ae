//! JSON with a record on each line.

mod decode;
mod split;

pub(super) use split::NdjsonSplitter;
