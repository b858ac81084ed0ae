//! Tells each source how many of its own records were stale, though a batch mixes those of many.

use crate::dssp::{Epoch, Output, StaleRow};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use tracing::Span;

/// The stale records of one request, connection or connector.
#[derive(Default)]
pub(crate) struct StaleCount {
    count: AtomicU64,
    /// The span of a source whose first stale record is logged.
    span: OnceLock<Span>,
}

impl StaleCount {
    /// It has all of a submission's stale records once a later `sync` has been answered.
    pub fn get(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    /// Has the first stale record logged, with the fields of the span that is current now.
    pub fn log_first(&self) {
        self.span.get_or_init(Span::current);
    }

    fn add_one(&self) {
        if self.count.fetch_add(1, Ordering::Relaxed) == 0
            && let Some(span) = self.span.get()
        {
            span.in_scope(|| {
                tracing::warn!("dropping records that are older than their object's last; --reorder sorts them first")
            });
        }
    }
}

/// Whose the rows of a batch are. Rows are counted through all its blocks.
#[derive(Default)]
pub(super) struct RowOwners {
    /// In order of row.
    submissions: Vec<(Range<usize>, Arc<StaleCount>)>,
    /// The first row of each epoch.
    epoch_starts: Vec<usize>,
}

impl RowOwners {
    pub fn add_submission(&mut self, rows: Range<usize>, stale: Arc<StaleCount>) {
        self.submissions.push((rows, stale));
    }

    /// Notes how the batch has been cut.
    pub fn set_epochs(&mut self, epochs: &[Epoch]) {
        let mut start = 0;
        for epoch in epochs {
            self.epoch_starts.push(start);
            start += epoch.rows().len();
        }
    }

    /// Counts the stale rows of one of the batch's epochs for their sources.
    pub fn count_stale(&self, epoch: usize, output: &mut Output) {
        for StaleRow(row_of_epoch) in output.take() {
            let row = self.epoch_starts[epoch] + row_of_epoch as usize;
            let index = self.submissions.partition_point(|(rows, _)| rows.end <= row);
            if let Some((_, stale)) = self.submissions.get(index).filter(|(rows, _)| rows.contains(&row)) {
                stale.add_one();
            }
        }
    }
}
