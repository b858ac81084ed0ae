//! The order in which CellPE takes a batch of ops.
//!
//! What happens in one cell does not affect another, so many ops are taken cell by cell, and each cell comes from
//! memory once. A probe is then made in each cell that it meets, at its own time there, just as different shards make
//! it. Only a filed circle is one thing across cells, so with any of those the order is that of time.

use super::cells::Layer;
use super::counting_sort::counting_sort;
use super::index::{NodeNo, NodePair, ShardIndex};
use super::messages::CellOp;
use crate::dssp::LogicalTime;
use crate::geometry::{Rect, prefetch};

/// With fewer moves than this for each cell, sorting them costs more than it saves.
const MOVES_PER_CELL: usize = 2;
/// Probes that meet so many cells as to make more tasks than this for each op are taken in order of time.
const MOST_TASKS_PER_OP: usize = 4;
const NO_ROOT: NodeNo = NodeNo::MAX;

/// The layers that a probe looks at, and boxes around its circle before and after.
pub(super) type ProbeReach<'a> = (&'a [Layer], [Rect; 2]);

/// An op, one half of a move between cells, or the part of a probe that lies in one cell.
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

    /// The roots of the cells that it leaves and enters, or twice the one that it probes. When ops go in order of time, these are looked up just before.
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
    /// Each batch is one sender's, in order. `reach` must be given if there may be probes among them. Without
    /// `may_sort`, the tasks are in order of time.
    #[inline(always)]
    pub fn new<'r>(
        index: &mut ShardIndex,
        batches: &[&'a [CellOp]],
        reach: Option<impl Fn(&CellOp) -> ProbeReach<'r>>,
        may_sort: bool,
    ) -> OpSchedule<'a> {
        let count: usize = batches.iter().map(|ops| ops.len()).sum();
        let is_dense = may_sort && is_worth_sorting(count, index);
        // The order of different objects' moves matters only to probes.
        let merged = (!is_dense || reach.is_some()).then(|| in_order(batches));
        let by_cell = match (&merged, reach) {
            _ if !is_dense => None,
            (Some(merged), Some(reach)) => moves_and_probes_by_cell(index, merged, reach),
            _ => moves_by_cell(index, batches, count),
        };
        let Some(unsorted) = by_cell else {
            let ops = merged.unwrap_or_else(|| in_order(batches));
            let tasks = ops.into_iter().map(|op| ScheduledOp::new(op, NodePair::default())).collect();
            return OpSchedule { tasks, since: None };
        };
        let tasks = counting_sort(&unsorted, index.extent().1, |task| task.roots[0].min(task.roots[1]) as usize);
        OpSchedule { tasks, since: batches.iter().filter_map(|ops| ops.first()).map(|op| op.when).min() }
    }
}

/// Whether this many ops are best taken cell by cell.
#[inline]
pub(super) fn is_worth_sorting(ops: usize, index: &ShardIndex) -> bool {
    ops > MOVES_PER_CELL * index.extent().0
}

#[inline(always)]
fn push_move<'a>(index: &mut ShardIndex, op: &'a CellOp, tasks: &mut Vec<ScheduledOp<'a>>) {
    match index.roots(op) {
        [old @ Some(_), new @ Some(_)] if old != new => {
            tasks.extend([ScheduledOp::new(op, [old, None]), ScheduledOp::new(op, [None, new])]);
        }
        roots => tasks.push(ScheduledOp::new(op, roots)),
    }
}

/// All moves of one object come from one sender, so they stay in order. `None` if there is a filed circle.
#[inline(always)]
fn moves_by_cell<'a>(index: &mut ShardIndex, batches: &[&'a [CellOp]], count: usize) -> Option<Vec<ScheduledOp<'a>>> {
    let mut tasks = Vec::with_capacity(count + count / 8);
    for &ops in batches {
        for op in ops {
            if op.has_circle() {
                return None;
            }
            push_move(index, op, &mut tasks);
        }
    }
    Some(tasks)
}

/// A probe skips the cells that do not exist at its time, since those have no objects yet.
#[inline(always)]
fn moves_and_probes_by_cell<'a, 'r>(
    index: &mut ShardIndex,
    ops: &[&'a CellOp],
    reach: impl Fn(&CellOp) -> ProbeReach<'r>,
) -> Option<Vec<ScheduledOp<'a>>> {
    let mut tasks = Vec::with_capacity(ops.len() + ops.len() / 4);
    for &op in ops {
        if op.kind.is_placing() || tasks.len() > MOST_TASKS_PER_OP * ops.len() {
            return None;
        } else if op.is_move() {
            // A probe that goes along with a move lies in the cell of that move.
            push_move(index, op, &mut tasks);
        } else {
            let (layers, boxes) = reach(op);
            index.roots_in_either(layers, boxes, |root| tasks.push(ScheduledOp::new(op, [Some(root); 2])));
        }
    }
    Some(tasks)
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
