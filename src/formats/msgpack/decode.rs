//! Decodes the records that were found in a MessagePack stream.

use crate::formats::decoding::{Decoder, Payload, RecordRange};
use crate::formats::record::{Enclosing, Encoded};

pub(super) struct MsgpackRecords {
    pub bytes: Vec<u8>,
    pub ranges: Vec<RecordRange>,
}

impl Payload for MsgpackRecords {
    fn decode(&self, decoder: &mut Decoder) {
        let alone = Enclosing::default();
        for range in &self.ranges {
            let record = &self.bytes[range.bytes.clone()];
            let result = decoder.decode_within(Encoded::Msgpack(record), range.line, &alone);
            decoder.reject_if_failed(result, range.line, record);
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
