//! Writes rows as a Parquet or an Arrow file, with typed columns.

use super::cell::{Cell, ColumnType};
use super::encoder::OutputFormat;
use super::typed_table::TypedBatch;
use crate::model::zone_name;
use arrow_array::builder::{
    BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, ListBuilder, StringBuilder,
    TimestampMicrosecondBuilder,
};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::writer::FileWriter;
use arrow_schema::{Field, Schema, SchemaRef};
use jiff::tz::TimeZone;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriter};
use parquet::basic::Compression;
use parquet::file::{properties::WriterProperties, writer::SerializedFileWriter};
use serde_json::Value as Json;
use std::io::{self, Write};
use std::sync::Arc;

/// Batches end after a fixed number of rows, so that the bytes do not depend on timing.
const BATCH_ROWS: usize = 64 << 10;
const ROW_GROUP_ROWS: usize = 4 * BATCH_ROWS;

pub(super) enum Builder {
    Text(StringBuilder),
    Integer(Int64Builder),
    Number(Float64Builder),
    Bool(BooleanBuilder),
    Time(TimestampMicrosecondBuilder),
    Date(Date32Builder),
    Ids(ListBuilder<StringBuilder>),
}

impl Builder {
    pub fn new(column_type: ColumnType, zone: &TimeZone) -> Builder {
        match column_type {
            ColumnType::Text => Builder::Text(StringBuilder::new()),
            ColumnType::Integer => Builder::Integer(Int64Builder::new()),
            ColumnType::Number => Builder::Number(Float64Builder::new()),
            ColumnType::Bool => Builder::Bool(BooleanBuilder::new()),
            ColumnType::Time => Builder::Time(TimestampMicrosecondBuilder::new().with_timezone(zone_name(zone))),
            ColumnType::Date => Builder::Date(Date32Builder::new()),
            ColumnType::Ids => Builder::Ids(ListBuilder::new(StringBuilder::new())),
        }
    }

    pub fn push(&mut self, cell: &Cell) {
        match (self, cell) {
            (Builder::Text(builder), Cell::Text(text)) => builder.append_value(text),
            (Builder::Text(builder), Cell::Json(Json::String(text))) => builder.append_value(text),
            (Builder::Text(builder), Cell::Json(json)) if !json.is_null() => builder.append_value(json.to_string()),
            (Builder::Text(builder), _) => builder.append_null(),
            (Builder::Integer(builder), cell) => builder.append_option(cell.json().and_then(Json::as_i64)),
            (Builder::Number(builder), Cell::Number(number)) => builder.append_value(*number),
            (Builder::Number(builder), cell) => builder.append_option(cell.json().and_then(Json::as_f64)),
            (Builder::Bool(builder), cell) => builder.append_option(cell.json().and_then(Json::as_bool)),
            (Builder::Time(builder), Cell::Time(t)) => builder.append_value(t.micros()),
            (Builder::Time(builder), _) => builder.append_null(),
            (Builder::Date(builder), Cell::Date(date)) => {
                builder.append_value((date.duration_since(jiff::civil::date(1970, 1, 1)).as_hours() / 24) as i32)
            }
            (Builder::Date(builder), _) => builder.append_null(),
            (Builder::Ids(builder), Cell::Json(Json::Array(ids))) => builder.append_value(ids.iter().map(Json::as_str)),
            (Builder::Ids(builder), _) => builder.append_null(),
        }
    }

    pub fn finish(&mut self) -> ArrayRef {
        match self {
            Builder::Text(builder) => Arc::new(builder.finish()),
            Builder::Integer(builder) => Arc::new(builder.finish()),
            Builder::Number(builder) => Arc::new(builder.finish()),
            Builder::Bool(builder) => Arc::new(builder.finish()),
            Builder::Time(builder) => Arc::new(builder.finish()),
            Builder::Date(builder) => Arc::new(builder.finish()),
            Builder::Ids(builder) => Arc::new(builder.finish()),
        }
    }
}

pub(super) fn schema_of(columns: &[(&str, ColumnType)], zone: &TimeZone) -> SchemaRef {
    let field =
        |&(name, kind): &(&str, _)| Field::new(name, Builder::new(kind, zone).finish().data_type().clone(), true);
    Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
}

/// A file that hands on its bytes as they become ready.
pub(super) enum ColumnarFile {
    /// It gathers batches into row groups.
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    /// It takes row groups that other threads have encoded.
    RowGroups(Box<SerializedFileWriter<Vec<u8>>>),
    Arrow(Box<FileWriter<Vec<u8>>>),
}

impl ColumnarFile {
    fn new(format: OutputFormat, schema: SchemaRef, properties: WriterProperties) -> io::Result<ColumnarFile> {
        Ok(if format == OutputFormat::Parquet {
            ColumnarFile::Parquet(Box::new(ArrowWriter::try_new(Vec::new(), schema, Some(properties))?))
        } else {
            ColumnarFile::Arrow(Box::new(FileWriter::try_new(Vec::new(), &schema).map_err(io::Error::other)?))
        })
    }

    /// Parquet comes with what encodes its row groups.
    pub fn by_row_groups(
        format: OutputFormat,
        schema: SchemaRef,
        properties: WriterProperties,
    ) -> io::Result<(ColumnarFile, Option<ArrowRowGroupWriterFactory>)> {
        match ColumnarFile::new(format, schema, properties)? {
            ColumnarFile::Parquet(writer) => {
                let (writer, row_groups) = writer.into_serialized_writer()?;
                Ok((ColumnarFile::RowGroups(Box::new(writer)), Some(row_groups)))
            }
            other => Ok((other, None)),
        }
    }

    pub fn append(&mut self, batch: TypedBatch, out: &mut impl Write) -> io::Result<()> {
        let ready = match (self, batch) {
            (ColumnarFile::Parquet(writer), TypedBatch::Arrow(batch)) => {
                writer.write(&batch)?;
                writer.inner_mut()
            }
            (ColumnarFile::RowGroups(writer), TypedBatch::RowGroup(chunks)) => {
                let mut group = writer.next_row_group()?;
                for chunk in chunks {
                    chunk.append_to_row_group(&mut group)?;
                }
                group.close()?;
                writer.inner_mut()
            }
            (ColumnarFile::Arrow(writer), TypedBatch::Arrow(batch)) => {
                writer.write(&batch).map_err(io::Error::other)?;
                writer.get_mut()
            }
            _ => unreachable!("a batch is encoded for its file"),
        };
        out.write_all(ready)?;
        ready.clear();
        Ok(())
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(&match self {
            ColumnarFile::Parquet(writer) => writer.into_inner()?,
            ColumnarFile::RowGroups(writer) => writer.into_inner()?,
            ColumnarFile::Arrow(writer) => writer.into_inner().map_err(io::Error::other)?,
        })
    }
}

/// Takes rows one by one, and appends the file's bytes to a buffer as they become ready.
pub(super) struct ColumnarWriter {
    schema: SchemaRef,
    builders: Vec<Builder>,
    rows: usize,
    file: ColumnarFile,
}

impl ColumnarWriter {
    pub fn new(format: OutputFormat, columns: &[(&str, ColumnType)], zone: &TimeZone) -> io::Result<ColumnarWriter> {
        let builders = columns.iter().map(|(_, kind)| Builder::new(*kind, zone)).collect();
        let schema = schema_of(columns, zone);
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
        let file = ColumnarFile::new(format, schema.clone(), properties.build())?;
        Ok(ColumnarWriter { schema, builders, rows: 0, file })
    }

    pub fn push_row(&mut self, cells: &[Cell], out: &mut Vec<u8>) -> io::Result<()> {
        for (builder, cell) in self.builders.iter_mut().zip(cells) {
            builder.push(cell);
        }
        self.rows += 1;
        if self.rows == BATCH_ROWS { self.write_batch(out) } else { Ok(()) }
    }

    fn write_batch(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        let columns = self.builders.iter_mut().map(Builder::finish).collect();
        let batch = RecordBatch::try_new(self.schema.clone(), columns).map_err(io::Error::other)?;
        self.rows = 0;
        self.file.append(TypedBatch::Arrow(batch), out)
    }

    pub fn finish(mut self, out: &mut Vec<u8>) -> io::Result<()> {
        if self.rows > 0 {
            self.write_batch(out)?;
        }
        self.file.finish(out)
    }
}
