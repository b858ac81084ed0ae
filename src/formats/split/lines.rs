//! NDJSON and CSV.

use super::{take_front, too_large};
use crate::formats::decode::{Body, Columns};
use crate::formats::table::{RowEnd, line_end, scan_row};
use std::sync::Arc;

pub(in crate::formats) struct Lines {
    /// For CSV.
    columns: Option<Arc<Columns>>,
    limit: usize,
    /// The text up to here has no line end.
    searched: usize,
    is_skipping: bool,
    /// A line feed that comes next belongs to the line before.
    after_return: bool,
}

impl Lines {
    pub fn new(columns: Option<Arc<Columns>>, limit: usize) -> Lines {
        Lines { columns, limit, searched: 0, is_skipping: false, after_return: false }
    }

    /// Takes whole lines.
    pub fn take(&mut self, text: &mut Vec<u8>, length: usize) -> Vec<u8> {
        (self.searched, self.after_return) = (0, text[..length].ends_with(b"\r"));
        take_front(text, length)
    }

    pub fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> Option<Body> {
        if self.is_skipping {
            let end = line_end(text);
            self.take(text, end.map_or(text.len(), |(_, next)| next));
            self.is_skipping = end.is_none();
        }
        if !text.is_empty() && std::mem::take(&mut self.after_return) && text[0] == b'\n' {
            text.remove(0);
        }
        let last_end = memchr::memrchr2(b'\n', b'\r', &text[self.searched..]).map(|at| self.searched + at + 1);
        let length = match (last_end, &self.columns) {
            _ if is_all => text.len(),
            (None, _) => 0,
            (Some(end), None) => end,
            (Some(end), Some(columns)) => whole_rows(&text[..end], columns.delimiter),
        };
        if length > 0 {
            let lines = self.take(text, length);
            return Some(Body::Lines(lines, self.columns.clone()));
        }
        self.searched = text.len();
        (text.len() > self.limit).then(|| {
            (*text, self.searched, self.is_skipping) = (Vec::new(), 0, true);
            Body::Skipped { line: 1, lines: 1, cause: too_large(self.limit) }
        })
    }
}

/// The length of the rows that are whole. Only rows with a quote need a close look.
fn whole_rows(text: &[u8], delimiter: u8) -> usize {
    let mut at = 0;
    while let Some(quote) = memchr::memchr(b'"', &text[at..]) {
        at += memchr::memrchr2(b'\n', b'\r', &text[at..at + quote]).map_or(0, |end| end + 1);
        match scan_row(&text[at..], delimiter, false, |_, _| ()) {
            RowEnd::Sound(_, next) | RowEnd::Broken(_, next) => at += next,
            RowEnd::NeedsMore => return at,
        }
    }
    text.len()
}
