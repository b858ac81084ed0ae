//! When two things that move along straight lines are near each other.
//!
//! On the globe this works with positions in three dimensions, where the antimeridian and the poles are like any other
//! place. A line that is straight in degrees is a curve there, and is halved until its chords are close enough to it.

use super::space::EARTH_RADIUS;
use super::{Point, Space};

/// A line is halved at most this often. That leaves an error of a metre or two on the way half round the globe.
const MOST_HALVINGS: u32 = 12;

type Vector = [f64; 3];

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

fn between([a, b]: [Vector; 2], share: f64) -> Vector {
    [0, 1, 2].map(|axis| a[axis] + share * (b[axis] - a[axis]))
}

impl Space {
    /// The position at a share of the straight way from one to another, which is the shorter way round the globe.
    #[inline]
    pub(crate) fn along(self, [from, to]: [Point; 2], share: f64) -> Point {
        if share >= 1.0 {
            return to;
        }
        let ([a, b], _) = self.way_between(from, to);
        self.wrapped(Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y)))
    }

    /// Takes a longitude that is up to a turn too far east or west back to within ±180.
    #[inline]
    pub(crate) fn wrapped(self, at: Point) -> Point {
        if self == Space::Geo && at.x.abs() > 180.0 { Point::new(at.x - 360f64.copysign(at.x), at.y) } else { at }
    }

    fn vector(self, at: Point) -> Vector {
        if self == Space::Plane {
            return [at.x, at.y, 0.0];
        }
        let ((sin_lon, cos_lon), (sin_lat, cos_lat)) = (at.x.to_radians().sin_cos(), at.y.to_radians().sin_cos());
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat].map(|part| part * EARTH_RADIUS)
    }

    /// The length of the chord under a distance.
    fn chord_of(self, distance: f64) -> f64 {
        match self {
            Space::Geo => 2.0 * EARTH_RADIUS * (distance / (2.0 * EARTH_RADIUS)).min(std::f64::consts::FRAC_PI_2).sin(),
            Space::Plane => distance,
        }
    }

    fn arc_of(self, chord: f64) -> f64 {
        match self {
            Space::Geo => 2.0 * EARTH_RADIUS * (chord / (2.0 * EARTH_RADIUS)).min(1.0).asin(),
            Space::Plane => chord,
        }
    }
}

/// Something that goes from one position to another at an even pace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Motion {
    space: Space,
    line: [Point; 2],
    ends: [Vector; 2],
    /// How far it may be from where it would be on its chord.
    bulge: f64,
}

/// A part of their ways on which two motions are near each other. The shares count from 0 to 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Approach {
    pub shares: [f64; 2],
    /// Where they are closest, and how far apart they are there.
    pub closest_share: f64,
    pub least_distance: f64,
}

impl Motion {
    pub fn new(space: Space, line: [Point; 2]) -> Motion {
        Motion::with_ends(space, line, line.map(|end| space.vector(end)))
    }

    /// The motion from where this one ends.
    pub fn on_to(&self, to: Point) -> Motion {
        Motion::with_ends(self.space, [self.line[1], to], [self.ends[1], self.space.vector(to)])
    }

    fn with_ends(space: Space, line: [Point; 2], ends: [Vector; 2]) -> Motion {
        let mut bulge = 0.0;
        if space == Space::Geo {
            // A curve strays from its chord by at most an eighth of its greatest second derivative.
            let ([a, b], _) = space.way_between(line[0], line[1]);
            let (lon, lat) = ((b.x - a.x).abs().to_radians(), (b.y - a.y).abs().to_radians());
            let cosine = (ends[0][0] * ends[0][0] + ends[0][1] * ends[0][1]).sqrt() / EARTH_RADIUS + lat;
            bulge = EARTH_RADIUS / 8.0 * (lat * lat + 2.0 * lat * lon + lon * lon * cosine.min(1.0));
        }
        Motion { space, line, ends, bulge }
    }

    pub fn line(&self) -> [Point; 2] {
        self.line
    }

    /// The corners of a box in three dimensions that holds it, and all within a distance of it.
    pub fn bounds(&self, distance: f64) -> [[f64; 3]; 2] {
        let ([a, b], pad) = (self.ends, (distance + self.bulge) * (1.0 + 1e-6));
        [[0, 1, 2].map(|axis| a[axis].min(b[axis]) - pad), [0, 1, 2].map(|axis| a[axis].max(b[axis]) + pad)]
    }

    /// The motion between two shares of this one. Its chord will do if it is within `tolerance` of that.
    pub fn part(&self, shares: [f64; 2], tolerance: f64) -> Motion {
        if shares == [0.0, 1.0] {
            return *self;
        }
        let line = shares.map(|share| self.space.along(self.line, share));
        if self.bulge <= tolerance / 2.0 {
            return Motion { line, ends: shares.map(|share| between(self.ends, share)), ..*self };
        }
        Motion::new(self.space, line)
    }

    /// As [`approaches`](Self::approaches) of their [`part`](Self::part)s, but false at little cost if there is none.
    #[inline]
    pub fn may_approach(&self, shares: [f64; 2], other: &Motion, other_shares: [f64; 2], distance: f64) -> bool {
        let apart = [0, 1].map(|end| minus(between(self.ends, shares[end]), between(other.ends, other_shares[end])));
        closest(apart).1 - self.bulge - other.bulge <= distance * (1.0 + 1e-6)
    }

    /// Visits in order the parts on which it is within a distance of another motion of the same duration. To touch that
    /// distance for an instant does not count. `tolerance` bounds the error of distances on the globe.
    pub fn approaches(&self, other: &Motion, distance: f64, tolerance: f64, mut visit: impl FnMut(Approach)) {
        let mut open: Option<Approach> = None;
        let mut add = |next: Approach| match &mut open {
            Some(open) if open.shares[1] == next.shares[0] => {
                open.shares[1] = next.shares[1];
                if next.least_distance < open.least_distance {
                    (open.closest_share, open.least_distance) = (next.closest_share, next.least_distance);
                }
            }
            _ => open.replace(next).into_iter().for_each(&mut visit),
        };
        search([self, other], [0.0, 1.0], self.space.chord_of(distance), tolerance, &mut add);
        open.into_iter().for_each(visit);
    }
}

/// The share at which a line comes closest to the origin, and how close.
#[inline]
fn closest(line: [Vector; 2]) -> (f64, f64) {
    let step = minus(line[1], line[0]);
    let square = dot(step, step);
    let share = if square > 0.0 { (-dot(line[0], step) / square).clamp(0.0, 1.0) } else { 0.0 };
    let nearest = between(line, share);
    (share, dot(nearest, nearest).sqrt())
}

/// The shares between which a line is within a radius of the origin, if that is for more than an instant.
pub(super) fn shares_in_ball([from, to]: [Vector; 2], radius: f64) -> Option<[f64; 2]> {
    let step = minus(to, from);
    let square = dot(step, step);
    let [starts_in, ends_in] = [from, to].map(|end| dot(end, end) <= radius * radius);
    if starts_in && ends_in || square == 0.0 {
        return starts_in.then_some([0.0, 1.0]);
    }
    // Measured from the closest point, a small ball is not lost in the rounding of a long line.
    let middle = -dot(from, step) / square;
    let nearest = between([from, to], middle);
    let half = ((radius * radius - dot(nearest, nearest)) / square).max(0.0).sqrt();
    let low = if starts_in { 0.0 } else { (middle - half).max(0.0) };
    let high = if ends_in { 1.0 } else { (middle + half).min(1.0) };
    (low < high).then_some([low, high])
}

/// The motions are the parts of two others between the shares `within`.
fn search([one, other]: [&Motion; 2], within: [f64; 2], chord: f64, tolerance: f64, visit: &mut impl FnMut(Approach)) {
    let apart = [0, 1].map(|end| minus(one.ends[end], other.ends[end]));
    let ((share, least), bulge) = (closest(apart), one.bulge + other.bulge);
    let scaled = |share: f64| within[0] + share * (within[1] - within[0]);
    if least - bulge > chord {
        return;
    }
    if bulge > tolerance && within[1] - within[0] > 0.5f64.powi(MOST_HALVINGS as i32) {
        for half in [[0.0, 0.5], [0.5, 1.0]] {
            let parts = [&one.part(half, tolerance), &other.part(half, tolerance)];
            search(parts, half.map(scaled), chord, tolerance, visit);
        }
    } else if let Some(shares) = shares_in_ball(apart, chord) {
        let least_distance = one.space.arc_of(least);
        visit(Approach { shares: shares.map(scaled), closest_share: scaled(share), least_distance });
    }
}
