//! Records that are maps, which NDJSON, JSON and MessagePack all hold: reports, queries, the other ops, and the
//! wrappers that hold lists of them.
//!
//! These files add to `Decoder` the methods that the three formats share. The entries are in `ops.rs`.

mod clean;
mod enclosing;
mod encoded;
mod lists;
mod ops;
mod report;
mod schema;
mod template;
mod tree_size;
mod wrapper;

pub(super) use clean::clean_attrs;
pub(super) use enclosing::Enclosing;
pub(super) use encoded::Encoded;
pub(crate) use encoded::check_json_size;
pub(super) use template::Templates;

/// The keys of a report in rangewatch's own form, besides `attrs`.
pub(super) const OWN_KEYS: [&str; 6] = ["id", "t", "lon", "lat", "x", "y"];
