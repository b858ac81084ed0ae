//! The boxes into which a k-d tree cuts the space of vectors.

use super::vector::{Vector, length_2};

/// The squared length of a vector on the globe is within this of 1, with room for the rounding of the sums below.
const LENGTH_ALLOWANCE: f64 = 1e-14;

/// A box that holds its low sides, and not its high ones.
#[derive(Clone, Copy)]
pub(super) struct Region {
    pub low: Vector,
    pub high: Vector,
}

impl Region {
    pub const ALL: Region = Region { low: [f64::NEG_INFINITY; 3], high: [f64::INFINITY; 3] };

    #[inline]
    pub fn holds(&self, vector: Vector) -> bool {
        (0..3).fold(true, |holds, axis| holds & (self.low[axis] <= vector[axis]) & (vector[axis] < self.high[axis]))
    }

    pub fn halves(self, axis: usize, at: f64) -> [Region; 2] {
        let (mut low, mut high) = (self, self);
        (low.high[axis], high.low[axis]) = (at, at);
        [low, high]
    }

    /// How far it is from a centre along each axis.
    fn offsets(&self, center: Vector) -> Vector {
        std::array::from_fn(|axis| (self.low[axis] - center[axis]).max(center[axis] - self.high[axis]).max(0.0))
    }

    /// No vector in it has a smaller gap from `center`.
    pub fn least_gap(&self, center: Vector) -> f64 {
        length_2(self.offsets(center))
    }

    /// As [`least_gap`](Self::least_gap), but only for the vectors of places on the globe.
    ///
    /// A tree is seldom cut along the axis that points out of the ground, so its boxes are long rods, which all seem
    /// near to a distant centre. On the globe the other two coordinates bound the third.
    pub fn least_gap_on_globe(&self, center: Vector) -> f64 {
        let least_square = |axis: usize| self.low[axis].max(-self.high[axis]).max(0.0).powi(2);
        let greatest_square = |axis: usize| self.high[axis].max(-self.low[axis]).powi(2);
        let mut offsets = self.offsets(center);
        for (axis, offset) in offsets.iter_mut().enumerate() {
            let (one, other) = ((axis + 1) % 3, (axis + 2) % 3);
            let least = (1.0 - greatest_square(one) - greatest_square(other) - LENGTH_ALLOWANCE).max(0.0).sqrt();
            let greatest = (1.0 - least_square(one) - least_square(other) + LENGTH_ALLOWANCE).max(0.0).sqrt();
            *offset = offset.max(least - center[axis].abs()).max(center[axis].abs() - greatest);
        }
        length_2(offsets)
    }
}

/// The widest axis of some vectors, and a place near their median there that has some below it. `None` if all coincide.
pub(super) fn median_cut<T>(items: &mut [T], vector: impl Fn(&T) -> Vector) -> Option<(usize, f64)> {
    let (mut low, mut high) = ([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);
    for vector in items.iter().map(&vector) {
        for axis in 0..3 {
            (low[axis], high[axis]) = (low[axis].min(vector[axis]), high[axis].max(vector[axis]));
        }
    }
    let spread = |axis: &usize| high[*axis] - low[*axis];
    let axis = (0..3).max_by(|a, b| spread(a).total_cmp(&spread(b))).filter(|axis| spread(axis) > 0.0)?;
    let place = |item: &T| vector(item)[axis];
    let median = place(items.select_nth_unstable_by(items.len() / 2, |a, b| place(a).total_cmp(&place(b))).1);
    if median > low[axis] {
        return Some((axis, median));
    }
    Some((axis, items.iter().map(place).filter(|&above| above > median).fold(high[axis], f64::min)))
}

#[cfg(test)]
mod tests {
    use super::super::vector::{gap, vector_of};
    use super::*;
    use crate::geometry::{Point, Space};

    /// The sides lie on the place or a hair from it, and the places on the axes too, where a square root is least exact.
    #[test]
    fn no_place_in_a_box_is_nearer_than_its_least_gap_on_the_globe() {
        let (rng, mut tighter) = (&mut fastrand::Rng::with_seed(1), 0);
        let length = |rng: &mut fastrand::Rng| [0.0, 10f64.powi(-rng.i32(0..17)), f64::INFINITY][rng.usize(..3)];
        for _ in 0..200_000 {
            let start = Point::new([0.0, 13.4, 90.0, 180.0][rng.usize(..4)], [0.0, 52.5, -90.0][rng.usize(..3)]);
            let [place, center] = [(); 2].map(|()| {
                let mut offset = || 10f64.powi(rng.i32(-15..3)) * f64::from(rng.i32(-1..=1)) * rng.f64();
                vector_of(Space::Geo, Point::new(start.x + offset(), (start.y + offset()).clamp(-90.0, 90.0)))
            });
            let (low, high) = (place.map(|at| at - length(rng)), place.map(|at| (at + length(rng)).next_up()));
            let region = Region { low, high };
            assert!(region.least_gap_on_globe(center) <= gap(center, place), "{low:?} {high:?} {center:?}");
            tighter += u32::from(region.least_gap_on_globe(center) > region.least_gap(center));
        }
        assert!(tighter > 2_000, "{tighter}");
    }
}
