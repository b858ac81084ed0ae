//! From cells to instants, in the notation and the zone of their field.

use super::cell::TypedCell;
use super::dates::{DateOrders, Moment};
use super::numbers::narrow;
use super::units::Dimension;
use crate::formats::options::{InputOptions, Pass};
use crate::model::Time;
use crate::text::excerpt;
use jiff::civil::{self, DateTime};
use jiff::{SignedDuration, Timestamp, fmt::strtime, tz::TimeZone};

/// This lies in the year 8307.
const LAST_MICROS: i64 = 200_000_000_000_000_000;
const OUT_OF_RANGE: &str = "lies outside the calendar";

/// How a field writes its times.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Notation {
    /// A number since 1970 in the unit that its size implies, or a date in any known form.
    Usual,
    Pattern(String),
    /// A count of units of this many seconds, since a time.
    Count(f64, Moment),
    /// The days of a spreadsheet, with the time of day as their fraction.
    SpreadsheetDays,
    /// A time of day as one number: 81000 for 8:10, or without seconds 810.
    ClockDigits {
        has_seconds: bool,
    },
    /// A time of day as a count of units of this many seconds.
    SinceMidnight(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TimeStyle {
    pub notation: Notation,
    /// The zone of the times that name none. `None` is UTC.
    pub zone: Option<TimeZone>,
    pub orders: DateOrders,
}

/// Whether a number could be the digits of a date. It is a quick test, which today's epoch times all fail.
pub(crate) fn may_be_date_digits(number: f64) -> bool {
    [1.9e7..2.1e7, 1.9e9..2.1e9, 1e11..3.2e11, 1e13..3.2e13, 1.9e16..2.1e16].iter().any(|range| range.contains(&number))
}

impl TimeStyle {
    /// The style that the flags give.
    pub fn new(options: &InputOptions) -> TimeStyle {
        let notation = match options.time_format.as_deref().map(|text| (text, Dimension::Time.size_of(text))) {
            None => Notation::Usual,
            Some(("spreadsheet", _)) => Notation::SpreadsheetDays,
            Some((_, Some(seconds))) => Notation::Count(seconds, Moment::Instant(Time::from_micros(0))),
            Some((pattern, None)) => Notation::Pattern(pattern.into()),
        };
        TimeStyle { notation, zone: options.timezone.clone(), orders: DateOrders::ANY }
    }

    pub fn with(&self, notation: Notation) -> TimeStyle {
        TimeStyle { notation, zone: self.zone.clone(), orders: self.orders }
    }

    pub fn has_pattern(&self) -> bool {
        matches!(self.notation, Notation::Pattern(_))
    }

    /// What a cell that is not blank says.
    pub fn moment(&self, cell: &TypedCell) -> Result<Moment, String> {
        self.read(cell).map_err(|cause| format!("the time {} {cause}", excerpt(&cell.text())))
    }

    fn read(&self, cell: &TypedCell) -> Result<Moment, String> {
        let clock = |seconds: f64| {
            let since = SignedDuration::try_from_secs_f64((seconds * 1e3).round() / 1e3).ok()?;
            Some(Moment::Clock(civil::Time::midnight().checked_add(since).ok()?, None))
        };
        // Most dates look like this, which no number does.
        if self.notation == Notation::Usual
            && let Some(text) = cell.as_str()
            && let [_, _, _, _, b'-', _, _, b'-', ..] = text.as_bytes()
            && let Some(moment) = Moment::of_iso(text)
        {
            return Ok(moment);
        }
        let moment = match (cell, &self.notation, cell.number()) {
            (TypedCell::Instant(micros), ..) => cell.civil().map(|_| Moment::Instant(Time::from_micros(*micros))),
            (TypedCell::Civil(_) | TypedCell::Date(_), ..) => cell.civil().and_then(|civil| Moment::on(civil, None)),
            (TypedCell::TimeOfDay(_), ..) => cell.civil().map(|civil| Moment::Clock(civil.time(), None)),
            (_, Notation::Pattern(pattern), number) => match read_by_pattern(pattern, &cell.text()) {
                // The records of one stream may have numbers beside its dates.
                Err(_)
                    if cell.as_str().is_none()
                        && number.is_some_and(|it| !may_be_date_digits(it) && !(1e4..1e8).contains(&it)) =>
                {
                    number.and_then(Time::from_epoch).map(Moment::Instant)
                }
                result => return result.map_err(|error| format!("does not fit --time-format: {error}")),
            },
            (TypedCell::Integer(number), Notation::Usual, _) => Some(Moment::Instant(Time::from_whole_epoch(*number))),
            (_, Notation::Usual, Some(number)) => {
                let whole = cell.as_str().and_then(|text| text.parse().ok()).map(Time::from_whole_epoch);
                whole.or_else(|| Time::from_epoch(number)).map(Moment::Instant)
            }
            (_, &Notation::Count(unit, origin), Some(number)) => after(origin, number * unit),
            (_, Notation::SpreadsheetDays, Some(days)) => {
                // Days are cut to some decimals, and a time that near to a whole second was one.
                let decimals = cell.text().rsplit_once(['.', ',']).map_or(0, |(_, fraction)| fraction.len() as i32);
                let (seconds, error) = (days * 86_400.0, 43_200.0 / 10f64.powi(decimals));
                let is_whole = (seconds - seconds.round()).abs() <= error;
                let seconds = if is_whole { seconds.round() } else { (seconds * 1e3).round() / 1e3 };
                after(Moment::Civil(civil::date(1899, 12, 30).into()), seconds)
            }
            (_, &Notation::ClockDigits { has_seconds }, Some(number)) => {
                let digits = if has_seconds { number } else { number * 100.0 };
                let (hour, minute, second) = ((digits / 1e4).floor(), (digits / 100.0).floor() % 100.0, digits % 100.0);
                clock(hour * 3600.0 + minute * 60.0 + second).filter(|_| minute < 60.0 && second < 60.0)
            }
            (_, Notation::SinceMidnight(unit), Some(number)) => clock(number * unit),
            _ => {
                let text: String = cell.text().trim().chars().take(80).map(narrow).collect();
                return Moment::of_iso(&text)
                    .map_or_else(|| Moment::of_informal(&text, self.orders, self.zone.as_ref()), Ok);
            }
        };
        Ok(moment.ok_or(OUT_OF_RANGE)?)
    }
}

fn after(origin: Moment, seconds: f64) -> Option<Moment> {
    let micros = Some((seconds * 1e6).round()).filter(|micros| micros.abs() < LAST_MICROS as f64)? as i64;
    match origin {
        Moment::Instant(t) => Some(Moment::Instant(Time::from_micros(t.micros() + micros))),
        Moment::Civil(civil) => civil.checked_add(SignedDuration::from_micros(micros)).ok().map(Moment::Civil),
        Moment::Clock(..) => None,
    }
}

fn read_by_pattern(pattern: &str, text: &str) -> Result<Moment, String> {
    // A column of numbers has lost the zero before a time of day.
    let padding = if pattern.starts_with("%H%M%S") {
        6usize.saturating_sub(text.split('.').next().map_or(0, str::len))
    } else {
        0
    };
    let fields = strtime::parse(pattern, "0".repeat(padding) + text.trim()).map_err(|error| error.to_string())?;
    if fields.year().is_some_and(|year| (0..100).contains(&year)) {
        return Err("%Y is a year of four digits, and %y one of two".into());
    }
    let read = || -> Result<Moment, jiff::Error> {
        if fields.timestamp().is_none() && fields.year().is_none() && fields.day().is_none() {
            return Ok(Moment::Clock(fields.to_time()?, fields.offset()));
        } else if fields.timestamp().is_some() || fields.offset().is_some() {
            return fields.to_timestamp().map(Moment::at);
        }
        match fields.iana_time_zone() {
            Some(name) => TimeZone::get(name)?.to_timestamp(fields.to_datetime()?).map(Moment::at),
            None => fields.to_datetime().map(Moment::Civil),
        }
    };
    read().map_err(|error| error.to_string())
}

/// The times that a clock shows twice, because it is put back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fold {
    /// When it is put back, and by how many microseconds.
    pub end: Time,
    pub length: i64,
}

impl Fold {
    /// Reports this near to a fold help to tell which pass those within it belong to.
    pub const NEAR: SignedDuration = SignedDuration::from_hours(4);
}

/// Reads the times of one chunk.
#[derive(Default)]
pub(crate) struct TimeParser {
    /// The pass that `--repeated-hour` gives.
    pub pass: Option<Pass>,
    /// The folds that times have lain in or near. A time within one is given as that of its first pass.
    pub folds: Vec<Fold>,
    /// Consecutive records often have the same time, so the last one is not parsed again.
    last: Option<(TimeStyle, String, Time)>,
}

impl TimeParser {
    /// A blank cell gives [`Time::NONE`].
    pub fn read(&mut self, cell: &TypedCell, style: &TimeStyle) -> Result<Time, String> {
        let text = cell.as_str();
        match &self.last {
            _ if cell.is_blank() => return Ok(Time::NONE),
            Some((last_style, last_text, t)) if text == Some(last_text) && last_style == style => return Ok(*t),
            _ => {}
        }
        // The usual typed times need no calendar.
        match *cell {
            TypedCell::Instant(micros @ 0..LAST_MICROS) => return Ok(Time::from_micros(micros)),
            TypedCell::Civil(micros @ 0..LAST_MICROS) if style.zone.is_none() => return Ok(Time::from_micros(micros)),
            TypedCell::Integer(number) if style.notation == Notation::Usual => {
                return Ok(Time::from_whole_epoch(number));
            }
            _ => {}
        }
        let t = match style.moment(cell)? {
            // Whoever gives a pattern with no date knows that the times are of one day.
            Moment::Clock(clock, offset) if style.has_pattern() => {
                self.resolve(civil::date(1970, 1, 1).to_datetime(clock), offset.map(TimeZone::fixed).as_ref())?
            }
            Moment::Clock(..) => {
                let text = excerpt(&cell.text());
                return Err(format!(
                    "the time {text} has no date; give --columns date=NAME, or its form with --time-format"
                ));
            }
            Moment::Civil(civil) => self.resolve(civil, style.zone.as_ref())?,
            Moment::Instant(t) => t,
        };
        match (&mut self.last, text) {
            (Some((last_style, last_text, last)), Some(text)) if last_style == style => {
                text.clone_into(last_text);
                *last = t;
            }
            (last, text) => *last = text.map(|text| (style.clone(), text.into(), t)),
        }
        Ok(t)
    }

    /// The instant at which the clocks of a zone showed a time.
    pub fn resolve(&mut self, civil: DateTime, zone: Option<&TimeZone>) -> Result<Time, String> {
        static UTC: TimeZone = TimeZone::UTC;
        let (either, out_of_range) =
            (zone.unwrap_or(&UTC).to_ambiguous_timestamp(civil), |_| format!("the time {OUT_OF_RANGE}"));
        let stamp =
            if self.pass == Some(Pass::Second) { either.later() } else { either.compatible() }.map_err(out_of_range)?;
        if let Some(zone) = zone.filter(|_| self.pass.is_none())
            && let (Ok(from), Ok(to)) = (stamp.checked_sub(Fold::NEAR), stamp.checked_add(Fold::NEAR))
            && let length @ 1.. = zone.to_offset(from).seconds() - zone.to_offset(to).seconds()
            && let Some(change) = zone.following(from).next()
        {
            let fold = Fold { end: to_time(change.timestamp()), length: i64::from(length) * 1_000_000 };
            if !self.folds.contains(&fold) {
                self.folds.push(fold);
            }
        }
        Ok(to_time(stamp))
    }
}

fn to_time(stamp: Timestamp) -> Time {
    Time::from_micros(stamp.as_second() * 1_000_000 + i64::from(stamp.subsec_nanosecond() + 500).div_euclid(1_000))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::fields::suggest_pattern;

    fn read(text: &str, options: &InputOptions) -> Result<Time, String> {
        TimeParser::default().read(&TypedCell::Plain(text.into()), &TimeStyle::new(options))
    }

    #[test]
    fn every_spelling_gives_the_same_instant() {
        let spellings = "1700000000|1700000000,0|1.7e12|2023-11-14T22:13:20Z|2023-11-14 23:13:20+01|20231114T221320Z|\
            2023-11-14 22:13:20 UTC|2023/11/14 17:13:20 -05:00|14/11/2023 23:13:20|14.11.2023, 23:13:20|11/14/23 11:13:20 pm|\
            2023-11-14 23:13:20.000000001 +0100 CET|14 Nov 2023 23:13:20|November 14, 2023 11:13:20 PM|14-NOV-23 23:13:20.000|\
            Tue, 14 Nov 2023 22:13:20 GMT|2023-11-14 23:13:20 CET|2023年11月14日 23:13:20|2023-11-15 3:43:20 GMT+5:30";
        let options = InputOptions { timezone: TimeZone::get("Europe/Berlin").ok(), ..InputOptions::default() };
        for text in spellings.split('|') {
            assert_eq!(read(text, &options), Ok(Time::from_micros(1_700_000_000_000_000)), "{text}");
        }
    }

    #[test]
    fn day_and_month_are_never_guessed_and_the_pattern_that_is_suggested_works() {
        for text in ["03/04/2023 10:00", "3.4.2023, 10:00:00.0", "03-04-23 10:00 AM", "03/04/2023 12:00:00 +02:00"] {
            assert!(read(text, &InputOptions::default()).unwrap_err().contains("--time-format"), "{text}");
            let options = InputOptions { time_format: Some(suggest_pattern(text)), ..InputOptions::default() };
            assert_eq!(read(text, &options).ok(), Time::parse("2023-04-03T10:00"), "{text}");
        }
    }
}
