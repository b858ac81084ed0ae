//! Cuts the stream of records into steps and epochs, and keeps the clock.

use super::catalog::{Catalog, Registration};
use super::epoch::{Clocks, Epoch, LogicalTime, Step};
use super::{Limits, Settings, StateCommand};
use crate::model::{Block, CompiledQuery, Control, Id, SPEED, Span, Time};
use std::{ops::Range, sync::Arc};

/// An epoch is long enough that a cell has several moves in it, and so is fetched from memory once for them all.
const MAX_ROWS: usize = 1 << 17;
/// The first epochs are short, so that what is chosen from the data is chosen early.
const FIRST_STEPS: usize = 16;
/// An epoch that has this many steps takes no further one without records.
const MOST_ALARM_STEPS: usize = 1 << 12;

const _: () = assert!(MAX_ROWS / 4 * 5 + MOST_ALARM_STEPS < LogicalTime::STEPS);

/// The rows that the epoch being cut may still take.
struct Unread<'a> {
    row: usize,
    /// The times of the block, up to the last row that the epoch may take.
    times: &'a [Time],
    /// The block's records from `row` on that are not about an object.
    controls: &'a [(u32, Control)],
    /// How many more runs of reports it may take.
    allowance: usize,
}

impl<'a> Unread<'a> {
    #[inline]
    fn control(&self) -> Option<&'a Control> {
        let (row, control) = self.controls.first()?;
        (*row as usize == self.row).then_some(control)
    }

    /// Whether the next record is a step of its own.
    #[inline]
    fn stands_alone(&self) -> bool {
        self.times[self.row] == Time::NONE || matches!(self.control(), Some(Control::Tick))
    }

    /// The times of the reports before the next control record.
    #[inline]
    fn report_times(&self) -> &'a [Time] {
        let end = self.controls.first().map_or(self.times.len(), |(row, _)| self.times.len().min(*row as usize));
        &self.times[self.row..end]
    }
}

pub(crate) struct Sequencer {
    catalog: Catalog,
    clock: Time,
    /// The clock of the next steps, if it is set from outside and not by the records.
    wall: Option<Time>,
    /// Its `before` is the clock when the last step ended.
    clocks: Clocks,
    /// The time of the step that has not ended, and its records so far.
    open: Option<(Time, u64)>,
    /// How many reports there have been.
    reports: usize,
    max_rows: usize,
    /// They hold for the epochs that are cut from now on.
    pub limits: Limits,
    pub steps: u64,
    /// Steps dated before the clock.
    pub backward_steps: u64,
}

impl Sequencer {
    pub fn new(settings: &Settings) -> Sequencer {
        Sequencer {
            catalog: Catalog::default(),
            clock: Time::NONE,
            wall: None,
            clocks: Clocks {
                before: Time::NONE,
                has_lag: false,
                keeps_speeds: settings.keeps_speeds,
                has_one_clock: settings.has_one_clock,
            },
            open: None,
            reports: 0,
            // Where objects expire, one record may cause an arrival, a departure and a notice to every shard. Shorter
            // epochs keep the memory of those under way small beside that of the live objects.
            max_rows: if settings.ttl.is_some() { MAX_ROWS / 8 } else { MAX_ROWS },
            limits: settings.limits,
            steps: 0,
            backward_steps: 0,
        }
    }

    /// The epochs of a block. Its last step stays open if a later record could still join it.
    pub fn feed(&mut self, block: Arc<Block>) -> impl Iterator<Item = Epoch> {
        let rows = 0..block.len();
        self.feed_rows(block, rows)
    }

    /// As [`feed`](Self::feed), for a part of a block.
    pub fn feed_rows(
        &mut self,
        block: Arc<Block>,
        Range { mut start, end }: Range<usize>,
    ) -> impl Iterator<Item = Epoch> {
        std::iter::from_fn(move || {
            let epoch = (start < end).then(|| self.cut(&block, start, end))?;
            start = epoch.rows().end;
            Some(epoch)
        })
    }

    /// Ends the open step, if there is one.
    pub fn close(&mut self) -> Option<Epoch> {
        self.open?;
        let mut epoch = self.begin(&Arc::default(), 0);
        self.close_step(&mut epoch);
        self.catalog.end_epoch();
        Some(epoch)
    }

    /// Goes on from a stored clock.
    pub fn starting_at(settings: &Settings, clock: Time) -> Sequencer {
        let new = Sequencer::new(settings);
        Sequencer { clock, clocks: Clocks { before: clock, ..new.clocks }, ..new }
    }

    pub fn registered_queries(&self) -> usize {
        self.catalog.registered()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.catalog.queries()
    }

    pub fn query(&self, id: &Id) -> Option<&Arc<CompiledQuery>> {
        self.catalog.get(id)
    }

    pub fn has_open_step(&self) -> bool {
        self.open.is_some()
    }

    pub fn clock(&self) -> Time {
        self.clock
    }

    /// The epochs of blocks that hold whole steps. With `wall`, that is their clock, whatever their own times.
    ///
    /// A `wall` with no blocks sets the clock anew, forwards or back, as after a downtime.
    pub fn feed_whole(&mut self, wall: Option<Time>, blocks: &[Arc<Block>]) -> Vec<Epoch> {
        if let Some(wall) = wall
            && blocks.is_empty()
        {
            return self.set_clock(wall);
        }
        self.wall = wall;
        let mut epochs = Vec::new();
        for block in blocks {
            epochs.extend(self.feed(block.clone()));
        }
        epochs.extend(self.close());
        epochs
    }

    /// The queries that begin or end on the way do so at their own moments.
    fn set_clock(&mut self, wall: Time) -> Vec<Epoch> {
        let mut epochs = Vec::new();
        loop {
            let clock = self.clock.known().and(self.stop_before(wall)).unwrap_or(wall);
            let shift = self.clock.known().map_or(Span::ZERO, |last| clock.since(last));
            self.clock = clock;
            if shift < Span::ZERO {
                self.catalog.review_windows();
            }
            epochs.push(self.command_epoch(StateCommand::ShiftClock(shift), []));
            if clock == wall {
                return epochs;
            }
        }
    }

    /// The changes to the registered queries since the last call. They are kept from the first call on.
    pub fn take_journal(&mut self) -> Vec<Registration> {
        self.catalog.journal.replace(Vec::new()).unwrap_or_default()
    }

    /// An epoch of one step, between steps, that runs a command and applies `controls`.
    pub fn command_epoch(&mut self, command: StateCommand, controls: impl IntoIterator<Item = Control>) -> Epoch {
        if let StateCommand::Restore(state) = &command {
            self.clocks.has_lag |= state.objects.iter().any(|object| object.clock.lag != Span::ZERO);
        }
        Epoch { command: Some(command), ..self.epoch_of_controls(controls) }
    }

    /// An epoch of one step, between steps, that applies `controls`.
    pub fn epoch_of_controls(&mut self, controls: impl IntoIterator<Item = Control>) -> Epoch {
        debug_assert!(self.open.is_none());
        for control in controls {
            self.apply_control(&control);
        }
        self.open = Some((self.clock, 0));
        self.close().expect("a step is open")
    }

    fn begin(&self, block: &Arc<Block>, start: usize) -> Epoch {
        Epoch {
            block: block.clone(),
            start,
            steps: self.open.iter().map(|&(t, _)| Step { t, clock: self.clock, end: start as u32 }).collect(),
            closed: 0,
            carried: self.open.map_or(0, |(_, records)| records),
            changes: Vec::new(),
            command: None,
            limits: self.limits,
            clocks: self.clocks,
        }
    }

    /// True if it is the first query that needs the objects' speeds.
    #[inline]
    fn apply_control(&mut self, control: &Control) -> bool {
        self.catalog.apply(control);
        let names_speed = |query: &CompiledQuery| !query.is_plain() && query.filtered_names().any(|name| name == SPEED);
        let is_first = !self.clocks.keeps_speeds && matches!(control, Control::Query(query) if names_speed(query));
        self.clocks.keeps_speeds |= is_first;
        is_first
    }

    /// A moment before `clock` at which there must be a step, though no record has come.
    #[inline]
    fn stop_before(&self, clock: Time) -> Option<Time> {
        let stop = match self.clock.known() {
            Some(now) => self.catalog.next_alarm().min(now.plus(Step::LONGEST_LEAP)),
            None => self.catalog.first_edge,
        };
        (stop < clock && !self.clocks.has_one_clock).then_some(stop)
    }

    /// Adds steps without records on the way to `clock`. False if the epoch is full before that.
    #[inline]
    fn stop_on_the_way(&mut self, epoch: &mut Epoch, clock: Time, row: usize) -> bool {
        while let Some(stop) = self.stop_before(clock) {
            if epoch.steps.len() >= MOST_ALARM_STEPS {
                return false;
            }
            self.clock = stop;
            epoch.steps.push(Step { t: stop, clock: stop, end: row as u32 });
            self.close_queries(epoch);
        }
        true
    }

    /// Takes one epoch from the rows `start..end` of a block.
    fn cut(&mut self, block: &Arc<Block>, start: usize, end: usize) -> Epoch {
        let mut epoch = self.begin(block, start);
        // A few rows too many go along, since an epoch of their own would take the place of a full one.
        let end = if end - start <= self.max_rows / 4 * 5 { end } else { start + self.max_rows };
        let first_control = block.controls().partition_point(|(row, _)| (*row as usize) < start);
        let mut unread = Unread {
            row: start,
            times: &block.times()[..end],
            controls: &block.controls()[first_control..],
            allowance: self.reports.max(FIRST_STEPS),
        };

        while unread.row < end && unread.allowance > 0 {
            let t = unread.times[unread.row];
            let stands_alone = unread.stands_alone();
            if let Some((open_t, _)) = self.open
                && (stands_alone || open_t != t)
            {
                self.close_step(&mut epoch);
            }
            if self.open.is_none() {
                if self.take_one_report_steps(&mut epoch, &mut unread) {
                    continue;
                }
                let clock = self.clock.max(self.wall.unwrap_or(t));
                if !self.stop_on_the_way(&mut epoch, clock, unread.row) {
                    break;
                }
                self.open_step(&mut epoch, t, clock);
            }
            self.extend_step(&mut epoch, &mut unread);
            if stands_alone {
                self.close_step(&mut epoch);
            }
        }
        self.catalog.end_epoch();
        epoch.clocks.has_lag = self.clocks.has_lag;
        epoch
    }

    #[inline]
    fn open_step(&mut self, epoch: &mut Epoch, t: Time, clock: Time) {
        self.clock = clock;
        let dated = t.known().unwrap_or(clock);
        self.backward_steps += u64::from(dated < clock);
        self.clocks.has_lag |= dated != clock;
        epoch.steps.push(Step { t: dated, clock, end: 0 });
        self.open = Some((t, 0));
    }

    /// Adds the next control record, or the next run of reports with one time, to the open step.
    #[inline]
    fn extend_step(&mut self, epoch: &mut Epoch, unread: &mut Unread) {
        let t = unread.times[unread.row];
        let mut length = 1;
        if let Some(control) = unread.control() {
            if self.apply_control(control) {
                // The reports after it belong to an epoch that keeps their speeds.
                unread.allowance = 0;
            }
            unread.controls = &unread.controls[1..];
        } else {
            if t != Time::NONE {
                length = unread.report_times().iter().take_while(|&&next| next == t).count();
            }
            self.reports += length;
            unread.allowance -= 1;
        }
        unread.row += length;
        if let Some((_, records)) = &mut self.open {
            *records += length as u64;
        }
        epoch.steps[epoch.closed].end = unread.row as u32;
    }

    /// A fast path for reports that are each a whole step, as in most feeds. False if the next one is not.
    #[inline]
    fn take_one_report_steps(&mut self, epoch: &mut Epoch, unread: &mut Unread) -> bool {
        let (alarm, mut clock) = (self.catalog.next_alarm().min(self.clock.plus(Step::LONGEST_LEAP)), self.clock);
        if self.wall.is_some() || clock >= alarm {
            return false;
        }
        let times = unread.report_times();
        let times = &times[..times.len().min(unread.allowance + 1)];
        let is_whole_step = |pair: &&[Time]| (pair[0] != pair[1]) & (pair[0] != Time::NONE) & (pair[0] < alarm);
        let count = times.windows(2).take_while(is_whole_step).count();

        let first_row = unread.row;
        let mut backward_steps = 0;
        epoch.steps.extend(times[..count].iter().enumerate().map(|(index, &t)| {
            backward_steps += u64::from(t < clock);
            clock = clock.max(t);
            Step { t, clock, end: (first_row + index + 1) as u32 }
        }));
        epoch.closed += count;
        (self.clock, self.clocks.before) = (clock, clock);
        self.backward_steps += backward_steps;
        self.clocks.has_lag |= backward_steps > 0;
        self.steps += count as u64;
        self.reports += count;
        unread.row += count;
        unread.allowance -= count;
        count > 0
    }

    #[inline(always)]
    fn close_step(&mut self, epoch: &mut Epoch) {
        debug_assert!(self.open.is_some());
        self.close_queries(epoch);
        self.steps += 1;
        self.open = None;
    }

    #[inline(always)]
    fn close_queries(&mut self, epoch: &mut Epoch) {
        self.catalog.close(epoch.closed, self.clock, &mut epoch.changes);
        self.clocks.before = self.clock;
        epoch.closed += 1;
    }
}
