//! Features from GeoParquet, and from any other Parquet or Arrow table of places.

use super::geojson::add_feature;
use super::json::ValueReader;
use super::table::add_table;
use crate::formats::columnar::{Column, TableSchema, TypedCell, open_table, spend_on_rows};
use crate::formats::decoding::{Budget, WholeFile};
use crate::formats::fields::{find_field, read_wkb};
use crate::formats::options::Format;
use crate::model::Value;
use arrow_schema::DataType;
use serde_json::{Value as Json, json};

/// The most that a byte of well-known binary takes as JSON, which is in a collection of points.
const WKB_EXPANSION: u64 = 64;

fn as_json(cell: TypedCell) -> Json {
    match (cell, cell.value()) {
        (TypedCell::Integer(number), _) => number.into(),
        // Pandas turns a column of whole numbers into floats as soon as one is missing.
        (_, Some(Value::Number(number))) if number.fract() == 0.0 && number.abs() < 9e15 => (number as i64).into(),
        (_, value) => json!(value),
    }
}

fn as_geometry(cell: TypedCell) -> Result<Json, String> {
    match cell {
        TypedCell::Bytes(bytes) => read_wkb(bytes),
        TypedCell::Point(at) => Ok(json!({"type": "Point", "coordinates": at})),
        TypedCell::Null => Ok(Json::Null),
        _ => Err("its geometries are not well-known binary; write them with the encoding WKB".into()),
    }
}

/// The column of geometries, unless they are text or are parted into coordinates.
fn geometry_column(schema: &TableSchema) -> Option<usize> {
    let is_text =
        |field: usize| matches!(schema.types[field], DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View);
    let by_name =
        || ["geometry", "geom", "wkb", "wkb_geometry"].iter().find_map(|name| find_field(&schema.names, name));
    match schema.geometry_fields()[..] {
        [field] => Some(field),
        _ => by_name(),
    }
    .filter(|&field| !is_text(field))
}

fn push_csv_row<T: AsRef<str>>(csv: &mut String, cells: impl Iterator<Item = T>) {
    let quoted: Vec<String> = cells.map(|cell| format!("\"{}\"", cell.as_ref().replace('"', "\"\""))).collect();
    *csv += &quoted.join(",");
    csv.push('\n');
}

/// A table with a column of geometries is read as GeoJSON is, and any other as CSV is.
pub(super) fn add_typed_table(
    values: &mut ValueReader,
    format: Format,
    bytes: Vec<u8>,
    budget: &Budget,
) -> Result<(), String> {
    let space = values.decoder.rules.space;
    let mut reader = open_table(format, WholeFile::in_memory(bytes), budget)?;
    let schema = reader.schema();
    if let Some((_, crs)) = &schema.geometry
        && let Some(warning) = crs.check(space, "parquet")?
    {
        values.features.warnings.add("datums", warning);
    }
    let geometry = geometry_column(&schema);
    let mut csv = String::new();
    push_csv_row(&mut csv, schema.names.iter());
    while let Some(batch) = reader.next_batch()? {
        values.features.room.check(csv.len() as u64 + spend_on_rows(&batch, budget)?)?;
        let columns: Vec<Column> =
            schema.paths.iter().map(|path| Column::new(batch.column(path[0]), &path[1..])).collect();
        for row in 0..batch.num_rows() {
            let cells: Vec<TypedCell> = columns.iter().map(|column| column.cell(row)).collect();
            let Some(geometry) = geometry else {
                push_csv_row(&mut csv, cells.iter().map(|cell| cell.text()));
                continue;
            };
            let mut feature = json!({"type": "Feature", "properties": {}});
            if let TypedCell::Bytes(shape) = cells[geometry] {
                values.features.room.check(shape.len() as u64 * WKB_EXPANSION)?;
            }
            let number = values.features.next_number();
            feature["geometry"] = as_geometry(cells[geometry]).map_err(|cause| format!("feature {number}: {cause}"))?;
            for (name, cell) in schema.names.iter().zip(cells).filter(|(_, cell)| !matches!(cell, TypedCell::Bytes(_)))
            {
                feature["properties"][name] = as_json(cell);
            }
            add_feature(values.features, &feature, None, values.id_name)?;
        }
    }
    if geometry.is_none() { add_table(values.features, &csv, values.id_name, space) } else { Ok(()) }
}
