//! Cuts the stream of records into steps and epochs, and keeps the clock.

use super::catalog::{Catalog, Registration};
use super::epoch::{Epoch, Step};
use super::{Settings, StateCommand};
use crate::model::{Block, CompiledQuery, Control, Time};
use std::{ops::Range, sync::Arc};

/// Enough that a cell has several moves in one epoch, and so is fetched from memory once for them all.
const MAX_ROWS: usize = 1 << 17;
/// A nearest query that runs short looks back from the end of the epoch, so a large step had better be its last.
const LARGE_STEP: u64 = 4096;
/// The first epochs are short, so that what is chosen from the data is chosen early.
const FIRST_STEPS: usize = 16;
/// Enough for a hundred million objects on each shard.
const MOST_PRELUDES: usize = 1024;

pub(crate) struct Sequencer {
    catalog: Catalog,
    clock: Time,
    /// Whether the clock is set from outside, and not by the records.
    is_wall: bool,
    /// The time of the step that has not ended, and its records so far.
    open: Option<(Time, u64)>,
    /// So far, and up to the last change of query or prelude.
    reports: usize,
    reports_at_change: usize,
    max_rows: usize,
    pub steps: u64,
    /// Steps dated before the clock.
    pub backward_steps: u64,
}

impl Sequencer {
    pub fn new(settings: &Settings) -> Sequencer {
        Sequencer {
            catalog: Catalog::default(),
            clock: Time::NONE,
            is_wall: false,
            open: None,
            reports: 0,
            reports_at_change: 0,
            // Where objects expire, one record may cause an arrival, a departure and a notice to every shard. Shorter
            // epochs keep the memory of those under way small beside that of the live objects.
            max_rows: if settings.ttl.is_some() { MAX_ROWS / 8 } else { MAX_ROWS },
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
        let (mut next, mut preludes) = (None, 0);
        std::iter::from_fn(move || {
            if next.is_none() && start < end {
                let calm = if self.catalog.has_nearest() { 0 } else { self.reports - self.reports_at_change };
                let epoch = self.cut(&block, start, end);
                if !epoch.changes.is_empty() || self.catalog.has_news_by(self.clock) {
                    preludes = (calm / self.max_rows).min(MOST_PRELUDES);
                }
                if !epoch.changes.is_empty() || preludes > 0 {
                    self.reports_at_change = self.reports;
                }
                (start, next) = (epoch.rows().end, Some(epoch));
            }
            let Some(left) = preludes.checked_sub(1) else { return next.take() };
            preludes = left;
            next.as_ref().map(|epoch| epoch.prelude(self.max_rows))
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
        Sequencer { clock, ..Sequencer::new(settings) }
    }

    pub fn registered_queries(&self) -> usize {
        self.catalog.registered()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.catalog.queries()
    }

    pub fn has_open_step(&self) -> bool {
        self.open.is_some()
    }

    pub fn clock(&self) -> Time {
        self.clock
    }

    /// The epochs of blocks that hold whole steps. With `wall`, that is their clock, whatever their own times.
    pub fn feed_whole(&mut self, wall: Option<Time>, blocks: &[Arc<Block>]) -> Vec<Epoch> {
        (self.clock, self.is_wall) = (self.clock.max(wall.unwrap_or(Time::NONE)), wall.is_some());
        let mut epochs = Vec::new();
        blocks.iter().for_each(|block| epochs.extend(self.feed(block.clone())));
        epochs.extend(self.close());
        epochs
    }

    /// The changes to the registered queries since the last call. They are kept from the first call on.
    pub fn take_journal(&mut self) -> Vec<Registration> {
        self.catalog.journal.replace(Vec::new()).unwrap_or_default()
    }

    /// An epoch of one step, between steps, that runs an errand and applies `controls`.
    pub fn command_epoch(&mut self, command: StateCommand, controls: impl IntoIterator<Item = Control>) -> Epoch {
        debug_assert!(self.open.is_none());
        controls.into_iter().for_each(|control| self.catalog.apply(&control));
        self.open = Some((self.clock, 0));
        let epoch = self.close().expect("a step is open");
        Epoch { command: Some(command), ..epoch }
    }

    fn begin(&self, block: &Arc<Block>, start: usize) -> Epoch {
        Epoch {
            block: block.clone(),
            start,
            steps: self.open.iter().map(|&(t, _)| Step { t, clock: self.clock, end: start as u32 }).collect(),
            closed: 0,
            carried: self.open.map_or(0, |(_, records)| records),
            changes: Vec::new(),
            has_nearest: self.catalog.has_nearest(),
            command: None,
            quota: None,
        }
    }

    fn cut(&mut self, block: &Arc<Block>, start: usize, end: usize) -> Epoch {
        let mut epoch = self.begin(block, start);
        // A few rows too many go along, since an epoch of their own would take the place of a full one.
        let times = &block.times()[..if end - start <= self.max_rows / 4 * 5 { end } else { start + self.max_rows }];
        let mut controls = &block.controls()[block.controls().partition_point(|(row, _)| (*row as usize) < start)..];
        let (mut row, mut allowance) = (start, self.reports.max(FIRST_STEPS));
        while row < times.len() && allowance > 0 {
            let t = times[row];
            let control = controls.split_first().filter(|((at, _), _)| *at as usize == row);
            let alone = t == Time::NONE || matches!(control, Some(((_, Control::Tick), _)));
            if let Some((_, records)) = self.open.filter(|&(open, _)| alone || open != t) {
                self.close_step(&mut epoch);
                if epoch.has_nearest && records >= LARGE_STEP {
                    break;
                }
            }
            let stop = controls.first().map_or(times.len(), |(at, _)| times.len().min(*at as usize));
            if self.open.is_none() {
                let count = self.cut_feed(&mut epoch, row, &times[row..stop.min(row + allowance + 1)]);
                if count > 0 {
                    (row, allowance) = (row + count, allowance - count);
                    continue;
                }
                self.backward_steps += u64::from(t != Time::NONE && t < self.clock);
                self.clock = if self.is_wall { self.clock } else { self.clock.max(t) };
                epoch.steps.push(Step { t: t.known().unwrap_or(self.clock), clock: self.clock, end: 0 });
            }
            let length = if let Some(((_, control), rest)) = control {
                self.catalog.apply(control);
                controls = rest;
                1
            } else {
                let length = if alone { 1 } else { times[row..stop].iter().take_while(|&&next| next == t).count() };
                self.reports += length;
                allowance -= 1;
                length
            };
            row += length;
            self.open.get_or_insert((t, 0)).1 += length as u64;
            epoch.steps[epoch.closed].end = row as u32;
            if alone {
                self.close_step(&mut epoch);
            }
        }
        self.catalog.end_epoch();
        epoch
    }

    /// A short cut for reports from `row` on that are each a whole step, as in most feeds. Gives how many it took.
    #[inline]
    fn cut_feed(&mut self, epoch: &mut Epoch, row: usize, times: &[Time]) -> usize {
        let (alarm, mut clock) = (self.catalog.next_alarm(), self.clock);
        if self.is_wall || clock >= alarm {
            return 0;
        }
        let is_whole = |pair: &&[Time]| (pair[0] != pair[1]) & (pair[0] != Time::NONE) & (pair[0] < alarm);
        let (count, mut backward) = (times.windows(2).take_while(is_whole).count(), 0);
        epoch.steps.extend(times[..count].iter().enumerate().map(|(index, &t)| {
            (backward, clock) = (backward + u64::from(t < clock), clock.max(t));
            Step { t, clock, end: (row + index + 1) as u32 }
        }));
        (self.clock, self.backward_steps) = (clock, self.backward_steps + backward);
        (epoch.closed, self.steps, self.reports) =
            (epoch.closed + count, self.steps + count as u64, self.reports + count);
        count
    }

    #[inline(always)]
    fn close_step(&mut self, epoch: &mut Epoch) {
        debug_assert!(self.open.is_some());
        self.catalog.close(epoch.closed, self.clock, &mut epoch.changes);
        epoch.has_nearest |= self.catalog.has_nearest();
        epoch.closed += 1;
        self.steps += 1;
        self.open = None;
    }
}
