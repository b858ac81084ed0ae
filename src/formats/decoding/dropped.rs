//! The counts of the valid records that decoding leaves out.

use crate::telemetry::DROPPED;
use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct DroppedCounts {
    /// By `--max-accuracy`.
    pub inaccurate: u64,
    /// By `--skip-null-island`.
    pub null_island: u64,
    /// By `--skip`.
    pub skipped: u64,
    /// The rows whose position is blank or "not available", or that their layout marks as no fix.
    pub no_position: u64,
}

impl DroppedCounts {
    /// Each count with its label in the metrics, and with words for a summary.
    pub fn by_cause(&self) -> [(u64, &'static str, &'static str); 4] {
        [
            (self.inaccurate, "inaccurate", "too inaccurate"),
            (self.null_island, "null_island", "at 0,0"),
            (self.skipped, "skipped", "skipped"),
            (self.no_position, "no_position", "with no position"),
        ]
    }

    /// Adds them to the process's metrics.
    pub fn publish(&self) {
        for (count, label, _) in self.by_cause() {
            if count > 0 {
                DROPPED.add_to(label, count);
            }
        }
    }
}

impl AddAssign for DroppedCounts {
    fn add_assign(&mut self, other: DroppedCounts) {
        self.inaccurate += other.inaccurate;
        self.null_island += other.null_island;
        self.skipped += other.skipped;
        self.no_position += other.no_position;
    }
}
