//! How far a job has come, and whether it should go on.

use super::outcome::Error;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// They come in this order, and a job may skip some.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    /// Only whoever feeds the job knows how much is to come.
    #[default]
    Reading,
    Walking,
    /// Objects are being related to each other, in order of time.
    Joining,
    Summing,
    Writing,
}

#[derive(Clone, Copy, Default)]
struct Count {
    stage: Stage,
    done: u64,
    total: u64,
}

/// Any thread may look at it while the job runs.
#[derive(Default)]
pub(crate) struct Progress {
    count: Mutex<Count>,
    is_cancelled: AtomicBool,
}

impl Progress {
    /// The stage, and the share of it that is done.
    pub fn now(&self) -> (Stage, f64) {
        let Count { stage, done, total } = *self.count.lock();
        (stage, (done as f64 / total.max(1) as f64).min(1.0))
    }

    /// Makes the job fail soon, with [`Error::Cancelled`].
    #[cfg_attr(not(feature = "columnar"), allow(dead_code, reason = "only a calling program cancels"))]
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn check(&self) -> Result<(), Error> {
        if self.is_cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(super) fn begin(&self, stage: Stage, total: u64) {
        *self.count.lock() = Count { stage, done: 0, total };
    }

    pub(super) fn advance(&self, done: usize) -> Result<(), Error> {
        self.count.lock().done += done as u64;
        self.check()
    }
}
