//! Whether the field that is named like the time holds times, and in which notation.

use super::findings::Findings;
use super::reports::Reports;
use crate::formats::fields::{DateOrder, TimeParser, normalize, parse_lenient, rank};
use crate::formats::options::{FieldRole, InputOptions};
use crate::geometry::Space;
use crate::model::Time;
use crate::text::excerpt;
use jiff::fmt::strtime;

/// As seconds since 1970, a smaller number lies before 1973. It counts something else, such as a simulation's time.
const SMALLEST_EPOCH: f64 = 1e8;

/// The ways to write a date as bare digits, year first, by their number of digits.
const YEAR_FIRST: [(usize, &str); 5] =
    [(8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (17, "%Y%m%d%H%M%S%3f")];
/// Ways that cannot be told from each other.
const UNCERTAIN: [(usize, &str); 6] = [
    (12, "%y%m%d%H%M%S"),
    (12, "%d%m%y%H%M%S"),
    (12, "%d%m%Y%H%M"),
    (12, "%m%d%Y%H%M"),
    (14, "%d%m%Y%H%M%S"),
    (14, "%m%d%Y%H%M%S"),
];

/// What most of a field's values are.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    Dates,
    SmallNumbers,
    /// The field of an AIS report that its standard calls the time stamp.
    SecondOfMinute,
    NoTimes,
}

/// Whether a number could be the digits of a date. It is a quick test, which today's epoch times all fail.
pub(crate) fn may_be_date_digits(number: f64) -> bool {
    [1.9e7..2.1e7, 1.9e9..2.1e9, 1e11..3.2e11, 1e13..3.2e13, 1.9e16..2.1e16].iter().any(|range| range.contains(&number))
}

/// Settles which field is the time, and gives each report's time as far as it can be read.
pub(super) fn check_time(reports: Reports, options: &InputOptions, findings: &mut Findings) -> Vec<Time> {
    let mapping = &reports.first.mapping;
    let mut field = mapping.field(FieldRole::Time).or(mapping.field(FieldRole::Date));
    if let Some(guessed) = mapping.field(FieldRole::Time)
        && !options.names_field_for(FieldRole::Time)
        && !reports.first.hints.settles(FieldRole::Time)
    {
        field = choose_field(reports, guessed, options, findings);
    }
    let Some(field) = field else { return vec![Time::NONE; reports.len()] };
    if options.time_format.is_none() {
        check_digits(reports, field, findings);
    }
    read_times(reports, field, options)
}

fn read_times(reports: Reports, field: usize, options: &InputOptions) -> Vec<Time> {
    // These times are only compared with each other, so either order of day and month will do.
    let mut parser = TimeParser::new(options, Some(DateOrder::DayFirst));
    let dates = reports.first.mapping.field(FieldRole::Date).filter(|&date| date != field).map(|it| reports.column(it));
    let mut times = vec![Time::NONE; reports.len()];
    for (row, value) in reports.column(field).iter().enumerate() {
        let read = |parser: &mut TimeParser| match dates.and_then(|dates| dates.get(row)) {
            Some(date) => parser.read_with_date(date.as_str(), value.as_str()),
            None => parser.read(value.as_str()),
        };
        let t = read(&mut parser).or_else(|_| read(&mut TimeParser::new(options, None)));
        times[row] = t.unwrap_or(Time::NONE);
    }
    times
}

fn choose_field(reports: Reports, guessed: usize, options: &InputOptions, findings: &mut Findings) -> Option<usize> {
    let content = content_of(reports, guessed);
    if content == Content::Dates {
        return Some(guessed);
    }
    let others = other_candidates(reports, guessed);
    let name = excerpt(reports.name(guessed));
    let dated = others.iter().copied().find(|&other| content_of(reports, other) == Content::Dates);
    let next = match content {
        Content::SmallNumbers => {
            let Some(dated) = dated else { return Some(guessed) };
            if backward_steps(reports, guessed, options) <= backward_steps(reports, dated, options) {
                let other = excerpt(reports.name(dated));
                findings.notes.push(format!(
                    "{name} is taken for the time, though it holds small numbers and {other} holds dates; \
                     --columns t=NAME says which is meant"
                ));
                return Some(guessed);
            }
            Some(dated)
        }
        Content::SecondOfMinute => dated,
        _ => {
            let numbered = || others.iter().copied().find(|&it| content_of(reports, it) == Content::SmallNumbers);
            // With nothing better, each record is refused with a message that shows its value.
            let Some(next) = dated.or_else(numbered) else { return Some(guessed) };
            Some(next)
        }
    };
    let passed_over = [guessed].into_iter().chain(others.into_iter().take_while(|&other| Some(other) != next));
    findings.choices.not_times.extend(passed_over.map(|field| reports.name(field).to_owned()));
    let what = if content == Content::SecondOfMinute { "AIS's second of the minute" } else { "no times" };
    findings.notes.push(format!("{name} holds {what}, so it is not taken for the time; --columns t=NAME changes that"));
    next
}

/// The other fields that could be the time, the likeliest first. A wrapper's comes last.
fn other_candidates(reports: Reports, guessed: usize) -> Vec<usize> {
    let first = reports.first;
    let mut ranked = Vec::new();
    for field in reports.fields() {
        if field == guessed || !matches!(first.mapping.role_of(field), None | Some(FieldRole::Date)) {
            continue;
        }
        if first.hints.inherited(FieldRole::Time) == Some(field) {
            ranked.push((usize::MAX, field));
        } else if let Some(rank) = rank(FieldRole::Time, Space::Geo, reports.name(field)) {
            ranked.push((rank, field));
        }
    }
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, field)| field).collect()
}

fn content_of(reports: Reports, field: usize) -> Content {
    let has_date_field = reports.first.mapping.field(FieldRole::Date).is_some();
    let (mut count, mut dates, mut small, mut seconds) = (0, 0, 0, 0);
    for value in reports.values(field) {
        count += 1;
        let is_time_of_day = value.split_once(':').is_some_and(|(hour, _)| hour.len() <= 2);
        match parse_lenient(value) {
            Some(number) if number.abs() >= SMALLEST_EPOCH || fits(value, YEAR_FIRST[0]) => dates += 1,
            Some(number) => {
                small += 1;
                // The values from 60 to 63 say why there is no second.
                seconds += usize::from(number.fract() == 0.0 && (0.0..64.0).contains(&number));
            }
            None if is_time_of_day => dates += usize::from(has_date_field),
            // A date in an unknown notation is still a date, and its records ask for --time-format.
            None => dates += usize::from(value.bytes().filter(u8::is_ascii_digit).count() >= 5),
        }
    }
    if 2 * (dates + small) <= count {
        Content::NoTimes
    } else if seconds == count && reports.name(field) != "t" && is_ais(&reports.first.names) {
        Content::SecondOfMinute
    } else if dates > 0 || has_date_field {
        Content::Dates
    } else {
        Content::SmallNumbers
    }
}

fn is_ais(names: &[String]) -> bool {
    let has = |word: &str| names.iter().any(|name| normalize(name).ends_with(word));
    has("mmsi") || has("userid") && has("cog")
}

/// How often an object's time would run backwards, if this field were the time.
fn backward_steps(reports: Reports, field: usize, options: &InputOptions) -> usize {
    let times = read_times(reports, field, options);
    let pairs = match reports.first.mapping.field(FieldRole::Id) {
        Some(id) => reports.repeats(id),
        None => (1..reports.len()).map(|row| (row - 1, row)).collect(),
    };
    pairs.into_iter().filter(|&(before, row)| times[row] != Time::NONE && times[row] < times[before]).count()
}

/// Whether the whole part of a number is a date of 1950 to 2099 by a pattern for that many digits.
fn fits(value: &str, (length, pattern): (usize, &str)) -> bool {
    let digits = value.split_once('.').map_or(value, |(whole, _)| whole);
    if digits.len() != length || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return false;
    }
    let date = strtime::parse(pattern, digits).and_then(|fields| fields.to_datetime());
    date.is_ok_and(|date| (1950..2100).contains(&date.year()))
}

/// Finds times such as 202503030801, which would pass for epoch times of another decade.
fn check_digits(reports: Reports, field: usize, findings: &mut Findings) {
    let count = reports.values(field).count();
    // A few bad rows must not hide the notation of the others.
    let is_usual = |form: &(usize, &str)| 10 * reports.values(field).filter(|it| fits(it, *form)).count() > 7 * count;
    let name = excerpt(reports.name(field));
    let doubt = |pattern: &str| {
        format!(
            "{name} is read as a count since 1970, but looks like the digits of dates; if it is, give their order \
             with --time-format, such as {pattern}"
        )
    };
    if let Some((length, pattern)) = YEAR_FIRST.into_iter().find(is_usual) {
        // Ten digits are also the epoch seconds of the 2030s, and eight in `t` those of a long simulation.
        if length == 10 || length == 8 && reports.name(field) == "t" {
            return findings.notes.push(doubt(pattern));
        }
        let has_point = reports.values(field).any(|value| value.contains('.'));
        let pattern = format!("{pattern}{}", if has_point { "%.f" } else { "" });
        findings.notes.push(format!("{name} holds the digits of dates, so it is read as by --time-format {pattern}"));
        findings.time_format = Some(pattern);
    } else if let Some((_, pattern)) = UNCERTAIN.into_iter().find(is_usual) {
        findings.notes.push(doubt(pattern));
    }
}
