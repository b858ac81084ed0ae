//! A table that a program in this process hands over. Its memory is read in place.

use super::{BatchReader, TableSchema, find_geometry};
use crate::formats::decoding::Budget;
use arrow_array::{RecordBatch, RecordBatchReader};
use parking_lot::Mutex;

/// A batch may hold a whole table, and is taken this many rows at a time.
const BATCH_ROWS: usize = 128 << 10;

pub(super) struct GivenTable {
    /// The lock only makes it `Sync`.
    batches: Mutex<Box<dyn RecordBatchReader + Send>>,
    budget: Budget,
    remainder: Option<RecordBatch>,
    roots: Option<Vec<usize>>,
}

impl GivenTable {
    pub fn new(batches: Box<dyn RecordBatchReader + Send>, budget: Budget) -> GivenTable {
        GivenTable { batches: Mutex::new(batches), budget, remainder: None, roots: None }
    }
}

impl BatchReader for GivenTable {
    fn schema(&self) -> TableSchema {
        let schema = self.batches.lock().schema();
        TableSchema::new(&schema, find_geometry(&schema))
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let batch = match self.remainder.take() {
            Some(batch) => batch,
            None => {
                let Some(batch) = self.batches.get_mut().next() else { return Ok(None) };
                let batch = batch.map_err(|error| error.to_string())?;
                self.budget.receive(batch.get_array_memory_size() as u64);
                batch
            }
        };
        let rows = batch.num_rows().min(BATCH_ROWS);
        self.remainder = (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
        let batch = batch.slice(0, rows);
        match &self.roots {
            Some(roots) => batch.project(roots).map(Some).map_err(|error| error.to_string()),
            None => Ok(Some(batch)),
        }
    }

    fn project(&mut self, roots: &[usize]) {
        self.roots = Some(roots.to_vec());
    }
}
