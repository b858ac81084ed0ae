//! Units of length and of time, and how a property's name gives one.

use super::names::{CUT_NAME, mentions, words};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dimension {
    Length,
    Time,
}

/// Each unit in metres, with its names. A name may also take a plural `s`.
const LENGTHS: [(f64, &str); 9] = [
    (1.0, "m meter metre mtr metro mètre metri"),
    (1000.0, "km kilometer kilometre kilomètre"),
    (0.01, "cm centimeter centimetre"),
    (1609.344, "mi mile statutemile"),
    (0.001, "mm millimeter millimetre"),
    (1852.0, "nm nmi nauticalmile"),
    (0.9144, "yd yard"),
    (0.3048, "ft foot feet"),
    (0.0254, "in inch inches"),
];

/// Each unit in seconds. Milliseconds come before minutes, so that `ms` is not taken for the plural of `m`.
const TIMES: [(f64, &str); 7] = [
    (1e-9, "ns nano nanosecond"),
    (1e-6, "us µs micro microsecond"),
    (0.001, "ms msec milli millisecond"),
    (1.0, "s sec second"),
    (60.0, "m min minute"),
    (3600.0, "h hr hour"),
    (86400.0, "d day"),
];

/// Words that may stand before `radius` or an option without making it something else, as `marker` would.
const QUALIFIERS: [&str; 11] =
    ["geofence", "geo", "fence", "zone", "circle", "area", "site", "place", "location", "center", "geometry"];

impl Dimension {
    fn units(self) -> &'static [(f64, &'static str)] {
        if self == Dimension::Length { &LENGTHS } else { &TIMES }
    }

    /// The unit's size in metres or seconds.
    pub fn size_of(self, unit: &str) -> Option<f64> {
        let unit = unit.to_lowercase().replace([' ', '.', '_'], "");
        let is_it = |name: &str| unit == name || unit.strip_suffix('s') == Some(name);
        self.units().iter().find(|(_, names)| names.split(' ').any(is_it)).map(|(size, _)| *size)
    }

    /// Some of its units, for a message.
    pub fn examples(self) -> &'static str {
        if self == Dimension::Length { "m, km, mi, nm, yd or ft" } else { "ms, s, min, h or d" }
    }
}

/// What a name has in the place of a unit, if it names the quantity `stem`: `km` for `radius_km`, and the empty
/// text for `Radius`. The unit need not be a known one.
pub(crate) fn unit_in_name(name: &str, stem: &str, dimension: Dimension) -> Option<String> {
    if !mentions(name, stem) {
        return None;
    }
    let mut words = words(name);
    words.retain(|word| word != "value" && !QUALIFIERS.contains(&word.as_str()));
    let is_unit = |word: &str| dimension.size_of(word).is_some();
    // A Shapefile cuts `radius_meters` to `radius_met`.
    if let [_, cut] = &mut words[..]
        && name.len() == CUT_NAME
        && !is_unit(cut)
        && let Some(whole) = dimension
            .units()
            .iter()
            .flat_map(|(_, names)| names.split(' '))
            .chain(["unit"])
            .find(|it| it.starts_with(&**cut))
    {
        *cut = whole.into();
    }
    match &words[..] {
        [first, preposition, unit @ ..] if first == stem && preposition == "in" && !unit.is_empty() => {
            Some(unit.join(" "))
        }
        [first, unit @ ..] if first == stem => Some(unit.join(" ")),
        // `min_radius` and `min_dwell` speak of a least value, not of minutes.
        [unit, last] if last == stem && unit != "min" && is_unit(unit) => Some(unit.clone()),
        [joined] => joined.strip_prefix(stem).filter(|unit| *unit != "s" && is_unit(unit)).map(String::from),
        _ => None,
    }
}

/// Whether a word names the property that holds a unit, as in `radius_unit`.
pub(crate) fn means_unit(word: &str) -> bool {
    ["unit", "units", "uom"].iter().any(|known| word.eq_ignore_ascii_case(known))
}
