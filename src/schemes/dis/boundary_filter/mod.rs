//! A filter that holds back the moves which are far from every fence's boundary, and so need not go to the cells.
//!
//! This is of use only while cells keep no lists. Space is cut into squares of several sizes, and those that a fence
//! covers partly are marked. A move is looked up at the least size that is longer than itself, so its ends lie in
//! squares that share a point. A fence that has marked neither holds both ends or neither. So a move with no marks is
//! skipped, and one with a few is tested against those fences alone.

mod marks;
mod near_moves;

pub(super) use near_moves::{NearMove, NearMoves};

use super::cells::{CELL_BITS, Grid, GridPoint};
use super::layout::Layout;
use crate::dssp::{QueryChange, QueryNo};
use crate::geometry::{Cover, Point, Shape};
use crate::model::CompiledQuery;
use marks::Marks;
use std::{mem, sync::Arc};

/// Finer squares are worked out gradually: this many for each move that they might have held back, which costs about
/// as much as that move did.
const SQUARES_PER_MISS: usize = 8;
/// A size is halved only while it has fewer marks than these allow, which bounds the memory.
const MARKS_PER_OBJECT: usize = 4;
const FEWEST_MARKS: usize = 1 << 11;
const MOST_MARKS: usize = 1 << 19;
/// A size has a word for at most this many marks.
const MARKS_PER_WORD: usize = 6;

/// The size of the ring of prepared lookups. It exceeds how far ahead the entrance looks.
const LOOKUPS: usize = 32;

/// The squares of one size, as a run of the bitmap's words. Distant ones share a bit, which only makes more of them
/// seem marked.
#[derive(Clone, Copy)]
struct BitmapLevel {
    start: usize,
    /// One less than the number of words, which is a power of two.
    mask: usize,
    has_lists: bool,
}

impl BitmapLevel {
    /// Which bit of the bitmap stands for a square. A word holds eight squares by eight.
    #[inline(always)]
    fn bit(self, x: i64, y: i64) -> usize {
        let word = (x >> 3).wrapping_add((y >> 3).wrapping_mul(0x9e37_79b1));
        (self.start + (word as usize & self.mask)) << 6 | (x & 7 | (y & 7) << 3) as usize
    }
}

/// What must be done with a move.
pub(super) enum Verdict {
    /// It changes the object's level in no query.
    Skip,
    /// It can change that only in the fences that are listed for its squares, if there are any.
    TestListed,
    SendToCells,
}

/// A move, and where to look it up.
#[derive(Clone, Copy)]
struct Lookup {
    ends: [Point; 2],
    bits: [usize; 2],
    /// Whether finer squares would serve it.
    is_short: bool,
    has_lists: bool,
}

/// A square that a fence covers partly. Its coordinates are in units of its own side.
#[derive(Clone, Copy)]
struct Square {
    fence: u32,
    x: i32,
    y: i32,
}

#[derive(Default)]
pub(super) struct BoundaryFilter {
    /// The active fences, by their numbers.
    queries: Vec<Option<Arc<CompiledQuery>>>,
    bitmap: Option<BoundaryBitmap>,
    /// Whether the cells have layers for filters. They then know better which fences an object can match.
    has_filtered_layers: bool,
    /// A move that is shorter than this along both axes has lists in its squares, whether they are marked or not. So
    /// it need not be looked up at once.
    listed_length: f64,
}

/// What is known under one grid and one set of fences.
struct BoundaryBitmap {
    grid: Grid,
    /// There is no fence at all.
    has_no_fences: bool,
    /// The sizes of square, from the coarsest to the finest, each with half the side of the one before.
    levels: Vec<BitmapLevel>,
    /// The first bit is set, and stands for a move that is too long for all squares.
    marks: Marks,
    /// The lookups that were prepared ahead, in a ring that is indexed by the move's number.
    lookups: [Lookup; LOOKUPS],
    /// The side of the finest squares is two to the power of this, in grid units.
    bits: u32,
    /// The marks of the finest that have yet to be split, and those that the others have given.
    unsplit: Vec<Square>,
    finer: Vec<Square>,
    is_splitting: bool,
    is_finished: bool,
    misses: usize,
}

fn shape(query: &Option<Arc<CompiledQuery>>) -> Option<&Shape> {
    query.as_ref()?.fence()
}

impl BoundaryFilter {
    /// Follows the epoch's layout and changes of query. It must be called before the epoch's moves.
    pub fn begin_epoch(&mut self, layout: &Layout, changes: &[QueryChange], objects: usize, has_crossings: bool) {
        let mut has_changed = false;
        for QueryChange { no, old, new, .. } in changes {
            if shape(old).is_some() || shape(new).is_some() {
                self.queries.resize(self.queries.len().max(*no as usize + 1), None);
                self.queries[*no as usize] = new.as_ref().filter(|query| query.fence().is_some()).cloned();
                has_changed = true;
            }
        }
        self.has_filtered_layers = layout.plan.in_cells.has_filtered_sets();
        let grid = *layout.grid(0);
        if layout.plan.lists_objects || layout.plan.scale.is_none() || has_changed {
            self.bitmap = None;
        } else if let Some(bitmap) = self.bitmap.as_mut().filter(|bitmap| bitmap.grid == grid) {
            bitmap.refine(&self.queries, (MARKS_PER_OBJECT * objects).clamp(FEWEST_MARKS, MOST_MARKS));
        } else {
            self.bitmap = Some(BoundaryBitmap::new(grid, self.queries.iter().all(Option::is_none)));
        }
        // The search for crossings must know at once whether a move is skipped.
        let can_wait = |bitmap: &&BoundaryBitmap| !bitmap.has_no_fences && !self.has_filtered_layers && !has_crossings;
        self.listed_length = self.bitmap.as_ref().filter(can_wait).map_or(0.0, BoundaryBitmap::listed_length);
    }

    /// Whether most moves will be looked up at once, so that [`look_ahead`](Self::look_ahead) pays.
    #[inline(always)]
    pub fn wants_look_ahead(&self) -> bool {
        self.bitmap.is_some() && self.listed_length == 0.0
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.bitmap.is_some()
    }

    #[inline(always)]
    fn query(&self, no: QueryNo) -> &CompiledQuery {
        self.queries[no as usize].as_deref().expect("only active fences leave marks")
    }

    /// Prepares and prefetches the lookup of a move that is likely to come with the number `number`.
    #[inline(always)]
    pub fn look_ahead(&mut self, number: usize, from: Point, to: Point) {
        let Some(bitmap) = &mut self.bitmap else { return };
        let lookup = bitmap.lookup(from, to);
        for bit in lookup.bits {
            bitmap.marks.prefetch_word(bit);
        }
        bitmap.lookups[number % LOOKUPS] = lookup;
    }

    #[inline(always)]
    pub fn judge(&mut self, number: usize, from: Point, to: Point) -> Verdict {
        if ((to.x - from.x).abs() < self.listed_length) & ((to.y - from.y).abs() < self.listed_length) {
            return Verdict::TestListed;
        }
        let Some(bitmap) = &mut self.bitmap else { return Verdict::SendToCells };
        if bitmap.has_no_fences | !from.is_somewhere() {
            return if bitmap.has_no_fences { Verdict::Skip } else { Verdict::SendToCells };
        }
        let mut lookup = bitmap.lookups[number % LOOKUPS];
        if lookup.ends != [from, to] {
            lookup = bitmap.lookup(from, to);
        }
        let [one, other] = lookup.bits;
        if !(bitmap.marks.is_set(one) | bitmap.marks.is_set(other)) {
            return Verdict::Skip;
        }
        if lookup.has_lists && !self.has_filtered_layers {
            return Verdict::TestListed;
        }
        bitmap.misses += usize::from(lookup.is_short);
        Verdict::SendToCells
    }

    /// For a move that is skipped: true only if no level changes anywhere along its straight line.
    #[inline]
    pub fn is_clear_between(&self, from: Point, to: Point) -> bool {
        let Some(bitmap) = &self.bitmap else { return false };
        let (one, other) = (bitmap.grid.point(from), bitmap.grid.point(to));
        let side = bit_length(one.x.abs_diff(other.x) | one.y.abs_diff(other.y)).max(bitmap.bits).min(i64::BITS - 1);
        // Between squares that share only a corner, the line runs through a third.
        one.x >> side == other.x >> side || one.y >> side == other.y >> side
    }
}

#[inline(always)]
fn bit_length(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

impl BoundaryBitmap {
    fn new(grid: Grid, has_no_fences: bool) -> BoundaryBitmap {
        BoundaryBitmap {
            grid,
            has_no_fences,
            levels: Vec::new(),
            marks: Marks::new(),
            lookups: [Lookup { ends: [Point::NOWHERE; 2], bits: [0; 2], is_short: false, has_lists: false }; LOOKUPS],
            bits: u64::BITS,
            unsplit: Vec::new(),
            finer: Vec::new(),
            is_splitting: false,
            is_finished: false,
            misses: 0,
        }
    }

    /// Finds a move's bits, among the finest squares that are longer than the move.
    #[inline(always)]
    fn lookup(&self, from: Point, to: Point) -> Lookup {
        let (one, other) = (self.grid.point(from), self.grid.point(to));
        let length = bit_length(one.x.abs_diff(other.x) | one.y.abs_diff(other.y));
        let side = length.max(self.bits);
        let (bits, has_lists) = match self.levels.get(self.levels.len().wrapping_sub((1 + side - self.bits) as usize)) {
            Some(level) => (
                [level.bit(one.x >> side, one.y >> side), level.bit(other.x >> side, other.y >> side)],
                level.has_lists,
            ),
            None => ([0; 2], false),
        };
        Lookup { ends: [from, to], bits, is_short: length < self.bits, has_lists }
    }

    /// A length below which every move is looked up in squares that have lists.
    fn listed_length(&self) -> f64 {
        let listed = self.levels.iter().rev().take_while(|level| level.has_lists).count() as u32;
        if listed == 0 {
            return 0.0;
        }
        // The grid points of the two ends may be one further apart than the ends are.
        let side = 2f64.powi((self.bits + listed - 1) as i32);
        (side * (1.0 - 1e-9) - 1.0).max(0.0) * self.grid.unit()
    }

    /// Splits squares into finer ones, in proportion to the moves that finer ones might have held back.
    fn refine(&mut self, queries: &[Option<Arc<CompiledQuery>>], most_marks: usize) {
        if self.levels.is_empty() && (queries.len() > self.misses || queries.len() > most_marks) {
            return;
        }
        let mut splits = mem::take(&mut self.misses) * SQUARES_PER_MISS / 4;
        if self.levels.is_empty() {
            self.add_coarsest_level(queries);
        }
        while splits > 0 && !self.is_finished && (self.is_splitting || self.unsplit.len() <= most_marks) {
            self.is_splitting = true;
            let Some(Square { fence, x, y }) = self.unsplit.pop() else {
                self.add_level(self.bits - 1);
                continue;
            };
            let shape = shape(&queries[fence as usize]).expect("only fences leave marks");
            for quadrant in 0..4 {
                self.mark(
                    shape,
                    Square { fence, x: 2 * x + (quadrant & 1), y: 2 * y + (quadrant >> 1) },
                    self.bits - 1,
                );
            }
            splits -= 1;
        }
    }

    /// Its squares are so large that each fence meets at most four.
    fn add_coarsest_level(&mut self, queries: &[Option<Arc<CompiledQuery>>]) {
        let grid = self.grid;
        let fences = (0..).zip(queries).filter_map(|(no, query)| Some((no, shape(query)?)));
        // A fence that begins on a square's side touches the square before it too.
        let boxes = fences.filter(|(_, shape)| !shape.bounds().is_empty()).map(|(no, shape)| {
            let [min, max] = grid.corners(&shape.bounds());
            (no, shape, GridPoint { x: min.x - 1, y: min.y - 1 }, max)
        });
        let lengths = boxes.clone().map(|(.., min, max)| bit_length(min.x.abs_diff(max.x) | min.y.abs_diff(max.y)));
        let bits = lengths.fold(CELL_BITS + 2, u32::max);
        for (fence, shape, min, max) in boxes {
            for y in min.y >> bits..=max.y >> bits {
                for x in min.x >> bits..=max.x >> bits {
                    self.mark(shape, Square { fence, x: x as i32, y: y as i32 }, bits);
                }
            }
        }
        self.add_level(bits);
    }

    #[inline]
    fn mark(&mut self, shape: &Shape, square: Square, bits: u32) {
        let corner = GridPoint { x: i64::from(square.x) << bits, y: i64::from(square.y) << bits };
        if shape.cover(&self.grid.bounds(corner, bits)) == Cover::Partial {
            self.finer.push(square);
        }
    }

    fn add_level(&mut self, bits: u32) {
        let words = (self.finer.len() / MARKS_PER_WORD).max(16).next_power_of_two();
        let mut level = BitmapLevel { start: self.marks.words(), mask: words - 1, has_lists: false };
        let marks = self.finer.iter().map(|square| (level.bit(square.x.into(), square.y.into()), square.fence));
        level.has_lists = self.marks.add_words(words, marks);
        self.levels.push(level);
        let would_overflow = |square: &Square| square.x.unsigned_abs().max(square.y.unsigned_abs()) >= 1 << 30;
        self.is_finished = bits == 0 || self.finer.len() > MOST_MARKS || self.finer.iter().any(would_overflow);
        let marks = mem::take(&mut self.finer);
        self.bits = bits;
        self.is_splitting = false;
        self.unsplit = if self.is_finished { Vec::new() } else { marks };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Space;
    use crate::model::Query;
    use crate::schemes::dis::cells::Scale;
    use crate::schemes::dis::layout::Plan;

    /// Whole numbers put corners and positions right on the sides of squares.
    #[test]
    fn only_moves_that_change_no_level_are_skipped() {
        let (mut skipped, mut crossings, mut listed_crossings) = (0, 0, 0);
        for seed in 0..60 {
            let (rng, space) = (&mut fastrand::Rng::with_seed(seed), [Space::Plane, Space::Geo][seed as usize % 2]);
            let (middle, metres) = if space == Space::Geo { ([180.0, 50.0], 1e5) } else { ([0.0, 0.0], 1.0) };
            let place = |rng: &mut fastrand::Rng| middle.map(|around| around + f64::from(rng.i32(-32..32)));
            let change = |no| {
                let ([x, y], size) = (place(rng), f64::from(1 << rng.u32(..4)));
                let query = match rng.u32(..5) {
                    0 => Query::around([x, y]).radius(size * metres),
                    1 => Query::around([x, y]).radius(size * metres).margin(metres),
                    2 => Query {
                        geometry: Some(vec![vec![vec![[x, y], [x + size, y], [x, y + size]]]]),
                        ..Query::default()
                    },
                    3 if space == Space::Plane => Query::rect([x, -1e150], [1e150, y]),
                    _ => Query::rect([x, y], [x + size, y + size]),
                };
                let new = Some(Arc::new(CompiledQuery::new("q".into(), query, space).unwrap()));
                QueryChange::new(0, no, None, new)
            };
            let changes: Vec<QueryChange> = (0..4).map(change).collect();
            let scale = Some(rng.i32(-2..6)).map(|cell| Scale { cell, tile: cell });
            let layout = Layout::initial(&[], 1).next(Plan { scale, lists_objects: false, ..Plan::default() });
            let mut boundary_filter = BoundaryFilter::default();
            boundary_filter.begin_epoch(&layout, &changes, 500, seed % 4 < 2);
            for round in 0..6_000 {
                if round % 100 == 0 {
                    boundary_filter.begin_epoch(&layout, &[], 500, seed % 4 < 2);
                }
                let ([x, y], stride) = (place(rng), 0.5f64.powi(rng.i32(0..8)));
                let mut near = |around: f64| around + stride * f64::from(rng.i32(-2..=2));
                let [from, to] = [(); 2].map(|()| space.position(near(x), near(y)).unwrap());
                let mut shapes = changes.iter().filter_map(|change| shape(&change.new));
                let crosses = shapes.any(|shape| shape.level(from) != shape.level(to));
                // What was foreseen is often not what comes.
                boundary_filter.look_ahead(round, if rng.bool() { from } else { to }, to);
                let verdict = boundary_filter.judge(round, from, to);
                if let Verdict::TestListed = verdict {
                    let (bitmap, mut listed) = (boundary_filter.bitmap.as_mut().unwrap(), Vec::new());
                    let lookup = bitmap.lookup(from, to);
                    assert!(lookup.has_lists, "seed {seed}: from {from:?} to {to:?}");
                    bitmap.marks.find_fences(lookup.bits, 0, &mut listed);
                    bitmap.misses += usize::from(lookup.is_short && !listed.is_empty());
                    skipped += u32::from(listed.is_empty());
                    assert!((1..listed.len()).all(|at| !listed[..at].contains(&listed[at])));
                    for no in (0..4).filter(|&no| !listed.contains(&(0, no))) {
                        let levels = boundary_filter.query(no).fence().unwrap().levels(from, to);
                        assert_eq!(levels[0], levels[1], "seed {seed}: from {from:?} to {to:?}");
                    }
                    listed_crossings += u32::from(crosses);
                }
                let is_skipped = matches!(verdict, Verdict::Skip);
                assert!(!(crosses && is_skipped), "seed {seed}: from {from:?} to {to:?}");
                if is_skipped && boundary_filter.is_clear_between(from, to) {
                    let mut shapes = changes.iter().filter_map(|change| shape(&change.new));
                    let passes_through = shapes.any(|shape| !shape.holds(from) && shape.touches([from, to]));
                    assert!(!passes_through, "seed {seed}: from {from:?} to {to:?}");
                }
                skipped += u32::from(is_skipped);
                crossings += u32::from(crosses);
            }
        }
        assert!(skipped > 100_000 && crossings > 3_000, "{skipped} spared, {crossings} crossings");
        assert!(listed_crossings > crossings / 2, "{listed_crossings} of {crossings} crossings were listed");
    }
}
