//! Positions that are written as text.

use super::numbers::parse_lenient;
use crate::text::excerpt;
use std::str::FromStr;

/// `name` is that of the axis, for the message.
pub(crate) fn parse_coordinate(name: &str, text: &str) -> Result<f64, String> {
    match parse_lenient(text) {
        Some(number) => Ok(number),
        None if text.is_empty() => Err(format!("{name} is empty")),
        None => Err(format!("{name} {} is not a number", excerpt(text))),
    }
}

/// A point in WKT, perhaps after an `SRID=…;`.
pub(crate) fn parse_wkt_point(text: &str) -> Result<[f64; 2], String> {
    let bare = text.rsplit(';').next().unwrap_or(text).trim();
    // The library recurses into collections without a limit, so nested text is kept from it.
    if bare.matches('(').count() == 1
        && let Ok(wkt::Wkt::Point(point)) = wkt::Wkt::<f64>::from_str(bare)
        && let Some(coord) = point.coord()
    {
        return Ok([coord.x, coord.y]);
    }
    Err(format!("{} is not a point such as POINT (13.4 52.5)", excerpt(text)))
}
