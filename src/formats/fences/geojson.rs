//! Fences from GeoJSON features.

use super::fence_set::{FenceSet, polygon_query};
use crate::formats::fields::parse_lenient;
use crate::geometry::Space;
use crate::model::{Id, Query, read_geometry};
use crate::text::excerpt;
use serde_json::Value as Json;

/// Longitude and latitude on WGS 84, NAD83, ETRS89 or GDA, which differ by a metre or two.
const GEOGRAPHIC_CRS: [&str; 8] = ["CRS84", "CRS83", "4326", "4979", "4269", "4258", "4283", "7844"];

/// Adds a feature collection, a feature or a bare geometry. A fault in one feature goes to the set, and is no error.
pub(super) fn add_geojson(fences: &mut FenceSet, json: &Json) -> Result<(), String> {
    check_crs(json, fences.space)?;
    match json["type"].as_str() {
        Some("FeatureCollection") => {
            for feature in json["features"].as_array().ok_or("a FeatureCollection needs an array of \"features\"")? {
                add_geojson(fences, feature)?;
            }
        }
        Some("Topology") => return Err("it is TopoJSON; convert it to GeoJSON".into()),
        _ => {
            let number = fences.next_number();
            fences.add(format!("feature {number}"), read_feature(json, fences.id_property, number));
        }
    }
    Ok(())
}

fn check_crs(json: &Json, space: Space) -> Result<(), String> {
    let crs = &json["crs"]["properties"];
    let name = crs["name"]
        .as_str()
        .map(str::to_owned)
        .or(crs.get("code").map(Json::to_string))
        .or(crs["href"].as_str().map(Into::into));
    if let Some(name) = name
        && space == Space::Geo
        && !GEOGRAPHIC_CRS.iter().any(|code| name.ends_with(code))
    {
        return Err(format!(
            "its crs {} is not longitude and latitude; convert it to WGS 84, or give --space plane",
            excerpt(&name)
        ));
    }
    Ok(())
}

fn read_feature(json: &Json, id_property: Option<&str>, number: usize) -> Result<(Id, Vec<Query>), String> {
    let geometry = if json["type"] == "Feature" { &json["geometry"] } else { json };
    let mut shapes = Vec::new();
    collect_shapes(geometry, property(json, "radius"), &mut shapes)?;
    // A feature without shapes is skipped, so it need not have the property of `--query-id`.
    let id = if shapes.is_empty() { Id::default() } else { feature_id(json, id_property, number)? };
    Ok((id, shapes))
}

fn feature_id(feature: &Json, id_property: Option<&str>, number: usize) -> Result<Id, String> {
    let named = match id_property {
        Some(name) => Some(
            property(feature, name).ok_or_else(|| format!("it has no property {name:?}, which --query-id names"))?,
        ),
        None => {
            Some(&feature["id"]).filter(|id| !id.is_null()).or(property(feature, "id")).or(property(feature, "name"))
        }
    };
    Ok(match named {
        Some(Json::String(text)) => Id::new(text),
        Some(other) => other.to_string().into(),
        None => number.to_string().into(),
    })
}

/// A property by its name as it is spelt, or else in any case. One that is null or empty counts as missing.
fn property<'j>(feature: &'j Json, name: &str) -> Option<&'j Json> {
    let properties = feature["properties"].as_object()?;
    let in_any_case = || properties.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    properties.get(name).or_else(in_any_case).filter(|value| !value.is_null() && *value != "")
}

fn collect_shapes(geometry: &Json, radius: Option<&Json>, shapes: &mut Vec<Query>) -> Result<(), String> {
    let coordinates = &geometry["coordinates"];
    let circle = |at: &Json, radius: &Json| {
        let center = at[0].as_f64().zip(at[1].as_f64()).ok_or("a Point's coordinates are [x, y]")?;
        let length = radius
            .as_f64()
            .or_else(|| parse_lenient(radius.as_str()?))
            .ok_or_else(|| format!("the radius {radius} is not a number"))?;
        Ok::<_, String>(Query::around(center.into()).radius(length))
    };
    match (geometry["type"].as_str(), radius) {
        (Some("Polygon" | "MultiPolygon"), _) => {
            if let Some(query) = polygon_query(read_geometry(geometry)?) {
                shapes.push(query);
            }
        }
        (Some("Point"), Some(radius)) => shapes.push(circle(coordinates, radius)?),
        (Some("MultiPoint"), Some(radius)) => {
            for at in coordinates.as_array().into_iter().flatten() {
                shapes.push(circle(at, radius)?);
            }
        }
        (Some("GeometryCollection"), _) => {
            for part in geometry["geometries"].as_array().into_iter().flatten() {
                collect_shapes(part, radius, shapes)?;
            }
        }
        (Some("Point" | "MultiPoint" | "LineString" | "MultiLineString"), _) => {}
        _ if geometry.is_null() => {}
        _ => return Err(format!("{} is not a type of GeoJSON geometry", excerpt(&geometry["type"].to_string()))),
    }
    Ok(())
}
