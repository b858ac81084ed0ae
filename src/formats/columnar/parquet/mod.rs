//! Reads a Parquet file page by page, so that memory does not grow with the size of its row groups.

mod expansion;
mod footer;
mod pages;
mod thrift;

use super::schema::GeometryColumn;
use super::{BatchReader, TableSchema, find_geometry};
use crate::formats::decoding::{Budget, WholeFile, damaged, guarded, unpacks_past};
use crate::gis::Crs;
use arrow_array::RecordBatch;
use footer::KIND;
use pages::{BatchMeter, MeteredRowGroups};
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{Compression, LogicalType, Type};
use parquet::errors::ParquetError;
use std::{mem, sync::Arc};

/// Batches are small while they have all columns, and large once the used ones are known.
const BATCH_ROWS: [usize; 2] = [2048, 128 << 10];
/// A batch that takes too much memory is read again with this many times fewer rows.
const SHRINKAGE: usize = 8;

pub(super) struct ParquetFile {
    file: WholeFile,
    budget: Budget,
    metadata: ArrowReaderMetadata,
    columns: ProjectionMask,
    batch_rows: usize,
    rows_read: usize,
    /// The lock only makes it `Sync`.
    pass: Mutex<Option<Pass>>,
}

/// A reading of the file from the start of some row group on, with one set of columns and one size of batch.
struct Pass {
    batches: ParquetRecordBatchReader,
    meter: Arc<Mutex<BatchMeter>>,
    /// The rows that it has yet to come to, and that an earlier pass has given.
    repeated_rows: usize,
}

impl ParquetFile {
    pub fn open(file: WholeFile, budget: Budget) -> Result<ParquetFile, String> {
        let metadata = guarded(KIND, || footer::read_footer(&file, budget.at_once()))?;
        for column in metadata.metadata().row_groups().iter().flat_map(|group| group.columns()) {
            if matches!(column.compression(), Compression::BROTLI(_) | Compression::LZO) {
                return Err("it is compressed with Brotli or LZO; write it with Snappy, zstd, gzip or LZ4".into());
            }
        }
        let (columns, batch_rows) = (ProjectionMask::all(), BATCH_ROWS[0]);
        Ok(ParquetFile { file, budget, metadata, columns, batch_rows, rows_read: 0, pass: Mutex::new(None) })
    }

    fn begin_pass(&self) -> Result<Pass, ParquetError> {
        let (metadata, schema) = (self.metadata.metadata(), self.metadata.parquet_schema());
        let (mut groups, mut repeated_rows) = (0..metadata.num_row_groups(), self.rows_read);
        while let Some(group) = metadata.row_groups().get(groups.start)
            && let Some(left) = repeated_rows.checked_sub(group.num_rows() as usize)
        {
            (groups.start, repeated_rows) = (groups.start + 1, left);
        }
        let meter = Arc::new(Mutex::new(BatchMeter::new(self.budget.at_once(), schema.num_columns())));
        let (file, batch_rows) = (self.file.clone(), self.batch_rows);
        let pages = MeteredRowGroups { file, metadata: metadata.clone(), groups, batch_rows, meter: meter.clone() };
        let levels =
            parquet_to_arrow_field_levels(schema, self.columns.clone(), Some(self.metadata.schema().fields()))?;
        let batches = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &pages, batch_rows, None)?;
        Ok(Pass { batches, meter, repeated_rows })
    }

    fn read_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        loop {
            let mut pass = match self.pass.get_mut().take() {
                Some(pass) => pass,
                None => self.begin_pass().map_err(|error| damaged(KIND, error))?,
            };
            pass.meter.lock().begin_batch();
            let read = pass.batches.next().transpose();
            if pass.meter.lock().is_exceeded() {
                if self.batch_rows == 1 {
                    let (row, cause) = (self.rows_read + 1, unpacks_past(self.budget.at_once()));
                    return Err(format!("at row {row}, {cause} at once; write smaller pages, or shorter cells"));
                }
                self.batch_rows = self.batch_rows.div_ceil(SHRINKAGE);
                continue;
            }
            let unpacked = mem::take(&mut pass.meter.lock().unpacked);
            let Some(batch) = read.map_err(|error| damaged(KIND, error))? else { return Ok(None) };
            let repeated = pass.repeated_rows.min(batch.num_rows());
            pass.repeated_rows -= repeated;
            *self.pass.get_mut() = Some(pass);
            if repeated < batch.num_rows() {
                self.budget.spend(unpacked)?;
                return Ok(Some(batch.slice(repeated, batch.num_rows() - repeated)));
            }
        }
    }

    /// A column of Parquet's own types for geometry, which needs no GeoParquet metadata.
    fn native_geometry(&self) -> Option<GeometryColumn> {
        for (root, field) in self.metadata.parquet_schema().root_schema().get_fields().iter().enumerate() {
            let (crs, has_spherical_edges) = match field.get_basic_info().logical_type_ref() {
                Some(LogicalType::Geometry(geometry)) => (geometry.crs.as_deref(), false),
                Some(LogicalType::Geography(geography)) => (geography.crs.as_deref(), true),
                _ => continue,
            };
            let stored = crs.and_then(|crs| self.metadata.schema().metadata().get(crs.strip_prefix("projjson:")?));
            let definition = stored.map(String::as_str).or(crs).unwrap_or_default().into();
            return Some((root, Crs { definition, has_spherical_edges }, None));
        }
        None
    }
}

impl BatchReader for ParquetFile {
    fn schema(&self) -> TableSchema {
        let (arrow, own) = (self.metadata.schema(), self.metadata.parquet_schema());
        let native = self.native_geometry().filter(|_| !arrow.metadata().contains_key("geo"));
        // Spark, Hive and Impala keep instants in this type, which cannot name a zone.
        let instants = (0..own.num_columns()).filter(|&leaf| own.column(leaf).physical_type() == Type::INT96);
        let utc_roots = instants.map(|leaf| own.get_column_root_idx(leaf)).collect();
        TableSchema { utc_roots, ..TableSchema::new(arrow, native.or_else(|| find_geometry(arrow))) }
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let batch = guarded(KIND, || self.read_batch())?;
        self.rows_read += batch.as_ref().map_or(0, RecordBatch::num_rows);
        let declared = self.metadata.metadata().file_metadata().num_rows();
        if batch.is_none() && (self.rows_read as i64) < declared {
            return Err(damaged(KIND, format_args!("it ends after {} of its {declared} rows", self.rows_read)));
        }
        Ok(batch)
    }

    fn project(&mut self, roots: &[usize]) {
        self.columns = ProjectionMask::roots(self.metadata.parquet_schema(), roots.iter().copied());
        self.batch_rows = BATCH_ROWS[1];
        *self.pass.get_mut() = None;
    }
}
