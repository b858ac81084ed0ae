//! The workers' threads: one actor on each Arbiter, which runs jobs.
//!
//! An actix mailbox bounds nothing, so it carries only a wake-up call, and the jobs wait in channels.

use crate::telemetry::WORKER_BUSY;
use actix::{Actor, Addr, Arbiter, Context, Handler, System};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{any::Any, io, sync::Arc, thread, time::Duration, time::Instant};

/// Jobs for any worker that may wait, for each of them.
const JOBS_PER_WORKER: usize = 4;

/// Why the workers cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum WorkerError {
    #[error("internal error in a worker: {0}")]
    Panic(String),
    #[error("the workers have stopped")]
    Stopped,
}

impl WorkerError {
    /// Runs something, and gives its panic as an error.
    pub fn catching<T>(work: impl FnOnce() -> T) -> Result<T, WorkerError> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|payload: Box<dyn Any + Send>| {
            let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
            WorkerError::Panic(text.unwrap_or("no message").into())
        })
    }
}

/// It must not panic.
type Job = Box<dyn FnOnce() + Send>;

#[derive(actix::Message)]
#[rtype(result = "()")]
struct Wake;

struct WorkerActor {
    own_jobs: Receiver<Job>,
    common_jobs: Receiver<Job>,
    is_awake: Arc<AtomicBool>,
    busy: metrics::Counter,
}

impl Actor for WorkerActor {
    type Context = Context<Self>;
}

impl Handler<Wake> for WorkerActor {
    type Result = ();

    fn handle(&mut self, _: Wake, _: &mut Context<Self>) {
        loop {
            let mut since = Instant::now();
            while let Ok(job) = self.own_jobs.try_recv().or_else(|_| self.common_jobs.try_recv()) {
                job();
                let started = std::mem::replace(&mut since, Instant::now());
                self.busy.increment((since - started).as_micros() as u64);
            }
            // Whoever sent a job while the flag was still set did not wake the actor, so the queues are checked again.
            self.is_awake.swap(false, Ordering::SeqCst);
            if self.own_jobs.is_empty() && self.common_jobs.is_empty() || self.is_awake.swap(true, Ordering::SeqCst) {
                return;
            }
        }
    }
}

struct WorkerHandle {
    own_jobs: Sender<Job>,
    address: Addr<WorkerActor>,
    is_awake: Arc<AtomicBool>,
    busy: metrics::Counter,
}

impl WorkerHandle {
    /// Returns false if the actor was awake already.
    fn wake(&self) -> bool {
        let was_asleep = !self.is_awake.swap(true, Ordering::SeqCst);
        if was_asleep {
            self.address.do_send(Wake);
        }
        was_asleep
    }
}

struct Threads {
    workers: Vec<WorkerHandle>,
    common_jobs: Sender<Job>,
    system: System,
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.system.stop();
    }
}

/// The threads end with its last clone.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Threads>);

/// The result of a job, which may still be running.
pub(crate) struct Pending<T>(Receiver<Result<T, WorkerError>>);

impl<T> Pending<T> {
    pub fn wait(self) -> Result<T, WorkerError> {
        self.0.recv().map_err(|_| WorkerError::Stopped)?
    }
}

impl Pool {
    pub fn start(count: usize) -> io::Result<Pool> {
        let (started, threads) = bounded(1);
        thread::Builder::new().name("actors".into()).spawn(move || {
            let runner = System::new();
            let (common_sender, common_jobs) = bounded(count * JOBS_PER_WORKER);
            let mut workers = Vec::new();
            for index in 0..count {
                let (own_sender, own_jobs) = unbounded();
                let (is_awake, busy) = (Arc::new(AtomicBool::new(false)), WORKER_BUSY.counter_of(index));
                let common_jobs = common_jobs.clone();
                let actor = WorkerActor { own_jobs, common_jobs, is_awake: is_awake.clone(), busy: busy.clone() };
                let address = WorkerActor::start_in_arbiter(&Arbiter::new().handle(), |_| actor);
                workers.push(WorkerHandle { own_jobs: own_sender, address, is_awake, busy });
            }
            let _ = started.send(Threads { workers, common_jobs: common_sender, system: System::current() });
            runner.run()
        })?;
        let threads = threads.recv().map_err(|_| io::Error::other("the worker threads could not be started"))?;
        Ok(Pool(Arc::new(threads)))
    }

    /// Runs a job, such as decoding, on any worker whose hosts have nothing to do. Blocks while too many jobs wait.
    pub fn spawn<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let (sender, receiver) = bounded(1);
        if self.0.common_jobs.send(Box::new(move || drop(sender.send(WorkerError::catching(job))))).is_ok() {
            // One worker is enough for one job.
            for worker in &self.0.workers {
                if worker.wake() {
                    break;
                }
            }
        }
        Pending(receiver)
    }

    /// Any number names a worker.
    fn worker(&self, number: usize) -> &WorkerHandle {
        &self.0.workers[number % self.0.workers.len()]
    }

    /// Queues a job behind the others of one worker. It never blocks, so the caller must bound their number.
    pub(super) fn spawn_on(&self, worker: usize, job: impl FnOnce() + Send + 'static) {
        let worker = self.worker(worker);
        if worker.own_jobs.send(Box::new(job)).is_ok() {
            worker.wake();
        }
    }

    /// Counts time in which another thread has done a worker's job.
    pub(super) fn count_busy(&self, worker: usize, time: Duration) {
        self.worker(worker).busy.increment(time.as_micros() as u64);
    }
}
