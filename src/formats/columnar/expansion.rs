//! What the rows of a batch expand to. A dictionary or a view lets any number of cells repeat one long text.

use super::column::Column;
use crate::formats::decoding::{Budget, unpacks_past};
use crate::formats::fields::TypedCell;
use arrow_array::{Array, OffsetSizeTrait, RecordBatch, cast::AsArray};
use arrow_schema::DataType;

/// What a cell counts for, beside its text.
const CELL_BYTES: u64 = 16;

fn count_cells(data_type: &DataType) -> u64 {
    match data_type {
        DataType::Struct(fields) => fields.iter().map(|field| count_cells(field.data_type())).sum(),
        _ => 1,
    }
}

fn span<Offset: OffsetSizeTrait>(array: &dyn Array) -> u64 {
    let offsets = array.as_string::<Offset>().value_offsets();
    (offsets[array.len()] - offsets[0]).as_usize() as u64
}

fn text_bytes(array: &dyn Array) -> u64 {
    match array.data_type() {
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| text_bytes(field)).sum(),
        DataType::Utf8 => span::<i32>(array),
        DataType::LargeUtf8 => span::<i64>(array),
        other if other.is_primitive() => 0,
        _ => {
            let column = Column::new(array, &[]);
            let length = |row| match column.cell(row) {
                TypedCell::Text(text) => text.len() as u64,
                // Bytes may be spelt in hexadecimal.
                TypedCell::Bytes(bytes) => 2 * bytes.len() as u64,
                _ => 0,
            };
            (0..array.len()).map(length).sum()
        }
    }
}

/// Counts the cells of a batch against a budget before any is copied, and gives their bytes.
pub(crate) fn spend_on_rows(batch: &RecordBatch, budget: &Budget) -> Result<u64, String> {
    let cells: u64 = batch.columns().iter().map(|column| count_cells(column.data_type())).sum();
    // A batch may claim any number of rows, so that is checked before they are gone through.
    let cell_bytes = (batch.num_rows() as u64).saturating_mul(cells.max(1) * CELL_BYTES);
    budget.spend(cell_bytes)?;
    let text: u64 = batch.columns().iter().map(|column| text_bytes(column)).sum();
    budget.spend(text)?;
    if text > budget.at_once() {
        return Err(format!("{}, in one batch; write smaller batches", unpacks_past(budget.at_once())));
    }
    Ok(cell_bytes + text)
}
