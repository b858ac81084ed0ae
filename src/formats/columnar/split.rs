//! Hands on the batches of a file or a stream, in slices of a good size for an epoch.

use super::expansion::spend_on_rows;
use super::given::GivenTable;
use super::history::HistoryRows;
use super::ipc::{ArrowFile, ArrowStream};
use super::parquet::ParquetFile;
use super::rows::TableRows;
use super::{BatchReader, TableSchema, find_geometry};
use crate::formats::decoding::{DecodeSettings, SplitResult, Splitter, WholeFile};
use crate::formats::options::Format;
use arrow_array::RecordBatchReader;
use std::sync::Arc;

const SLICE_ROWS: usize = 128 << 10;
/// A slice of wide rows has about this many bytes.
const SLICE_BYTES: u64 = 16 << 20;

enum Batches {
    File(Box<dyn BatchReader>, Arc<TableSchema>),
    /// Another stream may follow, with other columns.
    Stream(Box<ArrowStream>),
}

pub(crate) struct TableSplitter {
    batches: Batches,
    settings: Arc<DecodeSettings>,
    /// The top-level columns that the next batches have, unless they have all.
    roots: Option<Arc<[usize]>>,
    /// What is left of the latest batch, and how many rows a slice of it has.
    remainder: Option<(TableRows, usize)>,
}

fn with_path(schema: TableSchema, settings: &DecodeSettings) -> Arc<TableSchema> {
    Arc::new(TableSchema { table: schema.table.with_path(&settings.path_fields), ..schema })
}

impl TableSplitter {
    /// Opens a Parquet or an Arrow file.
    pub fn open(format: Format, file: WholeFile, settings: &Arc<DecodeSettings>) -> Result<TableSplitter, String> {
        let budget = settings.budget.clone();
        let reader: Box<dyn BatchReader> = if format == Format::Parquet {
            Box::new(ParquetFile::open(file, budget)?)
        } else {
            Box::new(ArrowFile::open(file, budget)?)
        };
        Ok(TableSplitter::new(reader, settings))
    }

    pub fn for_given(batches: Box<dyn RecordBatchReader + Send>, settings: &Arc<DecodeSettings>) -> TableSplitter {
        TableSplitter::new(Box::new(GivenTable::new(batches, settings.budget.clone())), settings)
    }

    fn new(reader: Box<dyn BatchReader>, settings: &Arc<DecodeSettings>) -> TableSplitter {
        let schema = with_path(reader.schema(), settings);
        TableSplitter {
            batches: Batches::File(reader, schema),
            settings: settings.clone(),
            roots: None,
            remainder: None,
        }
    }

    pub fn for_stream(settings: &Arc<DecodeSettings>) -> TableSplitter {
        let batches = Batches::Stream(Box::new(ArrowStream::new(settings.budget.clone())));
        TableSplitter { batches, settings: settings.clone(), roots: None, remainder: None }
    }
}

impl Splitter for TableSplitter {
    fn next(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> SplitResult {
        if self.remainder.is_none() {
            let next = match &mut self.batches {
                Batches::File(reader, schema) => reader.next_batch()?.map(|batch| (schema.clone(), batch)),
                Batches::Stream(stream) => stream.next_batch(bytes, is_all)?.map(|batch| {
                    let schema = TableSchema::new(batch.schema_ref(), find_geometry(batch.schema_ref()));
                    (with_path(schema, &self.settings), batch)
                }),
            };
            let Some((schema, batch)) = next else { return Ok(None) };
            let row_bytes = spend_on_rows(&batch, &self.settings.budget)? / batch.num_rows().max(1) as u64;
            let slice_rows = ((SLICE_BYTES / row_bytes.max(1)) as usize).clamp(1, SLICE_ROWS);
            self.remainder = Some((TableRows { batch, schema, roots: self.roots.clone() }, slice_rows));
        }
        let Some((mut rows, slice_rows)) = self.remainder.take() else { return Ok(None) };
        if let Some(left @ 1..) = rows.batch.num_rows().checked_sub(slice_rows) {
            let (batch, schema, roots) = (rows.batch.slice(slice_rows, left), rows.schema.clone(), rows.roots.clone());
            self.remainder = Some((TableRows { batch, schema, roots }, slice_rows));
            rows.batch = rows.batch.slice(0, slice_rows);
        }
        if let Some(history) = rows.schema.is_history.then(|| HistoryRows::new(&rows.batch)).flatten() {
            return Ok(Some(Box::new(history)));
        }
        Ok(Some(Box::new(rows)))
    }

    fn settle(&mut self, settings: &DecodeSettings) {
        if let (Batches::File(reader, schema), Some(reading)) = (&mut self.batches, &settings.reading) {
            let mut roots: Vec<usize> =
                reading.used_fields().filter_map(|field| Some(schema.paths.get(field)?[0])).collect();
            roots.sort_unstable();
            roots.dedup();
            reader.project(&roots);
            self.roots = Some(roots.into());
        }
    }
}
