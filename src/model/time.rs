//! Instants and durations, to the microsecond.

use jiff::{civil, tz::Offset, tz::TimeZone};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::{fmt, time::Duration, time::SystemTime};

/// An instant: microseconds since 1970 began, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// No time: that of a record without one, and of the clock before it starts. It precedes all others.
    pub(crate) const NONE: Time = Time(i64::MIN);
    pub(crate) const NEVER: Time = Time(i64::MAX);

    /// The instant this many microseconds after 1970 began.
    pub const fn from_micros(micros: i64) -> Time {
        Time(if micros == i64::MIN { micros + 1 } else { micros })
    }

    /// The instant this many seconds after 1970 began, rounded to the microsecond.
    pub fn from_seconds(seconds: f64) -> Time {
        Time::from_micros((seconds * 1e6).round() as i64)
    }

    /// Microseconds since 1970 began.
    pub const fn micros(self) -> i64 {
        self.0
    }

    /// Seconds since 1970 began.
    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub(crate) fn now() -> Time {
        let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Time(0).plus(since.into())
    }

    /// Seconds, or from 1e11 milliseconds, from 1e14 microseconds, and from 1e17 nanoseconds.
    #[inline]
    pub(crate) fn from_whole_epoch(number: i64) -> Time {
        Time(match number.unsigned_abs() {
            ..100_000_000_000 => number * 1_000_000,
            100_000_000_000..100_000_000_000_000 => number * 1_000,
            100_000_000_000_000..100_000_000_000_000_000 => number,
            _ => number.saturating_add(500).div_euclid(1_000),
        })
    }

    /// As [`from_whole_epoch`](Self::from_whole_epoch), with fractions. `None` if it is no time in any unit.
    pub(crate) fn from_epoch(number: f64) -> Option<Time> {
        let micros = match number.abs() {
            ..1e11 => number * 1e6,
            1e11..1e14 => number * 1e3,
            1e14..1e17 => number,
            1e17..1e20 => number / 1e3,
            _ => return None,
        };
        Some(Time(micros.round() as i64))
    }

    /// An epoch number, or an ISO 8601 date, which is in UTC unless it has an offset.
    pub(crate) fn parse(text: &str) -> Option<Time> {
        let text = text.trim();
        if let Ok(number) = text.parse() {
            return Some(Time::from_whole_epoch(number));
        }
        if let Ok(number) = text.parse() {
            return Time::from_epoch(number);
        }
        let in_utc = || Offset::UTC.to_timestamp(text.parse().ok()?).ok();
        let instant = text.parse::<jiff::Timestamp>().ok().or_else(in_utc)?;
        Some(Time((instant.as_nanosecond() + 500).div_euclid(1_000) as i64))
    }

    #[inline]
    pub(crate) fn known(self) -> Option<Time> {
        (self != Time::NONE).then_some(self)
    }

    /// When a timer set at `self` is due. One set before the clock started is due as soon as it starts.
    #[inline]
    pub(crate) fn plus(self, span: Span) -> Time {
        Time(self.0.saturating_add(span.0))
    }

    /// How long after `earlier` it is. No time has passed if either is missing.
    #[inline]
    pub(crate) fn seconds_since(self, earlier: Time) -> f64 {
        self.known().and(earlier.known()).map_or(0.0, |_| self.0.saturating_sub(earlier.0) as f64 / 1e6)
    }

    #[inline]
    pub(crate) fn minus(self, span: Span) -> Time {
        Time(self.0.saturating_sub(span.0))
    }

    pub(crate) fn plus_seconds(self, seconds: i64) -> Time {
        self.plus(Span(seconds * 1_000_000))
    }

    /// How long after `earlier` it is. Any time is endlessly long after [`Time::NONE`].
    #[inline]
    pub(crate) fn since(self, earlier: Time) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

/// A length of time, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Span(i64);

impl Span {
    pub const ZERO: Span = Span(0);
    pub const MICROSECOND: Span = Span(1);

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn plus(self, other: Span) -> Span {
        Span(self.0.saturating_add(other.0))
    }

    pub const fn from_micros(micros: i64) -> Span {
        Span(micros)
    }

    pub const fn micros(self) -> i64 {
        self.0
    }

    /// Rounds down.
    pub fn from_seconds(seconds: f64) -> Span {
        Span((seconds * 1e6).clamp(0.0, 4e18) as i64)
    }
}

impl From<Duration> for Span {
    /// Rounds up, so that no positive duration becomes zero.
    fn from(duration: Duration) -> Span {
        Span(duration.as_nanos().div_ceil(1_000).min(1 << 62) as i64)
    }
}

/// A duration such as `250ms`, `30s` or `1h 30m`. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = || Duration::try_from_secs_f64(text.trim().parse().ok()?).ok();
    let with_units = || {
        let span = text.trim().parse::<jiff::Span>().ok()?;
        span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
    };
    seconds().or_else(with_units).ok_or_else(|| format!("{text:?} is not a duration such as 250ms, 30s, 5m, 2h or 1d"))
}

/// `Z`, `UTC`, or an offset such as `+02:00`, `-0500`, `+2` or `GMT+5:30`.
pub(crate) fn parse_offset(text: &str) -> Option<Offset> {
    let upper = text.trim().replace('−', "-").to_ascii_uppercase();
    let bare = ["UTC", "GMT", "Z"].iter().find_map(|name| upper.strip_prefix(name)).map(str::trim_start);
    if bare == Some("") {
        return Some(Offset::UTC);
    }
    let (sign, digits) = bare.unwrap_or(&upper).split_at_checked(1)?;
    let sign = [1, -1][["+", "-"].iter().position(|known| *known == sign)?];
    let (hours, minutes) = match digits.split_once(':') {
        Some((hours, rest)) => (hours, rest.strip_suffix(":00").unwrap_or(rest)),
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let (hours, minutes) = (i32::from(hours.parse::<u8>().ok()?), i32::from(minutes.parse::<u8>().ok()?));
    Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok().filter(|_| hours < 24 && minutes < 60)
}

/// A zone by its name in the tz database, or a fixed offset.
pub(crate) fn parse_zone(text: &str) -> Result<TimeZone, String> {
    let zone = parse_offset(text).map(Offset::to_time_zone).or_else(|| TimeZone::get(text).ok());
    zone.ok_or_else(|| "expected a zone such as Europe/Berlin, or an offset such as +01:00".into())
}

/// The text from which [`parse_zone`] makes it again.
pub(crate) fn zone_name(zone: &TimeZone) -> String {
    let offset = || jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(zone.clone()).strftime("%:z").to_string();
    zone.iana_name().map_or_else(offset, String::from)
}

/// A time in a query. A date that has no offset becomes an instant only once the query's zone is known.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum WrittenTime {
    Instant(ExactTime),
    Local(#[serde(serialize_with = "write_local")] civil::DateTime),
}

fn write_local<S: Serializer>(local: &civil::DateTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(local)
}

impl WrittenTime {
    pub fn instant(t: Time) -> WrittenTime {
        WrittenTime::Instant(ExactTime(t))
    }

    pub fn from_json(json: &serde_json::Value) -> Result<WrittenTime, String> {
        let t = Time::deserialize(json).map_err(|error| error.to_string())?;
        let date = json.as_str().map(str::trim).filter(|text| text.parse::<f64>().is_err());
        let local = date.filter(|text| text.parse::<jiff::Timestamp>().is_err()).and_then(|text| text.parse().ok());
        Ok(local.map_or(WrittenTime::instant(t), WrittenTime::Local))
    }

    pub fn in_zone(self, zone: &TimeZone) -> Result<Time, String> {
        match self {
            WrittenTime::Instant(ExactTime(t)) => Ok(t),
            WrittenTime::Local(local) => match zone.to_timestamp(local) {
                Ok(instant) => Ok(Time::from_micros(instant.as_microsecond())),
                Err(_) => Err(format!("the date {local} is out of range")),
            },
        }
    }
}

/// In seconds, with only as many decimals as it has.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (sign, micros) = (if self.0 < 0 { "-" } else { "" }, self.0.unsigned_abs());
        let text = format!("{sign}{}.{:06}", micros / 1_000_000, micros % 1_000_000);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// As seconds.
impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 % 1_000_000 {
            0 => serializer.serialize_i64(self.0 / 1_000_000),
            _ => serializer.serialize_f64(self.seconds()),
        }
    }
}

/// Writes a far time as a date, because as a number it would be rounded, or read back as milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ExactTime(pub Time);

impl Serialize for ExactTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match jiff::Timestamp::from_microsecond(self.0.micros()) {
            Ok(far) if self.0.seconds().abs() > 4e9 => serializer.collect_str(&far),
            _ => self.0.serialize(serializer),
        }
    }
}

/// From an epoch number in seconds, milliseconds, microseconds or nanoseconds, or an ISO 8601 date.
impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Time;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a time in epoch seconds, or an ISO 8601 date")
            }

            fn visit_i64<E>(self, number: i64) -> Result<Time, E> {
                Ok(Time::from_whole_epoch(number))
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Time, E> {
                i64::try_from(number).map_or_else(|_| self.visit_f64(number as f64), |n| Ok(Time::from_whole_epoch(n)))
            }

            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Time, E> {
                Time::from_epoch(number).ok_or_else(|| E::invalid_value(de::Unexpected::Float(number), &self))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Time, E> {
                Time::parse(text).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_and_spelling_gives_the_same_instant() {
        let spellings = [
            "1700000000.25",
            "1700000000250",
            "1700000000250000",
            "1700000000250000000",
            "2023-11-14T22:13:20.25Z",
            "2023-11-14 22:13:20.25",
            "2023-11-14T17:13:20.25-05:00",
        ];
        for text in spellings {
            assert_eq!(Time::parse(text), Some(Time::from_micros(1_700_000_000_250_000)), "{text}");
        }
        for text in ["", "soon", "NaN", "inf", "1e30"] {
            assert_eq!(Time::parse(text), None, "{text}");
        }
    }

    #[test]
    fn prints_as_seconds() {
        let printed = [0, 10_000_000, -1_500_000, 1].map(|micros| Time::from_micros(micros).to_string());
        assert_eq!(printed, ["0", "10", "-1.5", "0.000001"]);
    }

    #[test]
    fn durations_take_units() {
        for (text, seconds) in [("90", 90.0), ("1.5s", 1.5), ("250ms", 0.25), ("5m", 300.0), ("1d", 86_400.0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs_f64(seconds)));
        }
        assert!(parse_duration("-5s").is_err() && parse_duration("long").is_err());
    }
}
