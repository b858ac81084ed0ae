//! Finds a table's header, and then where its rows end.

use super::decode::{CsvRows, HeaderLines};
use super::header::CsvHeader;
use super::syntax::{HeaderCandidate, RowEnd, header_candidates, scan_row};
use crate::formats::decoding::{DecodeSettings, LineSplitter, SNIFFED_BYTES, SplitResult, Splitter};
use crate::formats::fields::{FieldMapping, parse_lenient, rank};
use crate::formats::ndjson::{NdjsonSplitter, recorded_json};
use crate::formats::nmea::{NmeaSplitter, has_sentence};
use crate::formats::options::{Delivery, FieldRole, InputOptions};
use crate::text::{count_lines, is_binary, line_end};
use std::sync::Arc;

/// A header is looked for in this many lines that are not empty.
const HEADER_LINES: usize = 32;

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
    Rows(Arc<CsvHeader>),
    /// The input was taken for a table by its first line, but a record of another format came before any header.
    Other(Box<dyn Splitter>),
}

/// The line with which the table proper begins.
enum FirstLine {
    Header(HeaderCandidate),
    /// A row of a table that has no header, whose columns `--columns` gives by number.
    Row(HeaderCandidate),
    JsonRecord,
    NmeaSentence,
}

impl CsvSplitter {
    pub fn new(settings: Arc<DecodeSettings>, delivery: Delivery) -> CsvSplitter {
        CsvSplitter { settings, delivery, lines: LineSplitter::default(), stage: Stage::BeforeHeader }
    }

    /// Takes the header off the text, with the titles and blank lines above it.
    fn take_header(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let DecodeSettings { options, context, .. } = &*self.settings;
        let (header, length) = match find_first_line(text, is_all, &self.settings)? {
            None => return Ok(None),
            Some(FirstLine::JsonRecord) => {
                self.stage = Stage::Other(Box::new(NdjsonSplitter::default()));
                return Ok(Some(Box::new(HeaderLines(0))));
            }
            Some(FirstLine::NmeaSentence) => {
                self.stage = Stage::Other(Box::new(NmeaSplitter::new(self.delivery, &self.settings)));
                return Ok(Some(Box::new(HeaderLines(0))));
            }
            Some(FirstLine::Header(line)) => {
                (CsvHeader::new(line.names, true, line.delimiter, options, context)?, line.next)
            }
            Some(FirstLine::Row(line)) => {
                let numbers = (1..=line.names.len()).map(|number| number.to_string()).collect();
                (CsvHeader::new(numbers, false, line.delimiter, options, context)?, line.start)
            }
        };
        self.stage = Stage::Rows(Arc::new(header));
        Ok(Some(Box::new(HeaderLines(count_lines(&self.lines.take(text, length))))))
    }
}

impl Splitter for CsvSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        match &mut self.stage {
            Stage::BeforeHeader if text.is_empty() => Ok(None),
            Stage::BeforeHeader => self.take_header(text, is_all),
            Stage::Rows(header) => {
                let wrap = |bytes| CsvRows { bytes, header: header.clone() };
                Ok(self.lines.next(text, is_all, |lines| whole_rows(lines, header.delimiter), wrap))
            }
            Stage::Other(splitter) => splitter.next(text, is_all),
        }
    }
}

/// Whether a whole table has a header that names the fields of reports, or has columns that `--columns` numbers.
#[cfg(feature = "archives")]
pub(crate) fn has_header(text: &[u8], settings: &DecodeSettings) -> bool {
    find_first_line(text, true, settings).is_ok()
}

/// `None` until enough text has come.
fn find_first_line(text: &[u8], is_all: bool, settings: &DecodeSettings) -> Result<Option<FirstLine>, String> {
    let DecodeSettings { options, context, .. } = settings;
    let needed_columns = greatest_column_number(options);
    let may_be_nmea = options.format.is_none() && needed_columns.is_none();
    let mut seen = 0;
    let mut widest = Vec::new();
    for line in header_candidates(text, is_all).take(HEADER_LINES) {
        let bytes = &text[line.start..line.next];
        if options.format.is_none() && (bytes.starts_with(b"{\"") || recorded_json(bytes).is_some()) {
            return Ok(Some(FirstLine::JsonRecord));
        }
        if may_be_nmea && has_sentence(bytes) {
            return Ok(Some(FirstLine::NmeaSentence));
        }
        if needed_columns.is_none() && has_lost_line_ends(text, &line.names, settings) {
            return Err(LOST_LINE_ENDS.into());
        }
        let has_number = line.names.iter().any(|name| name.parse::<f64>().is_ok_and(f64::is_finite));
        if !has_number && FieldMapping::is_plausible(&line.names, options, context.space) {
            return Ok(Some(FirstLine::Header(line)));
        }
        if needed_columns.is_some_and(|needed| line.names.len() >= needed) {
            return Ok(Some(FirstLine::Row(line)));
        }
        seen += 1;
        if line.names.len() > widest.len() {
            widest = line.names;
        }
    }
    if !is_all && seen < HEADER_LINES && text.len() < SNIFFED_BYTES {
        return Ok(None);
    }
    let start = &text[..text.len().min(SNIFFED_BYTES)];
    if may_be_nmea && has_sentence(start) {
        return Ok(Some(FirstLine::NmeaSentence));
    }
    if is_binary(start) {
        return Err("it is binary data, in no format that is read; save it as CSV, JSON or Parquet".into());
    }
    if header_candidates(text, true).next().is_some_and(|line| has_lost_line_ends(text, &line.names, settings)) {
        return Err(LOST_LINE_ENDS.into());
    }
    let cause = FieldMapping::new(&widest, options, context).err().unwrap_or_else(|| "its first row is data".into());
    Err(format!("no header was recognised: {cause}. With no header, give numbers: --columns id=1,t=2,lon=3,lat=4"))
}

/// Whether the text is one line that begins like a header and goes on with values.
fn has_lost_line_ends(text: &[u8], cells: &[String], settings: &DecodeSettings) -> bool {
    let Some(first_number) = cells.iter().position(|cell| parse_lenient(cell).is_some()) else { return false };
    let has_role =
        |name: &&String| FieldRole::ALL.iter().any(|&role| rank(role, settings.context.space, name).is_some());
    line_end(text).is_none() && cells[..first_number].iter().filter(has_role).count() >= 2
}

/// `None` unless `--columns` is given, and gives all its columns by number.
fn greatest_column_number(options: &InputOptions) -> Option<usize> {
    let numbers: Option<Vec<usize>> = options.given_columns().iter().map(|(_, field)| field.parse().ok()).collect();
    numbers?.into_iter().max()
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
