//! Brokers and webhooks. Each connector is a task that connects, works until something fails, and tries again.

mod inlet;
mod mqtt;
mod nats;
mod outlet;
mod settings;
mod trackers;
mod webhook;

pub(crate) use settings::Connector;

use super::Server;
use crate::brokers::Backoff;
use crate::process::say;
use crate::telemetry::{CONNECTOR_FAILURES, CONNECTOR_MESSAGES, CONNECTOR_UP};
use inlet::Inlet;
use outlet::Outlet;
use settings::Kind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{path::Path, sync::Arc};
use tokio_util::sync::CancellationToken;

/// Whether a connector works, for the metrics and the log.
struct Health {
    name: String,
    /// Whether the last failure has been logged, and nothing has succeeded since.
    is_down: AtomicBool,
    has_progressed: AtomicBool,
}

impl Health {
    fn new(name: &str) -> Health {
        CONNECTOR_UP.set_named(name, 0);
        [CONNECTOR_FAILURES, CONNECTOR_MESSAGES].iter().for_each(|metric| metric.add_named(name, 0));
        Health { name: name.into(), is_down: false.into(), has_progressed: false.into() }
    }

    fn connected(&self) {
        CONNECTOR_UP.set_named(&self.name, 1);
    }

    fn moved(&self, messages: usize) {
        self.connected();
        CONNECTOR_MESSAGES.add_named(&self.name, messages as u64);
        self.has_progressed.store(true, Ordering::Relaxed);
        if self.is_down.swap(false, Ordering::Relaxed) {
            say(format_args!("note: connector {} works again", self.name));
        }
    }

    /// Takes the end of one connection, and waits before the next. False if there is to be none.
    async fn retries(&self, outcome: anyhow::Result<()>, backoff: &mut Backoff, stop: &CancellationToken) -> bool {
        let Err(error) = outcome else { return false };
        CONNECTOR_UP.set_named(&self.name, 0);
        CONNECTOR_FAILURES.add_named(&self.name, 1);
        if !self.is_down.swap(true, Ordering::Relaxed) {
            say(format_args!("warning: connector {}: {error:#}; it keeps trying", self.name));
        }
        if self.has_progressed.swap(false, Ordering::Relaxed) {
            backoff.failures = 0;
        }
        stop.run_until_cancelled(backoff.wait()).await.is_some()
    }
}

/// Starts those that take events away. Each has its cursor on disk once this returns.
pub(super) fn start_outlets(server: &Arc<Server>, connectors: &[Connector], data: Option<&Path>) -> anyhow::Result<()> {
    for connector in connectors.iter().filter(|connector| !connector.kind.is_inlet()).cloned() {
        let (mut outlet, stop) = (Outlet::open(server, &connector, data)?, server.ending.clone());
        server.tasks.spawn(async move {
            let (health, mut backoff) = (outlet.health.clone(), Backoff::default());
            loop {
                let outcome = match connector.kind {
                    Kind::MqttOut => mqtt::send(&connector, &mut outlet).await,
                    Kind::NatsOut => nats::send(&connector, &mut outlet).await,
                    _ => webhook::send(&connector, &mut outlet).await,
                };
                if !health.retries(outcome, &mut backoff, &stop).await {
                    break;
                }
            }
        });
    }
    Ok(())
}

/// Starts those that bring records.
pub(super) fn start_inlets(server: &Arc<Server>, connectors: &[Connector]) {
    for connector in connectors.iter().filter(|connector| connector.kind.is_inlet()).cloned() {
        let (mut inlet, stop) = (Inlet::new(server, &connector), server.draining.clone());
        server.feeders.spawn(async move {
            let (health, mut backoff, mut place) = (inlet.health.clone(), Backoff::default(), nats::Place::default());
            loop {
                let outcome = match connector.kind {
                    Kind::MqttIn => mqtt::receive(&connector, &mut inlet).await,
                    _ => nats::receive(&connector, &mut inlet, &mut place).await,
                };
                if !health.retries(outcome, &mut backoff, &stop).await {
                    break;
                }
            }
        });
    }
}
