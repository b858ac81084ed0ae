//! Convex bounds that stay tight around long, thin things at any angle, where a box is mostly empty.

use super::primitives::{greater, lesser};
use super::segment::box_of;
use super::{Point, Rect};

/// A segment with a box swept along it. It stands for an edge, or for a piece of an area.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stroke {
    pub ends: [Point; 2],
    /// Half the sides of the box. They must be finite.
    pub reach: Point,
}

impl Stroke {
    pub fn of_edge(ends: [Point; 2]) -> Stroke {
        Stroke { ends, reach: Point::new(0.0, 0.0) }
    }

    /// It holds all finite positions of the box.
    pub fn of_rect(rect: &Rect) -> Stroke {
        let [min, max] = [rect.min, rect.max].map(|p| [p.x, p.y].map(|value| value.clamp(f64::MIN, f64::MAX)));
        let middle = Point::new(min[0].midpoint(max[0]), min[1].midpoint(max[1]));
        Stroke::of_edge([middle; 2]).grown(max[0] / 2.0 - min[0] / 2.0, max[1] / 2.0 - min[1] / 2.0)
    }

    /// A stroke along a long chord that holds all the points, if it is much thinner than their bounds.
    pub fn along(points: &[Point], bounds: &Rect) -> Option<Stroke> {
        let (width, height) = (bounds.max.x - bounds.min.x, bounds.max.y - bounds.min.y);
        let (a, b) = if width > height {
            (*points.iter().find(|p| p.x == bounds.min.x)?, *points.iter().find(|p| p.x == bounds.max.x)?)
        } else {
            (*points.iter().find(|p| p.y == bounds.min.y)?, *points.iter().find(|p| p.y == bounds.max.y)?)
        };
        let (mut dx, mut dy) = (0.0, 0.0);
        for p in points {
            let share = if width > height { (p.x - a.x) / width } else { (p.y - a.y) / height };
            dx = greater((a.x + share * (b.x - a.x) - p.x).abs(), dx);
            dy = greater((a.y + share * (b.y - a.y) - p.y).abs(), dy);
        }
        let is_thin = (width * height).is_finite() && dx + dy < width.min(height) / 8.0;
        is_thin.then(|| Stroke::of_edge([a, b]).grown(dx, dy))
    }

    /// Wider by at least `dx` and `dy` on each side, whatever the rounding of its ends.
    pub fn grown(self, dx: f64, dy: f64) -> Stroke {
        let pad = rounding_within(&box_of(self.ends));
        let [x, y] = [self.reach.x + dx, self.reach.y + dy].map(|reach| (reach * (1.0 + 1e-9) + pad).min(f64::MAX));
        Stroke { ends: self.ends, reach: Point::new(x.max(0.0), y.max(0.0)) }
    }

    pub fn shifted(self, dx: f64) -> Stroke {
        Stroke { ends: self.ends.map(|end| Point::new(end.x + dx, end.y)), reach: self.reach }
    }

    #[inline]
    pub fn middle(&self) -> Point {
        let [a, b] = self.ends;
        Point::new(a.x / 2.0 + b.x / 2.0, a.y / 2.0 + b.y / 2.0)
    }

    /// The way from one end to the other, scaled down so that no sum of its parts overflows.
    #[inline]
    pub fn direction(&self) -> Point {
        let [a, b] = self.ends;
        Point::new(b.x / 16.0 - a.x / 16.0, b.y / 16.0 - a.y / 16.0)
    }

    /// A vector across the stroke. It is so short that no projection on it overflows.
    pub fn normal(&self) -> Point {
        let direction = self.direction();
        let length = 2.0 * taxicab(direction);
        if length > 0.0 { Point::new(-direction.y / length, direction.x / length) } else { Point::new(0.0, 0.5) }
    }
}

#[inline(always)]
pub(super) fn dot(a: Point, b: Point) -> f64 {
    a.x * b.x + a.y * b.y
}

#[inline(always)]
fn taxicab(vector: Point) -> f64 {
    vector.x.abs() + vector.y.abs()
}

/// Well above the rounding error of projecting any point of a box.
#[inline]
fn rounding_within(rect: &Rect) -> f64 {
    greater(greater(-rect.min.x, rect.max.x), greater(-rect.min.y, rect.max.y)) * 4e-15 + 1e-300
}

/// The points whose projections on a normal lie in a range.
#[derive(Clone, Copy, Debug)]
struct Strip {
    normal: Point,
    low: f64,
    high: f64,
}

/// What a box and two strips have in common. The strips follow the two outermost directions of the long strokes
/// within, so that they close in on a wedge as well as on a parallel bundle.
///
/// Every test errs towards the hull being larger, also when it meets a NaN.
#[derive(Debug)]
pub(super) struct Hull {
    bounds: Rect,
    strips: [Strip; 2],
}

impl Hull {
    /// There must be at least one stroke.
    pub fn around<'a>(strokes: impl Iterator<Item = &'a Stroke> + Clone) -> Hull {
        let mut strips = outermost(strokes.clone()).map(|stroke| Strip {
            normal: stroke.normal(),
            low: f64::INFINITY,
            high: f64::NEG_INFINITY,
        });
        let Rect { mut min, mut max } = Rect::EMPTY;
        for &Stroke { ends: [a, b], reach } in strokes {
            let own = Rect::between(a, b);
            min = Point::new(lesser(min.x, own.min.x - reach.x), lesser(min.y, own.min.y - reach.y));
            max = Point::new(greater(max.x, own.max.x + reach.x), greater(max.y, own.max.y + reach.y));
            for Strip { normal, low, high } in &mut strips {
                let (a, b) = (dot(*normal, a), dot(*normal, b));
                let reach = normal.x.abs() * reach.x + normal.y.abs() * reach.y;
                (*low, *high) = (lesser(*low, lesser(a, b) - reach), greater(*high, greater(a, b) + reach));
            }
        }
        let bounds = Rect { min, max };
        let pad = rounding_within(&bounds);
        Hull { bounds, strips: strips.map(|strip| Strip { low: strip.low - pad, high: strip.high + pad, ..strip }) }
    }

    /// An estimate of its area. The sides count a little, so that hulls with no area still compare.
    pub fn size(&self) -> f64 {
        let (width, height) = (self.bounds.max.x - self.bounds.min.x, self.bounds.max.y - self.bounds.min.y);
        let mut area = width * height;
        for Strip { normal, low, high } in self.strips {
            area = area.min((high - low) * (width / normal.y.abs()).min(height / normal.x.abs()));
        }
        area + 1e-9 * (width * width + height * height)
    }

    /// Whether all that the hull has on the level of `p` lies to the right of `p`, or `None` if it may hold `p`.
    #[inline]
    pub fn is_right_of(&self, p: Point) -> Option<bool> {
        if !self.bounds.contains(p) {
            return Some(p.x < self.bounds.min.x);
        }
        for Strip { normal, low, high } in self.strips {
            let at = dot(normal, p);
            if (at < low) | (at > high) {
                return Some((at < low) == (normal.x > 0.0));
            }
        }
        None
    }

    #[inline]
    pub fn may_meet_rect(&self, rect: &Rect) -> bool {
        if !self.bounds.intersects(rect) {
            return false;
        }
        let min = Point::new(greater(rect.min.x, self.bounds.min.x), greater(rect.min.y, self.bounds.min.y));
        let max = Point::new(lesser(rect.max.x, self.bounds.max.x), lesser(rect.max.y, self.bounds.max.y));
        !self.strips.iter().any(|&Strip { normal, low, high }| {
            let (xs, ys) = ([normal.x * min.x, normal.x * max.x], [normal.y * min.y, normal.y * max.y]);
            (greater(xs[0], xs[1]) + greater(ys[0], ys[1]) < low) | (lesser(xs[0], xs[1]) + lesser(ys[0], ys[1]) > high)
        })
    }

    /// It clips the line to each strip in turn, and sees whether some of it is left.
    pub fn may_meet_line(&self, line: [Point; 2]) -> bool {
        if !self.may_meet_rect(&box_of(line)) {
            return false;
        }
        let (Rect { min, max }, pad) = (self.bounds, rounding_within(&box_of(line)));
        let columns = Strip { normal: Point::new(0.5, 0.0), low: min.x / 2.0, high: max.x / 2.0 };
        let rows = Strip { normal: Point::new(0.0, 0.5), low: min.y / 2.0, high: max.y / 2.0 };
        let (mut first, mut last) = (0.0, 1.0);
        for Strip { normal, low, high } in [columns, rows, self.strips[0], self.strips[1]] {
            let [from, to] = line.map(|end| dot(normal, end));
            if from != to {
                let [one, other] = [low - pad, high + pad].map(|side| (side - from) / (to - from));
                (first, last) = (greater(lesser(one, other), first), lesser(greater(one, other), last));
            }
        }
        first <= last
    }

    /// A lower bound on the distance from `p`, where `units` are the lengths of a unit of x and of y.
    pub fn least_distance(&self, p: Point, units: Point) -> f64 {
        let (dx, dy) = self.bounds.least_offsets(p);
        let (dx, dy) = (dx * units.x, dy * units.y);
        let square = dx * dx + dy * dy;
        let mut least = if square.is_normal() { square.sqrt() } else { greater(dx, dy) };
        let pad = rounding_within(&Rect::at(p));
        for Strip { normal, low, high } in self.strips {
            let (at, scaled) = (dot(normal, p), Point::new(normal.x / units.x, normal.y / units.y));
            least = greater((greater(low - at, at - high) - pad) / dot(scaled, scaled).sqrt(), least);
        }
        least * (1.0 - 1e-9)
    }
}

/// The two long strokes that turn furthest to either side of the longest. Short ones, such as the tips of a comb's
/// teeth, say nothing of where a bundle points.
fn outermost<'a>(strokes: impl Iterator<Item = &'a Stroke> + Clone) -> [&'a Stroke; 2] {
    let (mut longest, mut length) = (strokes.clone().next().expect("a hull holds something"), 0.0);
    for stroke in strokes.clone() {
        if taxicab(stroke.direction()) > length {
            (longest, length) = (stroke, taxicab(stroke.direction()));
        }
    }
    let across = longest.normal();
    let along = Point::new(across.y, -across.x);
    let (mut outermost, mut least, mut greatest) = ([longest; 2], 0.0, 0.0);
    for stroke in strokes {
        let direction = stroke.direction();
        let slope =
            if taxicab(direction) > length / 4.0 { dot(across, direction) / dot(along, direction) } else { 0.0 };
        if slope < least {
            (outermost[0], least) = (stroke, slope);
        }
        if slope > greatest {
            (outermost[1], greatest) = (stroke, slope);
        }
    }
    outermost
}
