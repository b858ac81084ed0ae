//! Tells a table's header from the titles above it, and from the rows below. CSV and sheets go by the same rules.

use super::table::{Row, Table};
use crate::formats::fields::{Dimension, TypedCell, find_field, has_word, parse_lenient, rank, split_pair};
use crate::formats::options::{FieldRole, InputOptions, Purpose};
use crate::geometry::Space;
use crate::text::listed;

/// A header is looked for in this many lines that are not empty, and judged by this many rows below it.
pub(crate) const HEADER_LINES: usize = 32;
pub(crate) const ROWS_BELOW: usize = 3;

pub(crate) struct Header {
    pub names: Vec<String>,
    /// How many lines it takes: none if `--columns` numbers the columns, and two if it has a row of units.
    pub lines: usize,
}

/// Whether names look like those of reports or places at all.
pub(crate) fn has_position_names(names: &[String], options: &InputOptions, space: Space) -> bool {
    has_coordinate_names(names, options, space)
        || names.len() > 1 && names.iter().any(|name| rank(FieldRole::Point, space, name).is_some())
}

fn has_coordinate_names(names: &[String], options: &InputOptions, space: Space) -> bool {
    let has = |role: FieldRole| names.iter().any(|name| rank(role, space, name).is_some());
    let named = options.given_columns().iter().filter(|(_, field)| find_field(names, field).is_some());
    has(FieldRole::X) && has(FieldRole::Y) || named.count() >= 2
}

fn has_digit(cell: &TypedCell) -> bool {
    cell.text().contains(|c: char| c.is_ascii_digit())
}

impl Header {
    /// The header that a line is, if it is one. `below` are the next rows that are not blank.
    pub fn of(line: &[TypedCell], below: &[Vec<TypedCell>], options: &InputOptions, space: Space) -> Option<Header> {
        let mut names = Header::names_in(line);
        let has_number = line.iter().any(|cell| cell.number().is_some_and(f64::is_finite));
        let has_shape = |row: &Vec<TypedCell>| {
            let is_pair = |(cell, name): (&TypedCell, &String)| {
                let is_named = rank(FieldRole::Point, space, name).is_some()
                    || options.given_columns().iter().any(|(_, given)| given == name);
                is_named && (cell.as_str().and_then(split_pair).is_some() || cell.is_missing() && has_digit(&row[0]))
            };
            let filled = row.iter().rposition(|cell| !cell.is_blank()).unwrap_or(0);
            (row.len() == line.len() || filled < names.len() && row.len() >= names.len())
                && (row.iter().any(|cell| cell.shape().is_some()) || row.iter().zip(&names).any(is_pair))
        };
        let is_over_shapes = || {
            let is_title =
                |below: &Vec<TypedCell>| Header::names_in(below).len() > names.len() && !below.iter().any(has_digit);
            below.iter().take(2).any(has_shape)
                && !is_title(&below[0])
                && line.iter().all(|cell| cell.shape().is_none())
        };
        let is_header = if has_coordinate_names(&names, options, space) {
            !has_number || options.purpose == Purpose::Zones
        } else {
            !has_number && is_over_shapes()
        };
        if !is_header {
            let numbers = options.given_columns().iter().map(|(_, field)| field.parse::<usize>().ok());
            let needed = numbers.collect::<Option<Vec<_>>>()?.into_iter().max()?;
            let numbers = (1..=line.len()).map(|number| number.to_string());
            return (names.len() >= needed).then(|| Header { names: numbers.collect(), lines: 0 });
        }
        let units = below.first().filter(|row| is_row_of_units(row));
        for (name, unit) in names.iter_mut().zip(units.into_iter().flatten()) {
            let unit = unit.text();
            let unit = unit.trim_matches(['(', ')', '[', ']']);
            if is_unit(unit) && !has_word(name, unit) {
                *name = format!("{name} ({unit})");
            }
        }
        Header::name_extra_column(&mut names, &below[usize::from(units.is_some())..]);
        Some(Header { names, lines: 1 + usize::from(units.is_some()) })
    }

    pub fn into_table(self, delimiter: Option<u8>) -> Table {
        Table { delimiter, is_numbered: self.lines == 0, ..Table::new(self.names) }
    }

    /// A line's cells as names: without a byte-order mark or a comment sign, and without empty ones at the end.
    pub fn names_in(line: &[TypedCell]) -> Vec<String> {
        let mut names: Vec<String> = line.iter().map(|cell| cell.text().into_owned()).collect();
        if let Some(first) = names.first_mut() {
            *first = first.trim_start_matches(['\u{feff}', '#']).trim().into();
        }
        while names.pop_if(|name| name.is_empty()).is_some() {}
        names
    }

    /// All rows may have one field more than the header. R writes each row's name first, and where spaces part the
    /// fields, one also lies between a date and its time.
    fn name_extra_column(names: &mut Vec<String>, rows: &[Vec<TypedCell>]) {
        let has_extra = |row: &Vec<TypedCell>| row.len() == names.len() + 1;
        if !rows.iter().all(has_extra) || rows.iter().all(|row| row[names.len()].is_blank()) {
            return;
        }
        let is_split_time = |pair: &[TypedCell]| {
            pair[0].text().matches(['-', '/', '.']).count() == 2
                && pair[1].text().split(':').next().is_some_and(|it| it.len() <= 2)
                && pair[1].text().contains(':')
        };
        let names_time = |field: usize| {
            has_word(&names[field], "t time* date* ts") && !names.get(field + 1).is_some_and(|it| has_word(it, "time*"))
        };
        let is_number = |row: &Vec<TypedCell>| row[0].text().parse::<u64>().is_ok();
        let date = rows[0].windows(2).position(is_split_time).filter(|&field| field < names.len() && names_time(field));
        if let Some(date) = date {
            names.insert(date + 1, format!("{} of day", names[date]));
        } else if rows.iter().all(is_number) && rows.windows(2).all(|pair| pair[0][0] != pair[1][0]) {
            names.insert(0, String::new());
        }
    }

    /// Whether a row repeats a header, as happens where files were joined, or only rules a line.
    pub fn is_no_row(Row { table, cells }: Row) -> bool {
        let mut texts = cells.iter().filter(|cell| !cell.is_blank()).map(TypedCell::as_str);
        let is_rule = |text: &str| text.bytes().all(|byte| b"-=_*`\x1a".contains(&byte));
        let mut names = table.names[..table.width()].iter().filter(|name| !name.is_empty());
        // A name may have got its unit since.
        let is_name = |name: &String, text: &str| {
            let text = text.trim_start_matches(['\u{feff}', '#']).trim();
            name.split_at_checked(text.len()).is_some_and(|(own, rest)| {
                own.eq_ignore_ascii_case(text) && (rest.is_empty() || rest.starts_with(" ("))
            })
        };
        texts.clone().all(|text| text.is_some_and(|text| is_rule(text) || text.starts_with("sep=")))
            || !table.is_numbered && names.all(|name| texts.next().flatten().is_some_and(|text| is_name(name, text)))
    }

    /// The error for a table in which no line is a header. `widest` are the names in the line with the most.
    pub fn missing(widest: &[String], options: &InputOptions) -> String {
        if options.purpose == Purpose::Zones {
            return "it is not JSON, nor a table with the columns lon, lat and radius, or a column of WKT".into();
        }
        format!(
            "no header was recognised: no field has the position among {}; say which with --columns lon=NAME,lat=NAME. \
             With no header, give numbers: --columns id=1,t=2,lon=3,lat=4",
            listed(widest)
        )
    }
}

fn is_unit(text: &str) -> bool {
    [Dimension::Length, Dimension::Time].iter().any(|it| it.size_of(text).is_some())
        || has_word(text, "utc gmt deg* since semicircles")
}

/// Such a row has no values, and at least one unit or a dash in the place of one.
fn is_row_of_units(row: &[TypedCell]) -> bool {
    let is_value = |cell: &TypedCell| {
        !cell.is_blank()
            && cell
                .as_str()
                .is_none_or(|text| text.starts_with(|c: char| c.is_ascii_digit()) || parse_lenient(text).is_some())
    };
    !row.iter().any(|cell| is_value(cell) || cell.shape().is_some() || cell.as_str().and_then(split_pair).is_some())
        && row.iter().any(|cell| is_unit(cell.text().trim_matches(['(', ')', '[', ']'])) || cell.text() == "-")
}
