//! JSON with a record on each line. It has two fast paths for a report that has only the keys of the manual.

use crate::formats::decoding::{Decoder, Item, LineSplitter, Payload, SplitResult, Splitter, Visitor, read_ahead};
use crate::formats::fields::{Decimal, EpochTimeCache, TypedCell, epoch_time};
use crate::formats::record::{Enclosing, clean_attrs};
use crate::geometry::Kernels;
use crate::model::{Id, Time, Value};
use crate::text::{find_special, line_end};

#[derive(Default)]
pub(crate) struct NdjsonSplitter(LineSplitter);

impl Splitter for NdjsonSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        Ok(self.0.next(text, is_all, <[u8]>::len, NdjsonLines))
    }
}

/// Whole lines.
struct NdjsonLines(Vec<u8>);

impl Payload for NdjsonLines {
    fn visit(&self, visitor: Visitor) -> u64 {
        let (mut rest, mut lines) = (&self.0[..], 0);
        while !rest.is_empty() {
            lines += 1;
            if !visitor(lines, Item::Json { is_rest: false }, take_record(&mut rest)) {
                break;
            }
        }
        lines
    }

    fn decode(&self, decoder: &mut Decoder) {
        decoder.decode_ndjson(&self.0);
    }

    fn size(&self) -> usize {
        self.0.len()
    }

    fn into_buffer(self: Box<Self>) -> Option<Vec<u8>> {
        Some(self.0)
    }
}

/// Takes the first line off some lines, and gives its JSON.
fn take_record<'b>(rest: &mut &'b [u8]) -> &'b [u8] {
    let (end, next) = line_end(rest).unwrap_or((rest.len(), rest.len()));
    let line = &std::mem::replace(rest, &rest[next..])[..end];
    recorded_json(line).unwrap_or(line)
}

/// The message in a line of the OwnTracks Recorder, which follows a date and a label. `None` for any other line.
pub(crate) fn recorded_json(line: &[u8]) -> Option<&[u8]> {
    if !line.first()?.is_ascii_digit() {
        return None;
    }
    let mut parts = line.splitn(3, |&byte| byte == b'\t');
    let (date, _label, message) = (parts.next()?, parts.next()?, parts.next()?);
    (date.len() == "2025-03-03T08:00:00Z".len() && date.ends_with(b"Z") && message.starts_with(b"{")).then_some(message)
}

/// The bytes of a string that has no escapes, given what follows its opening quote.
#[inline(always)]
fn plain_string(bytes: &[u8]) -> Option<&[u8]> {
    let length = find_special(bytes, b'\\')?;
    (bytes[length] == b'"').then(|| &bytes[..length])
}

impl Decoder<'_> {
    fn decode_ndjson(&mut self, bytes: &[u8]) {
        let is_plain = self.has_plain_names();
        let kernels = Kernels::detect();
        let mut rest = bytes;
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
            self.decoded.lines += 1;
            self.decode_json(take_record(&mut rest), self.decoded.lines, &Enclosing::default());
        }
    }

    /// Decodes lines by the two fast paths up to the first that is unusual, and gives the bytes from there on.
    #[inline(always)]
    fn clean_lines<'b>(&mut self, kernels: Kernels, mut rest: &'b [u8]) -> &'b [u8] {
        let mut last = EpochTimeCache::default();
        let mut attrs = Vec::new();
        loop {
            read_ahead(rest);
            let mut next = self.canonical_line(kernels, rest, &mut last);
            if next.is_none() {
                next = self.clean_line(kernels, rest, &mut attrs);
            }
            let Some(next) = next else { return rest };
            rest = next;
            self.decoded.lines += 1;
        }
    }

    /// As [`clean_line`](Self::clean_line), for the keys in the order of the manual, no spaces and no attributes.
    #[inline(always)]
    fn canonical_line<'b>(&mut self, kernels: Kernels, bytes: &'b [u8], last: &mut EpochTimeCache) -> Option<&'b [u8]> {
        let name = bytes.strip_prefix(br#"{"id":""#)?;
        let length = find_special(name, b'\\')?;
        let time = name[length..].strip_prefix(br#"","t":"#)?;
        let (t, rest) = last.read(kernels, time).map(|(t, length)| (t, &time[length..]))?;
        let are_xy = rest.get(2) == Some(&b'x');
        let x_text = if are_xy { rest.strip_prefix(br#","x":"#) } else { rest.strip_prefix(br#","lon":"#) }?;
        let x = Decimal::read_with(kernels, x_text)?;
        let rest = &x_text[x.length..];
        let y_text = if are_xy { rest.strip_prefix(br#","y":"#) } else { rest.strip_prefix(br#","lat":"#) }?;
        let y = Decimal::read_with(kernels, y_text)?;
        let next = y_text[y.length..].strip_prefix(b"}\n")?;
        self.note_axes(are_xy);
        self.push_clean_position(name, length, t, [x.value(x_text)?, y.value(y_text)?]).map(|()| next)
    }

    /// Decodes a report with the manual's keys in any order, and gives what follows its line. `None` for any other.
    /// `attrs` is only room to work in.
    #[inline(always)]
    fn clean_line<'b>(
        &mut self,
        kernels: Kernels,
        bytes: &'b [u8],
        attrs: &mut Vec<(Id, Option<Value>)>,
    ) -> Option<&'b [u8]> {
        // Each key has a bit in `seen`.
        const ID: u8 = 1;
        const T: u8 = 2;
        const LON: u8 = 4;
        const LAT: u8 = 8;
        const X: u8 = 16;
        const Y: u8 = 32;
        const ATTRS: u8 = 64;
        const DEGREES: u8 = LON | LAT;
        const XY: u8 = X | Y;
        let (mut rest, mut seen) = (bytes.strip_prefix(b"{")?, 0);
        let (mut id, mut t, mut at) = (Id::default(), Time::NONE, [0.0; 2]);
        attrs.clear();
        let next = loop {
            let (key, value) = match rest {
                [b'"', b'i', b'd', b'"', b':', value @ ..] => (ID, value),
                [b'"', b't', b'"', b':', value @ ..] => (T, value),
                [b'"', b'l', b'o', b'n', b'"', b':', value @ ..] => (LON, value),
                [b'"', b'l', b'a', b't', b'"', b':', value @ ..] => (LAT, value),
                [b'"', b'x', b'"', b':', value @ ..] => (X, value),
                [b'"', b'y', b'"', b':', value @ ..] => (Y, value),
                [b'"', b'a', b't', b't', b'r', b's', b'"', b':', value @ ..] => (ATTRS, value),
                _ => return None,
            };
            let value = value.strip_prefix(b" ").unwrap_or(value);
            let length = match (key, value) {
                _ if seen & key != 0 => return None,
                (ATTRS, _) => clean_attrs(kernels, value, attrs)?,
                (ID, [b'"', text @ ..]) => {
                    let name = plain_string(text)?;
                    id = Id::from_start(text, name.len())?;
                    name.len() + 2
                }
                (T, [b'"', text @ ..]) => {
                    let date = plain_string(text)?;
                    t = self.times.read(&TypedCell::Text(str::from_utf8(date).ok()?.into()), &self.own_time).ok()?;
                    date.len() + 2
                }
                _ => {
                    let decimal = Decimal::read_with(kernels, value)?;
                    match key {
                        ID => {
                            id = Id::from_utf8(&value[..decimal.length])
                                .filter(|_| decimal.whole().is_some_and(|n| n != 0))?
                        }
                        T => t = epoch_time(decimal, value)?,
                        _ => at[usize::from(key & (LAT | Y) != 0)] = decimal.value(value)?,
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
        let required = seen & !(T | ATTRS);
        if required != ID | DEGREES && required != ID | XY {
            return None;
        }
        self.note_axes(seen & XY != 0);
        if seen & ATTRS != 0 {
            return self.push_plain_report(id, t, at, attrs).ok().map(|()| next);
        }
        self.push_position(id, t, at, None).ok().map(|_| next)
    }
}
