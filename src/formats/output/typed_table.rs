//! The batches of a table as Arrow's arrays, and as row groups of Parquet.

use super::cell::{Batch, Column, ColumnType, Values};
use super::columnar::{Builder, ColumnarFile, schema_of};
use super::encoder::OutputFormat;
use crate::model::{Id, Time, zone_name};
use arrow_array::{
    ArrayRef, DictionaryArray, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    UInt32Array,
};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_schema::SchemaRef;
use jiff::tz::TimeZone;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use std::{io, sync::Arc};

pub(crate) enum TypedBatch {
    Arrow(RecordBatch),
    RowGroup(Vec<ArrowColumnChunk>),
}

/// Makes record batches of a table's batches.
pub(crate) struct ArrowEncoder {
    schema: SchemaRef,
    kinds: Vec<ColumnType>,
    zone: TimeZone,
}

fn nulls<T: Copy>(values: &[T], is_valid: impl Fn(T) -> bool) -> Option<NullBuffer> {
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(values.len(), |row| is_valid(values[row])));
    (nulls.null_count() > 0).then_some(nulls)
}

impl ArrowEncoder {
    pub fn new(columns: &[Column], zone: &TimeZone) -> ArrowEncoder {
        let named: Vec<_> = columns.iter().map(|column| (column.name.as_str(), column.kind)).collect();
        let kinds = columns.iter().map(|column| column.kind).collect();
        ArrowEncoder { schema: schema_of(&named, zone), kinds, zone: zone.clone() }
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub fn encode(&self, batch: Batch) -> io::Result<RecordBatch> {
        let arrays =
            batch.columns.into_iter().zip(&self.kinds).map(|(values, &kind)| self.array(values, kind, batch.rows));
        RecordBatch::try_new(self.schema(), arrays.collect()).map_err(io::Error::other)
    }

    fn array(&self, values: Values, kind: ColumnType, rows: usize) -> ArrayRef {
        match values {
            Values::Names(names, keys) => {
                Arc::new(StringArray::from_iter(keys.iter().map(|&key| names.get(key as usize).map(Id::as_str))))
            }
            Values::Times(times) => {
                let nulls = nulls(&times, |micros| micros != Time::NONE.micros());
                Arc::new(TimestampMicrosecondArray::new(times.into(), nulls).with_timezone(zone_name(&self.zone)))
            }
            Values::Numbers(numbers) => {
                let nulls = nulls(&numbers, |number| !number.is_nan());
                Arc::new(Float64Array::new(numbers.into(), nulls))
            }
            Values::Counts(counts) => Arc::new(Int64Array::from(counts)),
            Values::Dates(_) | Values::Json(_) => {
                let mut builder = Builder::new(kind, &self.zone);
                for row in 0..rows {
                    builder.push(&values.cell(row));
                }
                builder.finish()
            }
        }
    }
}

pub(super) struct TypedEncoder {
    arrow: ArrowEncoder,
    /// Only Parquet has them.
    row_groups: Option<ArrowRowGroupWriterFactory>,
}

pub(super) fn begin(
    format: OutputFormat,
    columns: &[Column],
    zone: &TimeZone,
) -> io::Result<(TypedEncoder, ColumnarFile)> {
    let arrow = ArrowEncoder::new(columns, zone);
    // Dictionaries of numbers, and the least and greatest of texts, would take most of the time. The rows are in order
    // of time, so only the statistics of times let a reader skip anything.
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None);
    for Column { name, kind } in columns {
        properties = match kind {
            ColumnType::Text => properties.set_column_dictionary_enabled(name.as_str().into(), true),
            ColumnType::Time => {
                properties.set_column_statistics_enabled(name.as_str().into(), EnabledStatistics::Chunk)
            }
            _ => properties,
        };
    }
    let (file, row_groups) = ColumnarFile::by_row_groups(format, arrow.schema(), properties.build())?;
    Ok((TypedEncoder { arrow, row_groups }, file))
}

impl TypedEncoder {
    pub fn encode(&self, batch: Batch, index: usize) -> io::Result<TypedBatch> {
        let Some(row_groups) = &self.row_groups else { return self.arrow.encode(batch).map(TypedBatch::Arrow) };
        let mut chunks = Vec::new();
        let writers = row_groups.create_column_writers(index)?;
        for (column, (values, mut writer)) in batch.columns.into_iter().zip(writers).enumerate() {
            let array: ArrayRef = match values {
                // The writer then looks at each name once, and not once for each row.
                Values::Names(names, keys) if names.len() <= batch.rows => {
                    let nulls = nulls(&keys, |key| (key as usize) < names.len());
                    let names = Arc::new(StringArray::from_iter_values(names.iter().map(Id::as_str)));
                    Arc::new(DictionaryArray::new(UInt32Array::new(keys.into(), nulls), names))
                }
                values => self.arrow.array(values, self.arrow.kinds[column], batch.rows),
            };
            for leaf in compute_leaves(self.arrow.schema.field(column), &array)? {
                writer.write(&leaf)?;
            }
            chunks.push(writer.close()?);
        }
        Ok(TypedBatch::RowGroup(chunks))
    }
}
