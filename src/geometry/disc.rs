//! Circles, with two ellipses that decide most positions without trigonometry.

use super::segment::{closest_point, is_near_edge};
use super::space::EARTH_RADIUS;
use super::{Cover, Ellipses, Level, Point, Rect, Space};

/// A circle and its margin.
///
/// With `q = x_weight·dx² + dy²`, a position is in when `q ≤ inner` and out when `q > outer`.
/// Only the band between them needs the space's own measure.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Disc {
    center: Point,
    x_weight: f64,
    inner: f64,
    outer: f64,
    /// The radius as a [`Space::measure`], without and with the margin.
    limit: f64,
    margin_limit: f64,
    /// Half the height of its bounds.
    half_height: f64,
    space: Space,
}

impl Disc {
    #[inline(always)]
    pub fn new(space: Space, center: Point, radius: f64, margin: f64) -> Disc {
        let (limit, margin_limit) = (space.measure_of(radius), space.measure_of(radius + margin));
        let disc = Disc::of_measures(space, center, limit, margin_limit);
        if space == Space::Plane && margin_limit.is_finite() {
            // The distance is at hand here, so the square root of its square need not be waited for.
            return Disc { half_height: radius + margin, ..disc };
        }
        disc
    }

    /// The circle of all positions whose [`Space::measure`] from `center` is at most `limit`.
    pub fn reaching(space: Space, center: Point, limit: f64) -> Disc {
        Disc::of_measures(space, center, limit, limit)
    }

    #[inline(always)]
    fn of_measures(space: Space, center: Point, limit: f64, margin_limit: f64) -> Disc {
        let (x_weight, inner, outer) = match space {
            Space::Geo => ellipses(center, limit / EARTH_RADIUS, margin_limit / EARTH_RADIUS),
            Space::Plane => (1.0, limit, margin_limit),
        };
        Disc { center, x_weight, inner, outer, limit, margin_limit, half_height: outer.sqrt(), space }
    }

    #[inline]
    pub fn center(&self) -> Point {
        self.center
    }

    /// The radius without the margin. It may differ from the one given, if that was vast or tiny.
    pub fn radius(&self) -> f64 {
        self.space.distance_of(self.limit)
    }

    /// The radius without and with the margin.
    pub(super) fn radii(&self) -> [f64; 2] {
        [self.limit, self.margin_limit].map(|limit| self.space.distance_of(limit))
    }

    #[inline]
    fn quadric(&self, dx: f64, dy: f64) -> f64 {
        self.x_weight * (dx * dx) + dy * dy
    }

    #[inline]
    pub fn level(&self, p: Point) -> Level {
        let q = self.quadric(p.x - self.center.x, p.y - self.center.y);
        if q <= self.inner {
            Level::In
        } else if q <= self.outer {
            self.level_in_band(p)
        } else {
            Level::Out
        }
    }

    /// False only if both positions have the same level. It takes no branch.
    #[inline(always)]
    pub fn may_differ(&self, a: Point, b: Point) -> bool {
        let [one, other] = [a, b].map(|p| self.quadric(p.x - self.center.x, p.y - self.center.y));
        !((one <= self.inner) & (other <= self.inner) | (one > self.outer) & (other > self.outer))
    }

    #[cold]
    fn level_in_band(&self, p: Point) -> Level {
        match self.space.measure(self.center, p) {
            measure if measure <= self.limit => Level::In,
            measure if measure <= self.margin_limit => Level::Margin,
            _ => Level::Out,
        }
    }

    #[inline(always)]
    pub fn cover(&self, rect: &Rect) -> Cover {
        let nearest = rect.least_offsets(self.center);
        if self.quadric(nearest.0, nearest.1) > self.outer {
            return Cover::None;
        }
        let furthest = rect.greatest_offsets(self.center);
        if self.quadric(furthest.0, furthest.1) <= self.inner {
            Cover::Full
        } else if self.space == Space::Geo && self.outer > 1.05 * self.inner {
            self.cover_in_wide_band(rect)
        } else {
            Cover::Partial
        }
    }

    fn cover_in_wide_band(&self, rect: &Rect) -> Cover {
        if self.space.least_measure(self.center, rect) > self.margin_limit {
            Cover::None
        } else if self.space.greatest_measure(self.center, rect) <= self.limit {
            Cover::Full
        } else {
            Cover::Partial
        }
    }

    /// Whether a straight line touches the circle itself. Its margin does not count.
    pub(super) fn touches(&self, line: [Point; 2]) -> bool {
        if self.space == Space::Plane {
            return self.level(closest_point(self.center, line[0], line[1])) == Level::In;
        }
        let x_scale = self.x_weight.sqrt();
        let [a, b] = line.map(|end| Point::new((end.x - self.center.x) * x_scale, end.y - self.center.y));
        let closest = closest_point(Point::new(0.0, 0.0), a, b);
        let q = closest.x * closest.x + closest.y * closest.y;
        q <= self.inner || q <= self.outer && is_near_edge(self.space, self.center, line, self.limit)
    }

    /// How far a position is from the circle's edge, less an allowance for rounding.
    pub(super) fn distance_to_edge(&self, p: Point) -> f64 {
        let (distance, radius) = (self.space.distance(self.center, p), self.space.distance_of(self.limit));
        if radius.is_finite() { (distance - radius).abs() - 1e-7 * distance.max(radius) } else { radius }
    }

    #[inline]
    pub fn bounds(&self) -> Rect {
        // Apart, it is not worked out in vain for a circle on the plane.
        #[inline(never)]
        fn half_width(outer: f64, x_weight: f64) -> f64 {
            (outer / x_weight).sqrt()
        }
        let dy = self.half_height;
        let dx = if self.x_weight == 1.0 { dy } else { half_width(self.outer, self.x_weight) };
        Rect::at(self.center).grown(dx, dy)
    }

    #[inline]
    pub fn ellipses(&self) -> Ellipses {
        Ellipses { center: self.center, x_weight: self.x_weight, inner: self.inner, outer: self.outer }
    }
}

/// `(x_weight, inner, outer)` for a circle on the sphere, given the angles of its radius without and with the margin.
///
/// Within `with_margin` of the centre, the cosine of the latitude differs from the centre's by a factor within
/// `1 ± drift`. With that, `sin u ≤ u ≤ tan u` bounds the haversine on both sides.
fn ellipses(center: Point, radius: f64, with_margin: f64) -> (f64, f64, f64) {
    let square_degrees = |angle: f64| angle.to_degrees() * angle.to_degrees();
    let (sin, cos) = center.y.to_radians().sin_cos();
    let drift = sin.abs() / cos * with_margin + with_margin * with_margin / 2.0;
    let bulge = with_margin * with_margin / (4.0 * cos * cos * (1.0 - drift));
    let band = square_degrees(with_margin) * (1.0 + 1e-8) + 1e-200;
    if cos > 1e-6 && drift < 0.5 && bulge < 0.5 {
        let outer = band / ((1.0 - drift) * (1.0 - bulge));
        if center.x.abs() + outer.sqrt() / cos < 179.999_999 {
            let inner = square_degrees(radius) * (1.0 - radius * radius / 12.0) / (1.0 + drift);
            return (cos * cos, inner * (1.0 - 1e-8), outer);
        }
    }
    // Near a pole or across the antimeridian, only the latitude rules anything out.
    (0.0, -1.0, band)
}
