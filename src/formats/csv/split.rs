//! Finds a table's header, and then where its rows end.

use super::decode::CsvRows;
use super::syntax::{RowEnd, cells, likeliest_delimiter, scan_row};
use crate::formats::decoding::{DecodeSettings, Items, LineSplitter, SNIFFED_BYTES, SplitResult, Splitter};
use crate::formats::fields::{parse_lenient, rank};
use crate::formats::ndjson::{NdjsonSplitter, recorded_json};
use crate::formats::nmea::{NmeaSplitter, has_sentence};
use crate::formats::options::{Delivery, FieldRole, Purpose};
use crate::formats::others;
use crate::formats::rows::{HEADER_LINES, Header, ROWS_BELOW, Table};
use crate::text::{count_lines, is_binary, line_end};
use std::{borrow::Cow, ops::Range, sync::Arc};

const LOST_LINE_ENDS: &str =
    "the header and the rows are all on one line; curl -d removes line ends, so send a file with --data-binary @FILE";

pub(crate) struct CsvSplitter {
    settings: Arc<DecodeSettings>,
    delivery: Delivery,
    lines: LineSplitter,
    stage: Stage,
}

enum Stage {
    BeforeHeader,
    Rows(Arc<Table>, u8),
    /// The input was taken for a table by its first line, but a record of another format came before any header.
    Other(Box<dyn Splitter>),
}

impl CsvSplitter {
    pub fn new(settings: Arc<DecodeSettings>, delivery: Delivery) -> CsvSplitter {
        CsvSplitter { settings, delivery, lines: LineSplitter::default(), stage: Stage::BeforeHeader }
    }

    /// The stage that follows the titles and the header, and how many bytes those take. `None` until enough text has
    /// come.
    fn find_start(&self, text: &[u8], is_all: bool) -> Result<Option<(Stage, usize)>, String> {
        let DecodeSettings { options, context, path_fields, .. } = &*self.settings;
        let is_numbered =
            options.columns.is_some() && options.given_columns().iter().all(|(_, it)| it.parse::<usize>().is_ok());
        let may_be_nmea = options.format.is_none() && !is_numbered && options.purpose == Purpose::Reports;
        let nmea = || Ok(Some((Stage::Other(Box::new(NmeaSplitter::new(self.delivery, &self.settings))), 0)));
        let lines: Vec<(Range<usize>, Cow<str>)> = filled_lines(text, is_all).take(HEADER_LINES + ROWS_BELOW).collect();
        let is_enough = is_all || lines.len() == HEADER_LINES + ROWS_BELOW || text.len() >= SNIFFED_BYTES;
        let (mut named_delimiter, mut widest) = (None, Vec::new());
        for (index, (range, line)) in lines.iter().enumerate().take(HEADER_LINES) {
            if options.format.is_none() && (line.starts_with("{\"") || recorded_json(line.as_bytes()).is_some()) {
                return Ok(Some((Stage::Other(Box::new(NdjsonSplitter::default())), 0)));
            } else if may_be_nmea && has_sentence(line.as_bytes()) {
                return nmea();
            } else if let Some(&[delimiter, ..]) = line.trim_start_matches('"').strip_prefix("sep=").map(str::as_bytes)
            {
                named_delimiter = Some(delimiter).filter(u8::is_ascii);
                continue;
            }
            if line.contains('\0') {
                continue;
            }
            let delimiter = named_delimiter.unwrap_or_else(|| likeliest_delimiter(line));
            let own = cells(line.trim_start_matches(['#', '\u{feff}']), delimiter);
            let names = Header::names_in(&own);
            if !is_numbered && line_end(text).is_none() && self.has_values_after_names(&names) {
                return Err(LOST_LINE_ENDS.into());
            }
            let below: Vec<_> =
                lines[index + 1..].iter().take(ROWS_BELOW).map(|(_, line)| cells(line, delimiter)).collect();
            // Any title has spaces, so they count only if the next line has about as many.
            let is_title = delimiter == b' '
                && below.first().is_none_or(|next| !(own.len()..=own.len() + 1).contains(&next.len()));
            let header = Header::of(&own, &below, options, context.space)
                .filter(|_| !is_title || below.is_empty() && is_numbered);
            // A stream does not wait for more than its first row.
            let wanted = if self.delivery == Delivery::Live {
                header.as_ref().map_or(1, |it| it.lines.min(1))
            } else {
                ROWS_BELOW
            };
            if below.len() < wanted && !is_enough {
                return Ok(None);
            } else if let Some(header) = header {
                let length = header.lines.checked_sub(1).map_or(range.start, |last| lines[index + last].0.end);
                let table = header.into_table(Some(delimiter)).with_path(path_fields);
                return Ok(Some((Stage::Rows(Arc::new(table), delimiter), length)));
            } else if names.len() > widest.len() && (delimiter != b' ' || !is_title) {
                widest = names;
            }
        }
        let start = &text[..text.len().min(SNIFFED_BYTES)];
        match others::in_text(start) {
            _ if !is_enough => Ok(None),
            _ if may_be_nmea && has_sentence(start) => nmea(),
            Some(advice) => Err(advice.into()),
            None if is_binary(start) => Err(others::BINARY.into()),
            None => Err(Header::missing(&widest, options)),
        }
    }

    /// Whether a line begins like a header and goes on with values.
    fn has_values_after_names(&self, cells: &[String]) -> bool {
        let Some(first_number) = cells.iter().position(|cell| parse_lenient(cell).is_some()) else { return false };
        let roles = [FieldRole::Id, FieldRole::Time, FieldRole::X, FieldRole::Y];
        let has_role =
            |name: &&String| roles.iter().any(|&role| rank(role, self.settings.context.space, name).is_some());
        cells[..first_number].iter().filter(has_role).count() >= 2
    }
}

impl Splitter for CsvSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        match &mut self.stage {
            Stage::BeforeHeader if text.is_empty() => Ok(None),
            Stage::BeforeHeader => {
                let Some((stage, length)) = self.find_start(text, is_all)? else { return Ok(None) };
                self.stage = stage;
                // These lines hold no records, but count in the line numbers of those.
                Ok(Some(Box::new(Items { lines: count_lines(&self.lines.take(text, length)), ..Items::default() })))
            }
            Stage::Rows(table, delimiter) => {
                let wrap = |bytes| CsvRows { bytes, table: table.clone(), delimiter: *delimiter };
                Ok(self.lines.next(text, is_all, |lines| whole_rows(lines, *delimiter), wrap))
            }
            Stage::Other(splitter) => splitter.next(text, is_all),
        }
    }
}

/// Each whole line that has more than delimiters, with where it begins and where the next does.
fn filled_lines(text: &[u8], is_all: bool) -> impl Iterator<Item = (Range<usize>, Cow<'_, str>)> {
    let mut next = 0;
    let lines = std::iter::from_fn(move || {
        let (start, rest) = (next, Some(&text[next..]).filter(|rest| !rest.is_empty())?);
        let (end, length) = line_end(rest).or(is_all.then_some((rest.len(), rest.len())))?;
        next += length;
        // The first cells of a long row show enough.
        Some((start..next, String::from_utf8_lossy(&rest[..end.min(4 * SNIFFED_BYTES)])))
    });
    lines.filter(|(_, line)| line.contains(|letter: char| !letter.is_whitespace() && !",;|\"".contains(letter)))
}

/// How many bytes of some whole lines are whole rows. Only a row with a quote can span lines, and needs a close look.
fn whole_rows(text: &[u8], delimiter: u8) -> usize {
    let mut at = 0;
    while let Some(quote) = memchr::memchr(b'"', &text[at..]) {
        at += memchr::memrchr2(b'\n', b'\r', &text[at..at + quote]).map_or(0, |end| end + 1);
        match scan_row(&text[at..], delimiter, false, |_, _| ()) {
            RowEnd::Valid(_, next) | RowEnd::Broken(_, next) => at += next,
            RowEnd::NeedsMore => return at,
        }
    }
    text.len()
}
