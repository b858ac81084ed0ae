//! Finds the shape and the id of a place, which is a row of a table or an object in a JSON list.

use super::feature::{Feature, FileKind, Shape};
use super::warnings::Warnings;
use super::wkt::{is_traccar_area, keyword, read_traccar_area, read_wkt};
use crate::formats::fields::{find_field, guess_field};
use crate::formats::options::FieldRole;
use crate::geometry::Space;

/// The names that hold a place's id, the preferred first.
pub(super) const ID_NAMES: [&str; 6] = ["id", "name", "place", "zone", "site", "stop_id"];

/// Which of a place's properties may hold its shape.
pub(super) struct ShapeColumns {
    pub wkt: Option<usize>,
    pub position: Option<[usize; 2]>,
    /// Where Traccar has the shape. Other files have a size or a district there.
    pub area: Option<usize>,
    /// Whether the file shows that it comes from Traccar.
    pub is_traccar: bool,
}

impl ShapeColumns {
    pub fn new(names: &[String], space: Space) -> ShapeColumns {
        let guess = |role: FieldRole| guess_field(role, space, names, &[]).ok().flatten();
        ShapeColumns {
            wkt: guess(FieldRole::Point).or_else(|| find_any(names, &["polygon", "shape"])),
            position: guess(FieldRole::X).zip(guess(FieldRole::Y)).map(<[usize; 2]>::from),
            area: find_field(names, "area"),
            is_traccar: find_any(names, &["attributes", "calendarId"]).is_some(),
        }
    }

    /// Gives a feature its shape, or its fault.
    pub fn read_into(&self, feature: &mut Feature, warnings: &mut Warnings) {
        let (columns, shape) = self.read(feature, warnings);
        match (shape, columns.first()) {
            (Ok(shape), _) => feature.shapes.extend(shape),
            (Err(cause), Some(&column)) => {
                feature.fault = Some(format!("{}: {cause}", feature.label(&feature.properties[column])));
            }
            (Err(cause), None) => feature.fault = Some(cause),
        }
        feature.shape_properties = columns;
    }

    /// The columns that hold the shape, and the shape.
    fn read(&self, feature: &Feature, warnings: &mut Warnings) -> (Vec<usize>, Result<Option<Shape>, String>) {
        let cell = |column: Option<usize>| Some((column?, feature.properties[column?].value.as_str()?));
        if let Some((column, text)) = cell(self.wkt).filter(|(_, text)| !text.is_empty()) {
            let shape = read_wkt(text);
            // A column `location` may hold an address, but a broken polygon or line must not turn into a circle.
            let is_shape =
                ["POLYGON", "LINESTRING"].iter().any(|word| keyword(text).contains(word)) && text.contains('(');
            if shape.is_ok() || is_shape || self.position.is_none() {
                return (vec![column], shape);
            }
        }
        if let Some((column, text)) = cell(self.area).filter(|(_, text)| is_traccar_area(text))
            && (self.is_traccar || self.position.is_none())
        {
            return (vec![column], self.read_area(text, feature.file_kind, warnings));
        }
        match self.position {
            Some(axes) => (axes.to_vec(), Ok(Some(Shape::Position(axes)))),
            None => {
                let cause = "expected lon and lat, or a WKT POLYGON, MULTIPOLYGON, LINESTRING or POINT";
                (Vec::from_iter(self.wkt.or(self.area)), Err(cause.into()))
            }
        }
    }

    /// Traccar's polygon looks like WKT with its axes swapped, so it takes some other sign to tell them apart.
    fn read_area(&self, text: &str, file_kind: FileKind, warnings: &mut Warnings) -> Result<Option<Shape>, String> {
        if !self.is_traccar && keyword(text) != "CIRCLE" {
            if file_kind != FileKind::PlaceList {
                return Err(
                    "it could be WKT, or come from Traccar, which has the latitude first; name the column wkt, \
                            or keep Traccar's column attributes"
                        .into(),
                );
            }
            let message = "\"area\" is read as Traccar writes it, latitude first; if it is WKT, name it wkt";
            warnings.add_once("the order of the axes", message.into());
        }
        read_traccar_area(text)
    }
}

/// The index of the first of the wanted names that is there.
pub(super) fn find_any(names: &[String], wanted: &[&str]) -> Option<usize> {
    wanted.iter().find_map(|name| find_field(names, name))
}
