//! Counts the batches that the workers have been given, and that the view does not have yet.

use std::sync::atomic::{AtomicUsize, Ordering};

#[derive(Default)]
pub(super) struct BatchesInFlight(AtomicUsize);

impl BatchesInFlight {
    pub fn begin_one(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    pub fn end_one(&self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }

    pub fn is_empty(&self) -> bool {
        self.0.load(Ordering::SeqCst) == 0
    }
}
