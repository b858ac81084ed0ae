//! The unit of work that a framer hands to other threads.

use crate::formats::decoding::{DecodeSettings, Decoded, Decoder, Payload};
use crate::model::Block;
use std::sync::Arc;

/// Some whole records, with all that is needed to decode them.
pub(crate) struct Chunk {
    pub(super) payload: Box<dyn Payload>,
    pub(super) settings: Arc<DecodeSettings>,
}

impl Chunk {
    /// Appends the good records to the block.
    pub fn decode(self, block: &mut Block) -> Decoded {
        block.reserve(self.payload.likely_records());
        let mut decoder = Decoder::new(&self.settings, block);
        self.payload.decode(&mut decoder);
        decoder.decoded
    }
}
