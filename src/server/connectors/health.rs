//! Whether a connector works, for the metrics and the log.

use crate::telemetry::{CONNECTOR_FAILURES, CONNECTOR_MESSAGES, CONNECTOR_UP};
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) struct ConnectorHealth {
    pub name: String,
    /// Whether a failure has been warned of, and nothing has succeeded since.
    is_down: AtomicBool,
    has_progressed: AtomicBool,
}

impl ConnectorHealth {
    pub fn new(name: &str) -> ConnectorHealth {
        CONNECTOR_UP.set_named(name, 0);
        CONNECTOR_FAILURES.add_named(name, 0);
        CONNECTOR_MESSAGES.add_named(name, 0);
        ConnectorHealth { name: name.into(), is_down: false.into(), has_progressed: false.into() }
    }

    pub fn record_connected(&self) {
        CONNECTOR_UP.set_named(&self.name, 1);
    }

    /// Counts messages that were taken in, or events that were delivered.
    pub fn record_progress(&self, messages: usize) {
        self.record_connected();
        CONNECTOR_MESSAGES.add_named(&self.name, messages as u64);
        self.has_progressed.store(true, Ordering::Relaxed);
        if self.is_down.swap(false, Ordering::Relaxed) {
            tracing::info!("connector {} works again", self.name);
        }
    }

    /// Only the first failure of an outage is a warning.
    pub fn record_failure(&self, error: &anyhow::Error) {
        CONNECTOR_UP.set_named(&self.name, 0);
        CONNECTOR_FAILURES.add_named(&self.name, 1);
        if self.is_down.swap(true, Ordering::Relaxed) {
            tracing::debug!("connector {} has failed again: {error:#}", self.name);
        } else {
            tracing::warn!("connector {}: {error:#}; it keeps trying", self.name);
        }
    }

    /// Whether it has made progress since this was last asked.
    pub fn take_progress(&self) -> bool {
        self.has_progressed.swap(false, Ordering::Relaxed)
    }
}
