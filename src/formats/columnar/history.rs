//! The rows of a server's history. They also have `set`s and removes, so each is read as the record that it once was.

use crate::formats::decoding::{Item, Payload, Visitor};
use crate::model::{ExactTime, Time};
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, TimestampMicrosecondType};
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType::*, TimeUnit};
use serde::Serialize;

/// The key in the metadata of such a Parquet file.
pub(crate) const HISTORY_KEY: &str = "rangewatch.history";

pub(super) struct HistoryRows(RecordBatch);

impl HistoryRows {
    /// `None` if the batch has other columns, as after another program has rewritten the file.
    pub fn new(batch: &RecordBatch) -> Option<HistoryRows> {
        let types: Vec<_> = batch.columns().iter().map(|column| column.data_type()).collect();
        let is_own = matches!(types[..], [Utf8, Timestamp(TimeUnit::Microsecond, _), Float64, Float64, Utf8, Utf8]);
        is_own.then(|| HistoryRows(batch.clone()))
    }
}

fn put(record: &mut Vec<u8>, key: &str, value: impl Serialize) {
    record.push(if record.is_empty() { b'{' } else { b',' });
    serde_json::to_writer(&mut *record, key).expect("a Vec takes any bytes");
    record.push(b':');
    serde_json::to_writer(record, &value).expect("a Vec takes any bytes");
}

impl Payload for HistoryRows {
    fn visit(&self, visitor: Visitor) -> u64 {
        let [ids, ops, attrs] = [0, 4, 5].map(|column| self.0.column(column).as_string::<i32>());
        let times = self.0.column(1).as_primitive::<TimestampMicrosecondType>();
        let axes = [2, 3].map(|column| {
            (self.0.schema_ref().field(column).name(), self.0.column(column).as_primitive::<Float64Type>())
        });
        let mut record = Vec::new();
        let visit_row = |&row: &usize| {
            record.clear();
            put(&mut record, "id", ids.value(row));
            put(&mut record, "t", ExactTime(Time::from_micros(times.value(row))));
            if ops.is_valid(row) {
                put(&mut record, "op", ops.value(row));
            }
            for (name, values) in axes.iter().filter(|(_, values)| values.is_valid(row)) {
                put(&mut record, name, values.value(row));
            }
            if attrs.is_valid(row) || ops.is_valid(row) && ops.value(row) == "set" {
                record.extend(b",\"attrs\":");
                record.extend(if attrs.is_valid(row) { attrs.value(row) } else { "{}" }.as_bytes());
            }
            record.push(b'}');
            visitor(row as u64 + 1, Item::Json { is_rest: false }, &record)
        };
        (0..self.0.num_rows()).take_while(visit_row).count() as u64
    }

    fn size(&self) -> usize {
        32 * self.0.num_rows()
    }
}
