//! One host actor on each Arbiter.
//!
//! An actix mailbox bounds nothing, so it carries only a wake-up call, and the work travels on bounded
//! channels. At most [`EPOCHS_IN_FLIGHT`] epochs are under way, and a host's channel has room for all their
//! parcels: hosts never block on each other, and only the source of the epochs is ever held up.

use crate::dssp::{Epoch, Host, Output, Parcel, Settings, Topology};
use crate::telemetry::{QUEUE_DEPTH, WORKER_BUSY, waiting_for};
use actix::{Actor, Addr, Arbiter, Context, Handler, System};
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::{any::Any, collections::VecDeque, thread, time::Duration, time::Instant};

/// Enough that the hosts have work while the events of a large step are written.
const EPOCHS_IN_FLIGHT: usize = 6;
/// Jobs that may wait for each host.
const JOBS_PER_HOST: usize = 4;

/// Why the workers cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum WorkerError {
    #[error("internal error in a worker: {0}")]
    Panic(String),
    #[error("the workers have stopped")]
    Stopped,
}

impl WorkerError {
    fn from_panic(payload: Box<dyn Any + Send>) -> WorkerError {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        WorkerError::Panic(text.unwrap_or("no message").into())
    }
}

enum HostInput {
    Epoch(Arc<Epoch>),
    Parcel(Parcel),
    /// Another thread has begun epochs on this host, and has left them unfinished.
    Resume,
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(actix::Message)]
#[rtype(result = "()")]
struct Wake;

/// One host, the sending end of its inbox, and the means to wake its actor.
struct HostHandle {
    /// `None` after a panic, which may have left its state broken.
    host: Mutex<Option<Host>>,
    busy: metrics::Counter,
    inbox: Sender<HostInput>,
    address: OnceLock<Addr<HostActor>>,
    awake: AtomicBool,
}

impl HostHandle {
    fn deliver(&self, input: HostInput) {
        // The send fails only if the host has stopped, and it reports that itself.
        if self.inbox.send(input).is_ok() {
            self.wake();
        }
    }

    /// Returns false if the actor was awake already.
    fn wake(&self) -> bool {
        let asleep = !self.awake.swap(true, Ordering::SeqCst);
        if asleep {
            self.address.wait().do_send(Wake);
        }
        asleep
    }
}

struct HostActor {
    index: usize,
    handles: Arc<[HostHandle]>,
    inbox: Receiver<HostInput>,
    jobs: Receiver<Job>,
    outputs: Sender<Result<(usize, Output), WorkerError>>,
}

impl Actor for HostActor {
    type Context = Context<Self>;
}

impl Handler<Wake> for HostActor {
    type Result = ();

    fn handle(&mut self, _: Wake, _: &mut Context<Self>) {
        let handles = self.handles.clone();
        let awake = &handles[self.index].awake;
        loop {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| self.work_until_idle())) {
                *handles[self.index].host.lock() = None;
                let _ = self.outputs.send(Err(WorkerError::from_panic(payload)));
            }
            // Whoever sent work while the flag was still set did not wake the actor, so the queues are checked again.
            awake.swap(false, Ordering::SeqCst);
            if self.inbox.is_empty() && self.jobs.is_empty() || awake.swap(true, Ordering::SeqCst) {
                return;
            }
        }
    }
}

impl HostActor {
    fn work_until_idle(&mut self) {
        let mut since = Instant::now();
        while self.work() {
            let started = std::mem::replace(&mut since, Instant::now());
            self.handles[self.index].busy.increment((since - started).as_micros() as u64);
        }
    }

    /// Does one piece of work: a firing if possible, or else a job. False if there is none.
    fn work(&mut self) -> bool {
        if self.fire() {
            return true;
        }
        let Ok(job) = self.jobs.try_recv() else { return false };
        job();
        true
    }

    /// False if no PE is ready.
    fn fire(&self) -> bool {
        let mut host = self.handles[self.index].host.lock();
        let Some(host) = &mut *host else {
            while self.inbox.try_recv().is_ok() {}
            return false;
        };
        for input in self.inbox.try_iter() {
            match input {
                HostInput::Epoch(epoch) => host.begin(epoch),
                HostInput::Parcel(parcel) => host.deliver(parcel),
                HostInput::Resume => {}
            }
        }
        let has_fired = host.fire(|receiver, parcel| self.handles[receiver].deliver(HostInput::Parcel(parcel)));
        while let Some(output) = host.finished() {
            // Nobody may be listening any more, if the run is ending.
            let _ = self.outputs.send(Ok((self.index, output)));
        }
        has_fired
    }
}

/// Runs jobs, such as decoding, on the hosts' threads while their PEs have nothing to do.
#[derive(Clone)]
pub(crate) struct Pool {
    jobs: Sender<Job>,
    handles: Arc<[HostHandle]>,
}

/// The result of a job of the [`Pool`], which may still be running.
pub(crate) struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    pub fn wait(self) -> Result<T, WorkerError> {
        self.0.recv().map_err(|_| WorkerError::Stopped)
    }
}

impl Pool {
    /// Blocks while too many jobs wait.
    pub fn spawn<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let (sender, receiver) = bounded(1);
        if self.jobs.send(Box::new(move || drop(sender.send(job())))).is_ok() {
            // One host is enough for one job.
            for handle in self.handles.iter() {
                if handle.wake() {
                    break;
                }
            }
        }
        Pending(receiver)
    }
}

/// The running hosts. Dropping this ends [`Outputs`] once the epochs under way are through.
pub(crate) struct Workers {
    pool: Pool,
    /// Holds one item for each epoch under way, and so bounds their number.
    credits: Sender<()>,
}

/// The outputs of the epochs, in order. Dropping this stops the hosts.
pub(crate) struct Outputs {
    credits: Receiver<()>,
    outputs: Receiver<Result<(usize, Output), WorkerError>>,
    /// For each host, the outputs that it has finished ahead of the other hosts.
    finished_early: Vec<VecDeque<Output>>,
    system: System,
}

impl Workers {
    /// The most epochs that [`run_here`](Self::run_here) takes at once.
    pub const EPOCHS_HERE: usize = EPOCHS_IN_FLIGHT - 1;

    pub fn start(topology: &Arc<Topology>, settings: &Settings, count: usize) -> std::io::Result<(Workers, Outputs)> {
        // The channel of credits holds one fewer, since `Outputs` takes a credit before it waits.
        let (credit_sender, credits) = bounded(EPOCHS_IN_FLIGHT - 1);
        let (output_sender, outputs) = bounded(count * (EPOCHS_IN_FLIGHT + 1));
        let (job_sender, jobs) = bounded(count * JOBS_PER_HOST);
        let (mut handles, mut inboxes) = (Vec::new(), Vec::new());
        for index in 0..count {
            let host = Host::new(topology.clone(), settings, index, count);
            let (sender, receiver) = bounded((EPOCHS_IN_FLIGHT + 1) * (host.parcels_per_epoch() + 1));
            handles.push(HostHandle {
                host: Mutex::new(Some(host)),
                busy: WORKER_BUSY.counter_of(index),
                inbox: sender,
                address: OnceLock::new(),
                awake: AtomicBool::new(false),
            });
            inboxes.push(receiver);
        }
        let pool = Pool { jobs: job_sender, handles: handles.into() };

        let handles = pool.handles.clone();
        let (started, system) = bounded(1);
        thread::Builder::new().name("actors".into()).spawn(move || {
            let runner = System::new();
            for (index, inbox) in inboxes.into_iter().enumerate() {
                let (jobs, outputs) = (jobs.clone(), output_sender.clone());
                let actor = HostActor { index, handles: handles.clone(), inbox, jobs, outputs };
                handles[index].address.get_or_init(|| HostActor::start_in_arbiter(&Arbiter::new().handle(), |_| actor));
            }
            drop((jobs, output_sender));
            let _ = started.send(System::current());
            runner.run()
        })?;
        let system = system.recv().map_err(|_| std::io::Error::other("the worker threads could not be started"))?;
        let finished_early = (0..count).map(|_| VecDeque::new()).collect();
        Ok((Workers { pool, credits: credit_sender }, Outputs { credits, outputs, finished_early, system }))
    }

    pub fn pool(&self) -> Pool {
        self.pool.clone()
    }

    /// Blocks while too many epochs are under way.
    pub fn submit(&self, epoch: Epoch) -> Result<(), WorkerError> {
        waiting_for("workers", || self.credits.send(())).map_err(|_| WorkerError::Stopped)?;
        let epoch = Arc::new(epoch);
        for handle in self.pool.handles.iter() {
            handle.deliver(HostInput::Epoch(epoch.clone()));
        }
        Ok(())
    }

    /// Runs epochs on the caller's thread, and gives their outputs. No other epoch may be under way.
    ///
    /// If they take longer than `limit`, the hosts' own threads go on with them. This then gives `None`, and the
    /// outputs come from [`Outputs`].
    pub fn run_here(&self, epochs: Vec<Epoch>, limit: Duration) -> Result<Option<Vec<Output>>, WorkerError> {
        let (handles, count) = (&self.pool.handles, epochs.len());
        if count == 0 {
            return Ok(Some(Vec::new()));
        }
        let started = Instant::now();
        let mut guards: Vec<_> = handles.iter().map(|handle| handle.host.lock()).collect();
        let hosts: Option<Vec<&mut Host>> = guards.iter_mut().map(|host| host.as_mut()).collect();
        let mut hosts = hosts.ok_or(WorkerError::Stopped)?;
        for epoch in epochs.into_iter().map(Arc::new) {
            for host in &mut hosts {
                host.begin(epoch.clone());
            }
        }
        let is_through = fire_in_turn(&mut hosts, started + limit);
        let share = started.elapsed().as_micros() as u64 / handles.len() as u64;
        for handle in handles.iter() {
            handle.busy.increment(share);
        }
        if is_through {
            let finished = |host: &mut &mut Host| host.finished().expect("hosts come to rest only at an epoch's end");
            return Ok(Some((0..count).map(|_| Output::join(hosts.iter_mut().map(finished))).collect()));
        }
        drop(guards);
        for _ in 0..count {
            self.credits.send(()).map_err(|_| WorkerError::Stopped)?;
        }
        for handle in handles.iter() {
            handle.deliver(HostInput::Resume);
        }
        Ok(None)
    }
}

/// Fires hosts until all have come to rest. False if the deadline comes first.
fn fire_in_turn(hosts: &mut [&mut Host], deadline: Instant) -> bool {
    let mut parcels = Vec::new();
    let mut has_fired = true;
    while std::mem::take(&mut has_fired) {
        for index in 0..hosts.len() {
            while hosts[index].fire(|receiver, parcel| parcels.push((receiver, parcel))) {
                has_fired = true;
                for (receiver, parcel) in parcels.drain(..) {
                    hosts[receiver].deliver(parcel);
                }
                if Instant::now() > deadline {
                    return false;
                }
            }
        }
    }
    true
}

impl Outputs {
    fn join_next(&mut self) -> Result<Output, WorkerError> {
        while self.finished_early.iter().any(VecDeque::is_empty) {
            let (host, output) = self.outputs.recv().map_err(|_| WorkerError::Stopped)??;
            self.finished_early[host].push_back(output);
        }
        let output = Output::join(self.finished_early.iter_mut().filter_map(VecDeque::pop_front));
        QUEUE_DEPTH.set_for("workers", self.credits.len());
        Ok(output)
    }
}

impl Iterator for Outputs {
    type Item = Result<Output, WorkerError>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.credits.recv() {
            Ok(()) => Some(self.join_next()),
            // A job may have failed with no epoch under way.
            Err(_) => self.outputs.try_iter().find_map(Result::err).map(Err),
        }
    }
}

impl Drop for Outputs {
    fn drop(&mut self) {
        self.system.stop();
    }
}
