//! Keeps pages in memory while there is room, and after that in a file.
//!
//! The file has no name. So the system frees it however the process ends, and no other user can open it.

use super::page::{Page, Stored};
use crate::tables::{outcome::Error, request::Resources};
use parking_lot::Mutex;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{borrow::Cow, fs::File, path::PathBuf};

pub(crate) enum Kept<T> {
    Held(Page<T>),
    Spilled { offset: u64, rows: u32, tail_bytes: u32 },
}

impl<T: Stored> Kept<T> {
    pub fn rows(&self) -> usize {
        match self {
            Kept::Held(page) => page.rows.len(),
            Kept::Spilled { rows, .. } => *rows as usize,
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Kept::Held(page) => page.bytes(),
            Kept::Spilled { rows, tail_bytes, .. } => *rows as usize * size_of::<T>() + *tail_bytes as usize,
        }
    }
}

pub(crate) struct Store {
    /// About how large a page is when it is kept.
    pub page_bytes: usize,
    /// How much one thread may sort at once.
    pub sort_bytes: usize,
    /// How many more bytes may be held. What is freed does not come back, as the allocator may not use it again.
    room: AtomicUsize,
    folder: PathBuf,
    /// It is made when it is first needed.
    file: Mutex<Option<File>>,
}

impl Store {
    /// It may hold this many eighths of a job's memory.
    pub fn new(resources: &Resources, eighths: usize) -> Store {
        let memory = resources.memory;
        Store {
            page_bytes: (memory >> 13).clamp(256, 32 << 10),
            sort_bytes: (memory / 8 / resources.thread_count().max(2)).clamp(1024, 1 << 30),
            room: AtomicUsize::new(memory / 8 * eighths),
            folder: resources.folder.clone(),
            file: Mutex::new(None),
        }
    }

    /// Leaves the page empty.
    pub fn keep<T: Stored>(&self, page: &mut Page<T>) -> Result<Kept<T>, Error> {
        let kept = if self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(page.bytes())).is_ok() {
            Kept::Held(page.clone())
        } else {
            self.spill(page).map_err(|cause| self.failure(cause))?
        };
        page.clear();
        Ok(kept)
    }

    fn spill<T: Stored>(&self, page: &Page<T>) -> io::Result<Kept<T>> {
        let mut file = self.file.lock();
        let file = match &mut *file {
            Some(file) => file,
            None => file.insert(tempfile::tempfile_in(&self.folder)?),
        };
        let offset = file.seek(SeekFrom::End(0))?;
        file.write_all(bytemuck::cast_slice(&page.rows))?;
        file.write_all(&page.tails)?;
        Ok(Kept::Spilled { offset, rows: page.rows.len() as u32, tail_bytes: page.tails.len() as u32 })
    }

    pub fn load<'a, T: Stored>(&self, kept: &'a Kept<T>) -> Result<Cow<'a, Page<T>>, Error> {
        match *kept {
            Kept::Held(ref page) => Ok(Cow::Borrowed(page)),
            Kept::Spilled { offset, rows, tail_bytes } => {
                let mut page = Page { rows: vec![T::zeroed(); rows as usize], tails: vec![0; tail_bytes as usize] };
                self.read(offset, &mut page).map_err(|cause| self.failure(cause))?;
                Ok(Cow::Owned(page))
            }
        }
    }

    fn read<T: Stored>(&self, offset: u64, page: &mut Page<T>) -> io::Result<()> {
        let mut file = self.file.lock();
        let file = file.as_mut().expect("a page has been spilled");
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(bytemuck::cast_slice_mut(&mut page.rows))?;
        file.read_exact(&mut page.tails)
    }

    fn failure(&self, cause: io::Error) -> Error {
        Error::TemporaryFile { folder: self.folder.clone(), cause }
    }
}
