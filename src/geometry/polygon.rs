//! Exact point-in-polygon, behind a raster that decides all positions away from the edges.

use super::edge_tree::{EdgeTree, edge_at};
use super::hull::{Hull, Stroke};
use super::primitives::{greater, lesser};
use super::segment::{box_of, cast_ray, edge_meets_rect, edges_meet, is_near_edge, scaled_distance};
use super::tiles::Tiles;
use super::{Cover, Point, Rect, Space, prefetch};
use std::cell::LazyCell;
use std::ops::Range;
use std::sync::OnceLock;

/// Edges are widened by this many tiles: far more than the rounding of a raster coordinate, far less than a tile.
const PAD: f64 = 1e-6;
/// This many moves are tested together, so that their cache misses overlap.
const GROUP: usize = 24;
const PREFETCHED_EDGES: usize = 16;
/// This many listed edges are read in about the time that a search of the tree takes.
const FEW_EDGES: usize = 256;
/// Reading this many is slow enough to be worth the time and the memory of building the tree.
const MANY_EDGES: usize = 4096;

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
    vertices: Box<[Point]>,
    /// For each raster row in turn, the first vertex of every edge that reaches it.
    row_edges: Box<[u32]>,
    /// Where each row's edges begin in `row_edges`.
    row_starts: Box<[u32]>,
    /// It stands in for rows that list too many edges. Most polygons have none, and never get one.
    tree: OnceLock<Box<EdgeTree>>,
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
        let (vertices, row_edges, row_starts) = (vertices.into(), Box::default(), Box::default());
        let mut polygon =
            Polygon { bounds, scale, side, tiles, vertices, row_edges, row_starts, tree: OnceLock::new() };
        polygon.rasterize_edges(&edges);
        let has_long_row = || polygon.row_starts.windows(2).any(|row| (row[1] - row[0]) as usize > MANY_EDGES);
        if polygon.row_edges.len() > 2 * FEW_EDGES * side || edges.len() > MANY_EDGES && has_long_row() {
            polygon.tree();
        }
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
        let mut starts = vec![0; self.side + 1];
        for &(row, _) in &listed {
            starts[row as usize] += 1;
        }
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        let mut by_row = vec![0; listed.len()];
        for &(row, edge) in listed.iter().rev() {
            starts[row as usize] -= 1;
            by_row[starts[row as usize] as usize] = edge;
        }
        (self.row_starts, self.row_edges) = (starts.into(), by_row.into());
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
        edge_at(&self.vertices, first)
    }

    #[inline]
    fn edges_listed_in(&self, first_row: usize, last_row: usize) -> &[u32] {
        &self.row_edges[self.row_starts[first_row] as usize..self.row_starts[last_row + 1] as usize]
    }

    /// Every listed edge in the rows of a box, some more than once.
    fn edges_listed_beside(&self, rect: &Rect) -> &[u32] {
        self.edges_listed_in(self.tile_of(rect.min).1, self.tile_of(rect.max).1)
    }

    fn tree(&self) -> &EdgeTree {
        self.tree.get_or_init(|| Box::new(EdgeTree::new(&self.vertices, &self.first_vertices())))
    }

    /// The first vertex of every edge, in order.
    fn first_vertices(&self) -> Vec<u32> {
        let mut edges = self.row_edges.to_vec();
        edges.sort();
        edges.dedup();
        edges
    }

    pub(super) fn edges(&self) -> impl Iterator<Item = [Point; 2]> {
        self.first_vertices().into_iter().map(|first| self.edge(first))
    }

    /// The tree, if searching it is quicker than reading these edges. A large polygon with short rows builds it only
    /// when a test first spans many of them, which point tests never do.
    #[inline]
    fn tree_instead_of(&self, listed: &[u32]) -> Option<&EdgeTree> {
        if listed.len() <= FEW_EDGES {
            None
        } else if listed.len() > MANY_EDGES && self.vertices.len() > 2 * MANY_EDGES {
            Some(self.tree())
        } else {
            self.tree.get().map(Box::as_ref)
        }
    }

    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    /// A stroke that holds the polygon, if that is much tighter than its bounds.
    pub(super) fn stroke(&self) -> Option<Stroke> {
        Stroke::along(&self.vertices, &self.bounds)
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
    #[inline]
    fn contains_exactly(&self, p: Point, row: usize) -> bool {
        let listed = self.edges_listed_in(row, row);
        let is_odd = match self.tree_instead_of(listed) {
            Some(tree) => tree.cast_ray(&self.vertices, p),
            None => cast_ray(listed.iter().map(|&edge| self.edge(edge)), p),
        };
        is_odd.unwrap_or(true)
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
                self.contains(line[0])
                    || self.any_edge(&box_of(line), |hull| hull.may_meet_line(line), |edge| edges_meet(edge, line))
            }
            cover => cover == Cover::Full,
        }
    }

    /// Whether an edge has a point in a box. It is exact.
    pub(super) fn has_edge_in(&self, rect: &Rect) -> bool {
        self.any_edge(rect, |hull| hull.may_meet_rect(rect), |edge| edge_meets_rect(edge, rect))
    }

    /// Whether an edge is within a margin of a position outside. `around` is the surroundings of that position.
    pub(super) fn has_edge_near(&self, space: Space, p: Point, margin: f64, around: &Rect) -> bool {
        if self.cover(around) == Cover::None {
            return false;
        }
        // Only a tree needs the units, which cost a cosine.
        let units = LazyCell::new(|| space.least_units(around));
        // The box is padded for the rounding of distances, so its height is a radius that loses no edge.
        let radius = (around.max.y - p.y).max(p.y - around.min.y) * space.unit() + p.x.abs() * 1e-15;
        let may_be_near = |hull: &Hull| hull.may_meet_rect(around) && hull.least_distance(p, *units) <= radius;
        self.any_edge(around, may_be_near, |edge| is_near_edge(space, p, edge, margin))
    }

    /// The [`scaled_distance`] to the nearest edge whose box meets `near`, or `limit` if that is less.
    pub(super) fn distance_to_edge(&self, p: Point, units: Point, near: &Rect, limit: f64) -> f64 {
        let nearer = |least: f64, edge: u32| {
            let edge = self.edge(edge);
            if box_of(edge).intersects(near) { least.min(scaled_distance(p, edge, units)) } else { least }
        };
        let listed = self.edges_listed_beside(near);
        match self.tree_instead_of(listed) {
            Some(tree) => tree.hulls().nearest(p, units, limit, nearer),
            None => listed.iter().copied().fold(limit, nearer),
        }
    }

    /// Visits the edges whose boxes meet `rect`, in the hulls that pass `may_meet`. Some come more than once.
    pub(super) fn visit_edges(&self, rect: &Rect, may_meet: impl Fn(&Hull) -> bool, mut visit: impl FnMut([Point; 2])) {
        if self.cover(rect) == Cover::Partial {
            self.any_edge(rect, may_meet, |edge| {
                visit(edge);
                false
            });
        }
    }

    /// Whether an edge passes a test, which only those can that meet `rect` and lie in hulls that pass `may_meet`.
    fn any_edge(
        &self,
        rect: &Rect,
        may_meet: impl Fn(&Hull) -> bool,
        mut test: impl FnMut([Point; 2]) -> bool,
    ) -> bool {
        let passes = |edge: u32| box_of(self.edge(edge)).intersects(rect) && test(self.edge(edge));
        let listed = self.edges_listed_beside(rect);
        match self.tree_instead_of(listed) {
            Some(tree) => tree.hulls().search(may_meet).any(passes),
            None => listed.iter().copied().any(passes),
        }
    }
}
