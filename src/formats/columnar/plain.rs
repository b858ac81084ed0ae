//! The fast path for the usual table: an id of text or whole numbers, a time in one column, and two doubles.

use crate::model::Id;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, LargeStringArray, StringArray, StringViewArray};
use arrow_buffer::ScalarBuffer;

enum Ids<'a> {
    Text(&'a StringArray),
    LargeText(&'a LargeStringArray),
    /// Polars has its text so.
    Views(&'a StringViewArray),
    Numbers(&'a [i64]),
    /// A dictionary, as for a categorical column: each row's place among the values.
    Coded(Vec<usize>, Box<Ids<'a>>),
}

impl<'a> Ids<'a> {
    fn new(column: &'a dyn Array) -> Option<Ids<'a>> {
        if let Some(coded) = column.as_any_dictionary_opt() {
            let values = Some(coded.values()).filter(|values| values.null_count() == 0 && !values.is_empty())?;
            return Some(Ids::Coded(coded.normalized_keys(), Box::new(Ids::new(values)?)));
        }
        (column.as_string_opt().map(Ids::Text))
            .or_else(|| column.as_string_opt().map(Ids::LargeText))
            .or_else(|| column.as_string_view_opt().map(Ids::Views))
            .or_else(|| Some(Ids::Numbers(column.as_primitive_opt::<Int64Type>()?.values())))
    }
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
        let ids = Ids::new(id)?;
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
        let (ids, at, row) = match &self.ids {
            Ids::Coded(keys, values) => (&**values, [self.xs[row], self.ys[row]], keys[row]),
            ids => (ids, [self.xs[row], self.ys[row]], row),
        };
        let (rest, length) = match *ids {
            Ids::Text(ids) => (&ids.value_data()[ids.value_offsets()[row] as usize..], ids.value_length(row) as usize),
            Ids::LargeText(ids) => {
                (&ids.value_data()[ids.value_offsets()[row] as usize..], ids.value_length(row) as usize)
            }
            Ids::Views(ids) => (ids.value(row).as_bytes(), ids.value(row).len()),
            Ids::Numbers(ids) => return Some((Id::new(itoa::Buffer::new().format(ids[row])), at)),
            Ids::Coded(..) => return None,
        };
        if !rest.first()?.is_ascii_graphic() || !rest.get(length.wrapping_sub(1))?.is_ascii_graphic() {
            return None;
        }
        Some((Id::from_start(rest, length)?, at))
    }
}
