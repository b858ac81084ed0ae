//! The cells of an Arrow array of any type, in a few kinds.

use super::geoarrow::vertex;
use crate::formats::fields::TypedCell;
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrowPrimitiveType};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, TimeUnit};

const DAY_MICROS: i64 = 86_400_000_000;

fn text(text: &str) -> TypedCell<'_> {
    Some(text.trim()).filter(|text| !text.is_empty()).map_or(TypedCell::Null, |text| TypedCell::Text(text.into()))
}

/// `scale` is how many of the digits follow the point.
fn decimal(digits: i128, scale: i8) -> TypedCell<'static> {
    let (sign, places) = (if digits < 0 { "-" } else { "" }, usize::from(scale.unsigned_abs()));
    let padded = format!("{:01$}", digits.unsigned_abs(), places + 1);
    let (whole, fraction) = padded.split_at(padded.len() - places);
    let text = if scale > 0 { format!("{sign}{whole}.{fraction}") } else { format!("{digits}{}", "0".repeat(places)) };
    TypedCell::Plain(text.into())
}

type CellReader<'a> = Box<dyn Fn(usize) -> TypedCell<'a> + 'a>;

pub(crate) struct Column<'a> {
    nulls: Option<NullBuffer>,
    read: CellReader<'a>,
}

fn primitive<'a, T: ArrowPrimitiveType>(
    array: &'a dyn Array,
    cell: impl Fn(T::Native) -> TypedCell<'a> + 'a,
) -> CellReader<'a> {
    let values: &[T::Native] = array.as_primitive::<T>().values();
    Box::new(move |row| cell(values[row]))
}

/// Nanoseconds are rounded to the nearest microsecond, as they are in text.
fn nanos_to_micros(nanos: i64) -> i64 {
    nanos.saturating_add(500).div_euclid(1000)
}

fn timestamps<'a>(array: &'a dyn Array, unit: TimeUnit, cell: impl Fn(i64) -> TypedCell<'a> + 'a) -> CellReader<'a> {
    match unit {
        TimeUnit::Second => primitive::<TimestampSecondType>(array, move |s| cell(s.saturating_mul(1_000_000))),
        TimeUnit::Millisecond => primitive::<TimestampMillisecondType>(array, move |ms| cell(ms.saturating_mul(1000))),
        TimeUnit::Microsecond => primitive::<TimestampMicrosecondType>(array, cell),
        TimeUnit::Nanosecond => primitive::<TimestampNanosecondType>(array, move |ns| cell(nanos_to_micros(ns))),
    }
}

fn cell_reader(array: &dyn Array) -> CellReader<'_> {
    use TypedCell as Cell;
    // Pandas writes a missing number as NaN.
    let single = |number: f32| if number.is_finite() { Cell::Single(number) } else { Cell::Null };
    match *array.data_type() {
        DataType::Null => Box::new(|_| Cell::Null),
        DataType::Boolean => with(array.as_boolean(), |array, row| Cell::Bool(array.value(row))),
        DataType::Int8 => primitive::<Int8Type>(array, |number| Cell::Integer(number.into())),
        DataType::Int16 => primitive::<Int16Type>(array, |number| Cell::Integer(number.into())),
        DataType::Int32 => primitive::<Int32Type>(array, |number| Cell::Integer(number.into())),
        DataType::Int64 => primitive::<Int64Type>(array, Cell::Integer),
        DataType::UInt8 => primitive::<UInt8Type>(array, |number| Cell::Integer(number.into())),
        DataType::UInt16 => primitive::<UInt16Type>(array, |number| Cell::Integer(number.into())),
        DataType::UInt32 => primitive::<UInt32Type>(array, |number| Cell::Integer(number.into())),
        DataType::UInt64 => primitive::<UInt64Type>(array, |number| {
            number.try_into().map_or_else(|_| decimal(number.into(), 0), Cell::Integer)
        }),
        DataType::Float16 => primitive::<Float16Type>(array, move |number| single(number.to_f32())),
        DataType::Float32 => primitive::<Float32Type>(array, single),
        DataType::Float64 => {
            primitive::<Float64Type>(array, |it| if it.is_finite() { Cell::Float(it) } else { Cell::Null })
        }
        DataType::Decimal32(_, scale) => primitive::<Decimal32Type>(array, move |n| decimal(n.into(), scale)),
        DataType::Decimal64(_, scale) => primitive::<Decimal64Type>(array, move |n| decimal(n.into(), scale)),
        DataType::Decimal128(_, scale) => primitive::<Decimal128Type>(array, move |n| decimal(n, scale)),
        DataType::Timestamp(unit, Some(_)) => timestamps(array, unit, Cell::Instant),
        DataType::Timestamp(unit, None) => timestamps(array, unit, Cell::Civil),
        DataType::Date32 => primitive::<Date32Type>(array, |days| Cell::Date(DAY_MICROS.saturating_mul(days.into()))),
        DataType::Date64 => primitive::<Date64Type>(array, |ms| Cell::Date(ms.saturating_mul(1000))),
        DataType::Time32(TimeUnit::Second) => {
            primitive::<Time32SecondType>(array, |seconds| Cell::TimeOfDay(i64::from(seconds) * 1_000_000))
        }
        DataType::Time32(_) => primitive::<Time32MillisecondType>(array, |ms| Cell::TimeOfDay(i64::from(ms) * 1000)),
        DataType::Time64(TimeUnit::Microsecond) => primitive::<Time64MicrosecondType>(array, Cell::TimeOfDay),
        DataType::Time64(_) => primitive::<Time64NanosecondType>(array, |ns| Cell::TimeOfDay(nanos_to_micros(ns))),
        DataType::Utf8 => with(array.as_string::<i32>(), |array, row| text(array.value(row))),
        DataType::LargeUtf8 => with(array.as_string::<i64>(), |array, row| text(array.value(row))),
        DataType::Utf8View => with(array.as_string_view(), |array, row| text(array.value(row))),
        DataType::Binary => with(array.as_binary::<i32>(), |array, row| Cell::Bytes(array.value(row).into())),
        DataType::LargeBinary => with(array.as_binary::<i64>(), |array, row| Cell::Bytes(array.value(row).into())),
        DataType::BinaryView => with(array.as_binary_view(), |array, row| Cell::Bytes(array.value(row).into())),
        DataType::FixedSizeBinary(_) => {
            with(array.as_fixed_size_binary(), |array, row| Cell::Bytes(array.value(row).into()))
        }
        DataType::FixedSizeList(_, 2..=4) => Box::new(move |row| vertex(array, row).map_or(Cell::Absent, Cell::Point)),
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            if dictionary.values().is_empty() {
                return Box::new(|_| Cell::Null);
            }
            let (keys, values) = (dictionary.normalized_keys(), Column::new(dictionary.values(), &[]));
            Box::new(move |row| values.cell(keys[row]))
        }
        _ => Box::new(|_| Cell::Absent),
    }
}

fn with<'a, A>(array: &'a A, cell: impl Fn(&'a A, usize) -> TypedCell<'a> + 'a) -> CellReader<'a> {
    Box::new(move |row| cell(array, row))
}

impl<'a> Column<'a> {
    /// `path` leads through the fields of structs. Where a struct is null, so are its fields.
    pub fn new(mut array: &'a dyn Array, path: &[usize]) -> Column<'a> {
        let mut nulls = array.nulls().cloned();
        for &field in path {
            array = array.as_struct().column(field);
            nulls = NullBuffer::union(nulls.as_ref(), array.nulls());
        }
        Column { nulls: nulls.filter(|nulls| nulls.null_count() > 0), read: cell_reader(array) }
    }

    /// The same rows, with other cells where they are not null.
    pub fn map(self, cell: impl Fn(usize, TypedCell<'a>) -> TypedCell<'a> + 'a) -> Column<'a> {
        Column { nulls: self.nulls, read: Box::new(move |row| cell(row, (self.read)(row))) }
    }

    #[inline]
    pub fn cell(&self, row: usize) -> TypedCell<'a> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) { TypedCell::Null } else { (self.read)(row) }
    }
}
