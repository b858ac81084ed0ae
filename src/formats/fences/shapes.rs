//! Completes a feature's shapes: reads its coordinates, and gives each point and line its radius.

use super::feature::{Feature, FileKind, Property, Shape, quote};
use super::numbers::{Spelling, read_spelling};
use super::quantity::{QuantityReader, find_quantities};
use crate::formats::fields::{Dimension, Hemisphere, mentions, parse_coordinate, parse_lenient, words};
use crate::formats::options::CoordinateUnit;
use crate::geometry::Space;
use crate::model::Query;

/// The shapes as queries. `default_radius` is that of `--radius`.
pub(super) fn read_shapes(
    feature: &Feature,
    default_radius: Option<f64>,
    reader: &mut QuantityReader,
) -> Result<Vec<Query>, String> {
    let needs_radius = feature.shapes.iter().any(|shape| !matches!(shape, Shape::Area(_)));
    // A point beside an outline is its centre or its label, unless the feature gives it a radius.
    let has_area = feature.shapes.iter().any(|shape| matches!(shape, Shape::Area(_)));
    let has_lines = feature.shapes.iter().any(|shape| matches!(shape, Shape::Lines(_)));
    let default_radius = default_radius.filter(|_| has_lines || !has_area);
    let radius = if needs_radius { read_radius(feature, reader)?.or(default_radius) } else { None };
    // Beside a point or a line, the radius is that one's.
    let buffer = if needs_radius || feature.has_centre { None } else { read_buffer(feature, reader) };
    let mut queries = Vec::new();
    for shape in &feature.shapes {
        let center = match shape {
            Shape::Area(query) => {
                queries.push(Query { radius: query.radius.or(buffer), ..Query::clone(query) });
                continue;
            }
            Shape::Lines(lines) => {
                if let Some(radius) = radius {
                    queries.push(Query { lines: Some(lines.clone()), radius: Some(radius), ..Query::default() });
                }
                continue;
            }
            Shape::Point(center) => *center,
            Shape::Broken(_) if radius.is_none() => continue,
            Shape::Broken(cause) => return Err(cause.clone()),
            Shape::Position([x, y]) => [
                read_coordinate(feature, &feature.properties[*x], 0, reader)?,
                read_coordinate(feature, &feature.properties[*y], 1, reader)?,
            ],
        };
        match radius {
            Some(radius) => queries.push(Query::around(center).radius(radius)),
            None if feature.file_kind.is_map() || has_area => {}
            None => {
                let word = feature.file_kind.property_word();
                return Err(format!("a point needs a {word} radius with a value, or --radius"));
            }
        }
    }
    Ok(queries)
}

/// The radius that widens a polygon. One that cannot be read only gets a warning, as a polygon is whole without it.
fn read_buffer(feature: &Feature, reader: &mut QuantityReader) -> Option<f64> {
    if !feature.shapes.iter().any(|shape| matches!(shape, Shape::Area(query) if query.geometry.is_some())) {
        return None;
    }
    match reader.read_first(feature, &find_quantities(feature, "radius", Dimension::Length)) {
        Ok(Some(radius)) if radius > 0.0 => {
            let message = format!("{}: the polygon is widened by its radius", feature.origin);
            reader.warnings.add_once("widened polygons", message);
            Some(radius)
        }
        Ok(_) => None,
        Err(cause) => {
            reader.warnings.add("radius", format!("{}: {cause}; the polygon is not widened", feature.origin));
            None
        }
    }
}

/// Finds the radius that the feature gives itself.
fn read_radius(feature: &Feature, reader: &mut QuantityReader) -> Result<Option<f64>, String> {
    let mut quantities = find_quantities(feature, "radius", Dimension::Length);
    if quantities.is_empty() && !feature.file_kind.is_map() {
        quantities = find_quantities(feature, "rad", Dimension::Length);
    }
    if quantities.is_empty() && feature.shapes.iter().any(|shape| matches!(shape, Shape::Lines(_))) {
        // This is Traccar's name for it.
        let property = feature.property("polylineDistance");
        if let Some(distance) = property.and_then(Property::typed_number) {
            return Ok(Some(distance));
        }
    }
    if quantities.is_empty() {
        warn_of_other_sizes(feature, reader);
    }
    reader.read_first(feature, &quantities)
}

/// Without this, `--radius` would override in silence a size that the file gives under another name.
fn warn_of_other_sizes(feature: &Feature, reader: &mut QuantityReader) {
    const SIZES: [&str; 8] = ["rad", "r", "diameter", "buffer", "range", "distance", "radio", "rayon"];
    for property in feature.filled_properties() {
        let is_size = mentions(&property.name, "radius")
            || words(&property.name).first().is_some_and(|word| SIZES.contains(&word.as_str()));
        if is_size && property.text().starts_with(|c: char| c.is_ascii_digit()) {
            let label = feature.label(property);
            reader.warnings.add_once(&label, format!("{label} is not used; if it holds the radius, name it radius"));
        }
    }
}

fn read_coordinate(
    feature: &Feature,
    property: &Property,
    axis: usize,
    reader: &mut QuantityReader,
) -> Result<f64, String> {
    if !property.is_filled() {
        return Err(format!("{} is empty", feature.label(property)));
    }
    let text = property.text();
    let number = match reader.space {
        Space::Geo => {
            return read_degrees(feature, property, axis)
                .map_err(|cause| format!("{}: {cause}", feature.label(property)));
        }
        Space::Plane => match read_spelling(&text) {
            Some(spelling @ Spelling::Ambiguous { mark, as_decimal, .. }) => {
                // Three decimals are usual in a coordinate, so they are doubted only if the file speaks against them.
                let is_decimal = match reader.decimal_mark(feature, property) {
                    Some(decimal_mark) => decimal_mark == mark,
                    None => mark == '.' || feature.file_kind == FileKind::Table { delimiter: Some(b';') },
                };
                if property.typed_number().is_some() || is_decimal {
                    Some(as_decimal)
                } else {
                    let settled = reader.settle(feature, property, spelling);
                    Some(settled.map_err(|cause| format!("{}: {cause}", feature.label(property)))?)
                }
            }
            Some(Spelling::Certain { value, .. }) => Some(value),
            None => parse_lenient(&text),
        },
    };
    number.ok_or_else(|| format!("{}: {} is not a number", feature.label(property), quote(&text)))
}

/// A hemisphere may stand in the value, in a property of its own, or in the name, as in `Longitude (W)`.
fn read_degrees(feature: &Feature, property: &Property, axis: usize) -> Result<f64, String> {
    let text = property.text();
    if quote(&text).starts_with('(') {
        return Err("it is binary data".into());
    }
    let number = parse_coordinate(["lon", "lat"][axis], &text)?;
    let unit = (number.abs() > 360.0).then(|| CoordinateUnit::in_name(&property.name)).flatten();
    let degrees = unit.unwrap_or_default().to_degrees(number);
    let stated = |other: &Property| {
        let hemisphere = Hemisphere::parse(other.value.as_str()?)?;
        (hemisphere.axis() == axis && Hemisphere::is_named(&other.name, axis)).then_some(hemisphere)
    };
    match feature.properties.iter().find_map(stated).or(Hemisphere::in_name(&property.name, axis)) {
        Some(hemisphere) if parse_lenient(&text).is_some() => hemisphere.apply(axis, degrees),
        _ => Ok(degrees),
    }
}
