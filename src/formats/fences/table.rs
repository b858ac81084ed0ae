//! Features from a table of places. Each row has a shape as text, or a position.

use super::feature::{Feature, Features, FileKind, Property, quote};
use super::place::{ID_NAMES, ShapeColumns, find_any};
use super::query_options::is_setting;
use super::room::{FEATURE_BYTES, PROPERTY_BYTES, Room};
use super::units::mentions;
use crate::formats::csv::syntax::{self, HeaderCandidate, RowEnd};
use crate::formats::decoding::SNIFFED_BYTES;
use crate::formats::fields::find_field;
use crate::geometry::Space;
use crate::text::count_lines;
use std::borrow::Cow;

/// The header must be among so many lines.
const HEADER_LINES: usize = 32;

struct Row<'a> {
    line: u64,
    cells: Vec<Cow<'a, str>>,
    /// Whether a stray quote has cut it short.
    is_broken: bool,
}

/// Adds every row. A fault in one row goes with its feature, and is no error.
pub(super) fn add_table(
    features: &mut Features,
    text: &str,
    id_name: Option<&str>,
    space: Space,
) -> Result<(), String> {
    let header = find_header(text, space)
        .ok_or("it is not JSON, nor a table with the columns lon, lat and radius, or a column wkt")?;
    let names = &header.names;
    let id_column = match id_name {
        Some(name) => {
            Some(find_field(names, name).ok_or_else(|| format!("it has no column {name:?}, which --query-id names"))?)
        }
        None => find_any(names, &ID_NAMES),
    };
    let rows = read_rows(text, &header, &features.room)?;
    let mut columns = ShapeColumns::new(names, space);
    // WKT has no circles.
    let has_circle =
        |row: &Row| columns.area.and_then(|area| row.cells.get(area)).is_some_and(|c| c.starts_with("CIRCLE"));
    columns.is_traccar |= rows.iter().any(has_circle);
    let usual_length = rows.iter().map(|row| row.cells.len()).min().unwrap_or(0).max(names.len());

    for row in rows {
        let mut properties = Vec::new();
        for (column, name) in names.iter().enumerate() {
            let cell = row.cells.get(column).map_or("", |cell| cell);
            properties.push(Property { name: name.clone(), value: cell.into() });
        }
        let id = id_column.map(|column| &properties[column]).filter(|id| id.is_filled()).map(Property::text);
        let file_kind = FileKind::Table { delimiter: header.delimiter };
        let mut feature = Feature { id, ..Feature::new(file_kind, format!("line {}", row.line), properties) };
        feature.fault = check_length(&row, &header, usual_length).err();
        if feature.fault.is_none() {
            features.check_room_for_shapes(&feature)?;
            columns.read_into(&mut feature, &mut features.warnings);
        }
        if row.is_broken {
            let message = format!("line {}: a quote is out of place, so the rest of the row is not read", row.line);
            features.warnings.add("stray quotes", message);
        }
        features.push(feature)?;
    }
    Ok(())
}

/// How sure it is that a table holds zones: 2 if it has shapes or radii, 1 if only positions, and else 0.
#[cfg(feature = "archives")]
pub(super) fn rate_header(text: &str, space: Space) -> u8 {
    let Some(header) = find_header(text, space) else { return 0 };
    let has_shapes = ShapeColumns::new(&header.names, space).position.is_none();
    1 + u8::from(has_shapes || header.names.iter().any(|name| mentions(name, "radius") || mentions(name, "wkt")))
}

fn find_header(text: &str, space: Space) -> Option<HeaderCandidate> {
    let head = &text.as_bytes()[..text.floor_char_boundary(SNIFFED_BYTES)];
    let candidates = || syntax::header_candidates(head, true).take(HEADER_LINES);
    let has_shapes = |line: &HeaderCandidate| {
        let columns = ShapeColumns::new(&line.names, space);
        columns.position.is_some() || columns.wkt.is_some()
    };
    // A title may be "Area" too, so that name counts only if there is no better one.
    let has_areas = |line: &HeaderCandidate| {
        find_field(&line.names, "area").is_some() && ["CIRCLE", "POLYGON"].iter().any(|word| mentions(text, word))
    };
    candidates().find(has_shapes).or_else(|| candidates().find(has_areas))
}

/// The rows below the header, without blank ones and repeats of the header.
fn read_rows<'a>(text: &'a str, header: &HeaderCandidate, room: &Room) -> Result<Vec<Row<'a>>, String> {
    let (mut rows, mut all_cells) = (Vec::new(), 0);
    let mut rest = &text[header.next..];
    let mut line = 1 + count_lines(&text.as_bytes()[..header.next]);
    loop {
        let mut cells = 0;
        let (end, next, is_broken) = match syntax::scan_row(rest.as_bytes(), header.delimiter, true, |_, _| cells += 1)
        {
            RowEnd::Valid(end, next @ 1..) => (end, next, false),
            RowEnd::Broken(end, next @ 1..) => (end, next, true),
            _ => return Ok(rows),
        };
        room.check(rows.len() as u64 * FEATURE_BYTES + (all_cells + cells) * PROPERTY_BYTES)?;
        let cells = syntax::cells(&rest[..end], header.delimiter);
        // DOS ended its files with this character.
        let is_blank = !is_broken && cells.iter().all(|cell| cell.is_empty() || cell == "\u{1a}");
        let repeats_header = syntax::names(&rest[..end], header.delimiter) == header.names;
        if !is_blank && !repeats_header {
            all_cells += cells.len() as u64;
            rows.push(Row { line, cells, is_broken });
        }
        line += count_lines(&rest.as_bytes()[..next]);
        rest = &rest[next..];
    }
}

/// A delimiter in a value that has no quotes moves all later cells to the right.
fn check_length(row: &Row, header: &HeaderCandidate, usual_length: usize) -> Result<(), String> {
    let has_extra_value = row.cells.iter().skip(header.names.len()).any(|cell| !cell.is_empty());
    if header.delimiter == b',' && (has_extra_value || row.cells.len() > usual_length) {
        let is_digits = |cell: &str| !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
        for (name, pair) in header.names.iter().zip(row.cells.windows(2)) {
            if is_setting(name) && is_digits(&pair[0]) && is_digits(&pair[1]) && pair[1].len() == 3 {
                let (name, number) = (quote(name), quote(&pair.join(",")));
                return Err(format!("the row has more fields than the header; if column {name} is {number}, quote it"));
            }
        }
    }
    if has_extra_value {
        return Err("the row has more fields than the header; a shape or a filter with commas needs quotes".into());
    }
    Ok(())
}
