//! Counts, lengths and dates as people write them.

use crate::geometry::Space;
use crate::model::Time;
use jiff::{Timestamp, tz::TimeZone};

/// With commas between the thousands.
pub(super) fn count(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", count(number / 1000), number % 1000) }
}

/// Microseconds, in the two largest units up to hours. A negative number stands for none.
pub(super) fn duration(micros: i64) -> String {
    let seconds = (micros as f64 / 1e6).round() as u64;
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        _ if micros < 0 => "–".into(),
        (0, 0, seconds) => format!("{seconds} s"),
        (0, minutes, 0) => format!("{minutes} min"),
        (0, minutes, seconds) => format!("{minutes} min {seconds:02} s"),
        (hours, 0, _) => format!("{} h", count(hours)),
        (hours, minutes, _) => format!("{} h {minutes:02} min", count(hours)),
    }
}

/// On the plane it has no unit.
pub(super) fn distance(length: f64, space: Space) -> String {
    let number = |value: f64| match value {
        ..1.0 => format!("{}", (value * 1e3).round() / 1e3),
        1.0..100.0 => format!("{}", (value * 10.0).round() / 10.0),
        _ => count(value.round() as u64),
    };
    match space {
        Space::Geo if length >= 1000.0 => format!("{} km", number(length / 1000.0)),
        Space::Geo => format!("{} m", number(length)),
        Space::Plane => number(length),
    }
}

/// By a strftime pattern.
pub(super) fn date(micros: i64, zone: &TimeZone, pattern: &str) -> String {
    match Timestamp::from_microsecond(micros) {
        Ok(instant) => instant.to_zoned_datetime(zone.clone()).strftime(pattern).to_string(),
        Err(_) => Time::from_micros(micros).to_string(),
    }
}
