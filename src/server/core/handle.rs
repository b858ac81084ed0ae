//! The handle through which connections write to the engine and read from it.

use super::command::{CoreCommand, Origin, Precondition, Responder, Submission, UrgentCommand};
use super::downlinks::DownlinkRouter;
use super::in_flight::BatchesInFlight;
use super::omissions::Omissions;
use super::queue::CommandSender;
use super::subscribers::Subscribers;
use super::{AnswerView, EventHistory};
use crate::dssp::{ObjectState, StateCommand};
use crate::model::Block;
use crate::schemes::SharedObjects;
use crate::storage::{DeclaredQueries, Lineage};
use crate::telemetry::{BLOCKED, QUEUE_DEPTH, REFUSED};
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{sync::Arc, time::Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

/// Bytes of records that may be on their way from the connections to the disk. Senders wait beyond that.
const BUDGET_BYTES: usize = 64 << 20;
/// Any step may change a long nearest list, so a batch has only so many that its lists hold about this many ids.
const LISTED_PER_BATCH: usize = 1 << 19;

/// Why the server cannot take or answer something now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unavailable {
    /// Nothing of the request was applied, or ever will be.
    #[error("the server cannot write its log, and takes no records until it can; these were not applied: {0}")]
    Storage(String),
    /// Some records were taken before the log failed.
    #[error(
        "the server cannot write its log, and this refusal is not final: records that it took before it noticed are \
        applied once it can, unless it stops first; send them again to be sure: {0}"
    )]
    Undecided(String),
    #[error("the server is stopping")]
    Stopping,
}

impl Unavailable {
    /// The same refusal, for a client of whose records some have been taken already.
    pub fn after_records_were_taken(self) -> Unavailable {
        if let Unavailable::Storage(cause) = self { Unavailable::Undecided(cause) } else { self }
    }
}

/// What a server knows when it starts.
pub(super) struct StartingState {
    pub lineage: Lineage,
    pub has_stored_state: bool,
    pub view: AnswerView,
    pub history: EventHistory,
    pub objects: Option<SharedObjects>,
}

pub(crate) struct Core {
    /// The random name of this history of events.
    pub stream: String,
    pub lineage: Lineage,
    pub is_wall: bool,
    /// Whether the server goes on from what an earlier run has stored.
    pub has_stored_state: bool,
    pub downlinks: Mutex<DownlinkRouter>,
    pub view: RwLock<AnswerView>,
    pub history: RwLock<EventHistory>,
    pub subscribers: Mutex<Subscribers>,
    /// The `seq` of the last event in `history`.
    pub published: watch::Sender<u64>,
    /// Why the log cannot be written, while it cannot.
    pub storage_fault: watch::Sender<Option<String>>,
    /// A device pipeline has none.
    pub objects: Option<SharedObjects>,
    pub(super) in_flight: BatchesInFlight,
    pub(super) commands: CommandSender,
    pub(super) urgent: Mutex<Vec<UrgentCommand>>,
    /// The greatest `k` of any query.
    pub longest_list: AtomicU32,
    budget: Arc<Semaphore>,
}

impl Core {
    pub(super) fn new(state: StartingState, is_wall: bool, commands: CommandSender) -> Core {
        let StartingState { lineage, has_stored_state, view, history, objects } = state;
        Core {
            stream: lineage.stream.clone(),
            lineage,
            is_wall,
            has_stored_state,
            objects,
            in_flight: BatchesInFlight::default(),
            urgent: Mutex::default(),
            longest_list: AtomicU32::new(view.longest_list()),
            downlinks: Mutex::default(),
            subscribers: Mutex::new(Subscribers::new(view.seq)),
            published: watch::Sender::new(view.seq),
            view: RwLock::new(view),
            history: RwLock::new(history),
            storage_fault: watch::Sender::new(None),
            commands,
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
        }
    }

    pub(super) fn send_urgent(&self, command: UrgentCommand) {
        self.urgent.lock().push(command);
        // If the queue is full, the driver is awake anyway.
        let _ = self.commands.try_send(CoreCommand::Wake);
    }

    /// How many steps may share a batch, so that its events stay small.
    pub fn steps_per_batch(&self) -> usize {
        LISTED_PER_BATCH.checked_div(self.longest_list.load(Ordering::Relaxed) as usize).unwrap_or(usize::MAX)
    }

    /// An upper bound on the number of objects, once all that has been submitted is applied.
    pub fn most_objects(&self) -> usize {
        let under_way = BUDGET_BYTES - self.budget.available_permits();
        if under_way >= BUDGET_BYTES / 2 {
            // A submission may be larger than what it was charged.
            return usize::MAX;
        }
        self.view.read().objects as usize + under_way / Block::ROW_BYTES
    }

    /// Waits for `work`, unless the log fails first: then nobody knows how long the wait would be.
    pub async fn unless_failing<T>(&self, work: impl Future<Output = Option<T>>) -> Result<T, Unavailable> {
        let mut faults = self.storage_fault.subscribe();
        tokio::select! {
            biased;
            Ok(fault) = faults.wait_for(Option::is_some) => {
                REFUSED.add_to("disk", 1);
                Err(Unavailable::Storage(fault.clone().unwrap_or_default()))
            }
            outcome = work => outcome.ok_or(Unavailable::Stopping),
        }
    }

    /// The bytes of the budget that blocks take. A larger step still gets through, with room for one more behind it.
    fn cost(blocks: &[Block]) -> u32 {
        blocks.iter().map(Block::footprint).sum::<usize>().min(BUDGET_BYTES / 2) as u32
    }

    /// Queues whole steps, and waits while the server is overloaded. After an error none of them is applied.
    pub async fn submit(&self, blocks: Vec<Block>, arrived: Instant, origin: Origin) -> Result<(), Unavailable> {
        let permit = self.reserve(&blocks).await?;
        self.enqueue(CoreCommand::Submit(Submission { blocks, arrived, permit, origin })).await
    }

    /// As [`submit`](Self::submit), if a condition holds. No other writer can get in between the two.
    pub async fn submit_if(&self, block: Block, condition: Precondition) -> Result<Result<(), String>, Unavailable> {
        let (blocks, arrived) = (vec![block], Instant::now());
        let permit = self.reserve(&blocks).await?;
        let (reply, verdict) = oneshot::channel();
        let submission = Submission { blocks, arrived, permit, origin: Origin::default() };
        self.enqueue(CoreCommand::SubmitIf(submission, condition, reply)).await?;
        self.unless_failing(async { verdict.await.ok() }).await.map_err(Unavailable::after_records_were_taken)
    }

    async fn reserve(&self, blocks: &[Block]) -> Result<OwnedSemaphorePermit, Unavailable> {
        let cost = Core::cost(blocks);
        match self.budget.clone().try_acquire_many_owned(cost) {
            Ok(permit) if self.storage_fault.borrow().is_none() => Ok(permit),
            _ => self.wait_for_room(async { self.budget.clone().acquire_many_owned(cost).await.ok() }).await,
        }
    }

    /// Only a sender that really has to wait counts as blocked.
    async fn enqueue(&self, command: CoreCommand) -> Result<(), Unavailable> {
        match self.commands.try_send(command) {
            Ok(()) => Ok(()),
            // A send that is dropped drops its command, so giving up here leaves the steps unapplied, as is promised.
            Err(command) => self.wait_for_room(self.commands.send(command)).await,
        }
    }

    async fn wait_for_room<T>(&self, room: impl Future<Output = Option<T>>) -> Result<T, Unavailable> {
        let started = Instant::now();
        QUEUE_DEPTH.set_for("ingest", self.commands.len());
        let outcome = self.unless_failing(room).await;
        BLOCKED.add_to("ingest", started.elapsed().as_micros() as u64);
        outcome
    }

    /// As [`submit`](Self::submit), for senders that cannot be made to wait. Returns false if there is no room.
    pub fn try_submit(&self, blocks: Vec<Block>, arrived: Instant, omissions: Arc<Omissions>) -> bool {
        if self.storage_fault.borrow().is_some() {
            return false;
        }
        let Ok(permit) = self.budget.clone().try_acquire_many_owned(Core::cost(&blocks)) else { return false };
        let origin = Origin { omissions: Some(omissions), ..Origin::default() };
        self.commands.try_send(CoreCommand::Submit(Submission { blocks, arrived, permit, origin })).is_ok()
    }

    async fn ask<T>(&self, command: impl FnOnce(Responder<T>) -> CoreCommand) -> Result<(u64, T), Unavailable> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.ok_or(Unavailable::Stopping)?;
        answer.await.map_err(|_| Unavailable::Stopping)
    }

    /// The last `seq`, once all that was submitted before is applied and on disk.
    pub async fn sync(&self) -> Result<u64, Unavailable> {
        let synced = self.unless_failing(async { self.ask(CoreCommand::Sync).await.ok() }).await;
        Ok(synced.map_err(Unavailable::after_records_were_taken)?.0)
    }

    /// Queues the queries that the server starts with, even if it starts read-only.
    pub async fn submit_at_start(
        &self,
        blocks: Vec<Block>,
        declared: Option<DeclaredQueries>,
    ) -> Result<(), Unavailable> {
        let permit =
            self.budget.clone().acquire_many_owned(Core::cost(&blocks)).await.map_err(|_| Unavailable::Stopping)?;
        let command = CoreCommand::Submit(Submission {
            blocks,
            arrived: Instant::now(),
            permit,
            origin: Origin { declared, ..Origin::default() },
        });
        self.commands.send(command).await.ok_or(Unavailable::Stopping)
    }

    /// The objects that a command finds, with the `seq` at which it found them.
    pub async fn inspect(&self, command: StateCommand) -> Result<(u64, Vec<ObjectState>), Unavailable> {
        self.ask(|reply| CoreCommand::Inspect(command, reply)).await
    }

    /// Commits all that was submitted, writes a checkpoint, and ends.
    pub async fn stop(&self) -> Result<(), Unavailable> {
        self.commands.send(CoreCommand::Stop).await.ok_or(Unavailable::Stopping)
    }
}
