//! Reads a Parquet file page by page, so that memory does not grow with the size of its row groups.

use super::{BatchReader, TableSchema};
use crate::formats::decoding::{WholeFile, damaged, guarded};
use crate::formats::fields::Crs;
use arrow_array::RecordBatch;
use bytes::Bytes;
use parking_lot::Mutex;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::{Compression, LogicalType};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use std::io::BufReader;

const KIND: &str = "Parquet file";
/// Batches are small while they have all columns, and large once the used ones are known.
const BATCH_ROWS: [usize; 2] = [2048, 128 << 10];

impl Length for WholeFile {
    fn len(&self) -> u64 {
        self.size()
    }
}

impl ChunkReader for WholeFile {
    type T = BufReader<WholeFile>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::new(self.at(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        Ok(self.read_range(start, length as u64)?.into())
    }
}

pub(super) struct ParquetFile {
    file: WholeFile,
    metadata: ArrowReaderMetadata,
    roots: Option<Vec<usize>>,
    rows_read: usize,
    /// The lock only makes it `Sync`.
    reader: Mutex<Option<ParquetRecordBatchReader>>,
}

impl ParquetFile {
    pub fn open(file: WholeFile) -> Result<ParquetFile, String> {
        let load = || ArrowReaderMetadata::load(&file, Default::default()).map_err(|error| damaged(KIND, error));
        let metadata = guarded(KIND, load)?;
        for column in metadata.metadata().row_groups().iter().flat_map(|group| group.columns()) {
            if matches!(column.compression(), Compression::BROTLI(_) | Compression::LZO) {
                return Err("it is compressed with Brotli or LZO; write it with Snappy, zstd, gzip or LZ4".into());
            }
        }
        Ok(ParquetFile { file, metadata, roots: None, rows_read: 0, reader: Mutex::new(None) })
    }

    fn new_reader(&self) -> Result<ParquetRecordBatchReader, ParquetError> {
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(self.file.clone(), self.metadata.clone())
            .with_batch_size(BATCH_ROWS[usize::from(self.roots.is_some())]);
        if let Some(roots) = &self.roots {
            let mask = ProjectionMask::roots(self.metadata.parquet_schema(), roots.iter().copied());
            builder = builder.with_projection(mask).with_offset(self.rows_read);
        }
        builder.build()
    }

    /// A column of Parquet's own types for geometry, which needs no GeoParquet metadata.
    fn native_geometry(&self) -> Option<(usize, Crs)> {
        for (root, field) in self.metadata.parquet_schema().root_schema().get_fields().iter().enumerate() {
            let crs = match field.get_basic_info().logical_type_ref() {
                Some(LogicalType::Geometry(geometry)) => geometry.crs.as_deref(),
                Some(LogicalType::Geography(_)) => None,
                _ => continue,
            };
            let stored = crs.and_then(|crs| self.metadata.schema().metadata().get(crs.strip_prefix("projjson:")?));
            return Some((root, Crs::from_text(stored.map(String::as_str).or(crs).unwrap_or_default())));
        }
        None
    }
}

impl BatchReader for ParquetFile {
    fn schema(&self) -> TableSchema {
        let mut schema = TableSchema::new(self.metadata.schema());
        let has_geo_metadata = self.metadata.schema().metadata().contains_key("geo");
        if let Some(native) = self.native_geometry().filter(|_| !has_geo_metadata) {
            schema.geometry = Some(native);
        }
        schema
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let batch = guarded(KIND, || {
            let mut reader = match self.reader.get_mut().take() {
                Some(reader) => reader,
                None => self.new_reader().map_err(|error| damaged(KIND, error))?,
            };
            let batch = reader.next().transpose().map_err(|error| damaged(KIND, error));
            *self.reader.get_mut() = Some(reader);
            batch
        })?;
        self.rows_read += batch.as_ref().map_or(0, RecordBatch::num_rows);
        let declared = self.metadata.metadata().file_metadata().num_rows();
        if batch.is_none() && (self.rows_read as i64) < declared {
            return Err(damaged(KIND, format_args!("it ends after {} of its {declared} rows", self.rows_read)));
        }
        Ok(batch)
    }

    fn project(&mut self, roots: &[usize]) -> bool {
        self.roots = Some(roots.to_vec());
        *self.reader.get_mut() = None;
        true
    }
}
