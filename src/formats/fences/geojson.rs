//! Features from GeoJSON.

use super::feature::{Feature, Features, FileKind, Property, Shape, quote, text_of_value};
use super::query_options::is_setting;
use crate::formats::fields::GEOGRAPHIC_CODES;
use crate::geometry::Space;
use crate::model::{Query, Rings, read_geometry};
use crate::text::excerpt;
use serde::Deserialize;
use serde_json::Value as Json;

/// A place may have a `type` too, such as "shop", or even "Point".
pub(super) fn is_geojson(json: &Json) -> bool {
    match json["type"].as_str() {
        Some("FeatureCollection" | "Feature" | "GeometryCollection" | "Topology") => true,
        Some(_) => json["coordinates"].is_array(),
        None => false,
    }
}

pub(super) fn check_crs(json: &Json, space: Space) -> Result<(), String> {
    let crs = &json["crs"]["properties"];
    let name = crs["name"]
        .as_str()
        .map(str::to_owned)
        .or(crs.get("code").map(Json::to_string))
        .or(crs["href"].as_str().map(Into::into));
    if let Some(name) = name
        && space == Space::Geo
        && !GEOGRAPHIC_CODES.iter().any(|code| name.ends_with(code))
    {
        return Err(format!(
            "its crs {} is not longitude and latitude; convert it to WGS 84, or give --space plane",
            excerpt(&name)
        ));
    }
    Ok(())
}

/// Adds a feature or a bare geometry. A fault in it goes with the feature.
pub(super) fn add_feature(
    features: &mut Features,
    json: &Json,
    line: Option<u64>,
    id_name: Option<&str>,
) -> Result<(), String> {
    let geometry = if json["type"] == "Feature" { &json["geometry"] } else { json };
    let origin = match line {
        Some(line) => format!("feature {}, line {line}", features.next_number()),
        None => format!("feature {}", features.next_number()),
    };
    let mut feature = Feature::new(FileKind::GeoJson, origin, read_properties(json, geometry));
    feature.id = match id_name {
        Some(name) => feature.property(name).map(Property::text),
        None if !json["id"].is_null() => Some(text_of_value(&json["id"])),
        None => feature.property("id").or(feature.property("name")).map(Property::text),
    };
    feature.fault = collect_shapes(geometry, &mut feature.shapes).err();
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
        properties.push(Property { name: name.clone(), value: value.clone() });
    }
    // GeoJSON has no circles, so some programs write the radius beside the properties, or in the geometry.
    for (name, value) in [feature, geometry].into_iter().filter_map(Json::as_object).flatten() {
        if is_setting(name) && properties.iter().all(|property| property.name != *name) {
            properties.push(Property { name: name.clone(), value: value.clone() });
        }
    }
    properties
}

fn collect_shapes(geometry: &Json, shapes: &mut Vec<Shape>) -> Result<(), String> {
    let coordinates = &geometry["coordinates"];
    let point = |at: &Json| match at[0].as_f64().zip(at[1].as_f64()) {
        Some(center) => Shape::Point(center.into()),
        None => Shape::Broken("a Point's coordinates are [x, y]".into()),
    };
    match geometry["type"].as_str() {
        Some("Polygon" | "MultiPolygon") => shapes.extend(Shape::of_geometry(read_geometry(geometry)?)),
        Some("Point") => shapes.push(point(coordinates)),
        Some("MultiPoint") => shapes.extend(coordinates.as_array().into_iter().flatten().map(point)),
        Some("GeometryCollection") => {
            for part in geometry["geometries"].as_array().into_iter().flatten() {
                collect_shapes(part, shapes)?;
            }
        }
        Some("LineString" | "MultiLineString") => match read_geometry(geometry) {
            Ok(lines) => shapes.extend(Shape::of_geometry(lines)),
            Err(cause) => shapes.push(Shape::Broken(cause)),
        },
        _ if geometry.is_null() => {}
        _ => return Err(format!("{} is not a type of GeoJSON geometry", quote(&text_of_value(&geometry["type"])))),
    }
    Ok(())
}
