//! A GeoJSON feature, a row of a table or a place in a JSON list, in one form.

use super::room::{FEATURE_BYTES, PROPERTY_BYTES, Room, VERTEX_BYTES, size_of_value};
use super::warnings::Warnings;
use crate::model::{Geometry, Line, Query, Rings};
use crate::text::excerpt;
use serde_json::Value as Json;

/// The kind of file that a feature has come from, which decides how its properties are read and spoken of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FileKind {
    GeoJson,
    Table { delimiter: u8 },
    PlaceList,
}

impl FileKind {
    /// What users of this kind of file call a property.
    pub fn property_word(self) -> &'static str {
        if matches!(self, FileKind::Table { .. }) { "column" } else { "property" }
    }
}

/// A property or a cell. A cell's value is always text.
#[derive(Clone)]
pub(super) struct Property {
    pub name: String,
    pub value: Json,
}

impl Property {
    /// One that is null or empty counts as missing.
    pub fn is_filled(&self) -> bool {
        !self.value.is_null() && self.value != ""
    }

    /// Its value as an id would spell it.
    pub fn text(&self) -> String {
        text_of_value(&self.value)
    }
}

pub(super) fn text_of_value(value: &Json) -> String {
    match value {
        Json::String(text) => text.clone(),
        other => other.to_string(),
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
    pub fn of_geometry(geometry: Geometry) -> Option<Shape> {
        match geometry {
            Geometry::Polygons(polygons) => Shape::of_polygons(polygons),
            Geometry::Lines(lines) => lines.iter().any(|line| !line.is_empty()).then_some(Shape::Lines(lines)),
        }
    }
    /// Gives `None` if the polygons are all empty.
    pub fn of_polygons(polygons: Vec<Rings>) -> Option<Shape> {
        let has_rings = polygons.iter().any(|rings| !rings.is_empty());
        has_rings.then(|| Shape::Area(Box::new(Query { geometry: Some(polygons), ..Query::default() })))
    }
}

pub(super) struct Feature {
    pub file_kind: FileKind,
    /// Where it stands in the file, for messages.
    pub origin: String,
    pub properties: Vec<Property>,
    /// It is `None` if the feature is unnamed.
    pub id: Option<String>,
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
    pub fn new(file_kind: FileKind, origin: String, properties: Vec<Property>) -> Feature {
        Feature {
            file_kind,
            origin,
            properties,
            id: None,
            shapes: Vec::new(),
            shape_properties: Vec::new(),
            exported: Default::default(),
            fault: None,
        }
    }

    /// A filled property by its name as it is spelt, or else in any case.
    pub fn property(&self, name: &str) -> Option<&Property> {
        let exact = self.properties.iter().find(|property| property.name == name);
        let in_any_case = || self.properties.iter().find(|property| property.name.eq_ignore_ascii_case(name));
        exact.or_else(in_any_case).filter(|property| property.is_filled())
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
}

impl Features {
    /// `limit` bounds the memory of all.
    pub fn new(limit: u64) -> Features {
        Features { list: Vec::new(), warnings: Warnings::default(), room: Room::new(limit) }
    }

    pub fn push(&mut self, feature: Feature) -> Result<(), String> {
        let property = |Property { name, value }: &Property| PROPERTY_BYTES + name.len() as u64 + size_of_value(value);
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

    /// Must come before shapes are read from the text of a feature's properties, where a comma ends each vertex.
    pub fn check_room_for_shapes(&self, feature: &Feature) -> Result<(), String> {
        let texts = feature.properties.iter().filter_map(|property| property.value.as_str());
        let commas: usize = texts.map(|text| memchr::memchr_iter(b',', text.as_bytes()).count()).sum();
        self.room.check(commas as u64 * VERTEX_BYTES)
    }

    /// The number from 1 of the feature that is added next.
    pub fn next_number(&self) -> usize {
        self.list.len() + 1
    }
}

/// Text from the file, for a message. Binary data is not shown.
pub(super) fn quote(text: &str) -> String {
    if is_binary(text) { "(binary data)".into() } else { excerpt(text) }
}

pub(super) fn is_binary(text: &str) -> bool {
    text.chars().any(|c| c.is_control() && !c.is_whitespace())
}
