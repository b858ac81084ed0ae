//! Draws random positions in the square.

use super::options::Placement;
use crate::geometry::Point;
use fastrand::Rng;
use std::f64::consts::TAU;

/// The Zipf placement has this many districts along each side.
const DISTRICTS: u32 = 32;
/// The standard deviation of the Gaussian placement, as a share of the side.
const SPREAD: f64 = 1.0 / 8.0;

pub(super) struct PositionSampler {
    placement: Placement,
    side: f64,
    /// The districts from the most popular down, each after the sum of the weights so far.
    districts: Vec<(f64, u32)>,
}

impl PositionSampler {
    /// With the same seed, the same districts are popular.
    pub fn new(placement: Placement, side: f64, seed: u64) -> PositionSampler {
        let mut order: Vec<u32> = (0..DISTRICTS * DISTRICTS).collect();
        Rng::with_seed(seed).shuffle(&mut order);
        let sums = (1..).scan(0.0, |sum, rank: u32| {
            *sum += 1.0 / f64::from(rank);
            Some(*sum)
        });
        PositionSampler { placement, side, districts: sums.zip(order).collect() }
    }

    pub fn draw(&self, rng: &mut Rng) -> Point {
        let [x, y] = match self.placement {
            Placement::Uniform => [rng.f64(), rng.f64()],
            Placement::Gaussian => loop {
                let (reach, (sin, cos)) = ((-2.0 * rng.f64().ln()).sqrt() * SPREAD, (TAU * rng.f64()).sin_cos());
                let shares = [0.5 + reach * cos, 0.5 + reach * sin];
                if shares.iter().all(|share| (0.0..=1.0).contains(share)) {
                    break shares;
                }
            },
            Placement::Zipf => {
                let drawn = rng.f64() * self.districts[self.districts.len() - 1].0;
                let (_, district) = self.districts[self.districts.partition_point(|(sum, _)| *sum < drawn)];
                [district % DISTRICTS, district / DISTRICTS]
                    .map(|line| (f64::from(line) + rng.f64()) / f64::from(DISTRICTS))
            }
        };
        Point::new(x * self.side, y * self.side)
    }

    /// A position `length` away in a random direction, bouncing off the sides.
    #[inline]
    pub fn random_step(&self, from: Point, length: f64, rng: &mut Rng) -> Point {
        // Drawing from a disc is several times faster than a sine and a cosine.
        let (dx, dy, square) = loop {
            let (dx, dy) = (f64::from(rng.i32(..)), f64::from(rng.i32(..)));
            let square = dx * dx + dy * dy;
            if square > 0.0 && square <= f64::from(i32::MAX).powi(2) {
                break (dx, dy, square);
            }
        };
        let scale = length / square.sqrt();
        let bounced = |value: f64| value.abs().min(2.0 * self.side - value.abs()).max(0.0);
        Point::new(bounced(from.x + dx * scale), bounced(from.y + dy * scale))
    }
}
