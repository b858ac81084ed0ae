//! Writes each group of batches to the log, and only then lets anyone see or hear of it.

use super::collector::{AppliedBatch, Collected};
use super::command::CoreCommand;
use super::store::DurableStore;
use super::{Core, CoreSetup};
use crate::dssp::{Settings, State};
use crate::model::Time;
use crate::storage::CheckpointHeader;
use crate::telemetry::{EVENTS, LATENCY, LOG_SYNC, QUERIES, QUEUE_DEPTH, RETAINED, STORAGE_FAILING};
use crossbeam_channel::Receiver;
use std::{sync::Arc, thread, time::Duration, time::Instant};

/// How often a log that cannot be written is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// The most batches that share one flush of the log.
const LARGEST_GROUP: usize = 64;

pub(super) struct Committer {
    core: Arc<Core>,
    /// There is none without `--data`.
    store: Option<DurableStore>,
    settings: Settings,
    checkpoint_after: u64,
    /// Whether the driver has been asked for a checkpoint that has not come through yet.
    is_checkpoint_requested: bool,
}

impl Committer {
    pub fn new(core: Arc<Core>, store: Option<DurableStore>, setup: &CoreSetup) -> Committer {
        let settings = setup.settings.clone();
        Committer { core, store, settings, checkpoint_after: setup.checkpoint_after, is_checkpoint_requested: false }
    }

    /// Gives a result after the last checkpoint, and `None` if the collector has gone before that.
    pub fn run(mut self, inbox: &Receiver<Collected>) -> Option<anyhow::Result<()>> {
        loop {
            let mut group = vec![inbox.recv().ok()?];
            // A checkpoint must come after all that is in the old log, and before all in the new.
            while group.len() < LARGEST_GROUP && !matches!(group.last(), Some(Collected::Checkpoint { .. })) {
                let Ok(next) = inbox.try_recv() else { break };
                group.push(next);
            }
            QUEUE_DEPTH.set_for("commit", inbox.len());
            self.write(&group);
            for collected in group {
                let seq = *self.core.published.borrow();
                // Whoever asked may have left, so replies are free to fail.
                match collected {
                    Collected::Write(applied) => self.publish(*applied, seq),
                    Collected::Inspect(reply, objects) => drop(reply.send((seq, objects))),
                    Collected::Search(reply, events) => drop(reply.send((seq, events))),
                    Collected::Checkpoint { state, clock, is_last } => {
                        self.checkpoint(state, clock, is_last);
                        if is_last {
                            return Some(Ok(()));
                        }
                    }
                }
            }
            self.request_checkpoint_if_due();
        }
    }

    /// The workers have applied the group already, so this tries again until the disk takes it.
    fn write(&mut self, group: &[Collected]) {
        let Some(store) = &mut self.store else { return };
        let mut commits: Vec<&[u8]> = Vec::new();
        for collected in group {
            if let Collected::Write(applied) = collected
                && !applied.encoded.is_empty()
            {
                commits.push(&applied.encoded);
            }
        }
        if commits.is_empty() {
            return;
        }
        let started = Instant::now();
        let fault = &self.core.storage_fault;
        while let Err(error) = store.append(&commits) {
            if fault.send_replace(Some(error.to_string())).is_none() {
                STORAGE_FAILING.set(1.0);
                tracing::error!("{error}; records are refused until the log can be written");
            }
            thread::sleep(RETRY_INTERVAL);
        }
        if fault.send_if_modified(|fault| fault.take().is_some()) {
            STORAGE_FAILING.set(0.0);
            tracing::info!("the log can be written again");
        }
        LOG_SYNC.record(started.elapsed());
    }

    /// Shows a batch to devices, readers and subscribers. `after` is the `seq` of the last event before it.
    fn publish(&self, AppliedBatch { batch, events, counters, downlinks, .. }: AppliedBatch, after: u64) {
        if !downlinks.is_empty() {
            self.core.downlinks.lock().dispatch(downlinks);
        }
        let count = events.rows().len() as u64;
        let mut view = self.core.view.write();
        view.register(batch.journal);
        view.fold(&events);
        view.reports += counters.positions;
        view.objects += counters.objects;
        QUERIES.set(view.queries.len() as f64);
        drop(view);
        if count > 0 {
            let mut history = self.core.history.write();
            history.push(Arc::new(events));
            RETAINED.set(history.retained() as f64);
            drop(history);
            self.core.published.send_replace(after + count);
        }
        counters.publish();
        EVENTS.add(count);
        if let Some(arrived) = batch.arrived {
            LATENCY.record(arrived.elapsed());
            tracing::trace!(positions = counters.positions, events = count, seq = after + count, "committed a batch");
        }
        for reply in batch.syncs {
            let _ = reply.send((after + count, ()));
        }
    }

    fn request_checkpoint_if_due(&mut self) {
        let Some(store) = &mut self.store else { return };
        if store.is_checkpoint_due(self.checkpoint_after) && !self.is_checkpoint_requested {
            // This thread must not wait on a queue that it drains, so the request waits on a thread of its own.
            let commands = self.core.commands.clone();
            let request = move || drop(commands.send(CoreCommand::Checkpoint));
            self.is_checkpoint_requested = thread::Builder::new().spawn(request).is_ok();
        }
    }

    /// A checkpoint is written in the background, but the last one is waited for.
    fn checkpoint(&mut self, state: State, clock: Time, is_last: bool) {
        let Some(store) = &mut self.store else { return };
        self.is_checkpoint_requested = false;
        store.begin_checkpoint(|next_log| {
            let view = self.core.view.read();
            let header = CheckpointHeader::new(self.core.stream.clone(), &self.settings, clock, view.seq, next_log);
            view.checkpoint(header, state, &self.core.history.read())
        });
        if is_last {
            store.wait_for_checkpoint();
        }
    }
}
