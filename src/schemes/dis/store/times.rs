//! What follows from the times of an object's reports: its own time, its age and its speed.

use super::objects::Objects;
use crate::geometry::{Point, Space, prefetch};
use crate::model::{OwnClock, Span, Time};
use crate::schemes::id_table::Slot;
use std::num::NonZeroU64;

#[derive(Clone, Copy)]
struct LastReport {
    clock: OwnClock,
    /// The running time when it came.
    arrived: Time,
}

#[derive(Clone, Copy)]
enum Speed {
    /// It is NaN if there is none.
    Known(f64),
    /// Most speeds are never asked for, so the distance to the present position is left for then.
    Since { from: Point, micros: NonZeroU64 },
}

const NO_SPEED: Speed = Speed::Known(f64::NAN);

pub(super) struct ObjectTimes {
    space: Space,
    /// The clock up to which the timers have fired.
    clock: Time,
    /// The *running time*, by which objects age, is the clock less this.
    paused: Span,
    /// By slot, up to the last whose report has not come just at its `t`. In a sorted file all do.
    reports: Vec<LastReport>,
    /// By slot, up to the last that has had one.
    speeds: Vec<Speed>,
}

impl ObjectTimes {
    pub fn new(space: Space) -> ObjectTimes {
        ObjectTimes { space, clock: Time::NONE, paused: Span::ZERO, reports: Vec::new(), speeds: Vec::new() }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(report) = self.reports.get(slot as usize) {
            prefetch(report);
        }
        if let Some(speed) = self.speeds.get(slot as usize) {
            prefetch(speed);
        }
    }
}

impl Default for ObjectTimes {
    fn default() -> ObjectTimes {
        ObjectTimes::new(Space::default())
    }
}

impl Objects {
    pub fn in_space(space: Space) -> Objects {
        let mut objects = Objects::default();
        objects.times = ObjectTimes::new(space);
        objects
    }

    /// Ages are as of this clock.
    pub fn clock(&self) -> Time {
        self.times.clock
    }

    pub fn set_clock(&mut self, clock: Time) {
        self.times.clock = clock;
    }

    /// Sets the clock anew, while no object ages. If that is backwards, the times of devices stay as they are.
    pub fn shift_clock(&mut self, clock: Time, by: Span) {
        (self.times.clock, self.times.paused) = (clock, self.times.paused.plus(by));
        if by < Span::ZERO {
            for report in self.times.reports.iter_mut().filter(|report| report.clock.lag != Span::ZERO) {
                report.clock.lag = report.clock.lag.plus(by);
            }
        }
    }

    #[inline(always)]
    pub fn running_time(&self, clock: Time) -> Time {
        clock.minus(self.times.paused)
    }

    /// The clock at a running time.
    #[inline(always)]
    pub fn clock_at(&self, running: Time) -> Time {
        running.plus(self.times.paused)
    }

    #[inline(always)]
    fn last_report(&self, slot: Slot) -> LastReport {
        let punctual = |t| LastReport { clock: OwnClock::punctual(t), arrived: t };
        self.times.reports.get(slot as usize).copied().unwrap_or_else(|| punctual(self[slot].t))
    }

    #[inline(always)]
    pub fn own_clock(&self, slot: Slot) -> OwnClock {
        self.last_report(slot).clock
    }

    /// The running time at an object's last report.
    #[inline(always)]
    pub fn arrived(&self, slot: Slot) -> Time {
        self.last_report(slot).arrived
    }

    pub fn age(&self, slot: Slot) -> Span {
        self.running_time(self.times.clock).since(self.arrived(slot)).max(Span::ZERO)
    }

    /// Records that are dated before `t` are stale from now on.
    #[inline(always)]
    pub fn set_times(&mut self, slot: Slot, t: Time, clock: OwnClock, arrived: Time) {
        self[slot].t = t;
        if let Some(report) = self.times.reports.get_mut(slot as usize) {
            *report = LastReport { clock, arrived };
        } else if (clock != OwnClock::punctual(t)) | (arrived != t) {
            self.add_reports_up_to(slot);
            self.times.reports[slot as usize] = LastReport { clock, arrived };
        }
    }

    #[inline(never)]
    fn add_reports_up_to(&mut self, slot: Slot) {
        for other in self.times.reports.len() as Slot..=slot {
            self.times.reports.push(self.last_report(other));
        }
    }

    pub fn speed(&self, slot: Slot) -> Option<f64> {
        match *self.times.speeds.get(slot as usize)? {
            Speed::Known(speed) => (!speed.is_nan()).then_some(speed),
            Speed::Since { from, micros } => {
                Some((self.times.space.distance(from, self[slot].at) / (micros.get() as f64 / 1e6)).min(f64::MAX))
            }
        }
    }

    pub fn set_speed(&mut self, slot: Slot, speed: Option<f64>) {
        if speed.is_some() || (slot as usize) < self.times.speeds.len() {
            *self.speed_mut(slot) = speed.map_or(NO_SPEED, Speed::Known);
        }
    }

    #[inline]
    fn speed_mut(&mut self, slot: Slot) -> &mut Speed {
        let speeds = &mut self.times.speeds;
        speeds.resize(speeds.len().max(slot as usize + 1), NO_SPEED);
        &mut speeds[slot as usize]
    }

    /// Notes that an object, which is still where it was, is about to report with the date `t`.
    #[inline]
    pub fn begin_leg(&mut self, slot: Slot, t: Time) {
        let (from, heard) = (self[slot].at, self.own_clock(slot).heard);
        match NonZeroU64::new(t.since(heard).micros().max(0) as u64).filter(|_| heard != Time::NONE) {
            Some(micros) => *self.speed_mut(slot) = Speed::Since { from, micros },
            None => self.set_speed(slot, self.speed(slot)),
        }
    }
}
