//! Parquet, GeoParquet and Arrow IPC. Each gives batches of typed columns, which are then decoded alike.

mod column;
mod decode;
mod expansion;
mod ipc;
mod parquet;
mod plain;
mod schema;
mod split;

pub(super) use column::{Column, TypedCell};
pub(super) use expansion::spend_on_rows;
pub(super) use schema::TableSchema;
pub(super) use split::{ArrowStreamSplitter, TableSplitter, open_table};

use arrow_array::RecordBatch;

/// The batches of a whole file.
pub(super) trait BatchReader: Send + Sync {
    fn schema(&self) -> TableSchema;

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String>;

    /// Makes later batches lack all but these top-level columns.
    fn project(&mut self, roots: &[usize]);
}
