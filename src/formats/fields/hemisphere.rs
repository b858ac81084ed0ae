//! North, south, east and west as the sign of a coordinate.

use super::names::words;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Hemisphere {
    East,
    West,
    North,
    South,
}

impl Hemisphere {
    const ALL: [Hemisphere; 4] = [Hemisphere::East, Hemisphere::West, Hemisphere::North, Hemisphere::South];

    pub fn word(self) -> &'static str {
        ["east", "west", "north", "south"][self as usize]
    }

    /// From its word or its first letter, in any case.
    pub fn parse(text: &str) -> Option<Hemisphere> {
        let text = text.trim();
        let is_spelt =
            |it: &Hemisphere| text.eq_ignore_ascii_case(it.word()) || text.eq_ignore_ascii_case(&it.word()[..1]);
        Hemisphere::ALL.into_iter().find(is_spelt)
    }

    /// West or south, if a field's name says that its degrees run that way, as `Longitude (°W)` does.
    pub fn in_name(name: &str, axis: usize) -> Option<Hemisphere> {
        // A name such as `lon (-W)` only explains the usual signs.
        if name.contains(['+', '-']) {
            return None;
        }
        let mut words = words(name);
        words.retain(|word| !word.starts_with("deg"));
        let [_, last] = &words[..] else { return None };
        Hemisphere::parse(last).filter(|hemisphere| hemisphere.axis() == axis && hemisphere.is_negative())
    }

    /// Whether a name says that its field holds the hemispheres of an axis, as `N/S` and `lat_ref` do.
    pub fn is_named(name: &str, axis: usize) -> bool {
        let starts = [["ew", "eastwest", "lon", "lng"], ["ns", "northsouth", "lat", "sn"]][axis];
        let mut words = words(name);
        words.push(words.concat());
        words.iter().any(|word| word.contains("hemi") || starts.iter().any(|start| word.starts_with(start)))
    }

    /// 0 for the longitude and 1 for the latitude.
    pub fn axis(self) -> usize {
        self as usize / 2
    }

    pub fn is_negative(self) -> bool {
        matches!(self, Hemisphere::West | Hemisphere::South)
    }

    /// Gives a coordinate its sign. A minus may repeat the hemisphere, but not contradict it.
    pub fn apply(self, axis: usize, degrees: f64) -> Result<f64, String> {
        let name = ["lon", "lat"][axis];
        if self.axis() != axis {
            Err(format!("{name} cannot be {}; latitude and longitude may be swapped", self.word()))
        } else if self.is_negative() {
            Ok(if degrees > 0.0 { -degrees } else { degrees })
        } else if degrees < 0.0 {
            Err(format!("{name} {degrees} is negative, and yet marked as {}", self.word()))
        } else {
            Ok(degrees)
        }
    }
}
