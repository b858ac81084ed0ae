//! Runs each connector as a task that connects, works until something fails, and tries again.

use super::config::{ConnectorConfig, ConnectorKind};
use super::health::ConnectorHealth;
use super::inbound::InboundConnector;
use super::outbound::OutboundConnector;
use super::shape::{Sink, Source};
use crate::brokers::Backoff;
use crate::model::Span;
use crate::server::state::Server;
use futures_util::{FutureExt, future::BoxFuture};
use std::{path::Path, sync::Arc};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// Starts the sinks, which have their cursors on disk once this returns. The sources are given back as tasks, to be
/// spawned when the server is ready for records.
pub(crate) fn start(
    server: &Arc<Server>,
    configs: Vec<ConnectorConfig>,
    data: Option<&Path>,
    ttl: Option<Span>,
) -> anyhow::Result<Vec<BoxFuture<'static, ()>>> {
    let mut sources = Vec::new();
    for ConnectorConfig { name, kind } in configs {
        let _span = tracing::error_span!("connector", connector = name).entered();
        match kind {
            ConnectorKind::MqttIn(source) => sources.push(source_task(server, &name, source, ttl)),
            ConnectorKind::NatsIn(source) => sources.push(source_task(server, &name, source, ttl)),
            ConnectorKind::MqttOut(sink) => start_sink(server, &name, sink, data)?,
            ConnectorKind::NatsOut(sink) => start_sink(server, &name, sink, data)?,
            ConnectorKind::Webhook(sink) => start_sink(server, &name, sink, data)?,
        }
    }
    Ok(sources)
}

fn start_sink<S: Sink>(server: &Arc<Server>, name: &str, sink: S, data: Option<&Path>) -> anyhow::Result<()> {
    let mut outbound = OutboundConnector::open(server, name, sink.options(), S::NAMES_STREAM, data)?;
    let run = async move {
        let (mut limits, mut backoff) = (S::Limits::default(), Backoff::default());
        while let Err(error) = sink.send(&mut outbound, &mut limits).await {
            if !wait_to_retry(&error, &outbound.health, &mut backoff, &outbound.server.stopped).await {
                return;
            }
        }
    };
    server.tasks.spawn(run.in_current_span());
    Ok(())
}

fn source_task<S: Source>(server: &Arc<Server>, name: &str, source: S, ttl: Option<Span>) -> BoxFuture<'static, ()> {
    let mut inbound = InboundConnector::new(server, name, source.options(), S::STORES_EACH_POSITION, ttl);
    let run = async move {
        let mut backoff = Backoff::default();
        while let Err(error) = source.receive(&mut inbound).await {
            if !wait_to_retry(&error, &inbound.health, &mut backoff, &inbound.server.draining).await {
                return;
            }
        }
    };
    run.in_current_span().boxed()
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
