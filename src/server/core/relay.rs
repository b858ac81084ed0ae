//! Takes the driver's epochs through the workers to the collector: on their threads, or on the driver's own.

use super::batch::OutputPurpose;
use super::collector::Collector;
use crate::dssp::Epoch;
use crate::runtime::{OutputMatcher, Outputs, Submitter, WorkerError, Workers};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// How many submissions may wait for the collector.
const QUEUED_SUBMISSIONS: usize = 2;
/// More records than this are worth the workers' own threads.
const SMALL_BATCH: usize = 1024;
/// A few records can be much work, so the workers take over after this long.
const OWN_TIME: Duration = Duration::from_millis(3);

struct Shared {
    collector: Mutex<Collector>,
    /// The submissions that the collector's thread is not through with.
    handed_over: AtomicUsize,
}

/// The driver's end.
pub(super) struct Relay {
    workers: Workers,
    submitter: Submitter<OutputPurpose>,
    shared: Arc<Shared>,
}

/// The end of the collector's thread.
pub(super) struct CollectorLoop {
    outputs: Outputs,
    matcher: OutputMatcher<OutputPurpose>,
    shared: Arc<Shared>,
}

pub(super) fn connect(workers: Workers, outputs: Outputs, collector: Collector) -> (Relay, CollectorLoop) {
    let (submitter, matcher) = OutputMatcher::bounded(QUEUED_SUBMISSIONS);
    let shared = Arc::new(Shared { collector: Mutex::new(collector), handed_over: AtomicUsize::new(0) });
    (Relay { workers, submitter, shared: shared.clone() }, CollectorLoop { outputs, matcher, shared })
}

impl Relay {
    /// Whether the workers and the collector are through with all that was submitted.
    pub fn is_idle(&self) -> bool {
        self.shared.handed_over.load(Ordering::SeqCst) == 0
    }

    /// Blocks while too much is under way.
    pub fn submit(&self, epochs: Vec<Epoch>, purpose: OutputPurpose) -> Result<(), WorkerError> {
        let is_small = epochs.iter().map(|epoch| epoch.rows().len()).sum::<usize>() <= SMALL_BATCH
            && epochs.len() <= Workers::EPOCHS_HERE
            && epochs.iter().all(|epoch| epoch.command.is_none());
        if !is_small || !self.is_idle() {
            self.shared.handed_over.fetch_add(1, Ordering::SeqCst);
            return self.submitter.submit(&self.workers, epochs, purpose);
        }
        let count = epochs.len();
        match self.workers.run_here(epochs, OWN_TIME)? {
            Some(outputs) => self.shared.collector.lock().collect(purpose, outputs),
            None => {
                self.shared.handed_over.fetch_add(1, Ordering::SeqCst);
                self.submitter.follow_begun(count, purpose)
            }
        }
    }
}

impl CollectorLoop {
    /// Runs until the driver has gone and all is collected. Gives the core's result, unless the committer's thread does.
    pub fn run(mut self) -> Option<anyhow::Result<()>> {
        loop {
            match self.matcher.wait(&mut self.outputs) {
                Ok(Some((purpose, outputs))) => self.shared.collector.lock().collect(purpose, outputs).ok()?,
                Ok(None) => return self.shared.collector.lock().has_stopped.then_some(Ok(())),
                Err(error) => return Some(Err(error.into())),
            }
            self.shared.handed_over.fetch_sub(1, Ordering::SeqCst);
        }
    }
}
