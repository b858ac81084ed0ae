//! Copies a data folder while its server runs.

use super::folder::{CHECKPOINT, DRAFT, make_folders, private_file, sync};
use super::{FolderImage, ImageFile, StorageError};
use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;

/// Copies all that was acknowledged before the call into a new folder, and gives the bytes copied.
pub(crate) fn back_up(folder: &Path, to: &Path) -> Result<u64, StorageError> {
    if fs::read_dir(to).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(StorageError::at(to, "it is not empty; name a new folder"));
    }
    let (mut bytes, draft) = (0, to.join(DRAFT));
    for mut file in FolderImage::open(folder)?.files {
        // The checkpoint gets its name last, so that a server refuses a copy that was never finished.
        let path = if file.name == Path::new(CHECKPOINT) { draft.clone() } else { to.join(&file.name) };
        if file.open()? {
            bytes += copy(&mut file, &path)?;
        }
    }
    fs::rename(&draft, to.join(CHECKPOINT)).map_err(|error| StorageError::at(&draft, error))?;
    sync(to).map(|()| bytes)
}

fn copy(file: &mut ImageFile, to: &Path) -> Result<u64, StorageError> {
    let failed = |error| StorageError::at(to, error);
    let parent = to.parent().expect("a file lies in a folder");
    make_folders(parent)?;
    let (mut writer, mut bytes) = (BufWriter::new(private_file().open(to).map_err(failed)?), 0);
    loop {
        let piece = file.next_piece()?;
        if piece.is_empty() {
            break;
        }
        writer.write_all(&piece).map_err(failed)?;
        bytes += piece.len() as u64;
    }
    writer.into_inner().map_err(io::Error::from).and_then(|file| file.sync_all()).map_err(failed)?;
    sync(parent).map(|()| bytes)
}
