//! The tables of fences, for shapes that are all known beforehand. They are built once, and threads share them.

use super::index::{SIZES_PER_TABLE, size_class};
use super::table::FenceTable;
use crate::geometry::{Point, Rect, Shape, Space};
use std::cmp::Reverse;

/// A table's blocks are halved at most this often, and only while it has at most this many marks.
const MOST_HALVINGS: i32 = 5;
const MOST_MARKS: f64 = (1 << 17) as f64;
/// A mark is worth tracing if there are this many look-ups for it.
const LOOKUPS_PER_MARK: f64 = 128.0;
/// Tracing drops the blocks of a box that its shape misses. For positions that pays only if a box has this many.
const BLOCKS_OF_LARGE_FENCE: f64 = 16.0;

/// A shape is known by the number that it was given with.
pub(crate) struct FixedFences {
    space: Space,
    /// Each comes with whether it is traced.
    tables: Vec<(FenceTable, bool)>,
}

struct Filing<'a> {
    number: u32,
    shape: &'a Shape,
    bounds: Rect,
    size: Option<i32>,
}

impl FixedFences {
    /// `lookups` is about how often it will be asked, and `is_for_legs` whether mostly along lines.
    pub fn new<'a>(
        space: Space,
        shapes: impl Iterator<Item = (u32, &'a Shape)>,
        lookups: u64,
        is_for_legs: bool,
    ) -> FixedFences {
        let mut filings = Vec::new();
        for (number, shape) in shapes {
            let bounds = if space == Space::Geo { shape.bounds().clipped(&space.world()) } else { shape.bounds() };
            if !bounds.is_empty() {
                filings.push(Filing { number, shape, bounds, size: size_class(&bounds) });
            }
        }
        filings.sort_by_key(|filing| Reverse(filing.size));
        let (mut tables, mut rest) = (Vec::new(), &filings[..]);
        while let Some(largest) = rest.first() {
            let fits = |filing: &Filing| match (largest.size, filing.size) {
                (Some(largest), Some(size)) => largest - size < SIZES_PER_TABLE,
                (largest, size) => largest == size,
            };
            let (alike, smaller) = rest.split_at(rest.partition_point(fits));
            tables.push(build_table(alike, lookups, is_for_legs));
            rest = smaller;
        }
        FixedFences { space, tables }
    }

    /// Visits the shapes that may hold a position, or have it in their margin.
    #[inline(always)]
    pub fn visit_around(&self, at: Point, mut visit: impl FnMut(u32)) {
        for (table, is_traced) in &self.tables {
            let square = table.locate(0, [at; 2]).0[0];
            // In a table of boxes, one word shows that a position lies in none.
            if *is_traced || table.has_edge(square) {
                table.visit_boxes(square, &mut visit);
            }
        }
    }

    /// Visits the shapes in which the level may change between two positions, some of them several times.
    #[inline]
    pub fn visit_along(&self, [from, to]: [Point; 2], mut visit: impl FnMut(u32)) {
        if self.tables.is_empty() {
            return;
        }
        let (line, beyond_antimeridian) = self.space.way_between(from, to);
        for (table, _) in &self.tables {
            table.visit_along(0, line, &mut visit);
        }
        if let Some(line) = beyond_antimeridian {
            for (table, _) in &self.tables {
                table.visit_along(0, line, &mut visit);
            }
            // A shape may end at the antimeridian without having an edge there.
            self.visit_around(from, &mut visit);
            self.visit_around(to, &mut visit);
        }
    }
}

/// The first fence is the largest.
fn build_table(fences: &[Filing], lookups: u64, is_for_legs: bool) -> (FenceTable, bool) {
    let marks_at = |exponent: i32| -> f64 {
        let blocks = |length: f64| length / 2f64.powi(exponent) + 1.0;
        let marks = |Rect { min, max }: Rect| blocks(max.x - min.x) * blocks(max.y - min.y);
        fences.iter().map(|fence| marks(fence.bounds)).sum()
    };
    let affordable = MOST_MARKS.min(lookups as f64 / LOOKUPS_PER_MARK);
    let exponent = fences[0].size.map(|size| {
        let finest = size + 1 - MOST_HALVINGS;
        (finest..=size).find(|&exponent| marks_at(exponent) <= affordable).unwrap_or(size + 1)
    });
    let marks = exponent.map_or(fences.len() as f64, marks_at);
    let is_traced = marks <= affordable && (is_for_legs || marks >= BLOCKS_OF_LARGE_FENCE * fences.len() as f64);
    // With more buckets than marks, few blocks share one.
    let room = if marks <= MOST_MARKS { 4.0 * marks } else { marks };
    let table = FenceTable::new(exponent, is_traced, room as usize, |visit| {
        for fence in fences {
            visit(fence.number, fence.shape, &fence.bounds, 0);
        }
    });
    (table, is_traced)
}
