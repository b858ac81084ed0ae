//! Reads whole files of queries, whatever their kind.

use super::contents::Contents;
use super::feature::{Features, quote};
use super::fence_set::FenceSet;
use super::flags::QueryFileOptions;
use super::ids::TakenIds;
use super::place::{check_areas, drop_totals};
use crate::formats::decoding::{Budget, DecodeSettings, Decoder, Limits};
use crate::formats::options::{Context, Delivery, InputOptions, Purpose};
use crate::formats::stream::{Folder, Framer, Reader};
use crate::model::{Block, Control, Id, Time};
use hashbrown::HashSet;
use std::{fs::File, io::Read, path::Path};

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
    input: InputOptions,
    context: &'a Context,
    taken: TakenIds,
}

impl<'a> QueryFileReader<'a> {
    pub fn new(options: &'a QueryFileOptions, input: &InputOptions, context: &'a Context) -> QueryFileReader<'a> {
        // The other options describe the locations.
        let (text, timezone, sheet) = (input.text.clone(), input.timezone.clone(), options.query_sheet.clone());
        let input = InputOptions { purpose: Purpose::Zones, text, timezone, sheet, ..InputOptions::default() };
        QueryFileReader { options, input, context, taken: TakenIds::default() }
    }

    /// Reads a file or a folder. It goes on after an error, so as to list them all. No file may follow one that
    /// `is_last`.
    pub fn read(&mut self, path: &Path, is_last: bool) -> QueryFile {
        let (name, file_stem) = (path.to_string_lossy(), path.file_stem().unwrap_or_default().to_string_lossy());
        let budget = Budget::new(Limits::COMMAND);
        self.parse([&name, &file_stem], &budget, is_last, |reader, contents| {
            if !path.is_dir() {
                return reader.read_file(path, &budget, contents);
            }
            for file in Folder::list(path, Purpose::Zones)?.files {
                let name = file.strip_prefix(path).unwrap_or(&file).display().to_string();
                contents.features.layers.push(name.clone());
                reader.read_file(&file, &budget, contents).map_err(|cause| format!("{name}: {cause}"))?;
            }
            Ok(())
        })
    }

    /// Reads the contents of a file that a program in this process hands over. No file may follow.
    pub fn read_given(&mut self, name: &str, bytes: Vec<u8>) -> QueryFile {
        let budget = Budget::new(Limits::COMMAND);
        self.parse([name; 2], &budget, true, |reader, contents| reader.read_bytes(bytes, &budget, contents))
    }

    /// Reads a body for a server that has the queries `registered`.
    pub fn read_upload(mut self, body: Vec<u8>, registered: Vec<Id>) -> QueryFile {
        self.taken = TakenIds::of_server(registered);
        let budget = Budget::new(Limits::SERVER);
        self.parse(["the file", "upload"], &budget, true, |reader, contents| reader.read_bytes(body, &budget, contents))
    }

    fn read_file(&self, path: &Path, budget: &Budget, contents: &mut Contents) -> Result<(), String> {
        let (mut file, mut bytes) = (File::open(path).map_err(|error| error.to_string())?, Vec::new());
        // A pipe cannot be read in place.
        if !path.is_file() {
            file.by_ref().take(budget.limits.at_once + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
            return self.read_bytes(bytes, budget, contents);
        }
        let framer = Framer::within("", Delivery::File, budget.clone(), &self.input, self.context);
        let mut reader = Reader::for_file(file, path, framer).map_err(|error| error.to_string())?;
        contents.read_chunks(|| reader.next_chunk())
    }

    fn read_bytes(&self, bytes: Vec<u8>, budget: &Budget, contents: &mut Contents) -> Result<(), String> {
        let mut framer = Framer::within("", Delivery::File, budget.clone(), &self.input, self.context);
        framer.push(&bytes);
        drop(bytes);
        framer.finish();
        contents.read_chunks(|| framer.next_chunk())
    }

    fn parse(
        &mut self,
        [name, file_stem]: [&str; 2],
        budget: &Budget,
        is_last: bool,
        read: impl FnOnce(&Self, &mut Contents) -> Result<(), String>,
    ) -> QueryFile {
        let mut file = QueryFile::default();
        let settings = DecodeSettings::new(self.input.clone(), self.context.clone());
        let mut decoder = Decoder::new(&settings, &mut file.block);
        let mut features = Features::new(budget.room(Purpose::Zones), self.context.space);
        let result = read(self, &mut Contents { decoder: &mut decoder, features: &mut features });
        let decoded = decoder.decoded;
        if let Err(too_large) = features.room.check(0) {
            return QueryFile { errors: vec![format!("{name}: {too_large}")], ..QueryFile::default() };
        }
        check_areas(&mut features);
        drop_totals(&mut features.list);
        let fences = FenceSet { options: self.options, rules: self.context.rules(), taken: &self.taken, file_stem };
        let (mut warnings, mut errors) = fences.compile(features, &mut file.block);
        if let Some(id) = repeated_id(&file.block) {
            errors.push(format!("two queries have the id {}, so one would be lost; rename it", quote(id.as_str())));
        }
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
        for warning in decoded.findings.iter().map(ToString::to_string).chain(warnings.into_lines()) {
            file.warnings.push(format!("{name}: {warning}"));
        }
        if file.block.is_empty() && file.errors.is_empty() {
            file.warnings.push(format!("{name}: it holds no query"));
        }
        file
    }
}

/// A query may replace an earlier one only if it has a time, or comes after that one's cancellation.
fn repeated_id(block: &Block) -> Option<&Id> {
    let mut ids = HashSet::new();
    for (row, control) in block.controls() {
        match control {
            Control::Query(query) if block.times()[*row as usize] == Time::NONE && !ids.insert(&query.id) => {
                return Some(&query.id);
            }
            Control::Cancel(id) => drop(ids.remove(id)),
            _ => {}
        }
    }
    None
}
