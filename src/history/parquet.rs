//! A segment as a Parquet file. `docs/history.md` describes its columns.

use super::layout::{GROUP_ROWS, Gathering, Layout};
use super::segment::{Segment, Selection};
use crate::formats::HISTORY_KEY;
use crate::geometry::{Point, Rect, Space};
use crate::model::{Block, Id, Row, Time, Value};
use crate::storage::StorageError;
use arrow_array::builder::StringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int32Type, TimestampMicrosecondType};
use arrow_array::{
    Array, ArrayRef, DictionaryArray, Float64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use hashbrown::HashSet;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::bloom_filter::Sbbf;
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{KeyValue, RowGroupMetaData};
use parquet::file::properties::{BloomFilterPosition, EnabledStatistics, WriterProperties};
use parquet::file::{statistics::Statistics, writer::SerializedFileWriter};
use std::{collections::BTreeMap, fs::File, iter, path::Path, path::PathBuf, sync::Arc};

/// The places of the columns.
const ID: usize = 0;
const T: usize = 1;
const X: usize = 2;
const Y: usize = 3;
const OP: usize = 4;
const ATTRS: usize = 5;

fn schema(space: Space) -> SchemaRef {
    let [x, y] = space.axes();
    Arc::new(Schema::new(vec![
        Field::new_dictionary("id", DataType::Int32, DataType::Utf8, false),
        Field::new("t", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())), false),
        Field::new(x, DataType::Float64, true),
        Field::new(y, DataType::Float64, true),
        Field::new("op", DataType::Utf8, true),
        Field::new("attrs", DataType::Utf8, true),
    ]))
}

struct SegmentWriter {
    schema: SchemaRef,
    file: SerializedFileWriter<File>,
    columns: ArrowRowGroupWriterFactory,
}

impl SegmentWriter {
    /// Of the encodings, these gave the least on real buses. Coordinates in decimals repeat whole, and not by bytes.
    fn create(path: &Path, space: Space, [first, last]: [Time; 2]) -> Result<SegmentWriter> {
        let arrivals = KeyValue::new(HISTORY_KEY.into(), format!("{} {}", first.micros(), last.micros()));
        let mut properties = WriterProperties::builder()
            .set_key_value_metadata(Some(vec![arrivals]))
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_write_batch_size(GROUP_ROWS)
            .set_bloom_filter_position(BloomFilterPosition::End)
            .set_column_dictionary_enabled("id".into(), true)
            .set_column_bloom_filter_fpp("id".into(), 0.001)
            .set_column_bloom_filter_max_ndv("id".into(), GROUP_ROWS as u64)
            .set_column_encoding("t".into(), Encoding::DELTA_BINARY_PACKED)
            .set_column_encoding("attrs".into(), Encoding::DELTA_LENGTH_BYTE_ARRAY);
        for text in ["id", "op", "attrs"] {
            properties = properties.set_column_statistics_enabled(text.into(), EnabledStatistics::None);
        }
        // Readers then take the id for plain text.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let schema = schema(space);
        let writer = ArrowWriter::try_new_with_options(File::create(path)?, schema.clone(), options)?;
        let (file, columns) = writer.into_serialized_writer()?;
        Ok(SegmentWriter { schema, file, columns })
    }

    fn write(&mut self, layout: &Layout) -> Result<()> {
        let (mut runs, mut run) = (layout.runs.iter().copied(), (Id::EMPTY, 0));
        for rows in layout.groups() {
            let entries = &layout.entries[rows];
            let (mut ids, mut keys) = (Vec::new(), Vec::with_capacity(entries.len()));
            while keys.len() < entries.len() {
                if run.1 == 0 {
                    run = runs.next().expect("each entry is in a run");
                }
                let taken = run.1.min(entries.len() - keys.len());
                keys.extend(iter::repeat_n(ids.len() as i32, taken));
                ids.push(run.0.as_str());
                run.1 -= taken;
            }
            let has_others = entries.iter().any(|entry| !entry.at.is_somewhere());
            let positions =
                has_others.then(|| entries.iter().map(|entry| entry.at.is_somewhere()).collect::<NullBuffer>());
            let axis = |of: fn(Point) -> f64| {
                Float64Array::new(entries.iter().map(|entry| of(entry.at)).collect(), positions.clone())
            };
            let op = |at: Point| (!at.is_somewhere()).then_some(if at.y.is_nan() { "remove" } else { "set" });
            let ops = if has_others {
                entries.iter().map(|entry| op(entry.at)).collect()
            } else {
                StringArray::new_null(entries.len())
            };
            let times = TimestampMicrosecondArray::from_iter_values(entries.iter().map(|entry| entry.t.micros()));
            let (mut attrs, mut buffer) = (StringBuilder::with_capacity(entries.len(), 0), Vec::new());
            for entry in entries {
                attrs.append_option(entry.attrs(&mut buffer));
            }
            self.write_group([
                Arc::new(DictionaryArray::<Int32Type>::try_new(keys.into(), Arc::new(StringArray::from(ids)))?),
                Arc::new(times.with_timezone("UTC")),
                Arc::new(axis(|at| at.x)),
                Arc::new(axis(|at| at.y)),
                Arc::new(ops),
                Arc::new(attrs.finish()),
            ])?;
        }
        Ok(())
    }

    fn write_group(&mut self, arrays: [ArrayRef; 6]) -> Result<()> {
        let writers = self.columns.create_column_writers(self.file.flushed_row_groups().len())?;
        let mut group = self.file.next_row_group()?;
        for ((mut writer, field), array) in writers.into_iter().zip(self.schema.fields()).zip(arrays) {
            writer.write(&compute_leaves(field, &array)?[0])?;
            writer.close()?.append_to_row_group(&mut group)?;
        }
        group.close().map(drop)
    }

    /// Copies a row group of another segment without decoding it.
    fn copy_group(&mut self, source: &File, metadata: &RowGroupMetaData) -> Result<()> {
        let mut group = self.file.next_row_group()?;
        for column in metadata.columns() {
            let chunk = ColumnCloseResult {
                bytes_written: column.compressed_size() as u64,
                rows_written: metadata.num_rows() as u64,
                metadata: column.clone(),
                bloom_filter: Sbbf::read_from_column_chunk(column, source)?,
                column_index: None,
                offset_index: None,
            };
            group.append_column(source, chunk)?;
        }
        group.close().map(drop)
    }

    fn finish(self) -> Result<()> {
        Ok(self.file.into_inner()?.sync_all()?)
    }
}

/// `arrivals` are those of its first commit and its last.
pub(super) fn write(path: &Path, space: Space, arrivals: [Time; 2], layout: &Layout) -> Result<(), StorageError> {
    let written = SegmentWriter::create(path, space, arrivals)
        .and_then(|mut writer| writer.write(layout).and_then(|()| writer.finish()));
    written.map_err(|error| StorageError::at(path, error))
}

/// The earliest and the latest time in a row group, and a box around its positions.
fn extent(group: &RowGroupMetaData) -> ([Time; 2], Rect) {
    let times = match group.column(T).statistics() {
        Some(Statistics::Int64(times)) => {
            times.min_opt().zip(times.max_opt()).map(|(a, b)| [*a, *b].map(Time::from_micros))
        }
        _ => None,
    };
    let range = |column: usize| match group.column(column).statistics() {
        Some(Statistics::Double(values)) => Some((*values.min_opt()?, *values.max_opt()?)),
        _ => None,
    };
    let bounds = range(X).zip(range(Y)).map(|(x, y)| Rect { min: Point::new(x.0, y.0), max: Point::new(x.1, y.1) });
    (times.unwrap_or([Time::NONE, Selection::END]), bounds.unwrap_or(Rect::EMPTY))
}

pub(super) struct SegmentFile {
    path: PathBuf,
    file: File,
    metadata: ArrowReaderMetadata,
}

/// The library wraps the errors of the machine, and those of the decompressor too, which have no code of the system's.
fn read_error(path: &Path, error: ParquetError) -> StorageError {
    if let ParquetError::External(cause) = &error
        && cause.downcast_ref::<std::io::Error>().is_some_and(|cause| cause.raw_os_error().is_some())
    {
        return StorageError::at(path, error);
    }
    StorageError::damaged_file(path, error)
}

impl SegmentFile {
    pub fn open(path: &Path, file: &File) -> Result<SegmentFile, StorageError> {
        let open = || {
            let (file, metadata) = (file.try_clone()?, ArrowReaderMetadata::load(file, ArrowReaderOptions::new())?);
            let types = |schema: &Schema| {
                schema.fields().iter().skip(T).map(|field| field.data_type().clone()).collect::<Vec<_>>()
            };
            if types(metadata.schema()) != types(&schema(Space::Geo))
                || *metadata.schema().field(ID).data_type() != DataType::Utf8
            {
                return Err(ParquetError::General("it has other columns than a segment".into()));
            }
            Ok(SegmentFile { path: path.into(), file, metadata })
        };
        open().map_err(|error| read_error(path, error))
    }

    fn groups(&self) -> &[RowGroupMetaData] {
        self.metadata.metadata().row_groups()
    }

    pub fn summary(&self) -> Result<Segment, StorageError> {
        let arrivals = self.metadata.schema().metadata().get(HISTORY_KEY).and_then(|text| {
            let (first, last) = text.split_once(' ')?;
            Some([first.parse().ok()?, last.parse().ok()?].map(Time::from_micros))
        });
        let [first, last] = arrivals.ok_or_else(|| StorageError::damaged_file(&self.path, "it names no arrivals"))?;
        let bytes = self.file.metadata().map_err(|error| StorageError::at(&self.path, error))?.len();
        let (times, bounds) = ([Selection::END, Time::NONE], Rect::EMPTY);
        let mut segment = Segment { path: self.path.clone(), bytes, rows: 0, first, last, times, bounds };
        for group in self.groups() {
            let ([earliest, latest], bounds) = extent(group);
            segment.rows += group.num_rows() as usize;
            segment.times = [segment.times[0].min(earliest), segment.times[1].max(latest)];
            segment.bounds = segment.bounds.union(&bounds);
        }
        Ok(segment)
    }

    fn may_hold(&self, group: &RowGroupMetaData, objects: &HashSet<Id>) -> Result<bool> {
        // With more objects than a group has rows, decoding it is quicker than asking.
        if objects.len() > GROUP_ROWS {
            return Ok(true);
        }
        let filter = Sbbf::read_from_column_chunk(group.column(ID), &self.file)?;
        Ok(filter.is_none_or(|filter| objects.iter().any(|id| filter.check(id.as_str()))))
    }

    /// The rows of a group that a selection wants, less those of the objects in `except`.
    fn read_group(&self, index: usize, selection: &Selection, except: &HashSet<Id>) -> Result<Block> {
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(self.file.try_clone()?, self.metadata.clone());
        let columns =
            ProjectionMask::leaves(builder.parquet_schema(), ID..=if selection.needs_attrs { ATTRS } else { OP });
        let mut block = Block::default();
        for batch in
            builder.with_row_groups(vec![index]).with_projection(columns).with_batch_size(GROUP_ROWS).build()?
        {
            decode(&batch?, selection, except, &mut block)?;
        }
        Ok(block)
    }

    /// Gives the reports that a selection wants, one row group at a time.
    pub fn read<E: From<StorageError>>(
        &self,
        selection: &Selection,
        mut take: impl FnMut(Block) -> Result<(), E>,
    ) -> Result<(), E> {
        let failed = |error| read_error(&self.path, error);
        for (index, group) in self.groups().iter().enumerate() {
            let (times, bounds) = extent(group);
            if selection.meets(times, &bounds)
                && selection.objects.map_or(Ok(true), |objects| self.may_hold(group, objects)).map_err(failed)?
            {
                take(self.read_group(index, selection, &HashSet::new()).map_err(failed)?)?;
            }
        }
        Ok(())
    }

    /// Writes a copy that lacks some objects. False, and nothing is written, if it has none of them.
    pub fn write_without(&self, objects: &HashSet<Id>, to: &Path, space: Space) -> Result<bool, StorageError> {
        let failed = |error| read_error(&self.path, error);
        let mut are_affected = Vec::new();
        for (index, group) in self.groups().iter().enumerate() {
            let theirs = Selection { objects: Some(objects), needs_attrs: false, ..Selection::ALL };
            are_affected.push(
                self.may_hold(group, objects).map_err(failed)?
                    && !self.read_group(index, &theirs, &HashSet::new()).map_err(failed)?.is_empty(),
            );
        }
        if !are_affected.contains(&true) {
            return Ok(false);
        }
        let unwritten = |error| StorageError::at(to, error);
        let Segment { first, last, .. } = self.summary()?;
        let mut writer = SegmentWriter::create(to, space, [first, last]).map_err(unwritten)?;
        for (index, is_affected) in are_affected.into_iter().enumerate() {
            if !is_affected {
                writer.copy_group(&self.file, &self.groups()[index]).map_err(unwritten)?;
                continue;
            }
            let kept = self.read_group(index, &Selection::ALL, objects).map_err(failed)?;
            let mut gathering = Gathering::default();
            for (row, &t) in kept.times().iter().enumerate() {
                gathering.push(&kept, row, t);
            }
            writer.write(&gathering.finish()).map_err(unwritten)?;
        }
        writer.finish().map(|()| true).map_err(unwritten)
    }
}

fn decode(batch: &RecordBatch, selection: &Selection, except: &HashSet<Id>, block: &mut Block) -> Result<()> {
    let [ids, ops] = [ID, OP].map(|column| batch.column(column).as_string::<i32>());
    let [xs, ys] = [X, Y].map(|column| batch.column(column).as_primitive::<Float64Type>());
    let times = batch.column(T).as_primitive::<TimestampMicrosecondType>();
    let attrs = batch.columns().get(ATTRS).map(|column| column.as_string::<i32>());
    let (mut id, mut is_wanted) = (Id::default(), false);
    for row in 0..batch.num_rows() {
        let t = Time::from_micros(times.value(row));
        let at = match ops.is_valid(row).then(|| ops.value(row)) {
            None => Point::new(xs.value(row), ys.value(row)),
            Some("set") => Row::UNMOVED,
            Some(_) => Point::NOWHERE,
        };
        if !selection.admits(t, at) {
            continue;
        }
        if ids.value(row).as_bytes() != id.as_bytes() {
            id = Id::new(ids.value(row));
            is_wanted = selection.wants(&id) && !except.contains(&id);
        }
        if !is_wanted {
            continue;
        }
        block.push_position(id.clone(), t, at);
        if let Some(attrs) = attrs.filter(|attrs| attrs.is_valid(row)) {
            let changes: BTreeMap<Id, Option<Value>> =
                serde_json::from_str(attrs.value(row)).map_err(|error| ParquetError::General(error.to_string()))?;
            for (name, value) in changes {
                block.push_attr(name, value);
            }
        }
    }
    Ok(())
}
