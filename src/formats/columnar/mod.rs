//! Parquet, GeoParquet and Arrow IPC. Each gives batches of typed columns, which are then decoded alike.

mod column;
mod decode;
mod ipc;
mod parquet;
mod plain;
mod schema;
mod split;

pub(super) use column::{Column, TypedCell};
pub(super) use schema::TableSchema;
pub(super) use split::{ArrowStreamSplitter, TableSplitter, open_table};

use arrow_array::RecordBatch;

/// The batches of a whole file.
pub(super) trait BatchReader: Send + Sync {
    fn schema(&self) -> TableSchema;

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String>;

    /// Lets later batches lack all but these top-level columns. False if they will have all anyway.
    fn project(&mut self, _roots: &[usize]) -> bool {
        false
    }
}
