//! Times as exports write them.

use super::{InputOptions, excerpt, numbers};
use crate::model::Time;
use jiff::civil::{Date, DateTime};
use jiff::{Timestamp, fmt::strtime, fmt::temporal::Pieces, tz::TimeZone};

/// Of a date such as 03/04/2023.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Order {
    DayFirst,
    MonthFirst,
}

/// What the dates that were read say about their order.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    pub shown: Option<Order>,
    pub has_ambiguous: bool,
}

pub(super) struct Times<'a> {
    options: &'a InputOptions,
    order: Option<Order>,
    pub evidence: Evidence,
    /// Rows in a run often have the same time.
    last: (String, Time),
}

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

impl<'a> Times<'a> {
    pub fn new(options: &'a InputOptions, order: Option<Order>) -> Times<'a> {
        Times { options, order, evidence: Evidence::default(), last: (String::new(), Time::NONE) }
    }

    /// Empty text is no time.
    pub fn read(&mut self, text: &str) -> Result<Time, String> {
        let text = text.trim();
        if text != self.last.0 {
            self.last.1 = if text.is_empty() { Time::NONE } else { self.parse(text)? };
            text.clone_into(&mut self.last.0);
        }
        Ok(self.last.1)
    }

    /// For separate fields. The date counts only if the time lacks one.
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
            let parsed = strtime::parse(pattern, text).and_then(|fields| {
                match fields.timestamp().is_some() || fields.offset().is_some() {
                    true => fields.to_timestamp(),
                    false => {
                        let named = fields.iana_time_zone().map(TimeZone::get).transpose()?;
                        named.as_ref().unwrap_or(self.zone()).to_timestamp(fields.to_datetime()?)
                    }
                }
            });
            return parsed.map(instant).map_err(|error| unreadable(&format!("does not fit --time-format: {error}")));
        }
        if let Some(t) =
            text.parse().ok().map(Time::from_whole_epoch).or_else(|| Time::from_epoch(numbers::lenient(text)?))
        {
            return Ok(t);
        }
        let found = match self.iso(text) {
            None => self.spelt_out(text).map_err(unreadable)?,
            found => found,
        };
        found.ok_or_else(|| unreadable("is not in a known form; give its form with --time-format"))
    }

    fn zone(&self) -> &TimeZone {
        static UTC: TimeZone = TimeZone::UTC;
        self.options.timezone.as_ref().unwrap_or(&UTC)
    }

    fn iso(&self, text: &str) -> Option<Time> {
        let pieces = Pieces::parse(text).ok()?;
        let civil = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let stamp = match pieces.to_numeric_offset() {
            Some(offset) => offset.to_timestamp(civil),
            None => pieces.to_time_zone().ok()?.as_ref().unwrap_or(self.zone()).to_timestamp(civil),
        };
        stamp.ok().map(instant)
    }

    /// A date in three parts, then perhaps a time of day, AM or PM, and a zone. It is rewritten as ISO 8601.
    fn spelt_out(&mut self, text: &str) -> Result<Option<Time>, &'static str> {
        if let Ok(zoned) = jiff::fmt::rfc2822::parse(text) {
            return Ok(Some(instant(zoned.timestamp())));
        }
        let (mut parts, mut rest) = ([""; 3], text);
        for part in &mut parts {
            let is_digit = rest.starts_with(|c: char| c.is_ascii_digit());
            let end =
                rest.find(|c: char| !c.is_ascii_alphanumeric() || c.is_ascii_digit() != is_digit).unwrap_or(rest.len());
            (*part, rest) = (&rest[..end], rest[end..].trim_start_matches(['/', '.', '-', ' ', ',']));
        }
        let Some(date) = self.date(parts)? else { return Ok(None) };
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
        Ok(self.iso(&format!("{date}T{hour:02}:{minutes}{zone}")))
    }

    fn date(&mut self, parts: [&str; 3]) -> Result<Option<Date>, &'static str> {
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
            (_, None) => Some(Order::DayFirst),
            (None, _) => Some(Order::MonthFirst),
            _ => None,
        };
        self.evidence = Evidence {
            shown: self.evidence.shown.or(shown),
            has_ambiguous: self.evidence.has_ambiguous || shown.is_none(),
        };
        match self.order.or(shown) {
            Some(order) if shown.is_some_and(|shown| shown != order) => {
                Err("has its day and month in the other order than the times before it")
            }
            Some(Order::DayFirst) => Ok(day_first),
            Some(Order::MonthFirst) => Ok(month_first),
            None => Err(DAY_OR_MONTH),
        }
    }
}

pub(super) const DAY_OR_MONTH: &str =
    "could have the day or the month first; say which with --time-format, such as \"%d/%m/%Y %H:%M:%S\"";

fn instant(stamp: Timestamp) -> Time {
    Time::from_micros((stamp.as_nanosecond() + 500).div_euclid(1_000) as i64)
}

/// Whether some bytes hold something like `3/04/2023`, at a glance.
pub(super) fn may_have_unordered_date(bytes: &[u8]) -> bool {
    let is_mark = |byte: &u8| b"/.- ".contains(byte);
    let is_short =
        |number: &[u8]| (1..=2).contains(&number.iter().rev().take_while(|byte| byte.is_ascii_digit()).count());
    (2..bytes.len().saturating_sub(4)).filter(|&at| is_mark(&bytes[at])).any(|at| {
        let before = &bytes[at.saturating_sub(7)..at];
        let first_mark =
            before.iter().rposition(|byte| !byte.is_ascii_digit()).filter(|&mark| before[mark] == bytes[at]);
        bytes[at + 1..at + 5].iter().all(u8::is_ascii_digit)
            && is_short(before)
            && first_mark.is_some_and(|mark| is_short(&before[..mark]))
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
            14 Nov 2023 22:13:20|November 14, 2023 10:13:20 PM|14-NOV-2023 22:13:20.000|Tue, 14 Nov 2023 22:13:20 GMT";
        for text in spellings.split('|') {
            assert_eq!(Times::new(&InputOptions::default(), None).read(text), Ok(EVENING), "{text}");
        }
    }

    #[test]
    fn day_and_month_are_never_guessed() {
        let options = InputOptions::default();
        for text in ["03/04/2023 10:00", "03.04.2023", "14/11/23 10:00", "22:13:20", "2023-11-14 22:13:20 CET"] {
            assert!(Times::new(&options, None).read(text).unwrap_err().contains("--time-format"), "{text}");
        }
        let mut times = Times::new(&options, Some(Order::MonthFirst));
        assert_eq!(times.read("03/04/2023 12:30 AM"), Ok(Time::parse("2023-03-04T00:30").unwrap()));
        assert!(times.read("14/11/2023").unwrap_err().contains("other order"));
        assert!(
            may_have_unordered_date(b"a,3/04/2023 1")
                && !may_have_unordered_date(b"a,2023-11-14 22:13:20,13.4000,52.5200")
        );
    }

    #[test]
    fn a_zone_applies_only_to_times_without_one() {
        let options = InputOptions { timezone: Some(TimeZone::fixed(jiff::tz::offset(1))), ..InputOptions::default() };
        for text in ["2023-11-14 23:13:20", "2023-11-14T22:13:20Z", "1700000000", "14/11/2023 23:13:20"] {
            assert_eq!(Times::new(&options, None).read(text), Ok(EVENING), "{text}");
        }
    }
}
