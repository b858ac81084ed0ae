//! A row for each stay.

use super::recorder::Visits;
use super::stay::{End, Stay, seconds};
use crate::formats::{Cell, ColumnType, Table};
use crate::geometry::Point;
use crate::model::{Id, Meta, Time};
use std::collections::BTreeSet;

pub(crate) struct StayTable<'a> {
    stays: &'a [Stay],
    columns: Vec<String>,
    has_focals: bool,
    meta_keys: Vec<&'a str>,
    attr_names: Vec<&'a Id>,
}

/// The keys of all `meta`, in order.
pub(super) fn meta_keys(stays: &[Stay]) -> Vec<&str> {
    let keys: BTreeSet<&str> = stays.iter().filter_map(|stay| stay.meta.as_ref()).flat_map(Meta::keys).collect();
    keys.into_iter().collect()
}

/// Adds a column with a name of the user's. If that is taken, it gets the prefix.
pub(super) fn add_column(columns: &mut Vec<String>, prefix: &str, name: &str) {
    let mut name = name.to_owned();
    while columns.contains(&name) {
        name = format!("{prefix}.{name}");
    }
    columns.push(name);
}

pub(super) fn meta_cell<'a>(meta: Option<&Meta>, key: &str) -> Cell<'a> {
    meta.and_then(|meta| meta.get(key)).map_or(Cell::Empty, |value| Cell::Json(value.clone()))
}

impl<'a> StayTable<'a> {
    pub fn new(Visits { stays, .. }: &'a Visits) -> StayTable<'a> {
        let mut columns = ["query", "object", "entered", "left", "seconds", "end"].map(String::from).to_vec();
        let has_focals = stays.iter().any(|stay| !stay.focal.is_empty());
        if has_focals {
            columns.push("focal".into());
        }
        let meta_keys = meta_keys(stays);
        for key in &meta_keys {
            add_column(&mut columns, "meta", key);
        }
        let attrs = stays.iter().filter_map(|stay| stay.attrs.as_ref()).flat_map(|attrs| attrs.entries());
        let attr_names: BTreeSet<&Id> = attrs.map(|(name, _)| name).collect();
        for name in &attr_names {
            add_column(&mut columns, "attrs", name.as_str());
        }
        StayTable { stays, columns, has_focals, meta_keys, attr_names: attr_names.into_iter().collect() }
    }
}

impl Table for StayTable<'_> {
    fn columns(&self) -> &[String] {
        &self.columns
    }

    fn fixed_types(&self) -> &[ColumnType] {
        use ColumnType::{Number, Text, Time};
        &[Text, Text, Time, Time, Number, Text]
    }

    fn row_count(&self) -> usize {
        self.stays.len()
    }

    fn read_row<'a>(&'a self, row: usize, cells: &mut Vec<Cell<'a>>) {
        let stay = &self.stays[row];
        let time = |t: Time| t.known().map_or(Cell::Empty, Cell::Time);
        cells.extend([
            Cell::Text(stay.query.as_str()),
            Cell::Text(stay.object.as_str()),
            time(stay.entered),
            if stay.end == End::Open { Cell::Empty } else { time(stay.until) },
            stay.micros().map_or(Cell::Empty, |micros| Cell::Number(seconds(micros))),
            Cell::Text(stay.end.name()),
        ]);
        if self.has_focals {
            cells.push(if stay.focal.is_empty() { Cell::Empty } else { Cell::Text(stay.focal.as_str()) });
        }
        for key in &self.meta_keys {
            cells.push(meta_cell(stay.meta.as_ref(), key));
        }
        for name in &self.attr_names {
            let value = stay.attrs.as_ref().and_then(|attrs| attrs.get(name));
            cells.push(value.map_or(Cell::Empty, |value| Cell::Json(serde_json::json!(value))));
        }
    }

    fn position(&self, row: usize) -> Point {
        self.stays[row].at
    }
}
