//! Exact point-in-polygon, behind a raster that decides all positions away from the edges.

use super::primitives::{greater, lesser};
use super::segment::{box_of, edges_meet};
use super::tiles::Tiles;
use super::{Cover, Point, Rect, prefetch};
use std::ops::Range;

/// Edges are widened by this many tiles: far more than the rounding of a raster coordinate, far less than a tile.
const PAD: f64 = 1e-6;
/// This many moves are tested together, so that their cache misses overlap.
const GROUP: usize = 24;
const PREFETCHED_EDGES: usize = 16;

/// Where a position lies in a polygon's raster.
#[derive(Clone, Copy)]
struct RasterPlace {
    tile: u32,
    row: u16,
    is_within: bool,
    /// Its [`Cover`] as a number, once the tile has been read.
    code: u8,
}

/// Rings filled even-odd, boundary included.
#[derive(Debug)]
pub(crate) struct Polygon {
    bounds: Rect,
    /// Tiles to a unit of x and of y.
    scale: Point,
    side: usize,
    /// `side × side` tiles, row by row. A tile that an edge may touch is `Partial`.
    tiles: Tiles,
    vertices: Vec<Point>,
    /// For each raster row in turn, the first vertex of every edge that reaches it.
    row_edges: Vec<u32>,
    /// Where each row's edges begin in `row_edges`.
    row_starts: Vec<u32>,
}

impl Polygon {
    /// A ring whose last vertex is not its first is closed here.
    pub fn new(rings: &[Vec<[f64; 2]>]) -> Polygon {
        let (mut vertices, mut edges) = (Vec::<Point>::new(), Vec::new());
        for ring in rings.iter().filter(|ring| !ring.is_empty()) {
            let start = vertices.len() as u32;
            let closing = ring.first().filter(|&first| ring.len() == 1 || Some(first) != ring.last());
            vertices.extend(ring.iter().chain(closing).map(|&vertex| Point::from(vertex)));
            edges.extend(start..vertices.len() as u32 - 1);
        }
        let bounds = vertices.iter().fold(Rect::EMPTY, |all, &vertex| all.union(&Rect::at(vertex)));
        let (width, height) = (bounds.max.x - bounds.min.x, bounds.max.y - bounds.min.y);
        let per = |length: f64| if length > 1e-200 { 1.0 / length } else { 0.0 };

        // Long edges cross many tiles, so a polygon that zigzags gets a coarser raster.
        let ends = edges.iter().map(|&edge| (vertices[edge as usize], vertices[edge as usize + 1]));
        let edge_length: f64 =
            ends.map(|(a, b)| (a.x - b.x).abs() * per(width) + (a.y - b.y).abs() * per(height)).sum();
        let count = edges.len() as f64;
        let side = (6.0 * count.sqrt()).min(16.0 * count / edge_length.max(1.0)).clamp(16.0, 1024.0) as usize;

        let scale = Point::new(side as f64 * per(width), side as f64 * per(height));
        let tiles = Tiles::new(side * side);
        let mut polygon = Polygon { bounds, scale, side, tiles, vertices, row_edges: vec![], row_starts: vec![] };
        polygon.rasterize_edges(&edges);
        polygon.fill_tiles();
        polygon
    }

    /// Lists each edge in its rows, and marks the tiles that it may touch.
    fn rasterize_edges(&mut self, edges: &[u32]) {
        let mut listed = Vec::with_capacity(2 * self.side + 2 * edges.len());
        for &edge in edges {
            let [a, b] = self.edge(edge).map(|vertex| self.to_raster(vertex));
            let (low, high) = if a.y <= b.y { (a, b) } else { (b, a) };
            for row in self.range(low.y - PAD, high.y + PAD) {
                listed.push((row as u32, edge));
                let x_at = |y: f64| low.x + (high.x - low.x) * ((y - low.y) / (high.y - low.y)).clamp(0.0, 1.0);
                let (from, to) =
                    if high.y > low.y { (x_at(row as f64 - PAD), x_at(row as f64 + 1.0 + PAD)) } else { (a.x, b.x) };
                let columns = self.range(from.min(to) - PAD, from.max(to) + PAD);
                self.tiles.set(row * self.side + columns.start..row * self.side + columns.end, Cover::Partial);
            }
        }
        // This is a counting sort by row. Each count ends up as the start of its row.
        self.row_starts = vec![0; self.side + 1];
        for &(row, _) in &listed {
            self.row_starts[row as usize] += 1;
        }
        for row in 0..self.side {
            self.row_starts[row + 1] += self.row_starts[row];
        }
        self.row_edges = vec![0; listed.len()];
        for &(row, edge) in listed.iter().rev() {
            self.row_starts[row as usize] -= 1;
            self.row_edges[self.row_starts[row as usize] as usize] = edge;
        }
    }

    /// Decides each run of untouched tiles by one exact test.
    fn fill_tiles(&mut self) {
        for row in 0..self.side {
            let (first, end) = (row * self.side, (row + 1) * self.side);
            let mut index = self.tiles.end_of_run(first..end, Cover::Partial);
            while index < end {
                let x = self.bounds.min.x + ((index - first) as f64 + 0.5) / self.scale.x;
                let middle = Point::new(x, self.bounds.min.y + (row as f64 + 0.5) / self.scale.y);
                // A tile narrower than the spacing of floats may hold no point to test.
                let (next, cover) = if self.bounds.contains(middle) && self.tile_of(middle) == (index - first, row) {
                    let cover = if self.contains_exactly(middle, row) { Cover::Full } else { Cover::None };
                    (self.tiles.end_of_run(index..end, Cover::None), cover)
                } else {
                    (index + 1, Cover::Partial)
                };
                self.tiles.set(index..next, cover);
                index = self.tiles.end_of_run(next..end, Cover::Partial);
            }
        }
    }

    #[inline]
    fn to_raster(&self, p: Point) -> Point {
        Point::new((p.x - self.bounds.min.x) * self.scale.x, (p.y - self.bounds.min.y) * self.scale.y)
    }

    /// The row or column of a raster coordinate. One that is a whole number may go to either side, which [`PAD`] covers.
    #[inline(always)]
    fn index(&self, coordinate: f64) -> usize {
        // Adding this leaves the nearest whole number in the low bits, at less cost than a cast.
        const ROUNDER: f64 = (1u64 << 52) as f64;
        // A NaN goes to 0.
        let within = lesser(greater(coordinate - 0.5, 0.0), f64::from(self.side as i32 - 1));
        (within + ROUNDER).to_bits() as u32 as usize
    }

    fn range(&self, from: f64, to: f64) -> Range<usize> {
        self.index(from)..self.index(to) + 1
    }

    #[inline]
    fn tile_of(&self, p: Point) -> (usize, usize) {
        let p = self.to_raster(p);
        (self.index(p.x), self.index(p.y))
    }

    #[inline]
    fn edge(&self, first: u32) -> [Point; 2] {
        [self.vertices[first as usize], self.vertices[first as usize + 1]]
    }

    #[inline]
    fn edges_listed_in(&self, first_row: usize, last_row: usize) -> &[u32] {
        &self.row_edges[self.row_starts[first_row] as usize..self.row_starts[last_row + 1] as usize]
    }

    fn edges_in(&self, first_row: usize, last_row: usize) -> impl Iterator<Item = [Point; 2]> {
        self.edges_listed_in(first_row, last_row).iter().map(|&edge| self.edge(edge))
    }

    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    #[inline]
    pub fn contains(&self, p: Point) -> bool {
        if !self.bounds.contains(p) {
            return false;
        }
        let (column, row) = self.tile_of(p);
        match self.tiles.get(row * self.side + column) {
            Cover::Partial => self.contains_exactly(p, row),
            cover => cover == Cover::Full,
        }
    }

    /// The tile of a position, its row, and whether it lies within the bounds. It starts to load the tile.
    #[inline(always)]
    fn locate(&self, p: Point) -> RasterPlace {
        let (column, row) = self.tile_of(p);
        self.tiles.prefetch(row * self.side + column);
        RasterPlace {
            tile: (row * self.side + column) as u32,
            row: row as u16,
            is_within: self.bounds.contains(p),
            code: 0,
        }
    }

    /// Visits the moves that enter or leave their polygon, with whether it contains each end.
    ///
    /// It does for many moves what [`contains`](Self::contains) would, but in stages, because with many polygons
    /// the tile, the row, its edges and their vertices each miss the cache.
    #[inline(always)]
    pub fn crossings<'a, T: Copy>(
        moves: &[T],
        resolve: impl Fn(T) -> (&'a Polygon, [Point; 2]),
        mut visit: impl FnMut(T, [bool; 2]),
    ) {
        const PARTIAL: u8 = Cover::Partial as u8;
        let mut located = Vec::with_capacity(moves.len().min(GROUP));
        let mut rows = Vec::with_capacity(2 * located.capacity());
        for group in moves.chunks(GROUP) {
            located.clear();
            for &item in group {
                let (polygon, [from, to]) = resolve(item);
                located.push((item, polygon, [polygon.locate(from), polygon.locate(to)]));
            }
            // Only the doubtful moves are kept, and then only the rows of partial tiles. Neither takes a branch.
            let mut doubtful = 0;
            for index in 0..located.len() {
                let (item, polygon, mut ends) = located[index];
                for end in &mut ends {
                    end.code = polygon.tiles.code(end.tile as usize) * u8::from(end.is_within);
                }
                located[doubtful] = (item, polygon, ends);
                doubtful += usize::from((ends[0].code != ends[1].code) | (ends[0].code == PARTIAL));
            }
            rows.clear();
            for &(_, polygon, ends) in &located[..doubtful] {
                for end in ends {
                    rows.push((polygon, polygon.edges_listed_in(end.row.into(), end.row.into())));
                    rows.truncate(rows.len() - usize::from(end.code != PARTIAL));
                }
            }
            for first in rows.iter().filter_map(|(_, edges)| edges.first()) {
                prefetch(first);
            }
            for (polygon, edges) in &rows {
                for &edge in edges.iter().take(PREFETCHED_EDGES) {
                    prefetch(&polygon.vertices[edge as usize].y);
                }
            }
            for &(item, polygon, ends) in &located[..doubtful] {
                let contains = |p: Point, end: RasterPlace| match end.code {
                    PARTIAL => polygon.contains_exactly(p, end.row.into()),
                    code => code == Cover::Full as u8,
                };
                let [from, to] = resolve(item).1;
                let inside = [contains(from, ends[0]), contains(to, ends[1])];
                if inside[0] != inside[1] {
                    visit(item, inside);
                }
            }
        }
    }

    /// The exact test: counts the edges that a ray to the right crosses.
    fn contains_exactly(&self, p: Point, row: usize) -> bool {
        let coord = |p: Point| robust::Coord { x: p.x, y: p.y };
        let mut inside = false;
        for [a, b] in self.edges_in(row, row) {
            let (straddles, is_right) = ((a.y > p.y) != (b.y > p.y), (a.x > p.x) & (b.x > p.x));
            inside ^= straddles & is_right;
            // One branch, which is rarely taken: only an edge whose own box holds the point needs more.
            if is_right | (a.y < p.y) & (b.y < p.y) | (a.y > p.y) & (b.y > p.y) | (a.x < p.x) & (b.x < p.x) {
                continue;
            }
            let side = robust::orient2d(coord(a), coord(b), coord(p));
            if side == 0.0 {
                return true;
            }
            inside ^= straddles && (side > 0.0) == (b.y > a.y);
        }
        inside
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        if !self.bounds.intersects(rect) {
            return Cover::None;
        }
        let ((left, bottom), (right, top)) = (self.tile_of(rect.min), self.tile_of(rect.max));
        let first = if self.bounds.encloses(rect) { self.tiles.get(bottom * self.side + left) } else { Cover::None };
        let alike = |row: usize| {
            let end = row * self.side + right + 1;
            self.tiles.end_of_run(row * self.side + left..end, first) == end
        };
        if first != Cover::Partial && (bottom..=top).all(alike) { first } else { Cover::Partial }
    }

    /// Whether a straight line has a point in it. It is exact.
    pub(super) fn touches(&self, line: [Point; 2]) -> bool {
        match self.cover(&box_of(line)) {
            Cover::Partial => {
                self.contains(line[0]) || self.edges_near(box_of(line)).any(|edge| edges_meet(edge, line))
            }
            cover => cover == Cover::Full,
        }
    }

    /// Every edge that may touch `rect`, some more than once.
    pub fn edges_near(&self, rect: Rect) -> impl Iterator<Item = [Point; 2]> {
        let listed = self.edges_in(self.tile_of(rect.min).1, self.tile_of(rect.max).1);
        listed.filter(move |&edge| box_of(edge).intersects(&rect))
    }
}
