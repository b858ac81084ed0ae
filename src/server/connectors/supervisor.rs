//! Runs each connector as a task that connects, works until something fails, and tries again.

use super::config::{ConnectorConfig, ConnectorKind};
use super::health::ConnectorHealth;
use super::inbound::InboundConnector;
use super::outbound::{OutboundConnector, SinkPlace};
use super::shape::{Sink, Source};
use crate::brokers::Backoff;
use crate::server::{lease::Lease, state::Server, tenants::Tenant};
use crate::storage::GivenLimits;
use crate::telemetry::CONNECTOR_LAG;
use futures_util::{FutureExt, future::BoxFuture};
use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// Starts the sinks, which have their cursors on disk once this returns. The sources are given back as tasks, to be
/// spawned when the server is ready for records. A tenant that a connector names is made if there is none.
pub(crate) async fn start(
    server: &Arc<Server>,
    configs: Vec<ConnectorConfig>,
) -> anyhow::Result<Vec<BoxFuture<'static, ()>>> {
    let mut sources = Vec::new();
    for ConnectorConfig { name, tenant, kind } in configs {
        let tenant = match server.tenants.get(&tenant) {
            Ok(tenant) => tenant,
            Err(_) if server.options.token_file.is_none() => {
                anyhow::bail!("connector {name:?}: the tenant {tenant:?} needs --token-file")
            }
            // It must be on disk before a cursor names its stream.
            Err(_) => server.tenants.put(&tenant, GivenLimits::default()).await?,
        };
        tenant.has_connector.store(true, Ordering::Relaxed);
        let _span = tracing::error_span!(parent: &tenant.core.span, "connector", connector = name).entered();
        match kind {
            ConnectorKind::MqttIn(source) => sources.push(source_task(server, &tenant, &name, source)),
            ConnectorKind::NatsIn(source) => sources.push(source_task(server, &tenant, &name, source)),
            #[cfg(feature = "kafka")]
            ConnectorKind::KafkaIn(source) => sources.push(source_task(server, &tenant, &name, source)),
            #[cfg(feature = "kafka")]
            ConnectorKind::KafkaOut(sink) => start_sink(server, &tenant, name, sink)?,
            ConnectorKind::MqttOut(sink) => start_sink(server, &tenant, name, sink)?,
            ConnectorKind::NatsOut(sink) => start_sink(server, &tenant, name, sink)?,
            ConnectorKind::Webhook(sink) => start_sink(server, &tenant, name, sink)?,
        }
    }
    Ok(sources)
}

fn start_sink(server: &Arc<Server>, tenant: &Tenant, name: String, sink: impl Sink) -> anyhow::Result<()> {
    let core = tenant.core.clone();
    let place = SinkPlace::open(&core, core.cores.cursors.as_ref().map(|cursors| cursors.get(&name)))?;
    let health = Arc::new(ConnectorHealth::new(&name));
    health.record_gap(0);
    let outbound = OutboundConnector::new(server, &core, &sink, health, place.clone());
    server.tasks.spawn(run_sink(sink, outbound).in_current_span());
    tokio::spawn(async move {
        loop {
            CONNECTOR_LAG.set_named(&name, core.published.borrow().saturating_sub(place.sent()));
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    });
    Ok(())
}

/// Runs until a stopping server has no more events for the sink, or the sink fails then.
pub(super) async fn run_sink<S: Sink>(sink: S, mut outbound: OutboundConnector) {
    let (mut limits, mut backoff) = (S::Limits::default(), Backoff::default());
    while let Err(error) = sink.send(&mut outbound, &mut limits).await {
        if !wait_to_retry(&error, &outbound.health, &mut backoff, &outbound.server.lease, &outbound.server.stopped)
            .await
        {
            return;
        }
    }
}

fn source_task<S: Source>(server: &Arc<Server>, tenant: &Arc<Tenant>, name: &str, source: S) -> BoxFuture<'static, ()> {
    let mut inbound = InboundConnector::new(server, tenant, name, source.options(), S::STORES_EACH_POSITION);
    let run = async move {
        let mut backoff = Backoff::default();
        while let Err(error) = source.receive(&mut inbound).await {
            if !wait_to_retry(&error, &inbound.health, &mut backoff, &inbound.server.lease, &inbound.server.draining)
                .await
            {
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
    lease: &Lease,
    stop: &CancellationToken,
) -> bool {
    health.record_failure(error);
    if health.take_progress() {
        backoff.failures = 0;
    }
    stop.run_until_cancelled(backoff.wait()).await.is_some() && stop.run_until_cancelled(lease.held()).await.is_some()
}
