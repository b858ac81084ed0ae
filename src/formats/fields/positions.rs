//! Positions that are written as text.

use super::hemisphere::Hemisphere;
use super::numbers::parse_lenient;
use crate::text::excerpt;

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
        (letter, "") | ("", letter) => {
            Some(Hemisphere::parse(letter)?.apply(axis, degrees).map_err(|cause| format!("{}: {cause}", excerpt(text))))
        }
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

/// The two coordinates of a text such as `52.5, 13.4`, `(52.5 13.4)`, `geo:52.5,13.4` or `52,5; 13,4`, in its order.
pub(crate) fn split_pair(text: &str) -> Option<[&str; 2]> {
    let text = text.trim_start_matches("geo:").trim_matches(['(', ')', '[', ']', ' ']);
    let is_coordinate = |part: &str| ["lon", "lat"].iter().any(|axis| parse_coordinate(axis, part).is_ok());
    // A whole number on both sides of a comma is one number with decimals.
    if text.len() > 80 || parse_lenient(text).is_some() {
        return None;
    }
    [";", ", ", ",", "/", " "].iter().find_map(|separator| {
        let (first, second) = text.split_once(separator)?;
        Some([first.trim(), second.trim()]).filter(|pair| pair.iter().all(|part| is_coordinate(part)))
    })
}
