//! One host actor on each Arbiter.
//!
//! An actix mailbox bounds nothing, so it carries only a wake-up call, and the work travels on bounded
//! channels. At most [`EPOCHS_IN_FLIGHT`] epochs are under way, and a host's channel has room for all their
//! parcels: hosts never block on each other, and only the source of the epochs is ever held up.

use crate::dssp::{Epoch, Host, Output, Parcel, Settings, Topology};
use crate::telemetry::{QUEUE_DEPTH, WORKER_BUSY, waiting_for};
use actix::{Actor, Addr, Arbiter, Context, Handler, System};
use crossbeam_channel::{Receiver, Sender, bounded};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::{any::Any, collections::VecDeque, thread, time::Instant};

/// Enough that the hosts have work while the events of a large step are written.
const EPOCHS_IN_FLIGHT: usize = 6;
/// Jobs that may wait for each host.
const JOBS_PER_HOST: usize = 4;

/// Why the workers cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("internal error in a worker: {0}")]
    Panic(String),
    #[error("the workers have stopped")]
    Stopped,
}

impl Failure {
    fn from_panic(payload: Box<dyn Any + Send>) -> Failure {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        Failure::Panic(text.unwrap_or("no message").into())
    }
}

enum Delivery {
    Epoch(Arc<Epoch>),
    Parcel(Parcel),
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(actix::Message)]
#[rtype(result = "()")]
struct Wake;

/// The way in to one host.
struct Door {
    inbox: Sender<Delivery>,
    address: OnceLock<Addr<HostActor>>,
    awake: AtomicBool,
}

impl Door {
    fn deliver(&self, delivery: Delivery) {
        // A host that is gone has reported why.
        if self.inbox.send(delivery).is_ok() {
            self.wake();
        }
    }

    /// False if it was awake already.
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
    /// `None` after a panic, which may have left its state broken.
    host: Option<Host>,
    doors: Arc<[Door]>,
    inbox: Receiver<Delivery>,
    jobs: Receiver<Job>,
    outputs: Sender<Result<(usize, Output), Failure>>,
    busy: metrics::Counter,
}

impl Actor for HostActor {
    type Context = Context<Self>;
}

impl Handler<Wake> for HostActor {
    type Result = ();

    fn handle(&mut self, _: Wake, _: &mut Context<Self>) {
        let doors = self.doors.clone();
        let awake = &doors[self.index].awake;
        loop {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| self.work_until_idle())) {
                self.host = None;
                let _ = self.outputs.send(Err(Failure::from_panic(payload)));
            }
            // Whoever sent while the flag was still set did not ring, so look once more.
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
            self.busy.increment((since - started).as_micros() as u64);
        }
    }

    /// Does one piece of work: a firing if possible, or else a job. False if there is none.
    fn work(&mut self) -> bool {
        for delivery in self.inbox.try_iter() {
            match (&mut self.host, delivery) {
                (Some(host), Delivery::Epoch(epoch)) => host.begin(epoch),
                (Some(host), Delivery::Parcel(parcel)) => host.deliver(parcel),
                (None, _) => {}
            }
        }
        if let Some(host) = &mut self.host
            && host.fire(|receiver, parcel| self.doors[receiver].deliver(Delivery::Parcel(parcel)))
        {
            while let Some(output) = host.finished() {
                // Nobody may be listening any more, if the run is ending.
                let _ = self.outputs.send(Ok((self.index, output)));
            }
            return true;
        }
        self.jobs.try_recv().map(|job| job()).is_ok()
    }
}

/// Runs jobs, such as decoding, on the hosts' threads while their PEs have nothing to do.
#[derive(Clone)]
pub(crate) struct Pool {
    jobs: Sender<Job>,
    doors: Arc<[Door]>,
}

/// The result of a job.
pub(crate) struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    pub fn wait(self) -> Result<T, Failure> {
        self.0.recv().map_err(|_| Failure::Stopped)
    }
}

impl Pool {
    /// Blocks while too many jobs wait.
    pub fn spawn<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let (sender, receiver) = bounded(1);
        if self.jobs.send(Box::new(move || drop(sender.send(job())))).is_ok() {
            self.doors.iter().any(Door::wake);
        }
        Pending(receiver)
    }
}

/// The running hosts. Dropping this ends [`Outputs`] once the epochs under way are through.
pub(crate) struct Workers {
    pool: Pool,
    credits: Sender<()>,
}

/// The outputs of the epochs, in order. Dropping this stops the hosts.
pub(crate) struct Outputs {
    credits: Receiver<()>,
    outputs: Receiver<Result<(usize, Output), Failure>>,
    /// By host: what it has finished ahead of the others.
    early: Vec<VecDeque<Output>>,
    system: System,
}

impl Workers {
    pub fn start(topology: &Arc<Topology>, settings: &Settings, count: usize) -> std::io::Result<(Workers, Outputs)> {
        // The channel of credits holds one fewer, since `Outputs` takes a credit before it waits.
        let (credit_sender, credits) = bounded(EPOCHS_IN_FLIGHT - 1);
        let (output_sender, outputs) = bounded(count * (EPOCHS_IN_FLIGHT + 1));
        let (job_sender, jobs) = bounded(count * JOBS_PER_HOST);
        let hosts: Vec<Host> = (0..count).map(|index| Host::new(topology.clone(), settings, index, count)).collect();
        let (doors, inboxes): (Vec<Door>, Vec<Receiver<Delivery>>) = (hosts.iter())
            .map(|host| bounded((EPOCHS_IN_FLIGHT + 1) * (host.parcels_per_epoch() + 1)))
            .map(|(inbox, receiver)| {
                (Door { inbox, address: OnceLock::new(), awake: AtomicBool::new(false) }, receiver)
            })
            .unzip();
        let pool = Pool { jobs: job_sender, doors: doors.into() };

        let (doors, (started, system)) = (pool.doors.clone(), bounded(1));
        thread::Builder::new().name("actors".into()).spawn(move || {
            let runner = System::new();
            for (index, (host, inbox)) in hosts.into_iter().zip(inboxes).enumerate() {
                let (jobs, outputs, busy) = (jobs.clone(), output_sender.clone(), WORKER_BUSY.counter_of(index));
                let actor = HostActor { index, host: Some(host), doors: doors.clone(), inbox, jobs, outputs, busy };
                doors[index].address.get_or_init(|| HostActor::start_in_arbiter(&Arbiter::new().handle(), |_| actor));
            }
            drop((jobs, output_sender));
            let _ = started.send(System::current());
            runner.run()
        })?;
        let system = system.recv().map_err(|_| std::io::Error::other("the worker threads could not be started"))?;
        let early = (0..count).map(|_| VecDeque::new()).collect();
        Ok((Workers { pool, credits: credit_sender }, Outputs { credits, outputs, early, system }))
    }

    pub fn pool(&self) -> Pool {
        self.pool.clone()
    }

    /// Blocks while too many epochs are under way.
    pub fn submit(&self, epoch: Epoch) -> Result<(), Failure> {
        waiting_for("workers", || self.credits.send(())).map_err(|_| Failure::Stopped)?;
        let epoch = Arc::new(epoch);
        self.pool.doors.iter().for_each(|door| door.deliver(Delivery::Epoch(epoch.clone())));
        Ok(())
    }
}

impl Outputs {
    fn collect(&mut self) -> Result<Output, Failure> {
        while self.early.iter().any(VecDeque::is_empty) {
            let (host, output) = self.outputs.recv().map_err(|_| Failure::Stopped)??;
            self.early[host].push_back(output);
        }
        let output = Output::join(self.early.iter_mut().filter_map(VecDeque::pop_front));
        QUEUE_DEPTH.set_for("workers", self.credits.len());
        Ok(output)
    }
}

impl Iterator for Outputs {
    type Item = Result<Output, Failure>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.credits.recv() {
            Ok(()) => Some(self.collect()),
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
