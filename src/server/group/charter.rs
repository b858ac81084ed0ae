//! The message that says all about a group: who leads it, under which settings, and where its snapshot is.

use super::log::LogMessage;
use crate::geometry::Space;
use crate::model::Span;
use crate::server::core::{Addresses, Clock, CoreSetup};
use crate::storage::FORMAT;
use anyhow::Context as _;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A folder that is further behind than this many terms cannot be checked against the log, and is replaced.
const KEPT_TERMS: usize = 256;

/// What a commit's outcome depends on, besides the commits before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SharedSettings {
    format: u32,
    space: Space,
    is_wall: bool,
    /// In microseconds.
    ttl: Option<i64>,
    skip_faster_than: Option<f64>,
}

impl SharedSettings {
    pub fn of(setup: &CoreSetup) -> SharedSettings {
        SharedSettings {
            format: FORMAT,
            space: setup.settings.space,
            is_wall: setup.clock == Clock::Wall,
            ttl: setup.settings.ttl.map(Span::micros),
            skip_faster_than: setup.settings.skip_faster_than,
        }
    }

    /// The flags that give them.
    pub fn describe(&self) -> String {
        let space = if self.space == Space::Geo { "geo" } else { "plane" };
        let mut flags = format!("--space {space} --clock {}", if self.is_wall { "wall" } else { "event" });
        flags.extend(self.ttl.map(|ttl| format!(" --ttl {}s", ttl as f64 / 1e6)));
        flags.extend(self.skip_faster_than.map(|speed| format!(" --skip-faster-than {speed}")));
        if self.format != FORMAT {
            flags += &format!(" in format {}", self.format);
        }
        flags
    }
}

/// Some bytes in the stream of files, in as many messages as they need.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Blob {
    /// The last level of their subject.
    pub id: String,
    /// The number of the first message.
    pub first: u64,
    pub bytes: u64,
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Term {
    pub id: u64,
    /// The number of its first message.
    pub first: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Charter {
    /// The name of the group's history of events.
    pub stream: String,
    pub settings: SharedSettings,
    /// The latest comes last.
    pub terms: Vec<Term>,
    /// With none, any standby may take over at once.
    pub leader: Option<Addresses>,
    pub lease: Duration,
    /// The list of the snapshot's files.
    pub snapshot: Blob,
    /// The snapshot has at least the messages up to this one, so the log need not.
    pub snapshot_reach: u64,
}

impl Charter {
    pub fn decode(message: &LogMessage) -> anyhow::Result<Charter> {
        serde_json::from_slice(&message.payload).with_context(|| format!("message {} is no charter", message.sequence))
    }

    pub fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("a charter is plain data").into()
    }

    /// The term in which a message was written, unless that was too long ago.
    pub fn term_of(&self, sequence: u64) -> Option<u64> {
        self.terms.iter().rfind(|term| term.first <= sequence).map(|term| term.id)
    }

    pub fn with_leader(&self, term: Term, leader: Addresses, lease: Duration) -> Charter {
        let terms = [&self.terms[self.terms.len().saturating_sub(KEPT_TERMS)..], &[term]].concat();
        Charter { terms, leader: Some(leader), lease, ..self.clone() }
    }
}
