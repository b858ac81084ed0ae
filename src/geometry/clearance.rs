//! How far a position may move without meeting a boundary, for devices that keep silent until then.
//!
//! Margins and corridors are left out: no scheme that uses this honours them.

use super::containment::rect_cover;
use super::segment::{closest_point, edge_meets_rect};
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

    /// The least length of a unit of x at the latitudes of a box.
    fn narrowest_unit(self, within: &Rect) -> f64 {
        match self {
            Space::Geo => self.unit() * within.min.y.abs().max(within.max.y.abs()).min(90.0).to_radians().cos(),
            Space::Plane => 1.0,
        }
    }

    /// A lower bound on the distance to positions that are `offset` or more from `p`, taken as plane coordinates.
    pub(crate) fn least_distance_of_offset(self, p: Point, offset: f64) -> f64 {
        // Far offsets reach the poles, where x has no length; a nearer circle still bounds them.
        let offset = if self == Space::Geo { offset.min((90.0 - p.y.abs()) / 2.0) } else { offset };
        offset * self.narrowest_unit(&Rect::at(p).grown(0.0, offset)) * (1.0 - 1e-7)
    }
}

impl Shape {
    /// Gives each straight edge that may meet a box, with the degrees to add to a longitude for it.
    fn visit_edges(&self, near: Rect, mut visit: impl FnMut([Point; 2], f64)) {
        match self {
            Shape::Disc(_) => {}
            Shape::Rect(rect) => {
                for edge in rect.edges() {
                    visit(edge, 0.0);
                }
            }
            Shape::Area(area) => {
                for (piece, lon_shift) in area.pieces_near(near) {
                    match piece {
                        Piece::Disc(_) | Piece::Corridor(_) => {}
                        Piece::Rect(rect) => {
                            for edge in rect.edges() {
                                visit(edge, lon_shift);
                            }
                        }
                        Piece::Polygon(polygon) => {
                            for edge in polygon.edges_near(near.shifted(lon_shift)) {
                                visit(edge, lon_shift);
                            }
                        }
                    }
                }
            }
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
            let (x_unit, y_unit) = (space.narrowest_unit(&near), space.unit());
            let mut nearest = f64::INFINITY;
            self.visit_edges(near, |edge, lon_shift| {
                let [a, b] = edge.map(|end| Point::new((end.x - lon_shift - p.x) * x_unit, (end.y - p.y) * y_unit));
                let closest = closest_point(Point::new(0.0, 0.0), a, b);
                nearest = nearest.min(closest.x.hypot(closest.y) * (1.0 - 1e-7) - slack);
            });
            if let Shape::Area(area) = self {
                for (piece, _) in area.pieces_near(near) {
                    if let Piece::Disc(disc) = piece {
                        nearest = nearest.min(disc.distance_to_edge(p) - slack);
                    }
                }
            }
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
        let cover = |(piece, lon_shift): (&Piece, f64)| {
            let rect = rect.shifted(lon_shift);
            match piece {
                Piece::Disc(disc) => disc.cover(&rect),
                Piece::Corridor(corridor) => corridor.cover(&rect),
                Piece::Rect(own) => rect_cover(own, &rect),
                Piece::Polygon(polygon) if polygon.edges_near(rect).any(|edge| edge_meets_rect(edge, &rect)) => {
                    Cover::Partial
                }
                Piece::Polygon(polygon) if polygon.contains(rect.min) => Cover::Full,
                Piece::Polygon(_) => Cover::None,
            }
        };
        area.pieces_near(*rect).map(cover).max().unwrap_or(Cover::None)
    }

    /// Whether a position is in the shape itself, and not just in its margin.
    #[inline]
    pub fn holds(&self, p: Point) -> bool {
        self.level(p) == Level::In
    }
}
