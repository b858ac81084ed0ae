//! The value of one field, with the type that its format gives it.

use super::numbers::{parse_attribute, parse_lenient};
use crate::gis::{Located, is_shape_text, read_shape_text, read_wkb};
use crate::model::{Geometry, Id, Value};
use crate::text::is_binary;
use jiff::{Timestamp, civil::DateTime, tz::Offset};
use serde_json::Value as Json;
use std::{borrow::Cow, sync::Arc};

/// What programs write for a value that is missing.
const PLACEHOLDERS: [&str; 11] = ["", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "unknown"];

/// Times are in microseconds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TypedCell<'a> {
    Null,
    /// Text from a format that has no types, such as CSV. It is a number if it is spelt as one.
    Plain(Cow<'a, str>),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    Bool(bool),
    Integer(i64),
    Float(f64),
    Single(f32),
    Instant(i64),
    /// A date and a time with no zone, counted as if that were UTC.
    Civil(i64),
    Date(i64),
    TimeOfDay(i64),
    Point([f64; 2]),
    Shape(Arc<Geometry>),
    /// An array or an object.
    Json(Cow<'a, Json>),
    /// The row says nothing of this field, or nothing that is read. Unlike a null, it deletes no attribute.
    Absent,
}

impl<'a> TypedCell<'a> {
    pub fn of_json(json: &'a Json) -> TypedCell<'a> {
        match json {
            Json::Null => TypedCell::Null,
            Json::Bool(flag) => TypedCell::Bool(*flag),
            Json::String(text) => TypedCell::Text(text.into()),
            Json::Number(number) => match number.as_i64() {
                Some(whole) => TypedCell::Integer(whole),
                None if number.is_u64() => TypedCell::Plain(number.to_string().into()),
                None => number.as_f64().map_or(TypedCell::Null, TypedCell::Float),
            },
            _ => TypedCell::Json(Cow::Borrowed(json)),
        }
    }

    pub fn to_static(&self) -> TypedCell<'static> {
        use TypedCell::*;
        match *self {
            Plain(ref text) => Plain(text.to_string().into()),
            Text(ref text) => Text(text.to_string().into()),
            Bytes(ref bytes) => Bytes(bytes.to_vec().into()),
            Json(ref json) => Json(Cow::Owned(serde_json::Value::clone(json))),
            Shape(ref shape) => Shape(shape.clone()),
            Bool(flag) => Bool(flag),
            Integer(number) => Integer(number),
            Float(number) => Float(number),
            Single(number) => Single(number),
            Instant(micros) => Instant(micros),
            Civil(micros) => Civil(micros),
            Date(micros) => Date(micros),
            TimeOfDay(micros) => TimeOfDay(micros),
            Point(at) => Point(at),
            Null => Null,
            Absent => Absent,
        }
    }

    /// About how many bytes a copy of it takes.
    pub fn size(&self) -> u64 {
        fn size_of_json(json: &Json) -> usize {
            match json {
                Json::String(text) => text.len(),
                Json::Array(items) => items.iter().map(|item| 128 + size_of_json(item)).sum(),
                Json::Object(map) => map.iter().map(|(name, value)| 768 + name.len() + size_of_json(value)).sum(),
                _ => 0,
            }
        }
        let content = match self {
            TypedCell::Plain(text) | TypedCell::Text(text) => text.len(),
            TypedCell::Bytes(bytes) => bytes.len(),
            TypedCell::Shape(shape) => 32 * shape.vertices(),
            TypedCell::Json(json) => size_of_json(json),
            _ => 0,
        };
        (size_of::<TypedCell>() + content) as u64
    }

    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        if let TypedCell::Plain(text) | TypedCell::Text(text) = self { Some(text) } else { None }
    }

    pub fn is_blank(&self) -> bool {
        matches!(self, TypedCell::Null | TypedCell::Absent) || self.as_str().is_some_and(str::is_empty)
    }

    /// Whether it is blank, or says that its value is not available.
    pub fn is_missing(&self) -> bool {
        self.is_blank() || self.as_str().is_some_and(|text| PLACEHOLDERS.iter().any(|it| it.eq_ignore_ascii_case(text)))
    }

    /// The number that it is, or spells in any usual way.
    #[inline]
    pub fn number(&self) -> Option<f64> {
        match *self {
            TypedCell::Integer(number) => Some(number as f64),
            TypedCell::Float(number) => Some(number),
            TypedCell::Single(number) => Some(number.into()),
            _ => parse_lenient(self.as_str()?),
        }
    }

    /// The date and the time of day of a cell that has either, in UTC for an instant.
    pub fn civil(&self) -> Option<DateTime> {
        use TypedCell::{Civil, Date, Instant, TimeOfDay};
        let (Instant(micros) | Civil(micros) | Date(micros) | TimeOfDay(micros)) = *self else { return None };
        Some(Offset::UTC.to_datetime(Timestamp::from_microsecond(micros).ok()?))
    }

    /// As a CSV file would spell it.
    pub fn text(&self) -> Cow<'_, str> {
        Cow::Owned(match (self, self.civil()) {
            (TypedCell::Null | TypedCell::Absent, _) => return "".into(),
            (TypedCell::Plain(text) | TypedCell::Text(text), _) => return Cow::Borrowed(text),
            (TypedCell::Bytes(bytes), _) => return bytes_as_text(bytes),
            (TypedCell::Bool(flag), _) => flag.to_string(),
            (TypedCell::Integer(number), _) => number.to_string(),
            (TypedCell::Float(number), _) => number.to_string(),
            (TypedCell::Single(number), _) => number.to_string(),
            (TypedCell::Point([x, y]), _) => format!("POINT ({x} {y})"),
            (TypedCell::Shape(_), _) => "(a shape)".into(),
            (TypedCell::Json(json), _) => json.to_string(),
            (TypedCell::Instant(_), Some(at)) => format!("{at}Z"),
            (TypedCell::Date(_), Some(at)) => at.date().to_string(),
            (TypedCell::TimeOfDay(_), Some(at)) => at.time().to_string(),
            (_, Some(at)) => at.to_string(),
            (_, None) => "out of range".into(),
        })
    }

    /// As an attribute. The outer `None` leaves the attribute alone, and the inner one deletes it.
    #[inline]
    pub fn attribute(&self, has_decimal_commas: bool) -> Option<Option<Value>> {
        Some(match self {
            TypedCell::Absent | TypedCell::Json(_) | TypedCell::Shape(_) => return None,
            TypedCell::Text(text) => Some(Value::Text(Id::new(text))),
            TypedCell::Float(number) => Some(Value::Number(*number)),
            TypedCell::Integer(number) if number.unsigned_abs() <= 1 << 53 => Some(Value::Number(*number as f64)),
            other => parse_attribute(&other.text(), has_decimal_commas),
        })
    }

    /// The shape that it holds. `None` if it is not meant as one.
    pub fn shape(&self) -> Option<Result<Located, String>> {
        let located = |geometry| Located { geometry, srid: None };
        match self {
            TypedCell::Point(at) => Some(Ok(located(Geometry { points: vec![*at], ..Geometry::default() }))),
            TypedCell::Shape(shape) => Some(Ok(located(Geometry::clone(shape)))),
            TypedCell::Bytes(bytes)
                if matches!(**bytes, [0, _, 0, _, _, ..] | [1, _, _, 0, _, ..]) && bytes.len() != 16 =>
            {
                Some(read_wkb(bytes))
            }
            TypedCell::Json(json) if json["type"].is_string() => Some(Geometry::from_geojson(json).map(located)),
            TypedCell::Plain(_) | TypedCell::Text(_) | TypedCell::Bytes(_) => {
                Some(self.text()).filter(|text| is_shape_text(text)).map(|text| read_shape_text(&text))
            }
            _ => None,
        }
    }
}

/// Some writers do not mark their text as text. Other bytes, such as those of a UUID, are spelt in hexadecimal.
fn bytes_as_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Some(text) = str::from_utf8(bytes).ok().filter(|_| !is_binary(bytes)) {
        return Cow::Borrowed(text.trim());
    }
    let mut text = String::new();
    for (index, byte) in bytes.iter().enumerate() {
        let dash = if bytes.len() == 16 && [4, 6, 8, 10].contains(&index) { "-" } else { "" };
        text += &format!("{dash}{byte:02x}");
    }
    Cow::Owned(text)
}
