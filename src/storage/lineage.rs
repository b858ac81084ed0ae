//! The name of a folder's history of events, and the earlier histories that it has forked from.
//!
//! A copy of a folder, and a folder whose log was cut, will give other events under numbers that subscribers may have
//! seen. So its stream gets a new name, and an old name holds only up to the fork. An event keeps the name under which
//! it arose, so that a receiver knows it when it comes again.

use super::StorageError;
use super::folder::{replace_file, sync};
use crate::model::Time;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, RandomState};
use std::{fs, path::Path};

pub(super) const LINEAGE: &str = "lineage";
/// This file is never changed. The file system's own facts about it tell the original folder from a copy.
pub(super) const IDENTITY: &str = "identity";
/// Subscribers of histories older than this many forks get a gap.
const MAX_FORKS: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub stream: String,
    /// Each earlier stream, with the last `seq` that it has in common with this one. The oldest comes first.
    forks: Vec<(String, u64)>,
    /// The subscribers of so many of the oldest streams cannot resume anywhere.
    #[serde(default)]
    closed: usize,
}

impl Lineage {
    /// The lineage of a server that has done nothing yet.
    pub fn new() -> Lineage {
        Lineage::of(format!("{:016x}", RandomState::new().hash_one(Time::now())))
    }

    pub(super) fn of(stream: String) -> Lineage {
        Lineage { stream, forks: Vec::new(), closed: 0 }
    }

    /// Goes on from `seq` under a new name.
    pub fn fork(&mut self, seq: u64) {
        let earlier = std::mem::replace(&mut self.stream, Lineage::new().stream);
        self.forks.push((earlier, seq));
        for (_, shared) in &mut self.forks {
            *shared = seq.min(*shared);
        }
        let excess = self.forks.len().saturating_sub(MAX_FORKS);
        self.forks.drain(..excess);
        self.closed = self.closed.saturating_sub(excess);
    }

    /// As [`fork`](Self::fork), where the events up to `seq` stand, but the answers no longer follow from them.
    pub fn fork_with_other_answers(&mut self, seq: u64) {
        self.fork(seq);
        self.closed = self.forks.len();
    }

    /// The stream in which an event arose, and the last `seq` that arose in that.
    pub fn origin_of(&self, seq: u64) -> (&str, u64) {
        let earlier = self.forks.iter().find(|(_, shared)| seq <= *shared);
        earlier.map_or((&self.stream, u64::MAX), |(stream, shared)| (stream, *shared))
    }

    /// Whether the events after `seq` lead a subscriber of some stream to the true answers.
    pub fn can_resume(&self, stream: &str, seq: u64) -> bool {
        let is_closed = self.forks.iter().take(self.closed).any(|(earlier, _)| earlier == stream);
        !is_closed && self.last_shared(stream, seq) == Some(seq)
    }

    /// Of the events up to `seq` in some stream, the last that this one has too. `None` if it knows no such stream.
    pub fn last_shared(&self, stream: &str, seq: u64) -> Option<u64> {
        if stream == self.stream {
            return Some(seq);
        }
        self.forks.iter().find(|(earlier, _)| earlier == stream).map(|&(_, shared)| shared.min(seq))
    }

    /// Stores it, and marks the folder as the original.
    pub fn store(&self, folder: &Path) -> Result<(), StorageError> {
        replace_file(&folder.join(IDENTITY), &format!("{}\n", self.stream))?;
        self.store_with(folder, identity_of(folder))
    }

    /// With no identity, the next start takes the folder for a copy.
    pub(super) fn store_with(&self, folder: &Path, identity: Option<String>) -> Result<(), StorageError> {
        replace_file(&folder.join(LINEAGE), &self.to_text(identity))?;
        sync(folder)
    }

    pub(super) fn to_text(&self, identity: Option<String>) -> String {
        serde_json::to_string(&LineageFile { lineage: self.clone(), identity }).expect("a lineage is plain data")
    }
}

#[derive(Serialize, Deserialize)]
struct LineageFile {
    #[serde(flatten)]
    lineage: Lineage,
    identity: Option<String>,
}

/// What a folder says of its own history.
pub(crate) enum StoredLineage {
    Original(Lineage),
    Copy(Lineage),
    /// The folder has only its checkpoint's word for it.
    Unrecorded(Lineage),
}

impl StoredLineage {
    /// `stream` is the name in the folder's checkpoint.
    pub fn read(folder: &Path, stream: &str) -> StoredLineage {
        let Ok(text) = fs::read(folder.join(LINEAGE)) else {
            return StoredLineage::Unrecorded(Lineage::of(stream.into()));
        };
        match serde_json::from_slice::<LineageFile>(&text) {
            Ok(LineageFile { lineage, identity }) if lineage.last_shared(stream, 0).is_some() => {
                let is_original = identity.is_some() && identity == identity_of(folder);
                if is_original { StoredLineage::Original(lineage) } else { StoredLineage::Copy(lineage) }
            }
            // The checkpoint has come from another folder, or this file is damaged.
            _ => StoredLineage::Copy(Lineage::of(stream.into())),
        }
    }

    pub fn into_inner(self) -> Lineage {
        let (StoredLineage::Original(lineage) | StoredLineage::Copy(lineage) | StoredLineage::Unrecorded(lineage)) =
            self;
        lineage
    }
}

/// No tool that copies files can set an inode's time of change. Moving the whole folder leaves it alone.
#[cfg(unix)]
fn identity_of(folder: &Path) -> Option<String> {
    use std::os::unix::fs::MetadataExt;
    let file = folder.join(IDENTITY).metadata().ok()?;
    Some(format!("{}-{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec()))
}

#[cfg(not(unix))]
fn identity_of(folder: &Path) -> Option<String> {
    Some(format!("{:?}", folder.join(IDENTITY).metadata().ok()?.created().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_further_back_holds_for_all_earlier_streams() {
        let mut lineage = Lineage::of("first".into());
        lineage.fork(100);
        let second = lineage.stream.clone();
        assert_eq!([70, 130].map(|seq| lineage.last_shared("first", seq)), [Some(70), Some(100)]);
        lineage.fork(60);
        assert_eq!(
            ["first", &second, &lineage.stream, "other"].map(|stream| lineage.last_shared(stream, 70)),
            [Some(60), Some(60), Some(70), None]
        );
    }

    #[test]
    fn an_event_keeps_its_stream_through_later_forks() {
        let mut lineage = Lineage::of("first".into());
        lineage.fork(100);
        // No event arises in this stream.
        lineage.fork(100);
        let third = lineage.stream.clone();
        lineage.fork_with_other_answers(120);
        assert_eq!(
            [100, 101, 120, 121].map(|seq| lineage.origin_of(seq)),
            [("first", 100), (&third, 120), (&third, 120), (&lineage.stream, u64::MAX)]
        );
        assert_eq!(["first", &third, &lineage.stream].map(|it| lineage.can_resume(it, 90)), [false, false, true]);
        lineage.fork(60);
        assert_eq!([60, 61].map(|seq| lineage.origin_of(seq).0), ["first", &lineage.stream]);
    }
}
