//! Writes a table whose columns are known only at run time, such as that of visits, in any output format.

use super::cell::{Cell, ColumnType};
use super::csv::text_cell;
use super::encoder::OutputFormat;
use super::geojson;
use crate::geometry::Point;
use crate::model::Time;
use jiff::{Timestamp, tz::TimeZone};
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Value as Json, json};
use std::io::{self, BufWriter, Write};

pub(crate) trait Table {
    fn columns(&self) -> &[String];

    /// The types of the first columns. Those of the rest follow from their values.
    fn fixed_types(&self) -> &[ColumnType];

    fn row_count(&self) -> usize;

    /// Appends a cell for each column.
    fn read_row<'a>(&'a self, row: usize, cells: &mut Vec<Cell<'a>>);

    /// The place that GeoJSON gives a row.
    fn position(&self, _row: usize) -> Point {
        Point::NOWHERE
    }
}

/// RFC 3339, with the offset that the zone had then. A time beyond the calendar stays a number of seconds.
fn local_date(t: Time, zone: &TimeZone) -> String {
    match Timestamp::from_microsecond(t.micros()) {
        Ok(instant) => instant.display_with_offset(zone.to_offset(instant)).to_string(),
        Err(_) => t.to_string(),
    }
}

/// A row as a map, which leaves out the empty cells.
struct RowAsMap<'a> {
    columns: &'a [String],
    cells: &'a [Cell<'a>],
    zone: &'a TimeZone,
}

impl Serialize for RowAsMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let filled = self.cells.iter().filter(|cell| !matches!(cell, Cell::Empty)).count();
        let mut map = serializer.serialize_map(Some(filled))?;
        for (name, cell) in self.columns.iter().zip(self.cells) {
            match cell {
                Cell::Empty => {}
                Cell::Text(text) => map.serialize_entry(name, text)?,
                Cell::Count(count) => map.serialize_entry(name, count)?,
                Cell::Number(number) if number.fract() == 0.0 => map.serialize_entry(name, &(*number as i64))?,
                Cell::Number(number) => map.serialize_entry(name, number)?,
                Cell::Time(t) => map.serialize_entry(name, &local_date(*t, self.zone))?,
                Cell::Json(json) => map.serialize_entry(name, json)?,
            }
        }
        map.end()
    }
}

fn write_csv_row(cells: &[Cell], zone: &TimeZone, out: &mut impl Write) -> io::Result<()> {
    for (index, cell) in cells.iter().enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        match cell {
            Cell::Empty | Cell::Json(Json::Null) => {}
            Cell::Text(text) => out.write_all(text_cell(text).as_bytes())?,
            Cell::Json(Json::String(text)) => out.write_all(text_cell(text).as_bytes())?,
            Cell::Count(count) => write!(out, "{count}")?,
            Cell::Number(number) => write!(out, "{number}")?,
            Cell::Time(t) => out.write_all(local_date(*t, zone).as_bytes())?,
            Cell::Json(Json::Number(number)) => write!(out, "{number}")?,
            Cell::Json(json) => out.write_all(text_cell(&json.to_string()).as_bytes())?,
        }
    }
    out.write_all(b"\n")
}

/// Each column gets the narrowest type that holds all its values, which at worst is text.
#[cfg(feature = "columnar")]
fn column_types(table: &dyn Table) -> Vec<ColumnType> {
    let fixed = table.fixed_types();
    let mut found = vec![None; table.columns().len() - fixed.len()];
    let mut cells = Vec::new();
    for row in 0..if found.is_empty() { 0 } else { table.row_count() } {
        cells.clear();
        table.read_row(row, &mut cells);
        for (so_far, cell) in found.iter_mut().zip(&cells[fixed.len()..]) {
            let own = match cell {
                Cell::Empty | Cell::Json(Json::Null) => continue,
                Cell::Json(Json::Bool(_)) => ColumnType::Bool,
                Cell::Json(Json::Number(number)) if number.is_i64() => ColumnType::Integer,
                Cell::Json(Json::Number(_)) => ColumnType::Number,
                _ => ColumnType::Text,
            };
            *so_far = Some(match (so_far.unwrap_or(own), own) {
                (earlier, own) if earlier == own => own,
                (ColumnType::Integer | ColumnType::Number, ColumnType::Integer | ColumnType::Number) => {
                    ColumnType::Number
                }
                _ => ColumnType::Text,
            });
        }
    }
    fixed.iter().copied().chain(found.into_iter().map(|found| found.unwrap_or(ColumnType::Text))).collect()
}

#[cfg(feature = "columnar")]
fn write_columnar(table: &dyn Table, format: OutputFormat, zone: &TimeZone, mut out: impl Write) -> io::Result<()> {
    let columns: Vec<_> = table.columns().iter().map(String::as_str).zip(column_types(table)).collect();
    let mut writer = super::columnar::ColumnarWriter::new(format, &columns, zone)?;
    let (mut cells, mut bytes) = (Vec::new(), Vec::new());
    for row in 0..table.row_count() {
        cells.clear();
        table.read_row(row, &mut cells);
        writer.push_row(&cells, &mut bytes)?;
        out.write_all(&std::mem::take(&mut bytes))?;
    }
    writer.finish(&mut bytes)?;
    out.write_all(&bytes)?;
    out.flush()
}

/// Times are written as they were in `zone`.
pub(crate) fn write_table(table: &dyn Table, format: OutputFormat, zone: &TimeZone, out: impl Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    let columns = table.columns();
    match format {
        OutputFormat::Csv => {
            write_csv_row(&Vec::from_iter(columns.iter().map(|name| Cell::Text(name))), zone, &mut out)?
        }
        OutputFormat::Geojson => out.write_all(geojson::HEADER)?,
        #[cfg(feature = "columnar")]
        OutputFormat::Parquet | OutputFormat::Arrow => return write_columnar(table, format, zone, out),
        _ => {}
    }
    let mut cells = Vec::new();
    for row in 0..table.row_count() {
        cells.clear();
        table.read_row(row, &mut cells);
        let map = RowAsMap { columns, cells: &cells, zone };
        match format {
            OutputFormat::Parquet | OutputFormat::Arrow => unreachable!("these are written by columns"),
            OutputFormat::Csv => write_csv_row(&cells, zone, &mut out)?,
            OutputFormat::Ndjson => {
                serde_json::to_writer(&mut out, &map)?;
                out.write_all(b"\n")?;
            }
            OutputFormat::Msgpack => out.write_all(&rmp_serde::to_vec_named(&map).map_err(io::Error::other)?)?,
            OutputFormat::Geojson => {
                let at = table.position(row);
                let geometry =
                    if at.is_somewhere() { json!({"type": "Point", "coordinates": [at.x, at.y]}) } else { Json::Null };
                let separator = if row > 0 { "," } else { "" };
                write!(out, "{separator}\n{{\"type\":\"Feature\",\"geometry\":{geometry},\"properties\":")?;
                serde_json::to_writer(&mut out, &map)?;
                out.write_all(b"}")?;
            }
        }
    }
    if format == OutputFormat::Geojson {
        out.write_all(geojson::FOOTER)?;
    }
    out.flush()
}
