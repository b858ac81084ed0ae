//! Decodes a table's rows, each by the fastest of three paths that can: narrow, clean, or general.

use super::syntax::{self, RowEnd};
use crate::formats::decoding::{Decoder, Fault, Item, NOT_TEXT, Payload, Visitor, read_ahead};
use crate::formats::fields::{Decimal, EpochTimeCache, Notation, TypedCell, epoch_time, parse_attribute};
use crate::formats::options::FieldRole;
use crate::formats::roles::Reading;
use crate::formats::rows::{Header, Row, Table};
use crate::geometry::Kernels;
use crate::model::{Id, Time};
use crate::text::{classify, count_lines, find_special};
use smallvec::SmallVec;
use std::{ops::Range, sync::Arc};

/// The most columns that a row may have for the narrow fast path.
const NARROW_COLUMNS: usize = 8;
/// The most bytes that a row may have for the narrow fast path.
const NARROW_BYTES: usize = 64;
/// The narrow path is given up after it has failed on this many rows in a row.
const MAX_NARROW_MISSES: i32 = 16;

/// Whole rows of a table.
pub(super) struct CsvRows {
    pub bytes: Vec<u8>,
    pub table: Arc<Table>,
    pub delimiter: u8,
}

/// What the fast paths go by.
struct Plan {
    reading: Arc<Reading>,
    delimiter: u8,
    /// The role of each column.
    roles: Vec<Option<FieldRole>>,
    /// The columns of the id, the time, x and y, if the table has few and no other is used.
    narrow: Option<[usize; 4]>,
}

impl CsvRows {
    /// Visits the row that some bytes begin with, and counts its lines. It gives the rest, or nothing if no more is
    /// wanted.
    fn visit_row<'b>(&self, bytes: &'b [u8], lines: &mut u64, visitor: Visitor) -> &'b [u8] {
        let line = *lines + 1;
        let (end, next, is_valid) = match syntax::scan_row(bytes, self.delimiter, true, |_, _| ()) {
            RowEnd::Valid(end, next) => (end, next, true),
            RowEnd::Broken(end, next) => (end, next, false),
            RowEnd::NeedsMore => unreachable!("a chunk is all there is of its rows"),
        };
        let raw = &bytes[..end];
        *lines = line + count_lines(raw);
        let wants_more = match str::from_utf8(raw) {
            _ if !is_valid => visitor(line, Item::Bad(Fault::Syntax, "a quote is not closed, or text follows it"), raw),
            Err(_) => visitor(line, Item::Bad(Fault::Syntax, NOT_TEXT), raw),
            Ok(text) => {
                let row = Row { table: &self.table, cells: &syntax::cells(text, self.delimiter) };
                Header::is_no_row(row) || visitor(line, Item::Row(row), raw)
            }
        };
        if wants_more { &bytes[next..] } else { b"" }
    }

    /// `None` if the fast paths cannot read the table.
    fn plan(&self, decoder: &mut Decoder) -> Option<Plan> {
        decoder.settings.reading.as_ref()?;
        let reading = decoder.reading_for(Row { table: &self.table, cells: &[] }).ok()?;
        let [id, t, x, y] = reading.plain_fields(&decoder.settings.options)?;
        let is_narrow = self.table.width() <= NARROW_COLUMNS
            && reading.used_fields().count() == 4
            && reading.time.notation == Notation::Usual;
        let narrow = t.filter(|_| is_narrow).and_then(|t| Some([id?, t, x?, y?]));
        let roles = (0..self.table.width()).map(|field| reading.roles.role_of(field)).collect();
        Some(Plan { reading, delimiter: self.delimiter, roles, narrow })
    }
}

impl Payload for CsvRows {
    fn visit(&self, visitor: Visitor) -> u64 {
        let (mut rest, mut lines) = (&self.bytes[..], 0);
        while !rest.is_empty() {
            rest = self.visit_row(rest, &mut lines, visitor);
        }
        lines
    }

    fn decode(&self, decoder: &mut Decoder) {
        let (plan, kernels) = (self.plan(decoder), Kernels::detect());
        let mut rest = &self.bytes[..];
        loop {
            if let Some(plan) = &plan {
                rest = kernels.within(
                    #[inline(always)]
                    |kernels| decoder.clean_rows(kernels, rest, plan),
                );
            }
            if rest.is_empty() {
                return;
            }
            let mut lines = decoder.decoded.lines;
            rest = self.visit_row(rest, &mut lines, &mut |line, item, raw| decoder.take(line, item, raw));
            decoder.decoded.lines = lines;
        }
    }

    fn size(&self) -> usize {
        self.bytes.len()
    }

    fn into_buffer(self: Box<Self>) -> Option<Vec<u8>> {
        Some(self.bytes)
    }
}

/// The length of a field that has no quote.
#[inline(always)]
fn unquoted_length(bytes: &[u8], delimiter: u8) -> Option<usize> {
    let length = find_special(bytes, delimiter)?;
    (bytes[length] != b'"').then_some(length)
}

impl Decoder<'_> {
    /// Decodes rows by the two fast paths up to the first that is unusual, and gives the bytes from there on.
    #[inline(always)]
    fn clean_rows<'b>(&mut self, kernels: Kernels, mut rest: &'b [u8], plan: &Plan) -> &'b [u8] {
        let mut cells = SmallVec::new();
        let mut narrow = plan.narrow;
        let mut last = EpochTimeCache::default();
        let mut misses = 0;
        loop {
            while let Some(fields) = narrow
                && let Some(next) = self.narrow_row(kernels, rest, plan, fields, &mut last)
            {
                rest = &rest[next..];
                self.decoded.lines += 1;
                misses = 0;
                read_ahead(rest);
            }
            misses += 1;
            if misses > MAX_NARROW_MISSES {
                narrow = None;
            }
            let Some(next) = self.clean_row(kernels, rest, plan, &mut cells) else { return rest };
            rest = &rest[next..];
            self.decoded.lines += 1;
        }
    }

    /// As [`clean_row`](Self::clean_row), for a short row of ASCII with an epoch time. All its fields are found at
    /// once, so none waits for the one before it.
    #[inline(always)]
    fn narrow_row(
        &mut self,
        kernels: Kernels,
        bytes: &[u8],
        plan: &Plan,
        [id, t, x, y]: [usize; 4],
        last: &mut EpochTimeCache,
    ) -> Option<usize> {
        let window: &[u8; NARROW_BYTES + 32] = bytes.first_chunk()?;
        let (mut delimiters, specials) = classify(kernels, window.first_chunk()?, plan.delimiter)?;
        let end = specials.trailing_zeros() as usize % NARROW_BYTES;
        let next =
            if window[end] == b'\n' { end + 1 } else { (window[end..end + 2] == *b"\r\n").then_some(end + 2)? };
        delimiters &= (1 << end) - 1;
        if delimiters.count_ones() as usize + 1 != plan.roles.len() {
            return None;
        }
        let (mut starts, mut ends) = ([0; NARROW_COLUMNS + 1], delimiters | 1 << end);
        for start in &mut starts[1..=plan.roles.len().min(NARROW_COLUMNS)] {
            (*start, ends) = (ends.trailing_zeros() as u8 + 1, ends & ends.wrapping_sub(1));
        }
        let field = |column: usize| {
            let (start, after) = (starts[column % NARROW_COLUMNS], starts[column % NARROW_COLUMNS + 1]);
            (&window[usize::from(start) % NARROW_BYTES..][..32], usize::from(after - start - 1))
        };
        #[inline(always)]
        fn decimal(kernels: Kernels, (text, length): (&[u8], usize)) -> Option<Decimal> {
            Decimal::read_with(kernels, text).filter(|decimal| decimal.length == length)
        }
        let ((name, name_length), (time, time_length)) = (field(id), field(t));
        let (t, _) = last.read(kernels, time).filter(|(_, length)| *length == time_length)?;
        let decimals = [decimal(kernels, field(x))?, decimal(kernels, field(y))?];
        let at = [decimals[0].value(field(x).0)?, decimals[1].value(field(y).0)?];
        if name[0] == b' ' || *name.get(name_length.wrapping_sub(1))? == b' ' {
            return None;
        }
        self.push_clean_position(name, name_length, t, at).map(|()| next)
    }

    /// Decodes a row that has no quotes and no padding, and gives where the next begins. `None` for any other row.
    #[inline(always)]
    fn clean_row(
        &mut self,
        kernels: Kernels,
        bytes: &[u8],
        plan: &Plan,
        cells: &mut SmallVec<[Range<usize>; 32]>,
    ) -> Option<usize> {
        let (mut id, mut t, mut at, mut start) = (Id::default(), Time::NONE, [0.0; 2], 0);
        let Plan { reading, roles, delimiter, .. } = plan;
        let delimiter = *delimiter;
        let has_attrs = !(reading.attrs.is_empty() && reading.skip_fields.is_empty() && reading.marks.is_empty());
        if has_attrs {
            cells.clear();
        }
        for (column, role) in roles.iter().enumerate() {
            let rest = &bytes[start..];
            // Comparisons are predicted from column to column, and the jump table of a plain `match` is not.
            let length = match role {
                _ if *role == Some(FieldRole::X) || *role == Some(FieldRole::Y) => {
                    let decimal = Decimal::read_with(kernels, rest)?;
                    at[usize::from(*role == Some(FieldRole::Y))] = decimal.value(rest)?;
                    decimal.length
                }
                _ if *role == Some(FieldRole::Time) => self.clean_time(kernels, rest, plan, &mut t)?,
                Some(_) => {
                    let name = &rest[..unquoted_length(rest, delimiter)?];
                    let is_trimmed = |end: Option<&u8>| end.is_some_and(u8::is_ascii_graphic);
                    id = Id::from_start(rest, name.len())
                        .filter(|_| is_trimmed(name.first()) && is_trimmed(name.last()))?;
                    name.len()
                }
                None => unquoted_length(rest, delimiter)?,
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
        let text = |column: usize| row[cells[column].clone()].trim();
        let value = |column: usize| parse_attribute(text(column), delimiter != b',');
        if reading.marks.iter().any(|(column, mark)| mark.holds_for(&TypedCell::Plain(text(*column).into()))) {
            return None;
        }
        if !self.skips(|name| value(reading.field_to_skip_by(name)?)) && self.push_position(id, t, at, None).ok()? {
            for (column, name) in &reading.attrs {
                self.block.push_attr(name.clone(), self.settings.context.as_spelt(name, value(*column), text(*column)));
            }
        }
        Some(start)
    }

    /// Reads the time that the bytes begin with into `t`, and gives the length of its field.
    #[inline(always)]
    fn clean_time(&mut self, kernels: Kernels, bytes: &[u8], plan: &Plan, t: &mut Time) -> Option<usize> {
        let (delimiter, style) = (plan.delimiter, &plan.reading.time);
        let ends = |decimal: &Decimal| bytes.get(decimal.length).is_some_and(|&next| next == delimiter || next < b' ');
        if let Some(decimal) = Decimal::read_with(kernels, bytes)
            .filter(|decimal| ends(decimal) && matches!(style.notation, Notation::Usual))
        {
            *t = epoch_time(decimal, bytes)?;
            return Some(decimal.length);
        }
        let length = unquoted_length(bytes, delimiter)?;
        *t = self.times.read(&TypedCell::Plain(str::from_utf8(&bytes[..length]).ok()?.trim().into()), style).ok()?;
        Some(length)
    }
}
