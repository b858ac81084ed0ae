//! Writes events as NDJSON, CSV, GeoJSON or MessagePack, and records in the forms that are read back.

mod csv;
mod encoder;
mod event;
mod floats;
mod geojson;
mod ndjson;
mod records;
mod table;

pub(crate) use encoder::{Encoder, OutputFormat, OutputOptions};
pub(crate) use records::BlockRecord;
pub(crate) use table::{Cell, Table, write_table};
