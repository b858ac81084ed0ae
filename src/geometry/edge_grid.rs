//! The edges of many polygons in one hashed grid, which finds where a short line crosses any of them.
//!
//! To ask each polygon near a line for its edges takes several times as long. That remains the way for long lines, and
//! for places that are crowded with edges.

use super::passage::{Crossing, crossing};
use super::segment::box_of;
use super::{Point, Rect, Shape};
use std::ops::Range;

/// A line is looked up only if it is at most this many cells long, and its cells have at most this many edges.
const MOST_CELLS: f64 = 64.0;
const MOST_EDGES_NEAR: usize = 1024;
/// The grid lists each edge about twice, in 40 bytes. With more edges than this it stays empty.
const MOST_EDGES: usize = 1 << 19;
/// Lines are widened by this many cells, which is far more than their rounding within so many cells of the origin.
const PAD: f64 = 1e-5;
const FURTHEST_CELL: f64 = 1e9;

#[derive(Clone, Copy)]
struct Entry {
    edge: [Point; 2],
    /// The number of its shape, and its own among all edges.
    shape: u32,
    number: u32,
}

pub(crate) struct EdgeGrid {
    bounds: Rect,
    /// Cells to a unit of the coordinates.
    scale: f64,
    /// Where each bucket's entries begin. Cells beside each other in a row have buckets beside each other.
    starts: Vec<u32>,
    entries: Vec<Entry>,
}

impl EdgeGrid {
    /// Each shape comes with its number, and must have [straight edges](Shape::has_straight_edges). It is `None` if they
    /// have no edges, or too many.
    pub fn new<'a>(shapes: impl Iterator<Item = (u32, &'a Shape)>) -> Option<EdgeGrid> {
        let (mut edges, mut count) = (Vec::new(), 0.0);
        for (shape, of) in shapes {
            of.visit_straight_edges(|edge| edges.push(Entry { edge, shape, number: edges.len() as u32 }));
            count += 1.0;
            if edges.len() > MOST_EDGES {
                return None;
            }
        }
        let bounds = edges.iter().fold(Rect::EMPTY, |all, entry| all.union(&box_of(entry.edge)));
        let mean_length = edges.iter().map(|entry| length(entry.edge)).sum::<f64>() / edges.len() as f64;
        // The finer an outline is drawn, the more of its edges a line is likely to be long.
        let scale = 1.0 / (mean_length * ((edges.len() as f64 / count).sqrt() / 3.0).clamp(2.0, 16.0));
        let (x, y) = bounds.greatest_offsets(Point::new(0.0, 0.0));
        if !(0.0..FURTHEST_CELL).contains(&(x.max(y) * scale)) {
            return None;
        }
        let buckets = (2 * edges.len()).max(1024).next_power_of_two();
        let mut grid = EdgeGrid { bounds, scale, starts: vec![0; buckets + 1], entries: Vec::new() };
        let mut listed = Vec::new();
        for entry in &edges {
            grid.visit_buckets(entry.edge, |buckets| {
                listed.extend(buckets.map(|bucket| (bucket as u32, entry.number)))
            });
        }
        // This is a counting sort by bucket. Each count ends up as the start of its bucket.
        for &(bucket, _) in &listed {
            grid.starts[bucket as usize] += 1;
        }
        let mut total = 0;
        for start in &mut grid.starts {
            total += *start;
            *start = total;
        }
        grid.entries = vec![edges[0]; listed.len()];
        for &(bucket, number) in &listed {
            grid.starts[bucket as usize] -= 1;
            grid.entries[grid.starts[bucket as usize] as usize] = edges[number as usize];
        }
        Some(grid)
    }

    /// Visits the buckets of the cells that a line may touch, row by row.
    #[inline(always)]
    fn visit_buckets(&self, line: [Point; 2], mut visit: impl FnMut(Range<usize>)) {
        // With the shift all cells have positive numbers, so a cast rounds down.
        let cell_of = |coordinate: f64| (coordinate + 2.0 * FURTHEST_CELL) as i64;
        let [a, b] = line.map(|end| Point::new(end.x * self.scale, end.y * self.scale));
        let (Rect { min, max }, count) = (Rect::between(a, b), self.starts.len() - 1);
        let is_flat = max.y - min.y < 0.01;
        let slope = if is_flat { 0.0 } else { (b.x - a.x) / (b.y - a.y) };
        for row in cell_of(min.y - PAD)..cell_of(max.y + PAD) + 1 {
            let bottom = row as f64 - 2.0 * FURTHEST_CELL;
            let sides = [bottom - PAD, bottom + 1.0 + PAD].map(|y| (a.x + (y - a.y) * slope).clamp(min.x, max.x));
            let [left, right] = if is_flat {
                [min.x, max.x]
            } else if slope > 0.0 {
                sides
            } else {
                [sides[1], sides[0]]
            };
            let (first, last) = (cell_of(left - PAD), cell_of(right + PAD));
            let row_start = ((row as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
            let start = row_start.wrapping_add(first as usize) & (count - 1);
            let end = start + ((last - first) as usize + 1).min(count);
            visit(start..end.min(count));
            if end > count {
                visit(0..end - count);
            }
        }
    }

    /// Lists each edge once that a line meets: its number, that of its shape, and how. It is false if the grid cannot
    /// tell that quickly.
    #[inline]
    pub fn find_crossings(&self, line: [Point; 2], found: &mut Vec<(u32, u32, Crossing)>) -> bool {
        found.clear();
        if !self.bounds.intersects(&box_of(line)) {
            return true;
        }
        if line[0] == line[1] || length(line) * self.scale > MOST_CELLS {
            return false;
        }
        let mut near = 0;
        self.visit_buckets(line, |buckets| {
            let entries = &self.entries[self.starts[buckets.start] as usize..self.starts[buckets.end] as usize];
            near += entries.len();
            for entry in if near <= MOST_EDGES_NEAR { entries } else { &[] } {
                if let Some(crossing) = crossing(line, entry.edge)
                    && found.iter().all(|(number, ..)| *number != entry.number)
                {
                    found.push((entry.number, entry.shape, crossing));
                }
            }
        });
        near <= MOST_EDGES_NEAR
    }
}

/// Along the axes.
fn length([a, b]: [Point; 2]) -> f64 {
    (a.x - b.x).abs() + (a.y - b.y).abs()
}
