//! The rows of a Shapefile, which is several files: shapes in .shp, and beside it .shx, .dbf, .prj and .cpg.

use super::Sidecars;
use super::dbf::{Dbf, encoding_of_cpg};
use crate::formats::decoding::{DecodeSettings, Items, Room, WholeFile, damaged, guarded};
use crate::formats::fields::TypedCell;
use crate::formats::roles::Finding;
use crate::formats::rows::Table;
use crate::geometry::Space;
use crate::gis::Crs;
use crate::model::{Geometry, Line, Rings};
use shapefile::record::traits::HasXY;
use shapefile::{PolygonRing, Shape, ShapeReader};
use std::{io::Cursor, sync::Arc};

const KIND: &str = "Shapefile";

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
fn polygons(rings: &[PolygonRing<impl HasXY>]) -> Vec<Rings> {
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
    polygons
}

fn lines(parts: &[Vec<impl HasXY>]) -> Vec<Line> {
    parts.iter().map(|part| line(part)).collect()
}

fn as_cell(shape: Shape) -> TypedCell<'static> {
    let mut geometry = Geometry::default();
    match shape {
        Shape::Point(point) => return TypedCell::Point([point.x, point.y]),
        Shape::PointM(point) => return TypedCell::Point([point.x, point.y]),
        Shape::PointZ(point) => return TypedCell::Point([point.x, point.y]),
        Shape::Multipoint(shape) => geometry.points = line(shape.points()),
        Shape::MultipointM(shape) => geometry.points = line(shape.points()),
        Shape::MultipointZ(shape) => geometry.points = line(shape.points()),
        Shape::Polyline(shape) => geometry.lines = lines(shape.parts()),
        Shape::PolylineM(shape) => geometry.lines = lines(shape.parts()),
        Shape::PolylineZ(shape) => geometry.lines = lines(shape.parts()),
        Shape::Polygon(shape) => geometry.polygons = polygons(shape.rings()),
        Shape::PolygonM(shape) => geometry.polygons = polygons(shape.rings()),
        Shape::PolygonZ(shape) => geometry.polygons = polygons(shape.rings()),
        Shape::NullShape | Shape::Multipatch(_) => return TypedCell::Null,
    }
    TypedCell::Shape(Arc::new(geometry))
}

/// An editor leaves a changed shape's old bytes where they were, and appends the new ones. Only the index then says
/// which count, and it may name one any number of times. This also gives the greatest coordinate.
fn read_shapes(shp: Vec<u8>, shx: Option<Vec<u8>>, room: &Room) -> Result<(Vec<TypedCell<'static>>, f64), String> {
    let unreadable = |error: shapefile::Error| damaged(KIND, error);
    let reader = match shx {
        Some(shx) => ShapeReader::with_shx(Cursor::new(shp), Cursor::new(shx)),
        None => ShapeReader::new(Cursor::new(shp)),
    };
    let mut reader = reader.map_err(unreadable)?;
    let bounds = reader.header().bbox;
    let extent = [bounds.min.x, bounds.min.y, bounds.max.x, bounds.max.y].into_iter().map(f64::abs).fold(0.0, f64::max);
    let keep = |shape: Result<Shape, _>| {
        let cell = as_cell(shape.map_err(unreadable)?);
        room.take(cell.size()).map(|()| cell)
    };
    // The library's own iterator would stop at the shape that ends the file.
    let shapes: Result<_, String> = match reader.shape_count() {
        Ok(count) => (0..count).map_while(|index| reader.read_nth_shape(index)).map(keep).collect(),
        Err(_) => reader.iter_shapes().map(keep).collect(),
    };
    Ok((shapes?, extent))
}

pub(crate) fn read_shapefile(
    file: &WholeFile,
    sidecars: &Sidecars,
    settings: &DecodeSettings,
) -> Result<Items, String> {
    let DecodeSettings { options, context, budget, .. } = settings;
    let text = |extension| {
        sidecars(extension).map(|bytes| String::from_utf8_lossy(&bytes.unwrap_or_default()).trim().to_owned())
    };
    let (room, shx, prj) = (budget.room(options.purpose), sidecars("shx")?, text("prj")?);
    room.check(file.size())?;
    let shp = file.read_range(0, file.size()).map_err(|error| damaged(KIND, error))?;
    let (shapes, extent) = guarded(KIND, || read_shapes(shp, shx, &room))?;
    if prj.is_empty() && extent > 360.0 && context.space == Space::Geo {
        let command = "ogr2ogr -s_srs EPSG:CODE -t_srs EPSG:4326 lonlat.shp FILE.shp";
        return Err(format!("its coordinates are projected, and no .prj says how; convert it with `{command}`"));
    }
    // `--encoding` counts if no .cpg names a known one.
    let encoding = match text("cpg")?.as_str() {
        "" => options.text.encoding,
        cpg => Some(encoding_of_cpg(cpg).or_else(|error| options.text.encoding.ok_or(error))?),
    };
    let dbf = sidecars("dbf")?;
    budget.receive(dbf.as_ref().map_or(0, Vec::len) as u64);
    let dbf = dbf.as_deref().map(|bytes| Dbf::open(bytes, encoding)).transpose()?;
    if let Some(rows) = dbf.as_ref().map(|dbf| dbf.rows.len()).filter(|&rows| rows != shapes.len()) {
        return Err(format!(
            "its .shp has {} shapes, but its .dbf has {rows} rows; keep its .shx beside it",
            shapes.len()
        ));
    }
    let names = ["geometry".to_owned()].into_iter().chain(dbf.iter().flat_map(|dbf| dbf.names.clone())).collect();
    let table = Arc::new(Table { geometry: Some((0, Crs::new(prj))), ..Table::new(names) });
    let mut items =
        Items { findings: Vec::from_iter(dbf.is_none().then_some(Finding::NoShapefileTable)), ..Items::default() };
    for (index, shape) in shapes.into_iter().enumerate() {
        if let Some(cells) = dbf.as_ref().map_or(Ok(Some(Vec::new())), |dbf| dbf.cells(dbf.rows[index]))? {
            items.hold(index as u64 + 1, &table, [shape].into_iter().chain(cells).collect(), &room)?;
        }
    }
    Ok(items)
}
