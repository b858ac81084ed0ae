//! Positions that are written as text.

use super::hemisphere::Hemisphere;
use super::numbers::parse_lenient;
use crate::text::excerpt;
use std::str::FromStr;

/// `name` is that of the axis, for the message.
pub(crate) fn parse_coordinate(name: &str, text: &str) -> Result<f64, String> {
    match parse_lenient(text) {
        Some(number) => Ok(number),
        None if text.is_empty() => Err(format!("{name} is empty")),
        None => parse_with_hemisphere(name, text)
            .unwrap_or_else(|| Err(format!("{name} {} is not a number", excerpt(text)))),
    }
}

/// Degrees as in `10.5W`, `W 10.5` or `10°30'00"W`. `None` if the text is nothing like that.
fn parse_with_hemisphere(name: &str, text: &str) -> Option<Result<f64, String>> {
    let axis = ["lon", "lat"].iter().position(|axis| *axis == name)?;
    let is_letter = |c: char| c.is_ascii_alphabetic();
    let text = text.trim();
    let number = text.trim_matches(is_letter);
    let (before, after) = text.split_once(number).filter(|_| !number.is_empty())?;
    let degrees = parse_lenient(number).or_else(|| parse_sexagesimal(number))?;
    match (before, after) {
        ("", "") => Some(Ok(degrees)),
        (letter, "") | ("", letter) => Some(Hemisphere::parse(letter)?.apply(axis, degrees)),
        _ => None,
    }
}

/// Degrees, minutes and perhaps seconds. The degree sign must be there, as bare numbers could be two coordinates.
fn parse_sexagesimal(text: &str) -> Option<f64> {
    let (degrees, rest) = text.trim().split_once(['°', 'º'])?;
    let is_negative = degrees.starts_with(['-', '−']);
    let degrees = f64::from(degrees.trim_start_matches(['-', '−', '+']).trim().parse::<u16>().ok()?);
    let parts = rest.split(['\'', '"', '′', '″', '’', '”']).filter(|part| !part.trim().is_empty());
    let sixtieths = |part| parse_lenient(part).filter(|number| (0.0..60.0).contains(number));
    let magnitude = match parts.map(sixtieths).collect::<Option<Vec<f64>>>()?[..] {
        [minutes] => degrees + minutes / 60.0,
        [minutes, seconds] => degrees + minutes / 60.0 + seconds / 3600.0,
        _ => return None,
    };
    Some(if is_negative { -magnitude } else { magnitude })
}

/// Longitude and latitude, from a text that has the latitude first: `geo:52.5,13.4` or `52.5°, 13.4°`.
pub(crate) fn parse_lat_lon(text: &str) -> Result<[f64; 2], String> {
    let pair = text.strip_prefix("geo:").unwrap_or(text).split_once(',');
    let at = pair
        .filter(|(_, lon)| !lon.contains(','))
        .and_then(|(lat, lon)| Some([parse_lenient(lon)?, parse_lenient(lat)?]));
    at.ok_or_else(|| format!("{} is not a point such as geo:52.5,13.4", excerpt(text)))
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
