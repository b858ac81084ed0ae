//! Finds what kind a file of queries is, and reads its records and features.

use super::flags::QueryFileOptions;
use super::json::ValueReader;
use super::kml::add_kml;
use super::table::add_table;
use crate::formats::decoding::{Budget, Fault, Splitter};
use crate::formats::json::JsonSplitter;
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::options::{Format, InputOptions};
use crate::formats::record::Encoded;
use crate::formats::stream::{SHAPEFILE_MAGIC, lacks_feature, sniff};
use crate::text::{line_end, transcode_exactly, unpacked};
use serde::de::IgnoredAny;
use std::path::Path;

const BINARY: &str = "it is binary data of a kind that is not read; save the shapes as GeoJSON or CSV";

/// Where a file of queries has come from, and the flags that it is read by.
#[derive(Clone, Copy)]
pub(super) struct FileSource<'a> {
    /// It is `None` unless the file lies on a disk.
    pub path: Option<&'a Path>,
    pub budget: &'a Budget,
    pub options: &'a QueryFileOptions,
    pub input: &'a InputOptions,
}

/// `--encoding` may be meant for the locations alone, so it applies only to text that is valid in it and not in UTF-8.
fn apply_encoding(bytes: Vec<u8>, options: &InputOptions) -> Vec<u8> {
    let Some(encoding) = options.text.encoding else { return bytes };
    if str::from_utf8(&bytes).is_ok() {
        return bytes;
    }
    transcode_exactly(&bytes, encoding).map_or(bytes, String::into_bytes)
}

/// Inflates and transcodes a whole file.
pub(super) fn unpack(bytes: Vec<u8>, budget: &Budget) -> Result<Vec<u8>, String> {
    let packed_size = bytes.len();
    let text = unpacked(bytes, budget.at_once() as usize).map_err(|error| error.to_string())?;
    budget.spend(text.len().saturating_sub(packed_size) as u64)?;
    Ok(text)
}

/// Reads any kind of file but a zip archive, whose files come here one by one.
pub(super) fn read_contents(bytes: Vec<u8>, values: &mut ValueReader, source: FileSource) -> Result<(), String> {
    if bytes.starts_with(SHAPEFILE_MAGIC) {
        return read_shapefile(&bytes, values, source);
    }
    match sniff(&bytes, true)? {
        #[cfg(feature = "columnar")]
        Some(format @ (Format::Parquet | Format::Arrow)) => {
            super::geoparquet::add_typed_table(values, format, bytes, source.budget)
        }
        Some(format) if format.needs_whole_file() => Err(lacks_feature(format)),
        Some(Format::Msgpack) => read_msgpack(bytes, values),
        _ => read_text(apply_encoding(bytes, source.input), values),
    }
}

#[cfg(feature = "archives")]
fn read_shapefile(bytes: &[u8], values: &mut ValueReader, source: FileSource) -> Result<(), String> {
    use super::shapefile::{add_shapefile, read_sidecar};
    let sidecars = |extension: &str| source.path.map_or(Ok(None), |path| read_sidecar(path, extension));
    add_shapefile(values, bytes, &sidecars, source.input.text.encoding)
}

#[cfg(not(feature = "archives"))]
fn read_shapefile(_: &[u8], _: &mut ValueReader, _: FileSource) -> Result<(), String> {
    Err(lacks_feature(Format::Zip))
}

fn read_text(bytes: Vec<u8>, values: &mut ValueReader) -> Result<(), String> {
    match sniff(&bytes, true)?.unwrap_or(Format::Ndjson) {
        Format::Csv => read_table(&bytes, values),
        Format::Gpx => {
            let text = values.decoder.text(&bytes).map_err(|(_, cause)| cause)?;
            add_kml(values.features, &text, values.id_name)
        }
        Format::Ndjson if !first_value_spans_lines(&bytes) => read_lines(&bytes, values),
        Format::Ndjson | Format::Json => read_document(bytes, values),
        _ => Err(BINARY.into()),
    }
}

fn read_table(bytes: &[u8], values: &mut ValueReader) -> Result<(), String> {
    let result = match values.decoder.text(bytes) {
        Ok(text) => add_table(values.features, &text, values.id_name, values.decoder.rules.space),
        Err((_, cause)) => Err(cause),
    };
    if result.is_err() && bytes.contains(&0) {
        values.decoder.decoded.notes.clear();
        return Err(BINARY.into());
    }
    result
}

/// A wrapper with a place on each line looks like NDJSON whose first line is cut short. In that, though, the second
/// line cannot continue the first.
fn first_value_spans_lines(bytes: &[u8]) -> bool {
    let bytes = bytes.trim_ascii_start();
    let Some((end, _)) = line_end(bytes) else { return false };
    if !serde_json::from_slice::<IgnoredAny>(&bytes[..end]).is_err_and(|error| error.is_eof()) {
        return false;
    }
    match serde_json::Deserializer::from_slice(bytes).into_iter::<IgnoredAny>().next() {
        Some(Err(error)) => error.line() > 2,
        _ => true,
    }
}

fn read_lines(mut rest: &[u8], values: &mut ValueReader) -> Result<(), String> {
    let mut line = 0;
    while !rest.is_empty() {
        line += 1;
        let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
        if !rest[..end].trim_ascii().is_empty() {
            values.read_json(&rest[..end], line)?;
        }
        rest = &rest[next..];
    }
    Ok(())
}

fn read_document(mut bytes: Vec<u8>, values: &mut ValueReader) -> Result<(), String> {
    // The splitter and the parser count only line feeds.
    if !bytes.contains(&b'\n') {
        for byte in bytes.iter_mut().filter(|byte| **byte == b'\r') {
            *byte = b'\n';
        }
    }
    let mut splitter = JsonSplitter::without_unwrapping();
    while let Some(payload) = splitter.next(&mut bytes, true)? {
        for range in payload.ranges() {
            let value = &payload.bytes()[range.bytes.clone()];
            // After a slip in the brackets, the rest falls into pieces whose errors would bury the true one.
            if !values.read_json(value, range.line)? && value.contains(&b'\n') {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// Many binary files begin as MessagePack does, so a first record that is none shows the file to be one of those.
fn read_msgpack(mut bytes: Vec<u8>, values: &mut ValueReader) -> Result<(), String> {
    let mut splitter = MsgpackSplitter::default();
    let mut is_first = true;
    while let Some(payload) = splitter.next(&mut bytes, true)? {
        for range in payload.ranges() {
            let value = &payload.bytes()[range.bytes.clone()];
            let is_map = matches!(value, [0x80..=0x8f | 0xde | 0xdf, ..]);
            let result = values.read(Encoded::Msgpack(value), range.line);
            if is_first && (!is_map || matches!(result, Err((Fault::Syntax, _)))) {
                return Err(BINARY.into());
            }
            values.decoder.reject_if_failed(result, range.line, b"");
            values.features.room.check(0)?;
            is_first = false;
        }
    }
    Ok(())
}
