//! JSON that is not a record a line: arrays, feature collections, and objects that span lines. They stream.

use super::{take_front, too_large};
use crate::formats::decode::{Body, Span};
use crate::formats::{Format, table};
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

/// For text that begins with `{`. A first line that is merely cut short leaves it NDJSON.
pub(super) fn sniff(text: &[u8], is_enough: bool) -> Option<Format> {
    let (line, rest) = table::line_end(text).map_or((text, None), |(end, next)| (&text[..end], Some(&text[next..])));
    let opens_records =
        |at: usize| ends_with_wrapper_key(&line[..at]) && matches!(line[at + 1..].trim_ascii_start(), [] | [b'{', ..]);
    let is_wrapper =
        memchr::memchr_iter(b'[', line).any(opens_records) || memmem::find(line, b"\"FeatureCollection\"").is_some();
    let goes_on = rest.map(|rest| line.trim_ascii_end().ends_with(b"}") || rest.starts_with(b"{"));
    match (goes_on, rest) {
        _ if is_wrapper => Some(Format::Json),
        (Some(true), _) => Some(Format::Ndjson),
        (_, Some([_, ..])) if line.trim_ascii_end().last().is_some_and(|last| b"{[,:".contains(last)) => {
            Some(Format::Json)
        }
        (_, Some([])) if line.trim_ascii() == b"{" => Some(Format::Json),
        (_, Some([])) if line.trim_ascii_end().ends_with(b",") && !is_enough => None,
        (_, Some(_)) => Some(Format::Ndjson),
        (_, None) => is_enough.then_some(Format::Ndjson),
    }
}

pub(in crate::formats) struct Documents {
    unwraps: bool,
    limit: usize,
    scanned: usize,
    line: u64,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// Records begin at this depth: 0, or that of the array that holds them. `None` in the rest of a wrapper.
    level: Option<usize>,
    /// Where the open record begins, and its line. It has no start if it is too large to keep.
    open: Option<(Option<usize>, u64)>,
}

impl Documents {
    pub fn new(unwraps: bool, limit: usize) -> Documents {
        let (is_in_string, is_escaped) = (false, false);
        Documents {
            unwraps,
            limit,
            scanned: 0,
            line: 1,
            depth: 0,
            is_in_string,
            is_escaped,
            level: Some(0),
            open: None,
        }
    }

    pub fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> Result<Option<Body>, String> {
        let mut spans = Vec::new();
        for at in self.scanned..text.len() {
            self.step(text, at, &mut spans);
        }
        if let Some((Some(start), line)) = self.open.take_if(|open| is_all && open.0.is_some()) {
            spans.push(Span { bytes: start..text.len(), line });
            self.depth = 0;
        }
        let kept = self.open.and_then(|(start, _)| start).unwrap_or(text.len());
        let taken = if kept > 0 { take_front(text, kept) } else { Vec::new() };
        self.scanned = text.len();
        self.open = self.open.map(|(start, line)| (start.map(|_| 0), line));
        match self.open {
            _ if !spans.is_empty() => Ok(Some(Body::Json(taken, spans))),
            Some((Some(_), line)) if text.len() > self.limit => {
                (*text, self.scanned, self.open) = (Vec::new(), 0, Some((None, line)));
                Ok(Some(Body::Skipped { line, lines: 0, cause: too_large(self.limit) }))
            }
            _ if is_all && std::mem::take(&mut self.depth) > 0 => Err(format!("it is cut short at line {}", self.line)),
            _ => Ok(None),
        }
    }

    #[inline]
    fn step(&mut self, text: &[u8], at: usize, spans: &mut Vec<Span>) {
        let byte = text[at];
        self.line += u64::from(byte == b'\n');
        if self.is_in_string {
            // No string spans lines, so one that lacks its quote spoils no more than its line.
            self.is_in_string = byte != b'\n' && (self.is_escaped || byte != b'"');
            self.is_escaped = byte == b'\\' && !self.is_escaped;
            return;
        }
        let is_between = self.level == Some(self.depth);
        let mut close = |open: &mut Option<(Option<usize>, u64)>, end: usize| {
            spans.extend(open.take().and_then(|(start, line)| Some(Span { bytes: start?..end, line })));
        };
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' | 0x1e if self.depth > 0 || self.open.is_none() => {}
            b',' | b'\n' if is_between => close(&mut self.open, at),
            b'[' if self.depth == 0 => (self.depth, self.level) = (1, Some(1)),
            b'[' if self.unwraps && self.depth == 1 && self.level == Some(0) && ends_with_wrapper_key(&text[..at]) => {
                (self.depth, self.level, self.open) = (2, Some(2), None);
            }
            b']' | b'}' if self.depth > 0 => {
                self.depth -= 1;
                if is_between {
                    close(&mut self.open, at);
                    self.level = None;
                } else if self.level == Some(self.depth) {
                    close(&mut self.open, at + 1);
                }
                self.level = if self.depth == 0 { Some(0) } else { self.level };
            }
            _ => {
                if is_between && self.open.is_none() {
                    self.open = Some((Some(at), self.line));
                }
                self.depth += usize::from(byte == b'{' || byte == b'[');
                self.is_in_string = byte == b'"';
            }
        }
    }
}
