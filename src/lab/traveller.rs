//! Movement at a steady speed, in straight legs.

use super::roads::{Junction, Roads};
use crate::geometry::Point;
use fastrand::Rng;

/// Bounds the work of one advance, however short the legs are. The rest of the time is spent waiting.
const MAX_LEGS: usize = 64;

#[derive(Clone, Debug)]
pub(super) struct Traveller {
    goal: Point,
    /// The unit vector towards the goal.
    heading: Point,
    /// The distance to the goal.
    remaining: f64,
    speed: f64,
    /// On roads, where the leg began and where it ends.
    road: [Junction; 2],
}

impl Traveller {
    pub fn new(at: Point, speed: f64) -> Traveller {
        Traveller { goal: at, heading: Point::new(0.0, 0.0), remaining: 0.0, speed, road: [0; 2] }
    }

    /// A traveller somewhere on a road that leaves the junction.
    pub fn on_road(roads: &Roads, junction: Junction, speed: f64, rng: &mut Rng) -> Traveller {
        Traveller::between(roads, [junction, roads.random_turn(junction, junction, rng)], speed, rng)
    }

    /// A traveller somewhere on the way from one junction to its neighbour.
    pub fn between(roads: &Roads, road: [Junction; 2], speed: f64, rng: &mut Rng) -> Traveller {
        let mut traveller = Traveller { road, ..Traveller::new(roads.position(road[0]), speed) };
        traveller.head_for(roads.position(road[1]));
        traveller.remaining *= rng.f64();
        traveller
    }

    pub fn speed(&self) -> f64 {
        self.speed
    }

    #[inline]
    pub fn position(&self) -> Point {
        Point::new(self.goal.x - self.heading.x * self.remaining, self.goal.y - self.heading.y * self.remaining)
    }

    /// Travels on. On reaching a goal, it asks `next` for the one after.
    #[inline]
    pub fn advance(&mut self, seconds: f64, mut next: impl FnMut(Point) -> Point) {
        let mut distance = self.speed * seconds;
        for _ in 0..MAX_LEGS {
            if distance <= self.remaining {
                self.remaining -= distance;
                return;
            }
            distance -= self.remaining;
            self.head_for(next(self.goal));
        }
    }

    /// Travels on, and turns at random at each junction.
    #[inline]
    pub fn drive(&mut self, seconds: f64, roads: &Roads, rng: &mut Rng) {
        let mut road = self.road;
        self.advance(seconds, |_| {
            road = [road[1], roads.random_turn(road[0], road[1], rng)];
            roads.position(road[1])
        });
        self.road = road;
    }

    #[inline]
    fn head_for(&mut self, goal: Point) {
        let (dx, dy) = (goal.x - self.goal.x, goal.y - self.goal.y);
        let length = (dx * dx + dy * dy).sqrt();
        let scale = if length > 0.0 { 1.0 / length } else { 0.0 };
        self.goal = goal;
        self.heading = Point::new(dx * scale, dy * scale);
        self.remaining = length;
    }
}
