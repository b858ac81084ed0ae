//! The cells of an Arrow array of any type, in a few kinds.

use crate::formats::fields::parse_attribute;
use crate::model::{Id, Value};
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrowPrimitiveType};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, TimeUnit};
use jiff::{Timestamp, tz::Offset};
use std::borrow::Cow;

const DAY_MICROS: i64 = 86_400_000_000;

/// Times are in microseconds.
#[derive(Clone, Copy)]
pub(crate) enum TypedCell<'a> {
    Null,
    Text(&'a str),
    Bytes(&'a [u8]),
    Bool(bool),
    Integer(i64),
    Float(f64),
    Single(f32),
    /// Digits, and how many of them follow the point.
    Decimal(i128, i8),
    Instant(i64),
    /// A date and a time with no zone, counted as if that were UTC.
    Civil(i64),
    Date(i64),
    TimeOfDay(i64),
    Point([f64; 2]),
    /// A list, a map or the like.
    Unreadable,
}

impl<'a> TypedCell<'a> {
    /// As a CSV file would spell it.
    pub fn text(self) -> Cow<'a, str> {
        let civil = |micros: i64, spell: fn(jiff::civil::DateTime) -> String| match Timestamp::from_microsecond(micros)
        {
            Ok(instant) => spell(Offset::UTC.to_datetime(instant)),
            Err(_) => "out of range".into(),
        };
        Cow::Owned(match self {
            TypedCell::Null | TypedCell::Unreadable => return Cow::Borrowed(""),
            TypedCell::Text(text) => return Cow::Borrowed(text.trim()),
            TypedCell::Bytes(bytes) => return bytes_as_text(bytes),
            TypedCell::Bool(flag) => flag.to_string(),
            TypedCell::Integer(number) => number.to_string(),
            // Pandas writes a missing number so.
            TypedCell::Float(number) if !number.is_finite() => String::new(),
            TypedCell::Single(number) if !number.is_finite() => String::new(),
            TypedCell::Float(number) => number.to_string(),
            TypedCell::Single(number) => number.to_string(),
            TypedCell::Decimal(digits, scale @ 1..) => {
                let scale = scale as usize;
                let padded = format!("{:01$}", digits.unsigned_abs(), scale + 1);
                let (whole, fraction) = padded.split_at(padded.len() - scale);
                format!("{}{whole}.{fraction}", if digits < 0 { "-" } else { "" })
            }
            TypedCell::Decimal(digits, scale) => format!("{digits}{}", "0".repeat(scale.unsigned_abs().into())),
            TypedCell::Instant(micros) => civil(micros, |at| format!("{at}Z")),
            TypedCell::Civil(micros) => civil(micros, |at| at.to_string()),
            TypedCell::Date(micros) => civil(micros, |at| at.date().to_string()),
            TypedCell::TimeOfDay(micros) => civil(micros, |at| at.time().to_string()),
            TypedCell::Point([x, y]) => format!("POINT ({x} {y})"),
        })
    }

    /// As an attribute. Text stays text, since its column says so.
    pub fn value(self) -> Option<Value> {
        match self {
            TypedCell::Text(text) => Some(text.trim()).filter(|text| !text.is_empty()).map(|t| Value::Text(Id::new(t))),
            TypedCell::Float(number) => number.is_finite().then_some(Value::Number(number)),
            TypedCell::Integer(number) if number.unsigned_abs() <= 1 << 53 => Some(Value::Number(number as f64)),
            other => parse_attribute(&other.text(), false),
        }
    }
}

/// Some writers do not mark their text as text. Other bytes, such as those of a UUID, are spelt in hexadecimal.
fn bytes_as_text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) if !crate::text::is_binary(bytes) => Cow::Borrowed(text.trim()),
        _ => {
            let mut text = String::new();
            for (index, byte) in bytes.iter().enumerate() {
                let dash = if bytes.len() == 16 && [4, 6, 8, 10].contains(&index) { "-" } else { "" };
                text += &format!("{dash}{byte:02x}");
            }
            Cow::Owned(text)
        }
    }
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
            number.try_into().map_or(Cell::Decimal(number.into(), 0), Cell::Integer)
        }),
        DataType::Float16 => primitive::<Float16Type>(array, |number| Cell::Single(number.to_f32())),
        DataType::Float32 => primitive::<Float32Type>(array, Cell::Single),
        DataType::Float64 => primitive::<Float64Type>(array, Cell::Float),
        DataType::Decimal32(_, scale) => primitive::<Decimal32Type>(array, move |n| Cell::Decimal(n.into(), scale)),
        DataType::Decimal64(_, scale) => primitive::<Decimal64Type>(array, move |n| Cell::Decimal(n.into(), scale)),
        DataType::Decimal128(_, scale) => primitive::<Decimal128Type>(array, move |n| Cell::Decimal(n, scale)),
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
        DataType::Utf8 => with(array.as_string::<i32>(), |array, row| Cell::Text(array.value(row))),
        DataType::LargeUtf8 => with(array.as_string::<i64>(), |array, row| Cell::Text(array.value(row))),
        DataType::Utf8View => with(array.as_string_view(), |array, row| Cell::Text(array.value(row))),
        DataType::Binary => with(array.as_binary::<i32>(), |array, row| Cell::Bytes(array.value(row))),
        DataType::LargeBinary => with(array.as_binary::<i64>(), |array, row| Cell::Bytes(array.value(row))),
        DataType::BinaryView => with(array.as_binary_view(), |array, row| Cell::Bytes(array.value(row))),
        DataType::FixedSizeBinary(_) => with(array.as_fixed_size_binary(), |array, row| Cell::Bytes(array.value(row))),
        DataType::FixedSizeList(ref item, axes @ 2..=4) if item.data_type() == &DataType::Float64 => {
            let (numbers, axes) = (array.as_fixed_size_list().values().as_primitive::<Float64Type>(), axes as usize);
            Box::new(move |row| Cell::Point([0, 1].map(|axis| numbers.value(row * axes + axis))))
        }
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            if dictionary.values().is_empty() {
                return Box::new(|_| Cell::Null);
            }
            let (keys, values) = (dictionary.normalized_keys(), Column::new(dictionary.values(), &[]));
            Box::new(move |row| values.cell(keys[row]))
        }
        _ => Box::new(|_| Cell::Unreadable),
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

    #[inline]
    pub fn cell(&self, row: usize) -> TypedCell<'a> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) { TypedCell::Null } else { (self.read)(row) }
    }
}
