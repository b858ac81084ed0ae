//! Features from the placemarks of KML, in whatever folders they lie.

use super::feature::Features;
use super::geojson::add_feature;
use super::room::{FEATURE_BYTES, PARSED_VERTEX_BYTES};
use crate::text::{count_lines, excerpt};
use quick_xml::events::{BytesStart, Event};
use serde_json::{Map, Value as Json, json};

const MAX_DEPTH: usize = 128;

#[derive(Default)]
struct Placemark {
    line: u64,
    properties: Map<String, Json>,
    geometries: Vec<Json>,
    /// The rings of the polygon that is being read, the outer one first.
    rings: Vec<Json>,
    /// The name of the `Data` or `SimpleData` that is being read.
    data_name: String,
    fault: Option<String>,
    /// The most memory that all this can take.
    bytes: u64,
}

/// Vertices are parted by white space, and their longitude, latitude and height by commas.
fn read_coordinates(text: &str) -> Result<Vec<Json>, String> {
    // The standard allows no spaces beside the commas, but Google Earth does.
    let joined = text.split(',').map(str::trim).collect::<Vec<_>>().join(",");
    let vertex = |tuple: &str| {
        let numbers: Option<Vec<f64>> = tuple.trim_end_matches(',').split(',').map(|n| n.parse().ok()).collect();
        match numbers.as_deref() {
            Some([lon, lat] | [lon, lat, _]) => Ok(json!([lon, lat])),
            _ => Err(format!("{} is not longitude,latitude or longitude,latitude,height", excerpt(tuple))),
        }
    };
    joined.split_whitespace().map(vertex).collect()
}

/// KML has only text. A value that is spelt as a number or a boolean is one, as in a table.
fn typed(text: &str) -> Json {
    let Ok(json @ (Json::Number(_) | Json::Bool(_))) = text.parse() else { return text.into() };
    // An id such as 1.50 keeps its spelling, and a radius such as 1.500 its doubt.
    let respelt = json.to_string();
    if respelt == text { json } else { text.into() }
}

impl Placemark {
    /// `path` has the names of the open elements, with the one that ends last.
    fn close_element(&mut self, path: &[String], text: &str) -> Result<(), String> {
        let names: Vec<&str> = path.iter().rev().take(3).map(String::as_str).collect();
        let mut add = |kind: &str, coordinates: Json| {
            self.geometries.push(json!({"type": kind, "coordinates": coordinates}));
        };
        match names[..] {
            [name @ ("name" | "description"), "Placemark", ..] if !text.is_empty() => {
                self.properties.insert(name.into(), text.into());
            }
            ["value", "Data", ..] | ["SimpleData", ..] => {
                self.properties.entry(self.data_name.clone()).or_insert_with(|| typed(text));
            }
            ["coordinates", "LinearRing", "outerBoundaryIs"] => self.rings.insert(0, read_coordinates(text)?.into()),
            ["coordinates", "LinearRing", "innerBoundaryIs"] => self.rings.push(read_coordinates(text)?.into()),
            ["Polygon", ..] => add("Polygon", std::mem::take(&mut self.rings).into()),
            // A ring by itself is drawn as a line.
            ["coordinates", "LineString" | "LinearRing", ..] => add("LineString", read_coordinates(text)?.into()),
            ["coordinates", "Point", ..] => add("MultiPoint", read_coordinates(text)?.into()),
            _ => {}
        }
        Ok(())
    }

    fn add_to(mut self, features: &mut Features, id_name: Option<&str>) -> Result<(), String> {
        // A point beside a polygon only says where its label goes.
        if self.geometries.iter().any(|geometry| geometry["type"] == "Polygon") {
            self.geometries.retain(|geometry| geometry["type"] != "MultiPoint");
        }
        let mut json = json!({"type": "Feature", "geometry": {"type": "GeometryCollection"}});
        json["geometry"]["geometries"] = self.geometries.into();
        json["properties"] = self.properties.into();
        add_feature(features, &json, Some(self.line), id_name)?;
        if let Some(feature) = features.list.last_mut().filter(|_| self.fault.is_some()) {
            feature.fault = self.fault;
        }
        Ok(())
    }
}

fn unescape(text: &str) -> String {
    quick_xml::escape::unescape(text).map_or_else(|_| text.into(), Into::into)
}

fn name_attribute(tag: &BytesStart) -> String {
    tag.try_get_attribute("name").ok().flatten().map(|name| unescape(&name.value)).unwrap_or_default()
}

pub(super) fn add_kml(features: &mut Features, text: &str, id_name: Option<&str>) -> Result<(), String> {
    let mut reader = quick_xml::Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let (mut path, mut content) = (Vec::<String>::new(), String::new());
    let mut placemark: Option<Placemark> = None;
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = (reader.buffer_position() as usize).clamp(counted, text.len());
        line += count_lines(&text.as_bytes()[counted..position]);
        counted = position;
        let damaged = || format!("the KML is cut short or damaged at line {line}");
        match reader.read_event().map_err(|_| damaged())? {
            Event::Start(tag) => {
                let name = tag.local_name().as_ref().to_string();
                match (name.as_str(), &mut placemark) {
                    (root, _) if path.is_empty() && !["kml", "Document", "Folder", "Placemark"].contains(&root) => {
                        return Err("it is XML, but not KML; save the shapes as KML or GeoJSON".into());
                    }
                    _ if path.len() == MAX_DEPTH => {
                        return Err(format!("line {line}: elements are nested deeper than {MAX_DEPTH}"));
                    }
                    ("Placemark", _) => placemark = Some(Placemark { line, ..Placemark::default() }),
                    ("Data" | "SimpleData", Some(placemark)) => placemark.data_name = name_attribute(&tag),
                    ("NetworkLink", _) => {
                        let message =
                            format!("line {line}: a NetworkLink is not followed; export its shapes themselves");
                        features.warnings.add("links", message);
                    }
                    _ => {}
                }
                path.push(name);
                content.clear();
            }
            Event::Text(piece) => content.push_str(&piece),
            Event::CData(piece) => content.push_str(&piece),
            Event::GeneralRef(name) => content.push_str(&unescape(&format!("&{};", &*name))),
            Event::End(_) => {
                if let Some(placemark) = &mut placemark {
                    // Any element may become a property or a geometry, and a comma may stand for a vertex.
                    placemark.bytes += FEATURE_BYTES + content.matches(',').count() as u64 * PARSED_VERTEX_BYTES;
                    features.room.check(placemark.bytes)?;
                }
                if let Some(placemark) = &mut placemark
                    && let Err(fault) = placemark.close_element(&path, content.trim())
                {
                    placemark.fault.get_or_insert(fault);
                }
                if path.pop().is_some_and(|name| name == "Placemark")
                    && let Some(placemark) = placemark.take()
                {
                    placemark.add_to(features, id_name)?;
                }
                content.clear();
            }
            Event::Eof if path.is_empty() => return Ok(()),
            Event::Eof => return Err(damaged()),
            _ => {}
        }
    }
}
