//! Runs each connector as a task that connects, works until something fails, and tries again.

use super::config::{ConnectorConfig, ConnectorKind};
use super::health::ConnectorHealth;
use super::inbound::InboundConnector;
use super::outbound::OutboundConnector;
use super::{mqtt, nats, webhook};
use crate::brokers::Backoff;
use crate::model::Span as TimeSpan;
use crate::server::state::Server;
use std::{path::Path, sync::Arc};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

/// Each outbound connector has its cursor on disk once this returns.
pub(crate) fn start_outbound(
    server: &Arc<Server>,
    configs: &[ConnectorConfig],
    data: Option<&Path>,
) -> anyhow::Result<()> {
    for config in configs.iter().filter(|config| !config.kind.is_inbound()) {
        let outbound = OutboundConnector::open(server, config, data)?;
        server.tasks.spawn(run_outbound(config.clone(), outbound).instrument(span_of(config)));
    }
    Ok(())
}

pub(crate) fn start_inbound(server: &Arc<Server>, configs: &[ConnectorConfig], ttl: Option<TimeSpan>) {
    for config in configs.iter().filter(|config| config.kind.is_inbound()) {
        let inbound = InboundConnector::new(server, config);
        server.producers.spawn(run_inbound(config.clone(), inbound, ttl).instrument(span_of(config)));
    }
}

fn span_of(config: &ConnectorConfig) -> Span {
    tracing::error_span!("connector", connector = config.name)
}

async fn run_outbound(config: ConnectorConfig, mut outbound: OutboundConnector) {
    // What has been learnt of a receiver's limits outlives a connection.
    let (mut probe, mut max_bytes) = (mqtt::LimitProbe::default(), usize::MAX);
    let mut backoff = Backoff::default();
    loop {
        let outcome = match config.kind {
            ConnectorKind::MqttOut => mqtt::send(&config, &mut outbound, &mut probe).await,
            ConnectorKind::NatsOut => nats::send(&config, &mut outbound).await,
            _ => webhook::send(&config, &mut outbound, &mut max_bytes).await,
        };
        let Err(error) = outcome else { return };
        if !wait_to_retry(&error, &outbound.health, &mut backoff, &outbound.server.stopped).await {
            return;
        }
    }
}

async fn run_inbound(config: ConnectorConfig, mut inbound: InboundConnector, ttl: Option<TimeSpan>) {
    let mut backoff = Backoff::default();
    loop {
        let outcome = match config.kind {
            ConnectorKind::MqttIn => mqtt::receive(&config, &mut inbound, ttl).await,
            _ => nats::receive(&config, &mut inbound).await,
        };
        let Err(error) = outcome else { return };
        if !wait_to_retry(&error, &inbound.health, &mut backoff, &inbound.server.draining).await {
            return;
        }
    }
}

/// Returns false if `stop` comes before the wait is over.
async fn wait_to_retry(
    error: &anyhow::Error,
    health: &ConnectorHealth,
    backoff: &mut Backoff,
    stop: &CancellationToken,
) -> bool {
    health.record_failure(error);
    if health.take_progress() {
        backoff.failures = 0;
    }
    stop.run_until_cancelled(backoff.wait()).await.is_some()
}
