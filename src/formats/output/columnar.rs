//! Writes rows as a Parquet or an Arrow file, with typed columns.

use super::cell::{Cell, ColumnType};
use super::encoder::OutputFormat;
use crate::model::zone_name;
use arrow_array::builder::{
    BooleanBuilder, Float64Builder, Int64Builder, ListBuilder, StringBuilder, TimestampMicrosecondBuilder,
};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::writer::FileWriter;
use arrow_schema::{Field, Schema, SchemaRef};
use jiff::tz::TimeZone;
use parquet::{arrow::ArrowWriter, basic::Compression, file::properties::WriterProperties};
use serde_json::Value as Json;
use std::{io, sync::Arc};

/// Batches end after a fixed number of rows, so that the bytes do not depend on timing.
const BATCH_ROWS: usize = 64 << 10;
const ROW_GROUP_ROWS: usize = 4 * BATCH_ROWS;

enum Builder {
    Text(StringBuilder),
    Integer(Int64Builder),
    Number(Float64Builder),
    Bool(BooleanBuilder),
    Time(TimestampMicrosecondBuilder),
    Ids(ListBuilder<StringBuilder>),
}

impl Builder {
    fn new(column_type: ColumnType, zone: &TimeZone) -> Builder {
        match column_type {
            ColumnType::Text => Builder::Text(StringBuilder::new()),
            ColumnType::Integer => Builder::Integer(Int64Builder::new()),
            ColumnType::Number => Builder::Number(Float64Builder::new()),
            ColumnType::Bool => Builder::Bool(BooleanBuilder::new()),
            ColumnType::Time => Builder::Time(TimestampMicrosecondBuilder::new().with_timezone(zone_name(zone))),
            ColumnType::Ids => Builder::Ids(ListBuilder::new(StringBuilder::new())),
        }
    }

    fn push(&mut self, cell: &Cell) {
        match (self, cell) {
            (Builder::Text(builder), Cell::Text(text)) => builder.append_value(text),
            (Builder::Text(builder), Cell::Json(Json::String(text))) => builder.append_value(text),
            (Builder::Text(builder), Cell::Json(json)) if !json.is_null() => builder.append_value(json.to_string()),
            (Builder::Text(builder), _) => builder.append_null(),
            (Builder::Integer(builder), Cell::Count(count)) => builder.append_value(*count as i64),
            (Builder::Integer(builder), cell) => builder.append_option(cell.json().and_then(Json::as_i64)),
            (Builder::Number(builder), Cell::Number(number)) => builder.append_value(*number),
            (Builder::Number(builder), cell) => builder.append_option(cell.json().and_then(Json::as_f64)),
            (Builder::Bool(builder), cell) => builder.append_option(cell.json().and_then(Json::as_bool)),
            (Builder::Time(builder), Cell::Time(t)) => builder.append_value(t.micros()),
            (Builder::Time(builder), _) => builder.append_null(),
            (Builder::Ids(builder), Cell::Json(Json::Array(ids))) => builder.append_value(ids.iter().map(Json::as_str)),
            (Builder::Ids(builder), _) => builder.append_null(),
        }
    }

    fn finish(&mut self) -> ArrayRef {
        match self {
            Builder::Text(builder) => Arc::new(builder.finish()),
            Builder::Integer(builder) => Arc::new(builder.finish()),
            Builder::Number(builder) => Arc::new(builder.finish()),
            Builder::Bool(builder) => Arc::new(builder.finish()),
            Builder::Time(builder) => Arc::new(builder.finish()),
            Builder::Ids(builder) => Arc::new(builder.finish()),
        }
    }
}

enum FileFormat {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    Arrow(Box<FileWriter<Vec<u8>>>),
}

/// It appends the file's bytes to a buffer as they become ready.
pub(crate) struct ColumnarWriter {
    schema: SchemaRef,
    builders: Vec<Builder>,
    rows: usize,
    file: FileFormat,
}

impl ColumnarWriter {
    pub fn new(format: OutputFormat, columns: &[(&str, ColumnType)], zone: &TimeZone) -> io::Result<ColumnarWriter> {
        let mut builders: Vec<Builder> = columns.iter().map(|(_, kind)| Builder::new(*kind, zone)).collect();
        let mut fields = Vec::new();
        for ((name, _), builder) in columns.iter().zip(&mut builders) {
            fields.push(Field::new(*name, builder.finish().data_type().clone(), true));
        }
        let schema = Arc::new(Schema::new(fields));
        let file = if format == OutputFormat::Parquet {
            let properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
            FileFormat::Parquet(Box::new(ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties.build()))?))
        } else {
            FileFormat::Arrow(Box::new(FileWriter::try_new(Vec::new(), &schema).map_err(io::Error::other)?))
        };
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
        match &mut self.file {
            FileFormat::Parquet(writer) => {
                writer.write(&batch)?;
                out.append(writer.inner_mut());
            }
            FileFormat::Arrow(writer) => {
                writer.write(&batch).map_err(io::Error::other)?;
                out.append(writer.get_mut());
            }
        }
        Ok(())
    }

    pub fn finish(mut self, out: &mut Vec<u8>) -> io::Result<()> {
        if self.rows > 0 {
            self.write_batch(out)?;
        }
        out.extend(match self.file {
            FileFormat::Parquet(writer) => writer.into_inner()?,
            FileFormat::Arrow(writer) => writer.into_inner().map_err(io::Error::other)?,
        });
        Ok(())
    }
}
