//! Distances to a segment, for margins and clearances.

use super::space::EARTH_RADIUS;
use super::{Point, Space};

/// On the globe, the share of the margin to which the distance to an edge is worked out.
const TOLERANCE: f64 = 0.004;

/// Whether a position is within a margin of an edge.
pub(super) fn is_near_edge(space: Space, p: Point, [a, b]: [Point; 2], margin: f64) -> bool {
    match space {
        Space::Geo => is_near_arc(p, a, b, margin),
        Space::Plane => space.measure(p, closest_point(p, a, b)) <= margin * margin,
    }
}

/// The point of the segment that is closest to `p`.
pub(super) fn closest_point(p: Point, a: Point, b: Point) -> Point {
    let (dx, dy) = (b.x - a.x, b.y - a.y);
    let clamped = |value: f64, one: f64, other: f64| value.clamp(one.min(other), one.max(other));
    if dx == 0.0 || dy == 0.0 {
        return Point::new(clamped(p.x, a.x, b.x), clamped(p.y, a.y, b.y));
    }
    match ((p.x - a.x) * dx + (p.y - a.y) * dy) / (dx * dx + dy * dy) {
        along if along >= 1.0 => b,
        along if along > 0.0 => Point::new(a.x + along * dx, a.y + along * dy),
        _ => a,
    }
}

/// An edge that is straight in degrees has no closed-form distance on the sphere, so it is halved
/// until each piece is near enough, too far, or shorter than the tolerance.
fn is_near_arc(p: Point, a: Point, b: Point, margin: f64) -> bool {
    let middle = Point::new(a.x.midpoint(b.x), a.y.midpoint(b.y));
    let distance = Space::Geo.measure(p, middle);
    if distance <= margin {
        return true;
    }
    let lowest_lat = if a.y * b.y <= 0.0 { 0.0 } else { a.y.abs().min(b.y.abs()) };
    let half = ((b.x - a.x) * lowest_lat.to_radians().cos()).hypot(b.y - a.y).to_radians() * EARTH_RADIUS / 2.0;
    let undecided = distance - half <= margin && half > (TOLERANCE * margin).max(1e-7);
    undecided && (is_near_arc(p, a, middle, margin) || is_near_arc(p, middle, b, margin))
}
