//! Looks up the moves whose squares have lists, and tests those that are near a boundary against just the fences
//! there. That spares them the way to the cells.
//!
//! They are taken many at a time and in stages, so that their cache misses overlap. No fence changes meanwhile, since
//! none does in an epoch that has a bitmap.

use super::{BoundaryBitmap, BoundaryFilter, Lookup};
use crate::dssp::{LogicalTime, Outbox, QueryNo};
use crate::geometry::{Kernels, Point};
use crate::model::{Attrs, Block, push_in_place};
use crate::schemes::dis::fence_tests::find_level_changes;
use crate::schemes::query::LevelChange;

/// Moves are tested once this many wait.
const BATCH: usize = 384;
/// The lists of this many moves are prefetched together.
const GROUP: usize = 8;

pub(in crate::schemes::dis) struct NearMove {
    pub when: LogicalTime,
    /// The row of its report, which has its id.
    pub row: u32,
    pub ends: [Point; 2],
    /// The attributes that filters read. The move has not changed them.
    pub attrs: Attrs,
}

/// A waiting move by its index, with the bits of its squares.
#[derive(Clone, Copy)]
struct LookedUp {
    index: u32,
    bits: [u32; 2],
    /// Whether finer squares would serve it.
    is_short: bool,
}

pub(in crate::schemes::dis) struct NearMoves {
    waiting: Vec<NearMove>,
    /// Room to work in: the moves that may be marked, and pairs of a move's index and a fence to test it against.
    marked: Vec<LookedUp>,
    tests: Vec<(u32, QueryNo)>,
    pub changes: Outbox<LevelChange>,
    /// How many moves it has found near a boundary.
    pub tested: u64,
}

impl NearMoves {
    pub fn new(changes: Outbox<LevelChange>) -> NearMoves {
        NearMoves { waiting: Vec::new(), marked: Vec::new(), tests: Vec::new(), changes, tested: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, filter: &mut BoundaryFilter, block: &Block, near_move: impl FnOnce() -> NearMove) {
        push_in_place(&mut self.waiting, near_move);
        if self.waiting.len() == BATCH {
            self.test_all(filter, block);
        }
    }

    /// Tests the moves that wait. It must be called before their epoch ends.
    #[inline(never)]
    pub fn test_all(&mut self, filter: &mut BoundaryFilter, block: &Block) {
        Kernels::detect().within(
            #[inline(always)]
            |_| {
                if let Some(bitmap) = &mut filter.bitmap {
                    self.find_marked(bitmap);
                    self.pair_with_fences(bitmap);
                }
                self.test_pairs(filter, block);
            },
        );
        self.tested += self.marked.len() as u64;
        self.waiting.clear();
    }

    /// Keeps the waiting moves that have a marked square in `marked`.
    #[inline(always)]
    fn find_marked(&mut self, bitmap: &mut BoundaryBitmap) {
        self.marked.resize(self.waiting.len(), LookedUp { index: 0, bits: [0; 2], is_short: false });
        for (index, (near_move, looked_up)) in self.waiting.iter().zip(&mut self.marked).enumerate() {
            let Lookup { bits, is_short, .. } = bitmap.lookup(near_move.ends[0], near_move.ends[1]);
            bitmap.marks.prefetch_word(bits[1]);
            *looked_up = LookedUp { index: index as u32, bits: [bits[0] as u32, bits[1] as u32], is_short };
        }
        let mut count = 0;
        for index in 0..self.marked.len() {
            // Each is written before it is known to count, since a branch on that would often be mispredicted.
            let looked_up @ LookedUp { bits: [one, other], .. } = self.marked[index];
            self.marked[count] = looked_up;
            count += usize::from(bitmap.marks.is_set(one as usize) | bitmap.marks.is_set(other as usize));
        }
        self.marked.truncate(count);
        // Finer squares take as long to make as all so far, which a few short moves among longer ones would not pay for.
        let short = self.marked.iter().filter(|marked| marked.is_short).count();
        if 4 * short >= count {
            bitmap.misses += short;
        }
    }

    #[inline(always)]
    fn pair_with_fences(&mut self, bitmap: &BoundaryBitmap) {
        self.tests.clear();
        for (number, group) in self.marked.chunks(GROUP).enumerate() {
            for later in self.marked.iter().skip((number + 1) * GROUP).take(GROUP) {
                bitmap.marks.prefetch_list(later.bits[0] as usize);
            }
            for &LookedUp { index, bits: [one, other], .. } in group {
                bitmap.marks.find_fences([one as usize, other as usize], index, &mut self.tests);
            }
        }
    }

    #[inline(always)]
    fn test_pairs(&mut self, filter: &BoundaryFilter, block: &Block) {
        find_level_changes(
            &mut self.tests,
            |(_, no)| filter.query(no),
            |(index, _)| self.waiting[index as usize].ends,
            |(index, no), levels| {
                let NearMove { when, row, ends, attrs, .. } = &self.waiting[index as usize];
                let (query, id) = (filter.query(no), &block.rows()[*row as usize].id);
                if query.filter().matches(attrs) {
                    LevelChange::send(&mut self.changes, *when, no, query, id, ends[1], levels);
                }
            },
        );
    }
}
