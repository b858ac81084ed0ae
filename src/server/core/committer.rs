//! Writes each group of batches to the log, and only then lets anyone see or hear of it.

use super::batch::{AppliedBatch, Collected};
use super::command::{Responder, UrgentCommand};
use super::oversize::AnswerLimiter;
use super::store::DurableStore;
use super::{Core, CoreSetup};
use crate::dssp::{Settings, State};
use crate::model::Time;
use crate::storage::{CheckpointHeader, StorageError};
use crate::telemetry::{EVENTS, LATENCY, LOG_SYNC, QUERIES, QUEUE_DEPTH, STORAGE_FAILING};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use std::sync::{Arc, atomic::Ordering};
use std::{collections::VecDeque, mem, time::Duration, time::Instant};

/// How often a log that cannot be written is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// The most batches that share one flush of the log.
const LARGEST_GROUP: usize = 64;
/// A group takes no more batches once it has this many bytes, since a start reads each group whole.
const GROUP_BYTES: usize = 4 << 20;

pub(super) struct Committer {
    core: Arc<Core>,
    /// There is none without `--data`.
    store: Option<DurableStore>,
    settings: Settings,
    /// What has come from the collector and is not through yet. It stays here while the log cannot be written.
    queue: VecDeque<Collected>,
    /// While the log cannot be written: when to try again.
    retry_at: Option<Instant>,
    /// Whether the driver has been asked for a checkpoint that has not come through yet.
    is_checkpoint_requested: bool,
    limiter: AnswerLimiter,
    /// The `sync` requests that wait until the queries which are too large have ended.
    syncs: Vec<Responder<()>>,
}

impl Committer {
    pub fn new(core: Arc<Core>, store: Option<DurableStore>, setup: &CoreSetup) -> Committer {
        let limiter = AnswerLimiter::new(setup.member_limits, &core.view.read());
        let settings = setup.settings.clone();
        Committer {
            core,
            store,
            settings,
            queue: VecDeque::new(),
            retry_at: None,
            is_checkpoint_requested: false,
            limiter,
            syncs: Vec::new(),
        }
    }

    /// Gives a result after the last checkpoint, and `None` if the collector has gone before that.
    pub fn run(mut self, inbox: &Receiver<Collected>) -> Option<anyhow::Result<()>> {
        loop {
            let received = match self.retry_at {
                Some(deadline) => inbox.recv_deadline(deadline),
                None => inbox.recv().map_err(RecvTimeoutError::from),
            };
            match received {
                Ok(collected) => self.queue.push_back(collected),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return None,
            }
            self.queue.extend(inbox.try_iter().take(LARGEST_GROUP - 1));
            QUEUE_DEPTH.set_for("commit", inbox.len());

            let is_stopping = matches!(self.queue.back(), Some(Collected::Checkpoint { is_last: true, .. }));
            if is_stopping || self.retry_at.is_none_or(|deadline| Instant::now() >= deadline) {
                let outcome = self.commit_queue();
                self.note_storage(&outcome);
                if is_stopping {
                    // A server that has been read-only from its start has nothing to lose.
                    let has_records = self
                        .queue
                        .iter()
                        .any(|left| matches!(left, Collected::Write(applied) if applied.batch.arrived.is_some()));
                    return Some(if has_records { outcome.map_err(Into::into) } else { Ok(()) });
                }
            }
            if self.retry_at.is_some() {
                self.answer_reads_early();
            } else {
                self.request_checkpoint_if_due();
            }
        }
    }

    /// The workers have applied what is queued already, so what the disk does not take stays for the next try.
    fn commit_queue(&mut self) -> Result<(), StorageError> {
        while !self.queue.is_empty() {
            for _ in 0..self.write_group()? {
                let collected = self.queue.pop_front().expect("a group is a part of the queue");
                self.finish(collected);
            }
        }
        Ok(())
    }

    /// Writes the first batches of the queue with one flush, and gives how many items of the queue that covers.
    fn write_group(&mut self) -> Result<usize, StorageError> {
        let Some(store) = &mut self.store else { return Ok(self.queue.len()) };
        let mut commits: Vec<&[u8]> = Vec::new();
        let mut work = Duration::ZERO;
        let mut bytes = 0;
        let mut count = 0;
        for collected in &self.queue {
            count += 1;
            if let Collected::Write(applied) = collected
                && !applied.encoded.is_empty()
            {
                commits.push(&applied.encoded);
                bytes += applied.encoded.len();
                work += applied.counters.server_time;
            }
            // A checkpoint must come after all that is in the old log, and before all in the new.
            if bytes >= GROUP_BYTES || matches!(collected, Collected::Checkpoint { .. }) {
                break;
            }
        }
        if !commits.is_empty() {
            let started = Instant::now();
            store.append(&commits, work)?;
            LOG_SYNC.record(started.elapsed());
        }
        Ok(count)
    }

    fn note_storage(&mut self, outcome: &Result<(), StorageError>) {
        let fault = &self.core.storage_fault;
        match outcome {
            Err(error) => {
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
                if fault.borrow().is_none() {
                    fault.send_replace(Some(error.to_string()));
                    STORAGE_FAILING.set(1.0);
                    tracing::error!("{error}; the server is read-only until the log can be written");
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
        for collected in mem::take(&mut self.queue) {
            match collected {
                Collected::Write(_) => self.queue.push_back(collected),
                Collected::Checkpoint { .. } => self.is_checkpoint_requested = false,
                Collected::Inspect(..) | Collected::Reads(_) => self.finish(collected),
            }
        }
    }

    /// Makes something known that is on disk, or need not be.
    pub fn finish(&mut self, collected: Collected) {
        let seq = *self.core.published.borrow();
        // Whoever asked may have left, so replies are free to fail.
        match collected {
            Collected::Write(applied) => self.publish(*applied, seq),
            Collected::Inspect(reply, objects) => drop(reply.send((seq, objects))),
            Collected::Reads(replies) => {
                let view = self.core.view.read();
                for reply in replies {
                    reply(&view);
                }
            }
            Collected::Checkpoint { state, clock, is_last } => self.checkpoint(state, clock, is_last),
        }
    }

    /// Shows a batch to devices, readers and subscribers. `after` is the `seq` of the last event before it.
    fn publish(&mut self, mut applied: AppliedBatch, after: u64) {
        self.update_view(&mut applied);
        self.core.in_flight.end_one();
        let AppliedBatch { mut batch, events, counters, downlinks, .. } = applied;
        if !downlinks.is_empty() {
            self.core.downlinks.lock().dispatch(downlinks);
        }
        let count = events.rows().len() as u64;
        if count > 0 {
            let events = Arc::new(events);
            let mut history = self.core.history.write();
            history.push(events.clone());
            history.publish_metrics();
            drop(history);
            self.core.subscribers.lock().route(events.rows());
            self.core.published.send_replace(after + count);
        }

        counters.publish();
        EVENTS.add(count);
        if let Some(arrived) = batch.arrived {
            LATENCY.record(arrived.elapsed());
            tracing::trace!(positions = counters.positions, events = count, seq = after + count, "committed a batch");
        }
        self.syncs.append(&mut batch.syncs);
        if self.limiter.is_idle() {
            for reply in self.syncs.drain(..) {
                let _ = reply.send((after + count, ()));
            }
        }
    }

    /// Folds a batch into the answers, and has the queries ended that it has made too large.
    fn update_view(&mut self, AppliedBatch { batch, events, counters, abandoned, .. }: &mut AppliedBatch) {
        if let Some(request) = &batch.ends {
            self.limiter.note_ended(&request.id);
        }
        let mut view = self.core.view.write();
        if !batch.journal.is_empty() {
            self.limiter.follow_journal(&batch.journal);
            view.register(mem::take(&mut batch.journal));
            self.core.longest_list.store(view.longest_list(), Ordering::Relaxed);
        }
        let grown = view.fold_and_find_larger(events, self.limiter.limits.one_answer);
        view.clock = Some(batch.clock);
        view.sources.append(&mut batch.sources);
        view.declared = batch.declared.take().or(view.declared.take());
        view.reports += counters.positions;
        view.objects += counters.objects;
        for id in abandoned.drain(..) {
            self.core.send_urgent(UrgentCommand::End(self.limiter.abandon(id, &mut view)));
        }
        for id in grown {
            if let Some(request) = self.limiter.check(id, &view) {
                self.core.send_urgent(UrgentCommand::End(request));
            }
        }
        for request in self.limiter.check_total(events, &view) {
            self.core.send_urgent(UrgentCommand::End(request));
        }
        QUERIES.set(view.queries.len() as f64);
    }

    fn request_checkpoint_if_due(&mut self) {
        if self.store.as_mut().is_some_and(DurableStore::is_checkpoint_due) && !self.is_checkpoint_requested {
            self.is_checkpoint_requested = true;
            self.core.send_urgent(UrgentCommand::Checkpoint);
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
