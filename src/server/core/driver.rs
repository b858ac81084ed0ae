//! Puts the commands of all connections in one order, and hands them to the workers.

use super::Core;
use super::batch::{OutputPurpose, WriteBatch};
use super::clock::{ClockWatch, Discontinuity};
use super::command::{CoreCommand, FEW_RECORDS, ReadJob, Responder, Submission, UrgentCommand};
use super::oversize::EndRequest;
use super::relay::Relay;

use crate::dssp::{ObjectState, Sequencer, StateCommand};
use crate::model::{Block, Id, Span, Time};
use crate::runtime::WorkerError;
use crate::telemetry::{CLOCK_JUMPS, QUEUE_DEPTH};
use hashbrown::HashSet;
use std::{mem, sync::Arc, time::Duration, time::Instant};

/// With the wall clock, timers are looked at this often.
const TICK_INTERVAL: Duration = Duration::from_millis(50);
/// A stall is logged from this length on.
const LONG_STALL: Duration = Duration::from_secs(2);
/// Smaller blocks are joined, so that a thousand senders share an epoch.
const SMALL_BLOCK: usize = 2048;
/// A batch takes no more commands once it has this many records.
const FULL_BATCH: usize = 32_768;

/// At most this many reads run between two batches.
const MOST_READS: usize = 64;
/// A change of query takes far longer than a report. If clients await this many, the batch is closed, so that their
/// replies go out while the workers are busy with the next.
const AWAITED_QUERIES: usize = 16;

/// How a turn has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Turn {
    Idle,
    HasMore,
    Stopped,
}

pub(super) struct CoreDriver {
    core: Arc<Core>,
    inbox: flume::Receiver<CoreCommand>,
    /// A command that a quick turn has taken from the inbox, and has left undone.
    held: Option<CoreCommand>,
    /// It is `None` until the clock has been set.
    next_tick: Option<Instant>,
    relay: Relay,
    sequencer: Sequencer,
    clock_watch: ClockWatch,
    batch: WriteBatch,
    /// The small blocks at the end of `batch`, joined into one.
    joined: Block,
    /// The reads that run after `batch`.
    reads: Vec<ReadJob>,
}

impl CoreDriver {
    pub fn new(core: Arc<Core>, relay: Relay, sequencer: Sequencer, inbox: flume::Receiver<CoreCommand>) -> CoreDriver {
        let clock_watch = ClockWatch::new(Time::now(), Instant::now());
        CoreDriver {
            core,
            inbox,
            held: None,
            next_tick: None,
            relay,
            sequencer,
            clock_watch,
            batch: WriteBatch::default(),
            joined: Block::default(),
            reads: Vec::new(),
        }
    }

    /// When it wants a turn even if no command has come.
    pub fn next_tick(&self) -> Option<Instant> {
        self.next_tick.filter(|_| self.core.is_wall)
    }

    fn next_command(&mut self) -> Option<CoreCommand> {
        self.held.take().or_else(|| self.inbox.try_recv().ok())
    }

    /// Makes one batch of the commands that wait.
    pub fn take_turn(&mut self) -> Result<Turn, WorkerError> {
        if self.next_tick.is_none() {
            // This is also the first write to the log, which shows whether the server must start read-only.
            self.reset_clock(Time::now())?;
            self.next_tick = Some(Instant::now());
        }
        self.run_urgent_commands()?;
        let mut queries = 0;
        while !self.is_batch_full()
            && self.reads.len() < MOST_READS
            && let Some(command) = self.next_command()
        {
            queries += command.changes_of_query();
            let is_awaited = matches!(command, CoreCommand::Sync(_));
            if !self.accept(command)? {
                return Ok(Turn::Stopped);
            }
            // Busy workers gain more from large batches.
            if is_awaited && queries >= AWAITED_QUERIES && self.relay.is_idle() {
                break;
            }
        }
        QUEUE_DEPTH.set_for("ingest", self.inbox.len());

        if self.next_tick().is_some_and(|due| Instant::now() >= due) {
            self.next_tick = Some(Instant::now() + TICK_INTERVAL);
            // The clock stands still while the log cannot be written, so that time then shows as a stall.
            if self.core.storage_fault.borrow().is_none() {
                self.joined.push_tick(Time::NONE);
            }
        }
        self.flush()?;
        self.run_reads()?;
        Ok(if self.inbox.is_empty() { Turn::Idle } else { Turn::HasMore })
    }

    /// As [`take_turn`](Self::take_turn), but it waits for no other thread, and stops at any command that may be slow.
    pub fn take_quick_turn(&mut self) -> Result<Turn, WorkerError> {
        if !self.relay.is_idle() || !self.core.urgent.lock().is_empty() {
            return Ok(Turn::HasMore);
        }
        while let Some(command) = self.next_command() {
            if !command.is_quick() || self.records_in_batch() > 2 * FEW_RECORDS || self.is_batch_full() {
                self.held = Some(command);
                break;
            }
            self.accept(command)?;
        }
        self.flush()?;
        Ok(if self.held.is_some() { Turn::HasMore } else { Turn::Idle })
    }

    /// False if the command is to stop.
    fn accept(&mut self, command: CoreCommand) -> Result<bool, WorkerError> {
        match command {
            CoreCommand::Submit(steps) => self.add_steps(steps),
            CoreCommand::SubmitIf(steps, condition, reply) => {
                self.flush()?;
                let verdict = condition(&self.sequencer);
                if verdict.is_ok() {
                    self.add_steps(steps);
                }
                let _ = reply.send(verdict);
            }
            CoreCommand::Sync(reply) => self.batch.syncs.push(reply),
            CoreCommand::Inspect(command, reply) => self.inspect(command, reply)?,
            CoreCommand::Read(read) => self.reads.push(read),
            CoreCommand::Wake => self.run_urgent_commands()?,
            CoreCommand::Stop => return self.checkpoint(true).map(|()| false),
        }
        Ok(true)
    }

    fn run_urgent_commands(&mut self) -> Result<(), WorkerError> {
        let commands = mem::take(&mut *self.core.urgent.lock());
        for command in commands {
            match command {
                UrgentCommand::Checkpoint => self.checkpoint(false)?,
                UrgentCommand::End(request) => self.end_query(request)?,
            }
        }
        Ok(())
    }

    /// Cancels a query that is too large, in a batch of its own.
    fn end_query(&mut self, request: EndRequest) -> Result<(), WorkerError> {
        self.flush()?;
        let registered = self.sequencer.query(&request.id).cloned();
        let successor =
            registered.clone().filter(|now| !request.query.as_ref().is_some_and(|then| Arc::ptr_eq(now, then)));
        let is_muted = request.exits.is_some();
        let mut block = Block::default();
        if is_muted || successor.is_none() {
            block.push_cancel(request.id.clone(), Time::NONE);
        } else {
            block.push_tick(Time::NONE);
        }
        let wall = self.core.is_wall.then(|| self.sequencer.clock());
        self.submit(WriteBatch { wall, blocks: vec![Arc::new(block)], ends: Some(request), ..WriteBatch::default() })?;
        // Subscribers have heard nothing of a muted query's successor, so it begins anew.
        if is_muted && let Some(successor) = successor {
            self.joined.push_query(successor, Time::NONE);
        }
        Ok(())
    }

    /// With the wall clock, sets the clock to `now`, so that the time between counts towards no object's expiry.
    fn reset_clock(&mut self, now: Time) -> Result<(), WorkerError> {
        // Ticks that changed nothing are not in the log, and a replay must set out from the same clock.
        let mut tick = Block::default();
        tick.push_tick(Time::NONE);
        let wall = self.sequencer.clock().known().filter(|_| self.core.is_wall);
        self.submit(WriteBatch {
            wall,
            blocks: vec![Arc::new(tick)],
            is_always_logged: true,
            ..WriteBatch::default()
        })?;
        if self.core.is_wall {
            self.submit(WriteBatch { wall: Some(now), is_always_logged: true, ..WriteBatch::default() })?;
        }
        Ok(())
    }

    /// The clock of the next batch.
    fn read_wall_clock(&mut self) -> Result<Time, WorkerError> {
        let now = Time::now();
        match self.clock_watch.observe(now, Instant::now()) {
            Some(Discontinuity::Leap(seconds)) => {
                CLOCK_JUMPS.add(1);
                tracing::warn!("the machine's clock has leapt by {seconds:.0} s, which does not count towards --ttl");
                self.reset_clock(now)?;
            }
            Some(Discontinuity::Stall(length)) => {
                if length >= LONG_STALL {
                    tracing::info!("the server could not read for {length:.1?}, which does not count towards --ttl");
                }
                // One tick's worth counts, so that objects expire even if every batch is slow.
                let resumed = now.minus(Span::from_micros(TICK_INTERVAL.as_micros() as i64));
                self.reset_clock(resumed.max(self.sequencer.clock()))?;
            }
            None => {}
        }
        Ok(now.max(self.sequencer.clock()))
    }

    fn records_in_batch(&self) -> usize {
        self.joined.len() + self.batch.blocks.iter().map(|block| block.len()).sum::<usize>()
    }

    fn is_batch_full(&self) -> bool {
        self.records_in_batch() + self.batch.syncs.len() >= FULL_BATCH.min(self.core.steps_per_batch())
    }

    fn add_steps(&mut self, Submission { mut blocks, arrived, permit, origin }: Submission) {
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
        self.batch.sources.extend(origin.position.map(|position| *position));
        self.batch.declared = origin.declared.or(self.batch.declared.take());
        if let Some(omissions) = origin.omissions {
            let rows = first_row..self.records_in_batch();
            self.batch.owners.add_submission(rows, omissions);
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
        if self.core.is_wall && !batch.blocks.is_empty() {
            batch.wall = Some(self.read_wall_clock()?);
        }
        self.submit(batch)
    }

    fn submit(&mut self, mut batch: WriteBatch) -> Result<(), WorkerError> {
        let mut epochs = self.sequencer.feed_whole(batch.wall, &batch.blocks);
        batch.owners.set_epochs(&epochs);
        if let Some(EndRequest { exits: Some(exits), .. }) = &batch.ends {
            let members: HashSet<Id> = exits.rows().iter().map(|row| row.object.clone()).collect();
            epochs.push(self.sequencer.command_epoch(StateCommand::Find(members.into_iter().collect()), []));
        }
        batch.journal = self.sequencer.take_journal();
        batch.clock = self.sequencer.clock();
        self.core.in_flight.begin_one();
        self.relay.submit(epochs, OutputPurpose::Write(Box::new(batch)))
    }

    fn inspect(&mut self, command: StateCommand, reply: Responder<Vec<ObjectState>>) -> Result<(), WorkerError> {
        if reply.is_closed() {
            return Ok(());
        }
        self.flush()?;
        let epoch = self.sequencer.command_epoch(command, []);
        self.relay.submit(vec![epoch], OutputPurpose::Inspect(reply))
    }

    fn checkpoint(&mut self, is_last: bool) -> Result<(), WorkerError> {
        self.flush()?;
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        let purpose = OutputPurpose::Checkpoint { clock: self.sequencer.clock(), is_last };
        self.relay.submit(vec![epoch], purpose)
    }

    /// Waits until the workers are idle, and reads their objects before they get any more.
    fn run_reads(&mut self) -> Result<(), WorkerError> {
        let Some(objects) = self.core.objects.as_ref().filter(|_| !self.reads.is_empty()) else { return Ok(()) };
        if !self.relay.is_idle() {
            let (sender, paused) = crossbeam_channel::bounded(0);
            self.relay.submit(Vec::new(), OutputPurpose::Pause(sender))?;
            let _ = paused.recv();
        }
        let reader = objects.read();
        let replies = self.reads.drain(..).filter_map(|read| read(&reader)).collect();
        drop(reader);
        self.relay.submit(Vec::new(), OutputPurpose::Reads(replies))
    }
}
