//! Turns the sheets of an Excel workbook into CSV, so that they are read by the same rules. Lines are the rows.

use super::zip::Archive;
use crate::formats::csv::{CsvSplitter, has_header};
use crate::formats::decoding::{
    Budget, DecodeSettings, Notes, SplitResult, Splitter, WholeFile, damaged, guarded, unpacks_past,
};
use crate::formats::options::Delivery;
use crate::text::excerpt;
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use std::{fmt::Write, io::BufReader, sync::Arc};

const KIND: &str = "Excel workbook";
/// So much of a sheet is handed on at once.
const PIECE_BYTES: usize = 4 << 20;

pub(crate) struct Workbook {
    book: Xlsx<BufReader<WholeFile>>,
    /// The names of its worksheets, the hidden ones last.
    pub sheets: Vec<String>,
    limit: u64,
}

impl Workbook {
    pub fn open(file: &WholeFile, archive: &Archive, budget: &Budget) -> Result<Workbook, String> {
        let limit = budget.at_once();
        archive.verify(limit)?;
        let book = guarded(KIND, || Xlsx::new(BufReader::new(file.at(0))).map_err(|error| damaged(KIND, error)))?;
        let mut sheets: Vec<_> = book.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet).collect();
        sheets.sort_by_key(|sheet| sheet.visible != SheetVisible::Visible);
        let sheets = sheets.into_iter().map(|sheet| sheet.name.clone()).collect();
        Ok(Workbook { book, sheets, limit })
    }

    /// The sheet that a flag names, or numbers from 1.
    pub fn find_sheet(&self, flag: &str, wanted: &str) -> Result<String, String> {
        let by_name = self.sheets.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
        let by_number = || self.sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        let missing = || format!("{flag} names {}, but the sheets are {}", excerpt(wanted), self.list_sheets(""));
        by_name.or_else(by_number).cloned().ok_or_else(missing)
    }

    /// Says which sheet was chosen, if there are others.
    pub fn describe_choice(&self, flag: &str, sheet: &str) -> Option<String> {
        let others = self.list_sheets(sheet);
        (!others.is_empty())
            .then(|| format!("reading the sheet {}, and not {others}; {flag} changes that", excerpt(sheet)))
    }

    fn list_sheets(&self, except: &str) -> String {
        let names: Vec<String> = self.sheets.iter().filter(|name| *name != except).map(|name| excerpt(name)).collect();
        names[..names.len().min(24)].join(", ")
    }

    /// All rows that are not empty have as many fields as the widest.
    pub fn sheet_as_csv(&mut self, sheet: &str) -> Result<String, String> {
        let limit = self.limit;
        let rows = guarded(KIND, || self.read_rows(sheet).map_err(|error| damaged(KIND, error)))?;
        let rows = rows.ok_or_else(|| unpacks_past(limit))?;
        let width = rows.iter().map(|row| row.commas).max().unwrap_or(0);
        if rows.len() as u64 * u64::from(width) > limit {
            return Err(unpacks_past(limit));
        }
        let (mut text, mut lines) = (String::new(), 0);
        for row in rows {
            text.extend(std::iter::repeat_n('\n', row.number.saturating_sub(lines) as usize));
            lines = lines.max(row.number + 1);
            text += &row.text;
            text.extend(std::iter::repeat_n(',', (width - row.commas) as usize));
            text.push('\n');
        }
        Ok(text)
    }

    /// `None` if they pass the limit. One shared string may fill any number of cells.
    fn read_rows(&mut self, sheet: &str) -> Result<Option<Vec<Row>>, XlsxError> {
        let mut cells = self.book.worksheet_cells_reader(sheet)?;
        let (mut rows, mut bytes) = (Vec::<Row>::new(), 0);
        while let Some(cell) = cells.next_cell()? {
            let (number, column) = cell.get_position();
            if matches!(cell.get_value(), DataRef::Empty) {
                continue;
            }
            let row = match rows.last_mut() {
                Some(row) if row.number == number && row.commas < column => row,
                Some(row) if row.number >= number => return Err(XlsxError::Unexpected("cells are out of order")),
                _ => rows.push_mut(Row { number, commas: 0, text: String::new() }),
            };
            if number >= 1 << 20 || column >= 1 << 14 {
                return Err(XlsxError::Unexpected("a cell lies outside the sheet"));
            }
            let length = row.text.len();
            row.text.extend(std::iter::repeat_n(',', (column - row.commas) as usize));
            row.commas = column;
            write_cell(cell.get_value(), &mut row.text);
            bytes += (row.text.len() - length) as u64;
            if bytes > self.limit {
                return Ok(None);
            }
        }
        Ok(Some(rows))
    }
}

struct Row {
    /// From 0.
    number: u32,
    commas: u32,
    text: String,
}

fn write_cell(cell: &DataRef, out: &mut String) {
    let text: &str = match cell {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text,
        DataRef::SharedString(text) => text,
        DataRef::Int(number) => &number.to_string(),
        DataRef::Float(number) => &number.to_string(),
        DataRef::Bool(flag) => &flag.to_string(),
        DataRef::DateTime(date) => &spell_date(date),
        DataRef::Error(error) => &error.to_string(),
        DataRef::Empty => "",
    };
    if text.contains([',', ';', '\t', '|', '"', '\n', '\r']) {
        let _ = write!(out, "\"{}\"", text.replace('"', "\"\""));
    } else {
        out.push_str(text);
    }
}

/// A date, a time of day or both, in ISO 8601 with no zone. Excel counts days, and is exact to the millisecond.
fn spell_date(cell: &ExcelDateTime) -> String {
    let exact_millis = cell.as_f64() * 86_400_000.0;
    if cell.is_duration() && exact_millis >= 86_400_000.0 {
        return format!("{}s", exact_millis.round() / 1000.0);
    }
    let millis = (exact_millis.round() as i64).rem_euclid(86_400_000);
    let time = jiff::civil::Time::midnight().wrapping_add(jiff::SignedDuration::from_millis(millis));
    if cell.as_f64() < 1.0 {
        return time.to_string();
    }
    // The library knows from which day the workbook counts. It may have rounded to the other side of midnight.
    let (year, month, day, hour, ..) = cell.to_ymd_hms_milli();
    let Ok(mut date) = jiff::civil::Date::new(year as i16, month as i8, day as i8) else { return "#DATE!".into() };
    if hour >= 23 && time.hour() == 0 {
        date = date.tomorrow().unwrap_or(date);
    }
    if millis == 0 { date.to_string() } else { format!("{date}T{time}") }
}

/// Reads one sheet as reports.
pub(crate) struct SheetSplitter {
    csv: CsvSplitter,
    sheet: Vec<u8>,
    /// How much of the sheet has been moved to `text`.
    moved: usize,
    text: Vec<u8>,
    note: Option<String>,
}

impl SheetSplitter {
    /// Without `--sheet`, it takes the first sheet whose header names the fields of reports.
    pub fn open(file: &WholeFile, archive: &Archive, settings: &Arc<DecodeSettings>) -> Result<SheetSplitter, String> {
        let mut book = Workbook::open(file, archive, &settings.budget)?;
        let candidates = match &settings.options.sheet {
            Some(wanted) => vec![book.find_sheet("--sheet", wanted)?],
            None => book.sheets.clone(),
        };
        let mut chosen = None;
        for name in candidates {
            let text = book.sheet_as_csv(&name)?;
            if has_header(text.as_bytes(), settings) {
                chosen = Some((name, text));
                break;
            }
            // If no sheet will do, the splitter says what is wrong with the first that has anything.
            chosen = chosen.or(Some((name, text)).filter(|(_, text)| !text.is_empty()));
        }
        let (name, text) = chosen.ok_or("the sheet is empty")?;
        let note = book.describe_choice("--sheet", &name).filter(|_| settings.options.sheet.is_none());
        let csv = CsvSplitter::new(settings.clone(), Delivery::File);
        Ok(SheetSplitter { csv, sheet: text.into_bytes(), moved: 0, text: Vec::new(), note })
    }
}

impl Splitter for SheetSplitter {
    fn next(&mut self, _: &mut Vec<u8>, _: bool) -> SplitResult {
        if let Some(note) = self.note.take() {
            return Ok(Some(Box::new(Notes(vec![note]))));
        }
        loop {
            let is_all = self.moved == self.sheet.len();
            let payload = self.csv.next(&mut self.text, is_all)?;
            if payload.is_some() || is_all {
                return Ok(payload);
            }
            let end = self.sheet.len().min(self.moved + PIECE_BYTES);
            self.text.extend(&self.sheet[self.moved..end]);
            self.moved = end;
        }
    }
}
