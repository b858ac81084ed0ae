//! Parquet, GeoParquet and Arrow IPC. Each gives batches of typed columns, which are then decoded alike.

mod column;
mod expansion;
mod geoarrow;
mod given;
mod history;
mod ipc;
mod parquet;
mod plain;
mod rows;
mod schema;
mod split;

pub(crate) use history::HISTORY_KEY;
pub(super) use split::TableSplitter;

use arrow_array::RecordBatch;
use schema::{TableSchema, find_geometry};

/// The batches of a whole file.
trait BatchReader: Send + Sync {
    fn schema(&self) -> TableSchema;

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String>;

    /// Makes later batches lack all but these top-level columns.
    fn project(&mut self, roots: &[usize]);
}
