//! A server's folder: one checkpoint, and the logs written since. `docs/storage.md` gives the format.

mod checkpoint;
mod columns;
mod cursor;
mod folder;
mod frames;
mod log;

pub(crate) use checkpoint::{Checkpoint, Header, Member};
pub(crate) use cursor::Cursor;
pub(crate) use folder::Folder;
pub(crate) use log::{Commit, Log};

use std::{fmt::Display, path::Path};

/// A fault of the folder or a file in it. It names which.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

impl Error {
    fn at(path: &Path, cause: impl Display) -> Error {
        Error(format!("{}: {cause}", path.display()))
    }

    fn damage(path: &Path, offset: u64, cause: impl Display) -> Error {
        Error::at(path, format_args!("damaged at byte {offset}: {cause}; nothing was changed or deleted"))
    }
}
