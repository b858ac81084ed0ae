//! How records and requests get into a core's queue: within its budget of memory, and at its tenant's rate.

use super::command::{CoreCommand, Origin, Precondition, Responder, Submission};
use super::handle::BUDGET_BYTES;
use super::limits::QuotaPermit;
use super::omissions::Omissions;
use super::refusals::Obstacles;
use super::{Core, Obstacle, Unavailable};
use crate::dssp::{ObjectState, StateCommand};
use crate::model::Block;
use crate::storage::DeclaredQueries;
use crate::telemetry::{BLOCKED, REFUSED};
use std::sync::{Arc, atomic::Ordering};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

/// A sender that waits for its tenant's rate looks this often whether the limit has changed.
const RATE_CHECK: Duration = Duration::from_millis(250);
/// Any step may change a long nearest list, so a batch has only so many that its lists hold about this many ids.
const LISTED_PER_BATCH: usize = 1 << 19;

impl Core {
    /// How long it is until the tenant's rate allows more records.
    pub fn rate_delay(&self) -> Duration {
        self.rate.lock().delay(Instant::now())
    }

    /// Counts records against the tenant's rate. False, and nothing is counted, if it allows none now.
    fn charge(&self, blocks: &[Block]) -> bool {
        let Some(rate) = self.limits.read().max_rate else { return true };
        let (mut meter, now) = (self.rate.lock(), Instant::now());
        let is_ending = self.cores.is_draining.load(Ordering::Relaxed) || self.deleted.is_cancelled();
        let is_allowed = meter.delay(now).is_zero() || is_ending;
        if is_allowed {
            meter.charge(blocks.iter().map(Block::len).sum(), rate, now);
        }
        is_allowed
    }

    /// How many steps may share a batch, so that its events stay small.
    pub fn steps_per_batch(&self) -> usize {
        LISTED_PER_BATCH.checked_div(self.longest_list.load(Ordering::Relaxed) as usize).unwrap_or(usize::MAX)
    }

    /// An upper bound on the number of objects, once all that has been submitted is applied.
    pub fn most_objects(&self) -> usize {
        let under_way = BUDGET_BYTES - self.budget.available();
        if under_way >= BUDGET_BYTES / 2 {
            // A submission may be larger than what it was charged.
            return usize::MAX;
        }
        self.view.read().objects as usize + under_way / Block::ROW_BYTES
    }

    /// Waits for `work`, unless an obstacle comes first: then nobody knows how long the wait would be.
    pub async fn unless_failing<T>(&self, work: impl Future<Output = Option<T>>) -> Result<T, Unavailable> {
        let mut obstacles = self.cores.obstacles.subscribe();
        tokio::select! {
            biased;
            Ok(obstacles) = obstacles.wait_for(Obstacles::any) => {
                let obstacle = obstacles.first().expect("there is one");
                REFUSED.add_to(if matches!(obstacle, Obstacle::Disk(_)) { "disk" } else { "group" }, 1);
                Err(Unavailable::Refused(obstacle))
            }
            outcome = work => outcome.ok_or(Unavailable::Stopping),
        }
    }

    /// The bytes of the budget that blocks take. A larger step still gets through, with room for one more behind it.
    fn cost(blocks: &[Block]) -> u32 {
        blocks.iter().map(Block::footprint).sum::<usize>().min(BUDGET_BYTES / 2) as u32
    }

    /// Queues whole steps, and waits while the server is overloaded or the tenant is past its rate. After an error none
    /// of them is applied.
    pub async fn submit(
        self: &Arc<Core>,
        blocks: Vec<Block>,
        arrived: Instant,
        origin: Origin,
    ) -> Result<(), Unavailable> {
        let permit = self.reserve(&blocks).await?;
        self.enqueue(CoreCommand::Submit(Submission { blocks, arrived, permit, origin })).await
    }

    /// As [`submit`](Self::submit), if a condition holds. No other writer can get in between the two.
    pub async fn submit_if(
        self: &Arc<Core>,
        block: Block,
        origin: Origin,
        condition: Precondition,
    ) -> Result<Result<(), String>, Unavailable> {
        let (blocks, arrived) = (vec![block], Instant::now());
        let permit = self.reserve(&blocks).await?;
        let (reply, verdict) = oneshot::channel();
        self.enqueue(CoreCommand::SubmitIf(Box::new(Submission { blocks, arrived, permit, origin }), condition, reply))
            .await?;
        self.unless_failing(async { verdict.await.ok() }).await.map_err(Unavailable::after_records_were_taken)
    }

    async fn reserve(&self, blocks: &[Block]) -> Result<QuotaPermit, Unavailable> {
        while !self.charge(blocks) {
            tokio::time::sleep(self.rate_delay().min(RATE_CHECK)).await;
        }
        let cost = Core::cost(blocks);
        match self.budget.try_take(cost).filter(|_| !self.is_read_only()) {
            Some(permit) => Ok(permit),
            None => self.wait_for_room(self.budget.take(cost)).await,
        }
    }

    /// Only a sender that really has to wait counts as blocked.
    async fn enqueue(self: &Arc<Core>, command: CoreCommand) -> Result<(), Unavailable> {
        match self.try_send(command) {
            Ok(()) => Ok(()),
            // A send that is dropped drops its command, so giving up here leaves the steps unapplied, as is promised.
            Err(command) => self.wait_for_room(self.send(command)).await,
        }
    }

    async fn wait_for_room<T>(&self, room: impl Future<Output = T>) -> Result<T, Unavailable> {
        let started = Instant::now();
        let outcome = self.unless_failing(async { Some(room.await) }).await;
        BLOCKED.add_to("ingest", started.elapsed().as_micros() as u64);
        outcome
    }

    /// As [`submit`](Self::submit), for senders that cannot be made to wait. Returns false if there is no room.
    pub fn try_submit(self: &Arc<Core>, blocks: Vec<Block>, arrived: Instant, omissions: Arc<Omissions>) -> bool {
        if self.is_read_only() || !self.charge(&blocks) {
            return false;
        }
        let Some(permit) = self.budget.try_take(Core::cost(&blocks)) else { return false };
        let origin = Origin { omissions: Some(omissions), ..Origin::default() };
        self.try_send(CoreCommand::Submit(Submission { blocks, arrived, permit, origin })).is_ok()
    }

    pub(super) async fn ask<T>(
        self: &Arc<Core>,
        command: impl FnOnce(Responder<T>) -> CoreCommand,
    ) -> Result<(u64, T), Unavailable> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await;
        answer.await.map_err(|_| Unavailable::Stopping)
    }

    /// The last `seq`, once all that was submitted before is applied and on disk.
    pub async fn sync(self: &Arc<Core>) -> Result<u64, Unavailable> {
        let synced = self.unless_failing(async { self.ask(CoreCommand::Sync).await.ok() }).await;
        Ok(synced.map_err(Unavailable::after_records_were_taken)?.0)
    }

    /// Queues the queries that the server starts with, even if it starts read-only.
    pub async fn submit_at_start(self: &Arc<Core>, blocks: Vec<Block>, declared: Option<DeclaredQueries>) {
        let permit = self.budget.take(Core::cost(&blocks)).await;
        let origin = Origin { declared, ..Origin::default() };
        self.send(CoreCommand::Submit(Submission { blocks, arrived: Instant::now(), permit, origin })).await;
    }

    /// The objects that a command finds, with the `seq` at which it found them.
    pub async fn inspect(self: &Arc<Core>, command: StateCommand) -> Result<(u64, Vec<ObjectState>), Unavailable> {
        self.ask(|reply| CoreCommand::Inspect(command, reply)).await
    }

    /// Resolves once all that was submitted has been passed on to the committer. It takes nothing more after that.
    pub(super) async fn close(self: &Arc<Core>) {
        let (reply, closed) = oneshot::channel();
        self.send(CoreCommand::Close(reply)).await;
        let _ = closed.await;
    }
}
