//! What connections must share, and wait for: seats, threads that decode, and memory for snapshots.

use crate::telemetry::CONNECTIONS;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// How long a new connection waits for a seat. That is time enough to find out which subscribers have gone.
const SEAT_WAIT: Duration = Duration::from_millis(100);
/// The snapshots that are being sent hold at most this many members together, unless one alone has more.
const SNAPSHOT_MEMBERS: usize = 1 << 20;
/// A snapshot this small never waits for the others.
pub(super) const SMALL_SNAPSHOT: usize = 1024;

/// The seats of `--max-connections`.
pub(crate) struct ConnectionLimit {
    most: usize,
    free: Arc<Semaphore>,
    scarcity: Notify,
}

/// Counts a connection against `--max-connections`, and in the metrics, for as long as it is kept.
pub(crate) struct ConnectionPermit {
    _permit: OwnedSemaphorePermit,
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        CONNECTIONS.shift(-1.0);
    }
}

impl ConnectionLimit {
    pub fn new(most: usize) -> ConnectionLimit {
        ConnectionLimit { most, free: Arc::new(Semaphore::new(most)), scarcity: Notify::new() }
    }

    fn is_scarce(&self) -> bool {
        self.free.available_permits() <= self.most / 4
    }

    /// `None` if the server is full.
    pub async fn acquire(&self) -> Option<ConnectionPermit> {
        if self.is_scarce() {
            self.scarcity.notify_waiters();
        }
        let permit = tokio::time::timeout(SEAT_WAIT, self.free.clone().acquire_owned()).await.ok()?.ok()?;
        CONNECTIONS.shift(1.0);
        Some(ConnectionPermit { _permit: permit })
    }

    /// Resolves when three quarters of the seats are taken.
    pub async fn until_scarce(&self) {
        let notified = self.scarcity.notified();
        if !self.is_scarce() {
            notified.await;
        }
    }
}

/// The memory that the snapshots of all subscribers share.
pub(crate) struct SnapshotBudget {
    members: Semaphore,
    waiting: AtomicUsize,
}

impl Default for SnapshotBudget {
    fn default() -> SnapshotBudget {
        SnapshotBudget { members: Semaphore::new(SNAPSHOT_MEMBERS), waiting: AtomicUsize::new(0) }
    }
}

impl SnapshotBudget {
    pub async fn reserve(&self, members: usize) -> Option<SemaphorePermit<'_>> {
        /// It counts itself out again, also if its subscriber leaves while it waits.
        struct Waiter<'a>(&'a AtomicUsize);
        impl Drop for Waiter<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiter = Waiter(&self.waiting);
        self.members.acquire_many(members.min(SNAPSHOT_MEMBERS) as u32).await.ok()
    }

    /// Whether some subscriber waits for others to finish theirs.
    pub fn is_wanted(&self) -> bool {
        self.waiting.load(Ordering::Relaxed) > 0
    }
}
