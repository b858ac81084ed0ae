//! Shapes as text: WKT, and Traccar's dialect of it.

use super::feature::{Shape, quote};
use super::units::mentions;
use crate::model::{Geometry, Line, Query, Rings};
use std::str::FromStr;
use wkt::{Wkt, types::LineString, types::Polygon};

/// The word that the shape begins with, in upper case, after any `SRID=…;`.
pub(super) fn keyword(text: &str) -> String {
    without_srid(text).chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_ascii_uppercase()
}

fn without_srid(text: &str) -> &str {
    text.rsplit(';').next().unwrap_or(text).trim()
}

/// Polygons, lines or a point, with x first. `None` for an empty polygon or line.
pub(super) fn read_wkt(text: &str) -> Result<Option<Shape>, String> {
    let unreadable =
        || format!("{} is not a WKT POLYGON, MULTIPOLYGON, LINESTRING, MULTILINESTRING or POINT", quote(text));
    // The library recurses into collections without a limit.
    if mentions(text, "COLLECTION") {
        return Err(unreadable());
    }
    match Wkt::<f64>::from_str(without_srid(text)) {
        Ok(Wkt::Polygon(polygon)) => Ok(Shape::of_polygons(vec![rings(&polygon)])),
        Ok(Wkt::MultiPolygon(parts)) => Ok(Shape::of_polygons(parts.polygons().iter().map(rings).collect())),
        Ok(Wkt::LineString(one)) => Ok(Shape::of_geometry(Geometry::Lines(vec![line(&one)]))),
        Ok(Wkt::MultiLineString(parts)) => {
            Ok(Shape::of_geometry(Geometry::Lines(parts.line_strings().iter().map(line).collect())))
        }
        Ok(Wkt::Point(point)) => {
            Ok(Some(Shape::Point(point.coord().map(|at| [at.x, at.y]).ok_or("the point is empty")?)))
        }
        _ => Err(unreadable()),
    }
}

fn rings(polygon: &Polygon<f64>) -> Rings {
    polygon.rings().iter().map(line).collect()
}

fn line(line: &LineString<f64>) -> Line {
    line.coords().iter().map(|at| [at.x, at.y]).collect()
}

/// Whether text begins as the `area` of a Traccar geofence does.
pub(super) fn is_traccar_area(text: &str) -> bool {
    ["CIRCLE", "POLYGON", "LINESTRING"].contains(&keyword(text).as_str()) && text.contains('(')
}

/// Traccar writes the latitude first, in every shape.
pub(super) fn read_traccar_area(text: &str) -> Result<Option<Shape>, String> {
    match keyword(text).as_str() {
        "CIRCLE" => match read_circle(text) {
            Some(circle) => Ok(Some(Shape::Area(Box::new(circle)))),
            None => Err(format!("{} is not a circle such as CIRCLE (52.5 13.4, 100)", quote(text))),
        },
        _ => {
            let mut shape = read_wkt(text)?;
            let lines = match &mut shape {
                Some(Shape::Area(query)) => query.geometry.iter_mut().flatten().flatten().collect(),
                Some(Shape::Lines(lines)) => lines.iter_mut().collect(),
                _ => Vec::new(),
            };
            for vertex in lines.into_iter().flatten() {
                vertex.reverse();
            }
            Ok(shape)
        }
    }
}

fn read_circle(text: &str) -> Option<Query> {
    let (_, inside) = text.trim().strip_suffix(')')?.split_once('(')?;
    let (center, radius) = inside.split_once(',')?;
    let (lat, lon) = center.trim().split_once(' ')?;
    let number = |text: &str| text.trim().parse::<f64>().ok();
    Some(Query::around([number(lon)?, number(lat)?]).radius(number(radius)?))
}
