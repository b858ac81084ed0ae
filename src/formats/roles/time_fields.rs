//! Puts a row's time together from the fields that have a part of it.

use super::survey::Roles;
use super::time_notation::{SMALLEST_EPOCH, SPREADSHEET_DAYS, zone_in_cell};
use crate::formats::fields::{Moment, Notation, TimeParser, TimeStyle, TypedCell};
use crate::formats::options::FieldRole::{self, Date, Day, Hour, Minute, Month, Second, Year, Zone};
use crate::formats::rows::Row;
use crate::model::Time;
use crate::text::excerpt;
use jiff::{civil, tz::TimeZone};

/// A field that holds only a date may have it as 20250314, or as a spreadsheet's day.
fn read_date(cell: &TypedCell, style: &TimeStyle) -> Result<civil::Date, String> {
    let notation = match cell.number() {
        Some(days) if SPREADSHEET_DAYS.contains(&days) => Notation::SpreadsheetDays,
        Some(digits) if digits < SMALLEST_EPOCH => Notation::Pattern("%Y%m%d".into()),
        _ => Notation::Usual,
    };
    // A pattern may be meant for the date alone.
    let by_pattern = style.has_pattern().then(|| style.moment(cell).ok()).flatten();
    let civil = match by_pattern
        .filter(|it| matches!(it, Moment::Civil(_)))
        .map_or_else(|| style.with(notation).moment(cell), Ok)?
    {
        Moment::Civil(civil) => Some(civil),
        Moment::Instant(t) => TypedCell::Instant(t.micros()).civil(),
        Moment::Clock(..) => None,
    };
    Ok(civil.ok_or_else(|| format!("{} is not a date", excerpt(&cell.text())))?.date())
}

/// A pattern may be meant for both fields together, for the time, or for the date.
fn read_with_pattern(date: &TypedCell, time: &TypedCell, style: &TimeStyle) -> Result<Moment, String> {
    let both = style.moment(&TypedCell::Plain(format!("{} {}", date.text(), time.text()).into()));
    match (both, style.moment(date)) {
        (Ok(moment), _) => Ok(moment),
        (Err(_), Ok(Moment::Civil(_))) => style.with(Notation::Usual).moment(time),
        (Err(cause), _) => style.moment(time).map_err(|_| cause),
    }
}

impl Roles {
    /// Whether the time is in one field, or in none.
    pub fn has_plain_time(&self) -> bool {
        ![Date, Year, Hour, Zone].into_iter().any(|role| self.has(role))
    }

    pub fn read_time(&self, row: Row, style: &TimeStyle, parser: &mut TimeParser) -> Result<Time, String> {
        let cell = |role| self.cell(role, row).filter(|cell| !cell.is_blank());
        if self.has_plain_time() {
            return cell(FieldRole::Time).map_or(Ok(Time::NONE), |time| parser.read(time, style));
        }
        let unknown_zone = |cell: &TypedCell| format!("{} is not a time zone or an offset", excerpt(&cell.text()));
        let zone = cell(Zone).map(|it| zone_in_cell(it).ok_or_else(|| unknown_zone(it))).transpose()?;
        let part = |role: FieldRole| match self.cell(role, row) {
            Some(cell) => cell.number().ok_or_else(|| format!("{} is not a number", excerpt(&cell.text()))),
            None => Ok(0.0),
        };
        let moment = match (cell(FieldRole::Time), cell(Date)) {
            (Some(time), Some(date)) if style.has_pattern() => read_with_pattern(date, time, style)?,
            (Some(time), _) => style.moment(time)?,
            (None, None) if cell(Year).is_none() => return Ok(Time::NONE),
            _ if self.has(FieldRole::Time) => return Err("the time of day is empty".into()),
            _ => {
                let seconds = TypedCell::Float(part(Hour)? * 3600.0 + part(Minute)? * 60.0 + part(Second)?);
                style.with(Notation::SinceMidnight(1.0)).moment(&seconds)?
            }
        };
        let (civil, offset) = match moment {
            Moment::Instant(t) => return Ok(t),
            Moment::Civil(civil) => (civil, None),
            Moment::Clock(clock, offset) if self.has(Year) => {
                let year = part(Year)? as i16;
                let date =
                    civil::Date::new(if year < 100 { 2000 + year } else { year }, part(Month)? as i8, part(Day)? as i8);
                (date.map_err(|error| format!("the date is no day: {error}"))?.to_datetime(clock), offset)
            }
            Moment::Clock(clock, offset) => {
                (read_date(cell(Date).ok_or("the date is empty")?, style)?.to_datetime(clock), offset)
            }
        };
        parser.resolve(civil, offset.map(TimeZone::fixed).or(zone).as_ref().or(style.zone.as_ref()))
    }
}
