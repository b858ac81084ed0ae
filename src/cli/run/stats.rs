//! The counts of a run: as JSON for `--stats`, and as its last line on stderr.

use super::driver::Intake;
use crate::dssp::Tally;
use std::{fmt, time::Duration};

#[derive(serde::Serialize)]
pub(super) struct Stats {
    pub positions: u64,
    pub rejected: u64,
    pub stale: u64,
    pub inaccurate: u64,
    pub null_island: u64,
    pub expired: u64,
    /// At the end.
    pub objects: i64,
    pub steps: u64,
    pub events: u64,
    pub seconds: f64,
}

impl Stats {
    pub fn new(intake: &Intake, tally: &Tally, events: u64, elapsed: Duration) -> Stats {
        let (&Intake { rejected, inaccurate, null_island, steps, .. }, seconds) = (intake, elapsed.as_secs_f64());
        let &Tally { positions, stale, expired, objects, .. } = tally;
        Stats { positions, rejected, stale, inaccurate, null_island, expired, objects, steps, events, seconds }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} positions, {} steps, {} events", self.positions, self.steps, self.events)?;
        let dropped = [
            (self.rejected, "rejected"),
            (self.stale, "stale"),
            (self.inaccurate, "too inaccurate"),
            (self.null_island, "at 0,0"),
        ];
        dropped.iter().filter(|(count, _)| *count > 0).try_for_each(|(count, why)| write!(f, ", {count} {why}"))?;
        write!(f, " in {:.2} s", self.seconds)
    }
}
