//! Puts the commands of all connections in one order, and hands them to the workers.

use super::{Clock, Command, Reply};
use crate::dssp::{Epoch, ObjectState, Registration, Sequencer, StateCommand};
use crate::model::{Block, CompiledQuery, Control, EventBatch, Time};
use crate::runtime::Workers;
use crate::telemetry::{QUEUE_DEPTH, waiting_for};
use crossbeam_channel::Sender;
use flume::RecvTimeoutError;
use std::{mem, sync::Arc, time::Duration, time::Instant};
use tokio::sync::OwnedSemaphorePermit;

/// With the wall clock, timers are looked at this often.
const TICK: Duration = Duration::from_millis(50);
/// Smaller blocks are joined, so that a thousand senders share an epoch.
const SMALL_BLOCK: usize = 2048;
/// A batch takes no more commands once it has this many records.
const FULL_BATCH: usize = 32_768;

/// Steps of several connections that are committed together.
#[derive(Default)]
pub(super) struct Batch {
    pub wall: Option<Time>,
    pub blocks: Vec<Arc<Block>>,
    pub journal: Vec<Registration>,
    pub arrived: Option<Instant>,
    pub permits: Vec<OwnedSemaphorePermit>,
    pub waiting: Vec<Reply<()>>,
}

pub(super) enum Task {
    Batch(Batch),
    Inspect(Reply<Vec<ObjectState>>),
    Search(Reply<EventBatch>),
    Checkpoint { clock: Time, is_last: bool },
}

/// What the next `epochs` outputs of the workers are for.
pub(super) struct Ticket {
    pub epochs: usize,
    pub task: Task,
}

pub(super) struct Driver {
    workers: Workers,
    sequencer: Sequencer,
    clock: Clock,
    tickets: Sender<Ticket>,
    batch: Batch,
    /// The small blocks at the end of `batch`.
    joined: Block,
}

impl Driver {
    pub fn new(workers: Workers, sequencer: Sequencer, clock: Clock, tickets: Sender<Ticket>) -> Driver {
        Driver { workers, sequencer, clock, tickets, batch: Batch::default(), joined: Block::default() }
    }

    /// `None` if the workers or the collector have gone.
    pub fn run(mut self, inbox: &flume::Receiver<Command>) -> Option<()> {
        let mut next_tick = Instant::now();
        loop {
            let mut next = match self.clock {
                Clock::Event => Some(inbox.recv().ok()?),
                Clock::Wall => match inbox.recv_deadline(next_tick) {
                    Err(RecvTimeoutError::Disconnected) => return None,
                    received => received.ok(),
                },
            };
            while let Some(command) = next {
                match command {
                    Command::Steps { blocks, arrived, permit } => self.add(blocks, arrived, permit),
                    Command::Sync(reply) => self.batch.waiting.push(reply),
                    Command::Inspect(errand, reply) => self.errand(errand, |_| Task::Inspect(reply))?,
                    Command::Search(query, reply) => self.search(query, reply)?,
                    Command::Checkpoint => {
                        self.errand(StateCommand::Save, |clock| Task::Checkpoint { clock, is_last: false })?
                    }
                    Command::Stop => {
                        return self.errand(StateCommand::Save, |clock| Task::Checkpoint { clock, is_last: true });
                    }
                }
                let records = self.joined.len() + self.batch.blocks.iter().map(|block| block.len()).sum::<usize>();
                let has_room = records + self.batch.waiting.len() < FULL_BATCH;
                next = has_room.then(|| inbox.try_recv().ok()).flatten();
            }
            QUEUE_DEPTH.set_for("ingest", inbox.len());
            if self.clock == Clock::Wall && Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                self.joined.push_tick(Time::NONE);
            }
            self.flush()?;
        }
    }

    fn add(&mut self, mut blocks: Vec<Block>, arrived: Instant, permit: OwnedSemaphorePermit) {
        // A tick without a time ends the step, so that the next connection's records cannot join it.
        if let Some(last) = blocks.last_mut().filter(|last| last.times().last() != Some(&Time::NONE)) {
            last.push_tick(Time::NONE);
        }
        for block in blocks {
            if block.len() < SMALL_BLOCK {
                self.joined.extend_from(&block, 0..block.len());
            } else {
                self.seal_joined();
                self.batch.blocks.push(Arc::new(block));
            }
        }
        self.batch.arrived = Some(self.batch.arrived.map_or(arrived, |first| first.min(arrived)));
        self.batch.permits.push(permit);
    }

    fn seal_joined(&mut self) {
        if !self.joined.is_empty() {
            self.batch.blocks.push(Arc::new(mem::take(&mut self.joined)));
        }
    }

    fn flush(&mut self) -> Option<()> {
        self.seal_joined();
        let mut batch = mem::take(&mut self.batch);
        if batch.blocks.is_empty() && batch.waiting.is_empty() {
            return Some(());
        }
        // The clock moves only with a step, in which the timers that are due fire.
        batch.wall =
            (self.clock == Clock::Wall && !batch.blocks.is_empty()).then(|| Time::now().max(self.sequencer.clock()));
        let epochs = self.sequencer.feed_whole(batch.wall, &batch.blocks);
        batch.journal = self.sequencer.take_journal();
        self.issue(epochs, Task::Batch(batch))
    }

    fn errand(&mut self, errand: StateCommand, task: impl FnOnce(Time) -> Task) -> Option<()> {
        self.flush()?;
        let epoch = self.sequencer.command_epoch(errand, []);
        self.issue(vec![epoch], task(self.sequencer.clock()))
    }

    /// Registers the query and cancels it, with the clock standing still, so that all events are its own.
    fn search(&mut self, query: Arc<CompiledQuery>, reply: Reply<EventBatch>) -> Option<()> {
        self.flush()?;
        let controls = [Control::Query(query.clone()), Control::Cancel(query.id.clone())];
        let epochs = controls.map(|control| self.sequencer.command_epoch(StateCommand::Find(Vec::new()), [control]));
        self.sequencer.take_journal();
        self.issue(epochs.into(), Task::Search(reply))
    }

    fn issue(&self, epochs: Vec<Epoch>, task: Task) -> Option<()> {
        waiting_for("workers", || self.tickets.send(Ticket { epochs: epochs.len(), task }).ok())?;
        epochs.into_iter().try_for_each(|epoch| self.workers.submit(epoch)).ok()
    }
}
