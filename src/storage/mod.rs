//! A server's data folder: one checkpoint, and the logs written since. `docs/storage.md` gives the format.

mod checkpoint;
mod columns;
mod cursor;
mod error;
mod folder;
mod frames;
mod log;

pub(crate) use checkpoint::{AnswerMember, Checkpoint, CheckpointHeader};
pub(crate) use cursor::ConnectorCursor;
pub(crate) use error::StorageError;
pub(crate) use folder::DataFolder;
pub(crate) use log::{Commit, CommitLog};
