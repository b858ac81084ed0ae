//! Finds out whether a file of positions runs from the newest to the oldest, perhaps object by object. It then does so
//! within equal times as well.

use crate::model::{Block, Time};

#[derive(Default)]
pub(crate) struct TimeTrend {
    last: Option<Time>,
    rises: u64,
    falls: u64,
    /// Whether the file has anything but dated positions.
    is_mixed: bool,
}

impl TimeTrend {
    pub fn observe(&mut self, block: &Block) {
        let Some(&first) = block.times().first() else { return };
        let mut before = self.last.unwrap_or(first);
        for (row, &t) in block.rows().iter().zip(block.times()) {
            self.rises += u64::from(t > before);
            self.falls += u64::from(t < before);
            self.is_mixed |= !row.at.is_somewhere() | (t == Time::NONE);
            before = t;
        }
        self.last = Some(before);
    }

    pub fn runs_backwards(&self) -> bool {
        self.falls > 4 * self.rises && !self.is_mixed
    }
}
