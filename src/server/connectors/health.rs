//! Whether a connector works, for the metrics, the log, and the tenant that has made it.

use crate::model::Time;
use crate::telemetry::{
    CONNECTOR_FAILURES, CONNECTOR_GAP, CONNECTOR_LOSSES, CONNECTOR_MESSAGES, CONNECTOR_STALLED, CONNECTOR_UP, Metric,
};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fmt::Display, time::Instant};

/// Tenants choose the names of their webhooks, so all of those are counted under one label, which no name can be.
const TENANT_WEBHOOKS: &str = "(webhooks)";

pub(super) struct ConnectorHealth {
    pub name: String,
    /// Whether it has metrics under its own name.
    is_configured: bool,
    /// When it first failed, if nothing has succeeded since.
    down_since: Mutex<Option<Instant>>,
    has_progressed: AtomicBool,
    pub last_error: Mutex<Option<(Time, String)>>,
    /// The events that a sink was sent a gap for.
    pub missed: AtomicU64,
}

impl ConnectorHealth {
    pub fn new(name: &str) -> ConnectorHealth {
        let health = ConnectorHealth { is_configured: true, ..ConnectorHealth::of_tenant_webhook(name) };
        for counter in [CONNECTOR_FAILURES, CONNECTOR_MESSAGES, CONNECTOR_LOSSES] {
            health.count(counter, 0);
        }
        health.set(CONNECTOR_UP, 0);
        health.set(CONNECTOR_STALLED, 0);
        health
    }

    pub fn of_tenant_webhook(id: &str) -> ConnectorHealth {
        let (down_since, has_progressed, last_error, missed) = Default::default();
        ConnectorHealth { name: id.into(), is_configured: false, down_since, has_progressed, last_error, missed }
    }

    fn count(&self, counter: Metric, count: u64) {
        counter.add_named(if self.is_configured { &self.name } else { TENANT_WEBHOOKS }, count);
    }

    fn set(&self, gauge: Metric, level: u64) {
        if self.is_configured {
            gauge.set_named(&self.name, level);
        }
    }

    pub fn is_failing(&self) -> bool {
        self.down_since.lock().is_some()
    }

    pub fn record_connected(&self) {
        self.set(CONNECTOR_UP, 1);
    }

    /// Counts messages that were taken in, or events that were delivered.
    pub fn record_progress(&self, messages: usize) {
        self.record_connected();
        self.count(CONNECTOR_MESSAGES, messages as u64);
        self.has_progressed.fetch_or(messages > 0, Ordering::Relaxed);
        if self.down_since.lock().take().is_some() {
            self.set(CONNECTOR_STALLED, 0);
            tracing::info!("connector {} works again", self.name);
        }
    }

    pub fn record_gap(&self, events: u64) {
        self.count(CONNECTOR_GAP, events);
        self.missed.fetch_add(events, Ordering::Relaxed);
    }

    /// Only the first failure of an outage is a warning.
    pub fn record_failure(&self, error: &anyhow::Error) {
        self.set(CONNECTOR_UP, 0);
        self.count(CONNECTOR_FAILURES, 1);
        *self.last_error.lock() = Some((Time::now(), format!("{error:#}")));
        let mut down_since = self.down_since.lock();
        if let Some(since) = *down_since {
            self.set(CONNECTOR_STALLED, since.elapsed().as_secs());
            tracing::debug!("connector {} has failed again: {error:#}", self.name);
        } else {
            *down_since = Some(Instant::now());
            tracing::warn!("connector {}: {error:#}; it keeps trying", self.name);
        }
    }

    /// Tells that the broker has lost messages, or may have.
    pub fn record_loss(&self, cause: impl Display) {
        self.count(CONNECTOR_LOSSES, 1);
        tracing::warn!("connector {}: {cause}", self.name);
    }

    /// Whether it has made progress since this was last asked.
    pub fn take_progress(&self) -> bool {
        self.has_progressed.swap(false, Ordering::Relaxed)
    }
}
