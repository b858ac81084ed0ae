//! Files of queries: query records, and fences as GeoJSON, KML, Shapefiles, tables or JSON lists of places.
//!
//! Every kind of fence file is first turned into features. Their radii, options and ids are read only once all are
//! known, since one value may show how another is meant.

// Whole files.
#[cfg(feature = "archives")]
mod archive;
mod contents;
mod file;
mod flags;
mod json;

// From each kind of file to features.
#[cfg(feature = "archives")]
mod dbf;
mod geojson;
#[cfg(feature = "columnar")]
mod geoparquet;
mod kml;
mod place;
mod place_list;
#[cfg(feature = "archives")]
mod shapefile;
mod table;
mod wkt;

// From features to queries.
mod fence_set;
mod ids;
mod query_options;
mod room;
mod shapes;

// What those share.
mod feature;
mod meta;
mod numbers;
mod quantity;
mod units;
mod warnings;

#[cfg(all(feature = "archives", any(test, fuzzing)))]
pub(super) fn read_any_dbf(bytes: &[u8]) {
    drop(dbf::read_dbf(bytes, None, &room::Room::new(1 << 28)));
}
pub(crate) use file::QueryFileReader;
pub(crate) use flags::QueryFileOptions;
