//! Finds where JSON records end by counting brackets, without parsing them.
//!
//! A wrapper is one record here, so that the decoder sees all its fields, even those that follow its list.

use crate::formats::decoding::{Documents, Items, MAX_RECORD, Payload, SplitResult, Splitter, take_front};
use crate::text::Brackets;
use std::ops::Range;

/// A longer wrapper is cut into pieces. The first has this length, and the later ones are shorter.
const WHOLE_WRAPPER: usize = 16 << 20;
const LATER_PIECE: usize = 2 << 20;

/// A record whose end has not been seen yet.
#[derive(Clone, Copy)]
struct OpenRecord {
    /// Where it begins in the text. `None` once it has proved too large to keep.
    start: Option<usize>,
    line: u64,
    /// The length from which it may be cut, if it is a wrapper.
    cut_from: usize,
    last_item: Option<ItemEnd>,
}

/// The end of an object in a list of the open record.
#[derive(Clone, Copy)]
struct ItemEnd {
    /// It counts from the record's start.
    offset: usize,
    line: u64,
    list_depth: usize,
}

pub(crate) struct JsonSplitter {
    /// Whether an outermost object may be cut.
    cuts_wrappers: bool,
    /// Whether the features of a collection are passed on as they come.
    is_live: bool,
    /// The fields below describe the text that this has passed.
    brackets: Brackets,
    line: u64,
    /// Records begin at this depth: 0, or 1 in an outermost array.
    record_depth: usize,
    /// The depth of the items of the open record's outermost open array.
    list_depth: Option<usize>,
    is_in_features: bool,
    open: Option<OpenRecord>,
    /// Whether the next record to be passed on is the rest of a wrapper that has been cut.
    is_rest: bool,
}

impl JsonSplitter {
    /// For a stream of records, which may lie in a wrapper.
    pub fn new(is_live: bool) -> JsonSplitter {
        JsonSplitter {
            cuts_wrappers: true,
            is_live,
            brackets: Brackets::default(),
            line: 1,
            record_depth: 0,
            list_depth: None,
            is_in_features: false,
            open: None,
            is_rest: false,
        }
    }

    /// For a file of queries, in which a feature collection is one record, of any size.
    pub fn without_unwrapping() -> JsonSplitter {
        JsonSplitter { cuts_wrappers: false, ..JsonSplitter::new(false) }
    }

    #[inline]
    fn close_record(&mut self, end: usize, ranges: &mut Vec<(Range<usize>, u64)>) {
        self.list_depth = None;
        if let Some(OpenRecord { start: Some(start), line, .. }) = self.open.take() {
            ranges.push((start..end, line));
        }
    }

    /// Takes a byte that lies in no string. `before` is the depth before it.
    #[inline]
    fn scan_byte(&mut self, text: &[u8], at: usize, before: usize, ranges: &mut Vec<(Range<usize>, u64)>) {
        let (byte, depth, is_between_records) = (text[at], self.brackets.depth, self.record_depth == before);
        self.line += u64::from(byte == b'\n');
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' | 0x1e if before > 0 || self.open.is_none() => {}
            b',' | b'\n' if is_between_records => self.close_record(at, ranges),
            b'[' if before == 0 => self.record_depth = 1,
            b']' | b'}' if before > 0 => {
                if is_between_records {
                    self.close_record(at, ranges);
                    self.record_depth = 0;
                } else if self.record_depth == depth {
                    self.close_record(at + 1, ranges);
                } else if let Some(list_depth) = self.list_depth {
                    self.close_within_list(byte, at, list_depth);
                }
            }
            _ => {
                if is_between_records && self.open.is_none() {
                    let (start, line) = (Some(at), self.line);
                    self.open = Some(OpenRecord { start, line, cut_from: WHOLE_WRAPPER, last_item: None });
                }
                if byte == b'[' && self.list_depth.is_none() && self.record_depth == 0 && self.cuts_wrappers {
                    self.list_depth = Some(depth);
                    let key = text[..at].trim_ascii_end().strip_suffix(b":").unwrap_or_default();
                    self.is_in_features = depth == 2 && key.trim_ascii_end().ends_with(b"\"features\"");
                }
            }
        }
    }

    fn close_within_list(&mut self, bracket: u8, at: usize, list_depth: usize) {
        if self.brackets.depth < list_depth {
            self.list_depth = None;
        } else if self.brackets.depth == list_depth
            && bracket == b'}'
            && let Some(OpenRecord { start: Some(start), last_item, .. }) = &mut self.open
        {
            *last_item = Some(ItemEnd { offset: at + 1 - *start, line: self.line, list_depth });
        }
    }

    /// Whether the open record is a long wrapper, and another of its items begins here. A cut is made only then,
    /// so that the last piece has an item of the list to compare with any list that follows.
    #[inline]
    fn is_due_for_cut(&self, text: &[u8], at: usize) -> bool {
        if text[at] != b',' || self.list_depth != Some(self.brackets.depth) {
            return false;
        }
        let Some(OpenRecord { start: Some(start), cut_from, last_item: Some(item), .. }) = self.open else {
            return false;
        };
        item.offset >= cut_from && text[start + item.offset..at].trim_ascii().is_empty()
    }

    /// Takes the open wrapper up to its last whole item, if it has one. The piece is a whole document: what came before
    /// the list, some of its items, and the brackets that close it. So the decoder reads it as it reads any wrapper.
    fn cut(&mut self, text: &mut [u8]) -> Option<Box<dyn Payload>> {
        let open = self.open?;
        let (start, item) = (open.start?, open.last_item?);
        let end = start + item.offset;
        let mut bytes = text[start..end].to_vec();
        // The opening is shorter than the piece that it comes from, so it can take the place of that piece's end.
        let opening = opening_of(&bytes);
        text[end - opening.len()..end].copy_from_slice(&opening);
        let (start, cut_from) = (Some(end - opening.len()), opening.len() + LATER_PIECE);
        self.open = Some(OpenRecord { start, line: item.line, cut_from, last_item: None });
        bytes.push(b']');
        bytes.extend(std::iter::repeat_n(b'}', item.list_depth - 1));
        let ranges = vec![(0..bytes.len(), open.line)];
        Some(Box::new(Documents {
            bytes,
            ranges,
            is_msgpack: false,
            begins_with_rest: std::mem::replace(&mut self.is_rest, true),
        }))
    }
}

impl Splitter for JsonSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut ranges = Vec::new();
        let is_scanned = loop {
            let before = self.brackets.depth;
            match self.brackets.next(text) {
                Some((at, _)) if self.is_due_for_cut(text, at) => {
                    self.brackets.at = at;
                    break false;
                }
                Some((at, _)) => self.scan_byte(text, at, before, &mut ranges),
                None => break true,
            }
        };
        let is_streaming = self.is_live && self.is_in_features && self.list_depth.is_some();
        if ranges.is_empty()
            && (!is_scanned || is_all || is_streaming)
            && let Some(piece) = self.cut(text)
        {
            return Ok(Some(piece));
        }
        if is_all && ranges.is_empty() && matches!(self.open, Some(OpenRecord { start: Some(_), .. })) {
            if self.is_rest {
                self.open = None;
            } else {
                // A record that the input ends in goes to the decoder, which says what is wrong with it.
                self.close_record(text.len(), &mut ranges);
                self.brackets.depth = 0;
            }
        }

        // Only the open record stays in the text.
        let mut done = text.len();
        if let Some(OpenRecord { start: Some(start), .. }) = &mut self.open {
            done = *start;
            *start = 0;
        }
        let bytes = if done > 0 { take_front(text, done) } else { Vec::new() };
        self.brackets.at -= done;

        if !ranges.is_empty() {
            return Ok(Some(Box::new(Documents {
                is_msgpack: false,
                bytes,
                ranges,
                begins_with_rest: std::mem::take(&mut self.is_rest),
            })));
        }
        if let Some(open) = &mut self.open
            && text.len() > MAX_RECORD
            && self.cuts_wrappers
        {
            self.brackets.at = self.brackets.at.saturating_sub(std::mem::take(text).len());
            self.is_rest = false;
            open.start = None;
            return Ok(Some(Box::new(Items::oversized(open.line))));
        }
        if is_all && self.brackets.depth > 0 {
            self.brackets.depth = 0;
            return Err(format!("it is cut short at line {}", self.line));
        }
        Ok(None)
    }
}

/// What the next piece begins with: this one up to the bracket of its open list, with all earlier arrays emptied.
/// It has no line ends, so that the lines of the items that follow it can be counted.
fn opening_of(piece: &[u8]) -> Vec<u8> {
    let (mut opening, mut brackets, mut arrays, mut copied) = (Vec::new(), Brackets::default(), 0_usize, 0);
    while let Some((at, byte)) = brackets.next(piece) {
        if byte == b'[' && arrays == 0 {
            opening.extend(piece[copied..=at].iter().filter(|byte| !b"\r\n".contains(byte)));
        }
        arrays = (arrays + usize::from(byte == b'[')).saturating_sub(usize::from(byte == b']'));
        copied = if byte == b']' && arrays == 0 { at } else { copied };
    }
    opening
}
