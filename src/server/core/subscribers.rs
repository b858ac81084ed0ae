//! How far the subscribers have got in the history of events.

use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

/// The `seq` up to which each subscriber has been sent the events.
#[derive(Default)]
pub(crate) struct SubscriberCursors(Mutex<Vec<Weak<AtomicU64>>>);

impl SubscriberCursors {
    /// A cursor for a new subscriber. It does not count as behind until it is first set.
    pub fn add(&self) -> Arc<AtomicU64> {
        let cursor = Arc::new(AtomicU64::new(u64::MAX));
        self.0.lock().push(Arc::downgrade(&cursor));
        cursor
    }

    /// How far the slowest subscriber is behind `seq`. It also forgets those who have left.
    pub fn greatest_lag(&self, seq: u64) -> u64 {
        let mut cursors = self.0.lock();
        cursors.retain(|cursor| cursor.strong_count() > 0);
        let sent = cursors.iter().filter_map(Weak::upgrade).map(|cursor| cursor.load(Ordering::Relaxed));
        seq.saturating_sub(sent.min().unwrap_or(seq))
    }
}
