//! Writes events as NDJSON, CSV, GeoJSON, MessagePack, Parquet or Arrow, and records in the forms that are read back.

mod cell;
#[cfg(feature = "columnar")]
mod columnar;
mod csv;
mod encoder;
mod event;
mod file;
mod floats;
mod geojson;
mod ndjson;
mod records;
mod staging;
mod table;
#[cfg(feature = "columnar")]
mod typed_events;
#[cfg(feature = "columnar")]
mod typed_table;

pub(crate) use cell::{Batch, Column, ColumnType, Values};
pub(crate) use encoder::{Encoder, OutputFormat, OutputOptions};
pub(crate) use file::EventFile;
pub(crate) use records::BlockRecord;
pub(crate) use table::begin_table;
#[cfg(feature = "columnar")]
pub(crate) use typed_table::ArrowEncoder;
