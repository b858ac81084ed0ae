//! The days of a time zone.

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};

/// Days are counted from this one.
const FIRST: Date = Date::constant(1970, 1, 1);

/// The day of a time that is missing, or lies beyond the calendar.
pub(super) const NO_DAY: i32 = i32::MIN;

pub(super) fn date_of(day: i32) -> Option<Date> {
    (day != NO_DAY).then(|| FIRST.saturating_add(day.days()))
}

/// It remembers the last day that it was asked for.
pub(super) struct Days {
    zone: TimeZone,
    day: i32,
    micros: std::ops::Range<i64>,
}

impl Days {
    pub fn new(zone: &TimeZone) -> Days {
        Days { zone: zone.clone(), day: NO_DAY, micros: 0..0 }
    }

    /// The day that has a time, and the time at which the next begins.
    pub fn at(&mut self, t: i64) -> (i32, i64) {
        if !self.micros.contains(&t) {
            let Some(found) = self.find(t) else { return (NO_DAY, i64::MAX) };
            (self.day, self.micros) = found;
        }
        (self.day, self.micros.end)
    }

    fn find(&self, t: i64) -> Option<(i32, std::ops::Range<i64>)> {
        let date = self.zone.to_datetime(Timestamp::from_microsecond(t).ok()?).date();
        // Where clocks skip midnight, the day begins when they have.
        let start_of = |date: Date| Some(self.zone.to_timestamp(date.at(0, 0, 0, 0)).ok()?.as_microsecond());
        let (start, end) = (start_of(date)?, start_of(date.tomorrow().ok()?)?);
        // Clocks that go back over midnight repeat the end of a day, after the next has begun.
        let micros = if t < end { start..end } else { t..t + 1_000_000 };
        Some(((date.duration_since(FIRST).as_hours() / 24) as i32, micros))
    }
}
