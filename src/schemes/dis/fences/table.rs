//! A hashed grid of fences of about one size, which is updated in place.
//!
//! Space is cut into *blocks* of eight *squares* by eight. A fence has a *mark* in each block that it meets, with a bit
//! for each square that its edge may run through. Two positions in neighbouring squares that have no such bit have the
//! same level, so most moves are settled by one word.

use crate::dssp::QueryNo;
use crate::geometry::{Cover, Point, Rect, Shape, prefetch};
use crate::schemes::dis::cells::{CELL_BITS, Grid, GridPoint, Layer};
use smallvec::SmallVec;

/// A block is one cell of the grid.
const SQUARE_BITS: u32 = CELL_BITS - 3;
/// A bucket is made for about this many marks, and the table is built anew at four times as many.
const MARKS_PER_BUCKET: usize = 2;

/// While a table is built, the memory for this many marks is fetched together.
const GROUP: usize = 32;

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Mark {
    edge: u64,
    fence: QueryNo,
}

const FREE: Mark = Mark { edge: 0, fence: QueryNo::MAX };

/// The marks of all blocks that have one hash. Those of other blocks only make more fences seem near.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Bucket {
    /// The edges of all its marks together.
    edge: u64,
    start: u32,
    length: u32,
}

/// Where a position lies in a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Square {
    bucket: u32,
    /// Its place in its block, row by row.
    bit: u32,
}

pub(super) struct FenceTable {
    grid: Grid,
    /// Whether edges follow the shapes. Otherwise all of a fence's box counts as its edge, which is quicker to file.
    is_traced: bool,
    buckets: Vec<Bucket>,
    /// The lists of all buckets. A list grows into the mark after it if that is free, and otherwise moves to the end.
    marks: Vec<Mark>,
    /// How many of those are not free.
    pub filled: usize,
}

/// The bits of those of eight squares from `first` on that lie from `min` to `max`.
#[inline]
fn span(first: i64, min: i64, max: i64) -> u8 {
    (0xff_u32 << (min - first).clamp(0, 8) & 0xff >> (first + 7 - max).clamp(0, 8)) as u8
}

/// The squares that lie in some columns and some rows.
#[inline]
fn squares_of(columns: u8, rows: u8) -> u64 {
    // This moves the bit of each row to the bottom of that row's byte.
    let each_row = ((u64::from(rows & 0x7f) * 0x0002_0408_1020_4081) | u64::from(rows) << 49) & 0x0101_0101_0101_0101;
    each_row * u64::from(columns)
}

/// The first and the last square of a box. One that begins on a square's side touches the square before it too.
#[inline]
fn square_range(grid: &Grid, bounds: &Rect) -> [GridPoint; 2] {
    let [min, max] = grid.corners(bounds);
    [
        GridPoint { x: (min.x - 1) >> SQUARE_BITS, y: (min.y - 1) >> SQUARE_BITS },
        GridPoint { x: max.x >> SQUARE_BITS, y: max.y >> SQUARE_BITS },
    ]
}

/// Visits the first square of each block in a range of squares, with the columns and rows of the range there.
#[inline(always)]
fn for_each_block([min, max]: [GridPoint; 2], mut visit: impl FnMut(GridPoint, u8, u8)) {
    for y in min.y >> 3..(max.y >> 3) + 1 {
        for x in min.x >> 3..(max.x >> 3) + 1 {
            let first = GridPoint { x: x << 3, y: y << 3 };
            visit(first, span(first.x, min.x, max.x), span(first.y, min.y, max.y));
        }
    }
}

impl FenceTable {
    /// A block's side is two to the power of `exponent`; with none, one block is the whole space. `fences` shows each
    /// fence with its box and one of its layers to a visitor, and `marks` is about how many marks they will have.
    pub fn new(
        exponent: Option<i32>,
        is_traced: bool,
        marks: usize,
        fences: impl Fn(&mut dyn FnMut(QueryNo, &Shape, &Rect, Layer)),
    ) -> FenceTable {
        let buckets = vec![Bucket::default(); (marks / MARKS_PER_BUCKET).max(16).next_power_of_two()];
        let mut table = FenceTable { grid: Grid::new(exponent), is_traced, buckets, marks: Vec::new(), filled: 0 };
        // Each list is first given all the room that it can need, so that none has to move.
        fences(&mut |_, _, bounds, layer| {
            for_each_block(square_range(&table.grid, bounds), |block, _, _| {
                let bucket = table.bucket_of(layer, block);
                table.buckets[bucket].start += 1;
            });
        });
        let mut end = 0;
        for bucket in &mut table.buckets {
            (bucket.start, end) = (end, end + bucket.start);
        }
        table.marks = vec![FREE; end as usize];
        let mut pending = Vec::new();
        fences(&mut |fence, shape, bounds, layer| {
            table.for_each_mark(fence, shape, bounds, layer, |bucket, mark| {
                prefetch(&table.buckets[bucket]);
                pending.push((bucket, mark));
            });
            if pending.len() >= GROUP {
                table.push_all(&mut pending);
            }
        });
        table.push_all(&mut pending);
        table
    }

    pub fn is_overfull(&self) -> bool {
        self.filled > 4 * MARKS_PER_BUCKET * self.buckets.len()
    }

    /// In order of number.
    pub fn fences(&self) -> Vec<QueryNo> {
        let mut fences: Vec<QueryNo> =
            self.marks.iter().map(|mark| mark.fence).filter(|&no| no != FREE.fence).collect();
        fences.sort_unstable();
        fences.dedup();
        fences
    }

    /// The side of a square, in units of the coordinates.
    pub fn square_side(&self) -> f64 {
        self.grid.cell_side() / 8.0
    }

    #[inline(always)]
    fn bucket_of(&self, layer: Layer, square: GridPoint) -> usize {
        let row = (square.y >> 3) as u64 ^ u64::from(layer) << 32;
        // Blocks beside each other in a row have buckets beside each other.
        let row_start = row.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (row_start as usize).wrapping_add((square.x >> 3) as usize) & (self.buckets.len() - 1)
    }

    #[inline(always)]
    fn list(&self, bucket: usize) -> &[Mark] {
        let Bucket { start, length, .. } = self.buckets[bucket];
        &self.marks[start as usize..][..length as usize]
    }

    /// A fence must be put into all its layers before another is.
    pub fn insert(&mut self, fence: QueryNo, shape: &Shape, bounds: &Rect, layer: Layer) {
        let mut marks = SmallVec::<[_; 4]>::new();
        self.for_each_mark(fence, shape, bounds, layer, |bucket, mark| marks.push((bucket, mark)));
        for (bucket, mark) in marks {
            self.push(bucket, mark);
        }
    }

    fn push_all(&mut self, pending: &mut Vec<(usize, Mark)>) {
        for &(bucket, _) in &*pending {
            let Bucket { start, length, .. } = self.buckets[bucket];
            if let Some(next) = self.marks.get((start + length) as usize) {
                prefetch(next);
            }
        }
        for (bucket, mark) in pending.drain(..) {
            self.push(bucket, mark);
        }
    }

    /// Visits the marks that a fence has in one layer, with their buckets.
    #[inline(always)]
    fn for_each_mark(
        &self,
        fence: QueryNo,
        shape: &Shape,
        bounds: &Rect,
        layer: Layer,
        mut visit: impl FnMut(usize, Mark),
    ) {
        for_each_block(square_range(&self.grid, bounds), |block, columns, rows| {
            let mut edge = squares_of(columns, rows);
            if self.is_traced {
                let Some(traced) = self.trace(shape, block, 3, edge) else { return };
                edge = traced;
            }
            visit(self.bucket_of(layer, block), Mark { edge, fence });
        });
    }

    /// Which of some squares a shape covers partly, among those from `first` on within a side of `2^bits`. `None` if it
    /// meets none of them.
    fn trace(&self, shape: &Shape, first: GridPoint, bits: u32, among: u64) -> Option<u64> {
        let side = ((1u32 << (1 << bits)) - 1) as u8;
        let own = squares_of(side << (first.x & 7), side << (first.y & 7)) & among;
        let corner = GridPoint { x: first.x << SQUARE_BITS, y: first.y << SQUARE_BITS };
        match (own != 0).then(|| shape.cover(&self.grid.bounds(corner, SQUARE_BITS + bits)))? {
            Cover::None => None,
            Cover::Full => Some(0),
            Cover::Partial if bits == 0 => Some(own),
            Cover::Partial => (0..4)
                .filter_map(|quadrant| self.trace(shape, first.of_quadrant(quadrant, bits - 1), bits - 1, among))
                .reduce(|all, next| all | next),
        }
    }

    #[inline]
    fn push(&mut self, bucket: usize, mark: Mark) {
        let Bucket { edge, start, length } = &mut self.buckets[bucket];
        *edge |= mark.edge;
        let mut list = *start as usize..(*start + *length) as usize;
        // Two blocks of one fence may have the same hash, and no list may name a fence twice.
        if let Some(last) = self.marks[list.clone()].last_mut().filter(|last| last.fence == mark.fence) {
            last.edge |= mark.edge;
            return;
        }
        if self.marks.get(list.end).is_none_or(|next| next.fence != FREE.fence) {
            let new_start = self.marks.len();
            self.marks.extend_from_within(list.clone());
            self.marks.resize(new_start + 2 * list.len() + 1, FREE);
            self.marks[list.clone()].fill(FREE);
            (*start, list) = (new_start as u32, new_start..new_start + list.len());
        }
        self.marks[list.end] = mark;
        *length += 1;
        self.filled += 1;
    }

    pub fn remove(&mut self, fence: QueryNo, bounds: &Rect, layer: Layer) {
        for_each_block(square_range(&self.grid, bounds), |block, _, _| {
            let bucket = self.bucket_of(layer, block);
            let Bucket { edge, start, length } = &mut self.buckets[bucket];
            let list = &mut self.marks[*start as usize..][..*length as usize];
            let Some(place) = list.iter().position(|mark| mark.fence == fence) else { return };
            *length -= 1;
            list[place] = list[*length as usize];
            list[*length as usize] = FREE;
            *edge = list.iter().fold(0, |edge, mark| edge | mark.edge);
            self.filled -= 1;
        });
        if self.marks.len() > 4 * (self.filled + self.buckets.len()) {
            self.close_gaps();
        }
    }

    #[cold]
    fn close_gaps(&mut self) {
        let mut marks = Vec::with_capacity(self.filled);
        for bucket in 0..self.buckets.len() {
            let start = marks.len() as u32;
            marks.extend_from_slice(self.list(bucket));
            self.buckets[bucket].start = start;
        }
        self.marks = marks;
    }

    #[inline(always)]
    fn square_of(&self, at: Point) -> GridPoint {
        let GridPoint { x, y } = self.grid.point(at);
        GridPoint { x: x >> SQUARE_BITS, y: y >> SQUARE_BITS }
    }

    /// The squares of a move's two ends, and whether they share a point. It starts to load what will be read of them.
    #[inline(always)]
    pub fn locate(&self, layer: Layer, ends: [Point; 2]) -> ([Square; 2], bool) {
        let [from, to] = [self.square_of(ends[0]), self.square_of(ends[1])];
        let place = |square: GridPoint| Square {
            bucket: self.bucket_of(layer, square) as u32,
            bit: (square.x & 7 | (square.y & 7) << 3) as u32,
        };
        let squares = [place(from), place(to)];
        prefetch(&self.buckets[squares[1].bucket as usize]);
        (squares, (from.x.abs_diff(to.x) <= 1) & (from.y.abs_diff(to.y) <= 1))
    }

    #[inline(always)]
    pub fn has_edge(&self, square: Square) -> bool {
        self.buckets[square.bucket as usize].edge >> square.bit & 1 == 1
    }

    #[inline(always)]
    pub fn prefetch_marks(&self, square: Square) {
        let list = self.list(square.bucket as usize);
        if let Some((first, last)) = list.first().zip(list.last()) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// Visits the fences whose edge may run through some squares of a bucket.
    #[inline(always)]
    pub fn visit_edges(&self, square: Square, also: Option<Square>, visit: impl FnMut(QueryNo)) {
        let wanted = 1 << square.bit | 1 << also.unwrap_or(square).bit;
        self.sift(square.bucket as usize, |mark| mark.edge & wanted != 0, visit);
    }

    /// Visits the fences that may hold a position in a square.
    #[inline(always)]
    pub fn visit_boxes(&self, square: Square, visit: impl FnMut(QueryNo)) {
        self.sift(square.bucket as usize, |mark| self.is_traced | (mark.edge >> square.bit & 1 == 1), visit);
    }

    /// The list is sifted into a mask first, since a branch for each fence would often be mispredicted.
    #[inline(always)]
    fn sift(&self, bucket: usize, is_wanted: impl Fn(&Mark) -> bool, mut visit: impl FnMut(QueryNo)) {
        for chunk in self.list(bucket).chunks(64) {
            let mut hits = chunk.iter().rev().fold(0, |hits, mark| hits << 1 | u64::from(is_wanted(mark)));
            while hits != 0 {
                visit(chunk[hits.trailing_zeros() as usize].fence);
                hits &= hits - 1;
            }
        }
    }

    /// Visits the fences whose edge a straight line may meet, some of them several times.
    pub fn visit_along(&self, layer: Layer, line: [Point; 2], visit: &mut impl FnMut(QueryNo)) {
        let [from, to] = line.map(|end| self.grid.point(end));
        let pieces = (from.x.abs_diff(to.x).max(from.y.abs_diff(to.y)) >> CELL_BITS) as i64 + 1;
        if pieces as usize > self.buckets.len() {
            return (0..self.buckets.len()).for_each(|bucket| self.sift(bucket, |_| true, &mut *visit));
        }
        let along = |from: i64, to: i64, piece: i64| {
            from + (i128::from(to - from) * i128::from(piece) / i128::from(pieces)) as i64
        };
        let mut start = from;
        for piece in 1..=pieces {
            let end = if piece == pieces {
                to
            } else {
                GridPoint { x: along(from.x, to.x, piece), y: along(from.y, to.y, piece) }
            };
            // The true line is within two grid points of the one between those of its ends.
            let min =
                GridPoint { x: (start.x.min(end.x) - 2) >> SQUARE_BITS, y: (start.y.min(end.y) - 2) >> SQUARE_BITS };
            let max =
                GridPoint { x: (start.x.max(end.x) + 2) >> SQUARE_BITS, y: (start.y.max(end.y) + 2) >> SQUARE_BITS };
            for_each_block([min, max], |block, columns, rows| {
                let (bucket, wanted) = (self.bucket_of(layer, block), squares_of(columns, rows));
                if self.buckets[bucket].edge & wanted != 0 {
                    self.sift(bucket, |mark| mark.edge & wanted != 0, &mut *visit);
                }
            });
            start = end;
        }
    }
}

impl Square {
    #[inline(always)]
    pub fn shares_bucket(self, other: Square) -> bool {
        self.bucket == other.bucket
    }
}
