//! The unit of work: a run of records, cut into steps.

use super::{Limits, Message, State, StateCommand};
use crate::geometry::Shape;
use crate::model::{Block, CompiledQuery, Span, Time};
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};
use std::{ops::Range, sync::Arc};

/// A small number that stands for a query while it is active. It is reused, but never within an epoch.
pub(crate) type QueryNo = u32;

/// A moment of an epoch: a step, and a place within it. Every shard applies its work in this order.
///
/// A step begins with the timers that have fallen due since the last, each at the place of its own moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct LogicalTime(u64);

impl LogicalTime {
    const STEP_SHIFT: u32 = 46;
    const END: u64 = (1 << LogicalTime::STEP_SHIFT) - 1;
    const FIRST_TIMER: u64 = 2;
    const CATCH_UP: u64 = LogicalTime::FIRST_TIMER + Step::LONGEST_LEAP.micros() as u64;
    const FIRST_RECORD: u64 = LogicalTime::CATCH_UP + 2;

    /// How many steps an epoch can have.
    pub const STEPS: usize = 1 << (u64::BITS - LogicalTime::STEP_SHIFT);

    /// These come before any record. State that is rebuilt takes its queries first, and then its objects.
    pub const RELOAD_QUERIES: LogicalTime = LogicalTime(0);
    pub const RELOAD_OBJECTS: LogicalTime = LogicalTime(1);

    #[inline]
    fn at(step: usize, place: u64) -> LogicalTime {
        LogicalTime((step as u64) << LogicalTime::STEP_SHIFT | place)
    }

    /// A timer that is due this long before the clock of a step, and not before that of the last.
    pub fn before(step: usize, by: Span) -> LogicalTime {
        debug_assert!(Span::ZERO < by && by <= Step::LONGEST_LEAP);
        LogicalTime::at(step, LogicalTime::CATCH_UP - by.micros() as u64)
    }

    /// Then come the timers past which the step's late reports take their objects. These concern only fences, and
    /// their dates put them in order.
    pub fn catch_up(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::CATCH_UP)
    }

    /// As [`catch_up`](Self::catch_up), for an object that expires on the way.
    pub fn catch_up_expiry(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::CATCH_UP + 1)
    }

    /// Whether it is one of those three, whose events come before the step's own.
    #[inline]
    pub fn is_timer(self) -> bool {
        (LogicalTime::FIRST_TIMER..LogicalTime::FIRST_RECORD).contains(&(self.0 & LogicalTime::END))
    }

    /// How long before the clock of its step it is, if it lies between two steps.
    #[inline]
    pub fn earliness(self) -> Option<Span> {
        let place = self.0 & LogicalTime::END;
        let is_between = (LogicalTime::FIRST_TIMER..LogicalTime::CATCH_UP).contains(&place);
        is_between.then(|| Span::from_micros((LogicalTime::CATCH_UP - place) as i64))
    }

    /// Itself if it lies between two steps, and otherwise the same for all of a step.
    #[inline]
    pub fn moment(self) -> LogicalTime {
        self.min(LogicalTime::catch_up(self.step()))
    }

    /// The `index`-th record of a step.
    #[inline]
    pub fn record(step: usize, index: u64) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::FIRST_RECORD + index)
    }

    /// The time of the record that lies this many rows later in the same step.
    #[inline]
    pub fn later(self, records: usize) -> LogicalTime {
        LogicalTime(self.0 + records as u64)
    }

    /// After a step's records come the timers that are due just at its clock.
    pub fn timers(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::END - 3)
    }

    /// Then the queries that it replaced or ended are detached from their focal objects.
    pub fn detach(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::END - 2)
    }

    /// Then its changes of query take effect.
    pub fn queries(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::END - 1)
    }

    /// Last, its new queries are attached to their focal objects.
    pub fn attach(step: usize) -> LogicalTime {
        LogicalTime::at(step, LogicalTime::END)
    }

    #[inline]
    pub fn step(self) -> usize {
        (self.0 >> LogicalTime::STEP_SHIFT) as usize
    }

    /// The same place in another step.
    #[inline]
    pub fn in_step(self, step: usize) -> LogicalTime {
        LogicalTime::at(step, self.0 & LogicalTime::END)
    }

    /// The same place in the step that opens the next epoch.
    pub fn carried(self) -> LogicalTime {
        self.in_step(0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    /// The time of its records, or else the clock.
    pub t: Time,
    pub clock: Time,
    /// The row after its last.
    pub end: u32,
}

impl Step {
    /// The clock goes on by at most this in one step, which is 180 days. A longer leap is made in steps without records.
    pub const LONGEST_LEAP: Span = Span::from_micros(180 * 86_400_000_000);
}

/// The net change of one query in one step. `None` is inactive: not yet begun, ended, or unknown.
#[derive(Clone, Debug)]
pub(crate) struct QueryChange {
    pub step: usize,
    pub no: QueryNo,
    pub old: Option<Arc<CompiledQuery>>,
    pub new: Option<Arc<CompiledQuery>>,
    /// Whether both are only an outline, with no option. Most PEs then need not fetch them from memory.
    pub is_plain: bool,
}

/// Every PE sees every epoch, in order. A step may span several epochs, and an epoch may hold thousands of steps.
#[derive(Debug)]
pub(crate) struct Epoch {
    pub block: Arc<Block>,
    /// The first row of `block` that belongs to this epoch.
    pub start: usize,
    /// Never empty.
    pub steps: Vec<Step>,
    /// How many steps end here. That is all, or all but the last, which goes on as step 0 of the next epoch.
    pub closed: usize,
    /// How many records step 0 had in earlier epochs.
    pub carried: u64,
    /// The changes of query, in order of step.
    pub changes: Vec<QueryChange>,
    pub command: Option<StateCommand>,
    pub limits: Limits,
    pub clocks: Clocks,
}

/// What the PEs must know of time, besides the steps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clocks {
    /// The clock before the epoch's first step.
    pub before: Time,
    /// Whether any object's own time may differ from the clock by the end of the epoch.
    pub has_lag: bool,
    /// These are as in the [`Settings`](super::Settings).
    pub keeps_speeds: bool,
    pub has_one_clock: bool,
}

/// An epoch without its records: all that every PE may know of it.
#[derive(Clone, Copy)]
pub(crate) struct Timeline<'a> {
    pub steps: &'a [Step],
    pub closed: usize,
    pub changes: &'a [QueryChange],
    pub command: Option<&'a StateCommand>,
    pub limits: Limits,
    pub clocks: Clocks,
}

impl<'a> Timeline<'a> {
    /// The clock before a step, if timers can fire between then and the step. Those that were set before the clock
    /// started fire at the end of its first step.
    #[inline]
    pub fn clock_before(&self, step: usize) -> Option<Time> {
        let before = step.checked_sub(1).map_or(self.clocks.before, |last| self.steps[last].clock);
        before.known().filter(|_| !self.clocks.has_one_clock)
    }

    /// The changes of query in one step.
    pub fn changes_of(&self, step: usize) -> &'a [QueryChange] {
        let first = self.changes.partition_point(|change| change.step < step);
        QueryChange::take_step(&mut &self.changes[first..], step)
    }
}

impl Epoch {
    pub fn rows(&self) -> Range<usize> {
        self.start..self.steps.last().map_or(self.start, |step| step.end as usize)
    }

    pub fn timeline(&self) -> Timeline<'_> {
        let Epoch { steps, closed, changes, command, .. } = self;
        Timeline {
            steps,
            closed: *closed,
            changes,
            command: command.as_ref(),
            limits: self.limits,
            clocks: self.clocks,
        }
    }

    /// Those of its rows that belong to one step.
    #[inline]
    pub fn rows_of(&self, step: usize) -> Range<usize> {
        let start = if step == 0 { self.start } else { self.steps[step - 1].end as usize };
        start..self.steps[step].end as usize
    }

    /// The state that this epoch restores, if it does.
    pub fn restored(&self) -> Option<&State> {
        if let Some(StateCommand::Restore(state)) = &self.command { Some(state) } else { None }
    }

    /// The step of a row that lies after `step`, or rarely an earlier one; the last step, if it lies beyond all.
    #[inline(always)]
    pub fn step_of(&self, row: u32, step: usize) -> usize {
        // Where each later step has just one row, this bound is it. Steps without rows can make it fall short.
        let furthest = (step + 1 + (row - self.steps[step].end) as usize).min(self.steps.len() - 1);
        if furthest == step || self.steps[furthest - 1].end <= row {
            return furthest;
        }
        step + self.steps[step..furthest].partition_point(|step| step.end <= row)
    }

    /// The logical time of the first row that a step has in this epoch.
    #[inline]
    pub fn time_of_first_row(&self, step: usize) -> LogicalTime {
        LogicalTime::record(step, if step == 0 { self.carried } else { 0 })
    }
}

/// The epoch as the server hears it, where devices hold some reports back. It replaces the input of its subscribers.
impl Message for Arc<Epoch> {
    const STREAM: &'static str = "reports";
}

impl QueryChange {
    #[inline]
    pub fn new(
        step: usize,
        no: QueryNo,
        old: Option<Arc<CompiledQuery>>,
        new: Option<Arc<CompiledQuery>>,
    ) -> QueryChange {
        let is_plain = old.iter().chain(&new).all(|query| query.is_plain());
        QueryChange { step, no, old, new, is_plain }
    }

    /// Whether a plain fence has only moved or changed its size.
    #[inline]
    pub fn is_plain_move(&self) -> bool {
        self.is_plain && self.old.is_some() && self.new.is_some()
    }

    #[inline]
    pub fn new_fence(&self) -> Option<&Shape> {
        self.new.as_ref()?.fence()
    }

    /// Starts to load both its queries.
    #[inline]
    pub fn prefetch(&self) {
        for query in self.old.iter().chain(&self.new) {
            query.prefetch_shape();
        }
    }

    /// Splits the changes of `step` off the front of `changes`.
    #[inline]
    pub fn take_step<'a>(changes: &mut &'a [QueryChange], step: usize) -> &'a [QueryChange] {
        let (taken, rest) = changes.split_at(changes.iter().take_while(|change| change.step == step).count());
        *changes = rest;
        taken
    }
}
