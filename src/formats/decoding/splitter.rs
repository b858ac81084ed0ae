//! The two traits that a format implements.

use super::decoder::{DecodeSettings, Decoder};
use super::rejects::Fault;
use std::ops::Range;

/// A longer record is skipped without being held.
pub(crate) const MAX_RECORD: usize = 32 << 20;
/// An input's format and header must show within this many bytes.
pub(crate) const SNIFFED_BYTES: usize = 256 << 10;

/// `None` if more text is needed. An error ends the input.
pub(crate) type SplitResult = Result<Option<Box<dyn Payload>>, String>;

/// Finds where records end. It runs on the one thread that reads the input, so it should do little else.
pub(crate) trait Splitter: Send + Sync {
    /// Takes whole records off the front of the text so far. With `is_all` no more will come, so it takes the rest.
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult;

    /// Tells it which fields are used, once the sample has been judged. It may then leave the others unread.
    fn settle(&mut self, _settings: &DecodeSettings) {}
}

/// What a splitter has taken off the input. It can be decoded on any thread.
pub(crate) trait Payload: Send + Sync {
    /// Appends the records to the decoder's block, and gives it the bad ones.
    fn decode(&self, decoder: &mut Decoder);

    /// Shows the first records to the decoder's sample, until that is full.
    fn sample(&self, _decoder: &mut Decoder) {}

    /// The records' bytes, if they are kept. They are searched for ambiguous dates.
    fn bytes(&self) -> &[u8] {
        &[]
    }

    /// About how many records it has.
    fn likely_records(&self) -> usize {
        self.bytes().len() / 32
    }

    /// The memory of its text, if that can serve for another read.
    fn into_buffer(self: Box<Self>) -> Option<Vec<u8>> {
        None
    }

    /// Where each record lies in [`bytes`](Self::bytes), if the splitter had to find that out.
    fn ranges(&self) -> &[RecordRange] {
        &[]
    }
}

/// Where a record lies in a payload, with its line in the whole input.
pub(crate) struct RecordRange {
    pub bytes: Range<usize>,
    pub line: u64,
}

/// Stands in for a record that was too large to hold, so that it is rejected in its turn.
pub(crate) struct OversizedRecord {
    /// See [`Reject::line`](super::rejects::Reject::line).
    pub line: u64,
    /// See [`Decoded::lines`](super::decoder::Decoded::lines).
    pub lines: u64,
    pub limit: usize,
}

impl Payload for OversizedRecord {
    fn decode(&self, decoder: &mut Decoder) {
        let cause = format!("the record is larger than the limit of {} MB", self.limit >> 20);
        decoder.reject_if_failed(Err((Fault::Size, cause)), self.line, b"");
        decoder.decoded.lines = self.lines;
    }
}

/// Messages for the user that belong to no record.
pub(crate) struct Notes(pub Vec<String>);

impl Payload for Notes {
    fn decode(&self, decoder: &mut Decoder) {
        for note in &self.0 {
            decoder.note(note);
        }
    }
}

/// Removes the first `length` bytes and gives them. They keep the buffer, and only the short rest is copied.
pub(crate) fn take_front(text: &mut Vec<u8>, length: usize) -> Vec<u8> {
    let rest = text.split_off(length);
    std::mem::replace(text, rest)
}
