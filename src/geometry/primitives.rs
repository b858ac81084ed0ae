//! Points and axis-aligned boxes, in coordinates of either space.

use rstar::AABB;

/// Longitude and latitude in degrees, or `x` and `y` on the plane.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    /// Stands for "absent" in columns and messages. It fails every comparison, so it is inside nothing.
    pub const NOWHERE: Point = Point { x: f64::NAN, y: f64::NAN };

    pub const fn new(x: f64, y: f64) -> Point {
        Point { x, y }
    }

    pub fn is_somewhere(self) -> bool {
        !self.x.is_nan()
    }
}

impl From<[f64; 2]> for Point {
    fn from([x, y]: [f64; 2]) -> Point {
        Point { x, y }
    }
}

/// It is one instruction, where `f64::max` takes five to pass over a NaN. If either is NaN, this gives `b`.
#[inline(always)]
pub(super) fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// A closed box. Its sides may be infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rect {
    pub min: Point,
    pub max: Point,
}

impl Rect {
    pub const EMPTY: Rect = Rect::new(f64::INFINITY, f64::INFINITY, f64::NEG_INFINITY, f64::NEG_INFINITY);
    pub const EVERYWHERE: Rect = Rect::new(f64::NEG_INFINITY, f64::NEG_INFINITY, f64::INFINITY, f64::INFINITY);

    pub const fn new(min_x: f64, min_y: f64, max_x: f64, max_y: f64) -> Rect {
        Rect { min: Point::new(min_x, min_y), max: Point::new(max_x, max_y) }
    }

    pub const fn at(point: Point) -> Rect {
        Rect { min: point, max: point }
    }

    /// The least box around two points, which must both be somewhere.
    #[inline(always)]
    pub fn between(a: Point, b: Point) -> Rect {
        Rect::new(lesser(a.x, b.x), lesser(a.y, b.y), greater(a.x, b.x), greater(a.y, b.y))
    }

    pub fn is_empty(&self) -> bool {
        self.min.x > self.max.x || self.min.y > self.max.y
    }

    #[inline]
    pub fn contains(&self, p: Point) -> bool {
        (self.min.x <= p.x) & (p.x <= self.max.x) & (self.min.y <= p.y) & (p.y <= self.max.y)
    }

    #[inline]
    pub fn encloses(&self, other: &Rect) -> bool {
        self.contains(other.min) & self.contains(other.max)
    }

    #[inline]
    pub fn intersects(&self, other: &Rect) -> bool {
        (self.min.x <= other.max.x)
            & (other.min.x <= self.max.x)
            & (self.min.y <= other.max.y)
            & (other.min.y <= self.max.y)
    }

    #[inline]
    pub fn union(&self, other: &Rect) -> Rect {
        let (a, b) = (self, other);
        Rect::new(a.min.x.min(b.min.x), a.min.y.min(b.min.y), a.max.x.max(b.max.x), a.max.y.max(b.max.y))
    }

    pub fn clipped(&self, to: &Rect) -> Rect {
        let (a, b) = (self, to);
        Rect::new(a.min.x.max(b.min.x), a.min.y.max(b.min.y), a.max.x.min(b.max.x), a.max.y.min(b.max.y))
    }

    /// Wider by at least `dx` and `dy` on each side, whatever the rounding.
    #[inline]
    pub fn grown(&self, dx: f64, dy: f64) -> Rect {
        let pad = |side: f64, by: f64| by * (1.0 + 1e-9) + side.abs() * 1e-15 + 1e-150;
        let Rect { min, max } = self;
        Rect::new(min.x - pad(min.x, dx), min.y - pad(min.y, dy), max.x + pad(max.x, dx), max.y + pad(max.y, dy))
    }

    pub fn shifted(&self, dx: f64) -> Rect {
        Rect::new(self.min.x + dx, self.min.y, self.max.x + dx, self.max.y)
    }

    /// The least offsets from `p` to a point of the box, along each axis.
    #[inline]
    pub fn least_offsets(&self, p: Point) -> (f64, f64) {
        let offset = |low: f64, at: f64, high: f64| greater(greater(low - at, at - high), 0.0);
        (offset(self.min.x, p.x, self.max.x), offset(self.min.y, p.y, self.max.y))
    }

    /// The greatest offsets from `p` to a point of the box, along each axis.
    #[inline]
    pub fn greatest_offsets(&self, p: Point) -> (f64, f64) {
        (greater(p.x - self.min.x, self.max.x - p.x), greater(p.y - self.min.y, self.max.y - p.y))
    }

    pub fn edges(&self) -> [[Point; 2]; 4] {
        let (a, b, c, d) = (self.min, Point::new(self.max.x, self.min.y), self.max, Point::new(self.min.x, self.max.y));
        [[a, b], [b, c], [c, d], [d, a]]
    }
}

/// A box as an R-tree's envelope. It is kept finite, because the R-tree multiplies side lengths.
pub(crate) fn envelope(rect: &Rect) -> AABB<[f64; 2]> {
    let corner = |p: Point| [p.x, p.y].map(|value| value.clamp(-1e150, 1e150));
    AABB::from_corners(corner(rect.min), corner(rect.max))
}
