//! All fences, in a few tables: one for each set of layers and each range of sizes.
//!
//! A table begins coarse, where a fence is quick to file. It is made finer once the moves that it has sent to needless
//! tests would have paid for that, and coarse again if its fences change faster than it spares tests.

use super::table::FenceTable;
use crate::dssp::QueryNo;
use crate::geometry::{Rect, Shape, Space, prefetch};
use crate::model::CompiledQuery;
use crate::schemes::dis::cells::EXPONENTS;
use crate::schemes::dis::layers::{Layers, set_of};
use crate::schemes::dis::layout::Layout;
use hashbrown::HashMap;
use std::{cell::Cell, mem, sync::Arc};

/// The fences of one table differ in size by up to two to this power.
pub(super) const SIZES_PER_TABLE: i32 = 4;
/// A grid reaches about this many powers of two beyond its blocks, so a speck far from the origin counts as larger.
const GRID_REACH: i32 = 20;
/// To trace one mark costs about as much as this many tests, and one more for each vertex in `VERTICES_PER_TEST`.
const TESTS_PER_MARK: i64 = 16;
const VERTICES_PER_TEST: usize = 16;
/// A table with more marks is not made finer, which bounds its memory.
const MOST_REFINED_MARKS: usize = 1 << 16;
/// How many fences ahead are prefetched.
const AHEAD: usize = 12;

/// What the fences of one table have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Kind {
    pub set: usize,
    pub tells_crossings: bool,
    /// Two to this power is at least as large as each of them. `None` is larger than any grid.
    size: Option<i32>,
}

impl Kind {
    fn takes(self, fence: Kind) -> bool {
        let fits = match (self.size, fence.size) {
            (Some(own), Some(size)) => (0..SIZES_PER_TABLE).contains(&(own - size)),
            (own, size) => own == size,
        };
        fits && (self.set, self.tells_crossings) == (fence.set, fence.tells_crossings)
    }
}

/// Two to this power is at least as large as a box. `None` is larger than any grid.
#[inline]
pub(super) fn size_class(&Rect { min, max }: &Rect) -> Option<i32> {
    let above = |length: f64| (length.to_bits() >> 52) as i32 - 1022;
    let furthest = min.x.abs().max(min.y.abs()).max(max.x.abs()).max(max.y.abs());
    let size = above((max.x - min.x).max(max.y - min.y).abs()).max(above(furthest) - GRID_REACH);
    Some(size.max(*EXPONENTS.start())).filter(|size| size + SIZES_PER_TABLE < *EXPONENTS.end())
}

pub(super) struct Shelf {
    pub kind: Kind,
    pub table: FenceTable,
    /// How often its blocks have been halved.
    halvings: i32,
    /// The tests that finer squares might have spared, less what its changes would then have cost.
    pub credit: i64,
    /// The most vertices of any fence that it has had.
    vertices: usize,
}

impl Shelf {
    fn cost_of_tracing(&self, marks: usize) -> i64 {
        marks as i64 * (TESTS_PER_MARK + (self.vertices / VERTICES_PER_TEST) as i64)
    }
}

/// Where a fence is filed.
struct Filing<'a> {
    shape: &'a Shape,
    bounds: Rect,
    layers: Layers,
    kind: Kind,
}

pub(super) struct FenceIndex {
    pub space: Space,
    pub layout: Arc<Layout>,
    /// The active fences, by their numbers.
    fences: Vec<Option<Arc<CompiledQuery>>>,
    /// A fence lies on the first shelf that takes its kind.
    pub shelves: Vec<Shelf>,
    /// Whether the shelves lack fences. Nothing is filed until the first move, since all at once are filed faster.
    is_stale: bool,
    /// How many of the fences there are, and how many have a filter, `cross` or timers.
    pub count: usize,
    pub filtered: usize,
    pub telling_crossings: usize,
    pub with_timers: usize,
    pub refinements: u64,
}

impl FenceIndex {
    pub fn new(space: Space, layout: Arc<Layout>) -> FenceIndex {
        let (fences, shelves) = Default::default();
        FenceIndex {
            space,
            layout,
            fences,
            shelves,
            is_stale: true,
            count: 0,
            filtered: 0,
            telling_crossings: 0,
            with_timers: 0,
            refinements: 0,
        }
    }

    #[inline(always)]
    pub fn query(&self, no: QueryNo) -> &CompiledQuery {
        self.fences[no as usize].as_deref().expect("only active fences are filed")
    }

    /// Starts to load where a fence lies in memory.
    #[inline(always)]
    pub fn prefetch_address(&self, no: QueryNo) {
        prefetch(&self.fences[no as usize]);
    }

    #[inline(always)]
    fn prefetch_fence(&self, no: QueryNo) {
        if let Some(Some(fence)) = self.fences.get(no as usize) {
            fence.prefetch_shape();
        }
    }

    pub fn follow_layout(&mut self, layout: Arc<Layout>) {
        let (old, new) = (&self.layout.plan, &layout.plan);
        if old.sets != new.sets || old.fences_in_cells != new.fences_in_cells {
            self.is_stale = true;
            self.shelves.clear();
        }
        self.layout = layout;
    }

    /// `None` if it need not be filed. While the cells have the fences, only crossings are looked for here.
    #[inline]
    fn filing<'a>(&self, query: &'a CompiledQuery) -> Option<Filing<'a>> {
        let (shape, tells_crossings) = (query.fence()?, query.options().tells_crossings());
        let mut bounds = shape.bounds();
        if self.space == Space::Geo {
            bounds = bounds.clipped(&Rect::new(-180.0, -90.0, 180.0, 90.0));
        }
        if bounds.is_empty() || self.layout.plan.fences_in_cells && !tells_crossings {
            return None;
        }
        let layers = self.layout.any_layers(query.filter());
        let kind = Kind { set: set_of(*layers.first()?), tells_crossings, size: size_class(&bounds) };
        Some(Filing { shape, bounds, layers, kind })
    }

    /// Puts, replaces or removes a fence.
    pub fn set(&mut self, no: QueryNo, new: Option<Arc<CompiledQuery>>) {
        if self.fences.len() <= no as usize {
            self.fences.resize(no as usize + 1, None);
        }
        if let Some(old) = self.fences[no as usize].take() {
            self.tally(&old, -1);
            if !self.is_stale
                && let Some(Filing { bounds, layers, kind, .. }) = self.filing(&old)
            {
                let shelf = self.shelves.iter_mut().find(|shelf| shelf.kind.takes(kind)).expect("it has been filed");
                for &layer in &layers {
                    shelf.table.remove(no, &bounds, layer);
                }
            }
        }
        let Some(new) = new else { return };
        self.tally(&new, 1);
        let mut overfull = None;
        if !self.is_stale
            && let Some(Filing { shape, bounds, layers, kind }) = self.filing(&new)
        {
            let place = self.shelves.iter().position(|shelf| shelf.kind.takes(kind)).unwrap_or(self.shelves.len());
            if place == self.shelves.len() {
                // Larger fences are as likely to follow as smaller ones.
                self.shelves.push(self.build(Kind { size: kind.size.map(|size| size + 1), ..kind }, 0, &[]));
            }
            let shelf = &mut self.shelves[place];
            let marks_before = shelf.table.filled;
            for &layer in &layers {
                shelf.table.insert(no, shape, &bounds, layer);
            }
            shelf.vertices = shelf.vertices.max(new.options().vertices());
            shelf.credit -= shelf.cost_of_tracing(shelf.table.filled - marks_before);
            overfull = shelf.table.is_overfull().then_some(place);
        }
        self.fences[no as usize] = Some(new);
        if let Some(place) = overfull {
            self.rebuild(place, 0);
        }
    }

    #[inline]
    fn tally(&mut self, fence: &CompiledQuery, sign: isize) {
        let add = |count: &mut usize, counts: bool| *count = count.wrapping_add_signed(sign * isize::from(counts));
        add(&mut self.count, true);
        add(&mut self.filtered, !fence.filter().is_empty());
        add(&mut self.telling_crossings, fence.options().tells_crossings());
        add(&mut self.with_timers, fence.has_timers_in_own_time());
    }

    /// It must come before the shelves are read.
    #[inline]
    pub fn make_current(&mut self) {
        if mem::take(&mut self.is_stale) {
            self.file_all();
        }
    }

    #[cold]
    fn file_all(&mut self) {
        let mut by_kind: HashMap<Kind, Vec<QueryNo>> = HashMap::new();
        for (no, fence) in (0..).zip(&self.fences) {
            self.prefetch_fence(no + AHEAD as QueryNo);
            if let Some(filing) = fence.as_deref().and_then(|fence| self.filing(fence)) {
                by_kind.entry(filing.kind).or_default().push(no);
            }
        }
        let mut by_kind = Vec::from_iter(by_kind);
        by_kind.sort_unstable_by_key(|(kind, _)| *kind);
        while let Some((kind, mut fences)) = by_kind.pop() {
            while let Some((_, smaller)) = by_kind.pop_if(|(smaller, _)| kind.takes(*smaller)) {
                fences.extend(smaller);
            }
            self.shelves.push(self.build(kind, 0, &fences));
        }
    }

    fn build(&self, kind: Kind, halvings: i32, fences: &[QueryNo]) -> Shelf {
        let exponent = kind.size.map(|size| size + 1 - halvings);
        let vertices = Cell::new(0);
        let table = FenceTable::new(exponent, halvings > 0, fences.len() << halvings, |visit| {
            for (index, &no) in fences.iter().enumerate() {
                if let Some(&later) = fences.get(index + AHEAD) {
                    self.prefetch_fence(later);
                }
                let Filing { shape, bounds, layers, .. } = self.filing(self.query(no)).expect("it has been filed");
                if !self.query(no).is_plain() {
                    vertices.set(vertices.get().max(self.query(no).options().vertices()));
                }
                for &layer in &layers {
                    visit(no, shape, &bounds, layer);
                }
            }
        });
        Shelf { kind, table, halvings, credit: 0, vertices: vertices.get() }
    }

    fn rebuild(&mut self, place: usize, halvings: i32) {
        let Shelf { kind, table, .. } = &self.shelves[place];
        self.shelves[place] = self.build(*kind, halvings, &table.fences());
    }

    /// Drops the tables that are empty, and makes finer or coarser those that have earned it.
    pub fn review(&mut self) {
        self.shelves.retain(|shelf| shelf.table.filled > 0);
        for place in 0..self.shelves.len() {
            let shelf = &mut self.shelves[place];
            // Each halving gives about three times the marks.
            let cost = shelf.cost_of_tracing(3 * shelf.table.filled);
            let can_halve = shelf.kind.size.is_some_and(|size| size - shelf.halvings > *EXPONENTS.start())
                && shelf.table.filled <= MOST_REFINED_MARKS
                && shelf.halvings < GRID_REACH / 4;
            if shelf.credit > cost && can_halve {
                let halvings = shelf.halvings + 1;
                self.rebuild(place, halvings);
                self.refinements += 1;
            } else if shelf.credit < -cost && shelf.halvings > 0 {
                self.rebuild(place, 0);
            } else {
                shelf.credit = shelf.credit.clamp(-cost, cost);
            }
        }
    }
}
