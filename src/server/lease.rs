//! Whether a server may act as the leader of its group. One that is alone always may.
//!
//! No record rests on this, since the group's log fences off a deposed leader by itself. It keeps one that cannot know of
//! its successor from claiming to be ready, and from competing with that at the connectors' brokers.

use crate::telemetry::{GROUP_LAG, GROUP_LEADER, GROUP_MEMBER};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};
use tokio::sync::watch;

pub(crate) struct Lease {
    is_needed: bool,
    until: watch::Sender<Option<Instant>>,
    is_on_duty: AtomicBool,
    /// When the broker stored the last message that a standby has applied.
    followed: Mutex<SystemTime>,
}

impl Lease {
    pub fn new(is_needed: bool) -> Lease {
        let (until, is_on_duty) = Default::default();
        Lease { is_needed, until, is_on_duty, followed: Mutex::new(SystemTime::now()) }
    }

    pub fn extend(&self, until: Instant) {
        self.until.send_replace(Some(until));
    }

    pub fn end(&self) {
        self.until.send_replace(None);
    }

    pub fn take_up_duty(&self) {
        self.is_on_duty.store(true, Ordering::Relaxed);
    }

    pub fn note_followed(&self, stored: SystemTime) {
        *self.followed.lock() = stored;
    }

    /// Whether it leads, and has started all that a leader runs.
    pub fn is_leading(&self) -> bool {
        !self.is_needed || self.is_on_duty.load(Ordering::Relaxed) && is_valid(&self.until.borrow())
    }

    /// Resolves once the lease is valid, and at once if it is.
    pub async fn held(&self) {
        if self.is_needed {
            let _ = self.until.subscribe().wait_for(is_valid).await;
        }
    }

    pub fn update_metrics(&self) {
        let is_standby = self.is_needed && self.until.borrow().is_none();
        GROUP_MEMBER.set(f64::from(self.is_needed));
        GROUP_LEADER.set(f64::from(self.is_needed && self.is_leading()));
        GROUP_LAG.set(if is_standby { self.followed.lock().elapsed().unwrap_or_default().as_secs_f64() } else { 0.0 });
    }
}

fn is_valid(until: &Option<Instant>) -> bool {
    until.is_some_and(|until| Instant::now() < until)
}
