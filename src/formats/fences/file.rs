//! Reads whole files of queries, whatever their kind.

use super::contents::{FileSource, read_contents, unpack};
use super::feature::Features;
use super::fence_set::FenceSet;
use super::flags::QueryFileOptions;
use super::ids::TakenIds;
use super::json::ValueReader;
use crate::formats::decoding::{Budget, DecodeSettings, Decoder, Limits};
use crate::formats::options::{Context, InputOptions};
use crate::model::{Block, Id};
use std::{io, path::Path};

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
        self.parse(Some(path), std::fs::read(path), is_last)
    }

    /// Reads a body for a server that has the queries `registered`.
    pub fn read_upload(mut self, body: Vec<u8>, registered: Vec<Id>) -> QueryFile {
        self.taken = TakenIds::new("the server", registered);
        self.parse(None, Ok(body), true)
    }

    /// An upload has no path.
    fn parse(&mut self, path: Option<&Path>, bytes: io::Result<Vec<u8>>, is_last: bool) -> QueryFile {
        let (name, file_stem, limits) = match path {
            Some(path) => {
                (path.to_string_lossy(), path.file_stem().unwrap_or_default().to_string_lossy(), Limits::COMMAND)
            }
            None => ("the file".into(), "upload".into(), Limits::SERVER),
        };
        let (name, file_stem) = (&*name, &*file_stem);
        let budget = &Budget::new(limits);
        budget.receive(bytes.as_ref().map_or(0, Vec::len) as u64);
        let source = FileSource { path, budget, options: self.options, input: self.input };
        let mut file = QueryFile::default();
        // The other options describe the locations.
        let own_options = InputOptions { timezone: self.input.timezone.clone(), ..InputOptions::default() };
        let settings = DecodeSettings::new(own_options, self.context.clone());
        let mut decoder = Decoder::new(&settings, &mut file.block);
        let mut features = Features::new(budget.for_zones());
        let id_name = self.options.query_id.as_deref();
        let mut values = ValueReader { decoder: &mut decoder, features: &mut features, id_name };
        let result = bytes.map_err(|error| error.to_string()).and_then(|bytes| read_file(bytes, &mut values, source));
        let decoded = decoder.decoded;
        if let Err(too_large) = features.room.check(0) {
            return QueryFile { errors: vec![format!("{name}: {too_large}")], ..QueryFile::default() };
        }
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

fn read_file(bytes: Vec<u8>, values: &mut ValueReader, source: FileSource) -> Result<(), String> {
    let bytes = unpack(bytes, source.budget)?;
    #[cfg(feature = "archives")]
    if super::archive::is_archive(&bytes) {
        return super::archive::add_archive(values, bytes, source);
    }
    read_contents(bytes, values, source)
}
