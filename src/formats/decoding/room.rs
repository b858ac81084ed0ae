//! The memory that the zones of one file, or rows that are held together, may take. The sizes are estimates, on the
//! high side.

use std::cell::Cell;

/// A feature, with the query that is made of it.
pub(crate) const FEATURE_BYTES: u64 = 1536;
/// A property or a cell, beside its name and its text.
pub(crate) const PROPERTY_BYTES: u64 = 128;
/// A vertex in a query, with its share of the index.
pub(crate) const VERTEX_BYTES: u64 = 96;

pub(crate) struct Room {
    limit: u64,
    /// `None` once it has been exceeded. All that is tried after that fails too, so no reader can go on.
    left: Cell<Option<u64>>,
}

impl Room {
    pub fn new(limit: u64) -> Room {
        Room { limit, left: Cell::new(Some(limit)) }
    }

    pub fn left(&self) -> u64 {
        self.left.get().unwrap_or(0)
    }

    /// For memory that is kept until the file has been read.
    pub fn take(&self, bytes: u64) -> Result<(), String> {
        self.left.set(self.left.get().and_then(|left| left.checked_sub(bytes)));
        self.check(0)
    }

    /// For memory that is needed only for a moment.
    pub fn check(&self, bytes: u64) -> Result<(), String> {
        self.left.set(self.left.get().filter(|&left| left >= bytes));
        if self.left.get().is_some() {
            return Ok(());
        }
        Err(format!(
            "reading it would take more than the limit of {} MB; split it into smaller files",
            self.limit >> 20
        ))
    }
}
