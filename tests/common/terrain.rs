//! Where a scenario plays. Most coordinates lie on a lattice, so boundaries are hit and distances tie.

use super::event::Point;
use super::shapes::{EARTH_RADIUS, wrapped};
use fastrand::Rng;
use rangewatch::Space;

/// The lattice reaches this many units from its origin.
const REACH: i32 = 16;

/// Origins and units.
const PLANES: [(Point, f64); 6] = [
    ([0.0, 0.0], 1.0),
    ([0.3, -0.7], 0.1),
    ([1024.0, -4096.0], 1.0 / (1u64 << 30) as f64),
    ([-3e9, 5e9], 2.0),
    ([0.0, 0.0], 1e30),
    ([0.0, 0.0], 1e-30),
];
const GLOBES: [(Point, f64); 8] = [
    ([13.375, 52.5], 1.0 / 4096.0),
    ([180.0, -17.0], 1.0 / 64.0),
    ([0.0, 0.0], 8.0),
    ([20.0, 89.5], 1.0 / 16.0),
    ([0.0, 0.0], 1.0 / 1024.0),
    ([-180.0, -86.0], 0.5),
    ([-70.66, -33.45], 1e-6),
    ([179.0, 65.0], 0.25),
];

pub struct Terrain {
    pub space: Space,
    origin: Point,
    unit: Point,
    /// Where objects pile up.
    hubs: [Point; 3],
    /// Points on the boundaries of recent queries.
    landmarks: Vec<Point>,
}

impl Terrain {
    /// Successive numbers go through all the places of a space.
    pub fn new(space: Space, number: u64, rng: &mut Rng) -> Terrain {
        let places: &[(Point, f64)] = if space == Space::Geo { &GLOBES } else { &PLANES };
        let (origin, unit) = places[number as usize % places.len()];
        let unit = match space {
            // Around a pole, the lattice goes all the way round.
            Space::Geo if origin[1].abs() > 80.0 => [11.25, unit],
            Space::Geo if unit > 4.0 => [11.25, 5.625],
            _ => [unit, unit],
        };
        let mut terrain = Terrain { space, origin, unit, hubs: [origin; 3], landmarks: Vec::new() };
        terrain.hubs = [(); 3].map(|()| terrain.node(rng));
        terrain
    }

    /// Zooms in or out, or moves away.
    pub fn migrate(&mut self, rng: &mut Rng) {
        let zoom = [1.0 / 64.0, 1.0 / 8.0, 1.0, 8.0, 64.0][rng.usize(..5)];
        let (stride, largest) = if self.space == Space::Geo { (1, 11.25) } else { (8, 1e60) };
        if zoom == 1.0 {
            self.origin = self.position(self.offset(self.origin, [stride * REACH, -stride * REACH].map(f64::from)));
        } else if self.unit[0] * zoom <= largest && self.unit[1] * zoom > self.origin[0].abs() * 1e-13 {
            self.unit = self.unit.map(|unit| unit * zoom);
        }
        self.hubs = [(); 3].map(|()| self.node(rng));
    }

    /// A number of units as a distance.
    pub fn length(&self, units: f64) -> f64 {
        units * if self.space == Space::Geo { self.unit[1].to_radians() * EARTH_RADIUS } else { self.unit[1] }
    }

    /// Moved by some units. Its longitude may run past ±180, as a shape's may.
    pub fn offset(&self, from: Point, units: Point) -> Point {
        let [x, y] = [0, 1].map(|axis| from[axis] + units[axis] * self.unit[axis]);
        if self.space == Space::Geo { [x.clamp(-360.0, 360.0), y.clamp(-90.0, 90.0)] } else { [x, y] }
    }

    /// Up to `reach` whole units away.
    pub fn near(&self, from: Point, reach: i32, rng: &mut Rng) -> Point {
        self.offset(from, [(); 2].map(|()| rng.i32(-reach..=reach).into()))
    }

    pub fn node(&self, rng: &mut Rng) -> Point {
        self.near(self.origin, REACH, rng)
    }

    /// Where a query is likely to meet objects.
    pub fn site(&self, rng: &mut Rng) -> Point {
        if rng.bool() { self.near(self.hubs[rng.usize(..3)], 2, rng) } else { self.node(rng) }
    }

    pub fn mark(&mut self, landmark: Point, rng: &mut Rng) {
        if self.landmarks.len() == 64 {
            self.landmarks.swap_remove(rng.usize(..64));
        }
        self.landmarks.push(landmark);
    }

    /// Where an object goes next.
    pub fn destination(&self, from: Option<Point>, rng: &mut Rng) -> Point {
        let (hub, landmark) = (self.hubs[rng.usize(..3)], rng.choice(&self.landmarks).copied());
        let scatter = [(); 2].map(|()| rng.f64() * 2.0 - 1.0);
        let at_home = |at: &Point| (at[1] - self.origin[1]).abs() <= self.unit[1] * f64::from(REACH + 4);
        self.position(match (rng.u32(..100), from.filter(at_home), landmark) {
            (0..5, Some(from), _) => from,
            (5..35, Some(from), _) => self.near(from, 2, rng),
            (35..45, Some(from), _) => self.offset(from, scatter),
            (45..57, _, Some(landmark)) => landmark,
            (57..62, _, Some(landmark)) => landmark.map(|value| self.neighbouring_float(value, rng)),
            (62..70, ..) => hub,
            (70..78, ..) => self.offset(hub, scatter.map(|units| units / 64.0)),
            (78, ..) if self.space == Space::Geo => [(scatter[0] * 2.0).round() * 90.0, scatter[1].round() * 90.0],
            (78, ..) => self.offset(self.origin, scatter.map(|units| units * 1e12)),
            (79..86, ..) => self.offset(self.node(rng), scatter),
            _ => self.node(rng),
        })
    }

    /// Next to zero it stays clear of subnormal numbers, whose products vanish.
    fn neighbouring_float(&self, value: f64, rng: &mut Rng) -> f64 {
        let step = (value.abs().next_up() - value.abs()).max(self.unit[1] * 1e-17);
        value + step * f64::from(rng.i8(-1..=1))
    }

    fn position(&self, [x, y]: Point) -> Point {
        wrapped(self.space, [x, if self.space == Space::Geo { y.clamp(-90.0, 90.0) } else { y }])
    }
}
