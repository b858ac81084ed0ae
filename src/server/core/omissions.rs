//! Tells each source what the engine has left out of its own records, though a batch mixes those of many.

use crate::dssp::{Epoch, Output, StaleRow};
use crate::model::{ATTR_LIMITS, Id};
use crate::schemes::RefusedAttr;
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use tracing::Span;

/// So many refusals of each kind are named to their sender between two syncs.
const NAMED_REFUSALS: usize = 16;

/// What was left out of the records of one request, connection or connector. It has all of a submission once a later
/// `sync` has been answered.
#[derive(Default)]
pub(crate) struct Omissions {
    stale: AtomicU64,
    /// The first changes of attribute that were refused: the object, the name, and whether it was in a `set`.
    refused: Mutex<Vec<(Id, Id, bool)>>,
    /// How many records would have passed a limit of the tenant, and the reasons for the first.
    over_limit: AtomicU64,
    reasons: Mutex<Vec<String>>,
    /// The span of a source whose first stale record is logged.
    span: OnceLock<Span>,
}

impl Omissions {
    pub fn stale(&self) -> u64 {
        self.stale.load(Ordering::Relaxed)
    }

    pub fn over_limit(&self) -> u64 {
        self.over_limit.load(Ordering::Relaxed)
    }

    pub(super) fn note_over_limit(&self, reason: &str) {
        self.over_limit.fetch_add(1, Ordering::Relaxed);
        let mut reasons = self.reasons.lock();
        if reasons.len() < NAMED_REFUSALS && reasons.last().is_none_or(|last| last != reason) {
            reasons.push(reason.into());
        }
    }

    /// A message for each record, and for each object's attributes, that were refused since the last call.
    pub fn take_refusals(&self) -> Vec<String> {
        let refused = std::mem::take(&mut *self.refused.lock());
        let mut messages = std::mem::take(&mut *self.reasons.lock());
        for (object, name, is_set) in refused {
            let outcome = if is_set {
                "the set changed nothing".to_owned()
            } else {
                format!("its position counts, but {} was left out", crate::text::excerpt(name.as_str()))
            };
            messages.push(format!("object {object:?} would pass the limit of {ATTR_LIMITS}, so {outcome}"));
        }
        messages
    }

    /// Has the first stale record logged, with the fields of the span that is current now.
    pub fn log_first(&self) {
        self.span.get_or_init(Span::current);
    }

    fn add_stale(&self) {
        if self.stale.fetch_add(1, Ordering::Relaxed) == 0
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
    submissions: Vec<(Range<usize>, Arc<Omissions>)>,
    /// The first row of each epoch.
    epoch_starts: Vec<usize>,
}

impl RowOwners {
    pub fn add_submission(&mut self, rows: Range<usize>, omissions: Arc<Omissions>) {
        self.submissions.push((rows, omissions));
    }

    /// Notes how the batch has been cut.
    pub fn set_epochs(&mut self, epochs: &[Epoch]) {
        let mut start = 0;
        for epoch in epochs {
            self.epoch_starts.push(start);
            start += epoch.rows().len();
        }
    }

    fn owner(&self, epoch: usize, row_of_epoch: u32) -> Option<&Omissions> {
        let row = self.epoch_starts[epoch] + row_of_epoch as usize;
        let index = self.submissions.partition_point(|(rows, _)| rows.end <= row);
        self.submissions.get(index).filter(|(rows, _)| rows.contains(&row)).map(|(_, omissions)| &**omissions)
    }

    /// Counts the stale rows of one of the batch's epochs for their sources.
    pub fn count_stale(&self, epoch: usize, output: &mut Output) {
        for StaleRow(row_of_epoch) in output.take() {
            if let Some(omissions) = self.owner(epoch, row_of_epoch) {
                omissions.add_stale();
            }
        }
    }

    pub fn note_refused(&self, epoch: usize, RefusedAttr { block, row, row_of_epoch, index }: &RefusedAttr) {
        let Some(omissions) = self.owner(epoch, *row_of_epoch) else { return };
        let (mut refused, record) = (omissions.refused.lock(), &block.rows()[*row]);
        let is_named = refused.last().is_some_and(|(object, ..)| *object == record.id);
        if refused.len() < NAMED_REFUSALS && !is_named {
            refused.push((record.id.clone(), block.attrs(*row)[*index].0.clone(), record.is_set()));
        }
    }
}
