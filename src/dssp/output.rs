//! What leaves a pipeline: events in a fixed order, and counts.

use super::{Message, State};
use crate::model::EventBatch;
use crate::telemetry;
use std::ops::{AddAssign, Range};

/// One shard's events of one epoch, in sections.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub events: EventBatch,
    /// Each section's rank in the epoch, and the row after its last.
    sections: Vec<(u64, usize)>,
}

impl Message for Report {
    const STREAM: &'static str = "events";
}

impl Report {
    /// Files the events since the last section under a step, and a phase of it.
    #[inline]
    pub fn end_section(&mut self, step: usize, phase: u8) {
        let end = self.events.rows().len();
        if end > self.sections.last().map_or(0, |&(_, end)| end) {
            self.sections.push(((step as u64) << 8 | u64::from(phase), end));
        }
    }
}

/// Counts that PEs keep.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    /// Accepted position reports.
    pub positions: u64,
    pub stale: u64,
    pub expired: u64,
    /// How the number of objects changed.
    pub objects: i64,
}

impl Tally {
    /// Adds it to the metrics.
    pub fn publish(&self) {
        telemetry::REPORTS.add(self.positions);
        telemetry::DROPPED.add_to("stale", self.stale);
        telemetry::EXPIRED.add(self.expired);
        telemetry::OBJECTS.shift(self.objects as f64);
    }
}

impl AddAssign<&Tally> for Tally {
    fn add_assign(&mut self, other: &Tally) {
        self.positions += other.positions;
        self.stale += other.stale;
        self.expired += other.expired;
        self.objects += other.objects;
    }
}

/// The outcome of an epoch, on one host or on all.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub(super) reports: Vec<Report>,
    pub tally: Tally,
    /// What the epoch's errand asked for.
    pub state: State,
}

impl Output {
    /// Joins the outputs of all hosts, given in order of shard.
    pub fn join(parts: impl IntoIterator<Item = Output>) -> Output {
        let mut all = Output::default();
        for mut part in parts {
            all.reports.extend(part.reports);
            all.tally += &part.tally;
            all.state.objects.append(&mut part.state.objects);
            all.state.stays.append(&mut part.state.stays);
        }
        all
    }

    /// Appends its events, in their final order.
    pub fn copy_events(&self, to: &mut EventBatch) {
        for (batch, rows) in self.runs() {
            batch.rows()[rows].iter().for_each(|row| to.push_copy(batch, row));
        }
    }

    /// The events in their final order: section by section, and within one, shard by shard.
    pub fn runs(&self) -> impl Iterator<Item = (&EventBatch, Range<usize>)> {
        let mut runs = Vec::new();
        for report in &self.reports {
            let starts = [0].into_iter().chain(report.sections.iter().map(|&(_, end)| end));
            runs.extend(starts.zip(&report.sections).map(|(start, &(rank, end))| (rank, &report.events, start..end)));
        }
        runs.sort_by_key(|(rank, ..)| *rank);
        runs.into_iter().map(|(_, events, rows)| (events, rows))
    }
}
