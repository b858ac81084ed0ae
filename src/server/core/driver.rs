//! Puts the commands of a tenant's connections in one order, and hands them to the workers.

use super::batch::{Collected, Corrections, Logged, OutputPurpose, WriteBatch};
use super::clock::{ClockWatch, Discontinuity};
use super::command::{CoreCommand, FEW_RECORDS, ReadJob, Responder, Submission, UrgentCommand};
use super::gate::{Gate, GateContext};
use super::oversize::EndRequest;
use super::relay::Relay;
use super::turns::TICK_INTERVAL;
use super::{Core, members_of};
use crate::dssp::{Limits, ObjectState, Sequencer, StateCommand};
use crate::model::{Block, Span, Time};
use crate::runtime::WorkerError;
use crate::storage::Commit;
use crate::telemetry::{BLOCKED, CLOCK_JUMPS};
use std::sync::{Arc, atomic::Ordering};
use std::{mem, time::Duration, time::Instant};

/// So many batches of one tenant may be on their way to the disk.
const UNPUBLISHED_BATCHES: usize = 20;
/// A stall is logged from this length on.
const LONG_STALL: Duration = Duration::from_secs(2);
/// A leader logs its clock this often, so that the timers of its successor go on from about where they were.
const CLOCK_LOG_INTERVAL: Duration = Duration::from_secs(1);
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
    /// Whatever lets it go on will wake it.
    Waiting,
    HasMore,
}

pub(super) struct CoreDriver {
    inbox: flume::Receiver<CoreCommand>,
    /// A command that a turn has taken from the inbox, and has had to leave to a later one.
    held: Option<CoreCommand>,
    has_set_clock: bool,
    is_closed: bool,
    /// A standby neither reads the clock nor holds anything to a limit. Its leader has done both.
    is_following: bool,
    clock_logged: Instant,
    /// The stage that has had no room, and since when.
    blocked: Option<(&'static str, Instant)>,
    relay: Relay,
    sequencer: Sequencer,
    clock_watch: ClockWatch,
    gate: Gate,
    batch: WriteBatch,
    /// The small blocks at the end of `batch`, joined into one.
    joined: Block,
    /// The reads that run once the workers are through all that came before them.
    reads: Vec<ReadJob>,
}

impl CoreDriver {
    pub fn new(
        relay: Relay,
        sequencer: Sequencer,
        inbox: flume::Receiver<CoreCommand>,
        is_following: bool,
    ) -> CoreDriver {
        CoreDriver {
            inbox,
            held: None,
            has_set_clock: false,
            is_closed: false,
            is_following,
            clock_logged: Instant::now(),
            blocked: None,
            relay,
            sequencer,
            clock_watch: ClockWatch::new(Time::now(), Instant::now()),
            gate: Gate::default(),
            batch: WriteBatch::default(),
            joined: Block::default(),
            reads: Vec::new(),
        }
    }

    fn next_command(&mut self) -> Option<CoreCommand> {
        self.held.take().or_else(|| self.inbox.try_recv().ok())
    }

    /// Collects what the workers have finished, and makes one batch of the commands that wait.
    pub fn take_turn(&mut self, core: &Arc<Core>) -> Result<Turn, WorkerError> {
        self.relay.advance(core)?;
        if !self.is_following && !mem::replace(&mut self.has_set_clock, true) {
            // This is also the first write to the log, which shows whether the server must start read-only.
            self.reset_clock(core, Time::now())?;
        }
        self.run_urgent_commands(core)?;
        if self.is_closed || core.deleted.is_cancelled() {
            self.reads.clear();
            while self.next_command().is_some() {}
            return Ok(Turn::Waiting);
        }
        if !self.run_reads(core) || !self.has_room(core) {
            return Ok(Turn::Waiting);
        }
        // The clock stands still while the log cannot be written, so that time then shows as a stall.
        if core.is_wall
            && !self.is_following
            && self.held.is_none()
            && self.clock_watch.since_last_reading() >= TICK_INTERVAL / 2
            && !core.is_read_only()
        {
            self.joined.push_tick(Time::NONE);
        }

        let mut queries = 0;
        while !self.is_batch_full(core)
            && self.reads.len() < MOST_READS
            && self.relay.has_room()
            && !self.is_closed
            && let Some(command) = self.next_command()
        {
            queries += command.changes_of_query();
            let is_awaited = matches!(command, CoreCommand::Sync(_));
            self.held = self.accept(core, command)?;
            // Busy workers gain more from large batches.
            if self.held.is_some() || is_awaited && queries >= AWAITED_QUERIES && self.relay.is_idle() {
                break;
            }
        }
        self.end_turn(core)
    }

    /// As [`take_turn`](Self::take_turn), but it stops at any command that may be slow.
    pub fn take_quick_turn(&mut self, core: &Arc<Core>) -> Result<Turn, WorkerError> {
        let is_over = self.is_closed || core.deleted.is_cancelled();
        let has_other_work = !self.relay.is_idle() || !self.reads.is_empty() || !core.urgent.lock().is_empty();
        if is_over || has_other_work || !self.has_room(core) {
            return Ok(Turn::HasMore);
        }
        while let Some(command) = self.next_command() {
            let is_quick =
                command.is_quick() && self.records_in_batch() <= 2 * FEW_RECORDS && !self.is_batch_full(core);
            self.held = if is_quick { self.accept(core, command)? } else { Some(command) };
            if self.held.is_some() {
                break;
            }
        }
        self.flush(core)?;
        Ok(if self.held.is_some() { Turn::HasMore } else { Turn::Waiting })
    }

    fn end_turn(&mut self, core: &Arc<Core>) -> Result<Turn, WorkerError> {
        self.flush(core)?;
        let waits_for_workers = !self.run_reads(core) || self.held.is_some() && !self.relay.is_idle();
        let has_commands = self.held.is_some() || !self.inbox.is_empty();
        Ok(if has_commands && !waits_for_workers { Turn::HasMore } else { Turn::Waiting })
    }

    /// Whether the later stages can take another batch. While the log cannot be written no records come, and the reads
    /// that wait behind those which did must get through.
    fn has_room(&mut self, core: &Core) -> bool {
        if let Some((stage, since)) = self.blocked.take() {
            BLOCKED.add_to(stage, since.elapsed().as_micros() as u64);
        }
        if !self.relay.has_room() {
            self.blocked = Some(("workers", Instant::now()));
        } else if core.unpublished.load(Ordering::SeqCst) >= UNPUBLISHED_BATCHES && !core.is_read_only() {
            self.blocked = Some(("commit", Instant::now()));
        }
        self.blocked.is_none()
    }

    /// Whether a driver may have been waiting for a batch, before whose publication so many were unpublished.
    pub fn may_have_waited(unpublished: usize) -> bool {
        unpublished >= UNPUBLISHED_BATCHES
    }

    /// Gives the command back if it must wait for all that came before it.
    fn accept(&mut self, core: &Arc<Core>, mut command: CoreCommand) -> Result<Option<CoreCommand>, WorkerError> {
        let has_open_batch = !self.joined.is_empty() || !self.batch.blocks.is_empty();
        let mut context = GateContext { core, relay: &self.relay, sequencer: &mut self.sequencer, has_open_batch };
        let is_ready = match &mut command {
            CoreCommand::Submit(steps) => self.gate.admit(steps, &mut context)?,
            CoreCommand::SubmitIf(steps, condition, _) => {
                context.can_check(condition) && self.gate.admit(steps, &mut context)?
            }
            CoreCommand::Close(_) => !has_open_batch && self.batch.syncs.is_empty() && self.relay.is_idle(),
            _ => true,
        };
        if !is_ready {
            return Ok(Some(command));
        }
        match command {
            CoreCommand::Submit(steps) => self.add_steps(steps),
            CoreCommand::SubmitIf(steps, condition, reply) => {
                let verdict = context.check(condition)?;
                if verdict.is_ok() {
                    self.add_steps(*steps);
                }
                let _ = reply.send(verdict);
            }
            CoreCommand::Sync(reply) => self.batch.syncs.push(reply),
            CoreCommand::Inspect(command, reply) => self.inspect(core, command, reply)?,
            CoreCommand::Read(read) => self.reads.push(read),
            CoreCommand::Follow(commit) => self.follow(core, *commit)?,
            CoreCommand::Lead(corrections) => self.lead(core, *corrections)?,
            CoreCommand::Close(reply) => {
                self.is_closed = true;
                let _ = reply.send(());
            }
        }
        Ok(None)
    }

    fn follow(&mut self, core: &Arc<Core>, commit: Commit) -> Result<(), WorkerError> {
        let Commit { wall, blocks, events, sources, declared, arrival, purged, .. } = commit;
        let logged = Some(Logged { events, arrival });
        self.submit(core, WriteBatch { wall, blocks, sources, declared, purged, logged, ..WriteBatch::default() })
    }

    /// As after a restart, the time since the last commit counts towards no object's expiry.
    fn lead(&mut self, core: &Arc<Core>, corrections: Corrections) -> Result<(), WorkerError> {
        (self.is_following, self.has_set_clock) = (false, true);
        if !corrections.events.rows().is_empty() {
            tracing::warn!("{} events bring the published answers up to date", corrections.events.rows().len());
            self.submit(core, WriteBatch { corrections: Some(corrections), ..WriteBatch::default() })?;
        }
        self.clock_watch = ClockWatch::new(Time::now(), Instant::now());
        self.reset_clock(core, Time::now())
    }

    fn run_urgent_commands(&mut self, core: &Arc<Core>) -> Result<(), WorkerError> {
        let commands = mem::take(&mut *core.urgent.lock());
        for command in commands {
            match command {
                UrgentCommand::Checkpoint => self.checkpoint(core)?,
                UrgentCommand::End(_) if self.is_closed => {}
                UrgentCommand::End(request) => self.end_query(core, request)?,
            }
        }
        Ok(())
    }

    /// Cancels a query that is too large, in a batch of its own.
    fn end_query(&mut self, core: &Arc<Core>, request: EndRequest) -> Result<(), WorkerError> {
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
        let wall = core.is_wall.then(|| self.sequencer.clock());
        self.submit(
            core,
            WriteBatch { wall, blocks: vec![Arc::new(block)], ends: Some(request), ..WriteBatch::default() },
        )?;
        // Subscribers have heard nothing of a muted query's successor, so it begins anew.
        if is_muted && let Some(successor) = successor {
            self.joined.push_query(successor, Time::NONE);
            self.flush(core)?;
        }
        Ok(())
    }

    /// With the wall clock, sets the clock to `now`, so that the time between counts towards no object's expiry.
    fn reset_clock(&mut self, core: &Arc<Core>, now: Time) -> Result<(), WorkerError> {
        // Ticks that changed nothing are not in the log, and a replay must set out from the same clock.
        let mut tick = Block::default();
        tick.push_tick(Time::NONE);
        let wall = self.sequencer.clock().known().filter(|_| core.is_wall);
        self.submit(
            core,
            WriteBatch { wall, blocks: vec![Arc::new(tick)], is_always_logged: true, ..WriteBatch::default() },
        )?;
        if core.is_wall {
            self.submit(core, WriteBatch { wall: Some(now), is_always_logged: true, ..WriteBatch::default() })?;
        }
        Ok(())
    }

    /// The clock of the next batch.
    fn read_wall_clock(&mut self, core: &Arc<Core>) -> Result<Time, WorkerError> {
        let (now, period) = (Time::now(), core.cores.tick_period());
        match self.clock_watch.observe(now, Instant::now(), period) {
            Some(Discontinuity::Leap(seconds)) => {
                // Every core notices it, and one tells.
                if core.key.is_default() {
                    CLOCK_JUMPS.add(1);
                    tracing::warn!(
                        "the machine's clock has leapt by {seconds:.0} s, which does not count towards --ttl"
                    );
                }
                self.reset_clock(core, now)?;
            }
            Some(Discontinuity::Stall(length)) => {
                if length >= period + LONG_STALL {
                    tracing::info!("the server could not read for {length:.1?}, which does not count towards --ttl");
                }
                // One tick's worth counts, so that objects expire even if every batch is slow.
                let resumed = now.minus(Span::from_micros(period.as_micros() as i64));
                self.reset_clock(core, resumed.max(self.sequencer.clock()))?;
            }
            None => {}
        }
        Ok(now.max(self.sequencer.clock()))
    }

    fn records_in_batch(&self) -> usize {
        self.joined.len() + self.batch.blocks.iter().map(|block| block.len()).sum::<usize>()
    }

    /// A purge ends its batch, since it erases all of that.
    fn is_batch_full(&self, core: &Core) -> bool {
        self.batch.purged.is_some()
            || self.records_in_batch() + self.batch.syncs.len() >= FULL_BATCH.min(core.steps_per_batch())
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
        self.batch.purged = origin.purged.map(|id| *id);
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
    fn flush(&mut self, core: &Arc<Core>) -> Result<(), WorkerError> {
        self.seal_joined();
        self.gate = Gate::default();
        let mut batch = mem::take(&mut self.batch);
        if batch.blocks.is_empty() && batch.syncs.is_empty() {
            return Ok(());
        }
        // The clock moves only with a step, in which the timers that are due fire.
        if core.is_wall && !batch.blocks.is_empty() {
            batch.wall = Some(self.read_wall_clock(core)?);
            if core.cores.setup.is_in_group && self.clock_logged.elapsed() >= CLOCK_LOG_INTERVAL {
                (batch.is_always_logged, self.clock_logged) = (self.relay.most_objects() > 0, Instant::now());
            }
        }
        self.submit(core, batch)
    }

    fn submit(&mut self, core: &Arc<Core>, mut batch: WriteBatch) -> Result<(), WorkerError> {
        let limits = Limits { members: Some(core.limits().members()), ..core.cores.setup.settings.limits };
        self.sequencer.limits = if self.is_following { Limits::default() } else { limits };
        let mut epochs = self.sequencer.feed_whole(batch.wall, &batch.blocks);
        batch.owners.set_epochs(&epochs);
        let exits = batch.ends.as_ref().and_then(|request| request.exits.as_ref());
        if let Some(events) = exits.or(batch.corrections.as_ref().map(|corrections| &corrections.events)) {
            epochs.push(self.sequencer.command_epoch(StateCommand::Find(members_of(events)), []));
        }
        if let Some(object) = batch.purged.clone() {
            epochs.push(self.sequencer.command_epoch(StateCommand::Forget(object), []));
        }
        batch.journal = self.sequencer.take_journal();
        batch.clock = self.sequencer.clock();
        core.unpublished.fetch_add(1, Ordering::SeqCst);
        self.relay.submit(core, epochs, OutputPurpose::Write(Box::new(batch)))
    }

    fn inspect(
        &mut self,
        core: &Arc<Core>,
        command: StateCommand,
        reply: Responder<Vec<ObjectState>>,
    ) -> Result<(), WorkerError> {
        if reply.is_closed() {
            return Ok(());
        }
        self.flush(core)?;
        let epoch = self.sequencer.command_epoch(command, []);
        self.relay.submit(core, vec![epoch], OutputPurpose::Inspect(reply))
    }

    fn checkpoint(&mut self, core: &Arc<Core>) -> Result<(), WorkerError> {
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        let purpose = OutputPurpose::Checkpoint { clock: self.sequencer.clock() };
        self.relay.submit(core, vec![epoch], purpose)
    }

    /// Reads the objects before the workers get any more. False if the reads must wait for the workers.
    fn run_reads(&mut self, core: &Arc<Core>) -> bool {
        let Some(objects) = core.objects.as_ref().filter(|_| !self.reads.is_empty()) else { return true };
        if !self.relay.is_idle() {
            return false;
        }
        let reader = objects.read();
        let replies = self.reads.drain(..).filter_map(|read| read(&reader)).collect();
        drop(reader);
        core.pass_on(Collected::Reads(replies));
        true
    }
}
