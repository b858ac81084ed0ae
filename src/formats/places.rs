//! Queries from GeoJSON features, and from tables of places.

use super::names::{self, Role};
use super::table::{self, RowEnd};
use super::{excerpt, numbers};
use crate::geometry::Space;
use crate::model::{Block, Id, Query, RecordRules, Rings, Time, read_geometry};
use hashbrown::HashMap;
use serde_json::Value as Json;
use std::str::FromStr;
use wkt::{Wkt, types::Polygon};

/// Shapes by id. Those that share an id are one query.
pub(super) struct Places<'a> {
    id_property: Option<&'a str>,
    space: Space,
    features: usize,
    /// With where each was first met.
    shapes: Vec<(Id, String, Vec<Query>)>,
    by_id: HashMap<Id, usize>,
    skipped: Vec<usize>,
    errors: Vec<String>,
}

fn property<'j>(feature: &'j Json, name: &str) -> Option<&'j Json> {
    let properties = feature["properties"].as_object()?;
    let in_any_case = || properties.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    properties.get(name).or_else(in_any_case).filter(|value| !value.is_null() && *value != "")
}

fn areas(polygons: Vec<Rings>) -> Option<Query> {
    polygons.iter().any(|rings| !rings.is_empty()).then(|| Query { geometry: Some(polygons), ..Query::default() })
}

impl<'a> Places<'a> {
    pub fn new(id_property: Option<&'a str>, space: Space) -> Places<'a> {
        let (shapes, by_id, skipped, errors) = Default::default();
        Places { id_property, space, features: 0, shapes, by_id, skipped, errors }
    }

    fn add(&mut self, place: String, found: Result<(Id, Vec<Query>), String>) {
        match found {
            Err(cause) => self.errors.push(format!("{place}: {cause}")),
            Ok((_, shapes)) if shapes.is_empty() => self.skipped.push(self.features),
            Ok((id, shapes)) => {
                let index = *self.by_id.entry(id.clone()).or_insert(self.shapes.len());
                self.shapes.extend((index == self.shapes.len()).then(|| (id, place, Vec::new())));
                self.shapes[index].2.extend(shapes);
            }
        }
    }

    pub fn add_geojson(&mut self, json: &Json) -> Result<(), String> {
        let crs = &json["crs"]["properties"];
        let name = crs["name"]
            .as_str()
            .map(str::to_owned)
            .or(crs.get("code").map(Json::to_string))
            .or(crs["href"].as_str().map(Into::into));
        // Longitude and latitude on WGS 84, NAD83, ETRS89 or GDA, which differ by a metre or two.
        let is_geographic = |name: &str| {
            ["CRS84", "CRS83", "4326", "4979", "4269", "4258", "4283", "7844"].iter().any(|code| name.ends_with(code))
        };
        if let Some(name) = name.filter(|name| self.space == Space::Geo && !is_geographic(name)) {
            return Err(format!(
                "its crs {} is not longitude and latitude; convert it to WGS 84, or give --space plane",
                excerpt(&name)
            ));
        }
        match json["type"].as_str() {
            Some("FeatureCollection") => {
                let features =
                    json["features"].as_array().ok_or("a FeatureCollection needs an array of \"features\"")?;
                return features.iter().try_for_each(|feature| self.add_geojson(feature));
            }
            Some("Topology") => return Err("it is TopoJSON; convert it to GeoJSON".into()),
            _ => self.features += 1,
        }
        let (geometry, mut shapes) = (if json["type"] == "Feature" { &json["geometry"] } else { json }, Vec::new());
        let found = collect_shapes(geometry, property(json, "radius"), &mut shapes).and_then(|()| {
            let id = if shapes.is_empty() { Id::default() } else { self.feature_id(json)? };
            Ok((id, shapes))
        });
        self.add(format!("feature {}", self.features), found);
        Ok(())
    }

    fn feature_id(&self, feature: &Json) -> Result<Id, String> {
        let named = match self.id_property {
            Some(name) => Some(
                property(feature, name)
                    .ok_or_else(|| format!("it has no property {name:?}, which --query-id names"))?,
            ),
            None => Some(&feature["id"])
                .filter(|id| !id.is_null())
                .or(property(feature, "id"))
                .or(property(feature, "name")),
        };
        Ok(match named {
            Some(Json::String(text)) => Id::new(text),
            Some(other) => other.to_string().into(),
            None => self.features.to_string().into(),
        })
    }

    /// Each row has a WKT shape or a position, and a radius for a point.
    pub fn add_table(&mut self, text: &str) -> Result<(), String> {
        let column = |names: &[String], role| names::guess(role, self.space, names, &[]).ok().flatten();
        let shape_columns = |names: &[String]| {
            let outline =
                column(names, Role::Point).or(["polygon", "shape"].iter().find_map(|name| names::find(names, name)));
            (column(names, Role::X).zip(column(names, Role::Y)), outline)
        };
        let header =
            table::candidates(text.as_bytes(), true).take(32).find(|line| shape_columns(&line.names) != (None, None));
        let header =
            header.ok_or("it is not JSON, nor a table with the columns lon, lat and radius, or a column wkt")?;
        let ((position, outline), named) =
            (shape_columns(&header.names), |name: &&str| names::find(&header.names, name));
        let radius = ["radius", "radius_m", "radius_meters", "radius_metres"].iter().find_map(named);
        if let Some(unit) = radius
            .map(|radius| header.names[radius].to_lowercase())
            .filter(|name| ["km", "mi)", "mile", "ft"].iter().any(|unit| name.contains(unit)))
        {
            return Err(format!("the column {unit:?} must be in metres"));
        }
        let id = match self.id_property {
            Some(name) => {
                Some(named(&name).ok_or_else(|| format!("it has no column {name:?}, which --query-id names"))?)
            }
            None => ["id", "name", "place", "zone", "site", "stop_id"].iter().find_map(named),
        };
        let (mut rest, mut line) = (&text[header.next..], 1 + table::count_lines(&text.as_bytes()[..header.next]));
        while let RowEnd::Sound(end, next @ 1..) | RowEnd::Broken(end, next @ 1..) =
            table::scan_row(rest.as_bytes(), header.delimiter, true, |_, _| ())
        {
            let cells = table::cells(&rest[..end], header.delimiter);
            let cell = |column: Option<usize>| cells.get(column?).map(|cell| &**cell).filter(|cell| !cell.is_empty());
            if cells.iter().any(|cell| !cell.is_empty()) && table::names(&rest[..end], header.delimiter) != header.names
            {
                self.features += 1;
                let at = position.map(|(x, y)| [x, y].map(|axis| cell(Some(axis)).unwrap_or_default()));
                let shapes = match cells.iter().skip(header.names.len()).any(|cell| !cell.is_empty()) {
                    true => Err("the row has more fields than the header; a shape with commas needs quotes".into()),
                    false => row_shapes(cell(outline), at, cell(radius)),
                };
                let id = cell(id).map_or_else(|| self.features.to_string().into(), Id::new);
                self.add(format!("line {line}"), shapes.map(|shapes| (id, shapes)));
            }
            (line, rest) = (line + table::count_lines(&rest.as_bytes()[..next]), &rest[next..]);
        }
        Ok(())
    }

    /// Appends the queries, and gives the warnings and the errors.
    pub fn register(mut self, rules: &RecordRules, block: &mut Block) -> (Vec<String>, Vec<String>) {
        let mut warnings = Vec::from_iter(self.skipped.first().map(|first| {
            let count = self.skipped.len();
            format!("skipped {count} of {} features, which are neither areas nor points with a radius; the first is feature {first}", self.features)
        }));
        for (id, place, mut shapes) in self.shapes {
            let query = match shapes.iter().all(|shape| shape.geometry.is_some()) {
                true => Query {
                    geometry: Some(shapes.into_iter().flat_map(|shape| shape.geometry).flatten().collect()),
                    ..Query::default()
                },
                false if shapes.len() == 1 => shapes.remove(0),
                false => Query::union(shapes),
            };
            match rules.query(id, query) {
                Ok(query) => {
                    warnings.extend(query.warning(self.space));
                    block.push_query(query, Time::NONE);
                }
                Err(cause) => self.errors.push(format!("{place}: {cause}")),
            }
        }
        (warnings, self.errors)
    }
}

fn collect_shapes(geometry: &Json, radius: Option<&Json>, shapes: &mut Vec<Query>) -> Result<(), String> {
    let coordinates = &geometry["coordinates"];
    let circle = |at: &Json, radius: &Json| {
        let center = at[0].as_f64().zip(at[1].as_f64()).ok_or("a Point's coordinates are [x, y]")?;
        let length = radius
            .as_f64()
            .or_else(|| numbers::lenient(radius.as_str()?))
            .ok_or_else(|| format!("the radius {radius} is not a number"))?;
        Ok::<_, String>(Query::around(center.into()).radius(length))
    };
    match (geometry["type"].as_str(), radius) {
        (Some("Polygon" | "MultiPolygon"), _) => shapes.extend(areas(read_geometry(geometry)?)),
        (Some("Point"), Some(radius)) => shapes.push(circle(coordinates, radius)?),
        (Some("MultiPoint"), Some(radius)) => {
            for at in coordinates.as_array().into_iter().flatten() {
                shapes.push(circle(at, radius)?);
            }
        }
        (Some("GeometryCollection"), _) => {
            geometry["geometries"]
                .as_array()
                .into_iter()
                .flatten()
                .try_for_each(|part| collect_shapes(part, radius, shapes))?;
        }
        (Some("Point" | "MultiPoint" | "LineString" | "MultiLineString"), _) => {}
        _ if geometry.is_null() => {}
        _ => return Err(format!("{} is not a type of GeoJSON geometry", excerpt(&geometry["type"].to_string()))),
    }
    Ok(())
}

fn row_shapes(outline: Option<&str>, at: Option<[&str; 2]>, radius: Option<&str>) -> Result<Vec<Query>, String> {
    let number = |text: &str| numbers::lenient(text).ok_or_else(|| format!("{} is not a number", excerpt(text)));
    let circle =
        |center| Ok(vec![Query::around(center).radius(number(radius.ok_or("a point needs a column radius")?)?)]);
    let rings = |polygon: &Polygon<f64>| {
        polygon.rings().iter().map(|ring| ring.coords().iter().map(|at| [at.x, at.y]).collect()).collect()
    };
    // The library recurses into collections without a limit.
    let outline = outline
        .map(|text| text.rsplit(';').next().unwrap_or(text))
        .filter(|text| !text.to_uppercase().contains("COLLECTION"));
    match (outline.map(Wkt::<f64>::from_str), at) {
        (Some(Ok(Wkt::Polygon(polygon))), _) => Ok(Vec::from_iter(areas(vec![rings(&polygon)]))),
        (Some(Ok(Wkt::MultiPolygon(parts))), _) => {
            Ok(Vec::from_iter(areas(parts.polygons().iter().map(rings).collect())))
        }
        (Some(Ok(Wkt::Point(point))), _) => circle(point.coord().map(|at| [at.x, at.y]).ok_or("the point is empty")?),
        (_, Some([x, y])) => circle([number(x)?, number(y)?]),
        _ => Err("the shape is not a WKT POLYGON, MULTIPOLYGON or POINT".into()),
    }
}
