//! Lines of JSON, and the fast path for a report that has only an id, a time and a position.

use super::{Decoder, Encoded};
use crate::formats::names::XY_AS_DEGREES;
use crate::formats::{numbers::Decimal, numbers::find_special, table::line_end};
use crate::model::{Id, Time};

/// As an epoch time in whichever unit.
#[inline(always)]
pub(super) fn epoch(decimal: Decimal, bytes: &[u8]) -> Option<Time> {
    decimal.whole().map(Time::from_whole_epoch).or_else(|| Time::from_epoch(decimal.value(bytes)?))
}

/// The bytes of a string that has no escapes, given what follows its opening quote.
#[inline(always)]
fn plain_string(bytes: &[u8]) -> Option<&[u8]> {
    let length = find_special(bytes, b'\\')?;
    (bytes[length] == b'"').then(|| &bytes[..length])
}

impl Decoder<'_> {
    pub(super) fn json_lines(&mut self, bytes: &[u8]) {
        let (mut rest, is_plain) = (bytes, self.has_plain_names());
        while !rest.is_empty() {
            self.decoded.lines += 1;
            rest = is_plain.then(|| self.clean_line(rest)).flatten().unwrap_or_else(|| {
                let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
                self.json(&rest[..end], self.decoded.lines);
                &rest[next..]
            });
        }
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

    pub(super) fn note_axes(&mut self, are_xy: bool) {
        if are_xy && !self.reading.context.space_given {
            self.note(XY_AS_DEGREES);
        }
    }

    /// Gives what follows the line.
    #[inline(always)]
    fn clean_line<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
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
                    id = Id::from_utf8(name)?;
                    name.len() + 2
                }
                (T, [b'"', text @ ..]) => {
                    let date = plain_string(text)?;
                    t = self.times.read(str::from_utf8(date).ok()?).ok()?;
                    date.len() + 2
                }
                _ => {
                    let decimal = Decimal::read(value)?;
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
