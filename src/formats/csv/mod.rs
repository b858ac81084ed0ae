//! CSV and other delimited text. Its header says which column holds what.

mod decode;
mod header;
mod split;
pub(super) mod syntax;

pub(super) use split::CsvSplitter;
#[cfg(feature = "archives")]
pub(super) use split::has_header;
