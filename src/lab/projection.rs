//! Lays the square that a simulation plays in on the plane or on the globe.

use crate::geometry::{Point, Space};

/// From metres east and north of the square's corner to coordinates.
#[derive(Clone, Copy, Debug)]
pub(super) struct Projection {
    corner: Point,
    per_metre: Point,
    /// Coordinates are truncated to multiples of one over this, so that they are as short in text as real ones.
    precision: f64,
    /// A position's x past this is wrapped round the globe.
    wraps_after: f64,
}

impl Projection {
    pub fn plane(side: f64) -> Projection {
        let precision = 10f64.powi((7 - side.log10().ceil() as i32).max(0));
        Projection {
            corner: Point::new(0.0, 0.0),
            per_metre: Point::new(1.0, 1.0),
            precision,
            wraps_after: f64::INFINITY,
        }
    }

    /// Lengths are true on the parallel closest to the equator and shrink from there, so speed limits hold.
    pub fn globe(center: Point, side: f64) -> Projection {
        let degrees_per_metre = 1.0 / Space::Geo.distance(Point::new(0.0, 0.0), Point::new(0.0, 1.0));
        let lowest_lat = (center.y.abs() - degrees_per_metre * side / 2.0).max(0.0);
        let per_metre = Point::new(degrees_per_metre / lowest_lat.to_radians().cos(), degrees_per_metre);
        let west = (center.x - per_metre.x * side / 2.0 + 180.0).rem_euclid(360.0) - 180.0;
        let corner = Point::new(west, center.y - per_metre.y * side / 2.0);
        Projection { corner, per_metre, precision: 1e7, wraps_after: 180.0 }
    }

    /// A point of a shape. Unlike a position's, its longitude may run past the antimeridian.
    #[inline]
    pub fn vertex(&self, p: Point) -> [f64; 2] {
        self.scaled(p).map(|value| self.truncate(value))
    }

    #[inline]
    pub fn position(&self, p: Point) -> Point {
        let [x, y] = self.scaled(p);
        Point::new(self.truncate(if x > self.wraps_after { x - 360.0 } else { x }), self.truncate(y))
    }

    #[inline]
    fn scaled(&self, p: Point) -> [f64; 2] {
        [self.corner.x + p.x * self.per_metre.x, self.corner.y + p.y * self.per_metre.y]
    }

    #[inline]
    fn truncate(&self, value: f64) -> f64 {
        (value * self.precision) as i64 as f64 / self.precision
    }
}
