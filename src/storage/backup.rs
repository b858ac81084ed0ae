//! Copies a data folder while its server runs.
//!
//! It takes no lock. A checkpoint is never changed in place and a log only grows, so files that are open stay
//! consistent with each other even if the server deletes them meanwhile.

use super::cursor::CURSORS;
use super::folder::{CHECKPOINT, HISTORY, UNDELIVERED, files_below, log_name, log_numbers, make_folders, sync};
use super::frames::{self, FrameReader, NextFrame};
use super::{AcknowledgedMark, CheckpointReader, StorageError, StoredLineage};
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::Path;

/// A try fails only if the server finishes a checkpoint in the moment in which the files are opened.
const TRIES: usize = 5;

/// Copies all that was acknowledged before the call into a new folder, and gives the bytes copied.
pub(crate) fn back_up(folder: &Path, to: &Path) -> Result<u64, StorageError> {
    if fs::read_dir(to).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(StorageError::at(to, "it is not empty; name a new folder"));
    }
    // The cursors are read first, so that none is ahead of the events in the copy.
    let cursors = read_cursors(folder).map_err(|error| StorageError::at(&folder.join(CURSORS), error))?;
    let mut opened = OpenFiles::open(folder);
    for _ in 1..TRIES {
        if opened.is_err() {
            opened = OpenFiles::open(folder);
        }
    }
    let OpenFiles { mut checkpoint, stream, logs } = opened?;

    fs::create_dir_all(to.join(CURSORS)).map_err(|error| StorageError::at(to, error))?;
    for (name, text) in cursors {
        super::folder::replace_file(&to.join(CURSORS).join(name), &text)?;
    }
    sync(&to.join(CURSORS))?;
    StoredLineage::read(folder, &stream).into_inner().store_with(to, None)?;
    let mut bytes = 0;
    for (number, mut log, limit) in logs {
        bytes += copy_frames(&mut log, limit, &to.join(log_name(number)))?;
    }
    // These are listed after the checkpoint was opened, so they have all that came before it.
    for name in [HISTORY, UNDELIVERED] {
        for path in files_below(&folder.join(name))?.iter().filter(|path| path.extension().is_some()) {
            bytes += copy_unless_expired(path, &to.join(path.strip_prefix(folder).expect("it was found there")))?;
        }
    }
    // The checkpoint gets its name last, so that a server refuses a copy that was never finished.
    let draft = to.join(CHECKPOINT).with_extension("new");
    let copied = copy_frames(&mut checkpoint, u64::MAX, &draft)?;
    if copied < checkpoint.size {
        return Err(checkpoint.damage("it ends too early"));
    }
    fs::rename(&draft, to.join(CHECKPOINT)).map_err(|error| StorageError::at(&draft, error))?;
    sync(to)?;
    Ok(bytes + copied)
}

struct OpenFiles {
    checkpoint: FrameReader,
    stream: String,
    /// Each log with its number, and how much of it is known to be on disk.
    logs: Vec<(u64, FrameReader, u64)>,
}

impl OpenFiles {
    fn open(folder: &Path) -> Result<OpenFiles, StorageError> {
        let acknowledged = AcknowledgedMark::new(folder).read();
        let CheckpointReader { header, frames: mut checkpoint, .. } =
            CheckpointReader::new(FrameReader::open(&folder.join(CHECKPOINT))?)?;
        checkpoint.rewind()?;
        let last = log_numbers(folder)?.pop().unwrap_or(0).max(header.next_log);
        let mut logs = Vec::new();
        for number in header.next_log..=last {
            // What lies past the mark may not have been flushed, and a power cut could still take it from the original.
            // That is so only while a server runs, since a mark may also be behind from before a power cut.
            let limit = acknowledged.filter(|mark| mark.number == number && number == last && is_in_use(folder));
            logs.push((
                number,
                FrameReader::open(&folder.join(log_name(number)))?,
                limit.map_or(u64::MAX, |mark| mark.offset),
            ));
        }
        Ok(OpenFiles { checkpoint, stream: header.stream, logs })
    }
}

fn copy_unless_expired(from: &Path, to: &Path) -> Result<u64, StorageError> {
    let mut source = match File::open(from) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        opened => opened.map_err(|error| StorageError::at(from, error))?,
    };
    let parent = to.parent().expect("a file lies in a folder");
    make_folders(parent)?;
    let copy = |mut file: File| io::copy(&mut source, &mut file).and_then(|bytes| file.sync_all().map(|()| bytes));
    let bytes = File::create(to).and_then(copy).map_err(|error| StorageError::at(to, error))?;
    sync(parent).map(|()| bytes)
}

fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join("lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

fn read_cursors(folder: &Path) -> io::Result<Vec<(std::ffi::OsString, String)>> {
    let mut cursors = Vec::new();
    for entry in fs::read_dir(folder.join(CURSORS)).into_iter().flatten() {
        let entry = entry?;
        if entry.path().extension().is_none() {
            cursors.push((entry.file_name(), fs::read_to_string(entry.path())?));
        }
    }
    Ok(cursors)
}

/// Copies the whole frames that begin before `limit`, and checks each. Gives the bytes copied.
fn copy_frames(from: &mut FrameReader, limit: u64, to: &Path) -> Result<u64, StorageError> {
    let failed = |error| StorageError::at(to, error);
    let mut writer = BufWriter::new(File::create(to).map_err(failed)?);
    let mut bytes = 0;
    while bytes < limit
        && let NextFrame::Frame(payload) = from.next()?
    {
        bytes += frames::write(&mut writer, &[&payload]).map_err(failed)?;
    }
    writer.into_inner().map_err(io::Error::from).and_then(|file| file.sync_all()).map_err(failed)?;
    Ok(bytes)
}
