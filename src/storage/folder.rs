//! The files of a data folder, and the order in which they may be made and deleted.

use super::{Checkpoint, Commit, CommitLog, StorageError, log};
use crate::model::RecordRules;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

const CHECKPOINT: &str = "checkpoint";
const DRAFT: &str = "checkpoint.new";
const LOG_PREFIX: &str = "log-";

/// The folder of `--data`. One server at a time holds it.
pub(crate) struct DataFolder {
    path: PathBuf,
    /// The operating system releases the lock however the process ends.
    _lock: File,
}

impl DataFolder {
    pub fn lock(path: &Path) -> Result<DataFolder, StorageError> {
        let open = || {
            fs::create_dir_all(path)?;
            File::options().write(true).create(true).truncate(false).open(path.join("lock"))
        };
        let lock = open().map_err(|error| StorageError::at(path, error))?;
        match lock.try_lock() {
            Ok(()) => Ok(DataFolder { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StorageError::at(path, "another server is using this folder")),
            Err(TryLockError::Error(error)) => Err(StorageError::at(path, format_args!("cannot lock it: {error}"))),
        }
    }

    fn log_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{LOG_PREFIX}{number:08}"))
    }

    /// The numbers of the logs in the folder, in ascending order.
    fn log_numbers(&self) -> Result<Vec<u64>, StorageError> {
        let number = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(LOG_PREFIX)?.parse().ok();
        let entries = fs::read_dir(&self.path).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut numbers: Vec<u64> =
            entries.map_err(|error| StorageError::at(&self.path, error))?.into_iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// `None` if no server has stored anything here.
    pub fn read_checkpoint(&self, rules: &RecordRules) -> Result<Option<Checkpoint>, StorageError> {
        let path = self.path.join(CHECKPOINT);
        if path.try_exists().map_err(|error| StorageError::at(&path, error))? {
            return Checkpoint::read(&path, rules).map(Some);
        }
        // A first start makes its empty log before its checkpoint.
        let is_empty =
            |&number: &u64| self.log_path(number).metadata().is_ok_and(|file| number == 1 && file.len() == 0);
        let is_new = self.log_numbers()?.iter().all(is_empty);
        if is_new { Ok(None) } else { Err(StorageError::at(&path, "it is missing, though the folder holds logs")) }
    }

    /// The sizes of the checkpoint, and of all logs.
    pub fn sizes(&self) -> (u64, u64) {
        let size = |path: PathBuf| path.metadata().map_or(0, |file| file.len());
        let logs = self.log_numbers().unwrap_or_default().into_iter().map(|number| size(self.log_path(number)));
        (size(self.path.join(CHECKPOINT)), logs.sum())
    }

    /// Gives every commit from the log `first` on to `apply`. Only then does it cut off a torn last write, and
    /// open the last log for more.
    pub fn replay(
        &self,
        first: u64,
        rules: &RecordRules,
        mut apply: impl FnMut(Commit) -> Result<(), String>,
    ) -> Result<CommitLog, StorageError> {
        let last = self.log_numbers()?.pop().unwrap_or(first).max(first);
        let mut torn_at = None;
        for number in first..=last {
            if let Some(offset) = torn_at {
                return Err(StorageError::damage(
                    &self.log_path(number - 1),
                    offset,
                    "it ends in the middle of a frame",
                ));
            }
            torn_at = log::replay(&self.log_path(number), rules, &mut apply)?;
        }
        CommitLog::open(self.log_path(last), last, torn_at)
    }

    pub fn start_log(&self, number: u64) -> Result<CommitLog, StorageError> {
        let log = CommitLog::open(self.log_path(number), number, None)?;
        sync(&self.path).map(|()| log)
    }

    /// Replaces the checkpoint atomically, and then deletes the logs that it covers. Gives its size.
    pub fn write_checkpoint(&self, checkpoint: &Checkpoint) -> Result<u64, StorageError> {
        let draft = self.path.join(DRAFT);
        let write = || {
            let mut writer = BufWriter::with_capacity(1 << 20, File::create(&draft)?);
            let size = checkpoint.write(&mut writer)?;
            writer.into_inner()?.sync_all()?;
            fs::rename(&draft, self.path.join(CHECKPOINT)).map(|()| size)
        };
        let size = write().map_err(|error: io::Error| {
            // On a full disk the log needs the room more.
            let _ = fs::remove_file(&draft);
            StorageError::at(&draft, error)
        })?;
        sync(&self.path)?;
        for number in self.log_numbers()?.into_iter().filter(|&number| number < checkpoint.header.next_log) {
            let path = self.log_path(number);
            fs::remove_file(&path).map_err(|error| StorageError::at(&path, error))?;
        }
        Ok(size)
    }
}

/// Flushes a folder's entries to disk, so that new names survive a power cut. Only Unix can, or needs to.
pub(super) fn sync(folder: &Path) -> Result<(), StorageError> {
    let synced = if cfg!(unix) { File::open(folder).and_then(|folder| folder.sync_all()) } else { Ok(()) };
    synced.map_err(|error| StorageError::at(folder, error))
}
