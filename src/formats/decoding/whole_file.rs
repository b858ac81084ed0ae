//! What the formats share that keep their index at the end, and so are read only once they are whole.

use bytes::Bytes;
use parking_lot::Mutex;
use std::cell::Cell;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once};

pub(crate) trait ReadSeek: Read + Seek + Send {}

impl<T: Read + Seek + Send> ReadSeek for T {}

/// A file on disk or in memory. Each clone reads at a position of its own.
#[derive(Clone)]
pub(crate) struct WholeFile {
    source: Arc<Mutex<dyn ReadSeek>>,
    size: u64,
    position: u64,
}

impl WholeFile {
    pub fn new(mut source: impl ReadSeek + 'static) -> io::Result<WholeFile> {
        let size = source.seek(SeekFrom::End(0))?;
        Ok(WholeFile { source: Arc::new(Mutex::new(source)), size, position: 0 })
    }

    pub fn in_memory(bytes: impl Into<Bytes>) -> WholeFile {
        let bytes = bytes.into();
        WholeFile { size: bytes.len() as u64, source: Arc::new(Mutex::new(Cursor::new(bytes))), position: 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// A clone that reads from `position` on.
    pub fn at(&self, position: u64) -> WholeFile {
        WholeFile { position, ..self.clone() }
    }

    /// A damaged index may ask for any range, so that is checked before memory is taken for it.
    pub fn read_range(&self, start: u64, length: u64) -> io::Result<Vec<u8>> {
        if start.checked_add(length).is_none_or(|end| end > self.size) {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "a part of it lies past its end"));
        }
        let mut bytes = vec![0; length as usize];
        self.at(start).read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Read for WholeFile {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut source = self.source.lock();
        source.seek(SeekFrom::Start(self.position))?;
        let count = source.read(into)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for WholeFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Calls a library that may panic on a damaged file. Such a panic becomes an error, and prints nothing.
pub(crate) fn guarded<T>(kind: &str, read: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let usual_hook = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_GUARDED.get() {
                usual_hook(panic);
            }
        }));
    });
    let was_guarded = IS_GUARDED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    IS_GUARDED.set(was_guarded);
    result.unwrap_or_else(|_| Err(format!("the {kind} is damaged")))
}

/// Words for a library's error about a file.
pub(crate) fn damaged(kind: &str, error: impl std::fmt::Display) -> String {
    let cause = crate::text::printable(&crate::text::without_binary(&error.to_string()));
    format!("the {kind} is cut short or damaged: {cause}")
}
