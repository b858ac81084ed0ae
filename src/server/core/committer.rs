//! Writes each group of batches to the log, and only then has them published. All tenants share its flushes.

use super::batch::Collected;
use super::checkpointer::Checkpointer;
use super::store::DurableStore;
use super::{Core, Cores};
use crate::storage::StorageError;
use crate::telemetry::{LOG_SYNC, QUEUE_DEPTH, STORAGE_FAILING};
use crossbeam_channel::Receiver;
use std::sync::Arc;
use std::{collections::VecDeque, mem, time::Duration, time::Instant};

/// How often a log that cannot be written is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// A group takes no more batches once it has this many bytes, since a start reads each group whole.
const GROUP_BYTES: usize = 4 << 20;

pub(super) enum CommitterInput {
    Collected(Arc<Core>, Collected),
    /// All cores are closed, and the last checkpoint is to be written.
    Finish,
}

pub(super) struct Committer {
    cores: Arc<Cores>,
    store: DurableStore,
    checkpointer: Checkpointer,
    /// What has come from the cores and is not through yet. It stays here while the log cannot be written.
    queue: VecDeque<(Arc<Core>, Collected)>,
    /// While the log cannot be written: when to try again.
    retry_at: Option<Instant>,
}

impl Committer {
    /// `has_traces` says whether the folder still holds something of a deleted tenant or a purged object.
    pub fn new(cores: Arc<Cores>, store: DurableStore, has_traces: bool) -> Committer {
        let mut checkpointer = Checkpointer::new(cores.clone());
        if has_traces {
            checkpointer.erase_soon();
        }
        Committer { cores, store, checkpointer, queue: VecDeque::new(), retry_at: None }
    }

    /// Runs until the last checkpoint is written, or cannot be.
    pub fn run(mut self, inbox: &Receiver<CommitterInput>) -> anyhow::Result<()> {
        let mut is_finishing = false;
        loop {
            let first = match self.retry_at.or(self.checkpointer.next_look()) {
                Some(deadline) => inbox.recv_deadline(deadline).ok(),
                None => inbox.recv().ok(),
            };
            let was_finishing = is_finishing;
            for input in first.into_iter().chain(inbox.try_iter().take(inbox.len())) {
                match input {
                    CommitterInput::Collected(core, collected) => self.queue.push_back((core, collected)),
                    CommitterInput::Finish => is_finishing = true,
                }
            }
            QUEUE_DEPTH.set_for("commit", self.queue.len());

            if is_finishing || self.retry_at.is_none_or(|deadline| Instant::now() >= deadline) {
                let outcome = self.commit_queue();
                self.note_storage(&outcome);
                if is_finishing && outcome.is_err() {
                    // A server that has been read-only from its start has nothing to lose.
                    return if self.has_records() { Ok(outcome?) } else { Ok(()) };
                }
            }
            if self.retry_at.is_some() {
                self.answer_reads_early();
            } else if !is_finishing {
                self.checkpointer.begin_if_due(&mut self.store);
            } else if !was_finishing {
                self.checkpointer.begin();
            } else if self.checkpointer.is_idle() {
                self.store.wait_for_checkpoint();
                return Ok(());
            }
        }
    }

    fn has_records(&self) -> bool {
        self.queue.iter().any(|(_, left)| matches!(left, Collected::Write(applied) if applied.batch.arrived.is_some()))
    }

    /// The workers have applied what is queued already, so what the disk does not take stays for the next try.
    fn commit_queue(&mut self) -> Result<(), StorageError> {
        // A checkpoint that erases a tenant may have begun, and nothing of the tenant must come after that.
        self.queue
            .retain(|(core, collected)| !matches!(collected, Collected::Write(_)) || !core.deleted.is_cancelled());
        while !self.queue.is_empty() {
            self.store.history.wait_for_room();
            for _ in 0..self.write_group()? {
                let (core, collected) = self.queue.pop_front().expect("a group is a part of the queue");
                self.finish(&core, collected);
            }
        }
        QUEUE_DEPTH.set_for("commit", 0);
        Ok(())
    }

    /// Writes the first batches of the queue with one flush, and gives how many items of the queue that covers.
    fn write_group(&mut self) -> Result<usize, StorageError> {
        let mut commits: Vec<&[u8]> = Vec::new();
        let mut work = Duration::ZERO;
        let mut bytes = 0;
        let mut count = 0;
        for (core, collected) in &self.queue {
            count += 1;
            match collected {
                Collected::Write(applied) if !applied.encoded.is_empty() => {
                    commits.push(&applied.encoded);
                    bytes += applied.encoded.len();
                    work += applied.counters.server_time;
                }
                Collected::Change { encoded, .. } => commits.push(encoded),
                // This begins a new log, so it must come after all that is in the old one, and before all in the new.
                Collected::Checkpoint { .. } if core.key.is_default() => break,
                _ => {}
            }
            if bytes >= GROUP_BYTES {
                break;
            }
        }
        if !commits.is_empty() {
            let started = Instant::now();
            self.store.append(&commits, work)?;
            LOG_SYNC.record(started.elapsed());
        }
        Ok(count)
    }

    fn finish(&mut self, core: &Arc<Core>, collected: Collected) {
        match collected {
            Collected::Checkpoint { state, clock } => {
                return self.checkpointer.add(&mut self.store, core, state, clock);
            }
            Collected::Write(ref applied) if !applied.encoded.is_empty() => {
                self.checkpointer.count_commit(core.key);
                if applied.batch.purged.is_some() {
                    self.checkpointer.erase_soon();
                }
            }
            Collected::Change { is_deletion: true, .. } => {
                core.history.iter().for_each(|history| history.delete());
                self.checkpointer.erase_soon();
            }
            _ => {}
        }
        core.span.in_scope(|| core.finish(collected));
    }

    fn note_storage(&mut self, outcome: &Result<(), StorageError>) {
        let fault = &self.cores.storage_fault;
        match outcome {
            Err(error) => {
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
                if fault.borrow().is_none() {
                    fault.send_replace(Some(error.to_string()));
                    STORAGE_FAILING.set(1.0);
                    tracing::error!("{error}; the server is read-only until the log can be written");
                    // A driver that waits for room here must now go on to the reads.
                    for core in self.cores.all() {
                        core.wake();
                    }
                }
            }
            Ok(()) if self.retry_at.is_some() => {
                self.retry_at = None;
                fault.send_replace(None);
                STORAGE_FAILING.set(0.0);
                tracing::info!("the log can be written again");
            }
            Ok(()) => {}
        }
    }

    /// While the log cannot be written, reads do not wait for the writes before them, and checkpoints are left out.
    fn answer_reads_early(&mut self) {
        self.checkpointer.abandon();
        for (core, collected) in mem::take(&mut self.queue) {
            match collected {
                Collected::Write(_) | Collected::Change { .. } => self.queue.push_back((core, collected)),
                Collected::Checkpoint { .. } => {}
                Collected::Inspect(..) | Collected::Reads(_) => core.finish(collected),
            }
        }
    }
}
