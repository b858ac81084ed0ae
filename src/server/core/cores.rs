//! The cores of all tenants, and what they share: the threads, the log, and the memory for records.

use super::batch::Collected;
use super::committer::{Committer, CommitterInput};
use super::handle::BUDGET_BYTES;
use super::recovery::{Recovered, recover};
use super::restoration::RecoveredTenant;
use super::turns::{TICK_INTERVAL, run_drivers};
use super::{Core, CoreSetup, SUM_FACTOR, TenantLimits, Unavailable};
use crate::history::History;
use crate::model::Time;
use crate::runtime::{Pool, WorkerError};
use crate::storage::{Commit, GivenLimits, Lineage, TenantChange, TenantKey, TenantRecord, TenantStream};
use crossbeam_channel::Sender;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::AtomicBool;
use std::{collections::BTreeMap, io, sync::Arc, thread, time::Instant};
use tokio::sync::{Semaphore, oneshot, watch};

pub(crate) const DEFAULT_TENANT: &str = "default";
/// With two, a long turn of one tenant does not hold up the others.
const DRIVER_THREADS: usize = 2;

/// Gets a result when the cores have ended: after [`Cores::stop`], or by a failure.
pub(crate) type CoreExit = flume::Receiver<anyhow::Result<()>>;

pub(crate) struct Cores {
    pub setup: CoreSetup,
    pub history: Option<Arc<History>>,
    /// Why the log cannot be written, while it cannot.
    pub storage_fault: watch::Sender<Option<String>>,
    /// Once the server is stopping, nobody waits for a tenant's rate any more.
    pub is_draining: AtomicBool,
    pub(super) by_key: RwLock<BTreeMap<TenantKey, Arc<Core>>>,
    /// The cores that want a turn. None is in it twice.
    pub(super) ready: Sender<Arc<Core>>,
    /// When the next cores are woken for their timers, and the last that was.
    pub(super) next_ticks: Mutex<(Instant, TenantKey)>,
    /// Each core bounds what it has waiting here. There is no committer without a log.
    pub(super) committer: Option<Sender<CommitterInput>>,
    pub(super) budget: Arc<Semaphore>,
    pub(super) exit: flume::Sender<anyhow::Result<()>>,
    pool: Pool,
}

impl Cores {
    /// Loads what is stored, and starts the threads.
    pub fn start(setup: CoreSetup) -> anyhow::Result<(Arc<Cores>, CoreExit)> {
        let pool = Pool::start(setup.workers)?;
        let Recovered { tenants, store, changes, has_traces } = recover(&setup, &pool)?;
        let (ready, ready_inbox) = crossbeam_channel::unbounded();
        let (committer, committer_inbox) = crossbeam_channel::unbounded();
        let (exit, exited) = flume::unbounded();
        let cores = Arc::new(Cores {
            setup,
            history: store.as_ref().map(|store| store.history.clone()),
            storage_fault: watch::Sender::new(None),
            is_draining: AtomicBool::new(false),
            by_key: RwLock::default(),
            ready,
            next_ticks: Mutex::new((Instant::now() + TICK_INTERVAL, TenantKey::DEFAULT)),
            committer: store.is_some().then_some(committer),
            budget: Arc::new(Semaphore::new(SUM_FACTOR * BUDGET_BYTES)),
            exit,
            pool,
        });
        for tenant in tenants {
            let core = Core::new(&cores, tenant);
            cores.by_key.write().insert(core.key, core);
        }
        for (key, change) in changes {
            let core = cores.by_key.read()[&key].clone();
            drop(core.change(change));
        }
        if let Some(store) = store {
            let history = store.history.clone();
            cores.spawn("history", move || history.run())?;
            let committer = Committer::new(cores.clone(), store, has_traces);
            cores.spawn("committer", move || committer.run(&committer_inbox))?;
        }
        for _ in 0..DRIVER_THREADS {
            let (shared, inbox) = (cores.clone(), ready_inbox.clone());
            cores.spawn("driver", move || run_drivers(&shared, &inbox))?;
        }
        for core in cores.all() {
            core.wake();
        }
        Ok((cores, exited))
    }

    /// The server ends with the first of its threads that does.
    fn spawn(&self, name: &str, work: impl FnOnce() -> anyhow::Result<()> + Send + 'static) -> io::Result<()> {
        let exit = self.exit.clone();
        let run = move || exit.send(WorkerError::catching(work).unwrap_or_else(|panic| Err(panic.into())));
        thread::Builder::new().name(name.into()).spawn(run).map(drop)
    }

    /// The oldest comes first, which is that of the default tenant.
    pub fn all(&self) -> Vec<Arc<Core>> {
        self.by_key.read().values().cloned().collect()
    }

    /// Fails while the log cannot be written.
    pub fn check_storage(&self) -> Result<(), Unavailable> {
        self.storage_fault.borrow().clone().map_or(Ok(()), |cause| Err(Unavailable::Storage(cause)))
    }

    pub(super) fn default_core(&self) -> Arc<Core> {
        self.by_key.read()[&TenantKey::DEFAULT].clone()
    }

    /// Makes the core of a new tenant. Two calls must not overlap.
    pub fn create(self: &Arc<Cores>, name: &str, limits: GivenLimits) -> Result<Arc<Core>, Unavailable> {
        let newest = self.by_key.read().keys().next_back().copied().unwrap_or_default();
        let key = TenantKey((Time::now().micros() as u64).max(newest.0 + 1));
        let stream = TenantStream { lineage: Lineage::new(), of_folder: self.default_core().stream.clone() };
        let record = TenantRecord { name: name.into(), stream: Some(stream), limits, ..TenantRecord::default() };
        let tenant = RecoveredTenant::empty(&self.setup, &self.pool, self.history.as_deref(), key, record.clone());
        let core = Core::new(self, tenant.map_err(|_| Unavailable::Stopping)?);
        // A checkpoint that begins after the change is logged must find the core.
        let mut by_key = self.by_key.write();
        drop(core.change(TenantChange::Create(record)));
        by_key.insert(key, core.clone());
        drop(by_key);
        core.wake();
        Ok(core)
    }

    /// Where the tenants' retained events together pass their bound, those that keep the most give way. A tenant that
    /// was given its own `retain_bytes` is not counted.
    pub fn share_out_retention(&self) {
        let mut sizes = Vec::new();
        for core in self.all() {
            if core.record.lock().limits.retain_bytes.is_none() {
                let bytes = core.retained.read().bytes();
                sizes.push((bytes, core));
            }
        }
        sizes.sort_unstable_by_key(|(bytes, _)| *bytes);
        let mut room = self.setup.retention.bytes.saturating_mul(SUM_FACTOR as u64);
        for (index, (bytes, core)) in sizes.iter().enumerate() {
            let share = room / (sizes.len() - index) as u64;
            if *bytes > share {
                core.retained.write().forget_beyond(share);
            }
            room -= share.min(*bytes);
        }
    }

    /// Commits all that was submitted, and writes a checkpoint. [`CoreExit`] then tells how that went.
    pub async fn stop(&self) {
        futures_util::future::join_all(self.all().iter().map(Core::close)).await;
        match &self.committer {
            Some(committer) => drop(committer.send(CommitterInput::Finish)),
            None => drop(self.exit.send(Ok(()))),
        }
    }
}

impl Core {
    /// Makes a change to the tenant, which holds at once. The future resolves when it is on disk.
    pub fn change(self: &Arc<Core>, change: TenantChange) -> impl Future<Output = Result<(), Unavailable>> + use<> {
        let is_deletion = matches!(change, TenantChange::Delete);
        if is_deletion {
            // A checkpoint that begins after the change is logged must not find the core.
            self.cores.by_key.write().remove(&self.key);
        }
        // The lock keeps the changes in the log in the order in which they were made.
        let mut record = self.record.lock();
        match change {
            TenantChange::Limits(given) => self.set_limits(TenantLimits::new(given, self.key, &self.cores.setup)),
            TenantChange::Delete => self.deleted.cancel(),
            _ => {}
        }
        record.apply(change.clone());
        let (done, stored) = oneshot::channel();
        let encoded = Commit { tenant: self.key, change: Some(Box::new(change)), ..Commit::default() }.encode();
        self.pass_on(Collected::Change { encoded, is_deletion, done });
        drop(record);
        let core = self.clone();
        async move { core.unless_failing(async { stored.await.ok() }).await.map_err(Unavailable::after_records_were_taken) }
    }

    /// Has something published, once it is in the log if there is one.
    pub(super) fn pass_on(self: &Arc<Core>, collected: Collected) {
        match &self.cores.committer {
            // If the committer has gone, the server is ending.
            Some(committer) => drop(committer.send(CommitterInput::Collected(self.clone(), collected))),
            None => self.finish(collected),
        }
    }
}
