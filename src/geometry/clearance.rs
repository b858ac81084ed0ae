//! How far a position may move without meeting a boundary, for devices that keep silent until then.
//!
//! Margins and corridors are left out: no scheme that uses this honours them.

use super::containment::rect_cover;
use super::segment::scaled_distance;
use super::space::EARTH_RADIUS;
use super::{Cover, Level, Piece, Point, Rect, Shape, Space};

impl Space {
    /// A lower bound on the distance to the antimeridian. Boxes and clearances hold only on this side of it.
    pub(crate) fn distance_to_antimeridian(self, p: Point) -> f64 {
        match self {
            Space::Geo => {
                let sine = p.y.to_radians().cos() * (180.0 - p.x.abs()).min(90.0).to_radians().sin();
                sine.asin() * EARTH_RADIUS * (1.0 - 1e-7)
            }
            Space::Plane => f64::INFINITY,
        }
    }

    /// A lower bound on the distance to positions that are `offset` or more from `p`, taken as plane coordinates.
    pub(crate) fn least_distance_of_offset(self, p: Point, offset: f64) -> f64 {
        // Far offsets reach the poles, where x has no length; a nearer circle still bounds them.
        let offset = if self == Space::Geo { offset.min((90.0 - p.y.abs()) / 2.0) } else { offset };
        offset * self.least_units(&Rect::at(p).grown(0.0, offset)).x * (1.0 - 1e-7)
    }
}

impl Shape {
    /// A lower bound on the distance to the boundary within `near`, but for rounding, or `limit` if that is less.
    fn distance_to_boundary(&self, space: Space, p: Point, near: Rect, limit: f64) -> f64 {
        let units = space.least_units(&near);
        let to_piece = |piece: &Piece, lon_shift: f64, least: f64| {
            let p = Point::new(p.x + lon_shift, p.y);
            match piece {
                Piece::Disc(disc) => disc.distance_to_edge(p),
                Piece::Corridor(_) => least,
                Piece::Rect(rect) => {
                    rect.edges().into_iter().map(|edge| scaled_distance(p, edge, units)).fold(least, f64::min)
                }
                Piece::Polygon(polygon) => polygon.distance_to_edge(p, units, &near.shifted(lon_shift), least),
            }
        };
        match self {
            Shape::Disc(disc) => disc.distance_to_edge(p).min(limit),
            Shape::Rect(rect) => to_piece(&Piece::Rect(*rect), 0.0, limit),
            Shape::Area(area) => area.nearest_piece(p, units, &near, limit, to_piece),
        }
    }

    /// A distance of at most `limit`, such that all positions nearer than that to `p` are on its side of the shape.
    pub fn clearance(&self, space: Space, p: Point, limit: f64) -> f64 {
        let slack = if space == Space::Geo { 1e-6 } else { 1e-150 + 1e-14 * (p.x.abs() + p.y.abs()) };
        if let Shape::Disc(disc) = self {
            return (disc.distance_to_edge(p) - slack).max(0.0).min(limit);
        }
        let bounds = self.bounds().clipped(&space.world());
        let size = (bounds.max.x - bounds.min.x).max(bounds.max.y - bounds.min.y) * space.unit();
        let gap = space.distance_of(space.least_measure(p, &bounds));
        let slack = slack + 1e-14 * size;
        // A narrow search reads few edges, and on the globe it also measures them more closely.
        let (mut cleared, mut reach) = (0.0, (size / 32.0).max(2.0 * gap).max(slack));
        while cleared < limit {
            reach = reach.min(limit);
            let near = space.surroundings(&Rect::at(p), reach);
            // Whatever is further than this still lies beyond the reach once the allowances are taken off.
            let beyond = (reach + slack) * (1.0 + 1e-6);
            let nearest = self.distance_to_boundary(space, p, near, beyond) * (1.0 - 1e-7) - slack;
            if nearest < reach {
                return nearest.max(cleared);
            }
            cleared = reach;
            reach *= 4.0;
        }
        limit
    }

    /// As [`cover`](Self::cover), but it looks at a polygon's edges where the raster cannot tell.
    pub fn cover_closely(&self, rect: &Rect) -> Cover {
        let (Cover::Partial, Shape::Area(area)) = (self.cover(rect), self) else { return self.cover(rect) };
        area.greatest_cover(rect, |piece, rect| match piece {
            Piece::Disc(disc) => disc.cover(&rect),
            Piece::Corridor(corridor) => corridor.cover(&rect),
            Piece::Rect(own) => rect_cover(own, &rect),
            Piece::Polygon(polygon) if polygon.has_edge_in(&rect) => Cover::Partial,
            Piece::Polygon(polygon) if polygon.contains(rect.min) => Cover::Full,
            Piece::Polygon(_) => Cover::None,
        })
    }

    /// Whether a position is in the shape itself, and not just in its margin.
    #[inline]
    pub fn holds(&self, p: Point) -> bool {
        self.level(p) == Level::In
    }
}
