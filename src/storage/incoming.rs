//! A copy of another member's folder, which arrives file by file and then takes the place of what this one holds.
//!
//! The name of the folder that it lies in tells how far that has got, so a start goes on wherever a kill came.

use super::acknowledged::ACKNOWLEDGED;
use super::cursor::CURSORS;
use super::folder::{CHECKPOINT, DRAFT, HISTORY, UNDELIVERED, files_below, log_name, log_numbers, make_folders, sync};
use super::lineage::LINEAGE;
use super::{DataFolder, StorageError};
use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

const ARRIVING: &str = "incoming";
const WHOLE: &str = "incoming.whole";
/// The folder's own files are gone.
const MOVING_IN: &str = "incoming.moving";

pub(crate) struct IncomingFolder {
    data: PathBuf,
}

impl IncomingFolder {
    pub fn new(data: &Path) -> IncomingFolder {
        IncomingFolder { data: data.into() }
    }

    /// Where a file is to be written, and where the data folder has its own of that name.
    pub fn prepare(&self, name: &Path) -> Result<[PathBuf; 2], StorageError> {
        if !name.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(StorageError::at(name, "it is no name of a file within a folder"));
        }
        let path = self.data.join(ARRIVING).join(name);
        make_folders(path.parent().expect("a file lies in a folder"))?;
        Ok([path, self.data.join(name)])
    }

    /// The next start puts these files in place. Any others are left from an earlier try.
    pub fn complete(&self, names: &HashSet<&Path>) -> Result<(), StorageError> {
        let arriving = self.data.join(ARRIVING);
        let mut folders = HashSet::new();
        for path in files_below(&arriving)? {
            if !names.contains(path.strip_prefix(&arriving).expect("it was found there")) {
                remove(&path)?;
            }
            folders.extend(path.parent().map(Path::to_owned));
        }
        for folder in folders {
            sync(&folder)?;
        }
        rename(&arriving, &self.data.join(WHOLE))?;
        sync(&self.data)
    }
}

impl DataFolder {
    /// Puts an incoming copy in place if it is whole, and removes one that is not.
    pub fn take_in_copy(&self) -> Result<(), StorageError> {
        let [arriving, whole, moving_in] = [ARRIVING, WHOLE, MOVING_IN].map(|name| self.path.join(name));
        remove(&arriving)?;
        if whole.exists() {
            let others = [CHECKPOINT, DRAFT, ACKNOWLEDGED, LINEAGE, CURSORS, HISTORY, UNDELIVERED].map(String::from);
            for name in log_numbers(&self.path)?.into_iter().map(log_name).chain(others) {
                remove(&self.path.join(name))?;
            }
            sync(&self.path)?;
            rename(&whole, &moving_in)?;
            sync(&self.path)?;
        }
        if moving_in.exists() {
            let entries = fs::read_dir(&moving_in).and_then(Iterator::collect::<io::Result<Vec<_>>>);
            for entry in entries.map_err(|error| StorageError::at(&moving_in, error))? {
                rename(&entry.path(), &self.path.join(entry.file_name()))?;
            }
            sync(&self.path)?;
            remove(&moving_in)?;
        }
        Ok(())
    }
}

fn rename(from: &Path, to: &Path) -> Result<(), StorageError> {
    fs::rename(from, to).map_err(|error| StorageError::at(from, error))
}

fn remove(path: &Path) -> Result<(), StorageError> {
    if !path.exists() {
        return Ok(());
    }
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    removed.map_err(|error| StorageError::at(path, error))
}
