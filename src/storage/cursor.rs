//! How far a connector has got: a file `cursors/NAME` that holds `STREAM:SEQ`.

use super::folder::{make_folders, replace_file, sync};
use super::{Lineage, StorageError, TenantKey};
use std::path::{Path, PathBuf};
use std::{fs, io};

pub(super) const CURSORS: &str = "cursors";

/// Whether some sink has a place in a data folder.
pub(crate) fn has_cursors(folder: &Path) -> bool {
    fs::read_dir(folder.join(CURSORS)).is_ok_and(|mut entries| entries.next().is_some())
}

#[derive(Clone)]
pub(crate) struct ConnectorCursor {
    path: PathBuf,
}

impl ConnectorCursor {
    pub fn new(folder: &Path, name: &str) -> ConnectorCursor {
        ConnectorCursor { path: folder.join(CURSORS).join(name) }
    }

    /// That of a webhook which a tenant has made. No connector's name has a `+`.
    pub fn of_webhook(folder: &Path, tenant: TenantKey, id: &str) -> ConnectorCursor {
        ConnectorCursor::new(folder, &format!("{}+{id}", tenant.0))
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }

    /// Gives the stored `seq`. If there is no file yet, it stores and gives `last`, the `seq` of the last event.
    ///
    /// A connector that had got past a fork of the history goes back to the fork.
    pub fn load_or_create(&self, lineage: &Lineage, last: u64) -> Result<u64, StorageError> {
        let text = match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return self.create(lineage, last).map(|()| last),
            text => text.map_err(|error| StorageError::at(&self.path, error))?,
        };
        let place =
            text.trim().split_once(':').and_then(|(stream, seq)| lineage.last_shared(stream, seq.parse().ok()?));
        match place {
            Some(seq) if seq <= last => Ok(seq),
            _ => {
                Err(StorageError::at(&self.path, "it is no place in this folder's events; delete it to go on from now"))
            }
        }
    }

    fn create(&self, lineage: &Lineage, seq: u64) -> Result<(), StorageError> {
        let cursors = self.path.parent().expect("a file lies in a folder");
        make_folders(cursors)?;
        self.store(lineage, seq)?;
        // If a power cut took the file away, the connector would start anew and skip events.
        sync(cursors)
    }

    /// After a loss of power the file may hold an earlier `seq`, but never a torn one.
    pub fn store(&self, lineage: &Lineage, seq: u64) -> Result<(), StorageError> {
        // The name of a new stream may not be on disk before its first event is.
        let (stream, _) = lineage.origin_of(seq);
        replace_file(&self.path, &format!("{stream}:{seq}\n"))
    }
}
