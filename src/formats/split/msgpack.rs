//! A stream of MessagePack values. A value's number stands in for its line.

use super::{MAX_RECORD, take_front, too_large};
use crate::formats::decode::{Body, Span};
use rmp::Marker;

#[derive(Default)]
pub(in crate::formats) struct Values {
    /// It may lie beyond the text, in the middle of a long string.
    scanned: usize,
    /// How many more values the open record needs.
    owed: u64,
    records: u64,
    is_skipping: bool,
}

/// The bytes that a value takes, apart from the values in it, and how many of those there are.
#[inline]
fn measure(bytes: &[u8]) -> Result<Option<(usize, u64)>, ()> {
    let Some(&first) = bytes.first() else { return Ok(None) };
    let length = |width: usize| {
        bytes.get(1..=width).map(|digits| digits.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let blob = |width: usize, extra: usize| length(width).map(|length| (1 + width + extra + length as usize, 0));
    let list = |width: usize, each: u64| length(width).map(|length| (1 + width, length * each));
    Ok(match Marker::from_u8(first) {
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => Some((1, 0)),
        Marker::U8 | Marker::I8 => Some((2, 0)),
        Marker::U16 | Marker::I16 | Marker::FixExt1 => Some((3, 0)),
        Marker::U32 | Marker::I32 | Marker::F32 => Some((5, 0)),
        Marker::U64 | Marker::I64 | Marker::F64 => Some((9, 0)),
        Marker::FixExt2 => Some((4, 0)),
        Marker::FixExt4 => Some((6, 0)),
        Marker::FixExt8 => Some((10, 0)),
        Marker::FixExt16 => Some((18, 0)),
        Marker::FixStr(length) => Some((1 + usize::from(length), 0)),
        Marker::FixArray(length) => Some((1, length.into())),
        Marker::FixMap(length) => Some((1, 2 * u64::from(length))),
        Marker::Str8 | Marker::Bin8 => blob(1, 0),
        Marker::Str16 | Marker::Bin16 => blob(2, 0),
        Marker::Str32 | Marker::Bin32 => blob(4, 0),
        Marker::Ext8 => blob(1, 1),
        Marker::Ext16 => blob(2, 1),
        Marker::Ext32 => blob(4, 1),
        Marker::Array16 => list(2, 1),
        Marker::Array32 => list(4, 1),
        Marker::Map16 => list(2, 2),
        Marker::Map32 => list(4, 2),
        Marker::Reserved => return Err(()),
    })
}

impl Values {
    pub fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> Result<Option<Body>, String> {
        let (mut spans, mut start) = (Vec::new(), 0);
        while self.scanned <= text.len() {
            if self.owed == 0 && (self.scanned > start || self.is_skipping) {
                self.records += 1;
                let span =
                    Span { bytes: std::mem::replace(&mut start, self.scanned)..self.scanned, line: self.records };
                spans.extend((!std::mem::take(&mut self.is_skipping)).then_some(span));
            }
            match measure(&text[self.scanned..]) {
                Ok(Some((length, values))) => {
                    (self.scanned, self.owed) =
                        (self.scanned + length, self.owed.saturating_sub(1).saturating_add(values))
                }
                Err(()) if spans.is_empty() => {
                    return Err(format!(
                        "record {} is not MessagePack, and the next cannot be found",
                        self.records + 1
                    ));
                }
                _ => break,
            }
        }
        let (line, is_too_large) = (self.records + 1, spans.is_empty() && text.len() - start > MAX_RECORD);
        let done = if self.is_skipping || is_too_large { self.scanned.min(text.len()) } else { start };
        let taken = if done > 0 { take_front(text, done) } else { Vec::new() };
        self.scanned -= done;
        if !spans.is_empty() {
            Ok(Some(Body::Msgpack(taken, spans)))
        } else if is_too_large && !std::mem::replace(&mut self.is_skipping, true) {
            Ok(Some(Body::Skipped { line, lines: 0, cause: too_large(MAX_RECORD) }))
        } else if is_all && !text.is_empty() {
            let rest = std::mem::take(text);
            *self = Values::default();
            Ok(Some(Body::Msgpack(rest.clone(), vec![Span { bytes: 0..rest.len(), line }])))
        } else {
            Ok(None)
        }
    }
}
