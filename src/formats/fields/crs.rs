//! Whether a file's coordinate reference system is longitude and latitude.

use crate::geometry::Space;
use crate::text::excerpt;
use serde_json::Value as Json;

/// Longitude and latitude on WGS 84, NAD83, ETRS89 or GDA, which differ by a metre or two.
pub(crate) const GEOGRAPHIC_CODES: [&str; 8] = ["CRS84", "CRS83", "4326", "4979", "4269", "4258", "4283", "7844"];

/// Parts of the names of the datums that are as close to WGS 84, with only their letters and digits.
const MODERN_DATUMS: [&str; 12] = [
    "wgs84",
    "wgs1984",
    "nad83",
    "northamerican1983",
    "etrs",
    "gda",
    "sirgas",
    "rgf",
    "jgd",
    "nzgd2000",
    "itrf",
    "grs1980",
];

/// A coordinate reference system, with its name.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Crs {
    #[default]
    LonLat,
    /// Degrees, but on a datum that may be hundreds of metres off.
    OtherDatum(String),
    Projected(String),
}

impl Crs {
    fn geographic(name: &str, description: &str) -> Crs {
        let letters: String = description.to_lowercase().chars().filter(char::is_ascii_alphanumeric).collect();
        if ["paris", "unitgrad"].iter().any(|word| letters.contains(word)) {
            Crs::Projected(name.into())
        } else if MODERN_DATUMS.iter().any(|datum| letters.contains(datum)) {
            Crs::LonLat
        } else {
            Crs::OtherDatum(name.into())
        }
    }

    /// From well-known text, as in a .prj file, or from a code such as `EPSG:3857`.
    pub fn from_text(text: &str) -> Crs {
        let text = text.trim();
        let (upper, name) = (text.to_uppercase(), text.split('"').nth(1).unwrap_or(text));
        if let Ok(json @ Json::Object(_)) = serde_json::from_str(text) {
            Crs::from_json(&json)
        } else if text.is_empty() || GEOGRAPHIC_CODES.contains(&upper.rsplit([':', '/']).next().unwrap_or_default()) {
            Crs::LonLat
        } else if !upper.contains("PROJC") && ["GEOGCS", "GEOGCRS"].iter().any(|word| upper.contains(word)) {
            // What follows TOWGS84 says how far the datum is from WGS 84, and not that it is WGS 84.
            Crs::geographic(name, &upper.replace("TOWGS84", ""))
        } else {
            Crs::Projected(name.into())
        }
    }

    /// From PROJJSON, as in GeoParquet, where none at all means longitude and latitude.
    pub fn from_json(json: &Json) -> Crs {
        let name = json["name"].as_str().unwrap_or("unnamed");
        match json["type"].as_str() {
            Some("GeographicCRS" | "GeodeticCRS") => Crs::geographic(name, &json.to_string()),
            Some("BoundCRS") => Crs::from_json(&json["source_crs"]),
            Some("CompoundCRS") => Crs::from_json(&json["components"][0]),
            Some(_) => Crs::Projected(name.into()),
            None => json.as_str().map_or(Crs::LonLat, Crs::from_text),
        }
    }

    /// Refuses a projected file on the globe, and may give a warning. `extension` is that of the file's kind.
    pub fn check(&self, space: Space, extension: &str) -> Result<Option<String>, String> {
        let command = format!("ogr2ogr -t_srs EPSG:4326 lonlat.{extension} FILE.{extension}");
        match self {
            Crs::Projected(name) if space == Space::Geo => Err(format!(
                "its coordinates are projected ({}), and not longitude and latitude; convert it with `{command}`, or \
                 give --space plane",
                excerpt(name)
            )),
            Crs::OtherDatum(name) if space == Space::Geo => Ok(Some(format!(
                "its degrees are on the datum {}, which may be hundreds of metres from that of GPS; convert it with \
                 `{command}`",
                excerpt(name)
            ))),
            _ => Ok(None),
        }
    }
}
