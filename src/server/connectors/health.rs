//! Whether a connector works, for the metrics and the log.

use crate::telemetry::{CONNECTOR_FAILURES, CONNECTOR_LOSSES, CONNECTOR_MESSAGES, CONNECTOR_STALLED, CONNECTOR_UP};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt::Display, time::Instant};

pub(super) struct ConnectorHealth {
    pub name: String,
    /// When it first failed, if nothing has succeeded since.
    down_since: Mutex<Option<Instant>>,
    has_progressed: AtomicBool,
}

impl ConnectorHealth {
    pub fn new(name: &str) -> ConnectorHealth {
        CONNECTOR_UP.set_named(name, 0);
        CONNECTOR_FAILURES.add_named(name, 0);
        CONNECTOR_MESSAGES.add_named(name, 0);
        CONNECTOR_LOSSES.add_named(name, 0);
        CONNECTOR_STALLED.set_named(name, 0);
        ConnectorHealth { name: name.into(), down_since: Mutex::new(None), has_progressed: false.into() }
    }

    pub fn record_connected(&self) {
        CONNECTOR_UP.set_named(&self.name, 1);
    }

    /// Counts messages that were taken in, or events that were delivered.
    pub fn record_progress(&self, messages: usize) {
        self.record_connected();
        CONNECTOR_MESSAGES.add_named(&self.name, messages as u64);
        self.has_progressed.fetch_or(messages > 0, Ordering::Relaxed);
        if self.down_since.lock().take().is_some() {
            CONNECTOR_STALLED.set_named(&self.name, 0);
            tracing::info!("connector {} works again", self.name);
        }
    }

    /// Only the first failure of an outage is a warning.
    pub fn record_failure(&self, error: &anyhow::Error) {
        CONNECTOR_UP.set_named(&self.name, 0);
        CONNECTOR_FAILURES.add_named(&self.name, 1);
        let mut down_since = self.down_since.lock();
        if let Some(since) = *down_since {
            CONNECTOR_STALLED.set_named(&self.name, since.elapsed().as_secs());
            tracing::debug!("connector {} has failed again: {error:#}", self.name);
        } else {
            *down_since = Some(Instant::now());
            tracing::warn!("connector {}: {error:#}; it keeps trying", self.name);
        }
    }

    /// Tells that the broker has lost messages, or may have.
    pub fn record_loss(&self, cause: impl Display) {
        CONNECTOR_LOSSES.add_named(&self.name, 1);
        tracing::warn!("connector {}: {cause}", self.name);
    }

    /// Whether it has made progress since this was last asked.
    pub fn take_progress(&self) -> bool {
        self.has_progressed.swap(false, Ordering::Relaxed)
    }
}
