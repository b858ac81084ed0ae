//! Times as exports write them.

use super::numbers::parse_lenient;
use crate::formats::options::InputOptions;
use crate::model::Time;
use crate::text::excerpt;
use jiff::civil::{Date, DateTime};
use jiff::{Timestamp, fmt::strtime, fmt::temporal::Pieces, tz::TimeZone};

/// How a date such as 03/04/2023 is meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// What the dates that were read say about their order.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DateEvidence {
    /// The order of the first date that could be read only one way.
    pub shown: Option<DateOrder>,
    /// Whether any date could be read both ways.
    pub has_ambiguous: bool,
}

pub(crate) struct TimeParser<'a> {
    options: &'a InputOptions,
    /// The order of day and month, if earlier dates have shown it.
    order: Option<DateOrder>,
    pub evidence: DateEvidence,
    /// Consecutive records often have the same time, so the last one is not parsed again.
    last_text: String,
    last_time: Time,
}

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

impl<'a> TimeParser<'a> {
    pub fn new(options: &'a InputOptions, order: Option<DateOrder>) -> TimeParser<'a> {
        TimeParser {
            options,
            order,
            evidence: DateEvidence::default(),
            last_text: String::new(),
            last_time: Time::NONE,
        }
    }

    /// Empty text gives [`Time::NONE`].
    pub fn read(&mut self, text: &str) -> Result<Time, String> {
        let text = text.trim();
        if text != self.last_text {
            self.last_time = if text.is_empty() { Time::NONE } else { self.parse(text)? };
            text.clone_into(&mut self.last_text);
        }
        Ok(self.last_time)
    }

    /// Reads a date and a time from separate fields. The date is ignored if the time has one of its own.
    pub fn read_with_date(&mut self, date: &str, time: &str) -> Result<Time, String> {
        let hour = time.trim().split_once(':').map(|(hour, _)| hour);
        let is_time_of_day = hour.is_some_and(|hour| hour.len() <= 2) || time.trim().len() <= 6;
        let wants_both = self.options.time_format.is_some() && self.parse(time.trim()).is_err();
        if is_time_of_day || wants_both {
            self.read(&format!("{} {}", date.trim(), time.trim()))
        } else {
            self.read(time)
        }
    }

    fn parse(&mut self, text: &str) -> Result<Time, String> {
        let unreadable = |cause: &str| format!("the time {} {cause}", excerpt(text));
        if let Some(pattern) = &self.options.time_format {
            let parsed = self.parse_with_pattern(pattern, text);
            return parsed.map(to_time).map_err(|error| unreadable(&format!("does not fit --time-format: {error}")));
        }
        // Most dates look like this, which no number does.
        if let [_, _, _, _, b'-', _, _, b'-', ..] = text.as_bytes()
            && let Some(t) = self.parse_iso(text)
        {
            return Ok(t);
        }
        if let Ok(number) = text.parse() {
            return Ok(Time::from_whole_epoch(number));
        }
        if let Some(t) = parse_lenient(text).and_then(Time::from_epoch).or_else(|| self.parse_iso(text)) {
            return Ok(t);
        }
        let found = self.parse_informal(text).map_err(unreadable)?;
        found.ok_or_else(|| unreadable("is not in a known form; give its form with --time-format"))
    }

    fn parse_with_pattern(&self, pattern: &str, text: &str) -> Result<Timestamp, jiff::Error> {
        let fields = strtime::parse(pattern, text)?;
        if fields.timestamp().is_some() || fields.offset().is_some() {
            return fields.to_timestamp();
        }
        let named = fields.iana_time_zone().map(TimeZone::get).transpose()?;
        named.as_ref().unwrap_or(self.zone()).to_timestamp(fields.to_datetime()?)
    }

    fn zone(&self) -> &TimeZone {
        static UTC: TimeZone = TimeZone::UTC;
        self.options.timezone.as_ref().unwrap_or(&UTC)
    }

    fn parse_iso(&self, text: &str) -> Option<Time> {
        let pieces = Pieces::parse(text).ok()?;
        let civil = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let stamp = match pieces.to_numeric_offset() {
            Some(offset) => offset.to_timestamp(civil),
            None => pieces.to_time_zone().ok()?.as_ref().unwrap_or(self.zone()).to_timestamp(civil),
        };
        stamp.ok().map(to_time)
    }

    /// Reads RFC 2822, or a date in three parts, then perhaps a time of day, AM or PM, and a zone.
    /// The latter is rewritten as ISO 8601.
    fn parse_informal(&mut self, text: &str) -> Result<Option<Time>, &'static str> {
        if let Ok(zoned) = jiff::fmt::rfc2822::parse(text) {
            return Ok(Some(to_time(zoned.timestamp())));
        }
        let (mut parts, mut rest) = ([""; 3], text);
        for part in &mut parts {
            let is_digit = rest.starts_with(|c: char| c.is_ascii_digit());
            let end =
                rest.find(|c: char| !c.is_ascii_alphanumeric() || c.is_ascii_digit() != is_digit).unwrap_or(rest.len());
            *part = &rest[..end];
            rest = rest[end..].trim_start_matches(['/', '.', '-', ' ', ',']);
        }
        let Some(date) = self.parse_date(parts)? else { return Ok(None) };
        let rest = rest.trim_start_matches('T').to_ascii_uppercase().replace([' ', '\u{a0}', '\u{202f}'], "");
        let (clock, tail) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(rest.len()));
        let (hour, minutes) = if clock.is_empty() { ("0", "00") } else { clock.split_once(':').unwrap_or_default() };
        let (hour, zone) = match (hour.parse::<u8>(), tail.split_at_checked(2)) {
            (Ok(hour @ 1..=12), Some((half @ ("AM" | "PM"), zone))) => {
                (hour % 12 + if half == "PM" { 12 } else { 0 }, zone)
            }
            (Ok(hour), _) => (hour, tail),
            _ => return Ok(None),
        };
        let zone = zone
            .strip_prefix("UTC")
            .or(zone.strip_prefix("GMT"))
            .map_or(zone, |offset| if offset.is_empty() { "Z" } else { offset });
        // Go writes the zone's name after its offset.
        let zone = if zone.starts_with(['+', '-']) { zone.trim_end_matches(char::is_alphabetic) } else { zone };
        Ok(self.parse_iso(&format!("{date}T{hour:02}:{minutes}{zone}")))
    }

    /// `None` if the parts are no date. An error if they could be more than one.
    fn parse_date(&mut self, parts: [&str; 3]) -> Result<Option<Date>, &'static str> {
        let month = |part: &str| {
            MONTHS.iter().position(|name| part.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(name)))
        };
        let [Some(a), Some(b), Some(c)] =
            parts.map(|part| part.parse::<i16>().ok().or(month(part).map(|index| index as i16 + 1)))
        else {
            return Ok(None);
        };
        let date = |year: i16, month: i16, day: i16| Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok();
        if parts[0].len() == 4 && month(parts[0]).is_none() {
            return Ok(date(a, b, c));
        } else if parts[2].len() != 4 {
            return Err(
                "has no year of four digits, so its parts could be in any order; give its form with --time-format",
            );
        }
        let (day_first, month_first) = (date(c, b, a), date(c, a, b));
        let shown = match (day_first, month_first) {
            _ if month(parts[0]).is_some() => return Ok(month_first),
            _ if month(parts[1]).is_some() || day_first == month_first => return Ok(day_first),
            (_, None) => Some(DateOrder::DayFirst),
            (None, _) => Some(DateOrder::MonthFirst),
            _ => None,
        };
        self.evidence.shown = self.evidence.shown.or(shown);
        self.evidence.has_ambiguous |= shown.is_none();
        match self.order.or(shown) {
            Some(order) if shown.is_some_and(|shown| shown != order) => {
                Err("has its day and month in the other order than the times before it")
            }
            Some(DateOrder::DayFirst) => Ok(day_first),
            Some(DateOrder::MonthFirst) => Ok(month_first),
            None => Err(DAY_OR_MONTH),
        }
    }
}

pub(crate) const DAY_OR_MONTH: &str =
    "could have the day or the month first; say which with --time-format, such as \"%d/%m/%Y %H:%M:%S\"";

/// Rounds to the nearest microsecond.
fn to_time(stamp: Timestamp) -> Time {
    Time::from_micros((stamp.as_nanosecond() + 500).div_euclid(1_000) as i64)
}

/// A quick test of whether some bytes hold something like `3/04/2023`.
pub(crate) fn may_have_ambiguous_date(bytes: &[u8]) -> bool {
    let is_separator = |byte: &u8| b"/.- ".contains(byte);
    let is_short =
        |number: &[u8]| (1..=2).contains(&number.iter().rev().take_while(|byte| byte.is_ascii_digit()).count());
    (2..bytes.len().saturating_sub(4)).filter(|&at| is_separator(&bytes[at])).any(|at| {
        let before = &bytes[at.saturating_sub(7)..at];
        let first_separator =
            before.iter().rposition(|byte| !byte.is_ascii_digit()).filter(|&index| before[index] == bytes[at]);
        bytes[at + 1..at + 5].iter().all(u8::is_ascii_digit)
            && is_short(before)
            && first_separator.is_some_and(|index| is_short(&before[..index]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVENING: Time = Time::from_micros(1_700_000_000_000_000);

    #[test]
    fn every_spelling_gives_the_same_instant() {
        let spellings = "1700000000|1700000000,0|1.7e12|2023-11-14T22:13:20Z|2023-11-14 23:13:20+01|20231114T221320Z|\
            2023-11-14 22:13:20 UTC|2023/11/14 17:13:20 -05:00|14/11/2023 22:13:20|14.11.2023, 22:13:20|11/14/2023 10:13:20 pm|\
            2023-11-14 23:13:20.000000001 +0100 CET|14 Nov 2023 22:13:20|November 14, 2023 10:13:20 PM|14-NOV-2023 22:13:20.000|Tue, 14 Nov 2023 22:13:20 GMT";
        for text in spellings.split('|') {
            assert_eq!(TimeParser::new(&InputOptions::default(), None).read(text), Ok(EVENING), "{text}");
        }
    }

    #[test]
    fn day_and_month_are_never_guessed() {
        let options = InputOptions::default();
        for text in ["03/04/2023 10:00", "03.04.2023", "14/11/23 10:00", "22:13:20", "2023-11-14 22:13:20 CET"] {
            assert!(TimeParser::new(&options, None).read(text).unwrap_err().contains("--time-format"), "{text}");
        }
        let mut times = TimeParser::new(&options, Some(DateOrder::MonthFirst));
        assert_eq!(times.read("03/04/2023 12:30 AM"), Ok(Time::parse("2023-03-04T00:30").unwrap()));
        assert!(times.read("14/11/2023").unwrap_err().contains("other order"));
        assert!(
            may_have_ambiguous_date(b"a,3/04/2023 1")
                && !may_have_ambiguous_date(b"a,2023-11-14 22:13:20,13.4000,52.5200")
        );
    }

    #[test]
    fn a_zone_applies_only_to_times_without_one() {
        let options = InputOptions { timezone: Some(TimeZone::fixed(jiff::tz::offset(1))), ..InputOptions::default() };
        for text in ["2023-11-14 23:13:20", "2023-11-14T22:13:20Z", "1700000000", "14/11/2023 23:13:20"] {
            assert_eq!(TimeParser::new(&options, None).read(text), Ok(EVENING), "{text}");
        }
    }
}
