//! Reads whole files of queries, whatever their kind.

use super::feature::Features;
use super::fence_set::FenceSet;
use super::flags::QueryFileOptions;
use super::ids::TakenIds;
use super::json::ValueReader;
use super::table::add_table;
use crate::formats::decoding::{DecodeSettings, Decoder, Fault, Splitter};
use crate::formats::json::JsonSplitter;
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::options::{Context, Format, InputOptions};
use crate::formats::record::Encoded;
use crate::formats::stream::sniff;
use crate::model::{Block, Id};
use crate::text::{line_end, read_bytes, transcode_exactly};
use serde::de::IgnoredAny;
use std::{io, path::Path};

const BINARY: &str = "it is binary data of a kind that is not read; save the shapes as GeoJSON or CSV";

#[derive(Default)]
pub(crate) struct QueryFile {
    pub block: Block,
    /// Each warning and each error begins with the file's name.
    pub warnings: Vec<String>,
    pub errors: Vec<String>,
}

/// Reads files in turn. It remembers their ids, so that a later file replaces no query by accident.
pub(crate) struct QueryFileReader<'a> {
    options: &'a QueryFileOptions,
    input: &'a InputOptions,
    context: &'a Context,
    taken: TakenIds,
}

impl<'a> QueryFileReader<'a> {
    pub fn new(options: &'a QueryFileOptions, input: &'a InputOptions, context: &'a Context) -> QueryFileReader<'a> {
        QueryFileReader { options, input, context, taken: TakenIds::default() }
    }

    /// Goes on after an error, so as to list them all. No file may follow one that `is_last`.
    pub fn read(&mut self, path: &Path, is_last: bool) -> QueryFile {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        self.parse(&path.display().to_string(), &stem, read_bytes(path), is_last)
    }

    /// Reads an unpacked body for a server that has the queries `registered`.
    pub fn read_upload(mut self, body: io::Result<Vec<u8>>, registered: Vec<Id>) -> QueryFile {
        self.taken = TakenIds::new("the server", registered);
        self.parse("the file", "upload", body, true)
    }

    fn parse(&mut self, name: &str, file_stem: &str, text: io::Result<Vec<u8>>, is_last: bool) -> QueryFile {
        let mut file = QueryFile::default();
        // The other options describe the locations.
        let own_options = InputOptions { timezone: self.input.timezone.clone(), ..InputOptions::default() };
        let settings = DecodeSettings::new(own_options, self.context.clone());
        let mut decoder = Decoder::new(&settings, &mut file.block);
        let mut features = Features::default();
        let id_name = self.options.query_id.as_deref();
        let mut values = ValueReader { decoder: &mut decoder, features: &mut features, id_name };
        let result = match text {
            Ok(bytes) => read_all(apply_encoding(bytes, self.input), &mut values),
            Err(error) => Err(error.to_string()),
        };
        let decoded = decoder.decoded;
        let fences = FenceSet { options: self.options, rules: self.context.rules(), taken: &self.taken, file_stem };
        let (mut warnings, errors) = fences.compile(features, &mut file.block);
        if !is_last || !self.taken.is_empty() {
            self.taken.take(name, &file.block, &mut warnings);
        }

        for reject in decoded.rejects {
            file.errors.push(format!("{name}:{}: {}", reject.line, reject.cause));
        }
        for error in errors {
            file.errors.push(format!("{name}: {error}"));
        }
        if let Err(error) = result {
            file.errors.push(format!("{name}: {error}"));
        }
        for warning in decoded.notes.into_iter().chain(warnings.into_lines()) {
            file.warnings.push(format!("{name}: {warning}"));
        }
        if file.block.is_empty() && file.errors.is_empty() {
            file.warnings.push(format!("{name}: it holds no query"));
        }
        file
    }
}

/// `--encoding` may be meant for the locations alone, so it applies only to text that is valid in it and not in UTF-8.
fn apply_encoding(bytes: Vec<u8>, options: &InputOptions) -> Vec<u8> {
    let Some(encoding) = options.text.encoding else { return bytes };
    if str::from_utf8(&bytes).is_ok() || sniff(&bytes, true) == Ok(Some(Format::Msgpack)) {
        return bytes;
    }
    transcode_exactly(&bytes, encoding).map_or(bytes, String::into_bytes)
}

fn read_all(bytes: Vec<u8>, values: &mut ValueReader) -> Result<(), String> {
    match sniff(&bytes, true)?.unwrap_or(Format::Ndjson) {
        Format::Csv => read_table(&bytes, values),
        Format::Gpx => Err("it is XML; save the shapes as GeoJSON".into()),
        Format::Ndjson if !first_value_spans_lines(&bytes) => {
            read_lines(&bytes, values);
            Ok(())
        }
        Format::Ndjson | Format::Json => read_document(bytes, values),
        Format::Msgpack => read_msgpack(bytes, values),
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

fn read_lines(mut rest: &[u8], values: &mut ValueReader) {
    let mut line = 0;
    while !rest.is_empty() {
        line += 1;
        let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
        if !rest[..end].trim_ascii().is_empty() {
            values.read_json(&rest[..end], line);
        }
        rest = &rest[next..];
    }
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
            if !values.read_json(value, range.line) && value.contains(&b'\n') {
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
            is_first = false;
        }
    }
    Ok(())
}
