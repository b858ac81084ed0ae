//! Geometries in well-known text and binary, also as PostGIS extends them, and as GeoJSON within a cell.

use crate::model::{Geometry, Line, Rings};
use crate::text::excerpt;
use geo_traits::{
    CoordTrait, GeometryCollectionTrait, GeometryTrait, GeometryType, LineStringTrait, MultiLineStringTrait,
    MultiPointTrait, MultiPolygonTrait, PointTrait, PolygonTrait,
};
use std::str::FromStr;

/// The parser of WKT recurses without a limit, so a text may have only so many collections.
const MAX_COLLECTIONS: usize = 16;
/// The flag in the type of extended WKB that says that an SRID follows.
const HAS_SRID: u32 = 1 << 29;

/// A geometry, with the EPSG code of its coordinates if it names one.
pub(crate) struct Located {
    pub geometry: Geometry,
    pub srid: Option<u32>,
}

fn split_srid(text: &str) -> (Option<u32>, &str) {
    match text.trim().split_once(';').and_then(|(head, shape)| Some((head.split_once('=')?.1.parse().ok()?, shape))) {
        Some((srid, shape)) => (Some(srid), shape.trim()),
        None => (None, text.trim()),
    }
}

/// The word that a shape in WKT begins with, in upper case.
pub(crate) fn keyword(text: &str) -> String {
    split_srid(text).1.chars().take(24).take_while(char::is_ascii_alphabetic).collect::<String>().to_ascii_uppercase()
}

fn is_hex_wkb(text: &str) -> bool {
    let digits = text.trim_start_matches("\\x").trim_start_matches("0x");
    // A point takes 21 bytes. The first gives the byte order, and the next four a small number.
    digits.len() >= 42
        && (digits.starts_with("010")
            || digits.starts_with("01E")
            || digits.starts_with("01e")
            || digits.starts_with("00"))
        && (digits.get(6..8) == Some("00") || digits.get(4..6) == Some("00"))
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether text is meant as a shape, be it a broken one. An address such as `Point Lookout (north)` is not.
pub(crate) fn is_shape_text(text: &str) -> bool {
    let Some((head, rest)) = split_srid(text).1.split_once('(') else {
        return is_hex_wkb(text) || text.starts_with('{') && text.contains("\"coordinates\"");
    };
    let kind = keyword(text);
    let kinds = ["POINT", "LINESTRING", "POLYGON", "GEOMETRYCOLLECTION", "CIRCLE"];
    kinds.contains(&kind.trim_start_matches("MULTI").trim_end_matches(['Z', 'M']))
        && head.len() <= kind.len() + " ZM ".len()
        && (kind == "GEOMETRYCOLLECTION" || !rest.starts_with(char::is_alphabetic))
}

/// Reads WKT, WKB in hexadecimal, or GeoJSON.
pub(crate) fn read_shape_text(text: &str) -> Result<Located, String> {
    let unreadable = || format!("{} is not a shape such as POINT (13.4 52.5) or POLYGON ((…))", excerpt(text));
    if is_hex_wkb(text) {
        let digits = text.trim_start_matches("\\x").trim_start_matches("0x").as_bytes();
        let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        return read_wkb(&digits.chunks(2).map(byte).collect::<Option<Vec<u8>>>().ok_or_else(unreadable)?);
    }
    if text.starts_with('{') {
        let json = serde_json::from_str(text).map_err(|_| unreadable())?;
        return Ok(Located { geometry: Geometry::from_geojson(&json)?, srid: None });
    }
    let (srid, shape) = split_srid(text);
    if shape.matches(['C', 'c']).count() > 2 * MAX_COLLECTIONS {
        return Err(unreadable());
    }
    let mut geometry = Geometry::default();
    add(&mut geometry, &wkt::Wkt::<f64>::from_str(shape).map_err(|_| unreadable())?);
    Ok(Located { geometry, srid: srid.filter(|srid| *srid != 0) })
}

pub(crate) fn read_wkb(bytes: &[u8]) -> Result<Located, String> {
    let shape = wkb::reader::read_wkb(bytes)
        .map_err(|_| "the geometry is not well-known binary of points, lines or polygons")?;
    let mut geometry = Geometry::default();
    add(&mut geometry, &shape);
    // The library passes over the SRID.
    let number = |at: usize| {
        let word = *bytes.get(at..)?.first_chunk()?;
        Some(if bytes[0] == 1 { u32::from_le_bytes(word) } else { u32::from_be_bytes(word) })
    };
    let srid = number(1).filter(|kind| kind & HAS_SRID != 0).and_then(|_| number(5));
    Ok(Located { geometry, srid: srid.filter(|srid| *srid != 0) })
}

fn add(geometry: &mut Geometry, shape: &impl GeometryTrait<T = f64>) {
    fn point(point: &impl PointTrait<T = f64>) -> Option<[f64; 2]> {
        point.coord().map(|at| [at.x(), at.y()])
    }
    fn line(line: &impl LineStringTrait<T = f64>) -> Line {
        line.coords().map(|at| [at.x(), at.y()]).collect()
    }
    fn rings(polygon: &impl PolygonTrait<T = f64>) -> Rings {
        polygon.exterior().into_iter().chain(polygon.interiors()).map(|ring| line(&ring)).collect()
    }
    match shape.as_type() {
        GeometryType::Point(one) => geometry.points.extend(point(one)),
        GeometryType::LineString(one) => geometry.lines.push(line(one)),
        GeometryType::Polygon(one) => geometry.polygons.push(rings(one)),
        GeometryType::MultiPoint(all) => geometry.points.extend(all.points().filter_map(|one| point(&one))),
        GeometryType::MultiLineString(all) => geometry.lines.extend(all.line_strings().map(|one| line(&one))),
        GeometryType::MultiPolygon(all) => geometry.polygons.extend(all.polygons().map(|one| rings(&one))),
        GeometryType::GeometryCollection(all) => all.geometries().for_each(|one| add(geometry, &one)),
        // Neither notation has rectangles, triangles or single segments.
        _ => {}
    }
}
