//! Records in and events out. `docs/formats.md` describes the forms that are read.
//!
//! A [`Framer`] unpacks and transcodes bytes, finds their format, and has that format's splitter cut them into
//! chunks of whole records. That is serial and does little. Each chunk is a source of typed rows, which become reports
//! on any thread, or zones.
//!
//! Each group below imports only from the groups after it.

// A build that leaves out a kind of file also leaves the helpers for it uncalled.
#![cfg_attr(not(all(feature = "archives", feature = "columnar")), allow(unused))]

// Whole inputs and outputs.
mod fences;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod output;
mod stream;
mod trend;

// The input formats. Each has a splitter, which finds where records end.
#[cfg(feature = "archives")]
mod archive;
#[cfg(feature = "columnar")]
mod columnar;
mod csv;
mod gpx;
mod gtfs;
mod json;
mod layers;
mod msgpack;
mod ndjson;
mod nmea;

// What the formats share.
mod decoding;
mod fields;
mod layouts;
mod options;
mod others;
mod record;
mod roles;
mod rows;

pub(crate) use crate::text::read_text;
#[cfg(feature = "columnar")]
pub(crate) use columnar::HISTORY_KEY;
pub(crate) use decoding::{Decoded, DroppedCounts, Fault, Limits, RejectLog, RepeatedHours};
pub(crate) use fences::{QueryFileOptions, QueryFileReader};
pub(crate) use fields::parse_attribute;
pub(crate) use layouts::is_named_by_topic;
pub(crate) use nmea::has_sentence;
pub(crate) use options::{Context, Delivery, Format, InputOptions, TextOptions, parse_skip};
#[cfg(feature = "columnar")]
pub(crate) use output::ArrowEncoder;
pub(crate) use output::{
    Batch, BlockRecord, Column, ColumnType, Encoder, EventFile, OutputFormat, OutputOptions, Values, begin_table,
};
pub(crate) use record::check_json_size;
pub(crate) use roles::{ChosenFields, Finding, Tracks};
pub(crate) use stream::{Folder, Framer, InputError, Reader};
pub(crate) use trend::TimeTrend;
