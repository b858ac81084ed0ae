//! A GeoJSON feature, a row of a table or a place in a JSON list, in one form.

use super::place::find_any;
use super::warnings::Warnings;
use crate::formats::decoding::{FEATURE_BYTES, PROPERTY_BYTES, Room, VERTEX_BYTES};
use crate::formats::fields::{CUT_NAME, TypedCell, has_word};
use crate::geometry::Space;
use crate::gis::{Converter, Crs, Located};
use crate::model::{Geometry, Line, Query};
use crate::text::excerpt;
use serde_json::Value as Json;
use std::rc::Rc;

/// The kind of file that a feature has come from, which decides how its properties are read and spoken of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FileKind {
    GeoJson,
    /// Any other format whose rows each have a geometry.
    Layer,
    Table {
        delimiter: Option<u8>,
    },
    PlaceList,
}

impl FileKind {
    /// A map often has markers among its areas, and a list of places does not.
    pub fn is_map(self) -> bool {
        matches!(self, FileKind::GeoJson | FileKind::Layer)
    }

    /// What users of this kind of file call a property.
    pub fn property_word(self) -> &'static str {
        if matches!(self, FileKind::Table { .. }) { "column" } else { "property" }
    }
}

/// A property or a cell.
#[derive(Clone)]
pub(super) struct Property {
    pub name: String,
    pub value: TypedCell<'static>,
}

impl Property {
    pub fn new(name: &str, value: &TypedCell) -> Property {
        Property { name: name.into(), value: value.to_static() }
    }

    pub fn of_json(name: &str, value: &Json) -> Property {
        Property::new(name, &TypedCell::of_json(value))
    }

    /// One that is null or empty counts as missing.
    pub fn is_filled(&self) -> bool {
        !self.value.is_blank()
    }

    /// Its value, if its format says that it is a number.
    pub fn typed_number(&self) -> Option<f64> {
        self.value.as_str().is_none().then(|| self.text().parse().ok())?
    }

    /// Its value as an id would spell it.
    pub fn text(&self) -> String {
        self.value.text().into_owned()
    }
}

pub(super) enum Shape {
    /// A shape that needs nothing more.
    Area(Box<Query>),
    /// Lines, which still need a radius.
    Lines(Vec<Line>),
    /// A point, which still needs a radius.
    Point([f64; 2]),
    /// A GeoJSON point or line with bad coordinates. That is a fault only if it has a radius.
    Broken(String),
    /// A point whose coordinates are the properties with these indexes.
    Position([usize; 2]),
}

impl Shape {
    /// Polygons and lines that are empty are left out.
    pub fn all_of(Geometry { points, lines, polygons }: Geometry) -> Vec<Shape> {
        let mut shapes = Vec::new();
        if polygons.iter().any(|rings| !rings.is_empty()) {
            shapes.push(Shape::Area(Box::new(Query { geometry: Some(polygons), ..Query::default() })));
        }
        if lines.iter().any(|line| !line.is_empty()) {
            shapes.push(Shape::Lines(lines));
        }
        shapes.extend(points.into_iter().map(Shape::Point));
        shapes
    }
}

pub(super) struct Feature {
    pub file_kind: FileKind,
    /// Where it stands in the file, for messages.
    pub origin: String,
    pub properties: Vec<Property>,
    /// Which file of an archive or a folder, or which layer of a GeoPackage, it has come from.
    pub layer: usize,
    /// What stands beside its properties as its id, or the key that it stands under. Later, the id that is chosen.
    pub id: Option<String>,
    /// Whether it has a point beside its outline. A radius is then that point's.
    pub has_centre: bool,
    /// Empty if it is of a kind that is skipped.
    pub shapes: Vec<Shape>,
    /// The indexes of the properties that the shapes came from.
    pub shape_properties: Vec<usize>,
    /// The keys of its query that the map's export has kept beside the properties.
    pub exported: serde_json::Map<String, Json>,
    /// Why it cannot be used.
    pub fault: Option<String>,
}

impl Feature {
    /// A filled property by its name as it is spelt, or else in any case, or as a Shapefile has cut it.
    pub fn property(&self, name: &str) -> Option<&Property> {
        let find = |is_it: &dyn Fn(&str) -> bool| self.properties.iter().find(|property| is_it(&property.name));
        let cut = name.get(..CUT_NAME).filter(|_| self.file_kind == FileKind::Layer).unwrap_or(name);
        let exact = find(&|own| own == name).or_else(|| find(&|own| own.eq_ignore_ascii_case(name)));
        exact.or_else(|| find(&|own| own.eq_ignore_ascii_case(cut))).filter(|property| property.is_filled())
    }

    /// The first of some properties that it has, in any case and with any punctuation, be that filled or not.
    pub fn find(&self, wanted: &[&str]) -> Option<&Property> {
        find_any(&Vec::from_iter(self.names()), wanted).map(|index| &self.properties[index])
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.properties.iter().map(|property| &property.name)
    }

    pub fn is_from_traccar(&self) -> bool {
        self.find(&["attributes", "calendarId"]).is_some()
    }

    /// Whether a row that has no position calls itself a sum, or is a remark below the table or a heading in it.
    pub fn is_footer(&self) -> bool {
        let mut texts = self.filled_properties().filter(|property| property.value.number().is_none());
        let is_sum =
            |property: &Property| has_word(&property.text(), "total* subtotal* sum* gesamt* somme count average");
        matches!(self.file_kind, FileKind::Table { .. })
            && (texts.next().is_none_or(is_sum) && self.find(&["id"]).is_none_or(|id| !id.is_filled() || is_sum(id))
                || self.filled_properties().count() == 1 && self.properties[0].text().contains([':', '*', '#']))
    }

    /// Whether it is a row of a table that is no place, such as one of totals.
    pub fn is_skipped_row(&self) -> bool {
        self.shapes.is_empty() && !self.file_kind.is_map()
    }

    pub fn filled_properties(&self) -> impl Iterator<Item = &Property> {
        self.properties.iter().filter(|property| property.is_filled())
    }

    /// Names one of its properties in a message.
    pub fn label(&self, property: &Property) -> String {
        format!("{} {}", self.file_kind.property_word(), quote(&property.name))
    }
}

/// What has been found in a file so far.
pub(super) struct Features {
    pub list: Vec<Feature>,
    pub warnings: Warnings,
    pub room: Room,
    pub space: Space,
    /// The names of the files or layers within the file.
    pub layers: Vec<String>,
    /// The features whose `area` has been read as Traccar's for want of a better sign, and whether any is a circle.
    pub doubtful_areas: Vec<usize>,
    pub has_circles: bool,
    /// The names of the last place, and which of them are x and y. Most places of a file have the same.
    pub axes: (Rc<[String]>, Option<[usize; 2]>),
    /// The system of coordinates that was last asked for.
    converter: (Crs, Option<Converter>),
}

impl Features {
    pub fn new(room: Room, space: Space) -> Features {
        let (list, warnings, layers, doubtful_areas, axes, converter) = Default::default();
        Features { list, warnings, room, space, layers, doubtful_areas, has_circles: false, axes, converter }
    }

    /// Makes the feature that is to be added next.
    pub fn begin(&self, file_kind: FileKind, origin: String, properties: Vec<Property>) -> Feature {
        let (id, shapes, shape_properties, exported, fault) = Default::default();
        let layer = self.layers.len();
        Feature {
            file_kind,
            origin,
            properties,
            layer,
            id,
            has_centre: false,
            shapes,
            shape_properties,
            exported,
            fault,
        }
    }

    /// `None` if the coordinates can be used as they are, as any can on the plane.
    pub fn converter(&mut self, crs: &Crs) -> Result<Option<&Converter>, String> {
        if self.converter.0 != *crs && self.space == Space::Geo {
            self.converter = (crs.clone(), crs.converter()?);
        }
        Ok(self.converter.1.as_ref())
    }

    /// Converts a geometry, which is in `crs` unless it names another.
    pub fn shapes_of(&mut self, Located { mut geometry, srid }: Located, crs: &Crs) -> Result<Vec<Shape>, String> {
        let own = srid.filter(|_| crs.definition.is_empty()).map(Crs::of_srid);
        let room = (self.room.left() / VERTEX_BYTES) as usize;
        if let Some(converter) = self.converter(own.as_ref().unwrap_or(crs))? {
            converter.convert(&mut geometry, room)?;
        }
        Ok(Shape::all_of(geometry))
    }

    pub fn push(&mut self, feature: Feature) -> Result<(), String> {
        let property = |Property { name, value }: &Property| PROPERTY_BYTES + name.len() as u64 + value.size();
        let shape = |shape: &Shape| match shape {
            Shape::Area(query) => query.vertices() as u64 * VERTEX_BYTES,
            Shape::Lines(lines) => lines.iter().map(|line| 1 + line.len() as u64).sum::<u64>() * VERTEX_BYTES,
            _ => 0,
        };
        self.room.take(FEATURE_BYTES * feature.shapes.len().max(1) as u64)?;
        self.room.take(feature.properties.iter().map(property).chain(feature.shapes.iter().map(shape)).sum())?;
        self.list.push(feature);
        Ok(())
    }

    /// The number from 1 of the feature that is added next.
    pub fn next_number(&self) -> usize {
        self.list.len() + 1
    }
}

/// Text from the file, for a message. Binary data is not shown.
pub(super) fn quote(text: &str) -> String {
    let is_binary = text.chars().any(|letter| letter.is_control() && !letter.is_whitespace());
    if is_binary { "(binary data)".into() } else { excerpt(text) }
}
