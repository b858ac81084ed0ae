//! The values in a table that is to be written, and the types of its columns.

use crate::geometry::Point;
use crate::model::{Id, Time};
use jiff::civil::Date;
use serde_json::Value as Json;

#[derive(Clone, Debug)]
pub(super) enum Cell<'a> {
    Empty,
    Text(&'a str),
    Count(u64),
    Number(f64),
    Time(Time),
    Date(Date),
    /// A value of the user's, of any type.
    Json(Json),
}

impl Cell<'_> {
    pub fn json(&self) -> Option<&Json> {
        if let Cell::Json(json) = self { Some(json) } else { None }
    }
}

/// What a column is in the formats that have types.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ColumnType {
    Text,
    Integer,
    Number,
    Bool,
    Time,
    Date,
    Ids,
}

impl ColumnType {
    /// The narrowest type that holds a value of the user's. A null has none.
    pub fn of(json: &Json) -> Option<ColumnType> {
        match json {
            Json::Null => None,
            Json::Bool(_) => Some(ColumnType::Bool),
            Json::Number(number) if number.is_i64() => Some(ColumnType::Integer),
            Json::Number(_) => Some(ColumnType::Number),
            _ => Some(ColumnType::Text),
        }
    }

    /// The narrowest type that holds the values of both, which at worst is text.
    pub fn widest(one: Option<ColumnType>, other: Option<ColumnType>) -> Option<ColumnType> {
        use ColumnType::{Integer, Number, Text};
        match (one, other) {
            (Some(Integer), Some(Number)) | (Some(Number), Some(Integer)) => Some(Number),
            (Some(one), Some(other)) if one != other => Some(Text),
            _ => one.or(other),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub name: String,
    pub kind: ColumnType,
}

/// The cells of one column in a batch.
pub(crate) enum Values<'a> {
    /// Indexes into a list of names. One past its end is an empty cell.
    Names(&'a [Id], Vec<u32>),
    /// In microseconds. That of [`Time::NONE`] is an empty cell.
    Times(Vec<i64>),
    Dates(Vec<Option<Date>>),
    /// A NaN is an empty cell.
    Numbers(Vec<f64>),
    Counts(Vec<i64>),
    Json(Vec<Json>),
}

impl<'a> Values<'a> {
    pub(super) fn cell(&self, row: usize) -> Cell<'a> {
        match self {
            Values::Names(names, keys) => {
                names.get(keys[row] as usize).map_or(Cell::Empty, |id| Cell::Text(id.as_str()))
            }
            Values::Times(times) if times[row] != Time::NONE.micros() => Cell::Time(Time::from_micros(times[row])),
            Values::Dates(dates) => dates[row].map_or(Cell::Empty, Cell::Date),
            Values::Numbers(numbers) if !numbers[row].is_nan() => Cell::Number(numbers[row]),
            Values::Counts(counts) => Cell::Count(counts[row] as u64),
            Values::Json(values) if !values[row].is_null() => Cell::Json(values[row].clone()),
            Values::Times(_) | Values::Numbers(_) | Values::Json(_) => Cell::Empty,
        }
    }
}

/// Some rows of a table.
pub(crate) struct Batch<'a> {
    pub rows: usize,
    pub columns: Vec<Values<'a>>,
    /// Where each row lies in GeoJSON, and where it ends if it is a line. It is empty if rows have no places.
    pub places: Vec<[Point; 2]>,
}
