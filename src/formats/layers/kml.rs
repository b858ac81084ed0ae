//! The placemarks of KML as rows, in whatever folders they lie.

use crate::formats::decoding::{Fault, Items, PROPERTY_BYTES, Room};
use crate::formats::fields::TypedCell;
use crate::formats::roles::Finding;
use crate::formats::rows::{FlatRecord, Table};
use crate::gis::Crs;
use crate::model::{Geometry, Line, Rings};
use crate::text::{count_lines, excerpt};
use quick_xml::events::{BytesStart, Event};
use std::sync::Arc;

const MAX_DEPTH: usize = 128;

#[derive(Default)]
struct Placemark {
    line: u64,
    fields: FlatRecord<'static>,
    geometry: Geometry,
    /// The rings of the polygon that is being read, the outer one first.
    rings: Rings,
    /// The name of the `Data` or `SimpleData` that is being read.
    data_name: String,
    fault: Option<String>,
}

/// Vertices are parted by white space, and their longitude, latitude and height by commas.
fn read_coordinates(text: &str) -> Result<Line, String> {
    // The standard allows no spaces beside the commas, but Google Earth does.
    let joined = text.split(',').map(str::trim).collect::<Vec<_>>().join(",");
    let vertex = |tuple: &str| {
        let numbers: Option<Vec<f64>> = tuple.trim_end_matches(',').split(',').map(|n| n.parse().ok()).collect();
        match numbers.as_deref() {
            Some([lon, lat] | [lon, lat, _]) => Ok([*lon, *lat]),
            _ => Err(format!("{} is not longitude,latitude or longitude,latitude,height", excerpt(tuple))),
        }
    };
    joined.split_whitespace().map(vertex).collect()
}

impl Placemark {
    /// `path` has the names of the open elements, with the one that ends last.
    fn close_element(&mut self, path: &[String], text: &str) -> Result<(), String> {
        let names: Vec<&str> = path.iter().rev().take(3).map(String::as_str).collect();
        match names[..] {
            [name @ ("name" | "description"), "Placemark", ..] if !text.is_empty() => {
                self.fields.push(name.into(), TypedCell::Text(text.to_owned().into()))
            }
            ["value", "Data", ..] | ["SimpleData", ..] => {
                self.fields.push(self.data_name.clone(), TypedCell::Plain(text.to_owned().into()))
            }
            ["coordinates", "LinearRing", "outerBoundaryIs"] => self.rings.insert(0, read_coordinates(text)?),
            ["coordinates", "LinearRing", "innerBoundaryIs"] => self.rings.push(read_coordinates(text)?),
            ["Polygon", ..] => self.geometry.polygons.push(std::mem::take(&mut self.rings)),
            // A ring by itself is drawn as a line.
            ["coordinates", "LineString" | "LinearRing", ..] => self.geometry.lines.push(read_coordinates(text)?),
            ["coordinates", "Point", ..] => self.geometry.points.extend(read_coordinates(text)?),
            _ => {}
        }
        Ok(())
    }

    fn add_to(mut self, items: &mut Items) {
        if let Some(fault) = self.fault {
            return items.records.push((self.line, Err((Fault::Position, fault)), Vec::new()));
        }
        // A point beside a polygon only says where its label goes.
        if !self.geometry.polygons.is_empty() {
            self.geometry.points.clear();
        }
        let geometry = Some((self.fields.cells.len(), Crs::default()));
        self.fields.push("geometry".into(), TypedCell::Shape(Arc::new(self.geometry)));
        items.push(self.line, &Arc::new(Table { geometry, ..self.fields.table }), self.fields.cells);
    }
}

fn unescape(text: &str) -> String {
    quick_xml::escape::unescape(text).map_or_else(|_| text.into(), Into::into)
}

fn name_attribute(tag: &BytesStart) -> String {
    tag.try_get_attribute("name").ok().flatten().map(|name| unescape(&name.value)).unwrap_or_default()
}

pub(crate) fn read_kml(text: &str, room: &Room) -> Result<Items, String> {
    let mut items = Items::default();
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
                    _ if path.len() == MAX_DEPTH => {
                        return Err(format!("line {line}: elements are nested deeper than {MAX_DEPTH}"));
                    }
                    ("Placemark", _) => placemark = Some(Placemark { line, ..Placemark::default() }),
                    ("Data" | "SimpleData", Some(placemark)) => placemark.data_name = name_attribute(&tag),
                    ("NetworkLink", _) if items.findings.is_empty() => items.findings.push(Finding::NetworkLink(line)),
                    _ => {}
                }
                path.push(name);
                content.clear();
            }
            Event::Text(piece) => content.push_str(&piece),
            Event::CData(piece) => content.push_str(&piece),
            Event::GeneralRef(name) => content.push_str(&unescape(&format!("&{};", &*name))),
            Event::End(_) => {
                if placemark.is_some() {
                    // Any element may become a field or a shape, and a comma may stand for a vertex.
                    room.take(PROPERTY_BYTES + content.len() as u64 + 32 * content.matches(',').count() as u64)?;
                }
                if let Some(placemark) = &mut placemark
                    && let Err(fault) = placemark.close_element(&path, content.trim())
                {
                    placemark.fault.get_or_insert(fault);
                }
                if path.pop().is_some_and(|name| name == "Placemark")
                    && let Some(placemark) = placemark.take()
                {
                    placemark.add_to(&mut items);
                }
                content.clear();
            }
            Event::Eof if path.is_empty() => return Ok(items),
            Event::Eof => return Err(damaged()),
            _ => {}
        }
    }
}
