//! Positions as vectors, between which a distance takes no trigonometry, and knows no pole or antimeridian.
//!
//! The *gap* of two vectors is the square of the straight line between them. On the plane that is the space's own
//! measure. On the globe it orders as the measure does, except where two gaps are so close that rounding matters.

use crate::geometry::{Point, Space};

pub(super) type Vector = [f64; 3];

/// No gap to this is within any reach.
pub(super) const NOWHERE: Vector = [f64::NAN; 3];

#[inline]
pub(super) fn vector_of(space: Space, at: Point) -> Vector {
    match space {
        Space::Plane => [at.x, at.y, 0.0],
        Space::Geo => {
            let ((sin_lon, cos_lon), (sin_lat, cos_lat)) = (at.x.to_radians().sin_cos(), at.y.to_radians().sin_cos());
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
        }
    }
}

#[inline(always)]
pub(super) fn length_2([x, y, z]: Vector) -> f64 {
    x * x + y * y + z * z
}

#[inline(always)]
pub(super) fn gap(a: Vector, b: Vector) -> f64 {
    length_2([b[0] - a[0], b[1] - a[1], b[2] - a[2]])
}

/// The gap at a distance.
pub(super) fn gap_of(space: Space, distance: f64) -> f64 {
    match space {
        Space::Plane => distance * distance,
        Space::Geo if distance / space.unit() > 180.001 => f64::INFINITY,
        Space::Geo => (2.0 * ((distance / space.unit()).to_radians() / 2.0).sin()).powi(2),
    }
}

/// A position with a gap above this is surely further than one with `gap`.
///
/// On the globe, the chord and the haversine are each within 1e-14 of the true chord of the unit sphere. The two terms
/// together exceed twice the chord times 1e-13, whatever its length.
#[inline(always)]
pub(super) fn surely_beyond(space: Space, gap: f64) -> f64 {
    match space {
        Space::Plane => gap,
        Space::Geo => gap * (1.0 + 1e-7) + 1e-19,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The two points are a hair's breadth from being equally far, at every scale and at the awkward places.
    #[test]
    fn a_gap_that_is_surely_beyond_another_has_the_greater_measure() {
        let (mut rng, space, mut decided) = (fastrand::Rng::with_seed(1), Space::Geo, 0);
        for _ in 0..200_000 {
            let center =
                Point::new([0.0, 13.4, 180.0, -179.999][rng.usize(..4)], [0.0, 52.5, 90.0, -89.99][rng.usize(..4)]);
            let mut near = |at: Point, scale: f64| {
                let (x, y) = (at.x + scale * (rng.f64() - 0.5), at.y + scale * (rng.f64() - 0.5));
                Point::new((x + 540.0) % 360.0 - 180.0, y.clamp(-90.0, 90.0))
            };
            let scales = [10f64.powi(decided % 17 - 14) * 7.0, 10f64.powi(decided % 13 - 16)];
            let one = near(center, scales[0]);
            let other = near(one, scales[1]);
            let [near_gap, far_gap] = [one, other].map(|at| gap(vector_of(space, center), vector_of(space, at)));
            let [near_measure, far_measure] = [one, other].map(|at| space.measure(center, at));
            assert!(
                far_gap <= surely_beyond(space, near_gap) || far_measure > near_measure,
                "{center:?} {one:?} {other:?}"
            );
            assert!(near_gap <= surely_beyond(space, gap_of(space, near_measure)), "{center:?} {one:?}");
            assert!(gap_of(space, near_measure) <= surely_beyond(space, near_gap), "{center:?} {one:?}");
            decided += 1;
        }
    }
}
