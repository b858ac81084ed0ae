//! Sorts what a framer finds in a file of queries into query records and features.

use super::feature::{Feature, Features, FileKind, Property, quote};
use super::place::read_place;
use super::query_options::is_setting;
use crate::formats::decoding::{Decoder, Fault, Item, NOT_TEXT, PROPERTY_BYTES};
use crate::formats::fields::TypedCell;
use crate::formats::others::BINARY;
use crate::formats::record::Encoded;
use crate::formats::rows::Row;
use crate::formats::stream::{Chunk, InputError};
use serde::de::IgnoredAny;

/// What a query record takes beside its text, or a bad one with its message.
pub(super) const RECORD_BYTES: u64 = 512;

/// Query records go to the decoder, and fences to the features.
pub(super) struct Contents<'a, 'd> {
    pub decoder: &'a mut Decoder<'d>,
    pub features: &'a mut Features,
}

impl Contents<'_, '_> {
    pub fn read_chunks(&mut self, mut next: impl FnMut() -> Result<Option<Chunk>, InputError>) -> Result<(), String> {
        let mut lines = 0;
        while let Some(chunk) = next().map_err(|error| error.to_string())? {
            let (mut outcome, mut is_member) = (Ok(true), false);
            let own_lines = chunk.visit(&mut |line, item, raw| {
                is_member |= matches!(item, Item::Member(_));
                if outcome == Ok(true) {
                    outcome = self.read_item(if is_member { line } else { lines + line }, item, raw);
                }
                outcome == Ok(true)
            });
            lines = if is_member { own_lines } else { lines + own_lines };
            if !outcome? {
                break;
            }
        }
        Ok(())
    }

    /// False if the rest of the file is not worth reading.
    fn read_item(&mut self, line: u64, item: Item, raw: &[u8]) -> Result<bool, String> {
        match item {
            Item::Row(row) => self.add_row(line, row)?,
            // After a slip in the brackets, the rest falls into pieces whose errors would bury the true one.
            Item::Json { .. } => return Ok(self.read_json(raw, line)? || !raw.contains(&b'\n')),
            Item::Msgpack => {
                let is_first = self.features.list.is_empty() && self.decoder.block.is_empty();
                let result = self.read_value(Encoded::Msgpack(raw), line);
                // Many binary files begin as MessagePack does.
                let is_map = matches!(raw, [0x80..=0x8f | 0xde | 0xdf, ..]);
                if is_first && (!is_map || matches!(result, Err((Fault::Syntax, _)))) {
                    return Err(BINARY.into());
                }
                self.decoder.reject_if_failed(result, line, b"");
            }
            Item::Bad(_, cause) => {
                let feature = self.features.begin(FileKind::Layer, format!("line {line}"), Vec::new());
                self.features.push(Feature { fault: Some(cause.into()), ..feature })?;
            }
            Item::NoPosition(_) => {}
            Item::Finding(finding) => self.decoder.note(finding.clone()),
            Item::Member(name) => self.features.layers.push(name.into()),
        }
        self.features.room.check(0).map(|()| true)
    }

    /// Reads a value that begins on `line`. False if it is not JSON, and an error if the file is too large.
    fn read_json(&mut self, bytes: &[u8], mut line: u64) -> Result<bool, String> {
        let result = str::from_utf8(bytes).map_err(|_| (Fault::Syntax, NOT_TEXT.into())).and_then(|text| {
            let result = self.read_value(Encoded::Json(text.trim_start_matches('\u{feff}')), line);
            if result.is_err()
                && let Err(error) = serde_json::from_str::<IgnoredAny>(text)
            {
                line += (error.line() as u64).saturating_sub(1);
            }
            result
        });
        if result.is_err() {
            self.features.room.take(RECORD_BYTES)?;
        }
        let is_json = !matches!(result, Err((Fault::Syntax, _)));
        self.decoder.reject_if_failed(result, line, b"");
        self.features.room.check(0).map(|()| is_json)
    }

    /// A fault in one row goes with its feature, and is no error.
    fn add_row(&mut self, line: u64, row: Row) -> Result<(), String> {
        let table = row.table;
        self.features.room.check(row.cells.len() as u64 * PROPERTY_BYTES)?;
        let property = |(field, name): (usize, &String)| Property::new(name, row.cell(field));
        let properties = table.names.iter().enumerate().map(property).collect();
        let mut feature = match table.geometry {
            Some(_) => {
                let origin = format!("feature {}", self.features.next_number());
                self.features.begin(FileKind::Layer, origin, properties)
            }
            None => {
                self.features.begin(FileKind::Table { delimiter: table.delimiter }, format!("line {line}"), properties)
            }
        };
        feature.fault = check_length(row).err();
        if feature.fault.is_none() {
            read_place(&mut feature, table.geometry.as_ref(), self.features)?;
        }
        self.features.push(feature)
    }
}

/// A delimiter in a value that has no quotes moves all later cells to the right.
fn check_length(Row { table, cells }: Row) -> Result<(), String> {
    if table.delimiter == Some(b',') && cells.len() > table.names.len() {
        let digits = |cell: &TypedCell| cell.as_str().filter(|text| text.parse::<u32>().is_ok()).map_or(0, str::len);
        for (name, pair) in table.names.iter().zip(cells.windows(2)) {
            if is_setting(name) && digits(&pair[0]) > 0 && digits(&pair[1]) == 3 {
                let (name, number) = (quote(name), quote(&format!("{},{}", pair[0].text(), pair[1].text())));
                return Err(format!("the row has more fields than the header; if column {name} is {number}, quote it"));
            }
        }
    }
    if table.delimiter.is_some() && cells.iter().skip(table.names.len()).any(|cell| !cell.is_blank()) {
        return Err("the row has more fields than the header; a shape or a filter with commas needs quotes".into());
    }
    Ok(())
}
