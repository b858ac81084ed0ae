//! Finds where MessagePack records end by adding up the lengths of their values. A record's number stands for its line.

use crate::formats::decoding::{Documents, Items, MAX_RECORD, SplitResult, Splitter, take_front};
use rmp::Marker;

#[derive(Default)]
pub(crate) struct MsgpackSplitter {
    /// Where the next value begins. That may lie beyond the text, if a long string has come only in part.
    scanned: usize,
    /// How many more values the open record needs.
    missing_values: u64,
    /// How many records have ended so far.
    records: u64,
    /// The open record is too large, so its bytes are dropped as they come.
    is_skipping: bool,
}

/// The bytes that the first value takes, apart from the values in it, and how many of those there are.
/// `None` if its length has not come yet, and an error if it is no MessagePack.
#[inline]
fn value_size(bytes: &[u8]) -> Result<Option<(usize, u64)>, ()> {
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

impl Splitter for MsgpackSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut ranges = Vec::new();
        let mut start = 0;
        while self.scanned <= text.len() {
            if self.missing_values == 0 && (self.scanned > start || self.is_skipping) {
                self.records += 1;
                if !self.is_skipping {
                    ranges.push((start..self.scanned, self.records));
                }
                self.is_skipping = false;
                start = self.scanned;
            }
            match value_size(&text[self.scanned..]) {
                Ok(Some((length, values))) => {
                    self.scanned += length;
                    self.missing_values = self.missing_values.saturating_sub(1).saturating_add(values);
                }
                Err(()) if ranges.is_empty() => {
                    return Err(format!(
                        "record {} is not MessagePack, and the next cannot be found",
                        self.records + 1
                    ));
                }
                _ => break,
            }
        }
        let line = self.records + 1;
        let is_too_large = ranges.is_empty() && text.len() - start > MAX_RECORD;
        let done = if self.is_skipping || is_too_large { self.scanned.min(text.len()) } else { start };
        let taken = if done > 0 { take_front(text, done) } else { Vec::new() };
        self.scanned -= done;
        if !ranges.is_empty() {
            Ok(Some(Box::new(Documents { bytes: taken, ranges, is_msgpack: true, begins_with_rest: false })))
        } else if is_too_large && !self.is_skipping {
            self.is_skipping = true;
            Ok(Some(Box::new(Items::oversized(line))))
        } else if is_all && !text.is_empty() {
            // A record that the input ends in goes to the decoder, which says what is wrong with it.
            let bytes = std::mem::take(text);
            let ranges = vec![(0..bytes.len(), line)];
            *self = MsgpackSplitter::default();
            Ok(Some(Box::new(Documents { bytes, ranges, is_msgpack: true, begins_with_rest: false })))
        } else {
            Ok(None)
        }
    }
}
