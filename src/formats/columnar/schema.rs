//! A table's columns as flat names, and what its metadata says of their geometry.

use super::geoarrow::ENCODINGS;
use super::history::HISTORY_KEY;
use crate::formats::fields::MAX_COLUMN_NAME;
use crate::formats::rows::Table;
use crate::gis::Crs;
use arrow_schema::{DataType, Field, Schema};
use serde_json::Value as Json;

/// What GeoParquet says of its columns is far shorter than this. Parsed, it takes many times its size.
const MAX_METADATA: usize = 1 << 20;

pub(crate) struct TableSchema {
    /// The fields of a struct have names such as `position.lat`.
    pub table: Table,
    /// For each name, the index of its top-level column and then of each struct's field.
    pub paths: Vec<Vec<usize>>,
    /// That of the geometry, if it is one of GeoArrow's own.
    pub encoding: Option<&'static str>,
    /// The top-level columns whose timestamps are in UTC, though their type does not say so.
    pub utc_roots: Vec<usize>,
    /// Whether it is marked as a server's history.
    pub is_history: bool,
}

/// The top-level column that holds the main geometry, with its system and its encoding.
pub(super) type GeometryColumn = (usize, Crs, Option<&'static str>);

fn parse_json(text: Option<&String>) -> Json {
    text.filter(|text| text.len() <= MAX_METADATA).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

/// By GeoParquet's metadata, or else by GeoArrow's.
pub(super) fn find_geometry(schema: &Schema) -> Option<GeometryColumn> {
    let column = |root: usize, about: &Json, encoding: Option<&str>| {
        let definition = if about["crs"].is_object() {
            about["crs"].to_string()
        } else {
            about["crs"].as_str().unwrap_or_default().into()
        };
        let has_spherical_edges = about["edges"].as_str().is_some_and(|edges| edges != "planar");
        (root, Crs { definition, has_spherical_edges }, ENCODINGS.into_iter().find(|known| Some(*known) == encoding))
    };
    let geo = parse_json(schema.metadata().get("geo"));
    if let Some(name) = geo["primary_column"].as_str()
        && let Ok(root) = schema.index_of(name)
    {
        return Some(column(root, &geo["columns"][name], geo["columns"][name]["encoding"].as_str()));
    }
    fn encoding(field: &Field) -> Option<&str> {
        field.extension_type_name()?.strip_prefix("geoarrow.")
    }
    let root = schema.fields().iter().position(|field| encoding(field).is_some())?;
    Some(column(
        root,
        &parse_json(schema.field(root).metadata().get("ARROW:extension:metadata")),
        encoding(schema.field(root)),
    ))
}

impl TableSchema {
    pub(super) fn new(schema: &Schema, geometry: Option<GeometryColumn>) -> TableSchema {
        let mut flat = TableSchema {
            table: Table::default(),
            paths: Vec::new(),
            encoding: None,
            utc_roots: Vec::new(),
            is_history: schema.metadata().contains_key(HISTORY_KEY),
        };
        for (root, field) in schema.fields().iter().enumerate() {
            let mut data_type = field.data_type();
            if let Some((_, crs, encoding)) = geometry.as_ref().filter(|(own, ..)| *own == root) {
                (flat.table.geometry, flat.encoding) = (Some((flat.paths.len(), crs.clone())), *encoding);
                // A point stays one column, though it may be a struct.
                data_type = &DataType::Null;
            }
            flat.add(field.name().trim().into(), vec![root], data_type);
        }
        flat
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
            self.table.names.push(name);
            self.paths.push(path);
        }
    }
}
