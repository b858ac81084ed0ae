//! Decodes a table's rows, each by the fastest of three paths that can: narrow, clean, or general.

use super::header::{CsvHeader, NARROW_COLUMNS};
use super::syntax::{self, RowEnd};
use crate::formats::decoding::{DecodeResult, DecodeSettings, Decoder, Fault, Payload, read_ahead};
use crate::formats::fields::{
    Decimal, EpochTimeCache, FieldHints, FieldMapping, epoch_time, parse_attribute, parse_coordinate, parse_lenient,
    parse_wkt_point,
};
use crate::formats::options::FieldRole;
use crate::geometry::{Kernels, Space};
use crate::model::{Id, Time};
use crate::text::{classify, count_lines, find_special};
use smallvec::SmallVec;
use std::{borrow::Cow, ops::Range, sync::Arc};

/// The most bytes that a row may have for the narrow fast path.
const NARROW_BYTES: usize = 64;
/// The narrow path is given up after it has failed on this many rows in a row.
const MAX_NARROW_MISSES: i32 = 16;

/// Whole rows of a table.
pub(super) struct CsvRows {
    pub bytes: Vec<u8>,
    pub header: Arc<CsvHeader>,
}

impl Payload for CsvRows {
    fn decode(&self, decoder: &mut Decoder) {
        match self.header.revised(decoder.settings) {
            Ok(header) => decoder.decode_csv(&self.bytes, header),
            Err(cause) => decoder.reject_if_failed(Err((Fault::Fatal, cause)), 1, b""),
        }
    }

    fn sample(&self, decoder: &mut Decoder) {
        let mut rest = &self.bytes[..];
        while !rest.is_empty() {
            let (RowEnd::Valid(end, next) | RowEnd::Broken(end, next)) =
                syntax::scan_row(rest, self.header.delimiter, true, |_, _| ())
            else {
                return;
            };
            decoder.sample_row(&rest[..end], &self.header);
            if decoder.fills_sample(&rest[..end]) {
                return;
            }
            rest = &rest[next..];
        }
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn into_buffer(self: Box<Self>) -> Option<Vec<u8>> {
        Some(self.bytes)
    }
}

/// The number of lines before the first row. They hold no records, but count in the line numbers of those.
pub(super) struct HeaderLines(pub u64);

impl Payload for HeaderLines {
    fn decode(&self, decoder: &mut Decoder) {
        decoder.decoded.lines = self.0;
    }
}

/// The length of a field that has no quote.
#[inline(always)]
fn unquoted_length(bytes: &[u8], delimiter: u8) -> Option<usize> {
    let length = find_special(bytes, delimiter)?;
    (bytes[length] != b'"').then_some(length)
}

impl Decoder<'_> {
    fn decode_csv(&mut self, bytes: &[u8], header: &CsvHeader) {
        self.describe(&header.mapping);
        let kernels = Kernels::detect();
        let mut rest = bytes;
        loop {
            if let Some(roles) = &header.roles {
                rest = kernels.within(
                    #[inline(always)]
                    |kernels| self.clean_rows(kernels, rest, header, roles),
                );
            }
            if rest.is_empty() {
                return;
            }
            self.decoded.lines += 1;
            let (end, next, result) = match syntax::scan_row(rest, header.delimiter, true, |_, _| ()) {
                RowEnd::Valid(end, next) => (end, next, self.general_row(&rest[..end], header)),
                RowEnd::Broken(end, next) => {
                    (end, next, Err((Fault::Syntax, "a quote is not closed, or text follows it".into())))
                }
                RowEnd::NeedsMore => unreachable!("a chunk is all there is of its rows"),
            };
            self.reject_text_if_failed(result, self.decoded.lines, &rest[..end]);
            self.decoded.lines += count_lines(&rest[..end]);
            rest = &rest[next..];
        }
    }

    /// Decodes rows by the two fast paths up to the first that is unusual, and gives the bytes from there on.
    #[inline(always)]
    fn clean_rows<'b>(
        &mut self,
        kernels: Kernels,
        mut rest: &'b [u8],
        header: &CsvHeader,
        roles: &[Option<FieldRole>],
    ) -> &'b [u8] {
        let mut cells = SmallVec::new();
        let mut narrow = header.narrow;
        let mut last = EpochTimeCache::default();
        let mut misses = 0;
        loop {
            while let Some(fields) = narrow
                && let Some(next) = self.narrow_row(kernels, rest, header, fields, &mut last)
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
            let Some(next) = self.clean_row(kernels, rest, header, roles, &mut cells) else { return rest };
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
        header: &CsvHeader,
        [id, t, x, y]: [usize; 4],
        last: &mut EpochTimeCache,
    ) -> Option<usize> {
        let window: &[u8; NARROW_BYTES + 32] = bytes.first_chunk()?;
        let (mut delimiters, specials) = classify(kernels, window.first_chunk()?, header.delimiter)?;
        let end = specials.trailing_zeros() as usize % NARROW_BYTES;
        let next =
            if window[end] == b'\n' { end + 1 } else { (window[end..end + 2] == *b"\r\n").then_some(end + 2)? };
        delimiters &= (1 << end) - 1;
        if delimiters.count_ones() as usize + 1 != header.names.len() {
            return None;
        }
        let (mut starts, mut ends) = ([0; NARROW_COLUMNS + 1], delimiters | 1 << end);
        for start in &mut starts[1..=header.names.len().min(NARROW_COLUMNS)] {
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
        header: &CsvHeader,
        roles: &[Option<FieldRole>],
        cells: &mut SmallVec<[Range<usize>; 32]>,
    ) -> Option<usize> {
        let (mut id, mut t, mut at, mut start) = (Id::default(), Time::NONE, [0.0; 2], 0);
        let (delimiter, mapping) = (header.delimiter, &header.mapping);
        let has_attrs = !mapping.attrs.is_empty() || !mapping.skip_fields.is_empty();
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
                _ if *role == Some(FieldRole::Time) => self.clean_time(kernels, rest, delimiter, &mut t)?,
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
        let value = |column: usize| parse_attribute(row[cells[column].clone()].trim(), delimiter != b',');
        if !self.skips(|name| value(mapping.skip_field(name)?)) && self.push_position(id, t, at, None).ok()? {
            for (column, name) in &mapping.attrs {
                self.block.push_attr(name.clone(), value(*column));
            }
        }
        Some(start)
    }

    /// Reads the time that the bytes begin with into `t`, and gives the length of its field.
    #[inline(always)]
    fn clean_time(&mut self, kernels: Kernels, bytes: &[u8], delimiter: u8, t: &mut Time) -> Option<usize> {
        let ends = |decimal: &Decimal| bytes.get(decimal.length).is_some_and(|&next| next == delimiter || next < b' ');
        if let Some(decimal) = Decimal::read_with(kernels, bytes)
            .filter(|decimal| ends(decimal) && self.settings.options.time_format.is_none())
        {
            *t = epoch_time(decimal, bytes)?;
            return Some(decimal.length);
        }
        let length = unquoted_length(bytes, delimiter)?;
        *t = self.times.read(str::from_utf8(&bytes[..length]).ok()?).ok()?;
        Some(length)
    }

    /// The general path, which reads any row or says what is wrong with it.
    fn general_row(&mut self, bytes: &[u8], header: &CsvHeader) -> DecodeResult {
        let text = self.text(bytes)?;
        let cells = syntax::cells(&text, header.delimiter);
        if cells.iter().all(|cell| cell.is_empty() || cell == "\x1a") {
            return Ok(());
        }
        let Err(fault) = self.decode_cells(&cells, header) else { return Ok(()) };

        // Matching names costs several times as much as all else about a bad row, so rows of data skip that.
        let has_number = |role| {
            let cell = header.mapping.field(role).and_then(|field| cells.get(field));
            cell.is_some_and(|cell| {
                cell.bytes().any(|byte| byte.is_ascii_digit()) && !cell.contains(char::is_alphabetic)
            })
        };
        if [FieldRole::X, FieldRole::Y, FieldRole::Time].into_iter().any(has_number) {
            return Err(fault);
        }

        // Where files were joined, the header comes again.
        let names = syntax::names(&text, header.delimiter);
        let is_alike = |(a, b): (&String, &String)| a.to_lowercase() == b.to_lowercase();
        let is_same_header = names.len() == header.names.len() && names.iter().zip(&header.names).all(is_alike);
        if is_same_header || text.starts_with("sep=") {
            return Ok(());
        }
        let DecodeSettings { options, context, .. } = self.settings;
        if header.is_in_file
            && FieldMapping::is_plausible(&names, options, context.space)
            && FieldMapping::new(&names, options, context).is_ok()
        {
            let cause = "another header begins here, with other columns; give the files one by one";
            return Err((Fault::Fatal, cause.into()));
        }
        Err(fault)
    }

    /// Adds a row to the sample if it has a position.
    fn sample_row(&mut self, bytes: &[u8], header: &CsvHeader) {
        let Ok(text) = self.text(bytes) else { return };
        let cells = syntax::cells(&text, header.delimiter);
        if cells.len() >= header.names.len()
            && let Ok(at) = read_position(&cells, header, self.rules.space)
            && let Some(sample) = &mut self.sample
        {
            sample
                .add(&header.names, &FieldHints::default(), &header.mapping, at, |field| Cow::Borrowed(&*cells[field]));
        }
    }

    fn decode_cells(&mut self, cells: &[Cow<str>], header: &CsvHeader) -> DecodeResult {
        let (mapping, expected) = (&header.mapping, header.names.len());
        let filled = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        // A field too many or too few would move the others into the wrong columns.
        if cells.len() < expected || filled > expected && (header.is_in_file || cells.len() > 2 * expected) {
            return Err((Fault::Syntax, format!("the row has {} fields, and {expected} were expected", cells.len())));
        }
        if self.skips(|name| parse_attribute(&cells[mapping.skip_field(name)?], header.delimiter != b',')) {
            return Ok(());
        }
        let cell = |role| mapping.field(role).map(|field| &*cells[field]);
        let t = match (cell(FieldRole::Date), cell(FieldRole::Time)) {
            (Some(date), Some(time)) => self.times.read_with_date(date, time),
            (date, time) => self.times.read(time.or(date).unwrap_or_default()),
        };
        let at = read_position(cells, header, self.rules.space).map_err(Fault::Position.with_cause())?;
        let id = self.given_id().unwrap_or_else(|| Id::new(cell(FieldRole::Id).unwrap_or_default()));
        let accuracy = cell(FieldRole::Accuracy).and_then(parse_lenient);
        if self.push_position(id, t.map_err(Fault::Time.with_cause())?, at, accuracy)? {
            for (column, name) in &mapping.attrs {
                self.block.push_attr(name.clone(), parse_attribute(&cells[*column], header.delimiter != b','));
            }
        }
        Ok(())
    }
}

fn read_position(cells: &[Cow<str>], header: &CsvHeader, space: Space) -> Result<[f64; 2], String> {
    let cell = |role| header.mapping.field(role).map(|field| &*cells[field]);
    let (Some(x), Some(y)) = (cell(FieldRole::X), cell(FieldRole::Y)) else {
        return parse_wkt_point(cell(FieldRole::Point).unwrap_or_default());
    };
    let at = read_coordinates([x, y], space, header.delimiter)?;
    header.mapping.apply_hemispheres(at, |field| Cow::Borrowed(&*cells[field]))
}

fn read_coordinates([x, y]: [&str; 2], space: Space, delimiter: u8) -> Result<[f64; 2], String> {
    let read = |name: &str, text: &str| {
        let may_be_thousands = text.rsplit_once(',').is_some_and(|(_, last)| last.len() == 3) && delimiter == b',';
        if may_be_thousands && space == Space::Plane {
            return Err(format!("the comma in {name} {text:?} could mark decimals or thousands"));
        }
        parse_coordinate(name, text)
    };
    let [x_name, y_name] = space.axes();
    Ok([read(x_name, x)?, read(y_name, y)?])
}
