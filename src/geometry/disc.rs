//! Circles, with two ellipses that settle most positions without trigonometry.

use super::space::EARTH_RADIUS;
use super::{Cover, Level, Point, Rect, Sieve, Space};

/// A circle and its margin.
///
/// With `q = squash·dx² + dy²`, a position is in when `q ≤ sure` and out when `q > maybe`.
/// Only the band between them needs the space's own measure.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Disc {
    center: Point,
    squash: f64,
    sure: f64,
    maybe: f64,
    limit: f64,
    rim_limit: f64,
    /// Half the height of its bounds.
    reach: f64,
    space: Space,
}

impl Disc {
    #[inline]
    pub fn new(space: Space, center: Point, radius: f64, margin: f64) -> Disc {
        Disc::of_measures(space, center, space.measure_of(radius), radius + margin, space.measure_of(radius + margin))
    }

    /// The circle of all positions whose [`Space::measure`] from `center` is at most `limit`.
    pub fn reaching(space: Space, center: Point, limit: f64) -> Disc {
        Disc::of_measures(space, center, limit, space.distance_of(limit), limit)
    }

    #[inline]
    fn of_measures(space: Space, center: Point, limit: f64, rim: f64, rim_limit: f64) -> Disc {
        let (squash, sure, maybe) = match space {
            Space::Geo => ellipses(center, limit / EARTH_RADIUS, rim_limit / EARTH_RADIUS),
            Space::Plane => (1.0, limit, rim_limit),
        };
        let reach = if space == Space::Plane && maybe.is_finite() { rim } else { maybe.sqrt() };
        Disc { center, squash, sure, maybe, limit, rim_limit, reach, space }
    }

    #[inline]
    fn quadric(&self, dx: f64, dy: f64) -> f64 {
        self.squash * (dx * dx) + dy * dy
    }

    #[inline]
    pub fn level(&self, p: Point) -> Level {
        let q = self.quadric(p.x - self.center.x, p.y - self.center.y);
        if q <= self.sure {
            Level::In
        } else if q <= self.maybe {
            self.level_in_band(p)
        } else {
            Level::Out
        }
    }

    #[cold]
    fn level_in_band(&self, p: Point) -> Level {
        match self.space.measure(self.center, p) {
            measure if measure <= self.limit => Level::In,
            measure if measure <= self.rim_limit => Level::Rim,
            _ => Level::Out,
        }
    }

    #[inline]
    pub fn cover(&self, rect: &Rect) -> Cover {
        let (gaps, spans) = (rect.gaps(self.center), rect.spans(self.center));
        if self.quadric(gaps.0, gaps.1) > self.maybe {
            Cover::None
        } else if self.quadric(spans.0, spans.1) <= self.sure {
            Cover::Full
        } else if self.space == Space::Geo && self.maybe > 1.05 * self.sure {
            self.cover_in_wide_band(rect)
        } else {
            Cover::Partial
        }
    }

    fn cover_in_wide_band(&self, rect: &Rect) -> Cover {
        if self.space.least_measure(self.center, rect) > self.rim_limit {
            Cover::None
        } else if self.space.greatest_measure(self.center, rect) <= self.limit {
            Cover::Full
        } else {
            Cover::Partial
        }
    }

    /// How far a position is from the circle's edge, but for rounding.
    pub(super) fn distance_to_edge(&self, p: Point) -> f64 {
        let (distance, radius) = (self.space.distance(self.center, p), self.space.distance_of(self.limit));
        if radius.is_finite() { (distance - radius).abs() - 1e-7 * distance.max(radius) } else { radius }
    }

    #[inline]
    pub fn bounds(&self) -> Rect {
        let dy = self.reach;
        let dx = if self.squash == 1.0 { dy } else { (self.maybe / self.squash).sqrt() };
        Rect::at(self.center).grown(dx, dy)
    }

    #[inline]
    pub fn sieve(&self) -> Sieve {
        Sieve::Ellipse { center: self.center, squash: self.squash, sure: self.sure, maybe: self.maybe }
    }
}

/// `(squash, sure, maybe)` for a circle on the sphere whose radius and rim subtend the given angles.
///
/// Within `rim` of the centre, the cosine of the latitude differs from the centre's by a factor within
/// `1 ± drift`. With that, `sin u ≤ u ≤ tan u` bounds the haversine on both sides.
fn ellipses(center: Point, radius: f64, rim: f64) -> (f64, f64, f64) {
    let square_degrees = |angle: f64| angle.to_degrees() * angle.to_degrees();
    let (sin, cos) = center.y.to_radians().sin_cos();
    let drift = sin.abs() / cos * rim + rim * rim / 2.0;
    let bulge = rim * rim / (4.0 * cos * cos * (1.0 - drift));
    let band = square_degrees(rim) * (1.0 + 1e-8) + 1e-200;
    if cos > 1e-6 && drift < 0.5 && bulge < 0.5 {
        let maybe = band / ((1.0 - drift) * (1.0 - bulge));
        if center.x.abs() + maybe.sqrt() / cos < 179.999_999 {
            let sure = square_degrees(radius) * (1.0 - radius * radius / 12.0) / (1.0 + drift);
            return (cos * cos, sure * (1.0 - 1e-8), maybe);
        }
    }
    // Near a pole or across the antimeridian, only the latitude rules anything out.
    (0.0, -1.0, band)
}
