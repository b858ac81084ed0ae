//! Hands on the batches of a file or a stream, in slices of a good size for an epoch.

use super::BatchReader;
use super::decode::TableRows;
use super::ipc::{ArrowFile, ArrowStream};
use super::parquet::ParquetFile;
use super::schema::TableSchema;
use crate::formats::decoding::{DecodeSettings, Limits, Payload, SplitResult, Splitter, WholeFile};
use crate::formats::options::Format;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use std::sync::Arc;

const SLICE_ROWS: usize = 128 << 10;

/// Opens a Parquet or an Arrow file.
pub(in crate::formats) fn open_table(
    format: Format,
    file: WholeFile,
    limits: Limits,
) -> Result<Box<dyn BatchReader>, String> {
    if format == Format::Parquet {
        Ok(Box::new(ParquetFile::open(file)?))
    } else {
        Ok(Box::new(ArrowFile::open(file, limits)?))
    }
}

/// The top-level columns that a batch has, unless it has all.
type Roots = Option<Arc<[usize]>>;

/// What is left of the latest batch.
#[derive(Default)]
struct Remainder(Option<(RecordBatch, Arc<TableSchema>, Roots)>);

impl Remainder {
    fn take_slice(&mut self) -> Option<Box<dyn Payload>> {
        let (batch, schema, roots) = self.0.take()?;
        let rows = batch.num_rows().min(SLICE_ROWS);
        if rows < batch.num_rows() {
            self.0 = Some((batch.slice(rows, batch.num_rows() - rows), schema.clone(), roots.clone()));
        }
        Some(Box::new(TableRows::new(batch.slice(0, rows), schema, roots)))
    }
}

pub(crate) struct TableSplitter {
    reader: Box<dyn BatchReader>,
    schema: Arc<TableSchema>,
    roots: Roots,
    remainder: Remainder,
}

impl TableSplitter {
    pub fn open(format: Format, file: WholeFile, settings: &DecodeSettings) -> Result<TableSplitter, String> {
        let reader = open_table(format, file, settings.limits)?;
        let schema = Arc::new(reader.schema());
        schema.mapping(settings)?;
        Ok(TableSplitter { reader, schema, roots: None, remainder: Remainder::default() })
    }
}

impl Splitter for TableSplitter {
    fn next(&mut self, _: &mut Vec<u8>, _: bool) -> SplitResult {
        if self.remainder.0.is_none() {
            self.remainder.0 = self.reader.next_batch()?.map(|batch| (batch, self.schema.clone(), self.roots.clone()));
        }
        Ok(self.remainder.take_slice())
    }

    fn settle(&mut self, settings: &DecodeSettings) {
        if let Ok((mapping, _)) = self.schema.mapping(settings) {
            let roots = self.schema.used_roots(&mapping);
            self.roots = self.reader.project(&roots).then(|| roots.into());
        }
    }
}

pub(crate) struct ArrowStreamSplitter {
    stream: ArrowStream,
    settings: Arc<DecodeSettings>,
    schema: Option<(SchemaRef, Arc<TableSchema>)>,
    remainder: Remainder,
}

impl ArrowStreamSplitter {
    pub fn new(settings: Arc<DecodeSettings>) -> ArrowStreamSplitter {
        let stream = ArrowStream::new(settings.limits);
        ArrowStreamSplitter { stream, settings, schema: None, remainder: Remainder::default() }
    }
}

impl Splitter for ArrowStreamSplitter {
    fn next(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> SplitResult {
        if self.remainder.0.is_none()
            && let Some(batch) = self.stream.next_batch(bytes, is_all)?
        {
            let schema = match &self.schema {
                Some((known, schema)) if Arc::ptr_eq(known, batch.schema_ref()) => schema.clone(),
                _ => {
                    let schema = Arc::new(TableSchema::new(batch.schema_ref()));
                    schema.mapping(&self.settings)?;
                    self.schema = Some((batch.schema(), schema.clone()));
                    schema
                }
            };
            self.remainder.0 = Some((batch, schema, None));
        }
        Ok(self.remainder.take_slice())
    }
}
