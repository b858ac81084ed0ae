//! Files of queries: query records in any format, GeoJSON, or a table of places.

use super::decode::{Body, Decoder, Encoded, Outcome, Reading, Span};
use super::places::Places;
use super::split::{Splitter, sniff};
use super::{Context, Fault, Format, InputOptions, table, unpack};
use crate::model::Block;
use serde_json::Value as Json;
use std::path::Path;

#[derive(Default)]
pub(crate) struct QueryFile {
    pub block: Block,
    /// Each names the file.
    pub warnings: Vec<String>,
    pub errors: Vec<String>,
}

/// Lists every error. `id_property` names the property or the column that holds the ids.
pub(crate) fn read_queries(
    path: &Path,
    id_property: Option<&str>,
    options: &InputOptions,
    context: &Context,
) -> QueryFile {
    parse_queries(&path.display().to_string(), unpack::read_bytes(path), id_property, options, context)
}

/// As [`read_queries`], for a file that has been read and unpacked.
pub(crate) fn parse_queries(
    name: &str,
    text: std::io::Result<Vec<u8>>,
    id_property: Option<&str>,
    options: &InputOptions,
    context: &Context,
) -> QueryFile {
    let text = text.map(|bytes| in_utf8(bytes, options));
    // The other options describe the locations.
    let options = InputOptions { timezone: options.timezone.clone(), ..InputOptions::default() };
    let (reading, mut file) = (Reading { options, context: context.clone(), order: None }, QueryFile::default());
    let mut places = Places::new(id_property, context.space);
    let mut decoder = Decoder::new(&reading, &mut file.block);
    let read = text.map_err(|error| error.to_string()).and_then(|bytes| read_all(bytes, &mut decoder, &mut places));
    let decoded = decoder.decoded;
    file.errors.extend(decoded.rejects.iter().map(|reject| format!("{name}:{}: {}", reject.line, reject.cause)));
    let (warnings, errors) = places.register(&context.rules(), &mut file.block);
    file.errors.extend(errors.into_iter().chain(read.err()).map(|error| format!("{name}: {error}")));
    let is_idle = file.block.is_empty() && file.errors.is_empty();
    let warnings = decoded.notes.into_iter().chain(warnings).chain(is_idle.then(|| "it holds no query".into()));
    file.warnings.extend(warnings.map(|warning| format!("{name}: {warning}")));
    file
}

/// `--encoding` may be meant for the locations alone, so it applies only to text that is not UTF-8.
fn in_utf8(bytes: Vec<u8>, options: &InputOptions) -> Vec<u8> {
    let is_foreign = || str::from_utf8(&bytes).is_err() && !matches!(sniff(&bytes, true), Ok(Some(Format::Msgpack)));
    let encoding = options.encoding.filter(|_| is_foreign());
    let text = encoding.and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(&bytes));
    text.map(|text| text.into_owned().into_bytes()).unwrap_or(bytes)
}

fn read_all(mut bytes: Vec<u8>, decoder: &mut Decoder, places: &mut Places) -> Result<(), String> {
    let mut splitter = match sniff(&bytes, true)?.unwrap_or(Format::Ndjson) {
        Format::Csv => return places.add_table(&decoder.text(&bytes).map_err(|(_, cause)| cause)?),
        Format::Gpx => return Err("it is XML; save the shapes as GeoJSON".into()),
        format => Splitter::plain(format, "", false, usize::MAX),
    };
    while let Some(body) = splitter.next(&mut bytes, true)? {
        let spans = match &body {
            Body::Json(_, spans) | Body::Msgpack(_, spans) => spans,
            _ => &lines(body.bytes()),
        };
        for Span { bytes: range, line } in spans {
            let record = &body.bytes()[range.clone()];
            let outcome = match body {
                Body::Msgpack(..) => read_one(Encoded::Msgpack(record), decoder, places),
                _ => decoder.text(record).and_then(|text| read_one(Encoded::Json(&text), decoder, places)),
            };
            decoder.conclude(outcome, *line, b"");
        }
    }
    Ok(())
}

fn lines(bytes: &[u8]) -> Vec<Span> {
    let (mut spans, mut start) = (Vec::new(), 0);
    for line in 1.. {
        let (end, next) = table::line_end(&bytes[start..]).unwrap_or((bytes.len() - start, 0));
        spans.extend(
            (!bytes[start..start + end].trim_ascii().is_empty()).then_some(Span { bytes: start..start + end, line }),
        );
        start += next;
        if next == 0 {
            break;
        }
    }
    spans
}

fn read_one(encoded: Encoded, decoder: &mut Decoder, places: &mut Places) -> Outcome {
    #[derive(serde::Deserialize)]
    #[serde(expecting = "a query record, or GeoJSON")]
    struct Sort {
        op: Option<Json>,
        r#type: Option<Json>,
    }
    // A large polygon is not gone through twice to find out what it is.
    if matches!(encoded, Encoded::Json(text) if text.starts_with(r#"{"op":"query""#)) {
        return decoder.record(encoded);
    }
    match encoded.read().map_err(Fault::Syntax.because())? {
        Sort { op: None, r#type: Some(_) } => {
            places.add_geojson(&encoded.read().map_err(Fault::Syntax.because())?).map_err(Fault::Query.because())
        }
        Sort { op: Some(op), .. } if op == "cancel" => decoder.record(encoded),
        Sort { op: Some(op), .. } if op != "query" => {
            Err((Fault::Query, format!("a file of queries cannot hold the op {op}")))
        }
        _ => decoder.query_record(encoded, &encoded.read().map_err(Fault::Syntax.because())?),
    }
}
