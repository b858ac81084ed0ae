//! What all connections and connectors of a server share.

use super::access::{AccessControl, Certificate};
use super::core::Core;
use super::ingest::{IngestSettings, NoteLog, StepBuffer};
use super::limits::{ConnectionLimit, SnapshotBudget};
use super::options::ServerOptions;
use super::search::Searches;
use crate::model::Time;
use metrics_exporter_prometheus::PrometheusHandle;
use std::sync::{Arc, atomic::AtomicUsize};
use tokio::sync::{Mutex, Semaphore};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub(crate) struct Server {
    pub started: Time,
    /// The streets of `--demo`, for the map.
    pub streets: Vec<[[f64; 2]; 2]>,
    pub core: Arc<Core>,
    pub ingest: IngestSettings,
    pub options: ServerOptions,
    pub access_control: AccessControl,
    pub certificate: Certificate,
    pub metrics: PrometheusHandle,
    pub connections: ConnectionLimit,
    pub snapshots: SnapshotBudget,
    pub searches: Searches,
    /// Has a permit for each large input that may be decoded at once.
    pub decoders: Semaphore,
    /// The bytes in the step buffers of all connections.
    pub buffered_bytes: Arc<AtomicUsize>,
    /// Held while a file of queries is read and registered.
    pub uploads: Mutex<()>,
    /// HTTP counts as one source, since a client may open a connection for every request.
    pub http_notes: parking_lot::Mutex<NoteLog>,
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
    /// Each connection, request and inbound connector has its own.
    pub fn step_buffer(&self) -> StepBuffer {
        StepBuffer::new(self.ingest.reorder, self.options.max_step as usize, self.buffered_bytes.clone())
    }
}
