//! Files of queries: fences as GeoJSON, as a table or as a JSON list of places, and query records.
//!
//! Every kind of fence file is first turned into features. Their radii, options and ids are read only once all are
//! known, since one value may show how another is meant.

// Whole files.
mod file;
mod flags;
mod json;

// From each kind of file to features.
mod geojson;
mod place;
mod place_list;
mod table;
mod wkt;

// From features to queries.
mod fence_set;
mod ids;
mod query_options;
mod shapes;

// What those share.
mod feature;
mod meta;
mod numbers;
mod quantity;
mod units;
mod warnings;

pub(crate) use file::QueryFileReader;
pub(crate) use flags::QueryFileOptions;
