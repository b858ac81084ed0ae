//! Reads lengths and durations from properties, with the units and the decimal marks that the file shows.

use super::feature::{Feature, FileKind, Property, Shape, quote};
use super::numbers::{Spelling, read_spelling, split_unit};
use super::warnings::Warnings;
use crate::formats::fields::{Dimension, means_unit, unit_in_name, words};
use crate::geometry::Space;
use crate::model::parse_duration;
use hashbrown::HashMap;

/// Which decimal marks some numbers have shown.
#[derive(Clone, Copy, Default)]
struct MarksSeen {
    point: bool,
    comma: bool,
}

impl MarksSeen {
    fn add(&mut self, mark: char) {
        self.point |= mark == '.';
        self.comma |= mark == ',';
    }
}

/// A property that holds some quantity, such as the radius.
pub(super) struct Quantity<'a> {
    pub property: &'a Property,
    stem: &'a str,
    dimension: Dimension,
    /// What its name has in the place of a unit.
    unit: String,
}

/// The filled properties that name the quantity `stem`. One with no unit in its name comes first.
pub(super) fn find_quantities<'a>(feature: &'a Feature, stem: &'a str, dimension: Dimension) -> Vec<Quantity<'a>> {
    let mut found = Vec::new();
    for property in feature.filled_properties() {
        if let Some(unit) = unit_in_name(&property.name, stem, dimension)
            && !means_unit(&unit)
        {
            found.push(Quantity { property, stem, dimension, unit });
        }
    }
    // Beside a real radius, a name such as `radius_source` is about something else.
    let is_known = |quantity: &Quantity| quantity.unit.is_empty() || dimension.size_of(&quantity.unit).is_some();
    if found.iter().any(is_known) {
        found.retain(is_known);
    }
    found.sort_by_key(|quantity| (!quantity.unit.is_empty(), dimension.size_of(&quantity.unit) != Some(1.0)));
    found
}

pub(super) struct QuantityReader<'a> {
    pub space: Space,
    marks_by_column: HashMap<&'a str, MarksSeen>,
    marks_of_coordinates: MarksSeen,
    pub warnings: Warnings,
}

impl<'a> QuantityReader<'a> {
    /// Looks for decimal marks in the whole file. A JSON number has a point in every country, so only text counts.
    pub fn new(features: &'a [Feature], space: Space, warnings: Warnings) -> QuantityReader<'a> {
        let mut marks_by_column = HashMap::<&str, MarksSeen>::new();
        let mut marks_of_coordinates = MarksSeen::default();
        let spelling = |property: &Property| read_spelling(split_unit(property.value.as_str()?).0);
        for feature in features {
            for (index, property) in feature.properties.iter().enumerate() {
                let is_coordinate = matches!(feature.shapes[..], [Shape::Position(axes)] if axes.contains(&index));
                let mark = match spelling(property) {
                    Some(Spelling::Certain { decimal_mark: Some(mark), .. }) => mark,
                    // Degrees never run into thousands.
                    Some(Spelling::Ambiguous { mark, .. }) if is_coordinate && space == Space::Geo => mark,
                    _ => continue,
                };
                marks_by_column.entry(property.name.as_str()).or_default().add(mark);
                if is_coordinate {
                    marks_of_coordinates.add(mark);
                }
            }
        }
        QuantityReader { space, marks_by_column, marks_of_coordinates, warnings }
    }

    /// Reads the first of the properties that hold one quantity, and warns if another says something else.
    pub fn read_first(&mut self, feature: &Feature, quantities: &[Quantity]) -> Result<Option<f64>, String> {
        let [first, others @ ..] = quantities else { return Ok(None) };
        let label = feature.label(first.property);
        let value = self.read(feature, first).map_err(|cause| format!("{label}: {cause}"))?;
        for other in others {
            // The same length in a second unit has usually been rounded.
            if self.read(feature, other).is_ok_and(|second| (second - value).abs() > 0.05 * value) {
                let (origin, other) = (&feature.origin, feature.label(other.property));
                self.warnings.add(first.stem, format!("{origin}: {label} is used, though {other} disagrees with it"));
            }
        }
        Ok(Some(value))
    }

    /// Gives the value in seconds, in metres, or in the units of the plane.
    fn read(&mut self, feature: &Feature, quantity: &Quantity) -> Result<f64, String> {
        let Quantity { property, dimension, .. } = *quantity;
        let text = property.text();
        let (digits, own_unit) = split_unit(&text);
        let is_simple = own_unit.is_empty() || dimension.size_of(own_unit).is_some();
        let spelling = read_spelling(digits);
        if dimension == Dimension::Time && (!is_simple || spelling.is_none()) {
            let duration = parse_duration(&text);
            return duration
                .map(|duration| duration.as_secs_f64())
                .map_err(|_| format!("{} is not a duration such as 300, 5m or 1h 30m", quote(&text)));
        }
        let number = match (property.typed_number(), spelling) {
            (Some(number), _) => number,
            (None, Some(spelling)) => self.settle(feature, property, spelling)?,
            (None, None) => return Err(format!("{} is not a number", quote(&text))),
        };
        if number < 0.0 {
            return Err(format!("it must be 0 or more, not {}", quote(&text)));
        }
        let unit = if own_unit.is_empty() { self.stated_unit(feature, quantity) } else { own_unit.into() };
        if unit.is_empty() {
            return Ok(number);
        }
        let Some(size) = dimension.size_of(&unit) else {
            return Err(format!(
                "the unit {} of {} is unknown; use {}",
                quote(&unit),
                quote(&text),
                dimension.examples()
            ));
        };
        if dimension == Dimension::Length && self.space == Space::Plane {
            return self.in_plane_units(feature, number, size, &unit);
        }
        Ok(scale(number, size))
    }

    /// The unit that another property or the property's own name gives. It is empty if neither does.
    fn stated_unit(&mut self, feature: &Feature, quantity: &Quantity) -> String {
        let Quantity { property, stem, dimension, .. } = *quantity;
        if !quantity.unit.is_empty() {
            return quantity.unit.clone();
        }
        for other in feature.filled_properties() {
            if unit_in_name(&other.name, stem, dimension).is_some_and(|rest| means_unit(&rest)) {
                return other.text();
            }
        }
        // A bare `unit` may as well be a flat or a department, so it counts only if it holds a length's unit.
        for other in feature.filled_properties() {
            if dimension == Dimension::Length && means_unit(&other.name) && dimension.size_of(&other.text()).is_some() {
                let message = format!("{} is read as the unit of {}", feature.label(other), feature.label(property));
                self.warnings.add_once(&format!("the unit of {stem}"), message);
                return other.text();
            }
        }
        String::new()
    }

    /// The plane has no unit of its own, so a length can be converted only if the coordinates' columns name one.
    fn in_plane_units(&mut self, feature: &Feature, number: f64, size: f64, unit: &str) -> Result<f64, String> {
        let axis = feature.shape_properties.first().map(|&index| words(&feature.properties[index].name));
        match axis.and_then(|words| Dimension::Length.size_of(words.last()?)) {
            Some(plane_unit) => Ok(scale(number, size / plane_unit)),
            None if size == 1.0 => {
                let message = "it gives lengths in metres, so the plane's coordinates are taken to be metres too";
                self.warnings.add_once("the plane's unit", message.into());
                Ok(number)
            }
            None => Err(format!(
                "{} cannot be converted, since the plane's unit is not known; give a bare number in the coordinates' unit",
                quote(unit)
            )),
        }
    }

    /// The decimal mark of a property's column. The nearest evidence decides, and none does if that is divided.
    pub fn decimal_mark(&self, feature: &Feature, property: &Property) -> Option<char> {
        let of_column = self.marks_by_column.get(property.name.as_str()).copied().unwrap_or_default();
        // Where the comma is the decimal mark, spreadsheets put something else between fields.
        let of_delimiter =
            MarksSeen { point: feature.file_kind == FileKind::Table { delimiter: Some(b',') }, comma: false };
        for marks in [of_column, self.marks_of_coordinates, of_delimiter] {
            match (marks.point, marks.comma) {
                (true, true) => return None,
                (true, false) => return Some('.'),
                (false, true) => return Some(','),
                (false, false) => {}
            }
        }
        None
    }

    /// A number's value. If its mark could be either, the rest of the file decides, and the user is told.
    pub fn settle(&mut self, feature: &Feature, property: &Property, spelling: Spelling) -> Result<f64, String> {
        let (mark, as_decimal, as_thousands) = match spelling {
            Spelling::Certain { value, .. } => return Ok(value),
            Spelling::Ambiguous { mark, as_decimal, as_thousands } => (mark, as_decimal, as_thousands),
        };
        let text = property.text();
        let Some(decimal_mark) = self.decimal_mark(feature, property) else {
            return Err(format!(
                "{} could be {as_decimal} or {as_thousands}, and the file does not show which; write it as one of those",
                quote(&text)
            ));
        };
        let value = if mark == decimal_mark { as_decimal } else { as_thousands };
        // Round thousands end in a zero, which a program that writes decimals would leave off.
        let is_doubtful = !self.marks_by_column.contains_key(property.name.as_str()) && as_thousands % 10.0 == 0.0;
        if mark != decimal_mark || is_doubtful {
            let (origin, label) = (&feature.origin, feature.label(property));
            let marks = if decimal_mark == '.' { "points" } else { "commas" };
            let message =
                format!("{origin}: {label}: {} is read as {value}, as in a file of decimal {marks}", quote(&text));
            self.warnings.add_once(&format!("the separators of {label}"), message);
        }
        Ok(value)
    }
}

/// The product to 15 digits, so that 1.1 km is exactly the 1100 m that a user would have written.
fn scale(number: f64, factor: f64) -> f64 {
    if factor == 1.0 {
        return number;
    }
    format!("{:.14e}", number * factor).parse().unwrap_or(number * factor)
}
