//! Finds the lists of objects in a JSON object by counting brackets, so that a bad item costs no other.

use crate::model::from_json;
use serde_json::{Map, Value as Json};
use std::ops::Range;

/// An object with more lists than this, or with longer paths to them, is not taken for a wrapper.
const MAX_LISTS: usize = 256;
const MAX_PATH: usize = 256;
/// Nor is one that has more bytes than this outside its lists.
const MAX_FIELDS: usize = 1 << 20;

/// An array that is empty or begins with an object, and lies in no other array.
pub(super) struct List {
    /// The keys that lead to it, joined by dots.
    pub path: String,
    /// What lies between its brackets.
    pub content: Range<usize>,
}

pub(super) struct FieldsAndLists {
    /// The object with its lists emptied.
    pub fields: Map<String, Json>,
    pub lists: Vec<List>,
}

/// Whether what follows an opening bracket is that of a [`List`]. A list that was cut may go on with a comma.
fn begins_list(content: &[u8]) -> bool {
    matches!(content.trim_ascii_start().first(), Some(b'{' | b']' | b','))
}

/// The index after the string that begins at `start`. One that lacks its quote ends with its line.
fn string_end(bytes: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr3(b'"', b'\\', b'\n', rest)) {
        at += found + 1;
        if bytes[at - 1] != b'\\' {
            return at;
        }
        at += 1;
    }
    bytes.len()
}

/// The index after the value that begins at `start`.
fn value_end(bytes: &[u8], start: usize) -> usize {
    let (mut at, mut depth) = (start, 0);
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'"' => at = string_end(bytes, at) - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth <= 1 => return at + 1,
            b'}' | b']' => depth -= 1,
            b',' if depth == 0 => return at,
            _ => {}
        }
        at += 1;
    }
    bytes.len()
}

impl FieldsAndLists {
    /// Gives `None` if the text is not an object that has lists.
    pub fn of(text: &str) -> Option<FieldsAndLists> {
        let bytes = text.as_bytes();
        if !text.starts_with('{') || !memchr::memchr_iter(b'[', bytes).any(|at| begins_list(&bytes[at + 1..])) {
            return None;
        }
        let (mut fields, mut copied) = (String::new(), 0);
        let (mut keys, mut last_string) = (Vec::new(), "");
        let mut lists = Vec::new();
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let mut next = at + 1;
            match byte {
                b'"' => {
                    next = string_end(bytes, at);
                    last_string = text.get(at + 1..next - 1).unwrap_or_default();
                }
                b'{' => keys.push(last_string),
                b'}' => drop(keys.pop()),
                b'[' => next = value_end(bytes, at),
                _ => {}
            }
            if byte == b'[' && begins_list(&bytes[at + 1..]) {
                let path = [keys.get(1..)?, &[last_string]].concat().join(".");
                if lists.len() == MAX_LISTS || path.len() > MAX_PATH || bytes[next - 1] != b']' {
                    return None;
                }
                lists.push(List { path, content: at + 1..next - 1 });
                fields.push_str(&text[copied..=at]);
                copied = next - 1;
            }
            at = next;
            if fields.len() + (at - copied) > MAX_FIELDS {
                return None;
            }
        }
        fields.push_str(&text[copied..]);
        Some(FieldsAndLists { fields: from_json(&fields).ok()?, lists })
    }
}

impl List {
    /// Where each item lies in the text that the list was found in.
    pub fn items<'a>(&self, text: &'a str) -> impl Iterator<Item = Range<usize>> + use<'a> {
        let bytes = &text.as_bytes()[..self.content.end];
        let mut at = self.content.start;
        std::iter::from_fn(move || {
            let start = at + bytes[at..].iter().position(|byte| !byte.is_ascii_whitespace() && *byte != b',')?;
            at = value_end(bytes, start);
            Some(start..at)
        })
    }
}
