//! The log: the records that were applied, and the events that they gave. Each group commit is one frame.

use super::columns::{StoredBlock, StoredEvent, StoredTime, load_events, load_time, store_events, store_time};
use super::folder::private_file;
use super::frames::{self, FrameReader, NextFrame};
use super::{CheckpointHeader, DeclaredQueries, GroupPlace, SourcePositions, StorageError, TenantChange, TenantKey};
use crate::model::{Block, EventBatch, Id, RecordRules, Time};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::{fs::File, path::PathBuf, sync::Arc};

/// Whole steps of one tenant, with the events that they gave.
#[derive(Default)]
pub(crate) struct Commit {
    pub tenant: TenantKey,
    /// A commit that has this has nothing else.
    pub change: Option<Box<TenantChange>>,
    /// The server's time, if that was the clock.
    pub wall: Option<Time>,
    pub blocks: Vec<Arc<Block>>,
    /// The `seq` of the last event before these.
    pub after: u64,
    pub events: EventBatch,
    /// The connectors whose records are among these, each with how far that brings it.
    pub sources: SourcePositions,
    /// What the files of `--queries` say, if these are their records.
    pub declared: Option<DeclaredQueries>,
    /// When its reports came, if they belong in the history.
    pub arrival: Option<Time>,
    /// The object whose past is erased, up to and with this commit.
    pub purged: Option<Id>,
    /// Where the commits before it end in the log of the folder's group. A commit that has this has nothing else.
    pub group: Option<GroupPlace>,
}

#[derive(Serialize, Deserialize)]
struct StoredCommit<'a> {
    #[serde(default, skip_serializing_if = "TenantKey::is_default")]
    tenant: TenantKey,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    change: Option<Box<TenantChange>>,
    wall: StoredTime,
    blocks: Vec<StoredBlock<'a>>,
    after: u64,
    events: Vec<StoredEvent<'a>>,
    #[serde(default, skip_serializing_if = "SourcePositions::is_empty")]
    sources: SourcePositions,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    declared: Option<DeclaredQueries>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    arrival: StoredTime,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    purged: Option<Id>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    group: Option<GroupPlace>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadCommit {
    #[error("{0}")]
    Damaged(String),
    /// It is sound, but this server's settings do not allow one of its records.
    #[error("{0}")]
    Refused(String),
}

impl Commit {
    pub fn encode(&self) -> Vec<u8> {
        let blocks = self.blocks.iter().map(|block| StoredBlock::new(block)).collect();
        let events = store_events(&self.events, 0..self.events.rows().len());
        let mut bytes =
            Vec::with_capacity(self.blocks.iter().map(|block| 32 * block.len()).sum::<usize>() + 64 * events.len());
        let stored = StoredCommit {
            tenant: self.tenant,
            change: self.change.clone(),
            wall: self.wall.and_then(store_time),
            blocks,
            after: self.after,
            events,
            sources: self.sources.clone(),
            declared: self.declared.clone(),
            arrival: self.arrival.and_then(store_time),
            purged: self.purged.clone(),
            group: self.group.clone(),
        };
        rmp_serde::encode::write_named(&mut bytes, &stored).expect("a Vec takes any bytes");
        bytes
    }

    /// Takes one commit off the front of a frame's payload.
    pub fn decode(bytes: &mut &[u8], rules: &RecordRules) -> Result<Commit, BadCommit> {
        let StoredCommit { tenant, change, wall, blocks, after, events, sources, declared, arrival, purged, group } =
            rmp_serde::from_read(bytes).map_err(|error| BadCommit::Damaged(error.to_string()))?;
        let blocks: Result<_, _> = blocks.into_iter().map(|block| block.load(rules).map(Arc::new)).collect();
        let blocks = blocks.map_err(BadCommit::Refused)?;
        let events = load_events(events).map_err(BadCommit::Damaged)?;
        let [wall, arrival] = [wall, arrival].map(|t| load_time(t).known());
        Ok(Commit { tenant, change, wall, blocks, after, events, sources, declared, arrival, purged, group })
    }
}

/// A place in a folder's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogPosition {
    pub number: u64,
    pub offset: u64,
}

/// Where one tenant goes on in the logs.
#[derive(Default)]
struct LogPlace {
    /// The `seq` of its last event.
    seq: u64,
    /// How many of its next commits the checkpoint has already.
    covered: u64,
}

/// Follows each tenant from the checkpoint through the logs.
#[derive(Default)]
pub(crate) struct LogPlaces {
    tenants: HashMap<TenantKey, LogPlace>,
    pub group: Option<GroupPlace>,
}

impl LogPlaces {
    pub fn add(&mut self, header: &CheckpointHeader) {
        self.tenants.insert(header.tenant, LogPlace { seq: header.seq, covered: header.covered });
        self.group = self.group.take().or_else(|| header.group.clone());
    }

    /// The `seq` of the default tenant's last event.
    pub fn seq(&self) -> u64 {
        self.tenants[&TenantKey::DEFAULT].seq
    }

    /// Whether the logs have lost commits that the checkpoint counts on. New ones would be taken for them.
    pub fn fall_short(&self) -> bool {
        self.tenants.values().any(|place| place.covered > 0)
    }

    /// False for a commit that no tenant needs: the checkpoint has it, its tenant is deleted, or it only marks a place.
    fn advance(&mut self, commit: &Commit) -> Result<bool, String> {
        if commit.group.is_some() {
            self.group.clone_from(&commit.group);
            return Ok(false);
        }
        match commit.change.as_deref() {
            Some(TenantChange::Create(_)) => {
                return Ok(self.tenants.try_insert(commit.tenant, LogPlace::default()).is_ok());
            }
            Some(TenantChange::Delete) => return Ok(self.tenants.remove(&commit.tenant).is_some()),
            Some(_) => return Ok(self.tenants.contains_key(&commit.tenant)),
            None => {}
        }
        let Some(LogPlace { seq, covered }) = self.tenants.get_mut(&commit.tenant) else { return Ok(false) };
        if *covered > 0 {
            *covered -= 1;
            return Ok(false);
        }
        if commit.after != *seq {
            return Err(format!("it goes on from event {}, but event {seq} was the last before it", commit.after));
        }
        *seq += commit.events.rows().len() as u64;
        Ok(true)
    }
}

/// Gives each commit of a log file that is news to `apply`, and tells where its whole frames end.
pub(super) fn replay(
    frames: &mut FrameReader,
    places: &mut LogPlaces,
    rules: &RecordRules,
    apply: &mut impl FnMut(Commit) -> Result<(), String>,
) -> Result<u64, StorageError> {
    while let NextFrame::Frame(payload) = frames.next()? {
        let mut rest = &payload[..];
        while !rest.is_empty() {
            let commit = Commit::decode(&mut rest, rules).map_err(|fault| match fault {
                BadCommit::Damaged(cause) => frames.damage(cause),
                BadCommit::Refused(cause) => StorageError::at(frames.path(), cause),
            })?;
            if places.advance(&commit).map_err(|cause| frames.damage(cause))? {
                apply(commit).map_err(|cause| StorageError::at(frames.path(), cause))?;
            }
        }
    }
    Ok(frames.offset)
}

/// The log file that is being written.
pub(crate) struct CommitLog {
    path: PathBuf,
    file: File,
    pub number: u64,
    /// The bytes of its whole frames, all of which are on disk.
    pub size: u64,
    /// Whether a failed write may have left bytes beyond `size`.
    is_dirty: bool,
}

impl CommitLog {
    /// It will go on at `end`. Whatever lies beyond that is cut off by the first append.
    pub(super) fn open(path: PathBuf, end: LogPosition) -> Result<CommitLog, StorageError> {
        let open = || -> io::Result<(File, u64)> {
            let file = private_file().open(&path)?;
            // What a killed process wrote may be only in the page cache, and is about to be published.
            file.sync_all()?;
            let length = file.metadata()?.len();
            Ok((file, length))
        };
        let (file, length) = open().map_err(|error| StorageError::at(&path, error))?;
        Ok(CommitLog { path, file, number: end.number, size: end.offset, is_dirty: length != end.offset })
    }

    pub fn end(&self) -> LogPosition {
        LogPosition { number: self.number, offset: self.size }
    }

    /// Appends encoded commits, and returns once they are on disk.
    ///
    /// After an error the same call may be made again. It writes every byte anew, since after a failed
    /// `fsync` the kernel may count pages as clean that never reached the disk.
    pub fn append(&mut self, commits: &[&[u8]]) -> Result<(), StorageError> {
        let mut append = || -> io::Result<()> {
            if std::mem::replace(&mut self.is_dirty, true) {
                self.file.set_len(self.size)?;
            }
            self.file.seek(SeekFrom::Start(self.size))?;
            let mut writer = BufWriter::with_capacity(64 << 10, &self.file);
            let written = frames::write(&mut writer, commits).and_then(|written| writer.flush().map(|()| written));
            // Dropping the writer itself would try again to write what is left in its buffer.
            drop(writer.into_parts());
            self.file.sync_data()?;
            self.size += written?;
            self.is_dirty = false;
            Ok(())
        };
        append().map_err(|error| StorageError::at(&self.path, error))
    }
}
