//! What the workers of one process share.

use super::{Config, Streams};
use std::{sync::atomic::AtomicBool, thread};
use tokio_util::sync::CancellationToken;

/// Ends the message of every error after which nothing is lost.
pub(super) const RESTART_ADVICE: &str = "start all processes again, and they go on from the last checkpoint";

pub(super) struct ProcessState {
    pub config: Config,
    pub streams: Streams,
    pub runtime: tokio::runtime::Handle,
    /// Cancelled once any process of the cluster has been told to stop.
    pub stopping: CancellationToken,
    /// Whether the workers have loaded their checkpoint.
    pub is_ready: AtomicBool,
    /// The process exits with the first result that is sent here.
    pub exit: flume::Sender<anyhow::Result<()>>,
}

impl ProcessState {
    /// Has the process exit. The calling thread must not unwind, or its peers would take its lanes for finished.
    pub fn fail(&self, error: anyhow::Error) -> ! {
        let _ = self.exit.send(Err(error));
        loop {
            thread::park();
        }
    }
}
