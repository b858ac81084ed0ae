//! A grid of square buckets, into which all members of a replica are sorted anew for each sweep.
//!
//! It lies across two axes of the vectors, and wraps around at its edges. So it needs no bounds, and distant places
//! share a bucket, which only costs more looks.

use super::tree::{Member, MemberNo};
use super::vector::Vector;
use crate::geometry::prefetch_all;
use crate::schemes::dis::counting_sort::counting_sort_into;

/// A bucket's side is this many bits of a [`Spot`].
const FINE_BITS: u32 = 5;

/// A member's rough place: the low bits of its two coordinates, in fractions of a bucket. It lets a circle pass over
/// most members that are too far, without fetching them from memory.
type Spot = [u16; 2];
/// The first coordinate of any other spot is even.
const FREE: Spot = [1, 0];

#[derive(Default)]
pub(super) struct Buckets {
    axes: [usize; 2],
    /// The gap of the circles that it is made for. It is 0 until the first [`fit`](Self::fit).
    typical_gap: f64,
    /// How many units of a spot make one of a vector.
    per_unit: f64,
    /// It has two to the power of these many columns and rows.
    bits: [u32; 2],
    /// By member.
    spots: Vec<Spot>,
    /// Where each bucket begins in `sorted`. The free members come after the last.
    starts: Vec<u32>,
    sorted: Vec<(Spot, MemberNo)>,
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
        let bits = (members.len() / 2).next_power_of_two().ilog2().min(2 * (u16::BITS - FINE_BITS));
        let is_in_scale = gap < 3.0 * self.typical_gap && self.typical_gap < 3.0 * gap;
        if is_in_scale && axes == self.axes && bits <= self.bits[0] + self.bits[1] {
            return;
        }
        (self.axes, self.typical_gap, self.bits) = (axes, gap, [bits.div_ceil(2), bits / 2]);
        // Smaller buckets would spare looks, and take longer to sort into.
        self.per_unit = f64::from(1 << FINE_BITS) / gap.sqrt();
        self.spots = members.iter().map(|member| self.spot(member.vector)).collect();
    }

    /// It never falls as the coordinate rises.
    #[inline(always)]
    fn line(&self, coordinate: f64) -> i64 {
        (coordinate * self.per_unit) as i64
    }

    #[inline(always)]
    fn spot(&self, vector: Vector) -> Spot {
        let (x, y) = (self.line(vector[self.axes[0]]), self.line(vector[self.axes[1]]));
        if vector[0].is_nan() { FREE } else { [x as u16 & !1, y as u16] }
    }

    /// Notes a member's new vector, which counts from the next [`sort`](Self::sort) on.
    #[inline(always)]
    pub fn place(&mut self, no: MemberNo, vector: Vector) {
        if self.spots.len() <= no as usize {
            self.spots.resize(no as usize + 1, FREE);
        }
        self.spots[no as usize] = self.spot(vector);
    }

    pub fn sort(&mut self) {
        let (bits, count) = (self.bits, self.count());
        let bucket = |&(spot, _): &(Spot, MemberNo)| {
            let line = |side: usize| usize::from(spot[side]) >> FINE_BITS & ((1 << bits[side]) - 1);
            if spot == FREE { count } else { line(1) << bits[0] | line(0) }
        };
        let members = self.spots.iter().enumerate().map(|(no, &spot)| (spot, no as MemberNo));
        counting_sort_into(members, count + 1, bucket, &mut self.starts, &mut self.sorted);
    }

    /// Visits the runs of buckets that the box around a circle meets, each once. Gives the number of rows.
    #[inline(always)]
    fn for_each_run(&self, center: Vector, radius: f64, mut visit: impl FnMut(&[(Spot, MemberNo)])) -> usize {
        let [(first_column, columns), (first_row, rows)] = [0, 1].map(|side| {
            let (middle, mask) = (center[self.axes[side]], (1 << self.bits[side]) - 1);
            let (low, high) = (self.line(middle - radius) >> FINE_BITS, self.line(middle + radius) >> FINE_BITS);
            (low as usize & mask, high.abs_diff(low).min(mask as u64) as usize + 1)
        });
        let (width, end_column) = (1 << self.bits[0], first_column + columns);
        for row in first_row..first_row + rows {
            let starts = &self.starts[(row << self.bits[0]) & (self.count() - 1)..];
            visit(&self.sorted[starts[first_column] as usize..starts[end_column.min(width)] as usize]);
            if end_column > width {
                visit(&self.sorted[starts[0] as usize..starts[end_column - width] as usize]);
            }
        }
        rows
    }

    /// Starts to load what [`gather`](Self::gather) will read.
    #[inline(always)]
    pub fn prefetch(&self, center: Vector, reach: f64) {
        self.for_each_run(center, radius_of(reach), prefetch_all);
    }

    /// Finds, once each, all members within a gap of `center`, and some others. Gives how many rows and members it has
    /// looked at.
    #[inline(always)]
    pub fn gather(&self, center: Vector, reach: f64, members: &mut Vec<MemberNo>) -> usize {
        let (radius, lines) = (radius_of(reach), self.axes.map(|axis| self.line(center[axis])));
        // Spots are rounded by up to two units one way and one the other, and more where floats have fewer digits.
        let slack = 2.3 + ((lines[0] as f64).abs() + (lines[1] as f64).abs()) * 1e-15;
        let limit = (radius * self.per_unit + slack).powi(2) as u32;
        let (mut count, mut looks) = (0, 0);
        let rows = self.for_each_run(center, radius, |run| {
            looks += run.len();
            if members.len() < count + run.len() {
                members.resize(count + run.len() + 64, 0);
            }
            for &(spot, no) in run {
                // Wrapping around can only make a member seem nearer.
                let square = |side: usize| i32::from(spot[side].wrapping_sub(lines[side] as u16) as i16).pow(2) as u32;
                // Each is written before it is known to count, since a branch on that would often be mispredicted.
                members[count] = no;
                count += usize::from(square(0) + square(1) <= limit);
            }
        });
        members.truncate(count);
        rows + looks
    }
}

/// The excess covers the rounding of a gap, and its underflow.
#[inline(always)]
fn radius_of(reach: f64) -> f64 {
    reach.sqrt() * (1.0 + 1e-9) + 1e-150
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
