//! Tells an input's format from its first bytes, and makes that format's splitter.

use crate::formats::csv::CsvSplitter;
use crate::formats::decoding::{DecodeSettings, SNIFFED_BYTES, Splitter};
use crate::formats::gpx::GpxSplitter;
use crate::formats::json::{JsonSplitter, sniff_object};
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::ndjson::NdjsonSplitter;
use crate::formats::options::{Delivery, Format};
use std::sync::Arc;

/// The format that the first bytes show. `None` until there are enough, and an error for a format that is not read.
pub(crate) fn sniff(text: &[u8], is_all: bool) -> Result<Option<Format>, String> {
    let start = text.trim_ascii_start();
    let is_enough = is_all || text.len() >= SNIFFED_BYTES;
    let unreadable = [
        ("PK\x03\x04", "a zip archive or an Excel workbook"),
        ("PAR1", "a Parquet file"),
        ("BZh9", "a bzip2 file"),
        ("SQLite format", "an SQLite file"),
    ];
    if let Some((_, what)) = unreadable.iter().find(|(magic, _)| start.starts_with(magic.as_bytes())) {
        return Err(format!("it is {what}; unpack it, or save it as CSV"));
    } else if start.starts_with(&[0x28, 0xb5, 0x2f, 0xfd]) || start.starts_with(b"\xfd7zXZ") {
        return Err("it is compressed with zstd or xz; unpack it into stdin".into());
    }
    Ok(match start {
        [] => is_all.then_some(Format::Ndjson),
        // These bytes begin a map or an array.
        [0x80..=0x9f, ..] | [0xdc..=0xdf, 0, ..] => Some(Format::Msgpack),
        [b'<', ..] => Some(Format::Gpx),
        [b'[', rest @ ..] => match rest.trim_ascii_start().first() {
            Some(first) => Some(if b"{[]".contains(first) { Format::Json } else { Format::Csv }),
            None => is_all.then_some(Format::Json),
        },
        // The record separator begins each record of a JSON text sequence (RFC 7464).
        [0x1e, ..] => Some(Format::Json),
        [b'{', ..] => sniff_object(start, is_enough),
        _ => Some(Format::Csv),
    })
}

/// `name` is that of the file.
pub(super) fn splitter_for(
    format: Format,
    name: &str,
    delivery: Delivery,
    settings: &Arc<DecodeSettings>,
) -> Box<dyn Splitter> {
    match format {
        Format::Csv => Box::new(CsvSplitter::new(settings.clone())),
        Format::Ndjson => Box::new(NdjsonSplitter::default()),
        Format::Json => Box::new(JsonSplitter::new(delivery == Delivery::Live)),
        Format::Msgpack => Box::new(MsgpackSplitter::default()),
        Format::Gpx => Box::new(GpxSplitter::new(name)),
    }
}
