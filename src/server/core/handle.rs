//! The handle through which a tenant's connections write to its engine and read from it.

use super::collector::Collector;
use super::command::{CoreCommand, Origin, Precondition, Responder, Submission, UrgentCommand};
use super::downlinks::DownlinkRouter;
use super::driver::CoreDriver;
use super::limits::{Quota, QuotaPermit, RateMeter, TenantLimits};
use super::omissions::Omissions;
use super::oversize::AnswerLimiter;
use super::publisher::Publisher;
use super::relay::Relay;
use super::restoration::RecoveredTenant;
use super::subscribers::Subscribers;
use super::turns::TurnState;
use super::{AnswerView, Clock, Cores, DEFAULT_TENANT, EventHistory};
use crate::dssp::{ObjectState, StateCommand};
use crate::model::Block;
use crate::schemes::SharedObjects;
use crate::storage::{DeclaredQueries, Lineage, TenantKey, TenantRecord};
use crate::telemetry::{BLOCKED, OBJECTS, REFUSED};
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;
use tracing::Span;

/// Bytes of a tenant's records that may be on their way from the connections to the disk. Senders wait beyond that.
pub(super) const BUDGET_BYTES: usize = 64 << 20;
const QUEUED_COMMANDS: usize = 4096;
/// A sender that waits for its tenant's rate looks this often whether the limit has changed.
const RATE_CHECK: Duration = Duration::from_millis(250);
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

pub(crate) struct Core {
    pub cores: Arc<Cores>,
    pub key: TenantKey,
    pub name: String,
    /// It names the tenant in the log, unless that is the default.
    pub span: Span,
    pub record: Mutex<TenantRecord>,
    /// The random name of this history of events.
    pub stream: String,
    pub lineage: Lineage,
    pub is_wall: bool,
    /// Whether it goes on from what an earlier run has stored.
    pub has_stored_state: bool,
    pub downlinks: Mutex<DownlinkRouter>,
    pub view: RwLock<AnswerView>,
    pub history: RwLock<EventHistory>,
    pub subscribers: Mutex<Subscribers>,
    /// The `seq` of the last event in `history`.
    pub published: watch::Sender<u64>,
    /// A device pipeline has none.
    pub objects: Option<SharedObjects>,
    /// The greatest `k` of any query.
    pub longest_list: AtomicU32,
    /// Cancelled when the tenant is deleted.
    pub deleted: CancellationToken,
    /// The batches that the workers have been given, and that the view does not have yet.
    pub(super) unpublished: AtomicUsize,
    pub(super) commands: flume::Sender<CoreCommand>,
    pub(super) urgent: Mutex<Vec<UrgentCommand>>,
    pub(super) turns: TurnState,
    pub(super) driver: Mutex<CoreDriver>,
    pub(super) publisher: Mutex<Publisher>,
    limits: RwLock<TenantLimits>,
    rate: Mutex<RateMeter>,
    budget: Quota,
}

impl Drop for Core {
    fn drop(&mut self) {
        OBJECTS.shift(-self.view.get_mut().objects as f64);
    }
}

impl Core {
    pub(super) fn new(cores: &Arc<Cores>, tenant: RecoveredTenant) -> Arc<Core> {
        let RecoveredTenant {
            key,
            record,
            lineage,
            has_stored_state,
            workers,
            outputs,
            sequencer,
            view,
            history,
            objects,
        } = tenant;
        let name = if key.is_default() { DEFAULT_TENANT.into() } else { record.name.clone() };
        let span =
            if key.is_default() { Span::none() } else { tracing::error_span!(parent: None, "tenant", tenant = name) };
        let limits = TenantLimits::new(record.limits, key, &cores.setup);
        let limiter = span.in_scope(|| AnswerLimiter::new(limits, &view));
        let (commands, inbox) = flume::bounded(QUEUED_COMMANDS);
        OBJECTS.shift(view.objects as f64);
        Arc::new_cyclic(|core: &Weak<Core>| {
            let core = core.clone();
            workers.on_output(move || drop(core.upgrade().inspect(Core::wake)));
            let relay = Relay::new(workers, outputs, Collector::new(key, cores.committer.is_some(), &view));
            Core {
                cores: cores.clone(),
                key,
                name,
                span,
                record: Mutex::new(record),
                stream: lineage.stream.clone(),
                lineage,
                is_wall: cores.setup.clock == Clock::Wall,
                has_stored_state,
                downlinks: Mutex::default(),
                subscribers: Mutex::new(Subscribers::new(view.seq)),
                published: watch::Sender::new(view.seq),
                longest_list: AtomicU32::new(view.longest_list()),
                view: RwLock::new(view),
                history: RwLock::new(history),
                objects,
                unpublished: AtomicUsize::new(0),
                commands,
                urgent: Mutex::default(),
                turns: TurnState::default(),
                driver: Mutex::new(CoreDriver::new(relay, sequencer, inbox)),
                publisher: Mutex::new(Publisher::new(limiter)),
                deleted: CancellationToken::new(),
                limits: RwLock::new(limits),
                rate: Mutex::new(RateMeter::new(Instant::now())),
                budget: Quota::new(BUDGET_BYTES, &cores.budget),
            }
        })
    }

    /// Adds the tenant's name to the span of the current connection, unless it is the default.
    pub fn name_in_log(&self) {
        if !self.key.is_default() {
            Span::current().record("tenant", &self.name);
        }
    }

    pub fn limits(&self) -> TenantLimits {
        *self.limits.read()
    }

    pub(super) fn set_limits(&self, limits: TenantLimits) {
        if std::mem::replace(&mut *self.limits.write(), limits).max_rate != limits.max_rate {
            *self.rate.lock() = RateMeter::new(Instant::now());
        }
        self.history.write().retention = limits.retention();
        self.publisher.lock().limiter.set_limits(limits, &self.view.read());
    }

    pub fn is_storage_failing(&self) -> bool {
        self.cores.storage_fault.borrow().is_some()
    }

    /// The commands that wait for the driver.
    pub fn queue_depth(&self) -> usize {
        self.commands.len()
    }

    /// How long it is until the tenant's rate allows more records.
    pub fn rate_delay(&self) -> Duration {
        self.rate.lock().delay(Instant::now())
    }

    /// Counts records against the tenant's rate. False, and nothing is counted, if it allows none now.
    fn charge(&self, blocks: &[Block]) -> bool {
        let Some(rate) = self.limits.read().max_rate else { return true };
        let (mut meter, now) = (self.rate.lock(), Instant::now());
        let is_allowed = meter.delay(now).is_zero() || self.cores.is_draining.load(Ordering::Relaxed);
        if is_allowed {
            meter.charge(blocks.iter().map(Block::len).sum(), rate, now);
        }
        is_allowed
    }

    pub(super) fn send_urgent(self: &Arc<Core>, command: UrgentCommand) {
        self.urgent.lock().push(command);
        self.wake();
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

    /// Waits for `work`, unless the log fails first: then nobody knows how long the wait would be.
    pub async fn unless_failing<T>(&self, work: impl Future<Output = Option<T>>) -> Result<T, Unavailable> {
        let mut faults = self.cores.storage_fault.subscribe();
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
        self.enqueue(CoreCommand::SubmitIf(Submission { blocks, arrived, permit, origin }, condition, reply)).await?;
        self.unless_failing(async { verdict.await.ok() }).await.map_err(Unavailable::after_records_were_taken)
    }

    async fn reserve(&self, blocks: &[Block]) -> Result<QuotaPermit, Unavailable> {
        while !self.charge(blocks) {
            tokio::time::sleep(self.rate_delay().min(RATE_CHECK)).await;
        }
        let cost = Core::cost(blocks);
        match self.budget.try_take(cost).filter(|_| !self.is_storage_failing()) {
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
        if self.is_storage_failing() || !self.charge(&blocks) {
            return false;
        }
        let Some(permit) = self.budget.try_take(Core::cost(&blocks)) else { return false };
        let origin = Origin { omissions: Some(omissions), ..Origin::default() };
        self.try_send(CoreCommand::Submit(Submission { blocks, arrived, permit, origin })).is_ok()
    }

    async fn ask<T>(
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
