//! Reports as a commit brings them and as a file holds them, and what a read asks of either.

use crate::geometry::{Point, Rect};
use crate::model::{Block, Id, Time};
use crate::storage::StorageError;
use hashbrown::HashSet;
use std::{path::PathBuf, sync::Arc};

/// About what a commit takes in memory besides its rows.
const ARRIVAL_BYTES: usize = 512;

#[derive(Debug, thiserror::Error)]
pub(crate) enum HistoryError {
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("it concerns more than {0} objects; ask about a smaller area or a shorter time")]
    TooManyObjects(usize),
    #[error("its client has gone")]
    Abandoned,
}

/// The records of one commit.
pub(crate) struct Arrival {
    /// The machine's time, made unique and rising within the tenant.
    pub at: Time,
    /// The server's time, if that was the clock; and the clock before these records.
    pub wall: Option<Time>,
    pub clock: Time,
    pub blocks: Vec<Arc<Block>>,
}

impl Arrival {
    pub(super) fn footprint(&self) -> usize {
        ARRIVAL_BYTES + self.blocks.iter().map(|block| block.footprint()).sum::<usize>()
    }

    /// Shows each position, `set` and remove with its time. One that has none is dated by the clock.
    #[inline]
    pub(super) fn for_each_report<'a>(&'a self, mut visit: impl FnMut(&'a Block, usize, Time)) {
        let mut clock = self.wall.unwrap_or(self.clock);
        for block in &self.blocks {
            for (index, (row, &t)) in block.rows().iter().zip(block.times()).enumerate() {
                if self.wall.is_none() {
                    clock = clock.max(t);
                }
                if !row.id.is_empty() {
                    visit(block, index, t.known().or(clock.known()).unwrap_or(self.at));
                }
            }
        }
    }
}

/// What is known of a file of reports without opening it.
#[derive(Clone, Debug)]
pub(super) struct Segment {
    pub path: PathBuf,
    pub bytes: u64,
    pub rows: usize,
    /// The arrivals of its first commit and of its last.
    pub first: Time,
    pub last: Time,
    /// The earliest and the latest time of a report, and a box around the positions.
    pub times: [Time; 2],
    pub bounds: Rect,
}

/// Which reports a read wants.
#[derive(Clone, Copy)]
pub(crate) struct Selection<'a> {
    /// `from` ≤ t < `until`
    pub from: Time,
    pub until: Time,
    pub objects: Option<&'a HashSet<Id>>,
    /// With this, it wants only positions.
    pub within: Option<Rect>,
    /// Without this, the attributes may be left out.
    pub needs_attrs: bool,
}

impl Selection<'_> {
    pub const END: Time = Time::from_micros(i64::MAX);
    pub const ALL: Selection<'static> =
        Selection { from: Time::NONE, until: Selection::END, objects: None, within: None, needs_attrs: true };

    /// Whether it may want any of some reports.
    pub(super) fn meets(&self, [earliest, latest]: [Time; 2], bounds: &Rect) -> bool {
        latest >= self.from && earliest < self.until && self.within.is_none_or(|within| within.intersects(bounds))
    }

    /// All but the test of the object, which costs more.
    #[inline]
    pub(super) fn admits(&self, t: Time, at: Point) -> bool {
        self.from <= t && t < self.until && self.within.is_none_or(|within| within.contains(at))
    }

    #[inline]
    pub(super) fn wants(&self, id: &Id) -> bool {
        self.objects.is_none_or(|objects| objects.contains(id))
    }
}
