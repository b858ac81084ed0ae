//! Reads a whole file of queries, whatever its kind.

use super::fence_set::FenceSet;
use super::geojson::add_geojson;
use super::table::add_table;
use crate::formats::decoding::{DecodeResult, DecodeSettings, Decoder, Fault, Splitter};
use crate::formats::json::JsonSplitter;
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::options::{Context, Format, InputOptions};
use crate::formats::record::Encoded;
use crate::formats::stream::sniff;
use crate::model::Block;
use crate::text::{line_end, read_bytes, transcode_exactly};
use serde_json::Value as Json;
use std::path::Path;

#[derive(Default)]
pub(crate) struct QueryFile {
    pub block: Block,
    /// Each warning and each error begins with the file's name.
    pub warnings: Vec<String>,
    pub errors: Vec<String>,
}

/// Goes on after an error, so as to list them all. `id_property` names the property or the column that holds the ids.
pub(crate) fn read_queries(
    path: &Path,
    id_property: Option<&str>,
    options: &InputOptions,
    context: &Context,
) -> QueryFile {
    parse_queries(&path.display().to_string(), read_bytes(path), id_property, options, context)
}

/// As [`read_queries`], for a file that has been read and unpacked.
pub(crate) fn parse_queries(
    name: &str,
    text: std::io::Result<Vec<u8>>,
    id_property: Option<&str>,
    options: &InputOptions,
    context: &Context,
) -> QueryFile {
    let mut file = QueryFile::default();
    // The other options describe the locations.
    let own_options = InputOptions { timezone: options.timezone.clone(), ..InputOptions::default() };
    let settings = DecodeSettings { options: own_options, context: context.clone(), date_order: None };
    let mut decoder = Decoder::new(&settings, &mut file.block);
    let mut fences = FenceSet::new(id_property, context.space);
    let result = match text {
        Ok(bytes) => read_all(apply_encoding(bytes, options), &mut decoder, &mut fences),
        Err(error) => Err(error.to_string()),
    };
    let decoded = decoder.decoded;
    let (warnings, errors) = fences.finish(&context.rules(), &mut file.block);

    for reject in decoded.rejects {
        file.errors.push(format!("{name}:{}: {}", reject.line, reject.cause));
    }
    for error in errors {
        file.errors.push(format!("{name}: {error}"));
    }
    if let Err(error) = result {
        file.errors.push(format!("{name}: {error}"));
    }
    for warning in decoded.notes.into_iter().chain(warnings) {
        file.warnings.push(format!("{name}: {warning}"));
    }
    if file.block.is_empty() && file.errors.is_empty() {
        file.warnings.push(format!("{name}: it holds no query"));
    }
    file
}

/// `--encoding` may be meant for the locations alone, so it applies only to text that is valid in it and not in UTF-8.
fn apply_encoding(bytes: Vec<u8>, options: &InputOptions) -> Vec<u8> {
    let Some(encoding) = options.text.encoding else { return bytes };
    if str::from_utf8(&bytes).is_ok() || sniff(&bytes, true) == Ok(Some(Format::Msgpack)) {
        return bytes;
    }
    transcode_exactly(&bytes, encoding).map_or(bytes, String::into_bytes)
}

fn read_all(mut bytes: Vec<u8>, decoder: &mut Decoder, fences: &mut FenceSet) -> Result<(), String> {
    let format = sniff(&bytes, true)?.unwrap_or(Format::Ndjson);
    let splitter: &mut dyn Splitter = match format {
        Format::Csv => return add_table(fences, &decoder.text(&bytes).map_err(|(_, cause)| cause)?),
        Format::Gpx => return Err("it is XML; save the shapes as GeoJSON".into()),
        Format::Ndjson => {
            read_lines(&bytes, decoder, fences);
            return Ok(());
        }
        Format::Json => &mut JsonSplitter::without_unwrapping(),
        Format::Msgpack => &mut MsgpackSplitter::default(),
    };
    while let Some(payload) = splitter.next(&mut bytes, true)? {
        for range in payload.ranges() {
            let record = &payload.bytes()[range.bytes.clone()];
            let result = match format {
                Format::Msgpack => read_record(Encoded::Msgpack(record), decoder, fences),
                _ => read_json(record, decoder, fences),
            };
            decoder.reject_if_failed(result, range.line, b"");
        }
    }
    Ok(())
}

fn read_lines(mut rest: &[u8], decoder: &mut Decoder, fences: &mut FenceSet) {
    let mut line = 0;
    while !rest.is_empty() {
        line += 1;
        let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
        if !rest[..end].trim_ascii().is_empty() {
            let result = read_json(&rest[..end], decoder, fences);
            decoder.reject_if_failed(result, line, b"");
        }
        rest = &rest[next..];
    }
}

fn read_json(record: &[u8], decoder: &mut Decoder, fences: &mut FenceSet) -> DecodeResult {
    let text = decoder.text(record)?;
    read_record(Encoded::Json(&text), decoder, fences)
}

fn read_record(encoded: Encoded, decoder: &mut Decoder, fences: &mut FenceSet) -> DecodeResult {
    /// The two keys that tell a query record from GeoJSON.
    #[derive(serde::Deserialize)]
    #[serde(expecting = "a query record, or GeoJSON")]
    struct KindKeys {
        op: Option<Json>,
        r#type: Option<Json>,
    }
    // A large polygon is not gone through twice to find out what it is.
    if matches!(encoded, Encoded::Json(text) if text.starts_with(r#"{"op":"query""#)) {
        return decoder.decode_record(encoded);
    }
    match encoded.read().map_err(Fault::Syntax.with_cause())? {
        KindKeys { op: None, r#type: Some(_) } => {
            add_geojson(fences, &encoded.read().map_err(Fault::Syntax.with_cause())?).map_err(Fault::Query.with_cause())
        }
        KindKeys { op: Some(op), .. } if op == "cancel" => decoder.decode_record(encoded),
        KindKeys { op: Some(op), .. } if op != "query" => {
            Err((Fault::Query, format!("a file of queries cannot hold the op {op}")))
        }
        _ => decoder.decode_as_query(encoded, &encoded.read().map_err(Fault::Syntax.with_cause())?),
    }
}
