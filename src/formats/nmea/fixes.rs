//! Makes one dated fix of the sentences that a receiver sends for each time.
//!
//! RMC has the date, the speed and the course. GGA, GNS and GLL have only the time of day, and may come before or after
//! the RMC of the same time, or more often than RMC does, or alone.

use super::sentence::Sentence;
use crate::formats::decoding::{DecodeResult, Fault, Items};
use crate::formats::fields::TypedCell;
use crate::formats::roles::Finding;
use crate::formats::rows::Table;
use crate::text::excerpt;
use jiff::{civil::Date, tz::Offset};
use std::sync::Arc;

const DAY_MICROS: i64 = 86_400_000_000;

struct Fix {
    line: u64,
    /// In microseconds since midnight.
    time_of_day: i64,
    at: [f64; 2],
    speed_and_course: [TypedCell<'static>; 2],
}

pub(super) struct FixReader {
    id: String,
    table: Arc<Table>,
    /// The latest time whose date is known, in microseconds.
    dated: Option<i64>,
    /// The time of day of the latest fix.
    latest: Option<i64>,
    /// The fixes from other sentences that wait for the RMC of their time, or for any date.
    waiting: Vec<Fix>,
    /// So many may wait for a date.
    max_waiting: usize,
    /// Whether the last RMC came after the GGA of its time, so that the next is worth waiting for.
    does_rmc_follow: bool,
}

/// Reads `hhmmss.ss`.
fn time_of_day(text: &str) -> DecodeResult<i64> {
    let read = || {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if whole.len() != 6 || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let [hour, minute, second] = [0, 2, 4].map(|at| whole[at..at + 2].parse::<i64>().unwrap_or_default());
        let micros: i64 = format!("{fraction:0<6.6}").parse().ok()?;
        (hour < 24 && minute < 60 && second <= 60).then_some(((hour * 60 + minute) * 60 + second) * 1_000_000 + micros)
    };
    read().ok_or_else(|| (Fault::Time, format!("the time {} is not hhmmss", excerpt(text))))
}

/// The start of a day, in microseconds.
fn midnight(day: &str, month: &str, year: &str) -> Option<i64> {
    let year = match year.parse::<u16>().ok()? {
        // GPS began in 1980.
        short @ 0..80 => 2000 + short,
        short @ 80..100 => 1900 + short,
        long => long,
    };
    let date = Date::new(year.try_into().ok()?, month.parse().ok()?, day.parse().ok()?).ok()?;
    Some(Offset::UTC.to_timestamp(date.at(0, 0, 0, 0)).ok()?.as_microsecond())
}

/// Reads `dddmm.mmmm` and its hemisphere. `letters` are those of the positive and the negative one.
fn degrees(text: &str, hemisphere: &str, letters: [&str; 2], limit: f64) -> DecodeResult<f64> {
    let read = || {
        let sign = [1.0, -1.0][letters.iter().position(|letter| letter.eq_ignore_ascii_case(hemisphere))?];
        if !text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            return None;
        }
        let (whole, minutes) = text.split_at(text.find('.').unwrap_or(text.len()).saturating_sub(2));
        let whole = if whole.is_empty() { 0.0 } else { whole.parse().ok()? };
        let minutes = minutes.parse().ok().filter(|minutes: &f64| *minutes <= 60.0)?;
        Some(sign * (whole + minutes / 60.0)).filter(|degrees| degrees.abs() <= limit)
    };
    let cause = || format!("{} is not degrees, minutes and a hemisphere", excerpt(&format!("{text},{hemisphere}")));
    read().ok_or_else(|| (Fault::Position, cause()))
}

/// The position in the four fields from `first` on.
fn position(sentence: &Sentence, first: usize) -> DecodeResult<[f64; 2]> {
    let lat = degrees(sentence.field(first), sentence.field(first + 1), ["N", "S"], 90.0)?;
    Ok([degrees(sentence.field(first + 2), sentence.field(first + 3), ["E", "W"], 180.0)?, lat])
}

impl FixReader {
    pub fn new(id: String, table: Arc<Table>, max_waiting: usize) -> FixReader {
        FixReader { id, table, dated: None, latest: None, waiting: Vec::new(), max_waiting, does_rmc_follow: true }
    }

    pub fn read_rmc(&mut self, sentence: &Sentence, line: u64, out: &mut Items) -> DecodeResult {
        sentence.require_fields(9)?;
        // A receiver with no fix may have any date, such as the day that it was made.
        if sentence.field(1) != "A" || sentence.field(11) == "N" || sentence.field(2).is_empty() {
            out.no_position += 1;
            return Ok(());
        }
        let (time_of_day, at, date) = (time_of_day(sentence.field(0))?, position(sentence, 2)?, sentence.field(8));
        if !date.is_empty() {
            let start = || midnight(date.get(..2)?, date.get(2..4)?, date.get(4..)?).filter(|_| date.len() == 6);
            let start = start().ok_or_else(|| (Fault::Time, format!("the date {} is not ddmmyy", excerpt(date))))?;
            // The fixes that wait belong to the day before, if the log goes on with another.
            if self.waiting.last().is_some_and(|fix| fix.time_of_day != time_of_day) && self.dated.is_some() {
                self.flush(out);
            }
            let is_new_day = self.dated.is_some_and(|dated| (start + time_of_day - dated).abs() >= DAY_MICROS);
            self.latest = self.latest.filter(|_| !is_new_day);
            self.dated = Some(start + time_of_day);
        }
        let has_waited = self.waiting.pop_if(|fix| fix.time_of_day == time_of_day).is_some();
        let is_repeat = self.latest.replace(time_of_day) == Some(time_of_day);
        self.does_rmc_follow = is_repeat;
        if has_waited || !is_repeat {
            let number = |index| {
                sentence
                    .field(index)
                    .parse()
                    .ok()
                    .filter(|n: &f64| n.is_finite())
                    .map_or(TypedCell::Null, TypedCell::Float)
            };
            self.waiting.push(Fix { line, time_of_day, at, speed_and_course: [6, 7].map(number) });
        }
        self.flush(out);
        Ok(())
    }

    /// Reads a GGA, a GNS or a GLL.
    pub fn read_undated(&mut self, sentence: &Sentence, line: u64, out: &mut Items) -> DecodeResult {
        let (time, place) = if sentence.kind == "GLL" { (4, 0) } else { (0, 1) };
        // The first version of GLL ended with its position, and so cannot be set among the other fixes.
        sentence.require_fields(if sentence.kind == "GLL" { 4 } else { 6 })?;
        let is_fix = match (sentence.kind, sentence.field(5)) {
            ("GLL", status) => status == "A" && sentence.field(6) != "N",
            // GNS has a letter for each system of satellites.
            ("GNS", modes) => modes.contains(|mode| mode != 'N'),
            (_, quality) => !matches!(quality, "" | "0"),
        };
        if !is_fix || sentence.field(place).is_empty() {
            out.no_position += 1;
            return Ok(());
        }
        let (time_of_day, at) = (time_of_day(sentence.field(time))?, position(sentence, place)?);
        if self.latest.replace(time_of_day) == Some(time_of_day) {
            return Ok(());
        }
        let has_waited_in_vain = match self.dated {
            Some(_) => !self.waiting.is_empty(),
            None => self.waiting.len() >= self.max_waiting,
        };
        if has_waited_in_vain {
            self.does_rmc_follow = false;
            self.flush(out);
        }
        self.waiting.push(Fix { line, time_of_day, at, speed_and_course: [TypedCell::Absent, TypedCell::Absent] });
        if !self.does_rmc_follow {
            self.flush(out);
        }
        Ok(())
    }

    /// A receiver that does not know the date yet leaves ZDA's fields empty.
    pub fn read_zda(&mut self, sentence: &Sentence, out: &mut Items) {
        out.no_position += 1;
        let start = midnight(sentence.field(1), sentence.field(2), sentence.field(3));
        if let (Some(start), Ok(time_of_day)) = (start, time_of_day(sentence.field(0))) {
            self.dated = Some(start + time_of_day);
        }
    }

    /// Gives out the fixes that wait. Each gets the day that puts it nearest to the latest dated time.
    pub fn flush(&mut self, out: &mut Items) {
        for Fix { line, time_of_day, at, speed_and_course } in self.waiting.drain(..) {
            self.dated = self.dated.map(|dated| {
                let days = (dated - time_of_day + DAY_MICROS / 2).div_euclid(DAY_MICROS);
                days * DAY_MICROS + time_of_day
            });
            if self.dated.is_none() && !out.findings.contains(&Finding::UndatedFixes) {
                out.findings.push(Finding::UndatedFixes);
            }
            let (id, t) =
                (TypedCell::Text(self.id.clone().into()), self.dated.map_or(TypedCell::Null, TypedCell::Instant));
            let cells = [id, t].into_iter().chain(at.map(TypedCell::Float)).chain(speed_and_course);
            out.push(line, &self.table, cells.chain([TypedCell::Absent, TypedCell::Absent]).collect());
        }
    }
}
