//! Features from a Shapefile, which is several files: shapes in .shp, and beside it .dbf, .prj and .cpg.

use super::dbf::{encoding_of_cpg, read_dbf};
use super::geojson::add_feature;
use super::json::ValueReader;
use super::room::{PARSED_VERTEX_BYTES, Room};
use crate::formats::decoding::{damaged, guarded};
use crate::formats::fields::Crs;
use crate::geometry::Space;
use crate::model::{Line, Rings};
use encoding_rs::Encoding;
use serde_json::{Map, Value as Json, json};
use shapefile::record::traits::HasXY;
use shapefile::{PolygonRing, Shape, ShapeReader};
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::Path;

const KIND: &str = "Shapefile";
/// A vertex of 16 bytes passes through a JSON value.
const SHAPE_EXPANSION: u64 = PARSED_VERTEX_BYTES / 16;

/// Gives the file beside the .shp that has an extension, if there is one.
pub(super) type Sidecars<'a> = &'a dyn Fn(&str) -> Result<Option<Vec<u8>>, String>;

/// Some programs write the extensions in capitals.
pub(super) fn read_sidecar(shp: &Path, extension: &str) -> Result<Option<Vec<u8>>, String> {
    let spellings = [extension.into(), extension.to_uppercase()].map(|spelling: String| shp.with_extension(spelling));
    let Some(path) = spellings.iter().find(|path| path.exists()) else { return Ok(None) };
    std::fs::read(path).map(Some).map_err(|error| format!("{}: {error}", path.display()))
}

fn line(points: &[impl HasXY]) -> Line {
    points.iter().map(|point| [point.x(), point.y()]).collect()
}

fn edges(ring: &Line) -> impl Iterator<Item = (&[f64; 2], &[f64; 2])> {
    ring.iter().zip(ring.iter().cycle().skip(1))
}

fn area(ring: &Line) -> f64 {
    edges(ring).map(|(a, b)| a[0] * b[1] - b[0] * a[1]).sum::<f64>().abs()
}

/// A hole may touch its outer ring, so a few of its vertices vote.
fn encloses(outer: &Line, hole: &Line) -> bool {
    let is_inside = |[x, y]: &&[f64; 2]| {
        let crosses = |(a, b): &(&[f64; 2], &[f64; 2])| {
            (a[1] > *y) != (b[1] > *y) && *x < a[0] + (y - a[1]) / (b[1] - a[1]) * (b[0] - a[0])
        };
        edges(outer).filter(crosses).count() % 2 == 1
    };
    hole.iter().step_by((hole.len() / 3).max(1)).take(3).filter(is_inside).count() >= 2
}

/// The format marks a hole only by its winding, and does not say whose it is. It belongs to the smallest outer ring
/// around it. One that has none was wound the wrong way, and is an outer ring.
fn polygons(rings: &[PolygonRing<impl HasXY>]) -> Json {
    let (outer, inner): (Vec<_>, Vec<_>) = rings.iter().partition(|ring| matches!(ring, PolygonRing::Outer(_)));
    let mut polygons: Vec<Rings> = outer.iter().map(|ring| vec![line(ring.points())]).collect();
    let mut holes: Vec<(f64, Line)> = inner.iter().map(|ring| line(ring.points())).map(|r| (area(&r), r)).collect();
    holes.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut areas: Vec<f64> = polygons.iter().map(|rings| area(&rings[0])).collect();
    for (size, hole) in holes {
        let around = (0..polygons.len()).filter(|&index| areas[index] > size && encloses(&polygons[index][0], &hole));
        match around.min_by(|&a, &b| areas[a].total_cmp(&areas[b])) {
            Some(index) => polygons[index].push(hole),
            None => {
                polygons.push(vec![hole]);
                areas.push(size);
            }
        }
    }
    json!({"type": "MultiPolygon", "coordinates": polygons})
}

fn lines(parts: &[Vec<impl HasXY>]) -> Json {
    json!({"type": "MultiLineString", "coordinates": Vec::from_iter(parts.iter().map(|part| line(part)))})
}

fn points(points: &[impl HasXY]) -> Json {
    json!({"type": "MultiPoint", "coordinates": line(points)})
}

fn as_geojson(shape: Shape) -> Json {
    match shape {
        Shape::Point(point) => points(&[point]),
        Shape::PointM(point) => points(&[point]),
        Shape::PointZ(point) => points(&[point]),
        Shape::Multipoint(shape) => points(shape.points()),
        Shape::MultipointM(shape) => points(shape.points()),
        Shape::MultipointZ(shape) => points(shape.points()),
        Shape::Polyline(shape) => lines(shape.parts()),
        Shape::PolylineM(shape) => lines(shape.parts()),
        Shape::PolylineZ(shape) => lines(shape.parts()),
        Shape::Polygon(shape) => polygons(shape.rings()),
        Shape::PolygonM(shape) => polygons(shape.rings()),
        Shape::PolygonZ(shape) => polygons(shape.rings()),
        Shape::NullShape | Shape::Multipatch(_) => Json::Null,
    }
}

/// The index is needed only where an editor has left gaps between the shapes. Also gives the greatest coordinate.
fn read_shapes(shp: &[u8], shx: Option<Vec<u8>>, room: &Room) -> Result<(Vec<Shape>, f64), String> {
    let unreadable = |error: shapefile::Error| damaged(KIND, error);
    let source = MeteredBytes { bytes: Cursor::new(shp), room };
    let reader = match shx {
        Some(shx) => ShapeReader::with_shx(source, Cursor::new(shx)),
        None => ShapeReader::new(source),
    };
    let reader = reader.map_err(unreadable)?;
    let bounds = reader.header().bbox;
    let extent = [bounds.min.x, bounds.min.y, bounds.max.x, bounds.max.y].into_iter().map(f64::abs).fold(0.0, f64::max);
    Ok((reader.read().map_err(unreadable)?, extent))
}

/// Takes room for all that is read through it, since an index may name one shape any number of times.
struct MeteredBytes<'a> {
    bytes: Cursor<&'a [u8]>,
    room: &'a Room,
}

impl Read for MeteredBytes<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.room.take(into.len() as u64 * SHAPE_EXPANSION).map_err(io::Error::other)?;
        self.bytes.read(into)
    }
}

impl Seek for MeteredBytes<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(to)
    }
}

/// `encoding` is that of `--encoding`, which counts if no .cpg names a known one.
pub(super) fn add_shapefile(
    values: &mut ValueReader,
    shp: &[u8],
    sidecars: Sidecars,
    encoding: Option<&'static Encoding>,
) -> Result<(), String> {
    let text =
        |extension| Ok::<_, String>(sidecars(extension)?.map(|bytes| String::from_utf8_lossy(&bytes).to_string()));
    let space = values.decoder.rules.space;
    let shx = sidecars("shx")?;
    let (shapes, extent) = guarded(KIND, || read_shapes(shp, shx, &values.features.room))?;
    let crs = match text("prj")? {
        Some(prj) => Crs::from_text(prj.trim_start_matches('\u{feff}')),
        None if extent > 360.0 && space == Space::Geo => {
            let command = "ogr2ogr -s_srs EPSG:CODE -t_srs EPSG:4326 lonlat.shp FILE.shp";
            return Err(format!("its coordinates are projected, and no .prj says how; convert it with `{command}`"));
        }
        None => Crs::LonLat,
    };
    if let Some(warning) = crs.check(space, "shp")? {
        values.features.warnings.add("datums", warning);
    }
    let encoding = match text("cpg")?.filter(|cpg| !cpg.trim().is_empty()) {
        Some(cpg) => Some(encoding_of_cpg(&cpg).or_else(|error| encoding.ok_or(error))?),
        None => encoding,
    };
    let rows = match sidecars("dbf")? {
        Some(dbf) => read_dbf(&dbf, encoding, &values.features.room)?,
        None => {
            let message =
                "no .dbf came with it, so its shapes have no names; zip a Shapefile's files to keep them together";
            values.features.warnings.add("missing tables", message.into());
            vec![Some(Map::new()); shapes.len()]
        }
    };
    if rows.len() != shapes.len() {
        return Err(format!("its .shp has {} shapes, but its .dbf has {} rows", shapes.len(), rows.len()));
    }
    for (shape, properties) in shapes.into_iter().zip(rows) {
        let Some(properties) = properties else { continue };
        let mut feature = json!({"type": "Feature"});
        (feature["geometry"], feature["properties"]) = (as_geojson(shape), properties.into());
        add_feature(values.features, &feature, None, values.id_name)?;
    }
    Ok(())
}
