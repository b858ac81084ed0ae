//! Reads the bytes of a file or a pipe, in pieces of a fitting size and into buffers that are used again.

use super::chunk::Chunk;
use crossbeam_channel::{Receiver, Sender, bounded};
use std::io::{self, ErrorKind, Read};

/// A chunk becomes an epoch. The engine is faster on large ones up to about this size, and beyond it the chunks that are
/// under way only take more memory. Reads start small, so that small inputs are too.
const READ_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=2 << 20;

pub(super) const MOST_SPENT_BUFFERS: usize = 8;

pub(super) struct ByteSource {
    bytes: Box<dyn Read + Send>,
    /// How much the next read asks for. It follows what the last one got, since that much must be zeroed first.
    read_size: usize,
    pub has_ended: bool,
    /// The text of chunks that have been decoded. New memory would have to be mapped and zeroed for each read.
    pub spent_buffers: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

impl ByteSource {
    pub fn new(bytes: Box<dyn Read + Send>) -> ByteSource {
        ByteSource {
            bytes,
            read_size: *READ_BYTES.start(),
            has_ended: false,
            spent_buffers: bounded(MOST_SPENT_BUFFERS),
        }
    }

    /// Makes the chunk give its buffer back to this source once it has been decoded.
    pub fn reclaim(&self, chunk: Chunk) -> Chunk {
        Chunk { spent_buffers: Some(self.spent_buffers.0.clone()), ..chunk }
    }

    /// Reads once, and gives the number of bytes that it has appended. That is zero at the end, or if it was interrupted.
    pub fn append_to(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let length = buffer.len();
        if buffer.capacity() < length + self.read_size
            && let Ok(mut spent) = self.spent_buffers.1.try_recv()
            && let Some(start) = spent.get_mut(..length)
        {
            start.copy_from_slice(buffer);
            *buffer = spent;
        }
        buffer.resize(length + self.read_size, 0);
        let result = self.bytes.read(&mut buffer[length..]);
        buffer.truncate(length + result.as_ref().map_or(0, |&count| count));
        match result {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(0),
            Ok(0) => self.has_ended = true,
            Ok(count) => self.read_size = (2 * count).clamp(*READ_BYTES.start(), *READ_BYTES.end()),
            Err(_) => {}
        }
        result
    }
}
