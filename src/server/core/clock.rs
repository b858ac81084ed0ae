//! Notices when time has passed in which the server could not read, and when the machine's clock is set.

use crate::model::Time;
use std::time::{Duration, Instant};

/// A clock that is slewed stays far within this many seconds from one reading to the next.
const TOLERANCE: f64 = 2.0;
/// A server that takes records is never this late with a reading of the clock.
const LONGEST_DELAY: Duration = Duration::from_millis(200);

/// A stretch of the wall clock in which no report could have been heard.
#[derive(Debug, PartialEq)]
pub(super) enum Discontinuity {
    /// The clock was set by this many seconds, or the machine has been asleep.
    Leap(f64),
    /// The process was paused, its log could not be written, or it was busy with one batch.
    Stall(Duration),
}

/// Compares each reading of the wall clock with the last, and with a clock that cannot be set.
pub(super) struct ClockWatch {
    wall: Time,
    monotonic: Instant,
    period: Duration,
}

impl ClockWatch {
    pub fn new(wall: Time, monotonic: Instant) -> ClockWatch {
        ClockWatch { wall, monotonic, period: Duration::ZERO }
    }

    pub fn since_last_reading(&self) -> Duration {
        self.monotonic.elapsed()
    }

    /// `period` is how long it may be from now until the next reading, if nothing holds that up.
    pub fn observe(&mut self, wall: Time, monotonic: Instant, period: Duration) -> Option<Discontinuity> {
        let elapsed = monotonic - self.monotonic;
        let leap = wall.seconds_since(self.wall) - elapsed.as_secs_f64();
        let longest = self.period.max(period) + LONGEST_DELAY;
        *self = ClockWatch { wall, monotonic, period };
        if leap.abs() > TOLERANCE {
            return Some(Discontinuity::Leap(leap));
        }
        (elapsed > longest).then_some(Discontinuity::Stall(elapsed))
    }
}

#[cfg(test)]
mod tests {
    use super::Discontinuity::{Leap, Stall};
    use super::*;

    #[test]
    fn a_leap_either_way_and_a_pause_are_each_told_once() {
        let start = Instant::now();
        let mut watch = ClockWatch::new(Time::from_seconds(1000.0), start);
        let readings = [0.125, 600.125, 600.25, 600.375, 600.5, 600.625].into_iter();
        let offsets = [1000.0, 1000.0, 9000.0, 9000.0, 1000.0, 1000.0];
        let seen = readings.zip(offsets).map(|(elapsed, offset)| {
            watch.observe(
                Time::from_seconds(offset + elapsed),
                start + Duration::from_secs_f64(elapsed),
                Duration::ZERO,
            )
        });
        assert!(seen.eq([
            None,
            Some(Stall(Duration::from_secs(600))),
            Some(Leap(8000.0)),
            None,
            Some(Leap(-8000.0)),
            None
        ]));
    }
}
