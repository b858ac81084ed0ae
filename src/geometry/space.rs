//! The globe and the plane, and how each measures distance.

use super::{Point, Rect};
use serde::{Deserialize, Serialize};

/// The mean radius of the Earth, in metres.
pub(super) const EARTH_RADIUS: f64 = 6_371_008.8;

/// What coordinates mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Space {
    /// Longitude then latitude in degrees; distances in metres along a sphere.
    #[default]
    Geo,
    /// Any x and y; Euclidean distances in the same unit.
    Plane,
}

impl Space {
    /// The names of the two coordinates in records and events.
    pub(crate) fn axes(self) -> [&'static str; 2] {
        match self {
            Space::Geo => ["lon", "lat"],
            Space::Plane => ["x", "y"],
        }
    }

    /// Checks a reported position, and wraps a longitude past 180.
    #[inline]
    pub(crate) fn position(self, x: f64, y: f64) -> Result<Point, String> {
        self.valid_position(x, y).ok_or_else(|| describe_bad_position(x, y))
    }

    /// As [`position`](Self::position), without the cause.
    #[inline(always)]
    pub(crate) fn valid_position(self, x: f64, y: f64) -> Option<Point> {
        match self {
            Space::Geo if x.abs() <= 180.0 && y.abs() <= 90.0 => Some(Point::new(x, y)),
            Space::Geo if (180.0..=360.0).contains(&x) && y.abs() <= 90.0 => Some(Point::new(x - 360.0, y)),
            Space::Plane if x.is_finite() && y.is_finite() => Some(Point::new(x, y)),
            _ => None,
        }
    }

    /// What distances are compared by: metres on the globe, and the square of the distance on the plane.
    #[inline]
    pub(crate) fn measure(self, a: Point, b: Point) -> f64 {
        let (dx, dy) = (b.x - a.x, b.y - a.y);
        match self {
            Space::Geo => haversine(dx, dy, a.y.to_radians().cos() * b.y.to_radians().cos()),
            Space::Plane => dx * dx + dy * dy,
        }
    }

    /// The [`measure`](Self::measure) of a distance.
    #[inline]
    pub(crate) fn measure_of(self, distance: f64) -> f64 {
        match self {
            Space::Geo => distance,
            Space::Plane => distance * distance,
        }
    }

    /// The distance of a [`measure`](Self::measure).
    #[inline]
    pub(crate) fn distance_of(self, measure: f64) -> f64 {
        match self {
            Space::Geo => measure,
            Space::Plane => measure.sqrt(),
        }
    }

    /// NaN if either point is [`Point::NOWHERE`].
    pub(crate) fn distance(self, a: Point, b: Point) -> f64 {
        if a.is_somewhere() && b.is_somewhere() { self.distance_of(self.measure(a, b)) } else { f64::NAN }
    }

    /// A lower bound on the measure from `from` to any position in `rect`.
    #[inline]
    pub(crate) fn least_measure(self, from: Point, rect: &Rect) -> f64 {
        let (dx, dy) = rect.least_offsets(from);
        match self {
            Space::Geo => {
                let other_way_round = (360.0 - rect.greatest_offsets(from).0).max(0.0);
                let highest_lat = rect.min.y.abs().max(rect.max.y.abs()).min(90.0);
                let cosines = from.y.to_radians().cos() * highest_lat.to_radians().cos();
                (haversine(dx.min(other_way_round), dy.min(180.0), cosines) * (1.0 - 1e-7) - 1e-6).max(0.0)
            }
            Space::Plane => dx * dx + dy * dy,
        }
    }

    /// An upper bound on the measure from `from` to any position in `rect`.
    pub(crate) fn greatest_measure(self, from: Point, rect: &Rect) -> f64 {
        let (dx, dy) = rect.greatest_offsets(from);
        match self {
            Space::Geo => {
                let other_way_round = (360.0 - rect.least_offsets(from).0).max(0.0);
                let lowest_lat = rect.least_offsets(Point::new(0.0, 0.0)).1.min(90.0);
                let cosines = from.y.to_radians().cos() * lowest_lat.to_radians().cos();
                haversine(dx.min(other_way_round).min(180.0), dy.min(180.0), cosines) * (1.0 + 1e-7) + 1e-6
            }
            Space::Plane => dx * dx + dy * dy,
        }
    }

    /// The straight way from one position to another. If the shorter way round the globe is over the antimeridian, it
    /// is given twice: as it leaves the one, and as it reaches the other.
    #[inline]
    pub(crate) fn way_between(self, from: Point, to: Point) -> ([Point; 2], Option<[Point; 2]>) {
        if self == Space::Plane || (to.x - from.x).abs() <= 180.0 {
            return ([from, to], None);
        }
        let turn = 360f64.copysign(from.x);
        ([from, Point::new(to.x + turn, to.y)], Some([Point::new(from.x - turn, from.y), to]))
    }

    /// The box that holds every valid position.
    pub(crate) fn world(self) -> Rect {
        match self {
            Space::Geo => Rect::new(-180.0, -90.0, 180.0, 90.0),
            Space::Plane => Rect::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX),
        }
    }

    /// The length of one unit of y, which no unit of x exceeds.
    pub(crate) fn unit(self) -> f64 {
        match self {
            Space::Geo => EARTH_RADIUS.to_radians(),
            Space::Plane => 1.0,
        }
    }

    /// The least lengths of a unit of x and of y at the latitudes of a box.
    pub(super) fn least_units(self, within: &Rect) -> Point {
        let narrowing = match self {
            Space::Geo => within.min.y.abs().max(within.max.y.abs()).min(90.0).to_radians().cos(),
            Space::Plane => 1.0,
        };
        Point::new(self.unit() * narrowing, self.unit())
    }

    /// A quick test of whether two positions are near: neither coordinate differs by more than a distance's worth of y.
    #[inline]
    pub(crate) fn is_within_box(self, a: Point, b: Point, distance: f64) -> bool {
        (a.x - b.x).abs().max((a.y - b.y).abs()) * self.unit() <= distance
    }

    /// A box that holds every position that a circle around any point of `rect` would, whatever the rounding.
    #[inline(always)]
    pub(crate) fn box_within(self, rect: &Rect, radius: f64) -> Rect {
        // On the plane, a square that is too small rounds to 0, and one that is too large is within any infinite one.
        let padded = if (radius * radius).is_finite() { radius * (1.0 + 1e-6) + 1e-150 } else { f64::INFINITY };
        if self == Space::Plane {
            return rect.grown(padded, padded);
        }
        let mut around = surroundings_on_globe(rect, padded + 1e-5, least_cosine);
        if around.min.x <= -180.0 || around.max.x >= 180.0 {
            (around.min.x, around.max.x) = (-180.0, 180.0);
        }
        around
    }

    /// A box that holds all within `distance` of `rect`. Its longitudes are not wrapped.
    #[inline]
    pub(crate) fn surroundings(self, rect: &Rect, distance: f64) -> Rect {
        match self {
            Space::Geo => surroundings_on_globe(rect, distance, f64::cos),
            Space::Plane => rect.grown(distance, distance),
        }
    }
}

#[inline(always)]
fn surroundings_on_globe(rect: &Rect, distance: f64, cosine: impl Fn(f64) -> f64) -> Rect {
    let dy = (distance / EARTH_RADIUS).to_degrees();
    let highest_lat = rect.min.y.abs().max(rect.max.y.abs()) + dy;
    let dx = if highest_lat < 90.0 { dy / cosine(highest_lat.to_radians()) } else { f64::INFINITY };
    rect.grown(dx.min(360.0), dy)
}

/// A lower bound on the cosine of an angle up to a right one, which is within a millionth of it and takes a fraction of
/// the time. The series lies below the cosine when it ends on a negative term.
#[inline(always)]
fn least_cosine(angle: f64) -> f64 {
    let (square, fourth) = (angle * angle, (angle * angle) * (angle * angle));
    let last_terms = (1.0 / 24.0 - square * (1.0 / 720.0)) + fourth * (1.0 / 40_320.0 - square * (1.0 / 3_628_800.0));
    ((1.0 - square * 0.5) + fourth * last_terms - 1e-15).max(f64::MIN_POSITIVE)
}

/// The haversine formula, given the differences in degrees and the product of the latitudes' cosines.
#[inline]
fn haversine(dlon: f64, dlat: f64, cosines: f64) -> f64 {
    let (sin_lat, sin_lon) = ((dlat.to_radians() / 2.0).sin(), (dlon.to_radians() / 2.0).sin());
    let h = sin_lat * sin_lat + cosines * (sin_lon * sin_lon);
    2.0 * EARTH_RADIUS * h.sqrt().min(1.0).asin()
}

#[cold]
fn describe_bad_position(x: f64, y: f64) -> String {
    if !x.is_finite() || !y.is_finite() {
        format!("the position {x}, {y} is not a pair of finite numbers")
    } else if x.abs() > 360.0 || y.abs() > 360.0 {
        format!("{x}, {y} is not in degrees; for projected coordinates use --space plane")
    } else if x.abs() <= 90.0 && y.abs() <= 180.0 {
        format!("latitude {y} is outside ±90; longitude and latitude may be swapped")
    } else if y.abs() > 90.0 {
        format!("latitude {y} is outside ±90")
    } else {
        format!("longitude {x} is outside -180 to 360")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_cosine_lies_just_below_the_cosine() {
        for step in 0..=90_000 {
            let angle = (f64::from(step) / 1000.0).to_radians();
            assert!((0.0..1e-6).contains(&(angle.cos() - least_cosine(angle))), "{angle}");
        }
    }
}
