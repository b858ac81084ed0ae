//! Counts, lengths of time and dates as people write them.

use crate::model::Time;
use jiff::{Timestamp, tz::TimeZone};

/// With commas between the thousands.
pub(super) fn count(number: usize) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", count(number / 1000), number % 1000) }
}

/// Microseconds, in the two largest units up to hours.
pub(super) fn duration(micros: Option<i64>) -> String {
    let Some(micros) = micros else { return "–".into() };
    let seconds = (micros as f64 / 1e6).round() as usize;
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, 0, seconds) => format!("{seconds} s"),
        (0, minutes, seconds) => format!("{minutes} min {seconds:02} s"),
        (hours, minutes, _) => format!("{} h {minutes:02} min", count(hours)),
    }
}

/// By a strftime pattern.
pub(super) fn date(t: Time, zone: &TimeZone, pattern: &str) -> String {
    match Timestamp::from_microsecond(t.micros()) {
        Ok(instant) => instant.to_zoned_datetime(zone.clone()).strftime(pattern).to_string(),
        Err(_) => t.to_string(),
    }
}
