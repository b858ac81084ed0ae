//! Rows of a table.

use super::ndjson::LastTime;
use super::report::{coordinate, wkt_point};
use super::{Decoder, Outcome, Reading};
use crate::formats::names::{Mapping, Role, find};
use crate::formats::numbers::{self, Decimal};
use crate::formats::table::{self, RowEnd};
use crate::formats::{Context, Fault, InputOptions};
use crate::geometry::{Kernels, Space};
use crate::model::{Id, Time};
use smallvec::SmallVec;
use std::ops::Range;

/// A table's header, and what it means.
pub(in crate::formats) struct Columns {
    pub delimiter: u8,
    names: Vec<String>,
    has_header: bool,
    mapping: Mapping,
    /// By column, if the fast path can read the table.
    roles: Option<Vec<Option<Role>>>,
    /// The columns of the id, the time, x and y, if there are few and no attributes.
    narrow: Option<[usize; 4]>,
}

/// The most columns and bytes in a row that is read in one look.
const NARROW_COLUMNS: usize = 8;
const NARROW_BYTES: usize = 64;

impl Columns {
    pub fn new(
        names: Vec<String>,
        has_header: bool,
        delimiter: u8,
        options: &InputOptions,
        context: &Context,
    ) -> Result<Columns, String> {
        let mut mapping = Mapping::new(&names, options, context)?;
        if let Some(name) =
            options.attrs.iter().flatten().find(|name| !name.is_empty() && find(&names, name.trim()).is_none())
        {
            return Err(format!("--attrs names {name:?}, and there is no such column"));
        }
        if mapping.field(Role::Time).is_none() {
            mapping
                .notes
                .push("no column has the time, so each row is a step of its own; --columns t=NAME names one".into());
        }
        if options.max_accuracy.is_some() && mapping.field(Role::Accuracy).is_none() {
            mapping.notes.push(
                "no column has the accuracy, so --max-accuracy drops nothing; --columns accuracy=NAME names one".into(),
            );
        }
        let roles: Vec<_> = (0..names.len()).map(|field| mapping.role_of(field)).collect();
        let is_plain = [Role::Date, Role::Point, Role::Accuracy].iter().all(|&role| mapping.field(role).is_none())
            && [Role::Id, Role::X, Role::Y].iter().all(|&role| roles.contains(&Some(role)))
            && mapping.field(Role::Time).is_none_or(|field| roles[field] == Some(Role::Time));
        let is_narrow =
            is_plain && names.len() <= NARROW_COLUMNS && mapping.attrs.is_empty() && options.time_format.is_none();
        let narrow = match [Role::Id, Role::Time, Role::X, Role::Y].map(|role| mapping.field(role)) {
            [Some(id), Some(t), Some(x), Some(y)] if is_narrow => Some([id, t, x, y]),
            _ => None,
        };
        Ok(Columns { narrow, delimiter, names, has_header, roles: is_plain.then_some(roles), mapping })
    }
}

/// The length of a field that has no quote.
#[inline(always)]
fn bare_field(bytes: &[u8], delimiter: u8) -> Option<usize> {
    let length = numbers::find_special(bytes, delimiter)?;
    (bytes[length] != b'"').then_some(length)
}

impl Decoder<'_> {
    pub(super) fn rows(&mut self, bytes: &[u8], columns: &Columns) {
        columns.mapping.notes.iter().for_each(|note| self.note(note));
        let (mut rest, kernels) = (bytes, Kernels::detect());
        loop {
            if let Some(roles) = &columns.roles {
                rest = kernels.within(
                    #[inline(always)]
                    |kernels| self.clean_rows(kernels, rest, columns, roles),
                );
            }
            if rest.is_empty() {
                return;
            }
            self.decoded.lines += 1;
            let (end, next, outcome) = match table::scan_row(rest, columns.delimiter, true, |_, _| ()) {
                RowEnd::Sound(end, next) => (end, next, self.row(&rest[..end], columns)),
                RowEnd::Broken(end, next) => {
                    (end, next, Err((Fault::Syntax, "a quote is not closed, or text follows it".into())))
                }
                RowEnd::NeedsMore => unreachable!("a chunk is all there is of its rows"),
            };
            self.conclude(outcome, self.decoded.lines, &rest[..end]);
            self.decoded.lines += table::count_lines(&rest[..end]);
            rest = &rest[next..];
        }
    }

    /// Gives the rest, from the first row that is unusual.
    #[inline(always)]
    fn clean_rows<'b>(
        &mut self,
        kernels: Kernels,
        mut rest: &'b [u8],
        columns: &Columns,
        roles: &[Option<Role>],
    ) -> &'b [u8] {
        let mut cells = SmallVec::new();
        let (mut narrow, mut last, mut misses) = (columns.narrow, LastTime::default(), 0);
        loop {
            while let Some(fields) = narrow
                && let Some(next) = self.narrow_row(kernels, rest, columns, fields, &mut last)
            {
                (rest, self.decoded.lines, misses) = (&rest[next..], self.decoded.lines + 1, 0);
                super::read_ahead(rest);
            }
            misses += 1;
            narrow.take_if(|_| misses > 16);
            let Some(next) = self.clean_row(kernels, rest, columns, roles, &mut cells) else { return rest };
            (rest, self.decoded.lines) = (&rest[next..], self.decoded.lines + 1);
        }
    }

    /// As [`clean_row`](Self::clean_row), for a short row of ASCII with an epoch time. All its fields are found at
    /// once, so none waits for the one before it.
    #[inline(always)]
    fn narrow_row(
        &mut self,
        kernels: Kernels,
        bytes: &[u8],
        columns: &Columns,
        [id, t, x, y]: [usize; 4],
        last: &mut LastTime,
    ) -> Option<usize> {
        let window: &[u8; NARROW_BYTES + 32] = bytes.first_chunk()?;
        let (mut delimiters, specials) = numbers::classify(kernels, window.first_chunk()?, columns.delimiter)?;
        let end = specials.trailing_zeros() as usize % NARROW_BYTES;
        let next =
            if window[end] == b'\n' { end + 1 } else { (window[end..end + 2] == *b"\r\n").then_some(end + 2)? };
        delimiters &= (1 << end) - 1;
        if delimiters.count_ones() as usize + 1 != columns.names.len() {
            return None;
        }
        let (mut starts, mut ends) = ([0; NARROW_COLUMNS + 1], delimiters | 1 << end);
        for start in &mut starts[1..=columns.names.len().min(NARROW_COLUMNS)] {
            (*start, ends) = (ends.trailing_zeros() as u8 + 1, ends & ends.wrapping_sub(1));
        }
        let field = |column: usize| {
            let (start, after) = (starts[column % NARROW_COLUMNS], starts[column % NARROW_COLUMNS + 1]);
            (&window[usize::from(start) % NARROW_BYTES..][..32], usize::from(after - start - 1))
        };
        #[inline(always)]
        fn number(kernels: Kernels, (text, length): (&[u8], usize)) -> Option<f64> {
            Decimal::read_with(kernels, text).filter(|decimal| decimal.length == length)?.value(text)
        }
        let ((name, name_length), (time, time_length)) = (field(id), field(t));
        let (t, _) = last.read(kernels, time).filter(|(_, length)| *length == time_length)?;
        let at = [number(kernels, field(x))?, number(kernels, field(y))?];
        if name[0] == b' ' || *name.get(name_length.wrapping_sub(1))? == b' ' {
            return None;
        }
        self.position(Id::from_start(name, name_length)?, t, at, None).ok().map(|_| next)
    }

    /// Gives where the next row begins.
    #[inline(always)]
    fn clean_row(
        &mut self,
        kernels: Kernels,
        bytes: &[u8],
        columns: &Columns,
        roles: &[Option<Role>],
        cells: &mut SmallVec<[Range<usize>; 32]>,
    ) -> Option<usize> {
        let (mut id, mut t, mut at, mut start) = (Id::default(), Time::NONE, [0.0; 2], 0);
        let (delimiter, has_attrs) = (columns.delimiter, !columns.mapping.attrs.is_empty());
        if has_attrs {
            cells.clear();
        }
        for (column, role) in roles.iter().enumerate() {
            let rest = &bytes[start..];
            // Comparisons are predicted from column to column, and the jump table of a plain `match` is not.
            let length = match role {
                _ if *role == Some(Role::X) || *role == Some(Role::Y) => {
                    let decimal = Decimal::read_with(kernels, rest)?;
                    at[usize::from(*role == Some(Role::Y))] = decimal.value(rest)?;
                    decimal.length
                }
                _ if *role == Some(Role::Time) => self.clean_time(kernels, rest, delimiter, &mut t)?,
                Some(_) => {
                    let name = &rest[..bare_field(rest, delimiter)?];
                    let is_trimmed = |end: Option<&u8>| end.is_some_and(u8::is_ascii_graphic);
                    id = Id::from_start(rest, name.len())
                        .filter(|_| is_trimmed(name.first()) && is_trimmed(name.last()))?;
                    name.len()
                }
                None => bare_field(rest, delimiter)?,
            };
            if has_attrs {
                cells.push(start..start + length);
            }
            start += length
                + match rest[length..] {
                    [byte, ..] if column + 1 < roles.len() => (byte == delimiter).then_some(1)?,
                    [b'\n', ..] => 1,
                    [b'\r', b'\n', ..] => 2,
                    _ => return None,
                };
        }
        let row = if has_attrs { str::from_utf8(&bytes[..start]).ok()? } else { "" };
        if self.position(id, t, at, None).ok()? {
            for (column, name) in &columns.mapping.attrs {
                self.block
                    .push_attr(name.clone(), numbers::attribute(row[cells[*column].clone()].trim(), delimiter != b','));
            }
        }
        Some(start)
    }

    /// Gives the length of the field.
    #[inline(always)]
    fn clean_time(&mut self, kernels: Kernels, bytes: &[u8], delimiter: u8, t: &mut Time) -> Option<usize> {
        let ends = |decimal: &Decimal| bytes.get(decimal.length).is_some_and(|&next| next == delimiter || next < b' ');
        if let Some(decimal) = Decimal::read_with(kernels, bytes)
            .filter(|decimal| ends(decimal) && self.reading.options.time_format.is_none())
        {
            *t = super::ndjson::epoch(decimal, bytes)?;
            return Some(decimal.length);
        }
        let length = bare_field(bytes, delimiter)?;
        *t = self.times.read(str::from_utf8(&bytes[..length]).ok()?).ok()?;
        Some(length)
    }

    fn row(&mut self, bytes: &[u8], columns: &Columns) -> Outcome {
        let text = self.text(bytes)?;
        let cells = table::cells(&text, columns.delimiter);
        if cells.iter().all(|cell| cell.is_empty() || cell == "\x1a") {
            return Ok(());
        }
        self.cells(&cells, columns).or_else(|fault| {
            // Where files were joined, the header comes again.
            let (names, Reading { options, context, .. }) = (table::names(&text, columns.delimiter), self.reading);
            let is_alike = |a: &String, b: &String| a.to_lowercase() == b.to_lowercase();
            if names.len() == columns.names.len() && names.iter().zip(&columns.names).all(|(a, b)| is_alike(a, b))
                || text.starts_with("sep=")
            {
                Ok(())
            } else if columns.has_header
                && Mapping::is_plausible(&names, options, context.space)
                && Mapping::new(&names, options, context).is_ok()
            {
                Err((Fault::Fatal, "another header begins here, with other columns; give the files one by one".into()))
            } else {
                Err(fault)
            }
        })
    }

    fn cells(&mut self, cells: &[std::borrow::Cow<str>], columns: &Columns) -> Outcome {
        let (mapping, expected) = (&columns.mapping, columns.names.len());
        let filled = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        // A field too many or too few would move the others into the wrong columns.
        if cells.len() < expected || filled > expected && (columns.has_header || cells.len() > 2 * expected) {
            return Err((Fault::Syntax, format!("the row has {} fields, and {expected} were expected", cells.len())));
        }
        let cell = |role| mapping.field(role).map(|field| &*cells[field]);
        let t = match (cell(Role::Date), cell(Role::Time)) {
            (Some(date), Some(time)) => self.times.read_with_date(date, time),
            (date, time) => self.times.read(time.or(date).unwrap_or_default()),
        };
        let number = |axis: usize, text: &str| {
            let name = self.rules.space.axes()[axis];
            let may_be_thousands =
                text.rsplit_once(',').is_some_and(|(_, last)| last.len() == 3) && columns.delimiter == b',';
            if may_be_thousands && self.rules.space == Space::Plane {
                return Err((
                    Fault::Position,
                    format!("the comma in {name} {text:?} could mark decimals or thousands"),
                ));
            }
            coordinate(name, text)
        };
        let at = match (cell(Role::X), cell(Role::Y)) {
            (Some(x), Some(y)) => [number(0, x)?, number(1, y)?],
            _ => wkt_point(cell(Role::Point).unwrap_or_default())?,
        };
        let (id, accuracy) =
            (Id::new(cell(Role::Id).unwrap_or_default()), cell(Role::Accuracy).and_then(numbers::lenient));
        if self.position(id, t.map_err(Fault::Time.because())?, at, accuracy)? {
            for (column, name) in &mapping.attrs {
                self.block.push_attr(name.clone(), numbers::attribute(&cells[*column], columns.delimiter != b','));
            }
        }
        Ok(())
    }
}
