//! The engine behind the sockets, on three threads.
//!
//! The *driver* takes whole steps from all connections, and hands them to the workers. The *collector* numbers
//! the events that come out. The *committer* writes records and events to the log, and only then publishes the
//! events and answers whoever waits. Reads that need the workers queue with the writes, so they too see only
//! what is on disk.

mod collector;
mod committer;
mod driver;
mod history;
mod recovery;
mod switchboard;
mod view;

pub(super) use history::{History, Page};
pub(super) use view::{Answers, View};

use crate::dssp::{ObjectState, Settings, StateCommand, Topology};
use crate::model::{Block, CompiledQuery, EventBatch};
use crate::telemetry::{BLOCKED, QUEUE_DEPTH, REFUSED};
use anyhow::anyhow;
use parking_lot::{Mutex, RwLock};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{path::PathBuf, sync::Arc, thread, time::Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

/// Bytes of records that may be on their way from the connections to the disk. Senders wait beyond that.
const BUDGET: usize = 64 << 20;
const QUEUED_COMMANDS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Clock {
    /// The server's own time, so that timers fire in silence
    Wall,
    /// The greatest time of the records so far
    Event,
}

pub(crate) struct CoreSetup {
    pub topology: Arc<Topology>,
    pub settings: Settings,
    pub workers: usize,
    pub clock: Clock,
    pub data: Option<PathBuf>,
    pub retain: u64,
    /// The least log that is worth a checkpoint, in bytes.
    pub checkpoint_after: u64,
}

/// Why the server cannot take or answer something now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the server cannot write its log, and takes no records until it can: {0}")]
    Storage(String),
    #[error("the server is stopping")]
    Stopping,
}

/// An answer, with the `seq` at which it holds.
type Reply<T> = oneshot::Sender<(u64, T)>;

enum Command {
    /// Whole steps.
    Steps {
        blocks: Vec<Block>,
        arrived: Instant,
        permit: OwnedSemaphorePermit,
    },
    Sync(Reply<()>),
    Inspect(StateCommand, Reply<Vec<ObjectState>>),
    Search(Arc<CompiledQuery>, Reply<EventBatch>),
    Checkpoint,
    Stop,
}

pub(crate) struct Core {
    pub stream: String,
    pub is_wall: bool,
    pub switchboard: Mutex<switchboard::Switchboard>,
    pub view: RwLock<View>,
    pub history: RwLock<History>,
    /// The `seq` of the last event in `history`.
    pub published: watch::Sender<u64>,
    /// Why the log cannot be written, while it cannot.
    pub storage_fault: watch::Sender<Option<String>>,
    commands: flume::Sender<Command>,
    budget: Arc<Semaphore>,
}

/// Resolves when the core has ended: after [`Core::stop`], or by a failure.
pub(crate) type Ending = flume::Receiver<anyhow::Result<()>>;

impl Core {
    /// Loads what is stored, and starts the threads.
    pub fn start(setup: CoreSetup) -> anyhow::Result<(Arc<Core>, Ending)> {
        let recovery::Recovered { stream, engine, view, history, disk } = recovery::recover(&setup)?;
        let (commands, inbox) = flume::bounded(QUEUED_COMMANDS);
        let (tickets, collected) = (crossbeam_channel::bounded(2), crossbeam_channel::bounded(16));
        let (seq, is_durable, (ended, ending)) = (view.seq, disk.is_some(), flume::unbounded());
        let core = Arc::new(Core {
            stream,
            is_wall: setup.clock == Clock::Wall,
            switchboard: Mutex::default(),
            view: RwLock::new(view),
            history: RwLock::new(history),
            published: watch::Sender::new(seq),
            storage_fault: watch::Sender::new(None),
            commands,
            budget: Arc::new(Semaphore::new(BUDGET)),
        });
        let driver = driver::Driver::new(engine.workers, engine.sequencer, setup.clock, tickets.0);
        let committer = committer::Committer::new(core.clone(), disk, &setup);
        let spawn = |name: &str, work: Box<dyn FnOnce() -> Option<anyhow::Result<()>> + Send>| {
            let ended = ended.clone();
            thread::Builder::new().name(name.into()).spawn(move || {
                let outcome = catch_unwind(AssertUnwindSafe(work));
                outcome
                    .unwrap_or_else(|_| Some(Err(anyhow!("internal error in the server"))))
                    .map(|end| ended.send(end))
            })
        };
        // A thread whose neighbour has gone ends quietly, since the neighbour has said why.
        spawn("driver", Box::new(move || driver.run(&inbox).and(None)))?;
        let collect = move || collector::run(engine.outputs, &tickets.1, &collected.0, seq, is_durable).err().map(Err);
        spawn("collector", Box::new(collect))?;
        spawn("committer", Box::new(move || committer.run(&collected.1)))?;
        Ok((core, ending))
    }

    fn fault(&self) -> Result<(), Refusal> {
        self.storage_fault.borrow().clone().map_or(Ok(()), |cause| Err(Refusal::Storage(cause)))
    }

    /// Waits for `work`, unless the log fails first: then nobody knows how long the wait would be.
    pub async fn unless_failing<T>(&self, work: impl Future<Output = Option<T>>) -> Result<T, Refusal> {
        let mut faults = self.storage_fault.subscribe();
        tokio::select! {
            biased;
            Ok(fault) = faults.wait_for(Option::is_some) => {
                REFUSED.add_to("disk", 1);
                Err(Refusal::Storage(fault.clone().unwrap_or_default()))
            }
            outcome = work => outcome.ok_or(Refusal::Stopping),
        }
    }

    /// A step larger than the budget still gets through, with room for one more behind it.
    fn cost(blocks: &[Block]) -> u32 {
        blocks.iter().map(Block::footprint).sum::<usize>().min(BUDGET / 2) as u32
    }

    /// Queues whole steps, and waits while the server is overloaded. After an error none of them is applied.
    pub async fn submit(&self, blocks: Vec<Block>, arrived: Instant) -> Result<(), Refusal> {
        let started = Instant::now();
        let permit = self
            .unless_failing(async { self.budget.clone().acquire_many_owned(Core::cost(&blocks)).await.ok() })
            .await?;
        // A send that is dropped drops its command, so giving up here leaves the steps unapplied, as is promised.
        self.unless_failing(async { self.commands.send_async(Command::Steps { blocks, arrived, permit }).await.ok() })
            .await?;
        BLOCKED.add_to("ingest", started.elapsed().as_micros() as u64);
        QUEUE_DEPTH.set_for("ingest", self.commands.len());
        Ok(())
    }

    /// As [`submit`](Self::submit), for senders that cannot be made to wait. False if there is no room.
    pub fn try_submit(&self, blocks: Vec<Block>, arrived: Instant) -> bool {
        let permit =
            self.fault().ok().and_then(|()| self.budget.clone().try_acquire_many_owned(Core::cost(&blocks)).ok());
        permit.is_some_and(|permit| self.commands.try_send(Command::Steps { blocks, arrived, permit }).is_ok())
    }

    async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<(u64, T), Refusal> {
        let (reply, answer) = oneshot::channel();
        self.unless_failing(async {
            self.commands.send_async(command(reply)).await.ok()?;
            answer.await.ok()
        })
        .await
    }

    /// The last `seq`, once all that was submitted before is applied and on disk.
    pub async fn sync(&self) -> Result<u64, Refusal> {
        Ok(self.ask(Command::Sync).await?.0)
    }

    pub async fn inspect(&self, errand: StateCommand) -> Result<(u64, Vec<ObjectState>), Refusal> {
        self.ask(|reply| Command::Inspect(errand, reply)).await
    }

    /// The events that a query would give if it were registered now. Nobody else sees them.
    pub async fn search(&self, query: Arc<CompiledQuery>) -> Result<(u64, EventBatch), Refusal> {
        self.ask(|reply| Command::Search(query, reply)).await
    }

    /// Commits all that was submitted, writes a checkpoint, and ends.
    pub async fn stop(&self) -> Result<(), Refusal> {
        self.unless_failing(async { self.commands.send_async(Command::Stop).await.ok() }).await
    }
}
