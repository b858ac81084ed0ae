//! Fences from a table of places. Each row has a WKT shape, or a position and a radius.

use super::fence_set::{FenceSet, polygon_query};
use crate::formats::csv::syntax::{self, RowEnd};
use crate::formats::fields::{find_field, guess_field, parse_lenient};
use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::model::{Id, Query};
use crate::text::{count_lines, excerpt};
use std::{borrow::Cow, str::FromStr};
use wkt::{Wkt, types::Polygon};

/// Which columns of a table hold what.
struct PlaceColumns {
    /// How many columns the header has.
    count: usize,
    id: Option<usize>,
    wkt: Option<usize>,
    position: Option<(usize, usize)>,
    radius: Option<usize>,
}

/// Adds every row. A fault in one row goes to the set, and is no error.
pub(super) fn add_table(fences: &mut FenceSet, text: &str) -> Result<(), String> {
    let has_shapes =
        |names: &[String]| position_columns(names, fences.space).is_some() || wkt_column(names, fences.space).is_some();
    let header = syntax::header_candidates(text.as_bytes(), true).take(32).find(|line| has_shapes(&line.names));
    let header = header.ok_or("it is not JSON, nor a table with the columns lon, lat and radius, or a column wkt")?;
    let columns = PlaceColumns::new(&header.names, fences.id_property, fences.space)?;

    let mut rest = &text[header.next..];
    let mut line = 1 + count_lines(&text.as_bytes()[..header.next]);
    while let RowEnd::Valid(end, next @ 1..) | RowEnd::Broken(end, next @ 1..) =
        syntax::scan_row(rest.as_bytes(), header.delimiter, true, |_, _| ())
    {
        let cells = syntax::cells(&rest[..end], header.delimiter);
        let is_blank = cells.iter().all(|cell| cell.is_empty());
        let repeats_header = syntax::names(&rest[..end], header.delimiter) == header.names;
        if !is_blank && !repeats_header {
            fences.add(format!("line {line}"), columns.read_row(&cells, fences.next_number()));
        }
        line += count_lines(&rest.as_bytes()[..next]);
        rest = &rest[next..];
    }
    Ok(())
}

fn guess_column(role: FieldRole, names: &[String], space: Space) -> Option<usize> {
    guess_field(role, space, names, &[]).ok().flatten()
}

fn find_any_column(names: &[String], wanted: &[&str]) -> Option<usize> {
    wanted.iter().find_map(|name| find_field(names, name))
}

fn position_columns(names: &[String], space: Space) -> Option<(usize, usize)> {
    guess_column(FieldRole::X, names, space).zip(guess_column(FieldRole::Y, names, space))
}

fn wkt_column(names: &[String], space: Space) -> Option<usize> {
    guess_column(FieldRole::Point, names, space).or(find_any_column(names, &["polygon", "shape"]))
}

impl PlaceColumns {
    fn new(names: &[String], id_property: Option<&str>, space: Space) -> Result<PlaceColumns, String> {
        let radius = find_any_column(names, &["radius", "radius_m", "radius_meters", "radius_metres"]);
        if let Some(column) = radius {
            let name = names[column].to_lowercase();
            if ["km", "mi)", "mile", "ft"].iter().any(|unit| name.contains(unit)) {
                return Err(format!("the column {name:?} must be in metres"));
            }
        }
        let id = match id_property {
            Some(name) => Some(
                find_field(names, name).ok_or_else(|| format!("it has no column {name:?}, which --query-id names"))?,
            ),
            None => find_any_column(names, &["id", "name", "place", "zone", "site", "stop_id"]),
        };
        let (wkt, position) = (wkt_column(names, space), position_columns(names, space));
        Ok(PlaceColumns { count: names.len(), id, wkt, position, radius })
    }

    /// A row without an id gets `number`.
    fn read_row(&self, cells: &[Cow<str>], number: usize) -> Result<(Id, Vec<Query>), String> {
        if cells.iter().skip(self.count).any(|cell| !cell.is_empty()) {
            return Err("the row has more fields than the header; a shape with commas needs quotes".into());
        }
        let cell = |column: Option<usize>| cells.get(column?).map(|cell| &**cell).filter(|cell| !cell.is_empty());
        let at = self.position.map(|(x, y)| [x, y].map(|axis| cell(Some(axis)).unwrap_or_default()));
        let id = cell(self.id).map_or_else(|| number.to_string().into(), Id::new);
        Ok((id, row_shapes(cell(self.wkt), at, cell(self.radius))?))
    }
}

fn row_shapes(wkt: Option<&str>, at: Option<[&str; 2]>, radius: Option<&str>) -> Result<Vec<Query>, String> {
    let number = |text: &str| parse_lenient(text).ok_or_else(|| format!("{} is not a number", excerpt(text)));
    let circle =
        |center| Ok(vec![Query::around(center).radius(number(radius.ok_or("a point needs a column radius")?)?)]);
    let rings = |polygon: &Polygon<f64>| {
        polygon.rings().iter().map(|ring| ring.coords().iter().map(|at| [at.x, at.y]).collect()).collect()
    };
    // The library recurses into collections without a limit.
    let wkt = wkt
        .map(|text| text.rsplit(';').next().unwrap_or(text))
        .filter(|text| !text.to_uppercase().contains("COLLECTION"));
    match (wkt.map(Wkt::<f64>::from_str), at) {
        (Some(Ok(Wkt::Polygon(polygon))), _) => Ok(Vec::from_iter(polygon_query(vec![rings(&polygon)]))),
        (Some(Ok(Wkt::MultiPolygon(parts))), _) => {
            Ok(Vec::from_iter(polygon_query(parts.polygons().iter().map(rings).collect())))
        }
        (Some(Ok(Wkt::Point(point))), _) => circle(point.coord().map(|at| [at.x, at.y]).ok_or("the point is empty")?),
        (_, Some([x, y])) => circle([number(x)?, number(y)?]),
        _ => Err("the shape is not a WKT POLYGON, MULTIPOLYGON or POINT".into()),
    }
}
