//! Notices when the machine's clock is set, or the machine has been asleep.

use crate::model::Time;
use std::time::Instant;

/// A clock that is slewed stays far within this many seconds from one reading to the next.
const TOLERANCE: f64 = 2.0;

/// Compares the wall clock with one that cannot be set.
pub(super) struct JumpDetector {
    wall: Time,
    monotonic: Instant,
}

impl JumpDetector {
    pub fn new(wall: Time, monotonic: Instant) -> JumpDetector {
        JumpDetector { wall, monotonic }
    }

    /// Takes a reading of both. If the wall clock has leapt since the last, it gives by how many seconds.
    pub fn observe(&mut self, wall: Time, monotonic: Instant) -> Option<f64> {
        let leap = wall.seconds_since(self.wall) - (monotonic - self.monotonic).as_secs_f64();
        *self = JumpDetector { wall, monotonic };
        (leap.abs() > TOLERANCE).then_some(leap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn a_leap_either_way_is_told_once_and_a_long_pause_is_none() {
        let start = Instant::now();
        let mut detector = JumpDetector::new(Time::from_seconds(1000.0), start);
        let readings = [(1001.0, 1), (1601.0, 601), (9602.0, 602), (9603.0, 603), (1604.0, 604), (1604.5, 605)];
        let leaps = readings
            .map(|(wall, elapsed)| detector.observe(Time::from_seconds(wall), start + Duration::from_secs(elapsed)));
        assert_eq!(leaps, [None, None, Some(8000.0), None, Some(-8000.0), None]);
    }
}
