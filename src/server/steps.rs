//! Gathers one connection's records into whole steps.

use crate::dssp::{Reorder, Window};
use crate::model::{Block, Control, Time};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{mem, time::Instant};

/// All connections together may hold this many times what one may.
const HELD_BY_ALL: usize = 4;
/// Smaller blocks are joined, since each costs more memory than its few rows.
const SMALL_BLOCK: usize = 256;

pub(super) struct Steps {
    reorder: Option<Reorder>,
    /// The step that has not ended, and when it began to arrive.
    open: Vec<Block>,
    opened: Option<Instant>,
    open_bytes: usize,
    /// Whole steps that have not been taken, and when the first began to arrive.
    whole: Vec<Block>,
    arrived: Option<Instant>,
    limit: usize,
    /// This connection's share of `held_by_all`.
    held: usize,
    held_by_all: Arc<AtomicUsize>,
}

impl Steps {
    pub fn new(reorder: Option<Window>, limit: usize, held_by_all: Arc<AtomicUsize>) -> Steps {
        let (open, opened, open_bytes, whole, arrived, held) = Default::default();
        Steps { reorder: reorder.map(Reorder::new), open, opened, open_bytes, whole, arrived, limit, held, held_by_all }
    }

    pub fn opened(&self) -> Option<Instant> {
        self.opened
    }

    pub fn push(&mut self, block: Block, now: Instant) {
        match &mut self.reorder {
            Some(reorder) => {
                reorder.push(block);
                self.release(false, now);
            }
            None => self.cut(block, now),
        }
        if self.account() > HELD_BY_ALL.saturating_mul(self.limit) || self.held > self.limit {
            self.flush(now);
        }
    }

    /// Gives what all connections hold.
    fn account(&mut self) -> usize {
        let held = self.open_bytes + self.reorder.as_ref().map_or(0, Reorder::footprint);
        let change = held.wrapping_sub(mem::replace(&mut self.held, held));
        self.held_by_all.fetch_add(change, Ordering::Relaxed).wrapping_add(change)
    }

    fn release(&mut self, flush: bool, now: Instant) {
        while let Some(block) = self.reorder.as_mut().and_then(|reorder| reorder.pop(flush)) {
            self.cut(block, now);
        }
    }

    /// All but the block's last run of one time is whole.
    fn cut(&mut self, mut block: Block, now: Instant) {
        let Some(&t) = block.times().last() else { return };
        let last_tick = block.controls().iter().rev().find(|(_, control)| matches!(control, Control::Tick));
        let run = if t == Time::NONE { 0 } else { block.times().iter().rev().take_while(|&&other| other == t).count() };
        let start = (block.len() - run).max(last_tick.map_or(0, |(row, _)| *row as usize + 1));
        if start > 0 || self.open.last().and_then(|open| open.times().last()) != Some(&t) {
            self.close();
        }
        if start > 0 {
            let mut rest = Block::default();
            rest.extend_from(&block, start..block.len());
            block.truncate(start);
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

    /// Ends the open step. Its blocks join any of the same time that follow before the next `take`.
    pub fn close(&mut self) {
        self.whole.append(&mut self.open);
        (self.arrived, self.open_bytes) = (self.arrived.or(self.opened.take()), 0);
        self.account();
    }

    /// Also lets go of what waits to be reordered.
    pub fn flush(&mut self, now: Instant) {
        self.release(true, now);
        self.close();
    }

    /// The whole steps, and when the first began to arrive.
    pub fn take(&mut self) -> Option<(Vec<Block>, Instant)> {
        let arrived = self.arrived.take()?;
        Some((mem::take(&mut self.whole), arrived))
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        self.held_by_all.fetch_sub(self.held, Ordering::Relaxed);
    }
}
