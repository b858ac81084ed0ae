//! Feeds a framer from a file or a pipe.

use super::chunk::Chunk;
use super::detect::{Start, sniff_binary};
use super::framer::{Framer, InputError};
use super::source::ByteSource;
use crate::formats::decoding::{ReadSeek, WholeFile};
use std::io::{self, Read};
use std::{path::Path, sync::Arc};

/// A [`Framer`] on a file or a pipe. On a pipe it never waits for more than the first whole record.
pub(crate) struct Reader {
    source: ByteSource,
    framer: Framer,
}

impl Reader {
    pub fn new(source: Box<dyn Read + Send>, framer: Framer) -> Reader {
        Reader { source: ByteSource::new(source), framer }
    }

    /// A regular file lets the formats that have an index be read in place, and not from memory.
    pub fn for_file(mut file: impl ReadSeek + 'static, path: &Path, mut framer: Framer) -> io::Result<Reader> {
        let path = path.to_owned();
        framer.sidecars = Some(Arc::new(move |extension| {
            // Some programs write the extensions in capitals.
            let spellings =
                [extension.into(), extension.to_uppercase()].map(|spelling: String| path.with_extension(spelling));
            let Some(path) = spellings.iter().find(|path| path.exists()) else { return Ok(None) };
            std::fs::read(path).map(Some).map_err(|error| format!("{}: {error}", path.display()))
        }));
        let mut start = Vec::new();
        file.by_ref().take(16).read_to_end(&mut start)?;
        match sniff_binary(&start, true, &framer.settings.options) {
            Ok(Start::Binary(format)) if format.needs_whole_file() => {
                framer.use_whole_file(format, WholeFile::new(file)?);
                Ok(Reader::new(Box::new(io::empty()), framer))
            }
            _ => Ok(Reader::new(Box::new(io::Cursor::new(start).chain(file)), framer)),
        }
    }

    #[cfg(feature = "columnar")]
    pub fn for_table(batches: Box<dyn arrow_array::RecordBatchReader + Send>, mut framer: Framer) -> Reader {
        framer.use_table(batches);
        Reader::new(Box::new(io::empty()), framer)
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        self.framer.next_chunk_from(&mut self.source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::stream::source::MOST_SPENT_BUFFERS;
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
            assert!(!reader.source.spent_buffers.1.is_empty(), "a decoded chunk gives its buffer back");
            chunks += 1;
        }
        assert!(chunks > 2 * MOST_SPENT_BUFFERS, "{chunks} chunks");
        let read = block.rows().iter().map(|row| (row.id.to_string(), row.at.x));
        assert!(read.eq((0..30_000).map(|number| (format!("v{number}"), f64::from(number)))));
    }
}
