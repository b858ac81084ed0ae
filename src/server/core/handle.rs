//! The handle through which connections write to the engine and read from it.

use super::command::{CoreCommand, Responder};
use super::downlinks::DownlinkRouter;
use super::stale::StaleCount;
use super::{AnswerView, EventHistory};
use crate::dssp::{ObjectState, StateCommand};
use crate::model::{Block, CompiledQuery, EventBatch};
use crate::telemetry::{BLOCKED, QUEUE_DEPTH, REFUSED};
use parking_lot::{Mutex, RwLock};
use std::{sync::Arc, time::Instant};
use tokio::sync::{Semaphore, oneshot, watch};

/// Bytes of records that may be on their way from the connections to the disk. Senders wait beyond that.
const BUDGET_BYTES: usize = 64 << 20;

/// Why the server cannot take or answer something now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unavailable {
    #[error("the server cannot write its log, and takes no records until it can: {0}")]
    Storage(String),
    #[error("the server is stopping")]
    Stopping,
}

pub(crate) struct Core {
    /// The random name of this history of events.
    pub stream: String,
    pub is_wall: bool,
    pub downlinks: Mutex<DownlinkRouter>,
    pub view: RwLock<AnswerView>,
    pub history: RwLock<EventHistory>,
    /// The `seq` of the last event in `history`.
    pub published: watch::Sender<u64>,
    /// Why the log cannot be written, while it cannot.
    pub storage_fault: watch::Sender<Option<String>>,
    pub(super) commands: flume::Sender<CoreCommand>,
    budget: Arc<Semaphore>,
}

impl Core {
    pub(super) fn new(
        stream: String,
        is_wall: bool,
        view: AnswerView,
        history: EventHistory,
        commands: flume::Sender<CoreCommand>,
    ) -> Core {
        Core {
            stream,
            is_wall,
            downlinks: Mutex::default(),
            published: watch::Sender::new(view.seq),
            view: RwLock::new(view),
            history: RwLock::new(history),
            storage_fault: watch::Sender::new(None),
            commands,
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
        }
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
    pub async fn submit(&self, blocks: Vec<Block>, arrived: Instant) -> Result<(), Unavailable> {
        self.submit_counting(blocks, arrived, None).await
    }

    /// As [`submit`](Self::submit), and adds the records that turn out to be stale to a count.
    pub async fn submit_counting(
        &self,
        blocks: Vec<Block>,
        arrived: Instant,
        stale: Option<Arc<StaleCount>>,
    ) -> Result<(), Unavailable> {
        let started = Instant::now();
        let cost = Core::cost(&blocks);
        let permit = self.unless_failing(async { self.budget.clone().acquire_many_owned(cost).await.ok() }).await?;
        // A send that is dropped drops its command, so giving up here leaves the steps unapplied, as is promised.
        self.unless_failing(async {
            self.commands.send_async(CoreCommand::Submit { blocks, arrived, permit, stale }).await.ok()
        })
        .await?;
        BLOCKED.add_to("ingest", started.elapsed().as_micros() as u64);
        QUEUE_DEPTH.set_for("ingest", self.commands.len());
        Ok(())
    }

    /// As [`submit`](Self::submit), for senders that cannot be made to wait. Returns false if there is no room.
    pub fn try_submit(&self, blocks: Vec<Block>, arrived: Instant, stale: Arc<StaleCount>) -> bool {
        if self.storage_fault.borrow().is_some() {
            return false;
        }
        let Ok(permit) = self.budget.clone().try_acquire_many_owned(Core::cost(&blocks)) else { return false };
        self.commands.try_send(CoreCommand::Submit { blocks, arrived, permit, stale: Some(stale) }).is_ok()
    }

    async fn ask<T>(&self, command: impl FnOnce(Responder<T>) -> CoreCommand) -> Result<(u64, T), Unavailable> {
        let (reply, answer) = oneshot::channel();
        self.unless_failing(async {
            self.commands.send_async(command(reply)).await.ok()?;
            answer.await.ok()
        })
        .await
    }

    /// The last `seq`, once all that was submitted before is applied and on disk.
    pub async fn sync(&self) -> Result<u64, Unavailable> {
        Ok(self.ask(CoreCommand::Sync).await?.0)
    }

    /// The objects that a command finds, with the `seq` at which it found them.
    pub async fn inspect(&self, command: StateCommand) -> Result<(u64, Vec<ObjectState>), Unavailable> {
        self.ask(|reply| CoreCommand::Inspect(command, reply)).await
    }

    /// The events that a query would give if it were registered now. Nobody else sees them.
    pub async fn search(&self, query: Arc<CompiledQuery>) -> Result<(u64, EventBatch), Unavailable> {
        self.ask(|reply| CoreCommand::Search(query, reply)).await
    }

    /// Commits all that was submitted, writes a checkpoint, and ends.
    pub async fn stop(&self) -> Result<(), Unavailable> {
        self.unless_failing(async { self.commands.send_async(CoreCommand::Stop).await.ok() }).await
    }
}
