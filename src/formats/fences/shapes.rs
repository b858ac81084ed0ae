//! Completes a feature's shapes: reads its coordinates, and gives each point and line its radius.

use super::feature::{Feature, FileKind, Property, Shape, quote};
use super::numbers::{Spelling, read_spelling};
use super::quantity::{QuantityReader, find_quantities};
use super::units::{Dimension, mentions, words};
use crate::formats::fields::parse_lenient;
use crate::geometry::Space;
use crate::model::Query;

/// How the hemispheres of one axis are written.
struct Hemispheres {
    positive: &'static str,
    negative: &'static str,
    /// How the name of a column that holds them begins.
    columns: &'static [&'static str],
}

const HEMISPHERES: [Hemispheres; 2] = [
    Hemispheres { positive: "east", negative: "west", columns: &["ew", "eastwest", "lon", "lng", "hemi"] },
    Hemispheres { positive: "north", negative: "south", columns: &["ns", "northsouth", "lat", "hemi"] },
];

impl Hemispheres {
    /// The sign that a hemisphere's name or letter stands for.
    fn sign(&self, text: &str) -> Option<f64> {
        let is = |name: &str| text.eq_ignore_ascii_case(name) || text.eq_ignore_ascii_case(&name[..1]);
        if is(self.negative) { Some(-1.0) } else { is(self.positive).then_some(1.0) }
    }

    /// The sign that a column of its own gives, or else the coordinate's name, as in `Longitude (W)`.
    fn stated_sign(&self, feature: &Feature, coordinate: &Property) -> Option<f64> {
        for property in &feature.properties {
            if let Some(sign) = property.value.as_str().and_then(|text| self.sign(text))
                && self.columns.iter().any(|start| words(&property.name).concat().starts_with(start))
            {
                return Some(sign);
            }
        }
        let signs: Vec<f64> =
            words(&coordinate.name).iter().filter_map(|word| self.sign(word.trim_start_matches('°'))).collect();
        (signs == [-1.0]).then_some(-1.0)
    }
}

/// The shapes as queries. `default_radius` is that of `--radius`.
pub(super) fn read_shapes(
    feature: &Feature,
    default_radius: Option<f64>,
    reader: &mut QuantityReader,
) -> Result<Vec<Query>, String> {
    let needs_radius = feature.shapes.iter().any(|shape| !matches!(shape, Shape::Area(_)));
    let radius = if needs_radius { read_radius(feature, reader)?.or(default_radius) } else { None };
    // Beside a point or a line, the radius is that one's.
    let buffer = if needs_radius { None } else { read_buffer(feature, reader) };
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
                read_coordinate(feature, &feature.properties[*x], &HEMISPHERES[0], reader)?,
                read_coordinate(feature, &feature.properties[*y], &HEMISPHERES[1], reader)?,
            ],
        };
        match radius {
            Some(radius) => queries.push(Query::around(center).radius(radius)),
            // A map often has markers among its areas.
            None if feature.file_kind == FileKind::GeoJson => {}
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
    if quantities.is_empty() && feature.file_kind != FileKind::GeoJson {
        quantities = find_quantities(feature, "rad", Dimension::Length);
    }
    if quantities.is_empty() && feature.shapes.iter().any(|shape| matches!(shape, Shape::Lines(_))) {
        // This is Traccar's name for it.
        let property = feature.property("polylineDistance");
        if let Some(distance) = property.and_then(|property| property.value.as_f64()) {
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
    hemispheres: &Hemispheres,
    reader: &mut QuantityReader,
) -> Result<f64, String> {
    if !property.is_filled() {
        return Err(format!("{} is empty", feature.label(property)));
    }
    let text = property.text();
    let number = match reader.space {
        Space::Geo => read_degrees(&text, hemispheres, hemispheres.stated_sign(feature, property)),
        Space::Plane => match read_spelling(&text) {
            Some(spelling @ Spelling::Ambiguous { mark, as_decimal, .. }) => {
                // Three decimals are usual in a coordinate, so they are doubted only if the file speaks against them.
                let is_decimal = match reader.decimal_mark(feature, property) {
                    Some(decimal_mark) => decimal_mark == mark,
                    None => mark == '.' || feature.file_kind == FileKind::Table { delimiter: b';' },
                };
                if property.value.is_number() || is_decimal {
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

/// Degrees, perhaps with the letter of a hemisphere before or after them.
fn read_degrees(text: &str, hemispheres: &Hemispheres, stated_sign: Option<f64>) -> Option<f64> {
    let digits = text.trim_matches(|c: char| c.is_ascii_alphabetic());
    let letters = text.replacen(digits, "", 1);
    let sign = if letters.is_empty() { stated_sign } else { Some(hemispheres.sign(&letters)?) };
    let degrees = parse_lenient(digits)?;
    Some(if sign == Some(-1.0) { -degrees.abs() } else { degrees })
}
