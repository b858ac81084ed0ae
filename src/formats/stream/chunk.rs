//! The unit of work that a framer hands to other threads.

use crate::formats::decoding::{DecodeSettings, Decoded, Decoder, Payload, Visitor};
use crate::model::Block;
use crossbeam_channel::Sender;
use std::sync::Arc;

/// Some whole records, with all that is needed to decode them.
pub(crate) struct Chunk {
    pub(super) payload: Box<dyn Payload>,
    pub(super) settings: Arc<DecodeSettings>,
    /// Where its text goes once it has been decoded, if a reader wants that memory back.
    pub(super) spent_buffers: Option<Sender<Vec<u8>>>,
}

impl Chunk {
    pub(super) fn new(payload: Box<dyn Payload>, settings: Arc<DecodeSettings>) -> Chunk {
        Chunk { payload, settings, spent_buffers: None }
    }

    /// Goes through its items, and gives the number of its lines.
    pub(in crate::formats) fn visit(&self, visitor: Visitor) -> u64 {
        self.payload.visit(visitor)
    }

    /// Appends the good records to the block.
    pub fn decode(self, block: &mut Block) -> Decoded {
        block.reserve(self.payload.size() / 32);
        let mut decoder = Decoder::new(&self.settings, block);
        self.payload.decode(&mut decoder);
        if let Some((spent_buffers, buffer)) = self.spent_buffers.zip(self.payload.into_buffer()) {
            // The reader may have enough of them, or be gone.
            let _ = spent_buffers.try_send(buffer);
        }
        Decoded { folds: decoder.times.folds, ..decoder.decoded }
    }
}
