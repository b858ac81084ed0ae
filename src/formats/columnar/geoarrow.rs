//! GeoArrow's own encodings, in which a geometry is lists within lists of vertices.

use crate::formats::fields::TypedCell;
use crate::model::Geometry;
use arrow_array::{Array, cast::AsArray, types::Float64Type};
use std::sync::Arc;

pub(super) const ENCODINGS: [&str; 6] =
    ["point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon"];

/// A vertex is a struct that begins with x and y, or a short list of numbers.
pub(super) fn vertex(array: &dyn Array, index: usize) -> Option<[f64; 2]> {
    let number =
        |array: &dyn Array, index: usize| array.as_primitive_opt::<Float64Type>()?.values().get(index).copied();
    if let Some(axes) = array.as_struct_opt() {
        return Some([number(axes.columns().first()?, index)?, number(axes.columns().get(1)?, index)?]);
    }
    let list = array.as_fixed_size_list_opt()?;
    let start = index * list.value_length() as usize;
    Some([number(list.values(), start)?, number(list.values(), start + 1)?])
}

fn list<T>(array: &dyn Array, index: usize, item: impl Fn(&dyn Array, usize) -> Option<T>) -> Option<Vec<T>> {
    let items = array
        .as_list_opt::<i32>()
        .map(|it| it.value(index))
        .or_else(|| Some(array.as_list_opt::<i64>()?.value(index)))?;
    (0..items.len()).map(|index| item(&items, index)).collect()
}

/// `None` if the array is not what its encoding says.
pub(super) fn shape(encoding: &str, array: &dyn Array, row: usize) -> Option<TypedCell<'static>> {
    let line = |array: &dyn Array, index| list(array, index, vertex);
    let lines = |array: &dyn Array, index| list(array, index, line);
    let mut geometry = Geometry::default();
    match encoding {
        "point" => return vertex(array, row).map(TypedCell::Point),
        "multipoint" => geometry.points = line(array, row)?,
        "linestring" => geometry.lines.push(line(array, row)?),
        "multilinestring" => geometry.lines = lines(array, row)?,
        "polygon" => geometry.polygons.push(lines(array, row)?),
        _ => geometry.polygons = list(array, row, lines)?,
    }
    Some(TypedCell::Shape(Arc::new(geometry)))
}
