//! Applies a row of the table of layouts to a record.

use super::enclosing::Enclosing;
use super::flat::FlatRecord;
use crate::formats::decoding::{DecodeResult, Fault};
use crate::formats::fields::{FieldHints, parse_lenient};
use crate::formats::layouts::{Layout, Place, lookup};
use crate::formats::options::FieldRole;
use crate::model::Time;
use crate::text::excerpt;
use jiff::{civil::DateTime, tz::Offset};

impl Layout {
    /// The roles of a record's fields, to which the wrapper's time is added. `None` if it has no coordinates.
    pub(super) fn hints<'a>(&self, record: &mut FlatRecord<'a>, outer: &'a Enclosing) -> Option<FieldHints> {
        let (x, y, point) = match self.place {
            Place::Numbers { lon, lat, .. } => (record.filled(lon), record.filled(lat), None),
            Place::LatLonText(path) => (None, None, record.filled(path)),
        };
        x.or(y).or(point)?;
        // Protocol buffers write a missing time as zero.
        let time = self.time.iter().filter_map(|path| record.filled(path)).find(|&field| record.text(field) != "0");
        let settled = vec![
            (FieldRole::Id, self.id.iter().find_map(|path| record.filled(path))),
            (FieldRole::Time, time),
            (FieldRole::Date, None),
            (FieldRole::X, x),
            (FieldRole::Y, y),
            (FieldRole::Point, point),
            (FieldRole::Accuracy, self.accuracy.and_then(|path| record.filled(path))),
        ];
        let mut hints = FieldHints { settled, layout: Some(self.name), attrs: self.attrs, ..FieldHints::default() };
        if let Some(path) = self.wrapper_time
            && let Some(value) = lookup(&outer.around.wrapper, path).filter(|value| value.to_string().len() <= 64)
        {
            hints.from_wrapper.push((FieldRole::Time, record.inherit(path, value)));
        }
        Some(hints)
    }

    /// Moves a time by the record's offset field, if it has one.
    pub(super) fn add_offset(&self, record: &FlatRecord, t: Time) -> DecodeResult<Time> {
        let Some((path, seconds_per_unit)) = self.time_offset else { return Ok(t) };
        let Some(field) = record.filled(path).filter(|_| t != Time::NONE) else { return Ok(t) };
        let text = record.text(field);
        let Some(offset) = parse_lenient(&text).filter(|offset| offset.abs() < 1e9) else {
            return Err((Fault::Time, format!("{path} {} is not a number", excerpt(&text))));
        };
        Ok(Time::from_micros(t.micros().saturating_add((offset * seconds_per_unit * 1e6).round() as i64)))
    }
}

/// A time such as 20250303080100, in UTC.
pub(super) fn parse_utc_digits(text: &str) -> DecodeResult<Time> {
    let stamp = DateTime::strptime("%Y%m%d%H%M%S", text).and_then(|date| Offset::UTC.to_timestamp(date));
    let unreadable = |_| (Fault::Time, format!("the time {} is not a date such as 20250303080100", excerpt(text)));
    stamp.map(|stamp| Time::from_micros(stamp.as_microsecond())).map_err(unreadable)
}
