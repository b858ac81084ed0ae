//! Puts the commands of all connections in one order, and hands them to the workers.

use super::Clock;
use super::command::{CoreCommand, Responder};
use super::stale::{RowOwners, StaleCount};
use crate::dssp::{ObjectState, Registration, Sequencer, StateCommand};
use crate::model::{Block, CompiledQuery, Control, EventBatch, Time};
use crate::runtime::{Submitter, WorkerError, Workers};
use crate::telemetry::QUEUE_DEPTH;
use flume::RecvTimeoutError;
use std::{mem, sync::Arc, time::Duration, time::Instant};
use tokio::sync::OwnedSemaphorePermit;

/// With the wall clock, timers are looked at this often.
const TICK_INTERVAL: Duration = Duration::from_millis(50);
/// Smaller blocks are joined, so that a thousand senders share an epoch.
const SMALL_BLOCK: usize = 2048;
/// A batch takes no more commands once it has this many records.
const FULL_BATCH: usize = 32_768;

/// Steps of several connections that are committed together.
#[derive(Default)]
pub(super) struct WriteBatch {
    /// The server's time, if that is the clock.
    pub wall: Option<Time>,
    pub blocks: Vec<Arc<Block>>,
    pub owners: RowOwners,
    /// The changes that it makes to the registered queries.
    pub journal: Vec<Registration>,
    /// When its first record arrived. It is `None` if no client has sent any.
    pub arrived: Option<Instant>,
    pub permits: Vec<OwnedSemaphorePermit>,
    /// The `sync` requests that are answered once it is committed.
    pub syncs: Vec<Responder<()>>,
}

/// What the outputs of some epochs are for.
pub(super) enum OutputPurpose {
    Write(WriteBatch),
    Inspect(Responder<Vec<ObjectState>>),
    Search(Responder<EventBatch>),
    Checkpoint { clock: Time, is_last: bool },
}

pub(super) struct CoreDriver {
    workers: Workers,
    submitter: Submitter<OutputPurpose>,
    sequencer: Sequencer,
    clock: Clock,
    batch: WriteBatch,
    /// The small blocks at the end of `batch`, joined into one.
    joined: Block,
}

impl CoreDriver {
    pub fn new(
        workers: Workers,
        submitter: Submitter<OutputPurpose>,
        sequencer: Sequencer,
        clock: Clock,
    ) -> CoreDriver {
        CoreDriver { workers, submitter, sequencer, clock, batch: WriteBatch::default(), joined: Block::default() }
    }

    /// Runs until it is told to stop, or nobody is left to send commands.
    pub fn run(mut self, inbox: &flume::Receiver<CoreCommand>) -> Result<(), WorkerError> {
        let mut next_tick = Instant::now();
        loop {
            let received = match self.clock {
                Clock::Event => inbox.recv().map_err(RecvTimeoutError::from),
                Clock::Wall => inbox.recv_deadline(next_tick),
            };
            let mut next = match received {
                Ok(command) => Some(command),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            };
            // Whatever else is waiting already joins the same batch.
            while let Some(command) = next {
                match command {
                    CoreCommand::Submit { blocks, arrived, permit, stale } => {
                        self.add_steps(blocks, arrived, permit, stale)
                    }
                    CoreCommand::Sync(reply) => self.batch.syncs.push(reply),
                    CoreCommand::Inspect(command, reply) => self.inspect(command, reply)?,
                    CoreCommand::Search(query, reply) => self.search(query, reply)?,
                    CoreCommand::Checkpoint => self.checkpoint(false)?,
                    CoreCommand::Stop => return self.checkpoint(true),
                }
                if self.is_batch_full() {
                    break;
                }
                next = inbox.try_recv().ok();
            }
            QUEUE_DEPTH.set_for("ingest", inbox.len());
            if self.clock == Clock::Wall && Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK_INTERVAL;
                self.joined.push_tick(Time::NONE);
            }
            self.flush()?;
        }
    }

    fn records_in_batch(&self) -> usize {
        self.joined.len() + self.batch.blocks.iter().map(|block| block.len()).sum::<usize>()
    }

    fn is_batch_full(&self) -> bool {
        self.records_in_batch() + self.batch.syncs.len() >= FULL_BATCH
    }

    fn add_steps(
        &mut self,
        mut blocks: Vec<Block>,
        arrived: Instant,
        permit: OwnedSemaphorePermit,
        stale: Option<Arc<StaleCount>>,
    ) {
        let first_row = self.records_in_batch();
        // A tick without a time ends the step, so that the next connection's records cannot join it.
        if let Some(last) = blocks.last_mut()
            && last.times().last() != Some(&Time::NONE)
        {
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
        if let Some(stale) = stale {
            let rows = first_row..self.records_in_batch();
            self.batch.owners.add_submission(rows, stale);
        }
        self.batch.arrived = Some(self.batch.arrived.map_or(arrived, |first| first.min(arrived)));
        self.batch.permits.push(permit);
    }

    fn seal_joined(&mut self) {
        if !self.joined.is_empty() {
            self.batch.blocks.push(Arc::new(mem::take(&mut self.joined)));
        }
    }

    /// Hands the batch to the workers, unless it is empty.
    fn flush(&mut self) -> Result<(), WorkerError> {
        self.seal_joined();
        let mut batch = mem::take(&mut self.batch);
        if batch.blocks.is_empty() && batch.syncs.is_empty() {
            return Ok(());
        }
        // The clock moves only with a step, in which the timers that are due fire.
        if self.clock == Clock::Wall && !batch.blocks.is_empty() {
            batch.wall = Some(Time::now().max(self.sequencer.clock()));
        }
        let epochs = self.sequencer.feed_whole(batch.wall, &batch.blocks);
        batch.owners.set_epochs(&epochs);
        batch.journal = self.sequencer.take_journal();
        self.submitter.submit(&self.workers, epochs, OutputPurpose::Write(batch))
    }

    fn inspect(&mut self, command: StateCommand, reply: Responder<Vec<ObjectState>>) -> Result<(), WorkerError> {
        self.flush()?;
        let epoch = self.sequencer.command_epoch(command, []);
        self.submitter.submit(&self.workers, vec![epoch], OutputPurpose::Inspect(reply))
    }

    fn checkpoint(&mut self, is_last: bool) -> Result<(), WorkerError> {
        self.flush()?;
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        let purpose = OutputPurpose::Checkpoint { clock: self.sequencer.clock(), is_last };
        self.submitter.submit(&self.workers, vec![epoch], purpose)
    }

    /// Registers the query and cancels it, with the clock standing still, so that all events are its own.
    fn search(&mut self, query: Arc<CompiledQuery>, reply: Responder<EventBatch>) -> Result<(), WorkerError> {
        self.flush()?;
        let controls = [Control::Query(query.clone()), Control::Cancel(query.id.clone())];
        let epochs = controls.map(|control| self.sequencer.command_epoch(StateCommand::Find(Vec::new()), [control]));
        // The two changes of query must not reach the view with the next batch.
        self.sequencer.take_journal();
        self.submitter.submit(&self.workers, epochs.into(), OutputPurpose::Search(reply))
    }
}
