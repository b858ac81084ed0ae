//! The order in which the records of a run reach the engine.
//!
//! Named files of positions give the events that they would give if sorted. Most are sorted already, so a run first
//! takes them as they come, and holds its events back. If time goes back before any are written, it begins again.

use crate::dssp::{Reorder, Window};
use crate::formats::TimeTrend;
use crate::model::{Block, Time};

/// A first attempt holds back this many bytes of events.
pub(super) const HELD_BYTES: usize = 8 << 20;
/// Unless the user has asked for a sort, it holds about this many bytes. Beyond them, the earliest records go on.
const SORTED_BYTES: usize = 2 << 30;

/// Finds out whether the input of a first attempt is in order.
#[derive(Default)]
pub(super) struct OrderWatch {
    latest: Option<Time>,
    /// The reports that have come after a later one, in files that hold nothing else.
    pub late_reports: u64,
    /// Whether a file has other records too, whose place among the positions is meant.
    pub is_mixed: bool,
}

impl OrderWatch {
    pub fn observe(&mut self, block: &Block) {
        let times = block.times();
        self.is_mixed |= !block.controls().is_empty() || self.late_reports > 0 && !has_only_positions(block);
        if times.is_sorted() && times.first().is_none_or(|first| Some(*first) >= self.latest) {
            self.latest = times.last().copied().or(self.latest);
            return;
        }
        self.is_mixed |= !has_only_positions(block);
        for t in times.iter().filter_map(|t| t.known()) {
            self.late_reports += u64::from(Some(t) < self.latest);
            self.latest = self.latest.max(Some(t));
        }
    }
}

fn has_only_positions(block: &Block) -> bool {
    block.rows().iter().all(|row| row.at.is_somewhere())
}

/// Sorts whole files by time, all together.
pub(in crate::cli) struct FileSorter {
    /// Whether `--reorder all` has asked for it. It then sorts any input, however large.
    is_asked_for: bool,
    reorder: Reorder,
    /// The blocks of the file at hand, until it is known which way that runs, and their bytes.
    file: Vec<Block>,
    file_bytes: usize,
    keeps_order: bool,
    /// Blocks that go on as they are, once all that is sorted has gone before them.
    unsorted: std::collections::VecDeque<Block>,
    is_draining: bool,
}

impl FileSorter {
    pub fn new(is_asked_for: bool) -> FileSorter {
        let (file, file_bytes, keeps_order, unsorted, is_draining) = Default::default();
        FileSorter {
            is_asked_for,
            reorder: Reorder::new(Window::All),
            file,
            file_bytes,
            keeps_order,
            unsorted,
            is_draining,
        }
    }

    /// Ends the file at hand. The next is sorted by default only if it has a name, as a pipe may never end.
    pub fn begin_file(&mut self, is_named: bool) {
        let mut trend = TimeTrend::default();
        self.file.iter().for_each(|block| trend.observe(block));
        if trend.runs_backwards() {
            self.file.reverse();
            for block in &mut self.file {
                let mut reversed = Block::default();
                (0..block.len()).rev().for_each(|row| reversed.push_copy(block, row));
                *block = reversed;
            }
        }
        self.file.drain(..).for_each(|block| self.reorder.push(block));
        (self.file_bytes, self.keeps_order) = (0, !is_named && !self.is_asked_for);
    }

    pub fn push(&mut self, block: Block) {
        self.keeps_order |= !self.is_asked_for && !has_only_positions(&block);
        self.file_bytes += block.footprint();
        self.file.push(block);
        if self.keeps_order {
            self.unsorted.extend(self.file.drain(..));
        } else if !self.is_asked_for && self.file_bytes + self.reorder.footprint() > SORTED_BYTES {
            self.begin_file(true);
            self.is_draining = true;
        }
    }

    /// The next records that cannot wait. With `flush` the input has ended, and none can.
    pub fn pop(&mut self, flush: bool) -> Option<Block> {
        if flush {
            self.begin_file(true);
        }
        self.is_draining &= self.reorder.footprint() > SORTED_BYTES / 2;
        let is_due = flush || self.is_draining || !self.unsorted.is_empty();
        is_due.then(|| self.reorder.pop(true).or_else(|| self.unsorted.pop_front()))?
    }
}

/// What stands between the input and the engine.
pub(super) enum Order {
    AsGiven,
    FirstAttempt(OrderWatch),
    Window(Reorder),
    Files(FileSorter),
}
