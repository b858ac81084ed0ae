//! Decodes the records that were found in a JSON document.

use crate::formats::decoding::{Decoder, Payload, RecordRange};
use crate::formats::record::Enclosing;

pub(super) struct JsonRecords {
    pub bytes: Vec<u8>,
    pub ranges: Vec<RecordRange>,
    /// Whether the first record is the rest of a wrapper that has been cut.
    pub begins_with_rest: bool,
}

impl Payload for JsonRecords {
    fn decode(&self, decoder: &mut Decoder) {
        for (index, range) in self.ranges.iter().enumerate() {
            let is_rest = index == 0 && self.begins_with_rest;
            let outer = if is_rest { Enclosing::rest_of_document() } else { Enclosing::default() };
            let record = &self.bytes[range.bytes.clone()];
            decoder.decode_json(record, range.line, &outer);
            if decoder.fills_sample(record) {
                return;
            }
        }
    }

    fn sample(&self, decoder: &mut Decoder) {
        self.decode(decoder);
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn ranges(&self) -> &[RecordRange] {
        &self.ranges
    }
}
