//! Finds where records end, in each format. A splitter takes whole records off the front of the text so far.

mod gpx;
mod json;
mod lines;
mod msgpack;

pub(super) use gpx::TrackPoint;

use super::decode::{Body, Columns};
use super::names::Mapping;
use super::{Context, Format, InputOptions, table};
use std::sync::Arc;

/// A longer record is skipped without being held.
pub(super) const MAX_RECORD: usize = 32 << 20;
/// A header is looked for in this many lines that are not empty.
const HEADER_LINES: usize = 32;
const SNIFFED_BYTES: usize = 256 << 10;

pub(super) enum Splitter {
    Lines(lines::Lines),
    Json(json::Documents),
    Msgpack(msgpack::Values),
    Gpx(Box<gpx::Tracks>),
}

/// What the first bytes say. `None` until there are enough.
pub(super) fn sniff(text: &[u8], is_all: bool) -> Result<Option<Format>, String> {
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
        [0x80..=0x9f, ..] | [0xdc..=0xdf, 0, ..] => Some(Format::Msgpack),
        [b'<', ..] => Some(Format::Gpx),
        [b'[', rest @ ..] => match rest.trim_ascii_start().first() {
            Some(first) => Some(if b"{[]".contains(first) { Format::Json } else { Format::Csv }),
            None => is_all.then_some(Format::Json),
        },
        [0x1e, ..] => Some(Format::Json),
        [b'{', ..] => json::sniff(start, is_enough),
        _ => Some(Format::Csv),
    })
}

impl Splitter {
    /// For any format but CSV. With `unwraps`, the items of a feature collection or the like are the records.
    pub fn plain(format: Format, name: &str, unwraps: bool, limit: usize) -> Splitter {
        match format {
            Format::Csv | Format::Ndjson => Splitter::Lines(lines::Lines::new(None, limit)),
            Format::Json => Splitter::Json(json::Documents::new(unwraps, limit)),
            Format::Msgpack => Splitter::Msgpack(msgpack::Values::default()),
            Format::Gpx => Splitter::Gpx(Box::new(gpx::Tracks::new(name))),
        }
    }

    /// Takes a table's header off the text, and gives the lines that it took. `None` until enough has come.
    pub fn table(
        text: &mut Vec<u8>,
        is_all: bool,
        options: &InputOptions,
        context: &Context,
    ) -> Result<Option<(Splitter, u64)>, String> {
        let given = options.columns.as_ref().map_or(&[][..], |columns| &columns.0);
        let by_number = given
            .iter()
            .map(|(_, field)| field.parse::<usize>().ok())
            .try_fold(0, |most, number| Some(most.max(number?)));
        let by_number = by_number.filter(|_| !given.is_empty());
        let (mut seen, mut widest) = (0, Vec::new());
        let mut candidates = table::candidates(text, is_all).take(HEADER_LINES);
        let header = loop {
            let Some(line) = candidates.next() else { break None };
            if options.format.is_none() && text[line.start..].starts_with(b"{\"") {
                return Ok(Some((Splitter::plain(Format::Ndjson, "", true, MAX_RECORD), 0)));
            }
            let is_header = Mapping::is_plausible(&line.names, options, context.space)
                && !line.names.iter().any(|name| name.parse::<f64>().is_ok_and(f64::is_finite));
            if is_header || by_number.is_some_and(|needed| line.names.len() >= needed) {
                break Some((line, is_header));
            }
            seen += 1;
            widest = if line.names.len() > widest.len() { line.names } else { widest };
        };
        drop(candidates);
        let Some((mut line, is_header)) = header else {
            if !is_all && seen < HEADER_LINES && text.len() < SNIFFED_BYTES {
                return Ok(None);
            }
            let cause = Mapping::new(&widest, options, context).err().unwrap_or_else(|| "its first row is data".into());
            return Err(format!(
                "no header was recognised: {cause}. With no header, give numbers: --columns id=1,t=2,lon=3,lat=4"
            ));
        };
        if !is_header {
            line.names = (1..=line.names.len()).map(|number| number.to_string()).collect();
        }
        let columns = Arc::new(Columns::new(line.names, is_header, line.delimiter, options, context)?);
        let mut lines = lines::Lines::new(Some(columns), MAX_RECORD);
        let skipped = table::count_lines(&lines.take(text, if is_header { line.next } else { line.start }));
        Ok(Some((Splitter::Lines(lines), skipped)))
    }

    /// `None` when it needs more text. With `is_all` it takes whatever is left.
    pub fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> Result<Option<Body>, String> {
        match self {
            Splitter::Lines(lines) => Ok(lines.next(text, is_all)),
            Splitter::Json(documents) => documents.next(text, is_all),
            Splitter::Msgpack(values) => values.next(text, is_all),
            Splitter::Gpx(tracks) => tracks.next(text, is_all),
        }
    }
}

/// The first `length` bytes. They keep the buffer, and only the short rest is copied.
fn take_front(text: &mut Vec<u8>, length: usize) -> Vec<u8> {
    let rest = text.split_off(length);
    std::mem::replace(text, rest)
}

fn too_large(limit: usize) -> String {
    format!("the record is larger than the limit of {} MB", limit >> 20)
}
