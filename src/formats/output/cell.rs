//! The values in a table that is to be written, and the types of its columns.

use crate::model::Time;
use serde_json::Value as Json;

#[derive(Clone, Debug)]
pub(crate) enum Cell<'a> {
    Empty,
    Text(&'a str),
    Count(u64),
    Number(f64),
    Time(Time),
    /// A value of the user's, of any type.
    Json(Json),
}

/// What a column is in the formats that have types.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ColumnType {
    Text,
    Integer,
    Number,
    Bool,
    Time,
    Ids,
}

impl Cell<'_> {
    pub(super) fn json(&self) -> Option<&Json> {
        if let Cell::Json(json) = self { Some(json) } else { None }
    }
}
