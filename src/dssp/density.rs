//! Counts the objects in a box, and in each cell of a grid over it, so that a map can show where they crowd.

use crate::geometry::{Point, Rect};
use crate::model::Filter;
use parking_lot::Mutex;

/// Each shard adds its own objects, so it serves only shards that share a process.
#[derive(Debug)]
pub(crate) struct DensityCount {
    pub within: Rect,
    /// Only the objects that match are counted, and sampled.
    pub filter: Filter,
    /// Row by row, from the lowest.
    counts: Mutex<Vec<u32>>,
}

impl DensityCount {
    pub const COLUMNS: usize = 128;
    pub const ROWS: usize = 96;

    pub fn new(within: Rect, filter: Filter) -> DensityCount {
        DensityCount { within, filter, counts: Mutex::new(vec![0; DensityCount::COLUMNS * DensityCount::ROWS]) }
    }

    /// The positions must lie within its box. If that has no size or no end, they all count in one cell.
    pub fn add(&self, positions: impl Iterator<Item = Point>) {
        let Rect { min, max } = self.within;
        let scale = [DensityCount::COLUMNS as f64 / (max.x - min.x), DensityCount::ROWS as f64 / (max.y - min.y)];
        let mut counts = self.counts.lock();
        for at in positions {
            let column = (((at.x - min.x) * scale[0]) as usize).min(DensityCount::COLUMNS - 1);
            let row = (((at.y - min.y) * scale[1]) as usize).min(DensityCount::ROWS - 1);
            counts[row * DensityCount::COLUMNS + column] += 1;
        }
    }

    pub fn take_counts(&self) -> Vec<u32> {
        std::mem::take(&mut self.counts.lock())
    }
}
