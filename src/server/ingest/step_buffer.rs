//! Gathers one connection's records into whole steps.

use crate::dssp::{Backlog, Reorder, Window};
use crate::model::{Block, Control, Time};
use crate::server::core::{Core, Omissions, Origin, SUM_FACTOR, Unavailable};
use crate::storage::SourcePosition;
use crate::telemetry::SPLIT_STEPS;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{mem, time::Instant};

/// All connections of a tenant together may buffer this many times the limit of one.
const TOTAL_LIMIT_FACTOR: usize = 4;
/// Smaller blocks are joined, since each costs more memory than its few rows.
const SMALL_BLOCK: usize = 256;

/// A submission seldom has more steps than this, so a limit above it is not worth a copy of the rows.
const MANY_STEPS: usize = 16_384;

/// The bytes in the step buffers of one tenant, and in those of all.
#[derive(Clone)]
pub(crate) struct BufferedBytes {
    own: Arc<AtomicUsize>,
    all: Arc<AtomicUsize>,
}

impl BufferedBytes {
    pub fn new(all: Arc<AtomicUsize>) -> BufferedBytes {
        BufferedBytes { own: Arc::default(), all }
    }

    /// Gives the tenant's bytes, or its part in the bound of all if that is more.
    fn shift(&self, change: usize) -> usize {
        let [own, all] =
            [&self.own, &self.all].map(|sum| sum.fetch_add(change, Ordering::Relaxed).wrapping_add(change));
        own.max(all / SUM_FACTOR)
    }
}

pub(crate) struct StepBuffer {
    /// One request has this, and its records come here first.
    pub(super) backlog: Option<Backlog>,
    reorder: Option<Reorder>,
    /// The step that has not ended, and when it began to arrive.
    open: Vec<Block>,
    opened: Option<Instant>,
    open_bytes: usize,
    /// Whole steps that have not been submitted, and when the first began to arrive.
    whole: Vec<Block>,
    arrived: Option<Instant>,
    /// The open step ends early once this connection buffers more bytes than this.
    limit: usize,
    /// The bytes that this connection buffers, and those that all do together.
    buffered: usize,
    buffered_by_all: BufferedBytes,
    /// Whether it has submitted records that are not known to be on disk.
    has_unsynced: bool,
    pub omissions: Arc<Omissions>,
    /// If all its records are one request: the members that their queries are known to have added.
    pub(super) members_added: Option<usize>,
}

impl StepBuffer {
    pub fn new(reorder: Option<Window>, limit: usize, buffered_by_all: BufferedBytes) -> StepBuffer {
        StepBuffer {
            backlog: None,
            reorder: reorder.map(Reorder::new),
            open: Vec::new(),
            opened: None,
            open_bytes: 0,
            whole: Vec::new(),
            arrived: None,
            limit,
            buffered: 0,
            buffered_by_all,
            has_unsynced: false,
            omissions: Arc::default(),
            members_added: None,
        }
    }

    /// At least as many as the records that it holds.
    pub fn rows(&self) -> usize {
        self.buffered / Block::ROW_BYTES + self.whole.iter().map(Block::len).sum::<usize>()
    }

    pub(super) fn open_time(&self) -> Option<Time> {
        self.open.last()?.times().last().copied()
    }

    /// With `--reorder`, the record that comes next may not be the one that follows the open step.
    pub(super) fn close_unless_reordering(&mut self) {
        if self.reorder.is_none() {
            self.close();
        }
    }

    /// When the open step began to arrive, if there is one.
    pub fn opened(&self) -> Option<Instant> {
        self.opened
    }

    pub fn push(&mut self, block: Block, now: Instant) {
        match self.backlog.as_mut() {
            Some(backlog) => backlog.push(block).into_iter().for_each(|block| self.pass_on(block, now)),
            None => self.pass_on(block, now),
        }
        if self.is_overfull() {
            self.release_backlog(true, now);
        }
        if self.is_overfull() {
            SPLIT_STEPS.add(1);
            self.flush(now);
        }
    }

    fn is_overfull(&mut self) -> bool {
        self.update_total() > TOTAL_LIMIT_FACTOR.saturating_mul(self.limit) || self.buffered > self.limit
    }

    fn pass_on(&mut self, block: Block, now: Instant) {
        match &mut self.reorder {
            Some(reorder) => {
                reorder.push(block);
                self.drain_reorder(false, now);
            }
            None => self.cut(block, now),
        }
    }

    /// For a request that turns out to have more than positions.
    pub(super) fn stop_sorting(&mut self, now: Instant) {
        for block in self.backlog.take().map(Backlog::into_unsorted).unwrap_or_default() {
            self.pass_on(block, now);
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.footprint() > 0)
    }

    /// Lets the positions of a request go on, sorted. Unless that `is_last`, the next are held and sorted in turn.
    pub fn release_backlog(&mut self, is_last: bool, now: Instant) {
        for block in self.backlog.as_mut().map(|backlog| backlog.release(is_last)).unwrap_or_default() {
            self.pass_on(block, now);
        }
    }

    /// Brings this connection's share of the total up to date, and gives the total.
    fn update_total(&mut self) -> usize {
        let buffered = self.open_bytes
            + self.reorder.as_ref().map_or(0, Reorder::footprint)
            + self.backlog.as_ref().map_or(0, Backlog::footprint);
        let change = buffered.wrapping_sub(mem::replace(&mut self.buffered, buffered));
        self.buffered_by_all.shift(change)
    }

    fn drain_reorder(&mut self, flush: bool, now: Instant) {
        while let Some(block) = self.reorder.as_mut().and_then(|reorder| reorder.pop(flush)) {
            self.cut(block, now);
        }
    }

    /// Cuts a block before its last run of one time, which a later record may still join. What comes before is whole.
    fn cut(&mut self, mut block: Block, now: Instant) {
        let Some(&t) = block.times().last() else { return };
        let last_tick = block.controls().iter().rev().find(|(_, control)| matches!(control, Control::Tick));
        let run = if t == Time::NONE { 0 } else { block.times().iter().rev().take_while(|&&other| other == t).count() };
        let start = (block.len() - run).max(last_tick.map_or(0, |(row, _)| *row as usize + 1));
        if start > 0 || self.open_time() != Some(t) {
            self.close();
        }
        if start > 0 {
            let rest = block.split_off(start);
            self.whole.push(mem::replace(&mut block, rest));
            self.arrived.get_or_insert(now);
        }
        if !block.is_empty() {
            self.opened.get_or_insert(now);
            self.open_bytes += block.footprint();
            match self.open.last_mut() {
                Some(last) if block.len() < SMALL_BLOCK => last.extend_from(&block, 0..block.len()),
                _ => self.open.push(block),
            }
        }
    }

    /// Ends the open step. Its blocks join any of the same time that follow before the next `submit`.
    pub fn close(&mut self) {
        self.whole.append(&mut self.open);
        self.arrived = self.arrived.or(self.opened.take());
        self.open_bytes = 0;
        self.update_total();
    }

    /// Releases all that waits to be reordered, and ends the open step.
    pub fn flush(&mut self, now: Instant) {
        self.release_backlog(true, now);
        self.drain_reorder(true, now);
        self.close();
    }

    /// Hands the whole steps to the core, and waits while that is overloaded.
    pub async fn submit(&mut self, core: &Arc<Core>) -> Result<(), Unavailable> {
        self.submit_whole(core, None).await
    }

    /// Ends the open step, and submits all with the position that it brings a connector to.
    pub async fn submit_up_to(
        &mut self,
        core: &Arc<Core>,
        connector: &str,
        position: SourcePosition,
    ) -> Result<(), Unavailable> {
        self.flush(Instant::now());
        if self.whole.is_empty() {
            let mut tick = Block::default();
            tick.push_tick(Time::NONE);
            self.push(tick, Instant::now());
        }
        self.submit_whole(core, Some(Box::new((connector.into(), position)))).await
    }

    async fn submit_whole(
        &mut self,
        core: &Arc<Core>,
        mut position: Option<Box<(String, SourcePosition)>>,
    ) -> Result<(), Unavailable> {
        let Some(arrived) = self.arrived.take() else { return Ok(()) };
        let whole = mem::take(&mut self.whole);
        if let Some(k) = whole.iter().flat_map(Block::queries).filter_map(|query| query.options().k).max() {
            core.longest_list.fetch_max(k, Ordering::Relaxed);
        }
        let mut runs = cut_between_steps(whole, core.steps_per_batch()).into_iter().peekable();
        while let Some(blocks) = runs.next() {
            let position = position.take_if(|_| runs.peek().is_none());
            let origin = Origin { omissions: Some(self.omissions.clone()), position, ..Origin::default() };
            match core.submit(blocks, arrived, origin).await {
                Ok(()) => self.has_unsynced = true,
                Err(refusal) if self.has_unsynced => return Err(refusal.after_records_were_taken()),
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(())
    }

    /// As [`sync`](Self::sync), but costs nothing if no record has come since the last.
    pub async fn sync_if_needed(&mut self, core: &Arc<Core>) -> Result<(), Unavailable> {
        if self.has_unsynced || self.buffered > 0 || !self.whole.is_empty() {
            self.sync(core).await?;
        }
        Ok(())
    }

    /// Ends the open step, and gives the last `seq` once all its records are applied and on disk.
    pub async fn sync(&mut self, core: &Arc<Core>) -> Result<u64, Unavailable> {
        self.flush(Instant::now());
        self.submit(core).await?;
        match core.sync().await {
            // A client that has sent nothing loses nothing by a log that fails.
            Err(Unavailable::Undecided(_)) if !self.has_unsynced => Ok(*core.published.borrow()),
            synced => {
                self.has_unsynced = synced.is_err();
                synced
            }
        }
    }
}

/// Cuts whole steps into runs of at most `most` steps each.
fn cut_between_steps(blocks: Vec<Block>, most: usize) -> Vec<Vec<Block>> {
    if most >= MANY_STEPS || blocks.iter().map(Block::len).sum::<usize>() <= most {
        return vec![blocks];
    }
    let mut runs = Vec::new();
    let mut run = Block::default();
    let mut steps = 0;
    for block in &blocks {
        for (row, &t) in block.times().iter().enumerate() {
            if t == Time::NONE || run.times().last() != Some(&t) {
                if steps == most {
                    runs.push(vec![mem::take(&mut run)]);
                    steps = 0;
                }
                steps += 1;
            }
            run.push_copy(block, row);
        }
    }
    runs.push(vec![run]);
    runs
}

impl Drop for StepBuffer {
    fn drop(&mut self) {
        self.buffered_by_all.shift(self.buffered.wrapping_neg());
    }
}
