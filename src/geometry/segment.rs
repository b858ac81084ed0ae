//! Straight segments: how near they come to positions and to each other.

use super::space::EARTH_RADIUS;
use super::{Point, Rect, Space};

/// On the globe, the share of the margin to which the distance to an edge is worked out.
const TOLERANCE: f64 = 0.004;

/// Whether a position is within a margin of an edge.
pub(super) fn is_near_edge(space: Space, p: Point, [a, b]: [Point; 2], margin: f64) -> bool {
    match space {
        Space::Geo => is_near_arc(p, a, b, margin),
        Space::Plane => space.measure(p, closest_point(p, a, b)) <= margin * margin,
    }
}

/// Whether two segments come within a distance of each other. Unless they meet, they are closest at one of the ends.
pub(super) fn are_near(space: Space, one: [Point; 2], other: [Point; 2], distance: f64) -> bool {
    let has_end_near = |ends: [Point; 2], edge| ends.into_iter().any(|end| is_near_edge(space, end, edge, distance));
    edges_meet(one, other) || distance > 0.0 && (has_end_near(one, other) || has_end_near(other, one))
}

#[inline]
pub(crate) fn box_of([a, b]: [Point; 2]) -> Rect {
    Rect::between(a, b)
}

/// Positive if `p` lies to the left of the edge, negative if to its right, and zero only if it is in line with it.
#[inline]
fn side_of([a, b]: [Point; 2], p: Point) -> f64 {
    let side_at = |scale: f64| {
        let [a, b, p] = [a, b, p].map(|point| robust::Coord { x: point.x * scale, y: point.y * scale });
        robust::orient2d(a, b, p)
    };
    let side = side_at(1.0);
    // Positions on the plane may be so large that their products overflow. A power of two scales them exactly.
    if side.is_finite() { side } else { side_at(2f64.powi(-520)) }
}

/// Whether a ray from `p` to the right crosses an odd number of edges, or `None` if `p` is on one. It is exact.
#[inline(always)]
pub(super) fn cast_ray(edges: impl Iterator<Item = [Point; 2]>, p: Point) -> Option<bool> {
    let mut is_odd = false;
    for [a, b] in edges {
        let (straddles, is_right) = ((a.y > p.y) != (b.y > p.y), (a.x > p.x) & (b.x > p.x));
        is_odd ^= straddles & is_right;
        // One branch, which is rarely taken: only an edge whose own box holds the point needs more.
        if is_right | (a.y < p.y) & (b.y < p.y) | (a.y > p.y) & (b.y > p.y) | (a.x < p.x) & (b.x < p.x) {
            continue;
        }
        let side = side_of([a, b], p);
        if side == 0.0 {
            return None;
        }
        is_odd ^= straddles && (side > 0.0) == (b.y > a.y);
    }
    Some(is_odd)
}

/// Whether two segments share a point. It is exact.
pub(super) fn edges_meet(one: [Point; 2], other: [Point; 2]) -> bool {
    let straddles = |ends: [Point; 2], edge| {
        let [first, second] = ends.map(|end| side_of(edge, end));
        first.min(second) <= 0.0 && first.max(second) >= 0.0
    };
    box_of(one).intersects(&box_of(other)) && straddles(one, other) && straddles(other, one)
}

/// Whether a segment has a point in a box. If their boxes meet, it has unless all corners lie on one side of it.
pub(crate) fn edge_meets_rect(edge: [Point; 2], rect: &Rect) -> bool {
    let near = rect.clipped(&box_of(edge));
    if near.is_empty() {
        return false;
    }
    let sides = near.edges().map(|[corner, _]| side_of(edge, corner));
    !(sides.iter().all(|&side| side > 0.0) || sides.iter().all(|&side| side < 0.0))
}

/// The point of the segment that is closest to `p`.
#[inline]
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

/// The distance from `p` to an edge, where `units` are the lengths of a unit of x and of y.
#[inline]
pub(super) fn scaled_distance(p: Point, edge: [Point; 2], units: Point) -> f64 {
    let [a, b] = edge.map(|end| Point::new((end.x - p.x) * units.x, (end.y - p.y) * units.y));
    let closest = closest_point(Point::new(0.0, 0.0), a, b);
    closest.x.hypot(closest.y)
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
