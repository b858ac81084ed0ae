//! What this process is waiting for, and since when. A long wait shows in `/healthz` and in a metric.

use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// When each wait began, by a number that rises with the time.
static WAITS: Mutex<BTreeMap<u64, Instant>> = Mutex::new(BTreeMap::new());

/// A wait lasts until this is dropped.
pub(super) struct Waiting(u64);

impl Waiting {
    pub fn begin() -> Waiting {
        let mut waits = WAITS.lock();
        let number = waits.last_key_value().map_or(0, |(last, _)| last + 1);
        waits.insert(number, Instant::now());
        Waiting(number)
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        WAITS.lock().remove(&self.0);
    }
}

pub(super) fn longest_wait() -> Duration {
    WAITS.lock().first_key_value().map_or(Duration::ZERO, |(_, since)| since.elapsed())
}
