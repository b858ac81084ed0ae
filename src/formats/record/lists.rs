//! Finds the lists of objects in a JSON object by counting brackets, so that a bad item costs no other.

use crate::model::from_json;
use crate::text::Brackets;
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

/// The index after the value that begins at `start`.
fn value_end(bytes: &[u8], start: usize) -> usize {
    let mut brackets = Brackets::starting_at(start);
    while let Some((at, byte)) = brackets.next(bytes) {
        if brackets.depth == 0 && matches!(byte, b'}' | b']' | b',') {
            return at + usize::from(byte != b',');
        }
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
        let (mut keys, mut key, mut string_start) = (Vec::new(), "", 0);
        let (mut lists, mut brackets) = (Vec::new(), Brackets::default());
        while let Some((at, byte)) = brackets.next(bytes) {
            match byte {
                b'"' => string_start = at,
                b':' => key = text[string_start..at].trim_end().trim_matches('"'),
                b'{' => keys.push(key),
                b'}' => drop(keys.pop()),
                b'[' => brackets.at = value_end(bytes, at),
                _ => {}
            }
            let next = brackets.at;
            if byte == b'[' && begins_list(&bytes[at + 1..]) {
                let path = [keys.get(1..)?, &[key]].concat().join(".");
                if lists.len() == MAX_LISTS || path.len() > MAX_PATH || bytes[next - 1] != b']' {
                    return None;
                }
                lists.push(List { path, content: at + 1..next - 1 });
                fields.push_str(&text[copied..=at]);
                copied = next - 1;
            }
            if fields.len() + (next - copied) > MAX_FIELDS {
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
