//! Hands on the batches of a file or a stream, in slices of a good size for an epoch.

use super::BatchReader;
use super::decode::TableRows;
use super::expansion::spend_on_rows;
use super::ipc::{ArrowFile, ArrowStream};
use super::parquet::ParquetFile;
use super::schema::TableSchema;
use crate::formats::decoding::{Budget, DecodeSettings, Payload, SplitResult, Splitter, WholeFile};
use crate::formats::options::Format;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use std::sync::Arc;

const SLICE_ROWS: usize = 128 << 10;
/// A slice of wide rows has about this many bytes.
const SLICE_BYTES: u64 = 16 << 20;

/// Opens a Parquet or an Arrow file.
pub(in crate::formats) fn open_table(
    format: Format,
    file: WholeFile,
    budget: &Budget,
) -> Result<Box<dyn BatchReader>, String> {
    if format == Format::Parquet {
        Ok(Box::new(ParquetFile::open(file, budget.clone())?))
    } else {
        Ok(Box::new(ArrowFile::open(file, budget.clone())?))
    }
}

/// The top-level columns that a batch has, unless it has all.
type Roots = Option<Arc<[usize]>>;

/// What is left of the latest batch.
struct Remainder {
    batch: RecordBatch,
    schema: Arc<TableSchema>,
    roots: Roots,
    slice_rows: usize,
}

impl Remainder {
    fn new(batch: RecordBatch, schema: Arc<TableSchema>, roots: Roots, budget: &Budget) -> Result<Remainder, String> {
        let row_bytes = spend_on_rows(&batch, budget)? / batch.num_rows().max(1) as u64;
        let slice_rows = ((SLICE_BYTES / row_bytes.max(1)) as usize).clamp(1, SLICE_ROWS);
        Ok(Remainder { batch, schema, roots, slice_rows })
    }

    fn take_slice(remainder: &mut Option<Remainder>) -> Option<Box<dyn Payload>> {
        let Remainder { batch, schema, roots, slice_rows } = remainder.as_mut()?;
        let rows = batch.num_rows().min(*slice_rows);
        let slice = TableRows::new(batch.slice(0, rows), schema.clone(), roots.clone());
        *batch = batch.slice(rows, batch.num_rows() - rows);
        remainder.take_if(|rest| rest.batch.num_rows() == 0);
        Some(Box::new(slice))
    }
}

pub(crate) struct TableSplitter {
    reader: Box<dyn BatchReader>,
    schema: Arc<TableSchema>,
    roots: Roots,
    budget: Budget,
    remainder: Option<Remainder>,
}

impl TableSplitter {
    pub fn open(format: Format, file: WholeFile, settings: &DecodeSettings) -> Result<TableSplitter, String> {
        let reader = open_table(format, file, &settings.budget)?;
        let schema = Arc::new(reader.schema());
        schema.mapping(settings)?;
        Ok(TableSplitter { reader, schema, roots: None, budget: settings.budget.clone(), remainder: None })
    }
}

impl Splitter for TableSplitter {
    fn next(&mut self, _: &mut Vec<u8>, _: bool) -> SplitResult {
        if self.remainder.is_none()
            && let Some(batch) = self.reader.next_batch()?
        {
            self.remainder = Some(Remainder::new(batch, self.schema.clone(), self.roots.clone(), &self.budget)?);
        }
        Ok(Remainder::take_slice(&mut self.remainder))
    }

    fn settle(&mut self, settings: &DecodeSettings) {
        if let Ok((mapping, _)) = self.schema.mapping(settings) {
            let roots = self.schema.used_roots(&mapping);
            self.reader.project(&roots);
            self.roots = Some(roots.into());
        }
    }
}

pub(crate) struct ArrowStreamSplitter {
    stream: ArrowStream,
    settings: Arc<DecodeSettings>,
    schema: Option<(SchemaRef, Arc<TableSchema>)>,
    remainder: Option<Remainder>,
}

impl ArrowStreamSplitter {
    pub fn new(settings: Arc<DecodeSettings>) -> ArrowStreamSplitter {
        let stream = ArrowStream::new(settings.budget.clone());
        ArrowStreamSplitter { stream, settings, schema: None, remainder: None }
    }
}

impl Splitter for ArrowStreamSplitter {
    fn next(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> SplitResult {
        if self.remainder.is_none()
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
            self.remainder = Some(Remainder::new(batch, schema, None, &self.settings.budget)?);
        }
        Ok(Remainder::take_slice(&mut self.remainder))
    }
}
