//! A region server's grid. All its clients may have moved in a step, so it is sorted anew for each.

use super::params::Params;
use crate::geometry::{Point, Rect};
use crate::model::Time;

/// It is halved no further, since a crowd on one spot fills one cell of any size.
const MOST_HALVINGS: i32 = 12;

#[derive(Default)]
pub(super) struct JoinGrid {
    side: f64,
    halvings: i32,
    /// Since when one cell has held too many.
    skewed: Option<Time>,
    /// The row and column of each cell that is not empty as one key, sorted; and where it begins in `order`.
    keys: Vec<u64>,
    starts: Vec<u32>,
    /// The places of the positions, cell by cell.
    pub order: Vec<u32>,
}

/// Where the last search of each of some rows ended. Clients are served cell by cell, so the next ends nearby.
#[derive(Default)]
pub(super) struct RowCursors([usize; 16]);

fn index(coordinate: f64, side: f64) -> u64 {
    ((coordinate / side).clamp(-2e9, 2e9) + 2f64.powi(31)) as i64 as u64
}

fn key(p: Point, side: f64) -> u64 {
    index(p.y, side) << 32 | index(p.x, side)
}

fn fullest_cell(keys: &[u64]) -> usize {
    keys.chunk_by(u64::eq).map(<[u64]>::len).max().unwrap_or(0)
}

/// The area of the box around nine in ten positions each way, scaled up to all: a few strays must not count.
fn area(positions: &[Point]) -> f64 {
    let extent = |coordinate: fn(&Point) -> f64| {
        let mut sample: Vec<f64> = positions.iter().step_by(1 + positions.len() / 512).map(coordinate).collect();
        sample.sort_unstable_by(f64::total_cmp);
        sample.get(sample.len() * 19 / 20).map_or(0.0, |high| (high - sample[sample.len() / 20]) / 0.9)
    };
    extent(|p| p.x) * extent(|p| p.y)
}

impl JoinGrid {
    /// `least` is the shortest side that is of use, given the size of the queries. Tells whether the side was
    /// halved or restored.
    pub fn build(&mut self, positions: &[Point], least: f64, params: &Params, now: Time) -> Option<&'static str> {
        let usual = (area(positions) * params.sigma / positions.len() as f64).sqrt().max(least).clamp(1e-12, 1e150);
        let sorted = |side: f64| {
            let mut keyed: Vec<(u64, u32)> =
                positions.iter().zip(0..).map(|(&p, place)| (key(p, side), place)).collect();
            keyed.sort_unstable();
            keyed.into_iter().unzip::<_, _, Vec<u64>, Vec<u32>>()
        };
        let is_skewed =
            |keys: &[u64]| fullest_cell(keys) as f64 > (params.gamma * keys.len() as f64).max(params.sigma).max(1.0);
        let mut action = None;
        if self.halvings > 0 && !is_skewed(&sorted(usual).0) {
            self.halvings = 0;
            action = Some("cell_restorations");
        }
        self.side = usual * 0.5f64.powi(self.halvings);
        let (mut keys, mut order) = sorted(self.side);
        self.skewed = is_skewed(&keys).then(|| self.skewed.unwrap_or(now));
        if self.skewed.is_some_and(|since| now.seconds_since(since) >= params.t_e) {
            while self.halvings < MOST_HALVINGS && is_skewed(&keys) {
                self.halvings += 1;
                self.side /= 2.0;
                action = Some("cell_halvings");
                (keys, order) = sorted(self.side);
            }
        }
        self.starts.clear();
        self.starts.push(0);
        let mut end = 0;
        for cell in keys.chunk_by(u64::eq) {
            end += cell.len() as u32;
            self.starts.push(end);
        }
        keys.dedup();
        self.keys = keys;
        self.order = order;
        action
    }

    /// Runs of places in `order` that hold all positions in a box: the alert region, row by row.
    #[inline]
    pub fn runs(&self, rect: &Rect, RowCursors(hints): &mut RowCursors, mut visit: impl FnMut(std::ops::Range<usize>)) {
        let (left, right) = (index(rect.min.x, self.side), index(rect.max.x, self.side));
        let (mut row, last_row) = (index(rect.min.y, self.side), index(rect.max.y, self.side));
        while row <= last_row {
            let hint = &mut hints[row as usize % hints.len()];
            *hint = seek(&self.keys, hint.saturating_sub(3), row << 32 | left);
            let end = seek(&self.keys, *hint, (row << 32 | right) + 1);
            visit(self.starts[*hint] as usize..self.starts[end] as usize);
            // Empty rows are skipped at once.
            let Some(next) = self.keys.get(end) else { return };
            row = (row + 1).max(next >> 32);
        }
    }
}

/// How many keys are below `bound`. It is quick when those are a few more than `from`.
#[inline]
fn seek(keys: &[u64], from: usize, bound: u64) -> usize {
    match keys[from.saturating_sub(1)..].first_chunk::<9>().filter(|_| from > 0) {
        Some([before, near @ ..]) if *before < bound && bound <= near[7] => {
            from + near.iter().filter(|&&key| key < bound).count()
        }
        _ => keys.partition_point(|&key| key < bound),
    }
}
