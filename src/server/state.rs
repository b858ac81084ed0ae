//! What all connections and connectors of a server share.

use super::access::{AccessControl, Certificate};
use super::ingest::{IngestSettings, StepBuffer};
use super::lease::Lease;
use super::limits::{ConnectionLimit, SnapshotBudget};
use super::options::ServerOptions;
use super::tenants::{Tenant, Tenants};
use crate::model::Time;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::sync::Semaphore;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub(crate) struct Server {
    pub started: Time,
    /// The streets of `--demo`, for the map.
    pub streets: Vec<[[f64; 2]; 2]>,
    pub tenants: Tenants,
    pub lease: Lease,
    pub ingest: IngestSettings,
    pub options: ServerOptions,
    pub access_control: AccessControl,
    pub certificate: Certificate,
    pub metrics: PrometheusHandle,
    pub connections: ConnectionLimit,
    pub snapshots: SnapshotBudget,
    /// Has a permit for each large input that may be decoded at once.
    pub decoders: Semaphore,
    /// Cancelled when the server begins to stop, and takes no more records.
    pub draining: CancellationToken,
    /// Cancelled once the events of all records that it took are published.
    pub stopped: CancellationToken,
    /// The tasks that may still submit records.
    pub producers: TaskTracker,
    /// All connections and outbound connectors.
    pub tasks: TaskTracker,
}

impl Server {
    /// An open server would put the reports of every tenant's devices into the default one.
    pub fn check_tokens_guard_tenants(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.options.token_file.is_some() || !self.tenants.need_tokens(),
            "the folder of --data has tenants or their tokens, so it needs --token-file"
        );
        Ok(())
    }

    /// Each connection, request and inbound connector has its own.
    pub fn step_buffer(&self, tenant: &Tenant) -> StepBuffer {
        StepBuffer::new(self.ingest.reorder, self.options.max_step as usize, tenant.buffered_bytes.clone())
    }
}
