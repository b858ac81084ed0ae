//! Records that are maps, which NDJSON, JSON and MessagePack all hold: reports, queries and the other ops.
//!
//! These files add to `Decoder` the methods that the three formats share. The entry is `decode_record` in `ops.rs`.

mod encoded;
mod ops;
mod report;
mod schema;

pub(super) use encoded::Encoded;
