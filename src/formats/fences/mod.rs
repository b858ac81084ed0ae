//! Files of queries: query records, and fences as GeoJSON, as the rows of any format, or as JSON lists of places.
//!
//! Every kind of fence file is first turned into features. Their radii, options and ids are read only once all are
//! known, since one value may show how another is meant.

// Whole files.
mod contents;
mod file;
mod flags;

// From rows and JSON values to features.
mod geojson;
mod json;
mod place;
mod place_list;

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
mod warnings;

pub(crate) use file::QueryFileReader;
pub(crate) use flags::QueryFileOptions;
