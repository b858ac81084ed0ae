//! The error of everything that reads or writes stored state.

use std::{fmt::Display, path::Path};

/// A fault of the data folder or of a file in it. The message begins with the path.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct StorageError {
    message: String,
    /// Whether what is stored is at fault, and not the machine or the settings.
    pub is_damage: bool,
}

impl StorageError {
    pub fn at(path: &Path, cause: impl Display) -> StorageError {
        StorageError { message: format!("{}: {cause}", path.display()), is_damage: false }
    }

    pub(super) fn damage(path: &Path, offset: u64, cause: impl Display) -> StorageError {
        let error =
            StorageError::at(path, format_args!("damaged at byte {offset}: {cause}; nothing was changed or deleted"));
        StorageError { is_damage: true, ..error }
    }

    #[cfg(feature = "columnar")]
    pub fn damaged_file(path: &Path, cause: impl Display) -> StorageError {
        StorageError { is_damage: true, ..StorageError::at(path, format_args!("it is damaged: {cause}")) }
    }

    pub(super) fn missing(path: &Path, though: &str) -> StorageError {
        StorageError { is_damage: true, ..StorageError::at(path, format_args!("it is missing, though {though}")) }
    }
}
