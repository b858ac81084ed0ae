//! A table's columns as flat names, and what its metadata says of their geometry.

use crate::formats::fields::{Crs, MAX_COLUMN_NAME};
use arrow_schema::{DataType, Field, Schema};
use serde_json::Value as Json;

pub(crate) struct TableSchema {
    /// The fields of a struct have names such as `position.lat`.
    pub names: Vec<String>,
    /// For each name, the index of its top-level column and then of each struct's field.
    pub paths: Vec<Vec<usize>>,
    pub types: Vec<DataType>,
    /// The top-level column that holds the main geometry, with its reference system.
    pub geometry: Option<(usize, Crs)>,
}

/// What GeoParquet says of its columns is far shorter than this. Parsed, it takes many times its size.
const MAX_METADATA: usize = 1 << 20;

fn parse_json(text: Option<&String>) -> Json {
    text.filter(|text| text.len() <= MAX_METADATA).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

/// By GeoParquet's metadata, or else by GeoArrow's.
fn find_geometry(schema: &Schema) -> Option<(usize, Crs)> {
    let geo = parse_json(schema.metadata().get("geo"));
    if let Some(name) = geo["primary_column"].as_str()
        && let Ok(root) = schema.index_of(name)
    {
        return Some((root, Crs::from_json(&geo["columns"][name]["crs"])));
    }
    let is_geometry = |field: &Field| field.extension_type_name().is_some_and(|name| name.starts_with("geoarrow."));
    let root = schema.fields().iter().position(|field| is_geometry(field))?;
    Some((root, Crs::from_json(&parse_json(schema.field(root).metadata().get("ARROW:extension:metadata"))["crs"])))
}

impl TableSchema {
    pub(super) fn new(schema: &Schema) -> TableSchema {
        let geometry = find_geometry(schema);
        let mut table = TableSchema { names: Vec::new(), paths: Vec::new(), types: Vec::new(), geometry };
        for (root, field) in schema.fields().iter().enumerate() {
            table.add(field.name().trim().into(), vec![root], field.data_type());
        }
        table
    }

    fn add(&mut self, name: String, path: Vec<usize>, data_type: &DataType) {
        // A struct with a longer name stays one column, since each of its fields would repeat that name.
        if let DataType::Struct(fields) = data_type
            && name.len() < MAX_COLUMN_NAME
        {
            for (index, field) in fields.iter().enumerate() {
                self.add(format!("{name}.{}", field.name()), [&path[..], &[index]].concat(), field.data_type());
            }
        } else {
            self.names.push(name);
            self.paths.push(path);
            self.types.push(data_type.clone());
        }
    }

    /// The fields that make up the main geometry.
    pub fn geometry_fields(&self) -> Vec<usize> {
        let root = self.geometry.as_ref().map(|(root, _)| *root);
        (0..self.paths.len()).filter(|&field| Some(self.paths[field][0]) == root).collect()
    }
}
