//! The order in which CellPE takes a batch of ops.
//!
//! Moves in different cells do not affect each other, so many of them are taken cell by cell, and each cell
//! comes from memory once. A circle that moves or probes sees several cells at one moment, so with any of
//! those the order is that of time.

use super::index::{NodeNo, NodePair, ShardIndex};
use super::messages::CellOp;
use crate::dssp::LogicalTime;
use crate::geometry::prefetch;

/// With fewer moves than this for each cell, sorting them costs more than it saves.
const MOVES_PER_CELL: usize = 2;
const NO_ROOT: NodeNo = NodeNo::MAX;

/// An op, or one half of a move between cells.
#[derive(Clone, Copy)]
pub(super) struct ScheduledOp<'a> {
    pub op: &'a CellOp,
    roots: [NodeNo; 2],
}

impl<'a> ScheduledOp<'a> {
    #[inline]
    fn new(op: &'a CellOp, roots: NodePair) -> ScheduledOp<'a> {
        ScheduledOp { op, roots: roots.map(|root| root.unwrap_or(NO_ROOT)) }
    }

    /// The roots of the cells that it leaves and enters. When ops go in order of time, these are looked up just before.
    #[inline]
    pub fn roots(&self) -> NodePair {
        self.roots.map(|root| (root != NO_ROOT).then_some(root))
    }

    #[inline]
    pub fn look_up(&mut self, index: &mut ShardIndex) {
        if self.op.is_move() {
            *self = ScheduledOp::new(self.op, index.roots(self.op));
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.op.when);
        prefetch(&self.op.kind);
    }
}

pub(super) struct OpSchedule<'a> {
    pub tasks: Vec<ScheduledOp<'a>>,
    /// If the tasks are not in order of time: the earliest moment among them.
    pub since: Option<LogicalTime>,
}

impl<'a> OpSchedule<'a> {
    /// Each batch is one sender's, in order.
    #[inline(always)]
    pub fn new(index: &mut ShardIndex, batches: &[&'a [CellOp]]) -> OpSchedule<'a> {
        let count: usize = batches.iter().map(|ops| ops.len()).sum();
        let is_dense = count > MOVES_PER_CELL * index.extent().0;
        let by_cell = if is_dense { OpSchedule::by_cell(index, batches, count) } else { None };
        by_cell.unwrap_or_else(|| {
            let tasks = in_order(batches).into_iter().map(|op| ScheduledOp::new(op, NodePair::default())).collect();
            OpSchedule { tasks, since: None }
        })
    }

    /// The sort is stable, and all moves of one object come from one sender, so they stay in order.
    #[inline(always)]
    fn by_cell(index: &mut ShardIndex, batches: &[&'a [CellOp]], count: usize) -> Option<OpSchedule<'a>> {
        let mut unsorted = Vec::with_capacity(count + count / 8);
        for &ops in batches {
            for op in ops {
                if op.has_circle() {
                    return None;
                }
                match index.roots(op) {
                    [old @ Some(_), new @ Some(_)] if old != new => {
                        unsorted.extend([ScheduledOp::new(op, [old, None]), ScheduledOp::new(op, [None, new])]);
                    }
                    roots => unsorted.push(ScheduledOp::new(op, roots)),
                }
            }
        }
        let tasks = counting_sort(unsorted, index.extent().1, |task| task.roots[0].min(task.roots[1]) as usize);
        let since = batches.iter().filter_map(|ops| ops.first()).map(|op| op.when).min();
        Some(OpSchedule { tasks, since })
    }
}

/// A stable sort by keys that are less than `limit`.
#[inline(always)]
pub(super) fn counting_sort<T: Copy>(items: Vec<T>, limit: usize, key: impl Fn(&T) -> usize) -> Vec<T> {
    let (mut places, mut sorted) = (vec![0u32; limit], items.clone());
    for item in &items {
        places[key(item)] += 1;
    }
    let mut start = 0;
    for place in &mut places {
        start += std::mem::replace(place, start);
    }
    for item in items {
        let place = &mut places[key(&item)];
        sorted[*place as usize] = item;
        *place += 1;
    }
    sorted
}

/// Merges the senders' ops in order of time, and at the same moment in order of sender, so that all shards agree on one order.
pub(super) fn in_order<'a>(batches: &[&'a [CellOp]]) -> Vec<&'a CellOp> {
    match batches {
        [] => Vec::new(),
        [only] => only.iter().collect(),
        _ => {
            let (left, right) = batches.split_at(batches.len() / 2);
            let (left, right) = (in_order(left), in_order(right));
            let (mut merged, mut l, mut r) = (Vec::with_capacity(left.len() + right.len()), 0, 0);
            while let (Some(&a), Some(&b)) = (left.get(l), right.get(r)) {
                for ahead in [left.get(l + 8), right.get(r + 8)].into_iter().flatten() {
                    prefetch(&ahead.when);
                }
                // Senders interleave at random, so a branch would be mispredicted half the time.
                let right_first = b.when < a.when;
                merged.push(std::hint::select_unpredictable(right_first, b, a));
                l += usize::from(!right_first);
                r += usize::from(right_first);
            }
            merged.extend(left[l..].iter().chain(&right[r..]));
            merged
        }
    }
}
