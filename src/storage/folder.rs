//! The files of a data folder, and the order in which they may be made and deleted.

use super::checkpoint::write_sections;
use super::frames::FrameReader;
use super::log::{self, LogPosition};
use super::{Checkpoint, CheckpointReader, Commit, CommitLog, LogPlaces, StorageError};
use crate::geometry::Space;
use crate::model::RecordRules;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

pub(super) const CHECKPOINT: &str = "checkpoint";
/// The folders of the kept reports, and of the events that wait for sinks.
pub(crate) const HISTORY: &str = "history";
pub(crate) const UNDELIVERED: &str = "undelivered";
pub(super) const DRAFT: &str = "checkpoint.new";
const LOG_PREFIX: &str = "log-";

pub(super) fn log_name(number: u64) -> String {
    format!("{LOG_PREFIX}{number:08}")
}

/// The numbers of the logs in a folder, in ascending order.
pub(super) fn log_numbers(folder: &Path) -> Result<Vec<u64>, StorageError> {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(LOG_PREFIX)?.parse().ok();
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let mut numbers: Vec<u64> =
        entries.map_err(|error| StorageError::at(folder, error))?.into_iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// Where the whole frames of a folder's logs end.
pub(crate) struct LogEnd {
    pub position: LogPosition,
    pub path: PathBuf,
    /// The bytes after them, of a write that never finished or has been damaged since.
    pub torn_bytes: u64,
}

/// The folder of `--data`. One server at a time holds it.
pub(crate) struct DataFolder {
    pub path: PathBuf,
    /// The operating system releases the lock however the process ends.
    _lock: File,
}

impl DataFolder {
    pub fn lock(path: &Path) -> Result<DataFolder, StorageError> {
        let open = || {
            private_folder().create(path)?;
            File::options().write(true).create(true).truncate(false).open(path.join("lock"))
        };
        let lock = open().map_err(|error| StorageError::at(path, error))?;
        match lock.try_lock() {
            Ok(()) => Ok(DataFolder { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StorageError::at(path, "another server is using this folder")),
            Err(TryLockError::Error(error)) => Err(StorageError::at(path, format_args!("cannot lock it: {error}"))),
        }
    }

    pub fn log_path(&self, number: u64) -> PathBuf {
        self.path.join(log_name(number))
    }

    fn log_numbers(&self) -> Result<Vec<u64>, StorageError> {
        log_numbers(&self.path)
    }

    /// Whether no server has stored anything here.
    pub fn is_new(&self) -> Result<bool, StorageError> {
        let path = self.path.join(CHECKPOINT);
        if path.try_exists().map_err(|error| StorageError::at(&path, error))? {
            return Ok(false);
        }
        // A first start makes its empty log before its checkpoint.
        let is_empty =
            |&number: &u64| self.log_path(number).metadata().is_ok_and(|file| number == 1 && file.len() == 0);
        if self.log_numbers()?.iter().all(is_empty) {
            Ok(true)
        } else {
            Err(StorageError::missing(&path, "the folder holds logs"))
        }
    }

    pub fn read_checkpoint(&self, space: Space) -> Result<CheckpointReader, StorageError> {
        CheckpointReader::new(FrameReader::open(&self.path.join(CHECKPOINT))?)?.in_space(space)
    }

    /// The sizes of the checkpoint, and of all logs.
    pub fn sizes(&self) -> (u64, u64) {
        let size = |path: PathBuf| path.metadata().map_or(0, |file| file.len());
        let logs = self.log_numbers().unwrap_or_default().into_iter().map(|number| size(self.log_path(number)));
        (size(self.path.join(CHECKPOINT)), logs.sum())
    }

    /// Gives every commit after a checkpoint to `apply`, from the log `number` on. It changes nothing.
    pub fn replay(
        &self,
        mut number: u64,
        places: &mut LogPlaces,
        rules: &RecordRules,
        mut apply: impl FnMut(Commit) -> Result<(), String>,
    ) -> Result<LogEnd, StorageError> {
        let last = self.log_numbers()?.pop().unwrap_or(0);
        loop {
            let path = self.log_path(number);
            if !path.exists() {
                return Err(StorageError::missing(&path, "the checkpoint goes on in it"));
            }
            let mut frames = FrameReader::open(&path)?;
            let offset = log::replay(&mut frames, places, rules, &mut apply)?;
            if number >= last {
                return Ok(LogEnd { position: LogPosition { number, offset }, path, torn_bytes: frames.size - offset });
            }
            if offset < frames.size {
                return Err(frames.damage("it ends in the middle of a frame"));
            }
            number += 1;
        }
    }

    pub fn open_log(&self, end: LogPosition) -> Result<CommitLog, StorageError> {
        CommitLog::open(self.log_path(end.number), end)
    }

    pub fn start_log(&self, number: u64) -> Result<CommitLog, StorageError> {
        let log = self.open_log(LogPosition { number, offset: 0 })?;
        sync(&self.path).map(|()| log)
    }

    /// Replaces the checkpoint atomically, and then deletes the logs that it covers. Gives its size.
    ///
    /// Each tenant has a section, and that of the default tenant comes first.
    pub fn write_checkpoint(&self, sections: &[Checkpoint]) -> Result<u64, StorageError> {
        let draft = self.path.join(DRAFT);
        let write = || {
            let mut writer = BufWriter::with_capacity(1 << 20, private_file().truncate(true).open(&draft)?);
            let size = write_sections(sections, &mut writer)?;
            writer.into_inner()?.sync_all()?;
            fs::rename(&draft, self.path.join(CHECKPOINT)).map(|()| size)
        };
        let size = write().map_err(|error: io::Error| {
            // On a full disk the log needs the room more.
            let _ = fs::remove_file(&draft);
            StorageError::at(&draft, error)
        })?;
        sync(&self.path)?;
        for number in self.log_numbers()?.into_iter().filter(|&number| number < sections[0].header.next_log) {
            let path = self.log_path(number);
            fs::remove_file(&path).map_err(|error| StorageError::at(&path, error))?;
        }
        Ok(size)
    }
}

/// A folder holds positions and the secrets of webhooks, so only its owner and their group may read what is made in it.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    options.write(true).create(true);
    options
}

pub(super) fn private_folder() -> DirBuilder {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o750);
    builder.recursive(true);
    builder
}

/// Writes a small file. After a loss of power it holds the old text or the new, but never a part of either.
pub(super) fn replace_file(path: &Path, text: &str) -> Result<(), StorageError> {
    let draft = path.with_extension("new");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, path)
    };
    write().map_err(|error| StorageError::at(path, error))
}

/// Flushes a folder's entries to disk, so that new names survive a power cut. Only Unix can, or needs to.
pub(crate) fn sync(folder: &Path) -> Result<(), StorageError> {
    let synced = if cfg!(unix) { File::open(folder).and_then(|folder| folder.sync_all()) } else { Ok(()) };
    synced.map_err(|error| StorageError::at(folder, error))
}

/// Makes a folder and those above it, so that they survive a power cut.
pub(crate) fn make_folders(folder: &Path) -> Result<(), StorageError> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    make_folders(parent)?;
    private_folder().create(folder).map_err(|error| StorageError::at(folder, error))?;
    sync(if parent == Path::new("") { Path::new(".") } else { parent })
}

/// A folder that is missing has none, since a running server removes those that are empty.
pub(crate) fn files_below(folder: &Path) -> Result<Vec<PathBuf>, StorageError> {
    let entries = match fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        entries => entries.map_err(|error| StorageError::at(folder, error))?,
    };
    let mut files = Vec::new();
    for path in entries.iter().map(fs::DirEntry::path) {
        if path.is_dir() { files.extend(files_below(&path)?) } else { files.push(path) }
    }
    Ok(files)
}
