//! A uniform sample of the live objects, from which the cell size is chosen.

use crate::dssp::Epoch;
use crate::geometry::Point;
use crate::model::{Span, Time};
use std::collections::BTreeMap;

const MOST: usize = 2048;
/// Density is measured around this many of the sample, out to their `NEIGHBOUR`-th neighbour.
const PROBES: usize = 96;
const NEIGHBOUR: usize = 4;
/// Small crowds are still cut this finely, so that every worker gets cells.
const FEWEST_CELLS: f64 = 16.0;
/// Large crowds are cut no finer, since a large query visits every cell that it meets.
const MOST_CELLS: f64 = 8192.0;

/// The objects whose hash has its low `halvings` bits clear.
pub(super) struct ObjectSample {
    /// It is shown one in this many objects.
    stride: u64,
    halvings: u32,
    /// The sampled objects by key, each with its position and the clock at its last report.
    members: BTreeMap<u32, (Point, Time)>,
}

impl ObjectSample {
    pub fn new(stride: usize) -> ObjectSample {
        ObjectSample { stride: stride as u64, halvings: 0, members: BTreeMap::new() }
    }

    pub fn observe(&mut self, epoch: &Epoch) {
        let (block, clock) = (&epoch.block, epoch.steps[epoch.steps.len() - 1].clock);
        for (&key, row) in block.keys()[epoch.rows()].iter().zip(&block.rows()[epoch.rows()]) {
            if key.trailing_zeros() >= self.halvings && !row.is_set() {
                self.update(key, row.at, clock);
            }
        }
        for object in epoch.restored().iter().flat_map(|state| &state.objects) {
            if object.id.key().trailing_zeros() >= self.halvings {
                self.update(object.id.key(), object.at, object.seen);
            }
        }
    }

    fn update(&mut self, key: u32, at: Point, clock: Time) {
        if at.is_somewhere() {
            self.members.insert(key, (at, clock));
        } else {
            self.members.remove(&key);
        }
        if self.members.len() > MOST {
            self.halvings += 1;
            self.members.retain(|key, _| key.trailing_zeros() >= self.halvings);
        }
    }

    /// Drops what has expired, and samples more of a crowd that has shrunk.
    pub fn refresh(&mut self, clock: Time, ttl: Option<Span>) {
        self.members.retain(|_, (_, seen)| ttl.is_none_or(|ttl| seen.plus(ttl) > clock));
        if self.members.len() < MOST / 16 {
            self.halvings = self.halvings.saturating_sub(1);
        }
    }

    /// An estimate of the number of objects.
    pub fn population(&self) -> u64 {
        (self.members.len() as u64 * self.stride) << self.halvings
    }

    /// The side of a cell that holds about `wanted` objects where the typical object is. `None` if all coincide.
    pub fn cell_side(&self, wanted: f64) -> Option<f64> {
        let points: Vec<Point> = self.members.values().map(|(at, _)| *at).collect();
        let population = self.population() as f64;
        let wanted = wanted.min(population / FEWEST_CELLS).max(population / MOST_CELLS).max(1.0);
        let side_around = |probe: &Point| {
            let gap = |other: &Point| (other.x - probe.x).abs().max((other.y - probe.y).abs());
            let mut gaps: Vec<f64> = points.iter().map(gap).filter(|&gap| gap > 0.0).collect();
            let rank = gaps.len().min(NEIGHBOUR).checked_sub(1)?;
            let gap = *gaps.select_nth_unstable_by(rank, f64::total_cmp).1;
            Some(2.0 * gap * (wanted / (((rank as u64 + 1) * self.stride) << self.halvings) as f64).sqrt())
        };
        let mut sides: Vec<f64> = points.iter().take(PROBES).filter_map(side_around).collect();
        sides.sort_unstable_by(f64::total_cmp);
        sides.get(sides.len() / 2).copied()
    }
}
