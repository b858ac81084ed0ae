//! A server's data folder: one checkpoint, and the logs written since. `docs/storage.md` gives the format.

mod acknowledged;
mod backup;
mod checkpoint;
mod columns;
mod cursor;
mod declared;
mod error;
mod event_files;
mod folder;
mod frames;
mod group;
mod image;
mod incoming;
mod lineage;
mod log;
mod repair;
mod sources;
mod tenants;

pub(crate) use acknowledged::AcknowledgedMark;
pub(crate) use backup::back_up;
pub(crate) use checkpoint::{AnswerMember, Checkpoint, CheckpointHeader, CheckpointPart, CheckpointReader, FORMAT};
pub(crate) use cursor::{ConnectorCursor, CursorChanges, Cursors, has_cursors};
pub(crate) use declared::DeclaredQueries;
pub(crate) use error::StorageError;
pub(crate) use event_files::{EventFile, NumberedEvents};
pub(crate) use folder::{DataFolder, HISTORY, LogEnd, UNDELIVERED, files_below, make_folders, private_file, sync};
pub(crate) use group::GroupPlace;
pub(crate) use image::{FileVersion, FolderImage, ImageFile};
pub(crate) use incoming::IncomingFolder;
pub(crate) use lineage::{Lineage, StoredLineage};
pub(crate) use log::{Commit, CommitLog, LogPlaces};
pub(crate) use repair::Repair;
pub(crate) use sources::{MessageMark, PartlyApplied, SourcePosition, SourcePositions};
#[cfg(feature = "kafka")]
pub(crate) use sources::{PartitionPosition, RecordPlace, TopicPosition};
pub(crate) use tenants::{
    GivenLimits, StoredToken, StoredWebhook, TenantChange, TenantKey, TenantRecord, TenantStream, TokenRole,
};
