//! Every line end is the end of a record.

use super::decode::NdjsonLines;
use crate::formats::decoding::{LineSplitter, SplitResult, Splitter};

#[derive(Default)]
pub(crate) struct NdjsonSplitter(LineSplitter);

impl Splitter for NdjsonSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        Ok(self.0.next(text, is_all, <[u8]>::len, NdjsonLines))
    }
}
