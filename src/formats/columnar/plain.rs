//! The fast path for the usual table: an id of text or whole numbers, a time in one column, and two doubles.

use crate::model::Id;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, LargeStringArray, StringArray};
use arrow_buffer::ScalarBuffer;

enum Ids<'a> {
    Text(&'a StringArray),
    LargeText(&'a LargeStringArray),
    Numbers(&'a [i64]),
}

pub(super) struct PlainColumns<'a> {
    ids: Ids<'a>,
    /// The times' bits, whatever their type. They serve only to tell that a row has the time of the one before.
    pub time_bits: ScalarBuffer<u64>,
    xs: &'a [f64],
    ys: &'a [f64],
}

impl<'a> PlainColumns<'a> {
    /// `None` if a column has nulls, or is of another type.
    pub fn new(columns @ [id, t, x, y]: [&'a dyn Array; 4]) -> Option<PlainColumns<'a>> {
        if columns.iter().any(|column| column.null_count() > 0) || t.data_type().primitive_width() != Some(8) {
            return None;
        }
        let ids = (id.as_string_opt().map(Ids::Text))
            .or_else(|| id.as_string_opt().map(Ids::LargeText))
            .or_else(|| Some(Ids::Numbers(id.as_primitive_opt::<Int64Type>()?.values())))?;
        let times = t.to_data();
        Some(PlainColumns {
            ids,
            time_bits: ScalarBuffer::new(times.buffers().first()?.clone(), times.offset(), times.len()),
            xs: x.as_primitive_opt::<Float64Type>()?.values(),
            ys: y.as_primitive_opt::<Float64Type>()?.values(),
        })
    }

    /// `None` if the id needs a closer look.
    #[inline(always)]
    pub fn report(&self, row: usize) -> Option<(Id, [f64; 2])> {
        let (rest, length) = match self.ids {
            Ids::Text(ids) => (&ids.value_data()[ids.value_offsets()[row] as usize..], ids.value_length(row) as usize),
            Ids::LargeText(ids) => {
                (&ids.value_data()[ids.value_offsets()[row] as usize..], ids.value_length(row) as usize)
            }
            Ids::Numbers(ids) => {
                return Some((Id::new(itoa::Buffer::new().format(ids[row])), [self.xs[row], self.ys[row]]));
            }
        };
        if !rest.first()?.is_ascii_graphic() || !rest.get(length.wrapping_sub(1))?.is_ascii_graphic() {
            return None;
        }
        Some((Id::from_start(rest, length)?, [self.xs[row], self.ys[row]]))
    }
}
