//! How far a connector has got: a file `cursors/NAME` that holds `STREAM:SEQ`.

use super::folder::{files_below, make_folders, replace_file, sync};
use super::{Lineage, StorageError, TenantKey};
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, fs, io, mem, sync::Arc};

pub(super) const CURSORS: &str = "cursors";

/// The new text of some cursors, by name. One that has none is removed.
pub(crate) type CursorChanges = BTreeMap<String, Option<String>>;

/// Whether some sink has a place in a data folder.
pub(crate) fn has_cursors(folder: &Path) -> bool {
    fs::read_dir(folder.join(CURSORS)).is_ok_and(|mut entries| entries.next().is_some())
}

/// The name and the text of each cursor in a data folder.
pub(super) fn read_cursors(folder: &Path) -> Result<Vec<(String, String)>, StorageError> {
    let mut cursors = Vec::new();
    for path in files_below(&folder.join(CURSORS))?.into_iter().filter(|path| path.extension().is_none()) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        cursors.extend(read_if_there(&path)?.map(|text| (name, text)));
    }
    Ok(cursors)
}

fn read_if_there(path: &Path) -> Result<Option<String>, StorageError> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => text.map(Some).map_err(|error| StorageError::at(path, error)),
    }
}

/// What a leader has yet to tell its group.
#[derive(Default)]
struct Untold {
    changes: CursorChanges,
    has_new: bool,
}

/// The cursors of a data folder.
#[derive(Clone)]
pub(crate) struct Cursors {
    folder: PathBuf,
    untold: Option<Arc<Mutex<Untold>>>,
}

impl Cursors {
    pub fn new(data: &Path, is_in_group: bool) -> Cursors {
        Cursors { folder: data.join(CURSORS), untold: is_in_group.then(Arc::default) }
    }

    /// The name of the cursor of a webhook that a tenant has made. No connector's name has a `+`.
    pub fn name_of_webhook(tenant: TenantKey, id: &str) -> String {
        format!("{}+{id}", tenant.0)
    }

    pub fn tenant_of_webhook(name: &str) -> Option<TenantKey> {
        Some(TenantKey(name.split_once('+')?.0.parse().ok()?))
    }

    pub fn get(&self, name: &str) -> ConnectorCursor {
        ConnectorCursor { all: self.clone(), name: name.into() }
    }

    /// Whether a sink has started of which the group has not been told. A successor would skip events for it.
    pub fn has_untold_sink(&self) -> bool {
        self.untold.as_ref().is_some_and(|untold| untold.lock().has_new)
    }

    pub fn take_untold(&self) -> CursorChanges {
        self.untold.as_ref().map(|untold| mem::take(&mut *untold.lock()).changes).unwrap_or_default()
    }

    /// Makes the changes of which the leader has told.
    pub fn follow(&self, changes: &CursorChanges) -> Result<(), StorageError> {
        make_folders(&self.folder)?;
        for (name, text) in changes {
            let path = self.folder.join(name);
            match text {
                _ if path.file_name() != Some(name.as_ref()) => return Err(StorageError::at(&path, "it is no cursor")),
                Some(text) => replace_file(&path, text)?,
                None => drop(fs::remove_file(path)),
            }
        }
        sync(&self.folder)
    }
}

#[derive(Clone)]
pub(crate) struct ConnectorCursor {
    all: Cursors,
    name: String,
}

impl ConnectorCursor {
    fn path(&self) -> PathBuf {
        self.all.folder.join(&self.name)
    }

    fn note(&self, text: Option<String>, is_new: bool) {
        if let Some(untold) = &self.all.untold {
            let mut untold = untold.lock();
            untold.changes.insert(self.name.clone(), text);
            untold.has_new |= is_new;
        }
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(self.path());
        self.note(None, false);
    }

    /// The stored `seq`, if there is a file. A connector that had got past a fork of the history goes back to the fork.
    pub fn load(&self, lineage: &Lineage) -> Result<Option<u64>, StorageError> {
        let Some(text) = read_if_there(&self.path())? else { return Ok(None) };
        let place =
            text.trim().split_once(':').and_then(|(stream, seq)| lineage.last_shared(stream, seq.parse().ok()?));
        place.map(Some).ok_or_else(|| self.misplaced())
    }

    fn misplaced(&self) -> StorageError {
        StorageError::at(&self.path(), "it is no place in this folder's events; delete it to go on from now")
    }

    /// Gives the stored `seq`. If there is no file yet, it stores and gives `last`, the `seq` of the last event.
    pub fn load_or_create(&self, lineage: &Lineage, last: u64) -> Result<u64, StorageError> {
        let seq = match self.load(lineage)? {
            Some(seq) if seq > last => return Err(self.misplaced()),
            Some(seq) => seq,
            None => {
                make_folders(&self.all.folder)?;
                self.store(lineage, last)?;
                // If a power cut took the file away, the connector would start anew and skip events.
                sync(&self.all.folder)?;
                last
            }
        };
        // A leader that made the file may have been deposed before it could tell of that.
        self.note(Some(text_of(lineage, seq)), true);
        Ok(seq)
    }

    /// After a loss of power the file may hold an earlier `seq`, but never a torn one.
    pub fn store(&self, lineage: &Lineage, seq: u64) -> Result<(), StorageError> {
        let text = text_of(lineage, seq);
        replace_file(&self.path(), &text)?;
        self.note(Some(text), false);
        Ok(())
    }
}

fn text_of(lineage: &Lineage, seq: u64) -> String {
    // The name of a new stream may not be on disk before its first event is.
    let (stream, _) = lineage.origin_of(seq);
    format!("{stream}:{seq}\n")
}
