//! The region of a range query.

use super::containment::rect_cover;
use super::{Area, Cover, Disc, Level, Point, Polygon, Prefilter, Rect, edge_meets_rect};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum Shape {
    Disc(Disc),
    /// A rectangle with no margin, clear of the antimeridian.
    Rect(Rect),
    Area(Arc<Area>),
}

impl Shape {
    pub const NOTHING: Shape = Shape::Rect(Rect::EMPTY);

    #[inline]
    pub fn level(&self, p: Point) -> Level {
        match self {
            Shape::Disc(disc) => disc.level(p),
            Shape::Rect(rect) if rect.contains(p) => Level::In,
            Shape::Rect(_) => Level::Out,
            Shape::Area(area) => area.level(p),
        }
    }

    /// The levels of both ends of a move.
    #[inline(always)]
    pub fn levels(&self, from: Point, to: Point) -> [Level; 2] {
        match self {
            Shape::Disc(disc) => [disc.level(from), disc.level(to)],
            Shape::Rect(rect) => [Level::of(rect.contains(from)), Level::of(rect.contains(to))],
            Shape::Area(area) => [area.level(from), area.level(to)],
        }
    }

    /// False only if both ends of a move have the same level. Most do, and this finds that with fewer branches.
    #[inline(always)]
    pub fn may_differ(&self, from: Point, to: Point) -> bool {
        match self {
            Shape::Disc(disc) => disc.may_differ(from, to),
            Shape::Rect(rect) => rect.contains(from) != rect.contains(to),
            Shape::Area(_) => true,
        }
    }

    /// Whether a line that is straight in coordinates has a point in the shape itself. The margin does not count.
    pub fn touches(&self, line: [Point; 2]) -> bool {
        let passes_through = match self {
            Shape::Disc(disc) => disc.touches(line),
            Shape::Rect(rect) => return edge_meets_rect(line, rect),
            Shape::Area(area) => area.touches(line),
        };
        // Distances to a line are worked out to a tolerance, which must not lose an end that is inside.
        passes_through || self.holds(line[0]) || self.holds(line[1])
    }

    /// The shape as a polygon, if it is just one, with no margin and clear of the antimeridian.
    #[inline(always)]
    pub fn polygon(&self) -> Option<&Polygon> {
        if let Shape::Area(area) = self { area.sole_polygon() } else { None }
    }

    #[inline(always)]
    pub fn cover(&self, of: &Rect) -> Cover {
        match self {
            Shape::Disc(disc) => disc.cover(of),
            Shape::Rect(rect) => rect_cover(rect, of),
            Shape::Area(area) => area.cover(of),
        }
    }

    /// A box around every position that is not [`Level::Out`].
    #[inline]
    pub fn bounds(&self) -> Rect {
        match self {
            Shape::Disc(disc) => disc.bounds(),
            Shape::Rect(rect) => *rect,
            Shape::Area(area) => area.bounds(),
        }
    }

    #[inline]
    pub fn prefilter(&self) -> Prefilter {
        match self {
            Shape::Disc(disc) => Prefilter::Ellipse(disc.ellipses()),
            Shape::Rect(rect) => Prefilter::Box { rect: *rect, is_exact: true },
            Shape::Area(area) => Prefilter::Box { rect: area.bounds(), is_exact: false },
        }
    }
}
