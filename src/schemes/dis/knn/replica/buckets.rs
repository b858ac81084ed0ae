//! A grid of square buckets, into which all members of a replica are sorted anew for each sweep.
//!
//! It lies across two axes of the vectors, and wraps around at its edges. So it needs no bounds, and distant places
//! share a bucket, which only costs more looks.

use super::tree::{Member, MemberNo};
use super::vector::Vector;

#[derive(Default)]
pub(super) struct Buckets {
    axes: [usize; 2],
    /// The gap of the circles that it is made for. It is 0 until the first [`fit`](Self::fit).
    typical_gap: f64,
    /// The inverse of a bucket's side.
    per_unit: f64,
    /// It has two to the power of these many columns and rows.
    bits: [u32; 2],
    /// By member. A free member has the bucket after the last.
    bucket_of: Vec<u32>,
    /// Where each bucket begins in `sorted`.
    starts: Vec<u32>,
    sorted: Vec<MemberNo>,
}

impl Buckets {
    pub fn typical_gap(&self) -> f64 {
        self.typical_gap
    }

    fn count(&self) -> usize {
        1 << (self.bits[0] + self.bits[1])
    }

    /// Lays the grid out for circles of some gap, unless it is nearly right for those already.
    pub fn fit(&mut self, members: &[Member], axes: [usize; 2], gap: f64) {
        let gap = gap.clamp(1e-200, 1e300);
        let is_in_scale = gap < 3.0 * self.typical_gap && self.typical_gap < 3.0 * gap;
        if is_in_scale && axes == self.axes && members.len() <= 2 * self.count() {
            return;
        }
        let bits = members.len().next_power_of_two().ilog2();
        (self.axes, self.typical_gap, self.bits) = (axes, gap, [bits.div_ceil(2), bits / 2]);
        // Smaller buckets would spare looks, and take longer to sort into.
        self.per_unit = 1.5 / gap.sqrt();
        self.bucket_of = members.iter().map(|member| self.bucket(member.vector)).collect();
    }

    /// It never falls as the coordinate rises, which is all that exactness asks of it.
    #[inline(always)]
    fn line(&self, coordinate: f64) -> i64 {
        (coordinate * self.per_unit) as i64
    }

    #[inline(always)]
    fn bucket(&self, vector: Vector) -> u32 {
        let [column, row] = [0, 1].map(|side| self.line(vector[self.axes[side]]) as u32 & ((1 << self.bits[side]) - 1));
        if vector[0].is_nan() { self.count() as u32 } else { row << self.bits[0] | column }
    }

    /// Notes a member's new vector, which counts from the next [`sort`](Self::sort) on.
    #[inline(always)]
    pub fn place(&mut self, no: MemberNo, vector: Vector) {
        if self.bucket_of.len() <= no as usize {
            self.bucket_of.resize(no as usize + 1, self.count() as u32);
        }
        self.bucket_of[no as usize] = self.bucket(vector);
    }

    pub fn sort(&mut self) {
        self.starts.clear();
        self.starts.resize(self.count() + 1, 0);
        self.sorted.resize(self.bucket_of.len(), 0);
        for &bucket in &self.bucket_of {
            self.starts[bucket as usize] += 1;
        }
        let mut end = 0;
        for start in &mut self.starts {
            end += *start;
            *start = end;
        }
        for (no, &bucket) in (0..).zip(&self.bucket_of) {
            let start = &mut self.starts[bucket as usize];
            *start -= 1;
            self.sorted[*start as usize] = no;
        }
    }

    /// Appends, once each, all members within a gap of `center`, and some others. Gives how many rows it has read.
    #[inline(always)]
    pub fn gather(&self, center: Vector, reach: f64, members: &mut Vec<MemberNo>) -> usize {
        // The excess covers the rounding of a gap, and its underflow.
        let radius = reach.sqrt() * (1.0 + 1e-9) + 1e-150;
        let [(first_column, columns), (first_row, rows)] = [0, 1].map(|side| {
            let (middle, mask) = (center[self.axes[side]], (1 << self.bits[side]) - 1);
            let (low, high) = (self.line(middle - radius), self.line(middle + radius));
            (low as usize & mask, high.abs_diff(low).min(mask as u64) as usize + 1)
        });
        let (width, end_column) = (1 << self.bits[0], first_column + columns);
        for row in first_row..first_row + rows {
            let starts = &self.starts[(row << self.bits[0]) & (self.count() - 1)..];
            let mut add = |from: usize, to: usize| {
                members.extend_from_slice(&self.sorted[starts[from] as usize..starts[to] as usize]);
            };
            add(first_column, end_column.min(width));
            if end_column > width {
                add(0, end_column - width);
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::super::vector::{NOWHERE, gap};
    use super::*;

    /// Whole multiples of the scale put members right on the circles, and on the sides of buckets.
    #[test]
    fn a_circle_gathers_each_of_its_members_once_at_any_scale() {
        let (mut within, mut spared) = (0, 0);
        for seed in 0..400 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (scale, offset) = ([1.0, 0.1, 1e-170, 1e140][rng.usize(..4)], [0.0, 1e9, -3e15][rng.usize(..3)]);
            let vector = |rng: &mut fastrand::Rng| [(); 3].map(|()| (offset + f64::from(rng.i32(-20..20))) * scale);
            let mut members: Vec<Member> = (0..rng.usize(..300)).map(|_| Member::default()).collect();
            let mut buckets = Buckets::default();
            buckets.fit(&members, [rng.usize(..2), 2], (scale * 3.0 * 0.5f64.powi(rng.i32(-3..4))).powi(2));
            for (no, member) in (0..).zip(&mut members) {
                member.vector = if rng.usize(..10) == 0 { NOWHERE } else { vector(rng) };
                buckets.place(no, member.vector);
            }
            buckets.sort();
            for radius in [0.0, 1.0, 5.0, 13.0, 100.0, f64::INFINITY] {
                let (center, reach, mut gathered) = (vector(rng), (radius * scale).powi(2), Vec::new());
                buckets.gather(center, reach, &mut gathered);
                for (no, member) in (0..).zip(&members) {
                    let times = gathered.iter().filter(|&&other| other == no).count();
                    let is_within = gap(center, member.vector) <= reach;
                    assert!(times <= usize::from(!member.vector[0].is_nan()), "seed {seed}");
                    assert!(times == 1 || !is_within, "seed {seed}: member {no} is missing at radius {radius}");
                    within += usize::from(is_within);
                    spared += usize::from(times == 0);
                }
            }
        }
        assert!(within > 50_000 && spared > 50_000, "{within} within, {spared} spared");
    }
}
