//! CSV and other delimited text.

mod decode;
mod split;
mod syntax;

pub(super) use split::CsvSplitter;
