//! Logs what was guessed about an input, once for each source.

use hashbrown::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

/// This many notes are remembered. Then all are forgotten, and may be logged again.
const MAX_REMEMBERED: usize = 1024;

/// The hashes of the notes that have been logged, each with its source.
#[derive(Default)]
pub(crate) struct NoteLog(HashSet<u64>);

impl NoteLog {
    /// Logs those that are new, for a source that the current span names.
    pub fn log(&mut self, notes: &[String]) {
        for note in notes {
            if self.is_new((), note) {
                tracing::info!("{note}");
            }
        }
    }

    /// Remembers a note of one of several sources, and tells whether it should be logged.
    pub fn is_new(&mut self, source: impl Hash, note: &str) -> bool {
        let mut hasher = DefaultHasher::new();
        (source, note).hash(&mut hasher);
        if self.0.len() == MAX_REMEMBERED {
            self.0.clear();
        }
        self.0.insert(hasher.finish())
    }
}
