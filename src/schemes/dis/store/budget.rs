//! Bounds how long a read holds up the writes.

/// How many more objects a read may look at.
pub(crate) struct ReadBudget {
    left: usize,
    /// Whether one piece of work may be larger than what is left. Otherwise a large index could never be built.
    may_overshoot: bool,
    has_indexed: bool,
}

/// The read has given up.
#[derive(Debug)]
pub(crate) struct OverBudget {
    /// Whether it has built a part of an index, so that another try would get further.
    pub has_indexed: bool,
}

impl ReadBudget {
    /// It lasts a fraction of a millisecond.
    pub fn small() -> ReadBudget {
        ReadBudget { left: 4096, may_overshoot: false, has_indexed: false }
    }

    /// It lasts a few tens of milliseconds.
    pub fn large() -> ReadBudget {
        ReadBudget { left: 1 << 16, may_overshoot: true, has_indexed: false }
    }

    pub fn unlimited() -> ReadBudget {
        ReadBudget { left: usize::MAX, may_overshoot: true, has_indexed: false }
    }

    pub(super) fn spend(&mut self, objects: usize) -> Result<(), OverBudget> {
        self.left = self.left.checked_sub(objects).ok_or(OverBudget { has_indexed: self.has_indexed })?;
        Ok(())
    }

    /// As [`spend`](Self::spend), for work that later reads gain from.
    pub(super) fn spend_on_index(&mut self, objects: usize) -> Result<(), OverBudget> {
        self.spend(if self.may_overshoot && self.left > 0 { objects.min(self.left) } else { objects })?;
        self.has_indexed = true;
        Ok(())
    }
}
