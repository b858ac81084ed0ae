//! Decodes the records that were found in a JSON document.

use crate::formats::decoding::{Decoder, Payload, RecordRange};

pub(super) struct JsonRecords {
    pub bytes: Vec<u8>,
    pub ranges: Vec<RecordRange>,
}

impl Payload for JsonRecords {
    fn decode(&self, decoder: &mut Decoder) {
        for range in &self.ranges {
            decoder.decode_json(&self.bytes[range.bytes.clone()], range.line);
        }
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn ranges(&self) -> &[RecordRange] {
        &self.ranges
    }
}
