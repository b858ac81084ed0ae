//! Finds where JSON records end by counting brackets, without parsing them.

use super::decode::JsonRecords;
use crate::formats::decoding::{MAX_RECORD, OversizedRecord, RecordRange, SplitResult, Splitter, take_front};
use crate::formats::options::Format;
use crate::text::line_end;
use memchr::memmem;

/// An outermost object that has one of these keys with an array is only a wrapper around the records.
const WRAPPERS: [&str; 10] =
    ["features", "data", "records", "positions", "locations", "vehicles", "aircraft", "entity", "items", "results"];

fn ends_with_wrapper_key(text: &[u8]) -> bool {
    let key = text.trim_ascii_end().strip_suffix(b":").and_then(|rest| rest.trim_ascii_end().strip_suffix(b"\""));
    key.is_some_and(|key| {
        WRAPPERS.iter().any(|name| key.strip_suffix(name.as_bytes()).is_some_and(|rest| rest.ends_with(b"\"")))
    })
}

/// Tells JSON from NDJSON, for text that begins with `{`. `None` if it needs more text, unless that `is_enough`.
///
/// A first line that is merely cut short is taken for a bad record of NDJSON.
pub(crate) fn sniff_object(text: &[u8], is_enough: bool) -> Option<Format> {
    let (line, rest) = line_end(text).map_or((text, None), |(end, next)| (&text[..end], Some(&text[next..])));
    let opens_records =
        |at: usize| ends_with_wrapper_key(&line[..at]) && matches!(line[at + 1..].trim_ascii_start(), [] | [b'{', ..]);
    let is_wrapper =
        memchr::memchr_iter(b'[', line).any(opens_records) || memmem::find(line, b"\"FeatureCollection\"").is_some();
    if is_wrapper {
        return Some(Format::Json);
    }
    let Some(rest) = rest else { return is_enough.then_some(Format::Ndjson) };
    let line = line.trim_ascii();
    if line.ends_with(b"}") || rest.starts_with(b"{") {
        return Some(Format::Ndjson);
    }
    if !rest.is_empty() {
        let is_continued = line.last().is_some_and(|last| b"{[,:".contains(last));
        Some(if is_continued { Format::Json } else { Format::Ndjson })
    } else if line == b"{" {
        Some(Format::Json)
    } else if line.ends_with(b",") && !is_enough {
        None
    } else {
        Some(Format::Ndjson)
    }
}

/// A record whose end has not been seen yet.
#[derive(Clone, Copy)]
struct OpenRecord {
    /// Where it begins in the text. `None` once it has proved too large to keep.
    start: Option<usize>,
    line: u64,
}

pub(crate) struct JsonSplitter {
    /// Whether the items of a feature collection, or of another wrapper, are the records.
    unwraps: bool,
    /// The size of the largest record that is kept.
    limit: usize,
    /// The fields below describe the text up to here.
    scanned: usize,
    line: u64,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// Records begin at this depth: 0, or that of the array that holds them. `None` in the rest of a wrapper.
    record_depth: Option<usize>,
    open: Option<OpenRecord>,
}

impl JsonSplitter {
    /// For a stream of records, which may lie in a wrapper.
    pub fn new() -> JsonSplitter {
        JsonSplitter {
            unwraps: true,
            limit: MAX_RECORD,
            scanned: 0,
            line: 1,
            depth: 0,
            is_in_string: false,
            is_escaped: false,
            record_depth: Some(0),
            open: None,
        }
    }

    /// For a file of queries, in which a feature collection is one record, of any size.
    pub fn without_unwrapping() -> JsonSplitter {
        JsonSplitter { unwraps: false, limit: usize::MAX, ..JsonSplitter::new() }
    }

    #[inline]
    fn close_record(&mut self, end: usize, ranges: &mut Vec<RecordRange>) {
        if let Some(OpenRecord { start: Some(start), line }) = self.open.take() {
            ranges.push(RecordRange { bytes: start..end, line });
        }
    }

    #[inline]
    fn scan_byte(&mut self, text: &[u8], at: usize, ranges: &mut Vec<RecordRange>) {
        let byte = text[at];
        self.line += u64::from(byte == b'\n');
        if self.is_in_string {
            // No string spans lines, so one that lacks its quote spoils no more than its line.
            self.is_in_string = byte != b'\n' && (self.is_escaped || byte != b'"');
            self.is_escaped = byte == b'\\' && !self.is_escaped;
            return;
        }
        let is_between_records = self.record_depth == Some(self.depth);
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' | 0x1e if self.depth > 0 || self.open.is_none() => {}
            b',' | b'\n' if is_between_records => self.close_record(at, ranges),
            b'[' if self.depth == 0 => {
                self.depth = 1;
                self.record_depth = Some(1);
            }
            b'[' if self.unwraps
                && self.depth == 1
                && self.record_depth == Some(0)
                && ends_with_wrapper_key(&text[..at]) =>
            {
                self.depth = 2;
                self.record_depth = Some(2);
                self.open = None;
            }
            b']' | b'}' if self.depth > 0 => {
                self.depth -= 1;
                if is_between_records {
                    self.close_record(at, ranges);
                    self.record_depth = None;
                } else if self.record_depth == Some(self.depth) {
                    self.close_record(at + 1, ranges);
                }
                if self.depth == 0 {
                    self.record_depth = Some(0);
                }
            }
            _ => {
                if is_between_records && self.open.is_none() {
                    self.open = Some(OpenRecord { start: Some(at), line: self.line });
                }
                self.depth += usize::from(byte == b'{' || byte == b'[');
                self.is_in_string = byte == b'"';
            }
        }
    }
}

impl Splitter for JsonSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut ranges = Vec::new();
        for at in self.scanned..text.len() {
            self.scan_byte(text, at, &mut ranges);
        }
        // A record that the input ends in goes to the decoder, which says what is wrong with it.
        if is_all && matches!(self.open, Some(OpenRecord { start: Some(_), .. })) {
            self.close_record(text.len(), &mut ranges);
            self.depth = 0;
        }

        // Only the open record stays in the text.
        let mut done = text.len();
        if let Some(OpenRecord { start: Some(start), .. }) = &mut self.open {
            done = *start;
            *start = 0;
        }
        let bytes = if done > 0 { take_front(text, done) } else { Vec::new() };
        self.scanned = text.len();

        if !ranges.is_empty() {
            return Ok(Some(Box::new(JsonRecords { bytes, ranges })));
        }
        if let Some(open) = &mut self.open
            && text.len() > self.limit
        {
            *text = Vec::new();
            self.scanned = 0;
            open.start = None;
            return Ok(Some(Box::new(OversizedRecord { line: open.line, lines: 0, limit: self.limit })));
        }
        if is_all && self.depth > 0 {
            self.depth = 0;
            return Err(format!("it is cut short at line {}", self.line));
        }
        Ok(None)
    }
}
