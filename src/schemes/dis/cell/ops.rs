//! Takes CellPE through a batch of ops, and applies the moves among them.

use super::CellPe;
use super::filed_circles::FiledCircle;
use crate::dssp::{LogicalTime, QueryChange};
use crate::geometry::{Kernels, Level, Point};
use crate::schemes::dis::fence_tests::find_level_changes;
use crate::schemes::dis::index::{EntryNo, IndexedQuery, KNN_CIRCLE, NodePair};
use crate::schemes::dis::messages::{CellOp, OpKind};
use crate::schemes::dis::schedule::{OpSchedule, ScheduledOp};
use crate::schemes::query::LevelChange;

/// How many ops lie between the stages of prefetching.
const STAGE: usize = 3;
/// The size of the ring of leaves that have been found ahead. It exceeds two stages.
const HINTS: usize = 8;
/// Moves are tested against fences once this many tests wait.
const POSTPONED: usize = 256;

/// A move, whether its start and its end count here, and a fence to test it against.
type FenceTest<'a> = (&'a CellOp, [bool; 2], EntryNo);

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
        let reach = |op: &CellOp| self.joins[&op.target].reach(self.space, op);
        let OpSchedule { mut tasks, since } =
            OpSchedule::new(&mut self.index, batches, (!self.joins.is_empty()).then_some(reach), changes.is_empty());
        let mut hints = [NodePair::default(); HINTS];
        let mut postponed = Vec::new();
        // In each turn, one task is applied, and three later ones each come a stage nearer to the cache.
        for turn in 0..tasks.len() + 2 * STAGE {
            if let Some(task) = tasks.get(turn + 2 * STAGE) {
                task.prefetch();
            }
            if let Some(task) = tasks.get_mut(turn) {
                if since.is_none() {
                    task.look_up(&mut self.index);
                }
                hints[turn % HINTS] =
                    if task.op.is_move() { self.index.locate(task.op, task.roots()) } else { NodePair::default() };
            }
            let next = turn.wrapping_sub(STAGE);
            if let Some(task) = tasks.get(next) {
                self.index.prefetch_lists(hints[next % HINTS], task.op.has_circle());
            }
            let due = turn.wrapping_sub(2 * STAGE);
            if let Some(task) = tasks.get(due) {
                while let Some(change) = changes.first()
                    && LogicalTime::queries(change.step) <= task.op.when
                {
                    // The tests that wait are of the fences as they were. The hints stay valid, since a change of
                    // query makes and drops no node.
                    self.test_fences(&mut postponed);
                    self.change_queries_of_next_step(&mut changes);
                }
                self.apply_task(kernels, task, hints[due % HINTS], since, &mut postponed);
            }
            if postponed.len() >= POSTPONED || due == tasks.len().wrapping_sub(1) {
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

    /// `since` is that of the schedule.
    #[inline(always)]
    fn apply_task<'a>(
        &mut self,
        kernels: Kernels,
        task @ &ScheduledOp { op, .. }: &ScheduledOp<'a>,
        hint: NodePair,
        since: Option<LogicalTime>,
        postponed: &mut Vec<FenceTest<'a>>,
    ) {
        let is_applied = matches!(op.kind, OpKind::Move | OpKind::MoveAndProbe)
            && hint[0].filter(|_| hint[0] == hint[1]).is_some_and(
                #[inline(always)]
                |leaf| self.index.try_move_within_leaf(kernels, op, leaf, |no| postponed.push((op, [true; 2], no))),
            );
        match op.kind {
            _ if is_applied => {}
            OpKind::Move | OpKind::MoveAndProbe => {
                self.apply_move(kernels, op, task.roots().map(|root| root.is_some()), hint, postponed);
                self.knn_search.after_move(&mut self.index, since.unwrap_or(op.when));
            }
            OpKind::Load => self.index.load(op, hint),
            OpKind::Place | OpKind::PlaceAsFocal | OpKind::PlaceAsMember => self.place(op),
            OpKind::ProbeAsFocal | OpKind::ProbeAsMember | OpKind::ProbeAsBoth => {}
            OpKind::Member | OpKind::Guest | OpKind::Waypoint => unreachable!("step joins have their own batches"),
        }
        if op.is_probe() {
            self.probe(kernels, op, task.roots()[0], hint[1]);
        }
    }

    #[inline(always)]
    fn test_fences(&mut self, postponed: &mut Vec<FenceTest>) {
        let queries = &self.index.queries;
        find_level_changes(
            postponed,
            |(.., no)| queries.range(no),
            |(op, [leaves, enters], _)| {
                [if leaves { op.from } else { Point::NOWHERE }, if enters { op.to } else { Point::NOWHERE }]
            },
            |(op, _, no), levels| {
                let query = queries.range(no);
                if query.filter().matches(&op.attrs) && self.growth.admits(no, &query.id, levels) {
                    LevelChange::send(&mut self.changes, op.when, no, query, &op.id, op.at(), levels);
                }
            },
        );
        postponed.clear();
    }

    #[inline(always)]
    fn apply_move<'a>(
        &mut self,
        kernels: Kernels,
        op: &'a CellOp,
        halves: [bool; 2],
        hint: NodePair,
        postponed: &mut Vec<FenceTest<'a>>,
    ) {
        let postpone = |no| postponed.push((op, halves, no));
        self.index.apply_move(kernels, op, halves, hint, postpone, |no, entry, [before, after]| {
            let counted =
                |level, attrs| if level != Level::Out && entry.counts(&op.id, attrs) { level } else { Level::Out };
            let levels = [counted(before, op.attrs_before()), counted(after, &op.attrs)];
            match entry {
                IndexedQuery { circle: Some(circle), .. } if no & KNN_CIRCLE != 0 => {
                    self.knn_search.note_move(no, circle, op, levels);
                }
                _ if levels[0] == levels[1] => {}
                IndexedQuery { circle: Some(circle), query, .. } => {
                    let circle = FiledCircle::of(circle, query);
                    circle.send_change(&mut self.changes, &mut self.growth, op.when, (&op.id, op.at()), levels);
                }
                IndexedQuery { query, .. } => {
                    if self.growth.admits(no, &query.id, levels) {
                        LevelChange::send(&mut self.changes, op.when, no, query, &op.id, op.at(), levels);
                    }
                }
            }
        });
    }
}
