//! Dates and times of day as people and programs write them.

use crate::model::Time;
use crate::model::parse_offset;
use jiff::civil::{self, Date, DateTime};
use jiff::{Timestamp, fmt::temporal::Pieces, tz::Offset, tz::TimeZone};

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const UNKNOWN_FORM: &str = "is not in a known form; give its form with --time-format";

/// As much of a time as one field says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Moment {
    Instant(Time),
    /// What a clock and a calendar showed, in a zone that the field does not name.
    Civil(DateTime),
    Clock(civil::Time, Option<Offset>),
}

impl Moment {
    /// Rounds to the nearest microsecond.
    pub fn at(stamp: Timestamp) -> Moment {
        Moment::Instant(Time::from_micros((stamp.as_nanosecond() + 500).div_euclid(1_000) as i64))
    }

    pub fn on(civil: DateTime, offset: Option<Offset>) -> Option<Moment> {
        match offset {
            Some(offset) => offset.to_timestamp(civil).ok().map(Moment::at),
            // Access and Excel give a time of day the date from which they count.
            None if civil.year() == 1899 && civil.month() == 12 => Some(Moment::Clock(civil.time(), None)),
            None => Some(Moment::Civil(civil)),
        }
    }

    pub(super) fn of_iso(text: &str) -> Option<Moment> {
        let pieces = Pieces::parse(text).ok()?;
        let civil = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        match (pieces.to_numeric_offset(), pieces.to_time_zone().ok()?) {
            (None, Some(zone)) => zone.to_timestamp(civil).ok().map(Moment::at),
            (offset, _) => Moment::on(civil, offset),
        }
    }

    /// Reads RFC 2822, a time of day, or a date in three parts that a time of day may follow. The error says what is
    /// wrong. `zone` is the one whose abbreviations are known.
    pub(super) fn of_informal(text: &str, orders: DateOrders, zone: Option<&TimeZone>) -> Result<Moment, String> {
        // Argos writes the time of day first, and JavaScript a weekday first and the zone's name last.
        match text.split_once(' ') {
            Some((clock, date))
                if read_clock(clock).is_some()
                    && !date.contains(':')
                    && possible_dates(split_date(date).0) != [None; 3] =>
            {
                return Moment::of_informal(&format!("{date} {clock}"), orders, zone);
            }
            Some(("Mon" | "Tue" | "Wed" | "Thu" | "Fri" | "Sat" | "Sun", rest)) if rest.len() < 100 => {
                return Moment::of_informal(rest.split(" (").next().unwrap_or(rest), orders, zone);
            }
            _ => {}
        }
        if let Some((clock, tail)) = read_clock(text) {
            return Ok(Moment::Clock(
                clock,
                if tail.is_empty() { None } else { Some(parse_offset(&tail).ok_or(UNKNOWN_FORM)?) },
            ));
        }
        let (parts, rest) = split_date(text);
        let dates = possible_dates(parts);
        if dates == [None; 3] {
            return Ok(Moment::at(jiff::fmt::rfc2822::parse(text).map_err(|_| UNKNOWN_FORM)?.timestamp()));
        }
        let mut allowed = (0..3).filter(|order| orders.0 >> order & 1 == 1).filter_map(|order| dates[order]);
        let date = allowed.next().ok_or("has its day and month in another order than the times before it")?;
        if allowed.any(|other| other != date) {
            let pattern = suggest_pattern(text);
            return Err(format!(
                "could have the day or the month first; say which with --time-format, such as {pattern:?}"
            ));
        }
        let (clock, tail) = if rest.is_empty() { Default::default() } else { read_clock(rest).ok_or(UNKNOWN_FORM)? };
        let civil = date.to_datetime(clock);
        // Go writes the zone's name after its offset.
        let bare = if tail.starts_with(['+', '-']) { tail.trim_end_matches(char::is_alphabetic) } else { &tail };
        let by_abbreviation = || {
            let (zone, either) = (zone?, zone?.to_ambiguous_timestamp(civil));
            let mut readings =
                [either.earlier(), either.later()].into_iter().flatten().map(|at| zone.to_offset_info(at));
            Some(readings.find(|info| info.abbreviation() == tail)?.offset())
        };
        let offset = parse_offset(bare).or_else(by_abbreviation);
        if offset.is_none() && !tail.is_empty() {
            return Err(
                "ends in what is no offset; name its zone with --timezone, or its form with --time-format".into()
            );
        }
        Ok(Moment::on(civil, offset).ok_or(UNKNOWN_FORM)?)
    }
}

/// The orders that a date such as 03/04/23 may be in. It has a bit each for day first, month first and year first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DateOrders(u8);

/// The bit that says that such a date has been seen.
const SEEN: u8 = 0b1000;

impl DateOrders {
    pub const ANY: DateOrders = DateOrders(0b111);

    /// Leaves those in which a text is a date. It tells whether more than one is left, and if so whether they differ on
    /// this text. A text that fits none of them changes nothing.
    pub fn narrow(&mut self, text: &str) -> Option<bool> {
        let dates = possible_dates(split_date(text).0);
        let fitting: Vec<usize> = (0..3).filter(|&order| self.0 >> order & 1 == 1 && dates[order].is_some()).collect();
        // A date that names its month or begins with its year is the same in all orders, and shows nothing.
        if fitting.is_empty() || dates[0] == dates[1] && dates[1] == dates[2] {
            return None;
        }
        self.0 = fitting.iter().fold(SEEN, |bits, order| bits | 1 << order);
        (fitting.len() > 1).then(|| fitting.iter().any(|&order| dates[order] != dates[fitting[0]]))
    }

    /// Whether dates have been seen that leave several.
    pub fn is_open(self) -> bool {
        self.0 & SEEN != 0 && (self.0 & !SEEN).count_ones() > 1
    }

    /// Any one of them, for times that are only compared with each other.
    pub fn any_one(self) -> DateOrders {
        DateOrders(1 << self.0.trailing_zeros())
    }
}

/// The three numbers or words that a text begins with, and what follows them.
fn split_date(text: &str) -> ([&str; 3], &str) {
    if let Some((digits, rest)) =
        text.split_once(' ').filter(|(it, _)| it.len() == 8 && it.bytes().all(|it| it.is_ascii_digit()))
    {
        return ([&digits[..4], &digits[4..6], &digits[6..]], rest);
    }
    let (mut parts, mut rest) = ([""; 3], text);
    for part in &mut parts {
        let is_digit = rest.starts_with(|c: char| c.is_ascii_digit());
        let end = rest.find(|c: char| !c.is_ascii_alphanumeric() || c.is_ascii_digit() != is_digit);
        (*part, rest) = rest.split_at(end.unwrap_or(rest.len()));
        rest = rest.trim_start_matches(['/', '.', '-', ' ', ',', '年', '月', '日']);
    }
    (parts, rest.trim_start_matches(['T', '_']))
}

/// The date in each order of [`DateOrders`].
fn possible_dates(parts: [&str; 3]) -> [Option<Date>; 3] {
    let month = |part: &str| MONTHS.iter().position(|it| part.get(..3).is_some_and(|own| own.eq_ignore_ascii_case(it)));
    let date = |[year, month_part, day]: [usize; 3]| {
        let year = match (parts[year].len(), parts[year].parse::<i16>().ok()?) {
            (2, short) => short + if short < 69 { 2000 } else { 1900 },
            (4, whole) => whole,
            _ => return None,
        };
        let month = parts[month_part].parse().ok().or_else(|| Some(month(parts[month_part])? as i8 + 1))?;
        Date::new(year, month, parts[day].parse().ok()?).ok()
    };
    let dates = [[2, 1, 0], [2, 0, 1], [0, 1, 2]].map(date);
    if parts[0].len() == 4 || parts.iter().any(|part| month(part).is_some()) {
        return [dates.into_iter().flatten().next(); 3];
    }
    dates
}

/// Reads `8:05`, `08:05:09.5` or `8:05 PM`, and gives what follows, in upper case and without spaces.
fn read_clock(text: &str) -> Option<(civil::Time, String)> {
    let (clock, tail) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()));
    let mut parts = clock.splitn(3, ':');
    let (mut hour, minute) = (parts.next()?.parse::<i8>().ok()?, parts.next()?.parse().ok()?);
    let seconds: f64 = parts.next().map_or(Ok(0.0), |seconds| seconds.replace(',', ".").parse()).ok()?;
    let mut tail = tail.to_ascii_uppercase().replace([' ', '\u{a0}', '\u{202f}', '.'], "");
    if (tail.starts_with("AM") || tail.starts_with("PM")) && (1..=12).contains(&hour) {
        hour = hour % 12 + if tail.drain(..2).eq("PM".chars()) { 12 } else { 0 };
    }
    let nanos = (seconds.fract() * 1e9).round().min(999_999_999.0) as i32;
    Some((civil::Time::new(hour, minute, if seconds as i8 == 60 { 59 } else { seconds as i8 }, nanos).ok()?, tail))
}

/// A pattern for `--time-format` that reads a text such as `03/04/23 8:05 PM` with its day first.
pub(crate) fn suggest_pattern(text: &str) -> String {
    let is_twelve_hour = text.to_ascii_uppercase().ends_with('M');
    let year = if split_date(text).0[2].len() == 4 { "%Y" } else { "%y" };
    let mut directives = ["%d", "%m", year, if is_twelve_hour { "%I" } else { "%H" }, "%M", "%S"].into_iter();
    let mut pattern = String::new();
    for run in text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).take(16) {
        let run = str::from_utf8(run).unwrap_or_default();
        if !run.starts_with(|c: char| c.is_ascii_digit()) {
            pattern += &run.to_ascii_uppercase().replace("AM", "%p").replace("PM", "%p");
        } else if pattern.ends_with("%S.") {
            pattern.replace_range(pattern.len() - 1.., "%.f");
        } else if pattern.contains("%M") && pattern.ends_with(['+', '-']) {
            pattern.replace_range(pattern.len() - 1.., if run.len() == 4 { "%z" } else { "%:z" });
            break;
        } else {
            pattern += directives.next().unwrap_or_default();
        }
    }
    pattern
}
