//! The typed rows of one sheet of an Excel workbook. Lines are the rows.

use super::zip::Archive;
use crate::formats::decoding::{DecodeSettings, Items, Room, WholeFile, damaged, guarded};
use crate::formats::fields::{TypedCell, mentions};
use crate::formats::options::{InputOptions, Purpose};
use crate::formats::roles::Finding;
use crate::formats::rows::{HEADER_LINES, Header, ROWS_BELOW, Row};
use crate::text::{excerpt, listed};
use calamine::{DataRef, Dimensions, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use std::{io::BufReader, sync::Arc};

const KIND: &str = "Excel workbook";
const DAY_MILLIS: i64 = 86_400_000;

/// The rows that are not empty, and the number of each from 0.
#[derive(Default)]
struct Sheet {
    rows: Vec<Vec<TypedCell<'static>>>,
    numbers: Vec<u32>,
}

fn sheet_flag(options: &InputOptions) -> &'static str {
    if options.purpose == Purpose::Zones { "--query-sheet" } else { "--sheet" }
}

/// The sheet or layer that the flag names, or numbers from 1. Without the flag, all of them.
pub(crate) fn choose_sheets<'a>(names: &'a [String], options: &InputOptions) -> Result<&'a [String], String> {
    let Some(wanted) = &options.sheet else { return Ok(names) };
    let by_name = names.iter().position(|name| name.to_lowercase() == wanted.to_lowercase());
    let by_number = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < names.len());
    let missing = || format!("{} names {}, but there are only {}", sheet_flag(options), excerpt(wanted), listed(names));
    by_name.or_else(by_number).map(|index| &names[index..=index]).ok_or_else(missing)
}

/// Reads the first sheet that has a header. One workbook may hold both positions and zones, so for zones one with
/// radii or shapes comes first.
pub(crate) fn read_workbook(file: &WholeFile, archive: &Archive, settings: &DecodeSettings) -> Result<Items, String> {
    let DecodeSettings { options, context, budget, .. } = settings;
    archive.verify(budget.at_once())?;
    let mut book = guarded(KIND, || Xlsx::new(BufReader::new(file.at(0))).map_err(|error| damaged(KIND, error)))?;
    let mut sheets: Vec<_> = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).collect();
    sheets.sort_by_key(|sheet| sheet.visible != SheetVisible::Visible);
    let names: Vec<String> = sheets.into_iter().map(|sheet| sheet.name.clone()).collect();

    let (mut chosen, mut widest) = (None, Vec::new());
    for name in choose_sheets(&names, options)? {
        let sheet = guarded(KIND, || read_sheet(&mut book, name, &budget.room(options.purpose)))?;
        let header_at = |index: usize| {
            let below = &sheet.rows[index + 1..sheet.rows.len().min(index + 1 + ROWS_BELOW)];
            Some((index, Header::of(&sheet.rows[index], below, options, context.space)?))
        };
        let Some((index, header)) = (0..sheet.rows.len().min(HEADER_LINES)).find_map(header_at) else {
            let lines = sheet.rows.iter().take(HEADER_LINES).map(|row| Header::names_in(row));
            widest = lines.chain([widest]).max_by_key(Vec::len).unwrap_or_default();
            continue;
        };
        let has_shape = sheet.rows.last().into_iter().flatten().any(|cell| cell.shape().is_some());
        let is_sure = options.purpose == Purpose::Reports
            || has_shape
            || header.names.iter().any(|name| mentions(name, "radius"));
        if is_sure || chosen.is_none() {
            chosen = Some((name, sheet, index + header.lines, header));
        }
        if is_sure {
            break;
        }
    }
    let (name, sheet, first_row, header) = chosen.ok_or_else(|| Header::missing(&widest, options))?;
    let (table, mut items) = (Arc::new(header.into_table(None).with_path(&settings.path_fields)), Items::default());
    if names.len() > 1 && options.sheet.is_none() {
        let others = names.iter().filter(|other| *other != name).cloned().collect();
        items.findings.push(Finding::Sheet { read: name.clone(), others, flag: sheet_flag(options) });
    }
    for (cells, number) in sheet.rows.into_iter().zip(sheet.numbers).skip(first_row) {
        if !Header::is_no_row(Row { table: &table, cells: &cells }) {
            items.push(u64::from(number) + 1, &table, cells);
        }
    }
    Ok(items)
}

fn read_sheet(book: &mut Xlsx<BufReader<WholeFile>>, name: &str, room: &Room) -> Result<Sheet, String> {
    let unreadable = |error: XlsxError| damaged(KIND, error);
    let (mut sheet, mut cells) = (Sheet::default(), book.worksheet_cells_reader(name).map_err(unreadable)?);
    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
        let ((number, column), value) = (cell.get_position(), typed(cell.get_value()));
        if sheet.numbers.last().is_some_and(|&last| last > number) || number >= 1 << 20 || column >= 1 << 14 {
            return Err(damaged(KIND, "a cell is out of order, or lies outside the sheet"));
        } else if value.is_blank() {
            continue;
        } else if sheet.numbers.last() != Some(&number) {
            sheet.numbers.push(number);
            sheet.rows.push(Vec::new());
        }
        sheet.put(sheet.rows.len() - 1, column as usize, value, room)?;
    }
    drop(cells);
    // Cells that are merged downwards show their value in each row. A title is merged sideways, and stays one cell.
    for Dimensions { start: (top, column), end: (bottom, _) } in
        book.merge_cells_by_sheet_name(name).map_err(unreadable)?
    {
        let (Ok(first), column) = (sheet.numbers.binary_search(&top), column as usize) else { continue };
        let Some(value) = sheet.rows[first].get(column).cloned() else { continue };
        for row in first + 1..sheet.numbers.partition_point(|&number| number <= bottom) {
            sheet.put(row, column, value.clone(), room)?;
        }
    }
    Ok(sheet)
}

impl Sheet {
    /// One shared string may fill any number of cells, so each takes room.
    fn put(&mut self, row: usize, column: usize, value: TypedCell<'static>, room: &Room) -> Result<(), String> {
        let cells = &mut self.rows[row];
        room.take(value.size() + column.saturating_sub(cells.len()) as u64 * TypedCell::Null.size())?;
        cells.resize(cells.len().max(column + 1), TypedCell::Null);
        cells[column] = value;
        Ok(())
    }
}

/// People type numbers and dates as text too, so a text is read as that of CSV is.
fn typed(cell: &DataRef) -> TypedCell<'static> {
    let plain = |text: &str| TypedCell::Plain(text.trim().to_owned().into());
    match cell {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => plain(text),
        DataRef::SharedString(text) => plain(text),
        DataRef::Int(number) => TypedCell::Integer(*number),
        DataRef::Float(number) => TypedCell::Float(*number),
        DataRef::Bool(flag) => TypedCell::Bool(*flag),
        DataRef::DateTime(date) => typed_date(date).unwrap_or_else(|| plain("#DATE!")),
        DataRef::Error(error) => plain(&error.to_string()),
        DataRef::Empty => TypedCell::Null,
    }
}

/// Excel counts days, and is exact to the millisecond.
fn typed_date(cell: &ExcelDateTime) -> Option<TypedCell<'static>> {
    let all_millis = (cell.as_f64() * DAY_MILLIS as f64).round() as i64;
    let micros = all_millis.rem_euclid(DAY_MILLIS) * 1000;
    if cell.is_duration() && all_millis >= DAY_MILLIS {
        return Some(TypedCell::Plain(format!("{}s", all_millis as f64 / 1000.0).into()));
    } else if cell.as_f64() < 1.0 {
        return Some(TypedCell::TimeOfDay(micros));
    }
    // The library knows from which day the workbook counts. It may have rounded to the other side of midnight.
    let (year, month, day, hour, ..) = cell.to_ymd_hms_milli();
    let date = jiff::civil::Date::new(year as i16, month as i8, day as i8).ok()?;
    let date = if hour >= 23 && micros < 3_600_000_000 { date.tomorrow().ok()? } else { date };
    let midnight = jiff::tz::Offset::UTC.to_timestamp(date.into()).ok()?.as_microsecond();
    Some(if micros == 0 { TypedCell::Date(midnight) } else { TypedCell::Civil(midnight + micros) })
}
