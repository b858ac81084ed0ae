//! Files of queries: fences as GeoJSON or as a table of places, and query records in JSON or MessagePack.

mod fence_set;
mod file;
mod geojson;
mod table;

pub(crate) use file::{parse_queries, read_queries};
