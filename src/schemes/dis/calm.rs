//! Where no fence has its boundary, so that a move there need not go to the cells.
//!
//! This is of use only while cells keep no lists. Space is cut into squares of several sizes, and those that a fence
//! covers partly are marked. A move is looked up at the least size that is longer than itself, so its ends lie in
//! squares that share a point. If neither is marked, each fence holds both ends or neither.

use super::layout::{CELL_BITS, Grid, Layout, Spot};
use crate::dssp::QueryChange;
use crate::geometry::{Cover, Point, Shape, prefetch};
use crate::model::CompiledQuery;
use std::{mem, sync::Arc};

/// Finer squares are worked out bit by bit: this many for each move that they might have spared, at about the
/// cost of that move.
const SQUARES_PER_MISS: usize = 8;
/// A size is halved only while it has fewer marks than these allow, which bounds the memory.
const MARKS_PER_OBJECT: usize = 4;
const FEWEST_MARKS: usize = 1 << 11;
const MOST_MARKS: usize = 1 << 19;

/// More than the moves that are looked at ahead of their turn.
const GLANCES: usize = 16;

/// The squares of one size, as a run of the chart's words. Distant ones share a bit, which only makes more of them
/// seem marked.
#[derive(Clone, Copy)]
struct Marks {
    start: usize,
    /// One less than the number of words, which is a power of two.
    mask: usize,
}

impl Marks {
    /// Which bit of the chart stands for a square. A word holds eight squares by eight.
    #[inline(always)]
    fn bit(self, x: i64, y: i64) -> usize {
        let word = (x >> 3).wrapping_add((y >> 3).wrapping_mul(0x9e37_79b1));
        (self.start + (word as usize & self.mask)) << 6 | (x & 7 | (y & 7) << 3) as usize
    }
}

/// A move, and where to look it up.
#[derive(Clone, Copy)]
struct Glance {
    ends: [Point; 2],
    bits: [usize; 2],
    /// Whether finer squares would serve it.
    is_short: bool,
}

/// One that a fence covers partly, counted in its own side.
#[derive(Clone, Copy)]
struct Square {
    fence: u32,
    x: i32,
    y: i32,
}

#[derive(Default)]
pub(super) struct Calm {
    /// By query number.
    queries: Vec<Option<Arc<CompiledQuery>>>,
    chart: Option<Chart>,
}

/// What is known under one grid and one set of fences.
struct Chart {
    grid: Grid,
    /// There is no fence at all.
    is_blank: bool,
    /// From the coarsest to the finest, each with half the side of the one before.
    levels: Vec<Marks>,
    /// The first bit is set, and stands for a move that is too long for all squares.
    words: Vec<u64>,
    /// By turn.
    glances: [Glance; GLANCES],
    /// The side of the finest.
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

impl Calm {
    /// Comes before the moves of an epoch.
    pub fn begin(&mut self, layout: &Layout, changes: &[QueryChange], objects: usize) {
        for QueryChange { no, new, .. } in changes {
            self.queries.resize(self.queries.len().max(*no as usize + 1), None);
            self.queries[*no as usize].clone_from(new);
        }
        let grid = *layout.grid(0);
        if layout.lists_objects || layout.exponent.is_none() || !changes.is_empty() {
            self.chart = None;
        } else if let Some(chart) = self.chart.as_mut().filter(|chart| chart.grid == grid) {
            chart.refine(&self.queries, (MARKS_PER_OBJECT * objects).clamp(FEWEST_MARKS, MOST_MARKS));
        } else {
            self.chart = Some(Chart::new(grid, self.queries.iter().all(Option::is_none)));
        }
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.chart.is_some()
    }

    /// For a move that is likely to come at a later `turn`.
    #[inline(always)]
    pub fn look_ahead(&mut self, turn: usize, from: Point, to: Point) {
        let Some(chart) = &mut self.chart else { return };
        let glance = chart.glance(from, to);
        glance.bits.into_iter().for_each(|bit| prefetch(&chart.words[bit >> 6]));
        chart.glances[turn % GLANCES] = glance;
    }

    /// True only if the move changes the object's level in no query.
    #[inline(always)]
    pub fn spares(&mut self, turn: usize, from: Point, to: Point) -> bool {
        let Some(chart) = &mut self.chart else { return false };
        if chart.is_blank | !from.is_somewhere() {
            return chart.is_blank;
        }
        let mut glance = chart.glances[turn % GLANCES];
        if glance.ends != [from, to] {
            std::hint::cold_path();
            glance = chart.glance(from, to);
        }
        let [one, other] = glance.bits;
        let is_calm = (chart.words[one >> 6] >> (one & 63) | chart.words[other >> 6] >> (other & 63)) & 1 == 0;
        chart.misses += usize::from(!is_calm & glance.is_short);
        is_calm
    }
}

#[inline(always)]
fn bit_length(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

impl Chart {
    fn new(grid: Grid, is_blank: bool) -> Chart {
        Chart {
            grid,
            is_blank,
            levels: Vec::new(),
            words: vec![1],
            glances: [Glance { ends: [Point::NOWHERE; 2], bits: [0; 2], is_short: false }; GLANCES],
            bits: u64::BITS,
            unsplit: Vec::new(),
            finer: Vec::new(),
            is_splitting: false,
            is_finished: false,
            misses: 0,
        }
    }

    /// At the finest squares that are longer than the move.
    #[inline(always)]
    fn glance(&self, from: Point, to: Point) -> Glance {
        let (one, other) = (self.grid.spot(from), self.grid.spot(to));
        let length = bit_length(one.x.abs_diff(other.x) | one.y.abs_diff(other.y));
        let side = length.max(self.bits);
        let bits = match self.levels.get(self.levels.len().wrapping_sub((1 + side - self.bits) as usize)) {
            Some(marks) => [marks.bit(one.x >> side, one.y >> side), marks.bit(other.x >> side, other.y >> side)],
            None => [0; 2],
        };
        Glance { ends: [from, to], bits, is_short: length < self.bits }
    }

    /// Does the work that the misses have paid for.
    fn refine(&mut self, queries: &[Option<Arc<CompiledQuery>>], most_marks: usize) {
        if self.levels.is_empty() && (queries.len() > self.misses || queries.len() > most_marks) {
            return;
        }
        let mut splits = mem::take(&mut self.misses) * SQUARES_PER_MISS / 4;
        if self.levels.is_empty() {
            self.begin(queries);
        }
        while splits > 0 && !self.is_finished && (self.is_splitting || self.unsplit.len() <= most_marks) {
            self.is_splitting = true;
            let Some(Square { fence, x, y }) = self.unsplit.pop() else {
                self.publish(self.bits - 1);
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

    /// With squares so large that each fence meets at most four.
    fn begin(&mut self, queries: &[Option<Arc<CompiledQuery>>]) {
        let grid = self.grid;
        let fences = (0..).zip(queries).filter_map(|(no, query)| Some((no, shape(query)?)));
        // A fence that begins on a square's side touches the square before it too.
        let boxes = fences.filter(|(_, shape)| !shape.bounds().is_empty()).map(|(no, shape)| {
            let [min, max] = grid.corners(&shape.bounds());
            (no, shape, Spot { x: min.x - 1, y: min.y - 1 }, max)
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
        self.publish(bits);
    }

    #[inline]
    fn mark(&mut self, shape: &Shape, square: Square, bits: u32) {
        let corner = Spot { x: i64::from(square.x) << bits, y: i64::from(square.y) << bits };
        if shape.cover(&self.grid.bounds(corner, bits)) == Cover::Partial {
            self.finer.push(square);
        }
    }

    fn publish(&mut self, bits: u32) {
        let marks = Marks { start: self.words.len(), mask: (self.finer.len() / 4).max(16).next_power_of_two() - 1 };
        self.words.resize(marks.start + marks.mask + 1, 0);
        for bit in self.finer.iter().map(|square| marks.bit(square.x.into(), square.y.into())) {
            self.words[bit >> 6] |= 1 << (bit & 63);
        }
        self.levels.push(marks);
        let would_overflow = |square: &Square| square.x.unsigned_abs().max(square.y.unsigned_abs()) >= 1 << 30;
        self.is_finished = bits == 0 || self.finer.len() > MOST_MARKS || self.finer.iter().any(would_overflow);
        let marks = mem::take(&mut self.finer);
        (self.bits, self.is_splitting) = (bits, false);
        self.unsplit = if self.is_finished { Vec::new() } else { marks };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Space;
    use crate::model::Query;

    /// Whole numbers put corners and positions right on the sides of squares.
    #[test]
    fn only_moves_that_change_no_level_are_spared() {
        let (mut spared, mut crossings) = (0, 0);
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
                QueryChange { step: 0, no, old: None, new }
            };
            let changes: Vec<QueryChange> = (0..4).map(change).collect();
            let layout = Layout::initial(&[], 1).next(Some(rng.i32(-2..6)), Vec::new(), false);
            let mut calm = Calm::default();
            calm.begin(&layout, &changes, 500);
            for round in 0..6_000 {
                if round % 100 == 0 {
                    calm.begin(&layout, &[], 500);
                }
                let ([x, y], stride) = (place(rng), 0.5f64.powi(rng.i32(0..8)));
                let mut near = |around: f64| around + stride * f64::from(rng.i32(-2..=2));
                let [from, to] = [(); 2].map(|()| space.position(near(x), near(y)).unwrap());
                let mut shapes = changes.iter().filter_map(|change| shape(&change.new));
                let crosses = shapes.any(|shape| shape.level(from) != shape.level(to));
                // What was foreseen is often not what comes.
                calm.look_ahead(round, if rng.bool() { from } else { to }, to);
                let is_spared = calm.spares(round, from, to);
                assert!(!(crosses && is_spared), "seed {seed}: from {from:?} to {to:?}");
                (spared, crossings) = (spared + u32::from(is_spared), crossings + u32::from(crosses));
            }
        }
        assert!(spared > 100_000 && crossings > 3_000, "{spared} spared, {crossings} crossings");
    }
}
