//! The formats of the field that are not read, each with the command that converts it.

use serde_json::Value as Json;

pub(super) const BINARY: &str = "it is binary data, in no format that is read; save it as CSV, JSON or Parquet, or if \
    it is UTF-16 give --encoding utf-16le";
pub(super) const FIT: &str = "it is a FIT file; convert it with `gpsbabel -i garmin_fit -f FILE -o gpx -F track.gpx`";
pub(super) const FLATGEOBUF: &str = "it is FlatGeobuf; convert it with `ogr2ogr zones.gpkg FILE`";
pub(super) const GPX_ZONES: &str = "it is GPX; convert its places with `ogr2ogr zones.geojson FILE waypoints`";
const OPENSTREETMAP: &str =
    "it is OpenStreetMap data, as from Overpass; convert it with `osmtogeojson FILE > zones.geojson`";

/// For KML that is given as reports. Its times are either those of a `gx:Track`, or those of single placemarks.
pub(super) fn of_kml_tracks(start: &[u8]) -> String {
    let has = |text: &str| memchr::memmem::find(start, text.as_bytes()).is_some();
    let filters =
        if has("<TimeStamp") && !has("Track>") { " -x nuketypes,tracks,routes -x transform,trk=wpt,del" } else { "" };
    format!(
        "it is KML; give its zones to --queries, or convert its tracks with `gpsbabel -i kml -f FILE{filters} -o gpx \
         -F track.gpx`"
    )
}

/// For XML that is neither GPX nor KML.
pub(super) fn of_xml_root(root: &str) -> &'static str {
    match root {
        "TrainingCenterDatabase" => "it is TCX; convert it with `gpsbabel -i gtrnctr -f FILE -o gpx -F track.gpx`",
        "osm" => OPENSTREETMAP,
        _ => "it is XML, but not GPX or KML; save it as one of those, or as GeoJSON or CSV",
    }
}

/// For text in which no header was found.
pub(super) fn in_text(start: &[u8]) -> Option<&'static str> {
    // GPSBabel would write the heights by pressure as a second track.
    const IGC: &str = "it is an IGC flight log; convert it with `gpsbabel -i igc -f FILE -x track,name=GNSSALTTRK -o \
        gpx -F track.gpx`";
    (start.starts_with(b"A") && memchr::memmem::find(start, b"\nHFDTE").is_some()).then_some(IGC)
}

/// For a JSON document in a file of zones.
pub(super) fn in_json(json: &Json) -> Option<&'static str> {
    let geometry = &json["features"][0]["geometry"];
    if json["type"] == "Topology" {
        Some("it is TopoJSON; convert it with `ogr2ogr zones.gpkg FILE`")
    } else if ["rings", "paths", "x"].iter().any(|key| geometry.get(key).is_some()) {
        Some("it is ArcGIS JSON; convert it with `ogr2ogr zones.gpkg FILE`, or ask the service for f=geojson")
    } else {
        ["node", "way", "relation"].iter().any(|kind| json["elements"][0]["type"] == *kind).then_some(OPENSTREETMAP)
    }
}
