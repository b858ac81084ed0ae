//! Tests the moves that are near a few boundaries against just those fences, which spares them the way to the cells.
//!
//! They are taken many at a time and in stages, so that their cache misses overlap. They can wait for that, since no
//! fence changes in an epoch that has a bitmap, and QueryPE takes its changes in any order.

use super::{BoundaryFilter, SquareBits};
use crate::dssp::{LogicalTime, Outbox, QueryNo};
use crate::geometry::{Kernels, Level, Point, Polygon, prefetch};
use crate::model::{Attrs, Block};
use crate::schemes::query::LevelChange;
use std::ops::Range;

/// Moves are tested once this many wait.
const BATCH: usize = 128;

pub(in crate::schemes::dis) struct NearMove {
    pub when: LogicalTime,
    /// The row of its report, which has its id.
    pub row: u32,
    pub bits: SquareBits,
    pub ends: [Point; 2],
    /// The attributes that filters read. The move has not changed them.
    pub attrs: Attrs,
}

pub(in crate::schemes::dis) struct NearMoves {
    waiting: Vec<NearMove>,
    /// Room to work in: the two lists of each move, and pairs of a move's index and a fence to test it against.
    lists: Vec<[Range<u32>; 2]>,
    tests: Vec<(u32, QueryNo)>,
    polygon_tests: Vec<(u32, QueryNo)>,
    pub changes: Outbox<LevelChange>,
    /// How many moves it has tested.
    pub tested: u64,
}

impl NearMoves {
    pub fn new(changes: Outbox<LevelChange>) -> NearMoves {
        NearMoves {
            waiting: Vec::new(),
            lists: Vec::new(),
            tests: Vec::new(),
            polygon_tests: Vec::new(),
            changes,
            tested: 0,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, filter: &BoundaryFilter, block: &Block, near_move: NearMove) {
        self.waiting.push(near_move);
        if self.waiting.len() == BATCH {
            self.test_all(filter, block);
        }
    }

    /// Tests the moves that wait. It must be called before their epoch ends.
    #[inline(never)]
    pub fn test_all(&mut self, filter: &BoundaryFilter, block: &Block) {
        Kernels::detect().within(
            #[inline(always)]
            |_| {
                self.pair_with_fences(filter);
                self.test_pairs(filter, block);
            },
        );
        self.tested += self.waiting.len() as u64;
        self.waiting.clear();
    }

    #[inline(always)]
    fn pair_with_fences(&mut self, filter: &BoundaryFilter) {
        self.lists.clear();
        self.tests.clear();
        let Some(bitmap) = &filter.bitmap else { return };
        for near_move in &self.waiting {
            for bit in near_move.bits.0 {
                bitmap.lists.prefetch(&bitmap.words, bit as usize);
            }
        }
        for near_move in &self.waiting {
            let [one, other] = near_move.bits.0;
            let find = |bit: u32| bitmap.lists.find(&bitmap.words, bit as usize);
            self.lists.push([find(one), find(other)]);
        }
        for (index, [one, other]) in (0..).zip(&self.lists) {
            let first = bitmap.lists.get(one);
            for &no in first {
                self.tests.push((index, no));
            }
            if one != other {
                for &no in bitmap.lists.get(other) {
                    if !first.contains(&no) {
                        self.tests.push((index, no));
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn test_pairs(&mut self, filter: &BoundaryFilter, block: &Block) {
        for &(_, no) in &self.tests {
            prefetch(&filter.query(no).form);
            prefetch(&filter.query(no).hash);
        }
        let mut emit = |(index, no): (u32, QueryNo), levels: [Level; 2]| {
            let (NearMove { when, row, ends, attrs, .. }, query) = (&self.waiting[index as usize], filter.query(no));
            if query.filter().matches(attrs) {
                let change = LevelChange::new(*when, no, query, &block.rows()[*row as usize].id, ends[1], levels);
                self.changes.route(change.hash, change);
            }
        };

        self.polygon_tests.clear();
        for &test @ (index, no) in &self.tests {
            let ([from, to], shape) = (self.waiting[index as usize].ends, filter.fence(no));
            if let Some(polygon) = shape.polygon() {
                polygon.prefetch(to);
                self.polygon_tests.push(test);
                continue;
            }
            let levels = shape.levels(from, to);
            if levels[0] != levels[1] {
                emit(test, levels);
            }
        }
        Polygon::crossings(
            &mut self.polygon_tests,
            #[inline(always)]
            |(index, no)| {
                let polygon = filter.fence(no).polygon().expect("only polygons are set aside");
                (polygon, self.waiting[index as usize].ends)
            },
            |test, inside| emit(test, inside.map(Level::of)),
        );
    }
}
