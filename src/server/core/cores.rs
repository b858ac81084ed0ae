//! The cores of all tenants, and what they share: the threads, the log, and the memory for records.

use super::batch::Collected;
use super::committer::{Committer, CommitterInput};
use super::handle::BUDGET_BYTES;
use super::recovery::{Recovered, recover};
use super::refusals::Obstacles;
use super::restoration::RecoveredTenant;
use super::turns::{TICK_INTERVAL, run_drivers};
use super::{Core, CoreSetup, Obstacle, SUM_FACTOR, TenantLimits, Unavailable};
use crate::history::History;
use crate::model::Time;
use crate::runtime::{Pool, WorkerError};
use crate::storage::{
    Commit, Cursors, GivenLimits, GroupPlace, Lineage, TenantChange, TenantKey, TenantRecord, TenantStream,
};
use crossbeam_channel::Sender;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::{collections::BTreeMap, io, mem, sync::Arc, time::Instant};
use tokio::sync::{Semaphore, oneshot, watch};

pub(crate) const DEFAULT_TENANT: &str = "default";
/// With two, a long turn of one tenant does not hold up the others.
const DRIVER_THREADS: usize = 2;

/// Gets a result when the cores have ended: after [`Cores::stop`], or by a failure.
pub(crate) type CoreExit = flume::Receiver<anyhow::Result<()>>;

pub(crate) struct Cores {
    pub setup: CoreSetup,
    pub history: Option<Arc<History>>,
    /// There are none without `--data`.
    pub cursors: Option<Cursors>,
    /// Where the folder stood in its group's log at the start, if it is a member's.
    pub first_place: Option<GroupPlace>,
    /// Counts the checkpoints that have been written.
    pub checkpoints: watch::Sender<u64>,
    pub(super) obstacles: watch::Sender<Obstacles>,
    pub(super) is_following: AtomicBool,
    /// Whether it has logged anything of its group's since the start.
    pub(super) has_followed: AtomicBool,
    pub(super) is_abandoned: AtomicBool,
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
    threads: Mutex<Vec<JoinHandle<()>>>,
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
            history: store.as_ref().map(|store| store.history.clone()),
            cursors: setup.data.as_ref().map(|data| Cursors::new(data, setup.is_in_group)),
            first_place: store.as_ref().and_then(|store| store.group.clone()),
            checkpoints: store.as_ref().map(|store| store.checkpoints.clone()).unwrap_or_default(),
            obstacles: watch::Sender::new(Obstacles {
                disk: None,
                group: setup.is_in_group.then_some(Obstacle::Standby(None)),
            }),
            is_following: AtomicBool::new(setup.is_in_group),
            has_followed: AtomicBool::new(false),
            is_abandoned: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
            by_key: RwLock::default(),
            ready,
            next_ticks: Mutex::new((Instant::now() + TICK_INTERVAL, TenantKey::DEFAULT)),
            committer: store.is_some().then_some(committer),
            budget: Arc::new(Semaphore::new(SUM_FACTOR * BUDGET_BYTES)),
            exit,
            pool,
            threads: Mutex::default(),
            setup,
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
            cores.spawn("history", move || {
                history.run();
                Ok(())
            })?;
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
        let run = move || drop(exit.send(WorkerError::catching(work).unwrap_or_else(|panic| Err(panic.into()))));
        self.threads.lock().push(thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }

    /// The oldest comes first, which is that of the default tenant.
    pub fn all(&self) -> Vec<Arc<Core>> {
        self.by_key.read().values().cloned().collect()
    }

    pub fn get(&self, key: TenantKey) -> Option<Arc<Core>> {
        self.by_key.read().get(&key).cloned()
    }

    /// Fails while the server takes no records.
    pub fn check_writable(&self) -> Result<(), Unavailable> {
        self.obstacles.borrow().first().map_or(Ok(()), |obstacle| Err(Unavailable::Refused(obstacle)))
    }

    pub fn is_disk_failing(&self) -> bool {
        self.obstacles.borrow().disk.is_some()
    }

    pub(super) fn change_obstacles(&self, change: impl FnOnce(&mut Obstacles)) {
        self.obstacles.send_modify(change);
        // A driver that waits for room at the committer must now go on to the reads.
        for core in self.all() {
            core.wake();
        }
    }

    /// If the committer has gone, the server is ending.
    pub(super) fn tell_committer(&self, input: CommitterInput) {
        let _ = self.committer.as_ref().map(|committer| committer.send(input));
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
        self.add(key, record)
    }

    pub fn add(self: &Arc<Cores>, key: TenantKey, record: TenantRecord) -> Result<Arc<Core>, Unavailable> {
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

    /// Resolves once all that was submitted has been passed on to the committer. They take nothing more after that.
    pub async fn close(&self) {
        futures_util::future::join_all(self.all().iter().map(Core::close)).await;
    }

    /// Drops all that is not in the log, and ends the threads. The folder is free once this returns.
    pub fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::SeqCst);
        self.tell_committer(CommitterInput::Abandon);
        for _ in 0..DRIVER_THREADS {
            let _ = self.ready.send(self.default_core());
        }
        // The keeper of the history is the first, and the committer may be waiting for it.
        for (index, thread) in mem::take(&mut *self.threads.lock()).into_iter().enumerate().rev() {
            if index == 0 {
                self.history.iter().for_each(|history| history.stop());
            }
            let _ = thread.join();
        }
        // Each core holds on to this.
        self.by_key.write().clear();
    }

    /// Commits all that was submitted, and writes a checkpoint. [`CoreExit`] then tells how that went.
    pub async fn stop(&self) {
        self.close().await;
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
        // A checkpoint that does not find a deleted core waits for the change, and so that must be passed on by then.
        let mut by_key = is_deletion.then(|| self.cores.by_key.write());
        if let Some(by_key) = &mut by_key {
            by_key.remove(&self.key);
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
        let commit = Commit { tenant: self.key, change: Some(Box::new(change)), ..Commit::default() };
        // A member's log has the leader's changes before they are made here.
        let is_logged = self.cores.is_following() && self.cores.has_followed.load(Ordering::SeqCst);
        self.pass_on(Collected::Change {
            encoded: if is_logged { Vec::new() } else { commit.encode() },
            is_deletion,
            done,
        });
        drop((record, by_key));
        let core = self.clone();
        async move { core.unless_failing(async { stored.await.ok() }).await.map_err(Unavailable::after_records_were_taken) }
    }

    /// Resolves once all that the cores have passed on so far is in the log, however long that takes.
    pub async fn committed(self: &Arc<Core>) {
        let (done, stored) = oneshot::channel();
        {
            // A change that is being made has been passed on once this lock is free.
            let _record = self.record.lock();
            self.pass_on(Collected::Change { encoded: Vec::new(), is_deletion: false, done });
        }
        if stored.await.is_err() {
            std::future::pending().await
        }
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
