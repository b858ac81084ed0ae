//! The fixed shapes, which each shard of EntrancePE holds against its own objects.
//!
//! A move finds the fences near it in an index of the fences. A fence that begins, moves or ends finds its members in
//! the tree of the objects that readers use, unless so many begin at once that a scan costs less. So a report costs
//! little more than its look-up, however often fences change.

mod crossings;
mod fixed;
mod index;
mod levels;
mod sightings;
mod table;
#[cfg(test)]
mod tests;

pub(super) use crossings::Leg;
pub(crate) use fixed::FixedFences;
pub(super) use levels::find_level_changes;

use super::cells::Layer;
use super::growth::GrowthGuard;
use super::layout::Layout;
use super::store::{ObjectShard, Objects};
use crate::dssp::{Firing, LogicalTime, Outbox, QueryChange, QueryNo, ShardSetup};
use crate::geometry::{Kernels, Point, Shape};
use crate::model::{Attrs, CompiledQuery, OwnClock, push_in_place};
use crate::schemes::counters::SWITCHES;
use crate::schemes::id_table::Slot;
use crate::schemes::query::LevelChange;
use crossings::Crossings;
use index::FenceIndex;
use sightings::Sightings;
use std::sync::Arc;
use table::{FenceTable, Square};

/// Moves are tested once this many wait, and then in stages, so that their cache misses overlap.
const BATCH: usize = 384;
/// The marks of this many moves are prefetched together.
const GROUP: usize = 8;
/// Among many overlapping fences, the tests are made whenever this many have been found.
const MOST_TESTS: usize = 1 << 12;

/// To find one fence's members in the tree costs as much as to hold this many objects against a table of fences.
const OBJECTS_PER_SEARCH: usize = 256;

/// A move, or one half of it. An object whose attributes change leaves with the old ones, and comes with the new.
pub(super) struct Move {
    pub when: LogicalTime,
    pub slot: Slot,
    /// Whether the object is at `ends[0]` before, and at `ends[1]` after. An end that does not count is its latest
    /// position, which its events are to show.
    pub counts: [bool; 2],
    pub ends: [Point; 2],
    pub attrs: Attrs,
    pub clock: OwnClock,
}

/// A waiting move by its index, with its squares in one table.
#[derive(Clone, Copy, Default)]
struct Located {
    index: u32,
    squares: [Square; 2],
    /// Whether both ends count, and their squares share a point.
    is_short: bool,
}

pub(super) struct Fences {
    index: FenceIndex,
    crossings: Crossings,
    sightings: Sightings,
    /// Whether moves must be tested here: there are fences, and the cells do not have them.
    is_watching: bool,
    waiting: Vec<Move>,
    /// Room to work in: the moves that may meet a fence, and pairs of a move's index and a fence to test it against.
    located: Vec<Located>,
    tests: Vec<(u32, QueryNo)>,
    changes: Outbox<LevelChange>,
    growth: GrowthGuard,
    scans: u64,
}

impl Fences {
    pub fn new(setup: &ShardSetup, layout: Arc<Layout>) -> Fences {
        Fences {
            index: FenceIndex::new(setup.settings.space, layout),
            crossings: Crossings::default(),
            sightings: Sightings::new(setup.outbox()),
            is_watching: false,
            waiting: Vec::new(),
            located: Vec::new(),
            tests: Vec::new(),
            changes: setup.outbox(),
            growth: GrowthGuard::new(setup.shards),
            scans: 0,
        }
    }

    pub fn begin_epoch(&mut self, layout: &Arc<Layout>, firing: &Firing) {
        if layout.version != self.index.layout.version {
            self.index.follow_layout(layout.clone());
            self.is_watching = self.index.count > 0 && !layout.plan.fences_in_cells;
        }
        self.growth.begin_epoch(firing.timeline);
    }

    pub fn end_epoch(&mut self, objects: &Objects, firing: &mut Firing) {
        self.test_moves(objects);
        self.index.review();
        firing.counters.take_from(SWITCHES, "fence table refined", &mut self.index.refinements);
        firing.counters.take_from(SWITCHES, "objects scanned for new fences", &mut self.scans);
        self.growth.end_epoch(firing);
        firing.send(&mut self.changes);
        firing.send(&mut self.sightings.notices);
    }

    #[inline(always)]
    pub fn is_watching(&self) -> bool {
        self.is_watching
    }

    /// Whether a move must carry its object's attributes.
    #[inline(always)]
    pub fn has_filters(&self) -> bool {
        self.index.filtered > 0
    }

    /// Whether a report counts even if its object has not moved.
    #[inline(always)]
    pub fn has_timers(&self) -> bool {
        self.index.with_timers > 0
    }

    /// Has an object leave the place `from`, if that is somewhere, as filters saw it before, and come to its own place as
    /// they see it after.
    pub fn push_halves(
        &mut self,
        objects: &Objects,
        (when, slot, clock): (LogicalTime, Slot, OwnClock),
        from: Point,
        [before, after]: [Option<&Attrs>; 2],
    ) {
        let to = objects[slot].at;
        if let Some(attrs) = before.filter(|_| self.is_watching && from.is_somewhere()).cloned() {
            self.push(objects, || Move { when, slot, counts: [true, false], ends: [from, to], attrs, clock });
        }
        if let Some(attrs) = after.filter(|_| self.is_watching).cloned() {
            self.push(objects, || Move { when, slot, counts: [false, true], ends: [to; 2], attrs, clock });
        }
    }

    /// The slot must keep its object until the move has been [tested](Self::test_moves).
    #[inline(always)]
    pub fn push(&mut self, objects: &Objects, movement: impl FnOnce() -> Move) {
        push_in_place(&mut self.waiting, movement);
        if self.waiting.len() == BATCH {
            self.test_moves(objects);
        }
    }

    #[inline(never)]
    pub fn test_moves(&mut self, objects: &Objects) {
        if self.waiting.is_empty() {
            return;
        }
        self.index.make_current();
        if self.has_timers() {
            self.waiting.iter().for_each(|movement| self.sightings.prefetch(movement.slot));
        }
        Kernels::detect().within(
            #[inline(always)]
            |_| {
                for shelf in 0..self.index.shelves.len() {
                    self.locate_moves(shelf);
                    self.test_located(shelf, objects);
                }
            },
        );
        if self.has_timers() {
            self.sightings.send_with_moves(&self.waiting, objects);
        }
        self.waiting.clear();
    }

    /// Keeps those of the waiting moves in `located` that may change a level in one table.
    #[inline(always)]
    fn locate_moves(&mut self, shelf: usize) {
        let (layout, shelf) = (&self.index.layout, &self.index.shelves[shelf]);
        let locate = |index: usize, movement: &Move, layer: Layer| {
            let (squares, are_near) = shelf.table.locate(layer, movement.ends);
            Located { index: index as u32, squares, is_short: are_near & movement.counts[0] & movement.counts[1] }
        };
        let moves = self.waiting.iter().enumerate();
        self.located.clear();
        match shelf.kind.set {
            0 => self.located.extend(moves.map(|(index, movement)| locate(index, movement, 0))),
            set => {
                self.located.extend(moves.filter_map(|(index, movement)| {
                    Some(locate(index, movement, layout.layer_in(set, &movement.attrs)?))
                }))
            }
        }
        let mut count = 0;
        for index in 0..self.located.len() {
            // Each is written before it is known to count, since a branch on that would often be mispredicted.
            let located @ Located { squares: [from, to], is_short, .. } = self.located[index];
            self.located[count] = located;
            count += usize::from(!is_short | shelf.table.has_edge(from) | shelf.table.has_edge(to));
        }
        self.located.truncate(count);
    }

    #[inline(always)]
    fn test_located(&mut self, shelf: usize, objects: &Objects) {
        // Finer squares would spare tests only for the moves that are short among those too.
        let short_length = self.index.shelves[shelf].table.square_side() / 2.0;
        let mut credit = 0;
        for first in (0..self.located.len()).step_by(GROUP) {
            let table = &self.index.shelves[shelf].table;
            for later in self.located.iter().skip(first + GROUP).take(GROUP) {
                table.prefetch_marks(later.squares[1]);
            }
            let tests_before = self.tests.len();
            for located in self.located.iter().skip(first).take(GROUP) {
                find_tests(table, located, &self.waiting[located.index as usize], &mut self.tests);
            }
            // The first move of each group stands for all.
            let [from, to] = self.waiting[self.located[first].index as usize].ends;
            let gain = (self.tests.len() - tests_before) as i64 / 2;
            if self.located[first].is_short && (to.x - from.x).abs().max((to.y - from.y).abs()) < short_length {
                credit += gain;
            } else if self.waiting[self.located[first].index as usize].counts == [true; 2] {
                credit -= gain;
            }
            if self.tests.len() >= MOST_TESTS || first + GROUP >= self.located.len() {
                self.make_tests(objects);
            }
        }
        self.index.shelves[shelf].credit += credit;
    }

    #[inline(always)]
    fn make_tests(&mut self, objects: &Objects) {
        let Fences { index, waiting, tests, changes, growth, sightings, .. } = self;
        for &(_, no) in &*tests {
            index.prefetch_address(no);
        }
        find_level_changes(
            tests,
            |(_, no)| index.query(no),
            |(place, _)| {
                let Move { ends, counts, .. } = waiting[place as usize];
                [0, 1].map(|end| if counts[end] { ends[end] } else { Point::NOWHERE })
            },
            |(place, no), levels| {
                let (Move { when, slot, ends, attrs, clock, .. }, query) = (&waiting[place as usize], index.query(no));
                if !query.filter().matches(attrs) {
                    return;
                }
                if query.has_timers_in_own_time() {
                    sightings.count(*slot, query, levels);
                }
                if growth.admits(no, &query.id, levels) {
                    LevelChange::send(changes, *when, no, query, (&objects[*slot].id, ends[1], clock.lag), levels);
                }
            },
        );
        tests.clear();
    }

    /// Begins, moves and ends the fences of one step, after all its moves.
    pub fn change_queries(&mut self, when: LogicalTime, changes: &[QueryChange], store: &mut ObjectShard) {
        self.test_moves(&store.objects);
        let finds_members = !self.index.layout.plan.fences_in_cells && store.objects.len() > 0;
        let fresh = changes.iter().filter(|change| change.old.is_none());
        let scans = finds_members
            && fresh.clone().count() * OBJECTS_PER_SEARCH >= store.objects.end() as usize + self.index.count;
        if scans {
            self.scan_for_members(when, fresh, store);
        }
        for (index, QueryChange { no, old, new, .. }) in changes.iter().enumerate() {
            if let Some(later) = changes.get(index + GROUP) {
                later.prefetch();
            }
            let has_its_members = !finds_members || scans && old.is_none();
            let [old, new] = [old, new].map(|query| query.as_ref().filter(|query| query.fence().is_some()));
            match (old, new) {
                (None, None) => continue,
                _ if has_its_members => {}
                (Some(old), Some(new)) if old.counts_like(new) => {
                    self.move_shape(when, *no, new, [old.fence(), new.fence()], store)
                }
                _ => {
                    if let Some(old) = old {
                        self.move_shape(when, *no, old, [old.fence(), None], store);
                    }
                    if let Some(new) = new {
                        self.move_shape(when, *no, new, [None, new.fence()], store);
                    }
                }
            }
            self.index.set(*no, new.cloned());
        }
        self.is_watching = self.index.count > 0 && !self.index.layout.plan.fences_in_cells;
    }

    /// Lets all objects appear among some new fences alone.
    fn scan_for_members<'a>(
        &mut self,
        when: LogicalTime,
        fresh: impl Iterator<Item = &'a QueryChange>,
        store: &ObjectShard,
    ) {
        let mut index = FenceIndex::new(self.index.space, self.index.layout.clone());
        for change in fresh.filter(|change| change.new_fence().is_some()) {
            index.set(change.no, change.new.clone());
        }
        if index.count == 0 {
            return;
        }
        let all = std::mem::replace(&mut self.index, index);
        for slot in (0..store.objects.end()).filter(|&slot| store.objects[slot].at.is_somewhere()) {
            let attrs = if self.has_filters() { store.attrs.for_filters(slot).clone() } else { Attrs::default() };
            let (ends, clock) = ([store.objects[slot].at; 2], store.objects.own_clock(slot));
            self.push(&store.objects, || Move { when, slot, counts: [false, true], ends, attrs, clock });
        }
        self.test_moves(&store.objects);
        self.index = all;
        self.scans += 1;
    }

    fn move_shape(
        &mut self,
        when: LogicalTime,
        no: QueryNo,
        query: &CompiledQuery,
        shapes: [Option<&Shape>; 2],
        store: &mut ObjectShard,
    ) {
        store.find_level_changes(shapes, query.filter(), |objects, slot, levels| {
            if query.has_timers_in_own_time() {
                self.sightings.send_with_change(when, objects, slot, query, levels);
            }
            if self.growth.admits(no, &query.id, levels) {
                let object = (&objects[slot].id, objects[slot].at, objects.own_clock(slot).lag);
                LevelChange::send(&mut self.changes, when, no, query, object, levels);
            }
        });
    }
}

/// Appends each fence once that a move must be tested against.
#[inline(always)]
fn find_tests(table: &FenceTable, located: &Located, movement: &Move, tests: &mut Vec<(u32, QueryNo)>) {
    let Located { index, squares: squares @ [from, to], is_short } = *located;
    if is_short && from.shares_bucket(to) {
        return table.visit_edges(from, Some(to), |no| tests.push((index, no)));
    }
    let first = tests.len();
    for (square, counts) in squares.into_iter().zip(movement.counts) {
        if is_short {
            table.visit_edges(square, None, |no| tests.push((index, no)));
        } else if counts {
            table.visit_boxes(square, |no| tests.push((index, no)));
        }
    }
    if tests.len() > first + 1 && movement.counts == [true; 2] {
        tests[first..].sort_unstable();
        let mut kept = first + 1;
        for next in first + 1..tests.len() {
            tests[kept] = tests[next];
            kept += usize::from(tests[kept] != tests[kept - 1]);
        }
        tests.truncate(kept);
    }
}
