//! Writes each group of batches to the log, and only then has them published. All tenants share its flushes.

use super::batch::Collected;
use super::checkpointer::Checkpointer;
use super::store::DurableStore;
use super::{Core, Cores};
use crate::storage::{GroupPlace, StorageError};
use crate::telemetry::{LOG_SYNC, QUEUE_DEPTH, STORAGE_FAILING};
use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use std::sync::Arc;
use std::{collections::VecDeque, mem, time::Duration, time::Instant};
use tokio::sync::oneshot;

/// How often a log that cannot be written is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// While it waits for the broker, a leader looks this often whether that has failed.
const BROKER_CHECK: Duration = Duration::from_millis(20);
/// A frame takes no more batches once it has this many bytes, since a start reads each frame whole.
const FRAME_BYTES: usize = 4 << 20;

/// Commits that a leader must store in its group's log before its own.
pub(crate) struct GroupEntry {
    pub commits: Bytes,
    pub stored: Sender<GroupPlace>,
}

/// What a standby has read from its group's log.
pub(super) struct Round {
    pub commits: Vec<Bytes>,
    pub place: GroupPlace,
    pub logged: oneshot::Sender<Result<(), StorageError>>,
}

pub(super) enum CommitterInput {
    Collected(Arc<Core>, Collected),
    /// Its commits are in the log before the cores have them. So no checkpoint begins until it has ended.
    BeginRound(Round),
    EndRound,
    Lead(flume::Sender<GroupEntry>),
    CheckpointSoon,
    /// All cores are closed, and the last checkpoint is to be written.
    Finish,
    /// Whatever is not in the log is dropped.
    Abandon,
}

#[derive(Debug, thiserror::Error)]
enum CommitError {
    #[error(transparent)]
    Disk(#[from] StorageError),
    #[error("the group's log has not taken the last commits")]
    Group,
}

/// An entry that has been sent to the group's log. It must go into this server's log just as it is.
struct SentEntry {
    commits: Bytes,
    stored: Receiver<GroupPlace>,
    place: Option<GroupPlace>,
}

type Queue = VecDeque<(Arc<Core>, Collected)>;

pub(super) struct Committer {
    cores: Arc<Cores>,
    store: DurableStore,
    checkpointer: Checkpointer,
    /// What has come from the cores and is not through yet: those that share the next frame of the log, and the rest. It
    /// all stays here while the log cannot be written.
    frame: Queue,
    queue: Queue,
    /// While the log cannot be written: when to try again.
    retry_at: Option<Instant>,
    group_log: Option<flume::Sender<GroupEntry>>,
    sent: Option<SentEntry>,
    /// A round that waits until a checkpoint has been gathered.
    next_round: Option<Round>,
    is_in_round: bool,
}

/// What of it goes into the log.
fn commit_of(collected: &Collected) -> &[u8] {
    match collected {
        Collected::Write(applied) => &applied.encoded,
        Collected::Change { encoded, .. } => encoded,
        _ => &[],
    }
}

impl Committer {
    /// `has_traces` says whether the folder still holds something of a deleted tenant or a purged object.
    pub fn new(cores: Arc<Cores>, store: DurableStore, has_traces: bool) -> Committer {
        let mut checkpointer = Checkpointer::new(cores.clone());
        if has_traces {
            checkpointer.write_soon();
        }
        Committer {
            cores,
            store,
            checkpointer,
            frame: Queue::new(),
            queue: Queue::new(),
            retry_at: None,
            group_log: None,
            sent: None,
            next_round: None,
            is_in_round: false,
        }
    }

    /// Runs until the last checkpoint is written, or cannot be.
    pub fn run(mut self, inbox: &Receiver<CommitterInput>) -> anyhow::Result<()> {
        let mut is_finishing = false;
        loop {
            let first = match self.retry_at.or(self.checkpointer.next_look().filter(|_| !self.is_in_round)) {
                Some(deadline) => inbox.recv_deadline(deadline).ok(),
                None => inbox.recv().ok(),
            };
            let was_finishing = is_finishing;
            for input in first.into_iter().chain(inbox.try_iter().take(inbox.len())) {
                match input {
                    CommitterInput::Collected(core, collected) => self.queue.push_back((core, collected)),
                    CommitterInput::BeginRound(round) => self.next_round = Some(round),
                    CommitterInput::EndRound => self.is_in_round = false,
                    CommitterInput::Lead(group_log) => self.group_log = Some(group_log),
                    CommitterInput::CheckpointSoon => self.checkpointer.write_soon(),
                    CommitterInput::Finish => is_finishing = true,
                    CommitterInput::Abandon => {
                        self.store.wait_for_checkpoint();
                        return Ok(());
                    }
                }
            }
            QUEUE_DEPTH.set_for("commit", self.frame.len() + self.queue.len());

            if is_finishing || self.retry_at.is_none_or(|deadline| Instant::now() >= deadline) {
                let outcome = self.commit_queue();
                self.note_outcome(&outcome);
                if is_finishing && outcome.is_err() {
                    // A server that has been read-only from its start has nothing to lose.
                    return if self.has_records() { Ok(outcome?) } else { Ok(()) };
                }
            }
            if self.retry_at.is_some() {
                self.answer_reads_early();
            } else if !is_finishing {
                self.between_frames();
            } else if !was_finishing {
                self.checkpointer.begin();
            } else if self.checkpointer.is_idle() {
                self.store.wait_for_checkpoint();
                return Ok(());
            }
        }
    }

    fn between_frames(&mut self) {
        if !self.is_in_round {
            self.checkpointer.begin_if_due(&mut self.store);
        }
        if let Some(Round { commits, place, logged }) = self.next_round.take_if(|_| self.checkpointer.is_idle()) {
            self.store.history.wait_for_room();
            let commits: Vec<&[u8]> = commits.iter().map(Bytes::as_ref).collect();
            let outcome = self.store.append_of_group(&commits, &place, Duration::ZERO);
            STORAGE_FAILING.set(f64::from(outcome.is_err()));
            self.is_in_round = outcome.is_ok();
            let _ = logged.send(outcome);
        }
    }

    fn has_records(&self) -> bool {
        let mut left = self.frame.iter().chain(&self.queue);
        left.any(|(_, left)| matches!(left, Collected::Write(applied) if applied.batch.arrived.is_some()))
    }

    /// The workers have applied what is queued already, so what the log does not take stays for the next try.
    fn commit_queue(&mut self) -> Result<(), CommitError> {
        // A checkpoint that erases a tenant may have begun, and nothing of the tenant must come after that.
        self.queue
            .retain(|(core, collected)| !matches!(collected, Collected::Write(_)) || !core.deleted.is_cancelled());
        while !self.frame.is_empty() || !self.queue.is_empty() {
            self.store.history.wait_for_room();
            if self.frame.is_empty() {
                self.fill_frame();
            }
            self.write_frame()?;
            while let Some((core, collected)) = self.frame.pop_front() {
                self.finish(&core, collected);
            }
        }
        QUEUE_DEPTH.set_for("commit", 0);
        Ok(())
    }

    fn fill_frame(&mut self) {
        let mut bytes = 0;
        while bytes < FRAME_BYTES
            && let Some((core, collected)) = self.queue.pop_front()
        {
            bytes += commit_of(&collected).len();
            // This begins a new log, so it must come after all that is in the old one, and before all in the new.
            let is_last = matches!(collected, Collected::Checkpoint { .. }) && core.key.is_default();
            self.frame.push_back((core, collected));
            if is_last {
                break;
            }
        }
    }

    /// Writes the frame with one flush. A leader has it stored in its group's log first.
    fn write_frame(&mut self) -> Result<(), CommitError> {
        let mut commits = Vec::new();
        let mut work = Duration::ZERO;
        for (_, collected) in &self.frame {
            commits.extend(Some(commit_of(collected)).filter(|commit| !commit.is_empty()));
            if let Collected::Write(applied) = collected
                && (!applied.encoded.is_empty() || applied.batch.logged.is_some())
            {
                work += applied.counters.server_time;
            }
        }
        if commits.is_empty() {
            self.store.add_work(work);
            return Ok(());
        }
        let started = Instant::now();
        if let Some(group_log) = &self.group_log {
            let sent = self.sent.get_or_insert_with(|| SentEntry::send(commits.concat().into(), group_log));
            let place = sent.wait(&self.cores)?;
            self.store.append_of_group(&[&sent.commits], &place, work)?;
            self.sent = None;
        } else {
            self.store.append(&commits, work)?;
        }
        LOG_SYNC.record(started.elapsed());
        Ok(())
    }

    fn finish(&mut self, core: &Arc<Core>, collected: Collected) {
        match collected {
            Collected::Checkpoint { state, clock } => {
                return self.checkpointer.add(&mut self.store, core, state, clock);
            }
            Collected::Gathered => return self.checkpointer.write(&mut self.store),
            Collected::Write(ref applied) => {
                if !applied.encoded.is_empty() {
                    self.checkpointer.count_commit(core.key);
                }
                if applied.batch.purged.is_some() {
                    self.checkpointer.write_soon();
                }
            }
            Collected::Change { is_deletion: true, .. } => {
                core.history.iter().for_each(|history| history.delete());
                self.checkpointer.write_soon();
            }
            _ => {}
        }
        core.span.in_scope(|| core.finish(collected));
    }

    fn note_outcome(&mut self, outcome: &Result<(), CommitError>) {
        if outcome.is_ok() && self.retry_at.is_none() {
            return;
        }
        self.retry_at = outcome.is_err().then(|| Instant::now() + RETRY_INTERVAL);
        let fault = if let Err(CommitError::Disk(error)) = outcome { Some(error.to_string()) } else { None };
        if fault.is_some() == self.cores.obstacles.borrow().disk.is_some() {
            return;
        }
        STORAGE_FAILING.set(f64::from(fault.is_some()));
        match &fault {
            Some(fault) => tracing::error!("{fault}; the server is read-only until the log can be written"),
            None => tracing::info!("the log can be written again"),
        }
        self.cores.change_obstacles(|obstacles| obstacles.disk = fault);
    }

    /// While the log cannot be written, reads do not wait for the writes before them, and checkpoints are left out.
    fn answer_reads_early(&mut self) {
        self.checkpointer.abandon();
        for queue in [&mut self.frame, &mut self.queue] {
            for (core, collected) in mem::take(queue) {
                match collected {
                    Collected::Write(_) | Collected::Change { .. } => queue.push_back((core, collected)),
                    Collected::Checkpoint { .. } | Collected::Gathered => {}
                    Collected::Inspect(..) | Collected::Reads(_) => core.finish(collected),
                }
            }
        }
    }
}

impl SentEntry {
    fn send(commits: Bytes, group_log: &flume::Sender<GroupEntry>) -> SentEntry {
        let (reply, stored) = crossbeam_channel::bounded(1);
        // If the term has ended, the reply is dropped, and the wait for it fails.
        let _ = group_log.send(GroupEntry { commits: commits.clone(), stored: reply });
        SentEntry { commits, stored, place: None }
    }

    /// Waits for its place for as long as the broker seems to work.
    fn wait(&mut self, cores: &Cores) -> Result<GroupPlace, CommitError> {
        loop {
            if let Some(place) = &self.place {
                return Ok(place.clone());
            }
            match self.stored.recv_timeout(BROKER_CHECK) {
                Ok(place) => self.place = Some(place),
                Err(RecvTimeoutError::Timeout) if cores.obstacles.borrow().group.is_none() => {}
                Err(_) => return Err(CommitError::Group),
            }
        }
    }
}
