//! The GeoJSON geometries that a query may have.

use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::Value as Json;

pub(crate) type Line = Vec<[f64; 2]>;
/// An outer ring and its holes.
pub(crate) type Rings = Vec<Line>;

pub(crate) enum Geometry {
    Polygons(Vec<Rings>),
    Lines(Vec<Line>),
}

/// Altitudes are dropped.
pub(crate) fn read_geometry(json: &Json) -> Result<Geometry, String> {
    fn list<T>(json: &Json, item: impl Fn(&Json) -> Option<T>) -> Option<Vec<T>> {
        json.as_array()?.iter().map(item).collect()
    }
    let line = |json: &Json| list(json, |vertex| Some([vertex[0].as_f64()?, vertex[1].as_f64()?]));
    let lines = |json: &Json| list(json, line);
    let coordinates = &json["coordinates"];
    let kind = json["type"].as_str().unwrap_or_default();
    let (geometry, expected) = match kind {
        "Polygon" => (lines(coordinates).map(|rings| Geometry::Polygons(vec![rings])), "[[[x, y], …], …]"),
        "MultiPolygon" => (list(coordinates, lines).map(Geometry::Polygons), "[[[[x, y], …], …], …]"),
        "LineString" => (line(coordinates).map(|line| Geometry::Lines(vec![line])), "[[x, y], …]"),
        "MultiLineString" => (lines(coordinates).map(Geometry::Lines), "[[[x, y], …], …]"),
        _ => return Err("expected a GeoJSON Polygon, MultiPolygon, LineString or MultiLineString".into()),
    };
    geometry.ok_or_else(|| format!("a {kind}'s coordinates are {expected}"))
}

pub(super) fn write_polygons<S: Serializer>(polygons: &Option<Vec<Rings>>, serializer: S) -> Result<S::Ok, S::Error> {
    write_parts(["Polygon", "MultiPolygon"], polygons.as_deref().unwrap_or_default(), serializer)
}

pub(super) fn write_lines<S: Serializer>(lines: &Option<Vec<Line>>, serializer: S) -> Result<S::Ok, S::Error> {
    write_parts(["LineString", "MultiLineString"], lines.as_deref().unwrap_or_default(), serializer)
}

fn write_parts<S: Serializer>(
    [one, many]: [&str; 2],
    parts: &[impl Serialize],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(2))?;
    if let [part] = parts {
        map.serialize_entry("type", one)?;
        map.serialize_entry("coordinates", part)?;
    } else {
        map.serialize_entry("type", many)?;
        map.serialize_entry("coordinates", parts)?;
    }
    map.end()
}
