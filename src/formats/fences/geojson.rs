//! Features from GeoJSON.

use super::feature::{Feature, Features, FileKind, Property, Shape};
use super::place::prefer_outline;
use super::query_options::is_setting;
use crate::gis::{Crs, Located};
use crate::model::{Geometry, Query, Rings};
use serde::Deserialize;
use serde_json::Value as Json;

/// A place may have a `type` too, such as "shop", or even "Point".
pub(super) fn is_geojson(json: &Json) -> bool {
    match json["type"].as_str() {
        Some("FeatureCollection" | "Feature" | "GeometryCollection") => true,
        Some(_) => json["coordinates"].is_array(),
        None => false,
    }
}

/// The system that the GeoJSON of 2008 lets a file name.
pub(super) fn read_crs(json: &Json) -> Option<Crs> {
    let crs = &json["crs"]["properties"];
    let code = || crs.get("code").map(|code| Crs::new(format!("EPSG:{code}")));
    crs["name"].as_str().or(crs["href"].as_str()).or(json["crs"].as_str()).map(Crs::new).or_else(code)
}

/// Adds a feature or a bare geometry. A fault in it goes with the feature.
pub(super) fn add_feature(features: &mut Features, json: &Json, crs: &Crs, line: Option<u64>) -> Result<(), String> {
    let geometry = if json["type"] == "Feature" { &json["geometry"] } else { json };
    let origin = match line {
        Some(line) => format!("feature {}, line {line}", features.next_number()),
        None => format!("feature {}", features.next_number()),
    };
    let mut feature = features.begin(FileKind::GeoJson, origin, read_properties(json, geometry));
    feature.id = Some(Property::of_json("id", &json["id"])).filter(Property::is_filled).map(|id| id.text());
    let shapes = match Geometry::from_geojson(geometry) {
        Ok(own) => {
            features.shapes_of(Located { geometry: own, srid: None }, read_crs(geometry).as_ref().unwrap_or(crs))
        }
        Err(cause)
            if geometry["type"].as_str().is_some_and(|it| it.ends_with("Point") || it.ends_with("LineString")) =>
        {
            Ok(vec![Shape::Broken(cause)])
        }
        Err(cause) => Err(cause),
    };
    match shapes {
        Ok(shapes) => feature.shapes = shapes,
        Err(cause) => feature.fault = Some(cause),
    }
    prefer_outline(&mut feature, features);
    read_exported(&json["rangewatch"], geometry, &mut feature);
    features.push(feature)
}

/// The map exports what GeoJSON has no words for as a member `rangewatch`. A rectangle in it counts only as long as
/// nobody has edited the polygon that stands for it.
fn read_exported(member: &Json, geometry: &Json, feature: &mut Feature) {
    for key in ["meta", "attrs", "from", "until", "schedule", "timezone"] {
        if let Some(value) = member.get(key) {
            feature.exported.insert(key.into(), value.clone());
        }
    }
    if let Ok([west, south, east, north]) = <[f64; 4]>::deserialize(&member["rect"]) {
        let far = if west > east { east + 360.0 } else { east };
        let ring = vec![[west, south], [far, south], [far, north], [west, north], [west, south]];
        if Rings::deserialize(&geometry["coordinates"]).is_ok_and(|rings| rings == [ring]) {
            feature.shapes = vec![Shape::Area(Box::new(Query::rect([west, south], [east, north])))];
        }
    }
}

fn read_properties(feature: &Json, geometry: &Json) -> Vec<Property> {
    let mut properties = Vec::new();
    for (name, value) in feature["properties"].as_object().into_iter().flatten() {
        properties.push(Property::of_json(name, value));
    }
    // GeoJSON has no circles, so some programs write the radius beside the properties, or in the geometry.
    for (name, value) in [feature, geometry].into_iter().filter_map(Json::as_object).flatten() {
        if is_setting(name) && properties.iter().all(|property| property.name != *name) {
            properties.push(Property::of_json(name, value));
        }
    }
    properties
}
