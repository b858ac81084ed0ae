//! What a field says of the time, and in which notation and zone.

use super::findings::Finding;
use super::survey::{Refusal, Survey};
use crate::formats::fields::{
    DateOrders, Moment, Notation, TimeStyle, TypedCell, has_word, mentions, normalize, time_unit_in,
};
use crate::formats::options::FieldRole;
use crate::model::Time;
use crate::model::{parse_offset, parse_zone};
use crate::text::excerpt;
use jiff::{fmt::strtime, tz::Offset, tz::TimeZone};

/// As seconds since 1970, a smaller number lies before 1973. It counts something else, such as a simulation's time.
pub(super) const SMALLEST_EPOCH: f64 = 1e8;
/// As a spreadsheet's days, these are the years 1954 to 2118.
pub(super) const SPREADSHEET_DAYS: std::ops::Range<f64> = 20_000.0..80_000.0;
/// The ways to write a date as bare digits, by their number of digits. Those with the year first are sure.
const DATE_DIGITS: [(usize, &str); 11] = [
    (8, "%Y%m%d"),
    (10, "%Y%m%d%H"),
    (12, "%Y%m%d%H%M"),
    (14, "%Y%m%d%H%M%S"),
    (17, "%Y%m%d%H%M%S%3f"),
    (12, "%y%m%d%H%M%S"),
    (12, "%d%m%y%H%M%S"),
    (12, "%d%m%Y%H%M"),
    (12, "%m%d%Y%H%M"),
    (14, "%d%m%Y%H%M%S"),
    (14, "%m%d%Y%H%M%S"),
];

/// What most of a field's values are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Content {
    /// Dates with times of day, which may need a `--time-format`.
    Times,
    Dates,
    TimesOfDay,
    LargeNumbers,
    SmallNumbers,
    Other,
}

/// The zone that a name gives its times, as `timestamp_utc` and `Time (GMT-05:00)` do.
pub(super) fn zone_in_name(name: &str) -> Option<TimeZone> {
    let upper = name.to_ascii_uppercase();
    let Some(at) =
        upper.find("UTC").or(upper.find("GMT")).filter(|_| !mentions(name, "dutch") && !mentions(name, "mgmt"))
    else {
        return has_word(name, "zulu").then_some(TimeZone::UTC);
    };
    Some(parse_offset(upper[at..].trim_end_matches([')', ']', ' '])).map_or(TimeZone::UTC, Offset::to_time_zone))
}

/// A zone's name, or an offset from UTC as text or as a number of hours, minutes or seconds.
pub(super) fn zone_in_cell(cell: &TypedCell) -> Option<TimeZone> {
    let text = cell.text();
    let as_digits =
        parse_offset(&text).filter(|it| text.len() == 5 && it.seconds() % 900 == 0 && it.seconds().abs() <= 50_400);
    let Some(number) = cell.number().filter(|_| as_digits.is_none()) else {
        return parse_zone(&text).ok().or_else(|| Some(parse_offset(&format!("+{text}"))?.to_time_zone()));
    };
    let seconds = [3600.0, 60.0, 1.0].map(|unit| number * unit).into_iter().find(|it| it.abs() <= 50_400.0)?;
    Offset::from_seconds(seconds as i32).ok().filter(|_| seconds % 900.0 == 0.0).map(Offset::to_time_zone)
}

impl Survey<'_> {
    pub fn content_of(&self, field: usize) -> Content {
        let usual = TimeStyle { notation: Notation::Usual, zone: None, orders: DateOrders::ANY };
        let given = Some(TimeStyle::new(self.options)).filter(TimeStyle::has_pattern);
        let content = |cell: &TypedCell| {
            let digits = cell.as_str().map(|text| text.bytes().filter(u8::is_ascii_digit).count());
            if cell.number().is_none()
                && cell.civil().is_none()
                && cell.as_str().is_none_or(|it| it.len() > 64 || digits < Some(3))
            {
                return Content::Other;
            }
            let by_pattern = given
                .as_ref()
                .filter(|_| cell.as_str().is_some() || cell.number() >= Some(1e4))
                .and_then(|it| it.moment(cell).ok());
            match (by_pattern, cell.number()) {
                (None, Some(number)) if number.abs() >= SMALLEST_EPOCH => return Content::LargeNumbers,
                (None, Some(_)) => return Content::SmallNumbers,
                _ => {}
            }
            let text = cell.text();
            let mut orders = DateOrders::ANY;
            orders.narrow(&text);
            match by_pattern.map_or_else(|| TimeStyle { orders: orders.any_one(), ..usual.clone() }.moment(cell), Ok) {
                Ok(Moment::Clock(..)) => Content::TimesOfDay,
                Ok(Moment::Civil(civil)) if civil.time() == Default::default() => Content::Dates,
                Ok(Moment::Instant(t)) if t.micros() % 86_400_000_000 == 0 => Content::Dates,
                Ok(_) => Content::Times,
                // A date in an unknown notation is still a date, and its records ask for --time-format.
                Err(_) if digits >= Some(8) && (1..=3).contains(&text.matches(':').count()) => Content::Times,
                Err(_) => Content::Other,
            }
        };
        let mut counts = [0; 6];
        self.mostly(field, |cell| {
            counts[content(cell) as usize] += 1;
            true
        });
        // Among times of day, some are midnight.
        if counts[Content::Times as usize] > 0 {
            counts[Content::Times as usize] += std::mem::take(&mut counts[Content::Dates as usize]);
        }
        let kinds = [Content::Times, Content::Dates, Content::TimesOfDay, Content::LargeNumbers, Content::SmallNumbers];
        kinds
            .into_iter()
            .find(|&kind| 2 * counts[kind as usize] >= counts.iter().sum::<usize>().max(1))
            .unwrap_or(Content::Other)
    }

    pub fn numbers(&self, field: usize) -> impl Iterator<Item = f64> + Clone {
        self.values(field).filter_map(TypedCell::number)
    }

    /// The pattern of numbers such as 202503030801, which would pass for epoch times of another decade.
    fn date_digits(&self, field: usize) -> Option<(usize, &'static str)> {
        let fits = |cell: &TypedCell, (length, pattern): (usize, &str)| {
            let text = cell.text();
            let digits = text.split('.').next().unwrap_or_default();
            let date = || strtime::parse(pattern, digits).and_then(|fields| fields.to_datetime());
            digits.len() == length && date().is_ok_and(|date| (1950..2100).contains(&date.year()))
        };
        let may_be = self.numbers(field).any(crate::formats::fields::may_be_date_digits);
        DATE_DIGITS.into_iter().filter(|_| may_be).find(|&form| self.mostly(field, |cell| fits(cell, form)))
    }

    /// What the numbers of a field count, if they are whole times. The contract fixes that for small ones under `t`.
    pub fn notation_of_numbers(&self, field: usize, findings: &mut Vec<Finding>) -> Result<Notation, Refusal> {
        let name = self.name(field);
        let as_seconds = |other, flag| Finding::TimeAsSeconds { field: name.into(), other, flag };
        let doubt = |what: &str, flag: &str| {
            let name = excerpt(name);
            Refusal::Doubt(format!("{name} could hold {what}; say which with --time-format {flag}"))
        };
        if self.rows.len() > 1 && self.is_rounded(field) {
            return Err(self.rounded(field));
        }
        if let Some(unit) =
            time_unit_in(name).filter(|unit| self.numbers(field).all(|number| (number * unit).abs() < 5e9))
        {
            let since =
                name.split_once("since").map(|(_, date)| TypedCell::Plain(date.trim_matches([' ', ')', ']']).into()));
            let origin = since.and_then(|date| TimeStyle::new(self.options).moment(&date).ok());
            if origin.is_some() || unit < 86_400.0 || !self.holds_spreadsheet_days(field) {
                return Ok(Notation::Count(unit, origin.unwrap_or(Moment::Instant(Time::from_micros(0)))));
            }
        }
        match self.date_digits(field) {
            // Ten digits are also the epoch seconds of the 2030s, and eight those of a long simulation.
            Some((10, _)) if self.numbers(field).any(|seconds| seconds < Time::now().seconds() + 86_400.0) => {}
            Some((8, pattern)) if name == "t" => findings.push(as_seconds("the digits of dates", pattern)),
            Some((_, pattern)) if pattern.starts_with("%Y") => {
                let fraction = if self.values(field).any(|cell| cell.text().contains('.')) { "%.f" } else { "" };
                findings.push(Finding::TimeNotation { field: name.into(), flag: format!("{pattern}{fraction}") });
                return Ok(Notation::Pattern(format!("{pattern}{fraction}")));
            }
            Some((_, pattern)) => {
                return Err(doubt("the digits of dates, or milliseconds", &format!("{pattern} or the like, or ms")));
            }
            None => {}
        }
        if self.holds_spreadsheet_days(field) {
            findings.push(Finding::TimeNotation { field: name.into(), flag: "spreadsheet".into() });
            return Ok(Notation::SpreadsheetDays);
        } else if self.numbers(field).all(|it| SPREADSHEET_DAYS.contains(&it))
            && self.numbers(field).any(|it| it.fract() != 0.0)
        {
            findings.push(as_seconds("a spreadsheet's days", "spreadsheet"));
            return Ok(Notation::Usual);
        }
        // MATLAB and astronomers count days too. As seconds, these would be a few milliseconds apart.
        for (day_of_1970, what) in [(719_529.0, "MATLAB's days"), (2_440_587.5, "Julian days")] {
            let is_recent = |days: f64| (5_000.0..30_000.0).contains(&(days - day_of_1970));
            let has_decimals = |cell: &TypedCell| cell.text().rsplit_once('.').is_some_and(|(_, it)| it.len() >= 4);
            if name != "t" && self.numbers(field).all(is_recent) && self.values(field).any(has_decimals) {
                let name = excerpt(name);
                return Err(Refusal::Doubt(format!(
                    "{name} seems to hold {what}; write them as dates, or if they are seconds give --time-format s"
                )));
            }
        }
        let varies = self.numbers(field).zip(self.numbers(field).skip(1)).filter(|(a, b)| a != b).count() >= 2;
        if name != "t" && varies && self.clock_digits(field) == Some(true) {
            return Err(doubt("times of day with no date, or seconds", "%H%M%S or s"));
        }
        Ok(Notation::Usual)
    }

    /// The seconds of a morning are numbers of the same size, but they are seldom whole seconds when read as days.
    pub fn holds_spreadsheet_days(&self, field: usize) -> bool {
        if self.name(field) == "t"
            || !self.mostly(field, |it| it.number().is_some_and(|days| SPREADSHEET_DAYS.contains(&days)))
        {
            return false;
        }
        let decimals = |cell: &TypedCell| cell.text().rsplit_once(['.', ',']).map_or(0, |(_, fraction)| fraction.len());
        let most_decimals = self.values(field).map(decimals).max().unwrap_or(0);
        let error = (43_200.0 / 10f64.powi(most_decimals as i32)).max(1e-3);
        let is_on_seconds = self.numbers(field).map(|days| days * 86_400.0).all(|it| (it - it.round()).abs() <= error);
        let span = self.numbers(field).fold(f64::MIN, f64::max) - self.numbers(field).fold(f64::MAX, f64::min);
        has_word(self.name(field), "date* day* serial excel")
            || most_decimals >= 4 && (is_on_seconds || span < 0.005 * self.rows.len() as f64)
    }

    /// Whether all numbers of a field are times of day such as 81000, and if so whether they have seconds.
    fn clock_digits(&self, field: usize) -> Option<bool> {
        let width = self.values(field).map(|cell| cell.text().split('.').next().map_or(0, str::len)).max()?;
        let scale = if width >= 5 { 1.0 } else { 100.0 };
        let is_clock = |it: f64| (0.0..240_000.0).contains(&it) && it % 10_000.0 < 6_000.0 && it % 100.0 < 60.0;
        ((3..=6).contains(&width) && self.numbers(field).all(|number| is_clock(number * scale))).then_some(width >= 5)
    }

    /// What the numbers of a field count, if they are the time of day beside a date.
    pub fn notation_of_clock(&self, field: usize) -> Result<Notation, Refusal> {
        if let Some(unit) = time_unit_in(self.name(field)) {
            Ok(Notation::SinceMidnight(unit))
        } else if self.numbers(field).all(|number| (0.0..1.0).contains(&number)) {
            Ok(Notation::SinceMidnight(86_400.0))
        } else if let Some(has_seconds) = self.clock_digits(field) {
            Ok(Notation::ClockDigits { has_seconds })
        } else {
            Err(Refusal::Doubt(format!(
                "{} stands beside a date, and its numbers are no times of day; say what they count with --time-format, \
                 such as s",
                excerpt(self.name(field))
            )))
        }
    }

    /// The field that gives each row's zone or offset. One that cannot be read is refused, unless `--timezone` stands
    /// in.
    pub fn zone_field(&self) -> Result<Option<usize>, Refusal> {
        for field in self
            .free_fields()
            .into_iter()
            .filter(|&it| ["tz", "zone", "offset"].iter().any(|word| mentions(self.name(it), word)))
        {
            let name = normalize(self.name(field));
            let is_from_utc = name.contains("offset") && (name.contains("utc") || name.contains("gmt"));
            let is_sure = is_from_utc || name.contains("timezone") || name.starts_with("tz");
            let is_zone = self.mostly(field, |cell| {
                zone_in_cell(cell).is_some()
                    && (is_sure || cell.number().is_none() && cell.text().contains(['+', '-', '/']))
            });
            // JavaScript's getTimezoneOffset counts minutes the other way round.
            let may_be_reversed = !is_from_utc
                && self
                    .values(field)
                    .any(|it| it.text().len() < 5 && it.number().is_some_and(|it| (15.0..=840.0).contains(&it.abs())));
            if is_zone && !may_be_reversed {
                return Ok(Some(field));
            } else if is_sure
                && self.options.timezone.is_none()
                && let Some(value) = self.values(field).next()
            {
                return Err(Refusal::Doubt(format!(
                    "{} seems to give the zone of the times, but {} is no sure zone or offset; give --timezone, or \
                     --columns {}=NAME if it is the local time less UTC",
                    excerpt(self.name(field)),
                    excerpt(&value.text()),
                    FieldRole::Zone.word(self.space)
                )));
            }
        }
        Ok(None)
    }
}
