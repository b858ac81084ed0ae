//! How a position or a box lies to a shape.

use super::Rect;

/// Where a position lies with respect to a shape and its margin.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde_repr::Serialize_repr, serde_repr::Deserialize_repr,
)]
#[repr(u8)]
pub(crate) enum Level {
    Out,
    /// Outside the shape but within its margin: a member stays, and nobody enters.
    Margin,
    In,
}

impl Level {
    /// The level in a shape that has no margin.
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

/// How much of the box `of` the rectangle `rect` covers.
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
