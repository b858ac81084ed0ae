//! Feeds a framer from a file or a pipe.

use super::chunk::Chunk;
use super::detect::sniff;
use super::framer::{Framer, InputError};
use crate::formats::decoding::{ReadSeek, WholeFile};
use crossbeam_channel::{Receiver, Sender, bounded};
use std::io::{self, ErrorKind, Read};

/// A chunk becomes an epoch. The engine is faster on large ones up to about this size, and beyond it the chunks that are
/// under way only take more memory. Reads start small, so that small inputs are too.
const READ_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=2 << 20;

const MOST_SPENT_BUFFERS: usize = 8;

/// A [`Framer`] on a file or a pipe. On a pipe it never waits for more than the first whole record.
pub(crate) struct Reader {
    source: Box<dyn Read + Send>,
    framer: Framer,
    /// How much the next read asks for. It follows what the last one got, since that much must be zeroed first.
    read_size: usize,
    has_ended: bool,
    /// The text of chunks that have been decoded. New memory would have to be mapped and zeroed for each read.
    spent_buffers: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

impl Reader {
    pub fn new(source: Box<dyn Read + Send>, framer: Framer) -> Reader {
        Reader {
            source,
            framer,
            read_size: *READ_BYTES.start(),
            has_ended: false,
            spent_buffers: bounded(MOST_SPENT_BUFFERS),
        }
    }

    /// A regular file lets the formats that have an index be read in place, and not from memory.
    pub fn for_file(mut file: impl ReadSeek + 'static, mut framer: Framer) -> io::Result<Reader> {
        let mut start = Vec::new();
        file.by_ref().take(16).read_to_end(&mut start)?;
        match sniff(&start, true) {
            Ok(Some(format)) if format.needs_whole_file() => {
                framer.use_whole_file(format, WholeFile::new(file)?);
                Ok(Reader::new(Box::new(io::empty()), framer))
            }
            _ => Ok(Reader::new(Box::new(io::Cursor::new(start).chain(file)), framer)),
        }
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        loop {
            match self.framer.next_chunk()? {
                None if !self.has_ended => self.read()?,
                None => return Ok(None),
                Some(chunk) => return Ok(Some(Chunk { spent_buffers: Some(self.spent_buffers.0.clone()), ..chunk })),
            }
        }
    }

    fn read(&mut self) -> Result<(), InputError> {
        // Bytes that need no unpacking are read straight into the framer, and leave this empty.
        let mut packed = Vec::new();
        let buffer = self.framer.direct_buffer().unwrap_or(&mut packed);
        let length = buffer.len();
        if buffer.capacity() < length + self.read_size
            && let Ok(mut spent) = self.spent_buffers.1.try_recv()
            && let Some(start) = spent.get_mut(..length)
        {
            start.copy_from_slice(buffer);
            *buffer = spent;
        }
        buffer.resize(length + self.read_size, 0);
        let result = self.source.read(&mut buffer[length..]);
        buffer.truncate(length + result.as_ref().map_or(0, |&count| count));
        match result {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(InputError(error.to_string())),
            Ok(0) => {
                self.has_ended = true;
                self.framer.finish();
            }
            Ok(count) => {
                self.read_size = (2 * count).clamp(*READ_BYTES.start(), *READ_BYTES.end());
                self.framer.count_input((count - packed.len()) as u64);
                self.framer.push(&packed);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::{Context, Delivery, InputOptions};
    use crate::geometry::Space;
    use crate::model::Block;

    /// Gives its bytes in pieces of any length, as a pipe does.
    struct Pipe(io::Cursor<String>, fastrand::Rng);

    impl Read for Pipe {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let most = [10, 1000, 100_000][self.1.usize(..3)];
            let length = self.1.usize(1..=most).min(buffer.len());
            self.0.read(&mut buffer[..length])
        }
    }

    #[test]
    fn nothing_of_an_earlier_chunk_shows_in_a_reused_buffer() {
        let text = (0..30_000).map(|number| format!("{{\"id\":\"v{number}\",\"x\":{number},\"y\":1}}\n")).collect();
        let context = Context::new(Some(Space::Plane), Default::default());
        let framer = Framer::new("pipe", Delivery::Live, &InputOptions::default(), &context);
        let mut reader = Reader::new(Box::new(Pipe(io::Cursor::new(text), fastrand::Rng::with_seed(1))), framer);
        let (mut block, mut chunks) = (Block::default(), 0);
        while let Some(chunk) = reader.next_chunk().unwrap() {
            assert!(chunk.decode(&mut block).rejects.is_empty());
            assert!(!reader.spent_buffers.1.is_empty(), "a decoded chunk gives its buffer back");
            chunks += 1;
        }
        assert!(chunks > 2 * MOST_SPENT_BUFFERS, "{chunks} chunks");
        let read = block.rows().iter().map(|row| (row.id.to_string(), row.at.x));
        assert!(read.eq((0..30_000).map(|number| (format!("v{number}"), f64::from(number)))));
    }
}
