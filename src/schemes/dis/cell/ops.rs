//! Takes CellPE through a batch of ops, and applies the moves among them.

use super::CellPe;
use super::filed_circles::FiledCircle;
use crate::dssp::{LogicalTime, QueryChange};
use crate::geometry::{Kernels, Level, Point, prefetch};
use crate::model::Span;
use crate::schemes::dis::fences::find_level_changes;
use crate::schemes::dis::index::{EntryNo, IndexedQuery, NodePair};
use crate::schemes::dis::messages::{CellOp, OpKind};
use crate::schemes::query::LevelChange;

/// How many ops lie between the stages of prefetching.
const STAGE: usize = 3;
/// The size of the ring of roots and leaves that have been found ahead. It exceeds two stages.
const HINTS: usize = 8;
/// Moves are tested against fences once this many tests wait.
const POSTPONED: usize = 256;

/// A move, and a fence to test it against.
type FenceTest<'a> = (&'a CellOp, EntryNo);

impl CellPe {
    /// Applies ops, and each of the `changes` at its time among them.
    pub(super) fn apply(&mut self, batches: &[&[CellOp]], changes: &[QueryChange]) {
        self.policy.kernels.within(
            #[inline(always)]
            |kernels| self.apply_with(kernels, batches, changes),
        );
    }

    #[inline(always)]
    fn apply_with(&mut self, kernels: Kernels, batches: &[&[CellOp]], mut changes: &[QueryChange]) {
        let ops = in_order(batches);
        let mut found = [(NodePair::default(), NodePair::default()); HINTS];
        let mut postponed = Vec::new();
        // In each turn, one op is applied, and three later ones each come a stage nearer to the cache.
        for turn in 0..ops.len() + 2 * STAGE {
            if let Some(op) = ops.get(turn + 2 * STAGE) {
                prefetch(&op.when);
                prefetch(&op.kind);
            }
            if let Some(op) = ops.get(turn) {
                found[turn % HINTS] = Default::default();
                if op.is_move() {
                    let roots = self.index.roots(op);
                    found[turn % HINTS] = (roots, self.index.locate(op, roots));
                }
            }
            let next = turn.wrapping_sub(STAGE);
            if let Some(op) = ops.get(next) {
                self.index.prefetch_lists(found[next % HINTS].1, op.has_circle());
            }
            let due = turn.wrapping_sub(2 * STAGE);
            if let Some(op) = ops.get(due) {
                while let Some(change) = changes.first()
                    && LogicalTime::queries(change.step) <= op.when
                {
                    // The tests that wait are of the fences as they were. The hints stay valid, since a change of
                    // query makes and drops no node.
                    self.test_fences(&mut postponed);
                    self.change_queries_of_next_step(&mut changes);
                }
                self.apply_op(kernels, op, found[due % HINTS], &mut postponed);
            }
            if postponed.len() >= POSTPONED || due == ops.len().wrapping_sub(1) {
                self.test_fences(&mut postponed);
            }
        }
        while !changes.is_empty() {
            self.change_queries_of_next_step(&mut changes);
        }
    }

    #[inline(never)]
    fn change_queries_of_next_step(&mut self, changes: &mut &[QueryChange]) {
        let step = changes[0].step;
        self.change_queries(LogicalTime::queries(step), QueryChange::take_step(changes, step));
    }

    #[inline(always)]
    fn apply_op<'a>(
        &mut self,
        kernels: Kernels,
        op: &'a CellOp,
        (roots, hint): (NodePair, NodePair),
        postponed: &mut Vec<FenceTest<'a>>,
    ) {
        match op.kind {
            OpKind::Move | OpKind::MoveAndProbe => {
                let mut postpone = |no| postponed.push((op, no));
                match hint {
                    [Some(old), Some(new)]
                        if old == new && self.index.try_move_within_leaf(kernels, op, old, &mut postpone) => {}
                    _ => self.apply_move(kernels, op, hint, postponed),
                }
            }
            OpKind::Load => self.index.load(op, hint),
            OpKind::Place | OpKind::PlaceAsFocal | OpKind::PlaceAsMember => self.place(op),
            OpKind::ProbeAsFocal | OpKind::ProbeAsMember | OpKind::ProbeAsBoth => {}
            OpKind::Member | OpKind::Halo | OpKind::EarlierMove => unreachable!("step joins have their own batches"),
        }
        if op.is_probe() {
            self.probe(kernels, op, roots[0], hint[1]);
        }
    }

    #[inline(always)]
    fn test_fences(&mut self, postponed: &mut Vec<FenceTest>) {
        let queries = &self.index.queries;
        find_level_changes(
            postponed,
            |(_, no)| queries.range(no),
            |(op, _)| {
                [if op.leaves { op.from } else { Point::NOWHERE }, if op.enters { op.to } else { Point::NOWHERE }]
            },
            |(op, no), levels| {
                let query = queries.range(no);
                if query.filter().matches(&op.attrs) && self.growth.admits(no, &query.id, levels) {
                    LevelChange::send(&mut self.changes, op.when, no, query, (&op.id, op.at(), Span::ZERO), levels);
                }
            },
        );
        postponed.clear();
    }

    #[inline(always)]
    fn apply_move<'a>(&mut self, kernels: Kernels, op: &'a CellOp, hint: NodePair, postponed: &mut Vec<FenceTest<'a>>) {
        let postpone = |no| postponed.push((op, no));
        self.index.apply_move(kernels, op, hint, postpone, |no, entry, [before, after]| {
            let counted =
                |level, attrs| if level != Level::Out && entry.counts(&op.id, attrs) { level } else { Level::Out };
            let levels = [counted(before, op.attrs_before()), counted(after, &op.attrs)];
            match entry {
                _ if levels[0] == levels[1] => {}
                IndexedQuery { circle: Some(circle), query, .. } => {
                    let circle = FiledCircle::of(circle, query);
                    circle.send_change(&mut self.changes, &mut self.growth, op.when, (&op.id, op.at()), levels);
                }
                IndexedQuery { query, .. } => {
                    if self.growth.admits(no, &query.id, levels) {
                        LevelChange::send(&mut self.changes, op.when, no, query, (&op.id, op.at(), Span::ZERO), levels);
                    }
                }
            }
        });
    }
}

/// Merges the senders' ops in order of time, and at the same moment in order of sender, so that all shards agree on one order.
fn in_order<'a>(batches: &[&'a [CellOp]]) -> Vec<&'a CellOp> {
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
