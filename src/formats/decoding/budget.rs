//! Bounds on the memory that an input may ask for. Each is checked before the memory is taken.

use super::room::Room;
use crate::formats::options::Purpose;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// No real table packs better than this, through all its layers together.
const MAX_RATIO: u64 = 250;
/// Any input may unpack to this much, however small it is.
const ALWAYS_ALLOWED: u64 = 128 << 20;
/// A zone, or a row as typed cells, takes several times the memory of a report.
const ZONE_FACTOR: u64 = 4;

/// What an input may ask for however large it is, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// A file that has to be held in memory, since it does not come from a disk.
    pub held: u64,
    /// All that a zip archive holds.
    pub archive: u64,
    /// What is unpacked at once: a workbook, a batch of Parquet or Arrow, or a file of zones.
    pub at_once: u64,
    /// All the zones of a file, as they are read.
    pub zones: u64,
    /// Whether it may be only a stream of small records: no table, no archive, and no record larger than `held`.
    pub is_device: bool,
}

impl Limits {
    pub const COMMAND: Limits =
        Limits { held: 4 << 30, archive: 16 << 30, at_once: 4 << 30, zones: u64::MAX, is_device: false };
    pub const SERVER: Limits =
        Limits { held: 32 << 20, archive: 256 << 20, at_once: 256 << 20, zones: 512 << 20, is_device: false };
    pub const DEVICE: Limits = Limits { held: 1 << 20, archive: 0, at_once: 0, zones: 0, is_device: true };
}

pub(crate) fn unpacks_past(limit: u64) -> String {
    format!("it unpacks to more than the limit of {} MB", limit >> 20)
}

/// Holds all that one input unpacks to in proportion to its size. Its clones share the count, so that an archive
/// within a gzip stream gains nothing by having two layers.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    pub limits: Limits,
    counts: Arc<ByteCounts>,
}

#[derive(Debug, Default)]
struct ByteCounts {
    received: AtomicU64,
    unpacked: AtomicU64,
}

impl Budget {
    pub fn new(limits: Limits) -> Budget {
        Budget { limits, counts: Arc::default() }
    }

    /// Counts bytes of the input as it has come.
    pub fn receive(&self, bytes: u64) {
        self.counts.received.fetch_add(bytes, Relaxed);
    }

    fn allowance(&self) -> u64 {
        let least = if self.limits.is_device { self.limits.held } else { ALWAYS_ALLOWED };
        least.max(self.counts.received.load(Relaxed).saturating_mul(MAX_RATIO))
    }

    /// Counts bytes that the input unpacks to, or that its rows expand to.
    pub fn spend(&self, bytes: u64) -> Result<(), String> {
        let unpacked = self.counts.unpacked.load(Relaxed).saturating_add(bytes);
        self.counts.unpacked.store(unpacked, Relaxed);
        if unpacked > self.allowance() {
            return Err(format!(
                "it unpacks to more than the limit of {MAX_RATIO} times its size; give its rows as plain CSV or JSON"
            ));
        }
        Ok(())
    }

    /// The most bytes that may be unpacked at once.
    pub fn at_once(&self) -> u64 {
        self.limits.at_once.min(self.allowance())
    }

    /// For the rows of a file that is read at once.
    pub fn room(&self, purpose: Purpose) -> Room {
        Room::new(self, purpose)
    }

    /// The most that those may take, by the bytes that have come so far.
    pub(super) fn held_rows(&self, purpose: Purpose) -> u64 {
        let limit = if purpose == Purpose::Zones { self.limits.zones } else { self.limits.at_once };
        limit.min(self.allowance().saturating_mul(ZONE_FACTOR))
    }
}
