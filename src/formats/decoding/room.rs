//! The memory that the zones of one file, or rows that are held together, may take. The sizes are estimates, on the
//! high side.

use super::budget::Budget;
use crate::formats::options::Purpose;
use std::cell::Cell;

/// A feature, with the query that is made of it.
pub(crate) const FEATURE_BYTES: u64 = 1536;
/// A property or a cell, beside its name and its text.
pub(crate) const PROPERTY_BYTES: u64 = 128;
/// A vertex in a query, with its share of the index.
pub(crate) const VERTEX_BYTES: u64 = 96;

pub(crate) struct Room {
    budget: Budget,
    purpose: Purpose,
    taken: Cell<u64>,
    /// The limit, once it has been exceeded. All that is tried after that fails too, so no reader can go on.
    exceeded: Cell<Option<u64>>,
}

impl Room {
    /// It grows with the bytes that the budget's input is seen to have, also from now on.
    pub fn new(budget: &Budget, purpose: Purpose) -> Room {
        Room { budget: budget.clone(), purpose, taken: Cell::new(0), exceeded: Cell::new(None) }
    }

    pub fn left(&self) -> u64 {
        if self.exceeded.get().is_some() { 0 } else { self.budget.held_rows(self.purpose) - self.taken.get() }
    }

    /// For memory that is kept until the file has been read.
    pub fn take(&self, bytes: u64) -> Result<(), String> {
        self.check(bytes)?;
        self.taken.set(self.taken.get() + bytes);
        Ok(())
    }

    /// For memory that is needed only for a moment.
    pub fn check(&self, bytes: u64) -> Result<(), String> {
        if self.exceeded.get().is_none() && bytes > self.left() {
            self.exceeded.set(Some(self.budget.held_rows(self.purpose)));
        }
        let Some(limit) = self.exceeded.get() else { return Ok(()) };
        Err(format!("reading it would take more than the limit of {} MB; split it into smaller files", limit >> 20))
    }
}

#[cfg(test)]
mod tests {
    use super::super::budget::Limits;
    use super::*;

    #[test]
    fn it_grows_with_a_file_that_is_read_after_it_was_made_but_not_past_a_servers_limit() {
        for (limits, fits) in [(Limits::COMMAND, true), (Limits::SERVER, false)] {
            let budget = Budget::new(limits);
            let room = budget.room(Purpose::Zones);
            budget.receive(70 << 20);
            assert_eq!(room.take(1_000_000 * FEATURE_BYTES).is_ok(), fits);
            assert_eq!(room.take(1).is_ok(), fits);
        }
        assert!(Budget::new(Limits::COMMAND).room(Purpose::Zones).take(1_000_000 * FEATURE_BYTES).is_err());
    }
}
