//! Decodes the records that were found in a MessagePack stream.

use crate::formats::decoding::{Decoder, Payload, RecordRange};
use crate::formats::record::Encoded;

pub(super) struct MsgpackRecords {
    pub bytes: Vec<u8>,
    pub ranges: Vec<RecordRange>,
}

impl Payload for MsgpackRecords {
    fn decode(&self, decoder: &mut Decoder) {
        for range in &self.ranges {
            let record = &self.bytes[range.bytes.clone()];
            let result = decoder.decode_record(Encoded::Msgpack(record));
            decoder.reject_if_failed(result, range.line, record);
        }
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn ranges(&self) -> &[RecordRange] {
        &self.ranges
    }
}
