//! Shapes as files and queries give them, and their GeoJSON.

use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::Value as Json;

pub(crate) type Line = Vec<[f64; 2]>;
/// An outer ring and its holes.
pub(crate) type Rings = Vec<Line>;

/// A shape from any notation: GeoJSON, WKT, WKB, KML, a Shapefile or GeoArrow. Collections are flattened, and heights
/// are dropped.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Geometry {
    pub points: Vec<[f64; 2]>,
    pub lines: Vec<Line>,
    pub polygons: Vec<Rings>,
}

impl Geometry {
    pub fn from_geojson(json: &Json) -> Result<Geometry, String> {
        let mut geometry = Geometry::default();
        geometry.add_geojson(json).map(|()| geometry)
    }

    fn add_geojson(&mut self, json: &Json) -> Result<(), String> {
        fn list<T>(json: &Json, item: impl Fn(&Json) -> Option<T>) -> Option<Vec<T>> {
            json.as_array()?.iter().map(item).collect()
        }
        let vertex = |json: &Json| Some([json[0].as_f64()?, json[1].as_f64()?]);
        let line = |json: &Json| list(json, vertex);
        let lines = |json: &Json| list(json, line);
        let coordinates = &json["coordinates"];
        let kind = json["type"].as_str().unwrap_or_default();
        let (read, expected) = match kind {
            "Point" => (vertex(coordinates).map(|at| self.points.push(at)), "[x, y]"),
            "MultiPoint" => (line(coordinates).map(|points| self.points.extend(points)), "[[x, y], …]"),
            "LineString" => (line(coordinates).map(|line| self.lines.push(line)), "[[x, y], …]"),
            "MultiLineString" => (lines(coordinates).map(|lines| self.lines.extend(lines)), "[[[x, y], …], …]"),
            "Polygon" => (lines(coordinates).map(|rings| self.polygons.push(rings)), "[[[x, y], …], …]"),
            "MultiPolygon" => (list(coordinates, lines).map(|all| self.polygons.extend(all)), "[[[[x, y], …], …], …]"),
            "GeometryCollection" => {
                return json["geometries"].as_array().into_iter().flatten().try_for_each(|part| self.add_geojson(part));
            }
            _ if json.is_null() => return Ok(()),
            _ => return Err(format!("{} is not a type of GeoJSON geometry", crate::text::excerpt(kind))),
        };
        read.ok_or_else(|| format!("a {kind}'s coordinates are {expected}"))
    }

    /// Every line and ring, and the points as if they were one more.
    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut Line> {
        self.polygons.iter_mut().flatten().chain(&mut self.lines).chain([&mut self.points])
    }

    pub fn vertices(&self) -> usize {
        self.polygons.iter().flatten().chain(&self.lines).map(|run| run.len().max(1)).sum::<usize>() + self.points.len()
    }
}

type PolygonsOrLines = (Option<Vec<Rings>>, Option<Vec<Line>>);

/// Reads the `geometry` of a query.
pub(super) fn read_geometry(json: &Json) -> Result<PolygonsOrLines, String> {
    match json["type"].as_str() {
        Some("Polygon" | "MultiPolygon") => Ok((Some(Geometry::from_geojson(json)?.polygons), None)),
        Some("LineString" | "MultiLineString") => Ok((None, Some(Geometry::from_geojson(json)?.lines))),
        _ => Err("expected a GeoJSON Polygon, MultiPolygon, LineString or MultiLineString".into()),
    }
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
