//! The error of everything that reads or writes stored state.

use std::{fmt::Display, path::Path};

/// A fault of the data folder or of a file in it. The message begins with the path.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StorageError(String);

impl StorageError {
    pub(super) fn at(path: &Path, cause: impl Display) -> StorageError {
        StorageError(format!("{}: {cause}", path.display()))
    }

    pub(super) fn damage(path: &Path, offset: u64, cause: impl Display) -> StorageError {
        StorageError::at(path, format_args!("damaged at byte {offset}: {cause}; nothing was changed or deleted"))
    }
}
