//! Writes a table whose columns are known only at run time, such as that of visits, in any output format.
//!
//! A table comes in batches of columns. Any thread may encode a batch, and one writes them in order.

use super::cell::{Batch, Cell, Column};
use super::csv::text_cell;
use super::encoder::OutputFormat;
use super::geojson;
use crate::geometry::Point;
use crate::model::Time;
use jiff::{Timestamp, tz::TimeZone};
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Value as Json, json};
use std::fmt::{self, Display};
use std::io::{self, Write};

/// RFC 3339, with the offset that the zone had then. A time beyond the calendar stays a number of seconds.
struct LocalDate<'a>(Time, &'a TimeZone);

impl Display for LocalDate<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match Timestamp::from_microsecond(self.0.micros()) {
            Ok(instant) => instant.display_with_offset(self.1.to_offset(instant)).fmt(f),
            Err(_) => self.0.fmt(f),
        }
    }
}

/// A row as a map, which leaves out the empty cells.
struct RowAsMap<'a> {
    columns: &'a [Column],
    cells: &'a [Cell<'a>],
    zone: &'a TimeZone,
}

impl Serialize for RowAsMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let filled = self.cells.iter().filter(|cell| !matches!(cell, Cell::Empty)).count();
        let mut map = serializer.serialize_map(Some(filled))?;
        for (Column { name, .. }, cell) in self.columns.iter().zip(self.cells) {
            match cell {
                Cell::Empty => {}
                Cell::Text(text) => map.serialize_entry(name, text)?,
                Cell::Count(count) => map.serialize_entry(name, count)?,
                Cell::Number(number) if *number as i64 as f64 == *number => {
                    map.serialize_entry(name, &(*number as i64))?
                }
                Cell::Number(number) => map.serialize_entry(name, number)?,
                Cell::Time(t) => map.serialize_entry(name, &LocalDate(*t, self.zone).to_string())?,
                Cell::Date(date) => map.serialize_entry(name, &date.to_string())?,
                Cell::Json(json) => map.serialize_entry(name, json)?,
            }
        }
        map.end()
    }
}

fn write_csv_row(cells: &[Cell], zone: &TimeZone, out: &mut Vec<u8>) -> io::Result<()> {
    for (index, cell) in cells.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        match cell {
            Cell::Empty => {}
            Cell::Text(text) => out.extend(text_cell(text).bytes()),
            // A number that is kept as it was typed is no formula, even if it begins with a minus.
            Cell::Json(Json::String(text)) if text.parse::<serde_json::Number>().is_ok() => out.extend(text.bytes()),
            Cell::Json(Json::String(text)) => out.extend(text_cell(text).bytes()),
            Cell::Count(count) => write!(out, "{count}")?,
            Cell::Number(number) => write!(out, "{number}")?,
            Cell::Time(t) => write!(out, "{}", LocalDate(*t, zone))?,
            Cell::Date(date) => write!(out, "{date}")?,
            Cell::Json(Json::Number(number)) => write!(out, "{number}")?,
            Cell::Json(json) => out.extend(text_cell(&json.to_string()).bytes()),
        }
    }
    out.push(b'\n');
    Ok(())
}

/// A row that has two different places is a line from the one to the other.
fn geometry(places: Option<&[Point; 2]>) -> Json {
    match places {
        Some([from, to]) if to.is_somewhere() => {
            json!({"type": "LineString", "coordinates": [[from.x, from.y], [to.x, to.y]]})
        }
        Some([at, _]) if at.is_somewhere() => json!({"type": "Point", "coordinates": [at.x, at.y]}),
        _ => Json::Null,
    }
}

/// A batch that is ready to be written.
pub(crate) enum EncodedBatch {
    Bytes(Vec<u8>),
    #[cfg(feature = "columnar")]
    Columnar(super::typed_table::TypedBatch),
}

pub(crate) struct TableEncoder<'a> {
    format: OutputFormat,
    columns: &'a [Column],
    /// Times are written as they were in this zone.
    zone: &'a TimeZone,
    #[cfg(feature = "columnar")]
    typed: Option<super::typed_table::TypedEncoder>,
}

pub(crate) struct TableWriter<W> {
    format: OutputFormat,
    out: W,
    #[cfg(feature = "columnar")]
    typed: Option<super::columnar::ColumnarFile>,
}

/// Writes what comes before the first row.
pub(crate) fn begin_table<'a, W: Write>(
    format: OutputFormat,
    columns: &'a [Column],
    zone: &'a TimeZone,
    mut out: W,
) -> io::Result<(TableEncoder<'a>, TableWriter<W>)> {
    let mut header = Vec::new();
    if format == OutputFormat::Csv {
        write_csv_row(&Vec::from_iter(columns.iter().map(|column| Cell::Text(&column.name))), zone, &mut header)?;
    } else if format == OutputFormat::Geojson {
        header.extend(geojson::HEADER);
    }
    out.write_all(&header)?;
    #[cfg(feature = "columnar")]
    let (typed, file) =
        format.is_columnar().then(|| super::typed_table::begin(format, columns, zone)).transpose()?.unzip();
    let encoder = TableEncoder {
        format,
        columns,
        zone,
        #[cfg(feature = "columnar")]
        typed,
    };
    let writer = TableWriter {
        format,
        out,
        #[cfg(feature = "columnar")]
        typed: file,
    };
    Ok((encoder, writer))
}

impl TableEncoder<'_> {
    /// `index` counts the batches from 0. None may be empty.
    pub fn encode(&self, batch: Batch, index: usize) -> io::Result<EncodedBatch> {
        #[cfg(feature = "columnar")]
        if let Some(typed) = &self.typed {
            return typed.encode(batch, index).map(EncodedBatch::Columnar);
        }
        let (mut out, mut cells) = (Vec::new(), Vec::new());
        for row in 0..batch.rows {
            cells.clear();
            cells.extend(batch.columns.iter().map(|values| values.cell(row)));
            let map = RowAsMap { columns: self.columns, cells: &cells, zone: self.zone };
            match self.format {
                OutputFormat::Parquet | OutputFormat::Arrow => unreachable!("these are written by columns"),
                OutputFormat::Csv => write_csv_row(&cells, self.zone, &mut out)?,
                OutputFormat::Ndjson => {
                    serde_json::to_writer(&mut out, &map)?;
                    out.push(b'\n');
                }
                OutputFormat::Msgpack => rmp_serde::encode::write_named(&mut out, &map).map_err(io::Error::other)?,
                OutputFormat::Geojson => {
                    let (separator, geometry) =
                        (if index + row > 0 { "," } else { "" }, geometry(batch.places.get(row)));
                    write!(out, "{separator}\n{{\"type\":\"Feature\",\"geometry\":{geometry},\"properties\":")?;
                    serde_json::to_writer(&mut out, &map)?;
                    out.push(b'}');
                }
            }
        }
        Ok(EncodedBatch::Bytes(out))
    }
}

impl<W: Write> TableWriter<W> {
    pub fn write(&mut self, batch: EncodedBatch) -> io::Result<()> {
        match batch {
            EncodedBatch::Bytes(bytes) => self.out.write_all(&bytes),
            #[cfg(feature = "columnar")]
            EncodedBatch::Columnar(batch) => {
                self.typed.as_mut().expect("its encoder has the same format").append(batch, &mut self.out)
            }
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        #[cfg(feature = "columnar")]
        if let Some(file) = self.typed {
            file.finish(&mut self.out)?;
        }
        if self.format == OutputFormat::Geojson {
            self.out.write_all(geojson::FOOTER)?;
        }
        self.out.flush()
    }
}
