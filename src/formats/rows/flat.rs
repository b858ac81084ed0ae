//! A JSON record as a row, whose nested fields have dotted names.

use super::table::{Row, Table};
use crate::formats::fields::{MAX_COLUMN_NAME, TypedCell};
use serde_json::{Map, Value as Json};

#[derive(Default)]
pub(crate) struct FlatRecord<'a> {
    pub table: Table,
    pub cells: Vec<TypedCell<'a>>,
}

impl<'a> FlatRecord<'a> {
    /// The fields of a feature's `properties` stand beside its own.
    pub fn new(record: &'a Map<String, Json>) -> FlatRecord<'a> {
        let mut flat = FlatRecord::default();
        flat.table.hints.is_record = true;
        flat.add("", record);
        flat
    }

    fn add(&mut self, prefix: &str, map: &'a Map<String, Json>) {
        let is_feature = prefix.is_empty() && map.get("type").is_some_and(|kind| kind == "Feature");
        for (key, value) in map {
            let is_shadowed = is_feature
                && (key == "type"
                    || key != "geometry" && map.get("properties").is_some_and(|own| own.get(key).is_some()));
            // An object under a long name stays one field, since each of its own would repeat that name.
            let may_nest = prefix.len() + key.len() < MAX_COLUMN_NAME;
            match value {
                _ if is_shadowed || prefix.is_empty() && (key == "attrs" || key == "op") => {}
                Json::Object(inner) if is_feature && key == "properties" => self.add("", inner),
                Json::Object(inner) if may_nest && !inner.is_empty() && !inner.contains_key("coordinates") => {
                    self.add(&format!("{prefix}{key}."), inner)
                }
                _ => self.push([prefix, key].concat(), TypedCell::of_json(value)),
            }
        }
    }

    pub fn push(&mut self, name: String, cell: TypedCell<'a>) {
        self.table.names.push(name);
        self.cells.push(cell);
    }

    pub fn row(&self) -> Row<'_> {
        Row { table: &self.table, cells: &self.cells }
    }

    pub fn into_static(self) -> FlatRecord<'static> {
        FlatRecord { table: self.table, cells: self.cells.iter().map(TypedCell::to_static).collect() }
    }
}
