//! The region of a range query.

use super::{Area, Disc, Point, Polygon, Rect, Sieve};
use std::sync::Arc;

/// Where a position lies with respect to a shape and its margin.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde_repr::Serialize_repr, serde_repr::Deserialize_repr,
)]
#[repr(u8)]
pub(crate) enum Level {
    Out,
    /// Outside the shape but within its margin: a member stays, and nobody enters.
    Rim,
    In,
}

impl Level {
    /// For a shape without a margin.
    #[inline(always)]
    pub fn of(is_in: bool) -> Level {
        if is_in { Level::In } else { Level::Out }
    }
}

/// How much of a box a shape covers. `Partial` is always a safe answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cover {
    /// Every position in the box is [`Level::Out`].
    None,
    Partial,
    /// Every position in the box is [`Level::In`].
    Full,
}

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

    /// Of both ends of a move.
    #[inline(always)]
    pub fn levels(&self, from: Point, to: Point) -> [Level; 2] {
        match self {
            Shape::Disc(disc) => [disc.level(from), disc.level(to)],
            Shape::Rect(rect) => [Level::of(rect.contains(from)), Level::of(rect.contains(to))],
            Shape::Area(area) => [area.level(from), area.level(to)],
        }
    }

    /// If that is all that it is.
    #[inline(always)]
    pub fn polygon(&self) -> Option<&Polygon> {
        if let Shape::Area(area) = self { area.plain() } else { None }
    }

    #[inline]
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
    pub fn sieve(&self) -> Sieve {
        match self {
            Shape::Disc(disc) => disc.sieve(),
            Shape::Rect(rect) => Sieve::Box { rect: *rect, solid: true },
            Shape::Area(area) => Sieve::Box { rect: area.bounds(), solid: false },
        }
    }
}

#[inline]
pub(super) fn rect_cover(rect: &Rect, of: &Rect) -> Cover {
    if rect.is_empty() || !rect.intersects(of) {
        Cover::None
    } else if rect.encloses(of) {
        Cover::Full
    } else {
        Cover::Partial
    }
}
