//! Keeps a note about the input from being printed twice.

use crate::formats::Finding;
use std::collections::HashSet;

/// A stream of ever new notes must not fill the terminal, or the memory.
const MAX_NOTES: usize = 100;

#[derive(Default)]
pub(super) struct SeenNotes(HashSet<String>);

impl SeenNotes {
    /// The note to tell, unless an earlier file has had the same finding.
    pub fn about(&mut self, file: &str, finding: &Finding) -> Option<String> {
        let note = finding.to_string();
        self.insert(&note).then(|| format!("{file}: {note}"))
    }

    /// Remembers a note, and tells whether it should be printed.
    pub fn insert(&mut self, note: &str) -> bool {
        self.0.len() < MAX_NOTES && self.0.insert(note.into())
    }
}
