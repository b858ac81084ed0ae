//! The `each` circles that are not filed in the cells: they only look there, or are joined after a step.

use super::CellPe;
use crate::dssp::Counters;
use crate::geometry::{Disc, Kernels, Level, Shape, Space};
use crate::model::{CompiledQuery, Form, Id};
use crate::schemes::counters::SWITCHES;
use crate::schemes::dis::focal_queries::focal_filter;
use crate::schemes::dis::growth::members_gained;
use crate::schemes::dis::index::{ListedObject, NodeNo, ProbeScope};
use crate::schemes::dis::layers::Layers;
use crate::schemes::dis::messages::{CellOp, OpKind};
use crate::schemes::dis::step_join::{PairChange, StepJoin};
use crate::schemes::query::LevelChange;

/// What the probes of an `each` query look at.
pub(super) struct Join {
    pub members: Layers,
    pub focals: Layers,
}

impl Join {
    #[inline]
    fn layers(&self, op: &CellOp) -> &Layers {
        if op.kind == OpKind::ProbeAsMember { &self.focals } else { &self.members }
    }
}

impl CellPe {
    /// The self-join of `each`: the neighbours that an object gains and loses, in one cell if its `root` is given.
    /// `leaf` is one that may hold all of them.
    #[inline(always)]
    pub(super) fn probe(&mut self, kernels: Kernels, op: &CellOp, root: Option<NodeNo>, leaf: Option<NodeNo>) {
        if self.growth.is_abandoned(op.target) {
            return;
        }
        let query = self.index.queries.range(op.target);
        let kind = op.kind;
        let mut gained = 0;
        let mut emit = |focal: &Id, object: &Id, at, levels: [Level; 2]| {
            gained += members_gained(levels);
            LevelChange::send_to_focal(&mut self.changes, op.when, op.target, query, focal, (object, at), levels);
        };

        let mut visit = |other: ListedObject, levels| {
            if *other.id == op.id {
                return;
            }
            if kind != OpKind::ProbeAsMember && query.filter().matches(other.attrs) {
                emit(&op.id, other.id, other.at, levels);
            }
            if kind != OpKind::ProbeAsFocal && focal_filter(query).matches(other.attrs) {
                emit(other.id, &op.id, op.at(), levels);
            }
        };
        if let (Some(root), &Form::Circle { radius, margin }) = (root, &query.form)
            && op.leaves & op.enters
            && self.space.is_within_box(op.from, op.to, radius)
        {
            let (old, new) =
                (Disc::new(self.space, op.from, radius, margin), Disc::new(self.space, op.to, radius, margin));
            self.index.probe_moved_circle(kernels, root, leaf, [&old, &new], &mut visit);
        } else {
            let [old, new] = circles(self.space, query, op);
            let scope = root.map_or_else(|| ProbeScope::Layers(self.joins[&op.target].layers(op)), ProbeScope::Cell);
            self.index.probe(kernels, scope, [old.as_ref(), new.as_ref()], &mut visit);
        }
        self.growth.count(op.target, &query.id, gained);
    }

    /// Runs the step joins up to `last_step`, and takes their members off the batches.
    pub(super) fn join_steps(&mut self, batches: &mut [&[CellOp]], last_step: usize, counters: &mut Counters) {
        while let Some(join) = StepJoin::take_next(batches, last_step) {
            counters.add(SWITCHES, "step joined afresh", 1);
            if !self.growth.is_abandoned(join.no) {
                self.policy.kernels.within(
                    #[inline(always)]
                    |kernels| self.join_step(kernels, &join),
                );
            }
        }
    }

    #[inline(always)]
    fn join_step(&mut self, kernels: Kernels, join: &StepJoin) {
        let (no, query) = (join.no, self.index.queries.range(join.no));
        let Form::Circle { radius, margin } = query.form else { unreachable!("only a circle is joined") };
        join.find_changes(
            kernels,
            self.space,
            (radius, margin),
            #[inline(always)]
            |PairChange { ids, levels, when, positions }| {
                for side in 0..2 {
                    let member = (ids[1 - side], positions[1 - side]);
                    LevelChange::send_to_focal(&mut self.changes, when, no, query, ids[side], member, levels);
                }
                self.growth.count(no, &query.id, 2 * members_gained(levels));
                !self.growth.is_abandoned(no)
            },
        );
    }
}

/// A query's circles around the object of an op, before and after, where they count.
#[inline(always)]
pub(super) fn circles(space: Space, query: &CompiledQuery, op: &CellOp) -> [Option<Shape>; 2] {
    let Form::Circle { radius, margin } = query.form else { unreachable!("only a circle is placed or probed") };
    let circle = |center| Shape::Disc(Disc::new(space, center, radius, margin));
    [op.leaves.then(|| circle(op.from)), op.enters.then(|| circle(op.to))]
}
