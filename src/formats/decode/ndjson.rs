//! Lines of JSON, and the fast path for a report that has only an id, a time and a position.

use super::{Decoder, Encoded};
use crate::formats::names::XY_AS_DEGREES;
use crate::formats::{numbers::Decimal, numbers::find_special, table::line_end};
use crate::geometry::Kernels;
use crate::model::{Id, Time};

/// As an epoch time in whichever unit.
#[inline(always)]
pub(super) fn epoch(decimal: Decimal, bytes: &[u8]) -> Option<Time> {
    match (decimal.millionths(), decimal.whole()) {
        (Some(micros), _) => Some(Time::from_micros(micros)),
        (_, Some(number)) => Some(Time::from_whole_epoch(number)),
        _ => Time::from_epoch(decimal.value(bytes)?),
    }
}

/// Reads epoch times, and knows the last by its text, since a frame's records all have the same.
#[derive(Default)]
pub(super) struct LastTime {
    /// With the byte that ended it, and the bits that they take up.
    text: u128,
    mask: u128,
    found: Option<(Time, usize)>,
}

impl LastTime {
    /// The time that the bytes begin with, and its length.
    #[inline(always)]
    pub fn read(&mut self, kernels: Kernels, bytes: &[u8]) -> Option<(Time, usize)> {
        let window = u128::from_le_bytes(*bytes.first_chunk()?);
        if window & self.mask == self.text && self.found.is_some() {
            return self.found;
        }
        let decimal = Decimal::read_with(kernels, bytes)?;
        let found = Some((epoch(decimal, bytes)?, decimal.length));
        if let Some(&mask) = Id::masks().get(decimal.length + 1) {
            *self = LastTime { text: window & mask, mask, found };
        }
        found
    }
}

/// The bytes of a string that has no escapes, given what follows its opening quote.
#[inline(always)]
fn plain_string(bytes: &[u8]) -> Option<&[u8]> {
    let length = find_special(bytes, b'\\')?;
    (bytes[length] == b'"').then(|| &bytes[..length])
}

impl Decoder<'_> {
    pub(super) fn json_lines(&mut self, bytes: &[u8]) {
        let (mut rest, is_plain, kernels) = (bytes, self.has_plain_names(), Kernels::detect());
        loop {
            if is_plain {
                rest = kernels.within(
                    #[inline(always)]
                    |kernels| self.clean_lines(kernels, rest),
                );
            }
            if rest.is_empty() {
                return;
            }
            let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
            self.decoded.lines += 1;
            self.json(&rest[..end], self.decoded.lines);
            rest = &rest[next..];
        }
    }

    /// Gives the rest, from the first line that is unusual.
    #[inline(always)]
    fn clean_lines<'b>(&mut self, kernels: Kernels, mut rest: &'b [u8]) -> &'b [u8] {
        let mut last = LastTime::default();
        loop {
            super::read_ahead(rest);
            let usual = self.usual_line(kernels, rest, &mut last);
            match if usual.is_some() { usual } else { self.clean_line(kernels, rest) } {
                Some(next) => (rest, self.decoded.lines) = (next, self.decoded.lines + 1),
                None => return rest,
            }
        }
    }

    /// As [`clean_line`](Self::clean_line), for the keys in the order of the manual and no spaces.
    #[inline(always)]
    fn usual_line<'b>(&mut self, kernels: Kernels, bytes: &'b [u8], last: &mut LastTime) -> Option<&'b [u8]> {
        #[inline(always)]
        fn number<'b, const N: usize>(kernels: Kernels, key: &[u8; N], bytes: &'b [u8]) -> Option<(f64, &'b [u8])> {
            let text = bytes.strip_prefix(key)?;
            let decimal = Decimal::read_with(kernels, text)?;
            Some((decimal.value(text)?, &text[decimal.length..]))
        }
        let name = bytes.strip_prefix(br#"{"id":""#)?;
        let length = find_special(name, b'\\')?;
        let time = name[length..].strip_prefix(br#"","t":"#)?;
        let (t, rest) = last.read(kernels, time).map(|(t, length)| (t, &time[length..]))?;
        let are_xy = rest.get(2) == Some(&b'x');
        let (x, rest) = if are_xy { number(kernels, br#","x":"#, rest) } else { number(kernels, br#","lon":"#, rest) }?;
        let (y, rest) = if are_xy { number(kernels, br#","y":"#, rest) } else { number(kernels, br#","lat":"#, rest) }?;
        let next = rest.strip_prefix(b"}\n")?;
        self.note_axes(are_xy);
        self.position(Id::from_start(name, length)?, t, [x, y], None).ok().map(|_| next)
    }

    /// Whether `id`, `t` and the coordinates' own names mean what they do without options.
    pub(super) fn has_plain_names(&self) -> bool {
        self.reading.options.columns.is_none() && self.reading.options.time_format.is_none()
    }

    pub(super) fn json(&mut self, bytes: &[u8], line: u64) {
        // Files that were joined keep their byte-order marks, and a list written a record a line its commas.
        let bare = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii();
        if !bare.is_empty() && bare != b"\x1a" {
            let bare = bare.strip_suffix(b"},").map_or(bare, |_| &bare[..bare.len() - 1]);
            let outcome = self.text(bare).and_then(|text| self.record(Encoded::Json(&text)));
            self.conclude(outcome, line, bytes);
        }
    }

    #[inline(always)]
    pub(super) fn note_axes(&mut self, are_xy: bool) {
        if are_xy && !self.reading.context.space_given {
            self.note(XY_AS_DEGREES);
        }
    }

    /// Gives what follows the line.
    #[inline(always)]
    fn clean_line<'b>(&mut self, kernels: Kernels, bytes: &'b [u8]) -> Option<&'b [u8]> {
        const ID: u8 = 1;
        const T: u8 = 2;
        const DEGREES: u8 = 4 | 8;
        const XY: u8 = 16 | 32;
        let (mut rest, mut seen) = (bytes.strip_prefix(b"{")?, 0);
        let (mut id, mut t, mut at) = (Id::default(), Time::NONE, [0.0; 2]);
        let next = loop {
            let (key, value) = match rest {
                [b'"', b'i', b'd', b'"', b':', value @ ..] => (ID, value),
                [b'"', b't', b'"', b':', value @ ..] => (T, value),
                [b'"', b'l', b'o', b'n', b'"', b':', value @ ..] => (4, value),
                [b'"', b'l', b'a', b't', b'"', b':', value @ ..] => (8, value),
                [b'"', b'x', b'"', b':', value @ ..] => (16, value),
                [b'"', b'y', b'"', b':', value @ ..] => (32, value),
                _ => return None,
            };
            let value = value.strip_prefix(b" ").unwrap_or(value);
            let length = match (key, value) {
                _ if seen & key != 0 => return None,
                (ID, [b'"', text @ ..]) => {
                    let name = plain_string(text)?;
                    id = Id::from_start(text, name.len())?;
                    name.len() + 2
                }
                (T, [b'"', text @ ..]) => {
                    let date = plain_string(text)?;
                    t = self.times.read(str::from_utf8(date).ok()?).ok()?;
                    date.len() + 2
                }
                _ => {
                    let decimal = Decimal::read_with(kernels, value)?;
                    match key {
                        ID => {
                            id = Id::from_utf8(&value[..decimal.length])
                                .filter(|_| decimal.whole().is_some_and(|n| n != 0))?
                        }
                        T => t = epoch(decimal, value)?,
                        _ => at[usize::from(key & (8 | 32) != 0)] = decimal.value(value)?,
                    }
                    decimal.length
                }
            };
            seen |= key;
            rest = match &value[length..] {
                [b',', b' ', more @ ..] | [b',', more @ ..] => more,
                [b'}', b'\n', next @ ..] | [b'}', b'\r', b'\n', next @ ..] => break next,
                _ => return None,
            };
        };
        if seen | T != ID | T | DEGREES && seen | T != ID | T | XY {
            return None;
        }
        self.note_axes(seen & XY != 0);
        self.position(id, t, at, None).ok().map(|_| next)
    }
}
