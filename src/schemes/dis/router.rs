//! Sends what happens to an object to the shards that must know.

use super::cells::Layer;
use super::knn::KnnOutbox;
use super::layers::{ObjectLayers, SetMask};
use super::layout::Layout;
use super::messages::{CellOp, OpKind, PlainMove, ReplicaMove};
use crate::dssp::{LogicalTime, Outbox, QueryNo, ShardSet};
use crate::geometry::{Point, Rect, Space};
use crate::model::{Attrs, Id};
use std::sync::Arc;

/// A change to one object. Where it is not, it is [`Point::NOWHERE`].
#[derive(Clone, Copy)]
pub(super) struct ObjectChange<'a> {
    pub when: LogicalTime,
    pub id: &'a Id,
    pub from: Point,
    pub to: Point,
    pub attrs: &'a Attrs,
    /// The attributes before the change, if they differ from `attrs`.
    pub old_attrs: Option<&'a Attrs>,
}

impl<'a> ObjectChange<'a> {
    pub fn appearance(when: LogicalTime, id: &'a Id, at: Point, attrs: &'a Attrs) -> ObjectChange<'a> {
        ObjectChange { when, id, from: Point::NOWHERE, to: at, attrs, old_attrs: None }
    }

    pub fn disappearance(when: LogicalTime, id: &'a Id, at: Point, attrs: &'a Attrs) -> ObjectChange<'a> {
        ObjectChange { when, id, from: at, to: Point::NOWHERE, attrs, old_attrs: None }
    }

    /// Whether it is somewhere before, and after.
    #[inline]
    pub fn presence(&self) -> [bool; 2] {
        [self.from.is_somewhere(), self.to.is_somewhere()]
    }

    #[inline(always)]
    fn op(&self, kind: OpKind, target: u32, [leaves, enters]: [bool; 2]) -> CellOp {
        let with_attrs = matches!(kind, OpKind::Move | OpKind::Load);
        let copy = |attrs: Option<&Attrs>| attrs.filter(|_| with_attrs).cloned().unwrap_or_default();
        let (attrs, old_attrs, attrs_changed) =
            (copy(Some(self.attrs)), copy(self.old_attrs), self.old_attrs.is_some());
        let ObjectChange { when, id, from, to, .. } = *self;
        CellOp { when, id: id.clone(), from, to, attrs, old_attrs, attrs_changed, leaves, enters, kind, target }
    }
}

pub(super) struct Router {
    pub space: Space,
    pub layout: Arc<Layout>,
    pub ops: Outbox<CellOp>,
    pub nearest: KnnOutbox,
    /// The layers of the object whose change was routed last, before and after it. Only filtered sets have any.
    pub layers: [ObjectLayers; 2],
    /// Whether the open step will be joined, so that the queries which a join serves need no probes.
    pub joins_step: bool,
}

impl Router {
    /// Works out the layers of an object. It must come before all else that routes its change.
    #[inline(always)]
    pub fn find_layers(&mut self, change: &ObjectChange) {
        if !self.layout.plan.sets.is_empty() {
            let ([before, after], sets) = (&mut self.layers, &self.layout.plan.sets);
            after.find(sets, change.attrs);
            match change.old_attrs {
                Some(old_attrs) => before.find(sets, old_attrs),
                None => before.clone_from(after),
            }
        }
    }

    /// The sets from number 1 on that hold the object, before its change or after.
    #[inline]
    pub fn filtered_sets(&self) -> SetMask {
        self.layers[0].sets().with(self.layers[1].sets())
    }

    /// The layers that an object leaves and enters in one set.
    #[inline]
    fn layers_in_set(&self, set: usize, change: &ObjectChange) -> [Option<Layer>; 2] {
        let layer = |side: usize| if set == 0 { Some(0) } else { self.layers[side].in_set(set) };
        let [was, is] = change.presence();
        [layer(0).filter(|_| was), layer(1).filter(|_| is)]
    }

    /// Moves or loads an object in each of its layers of the cells.
    #[inline(always)]
    pub fn move_in_cells(&mut self, kind: OpKind, change: &ObjectChange) {
        let [was, is] = change.presence();
        if self.layout.plan.in_cells.has(0) {
            send_move(&self.layout, &mut self.ops, kind, change, was.then_some(0), is.then_some(0));
        }
        if self.layout.plan.in_cells.has_filtered_sets() {
            self.move_in_filtered_cells(kind, &{ *change });
        }
    }

    fn move_in_filtered_cells(&mut self, kind: OpKind, change: &ObjectChange) {
        for set in self.filtered_sets().common(self.layout.plan.in_cells) {
            let [old, new] = self.layers_in_set(set, change);
            if old.or(new).is_some() {
                send_move(&self.layout, &mut self.ops, kind, change, old, new);
            }
        }
    }

    /// Moves an object in each replicated layer. No other object may have its `key`.
    #[inline(always)]
    pub fn move_in_replicas(&mut self, key: u32, change: &ObjectChange) {
        let is_plain = change.presence() == [true; 2] && change.old_attrs.is_none();
        if is_plain && self.layout.plan.in_replicas == SetMask::LAYER_0 {
            self.nearest.send_plain_move(change.when.step(), PlainMove { key, layer: 0, at: change.to });
        } else {
            self.move_in_any_replicas(key, &{ *change });
        }
    }

    fn move_in_any_replicas(&mut self, key: u32, change: &ObjectChange) {
        let step = change.when.step();
        for set in self.filtered_sets().with(SetMask::LAYER_0).common(self.layout.plan.in_replicas) {
            let [old, new] = self.layers_in_set(set, change);
            if let Some(layer) = old.filter(|_| old != new) {
                self.nearest.send_move(PlainMove { key, layer, at: Point::NOWHERE }.in_step(step));
            }
            let Some(layer) = new else { continue };
            if old == new && change.old_attrs.is_none() {
                self.nearest.send_plain_move(step, PlainMove { key, layer, at: change.to });
            } else {
                let (id, attrs) = (change.id.clone(), change.attrs.clone());
                self.nearest.send_move(ReplicaMove { step, key, layer, at: change.to, id, attrs });
            }
        }
    }

    /// Sends an op about a circle around the object to the shards that it touches, where it `counts` before and after.
    #[inline(always)]
    pub fn send_circle_op(
        &mut self,
        kind: OpKind,
        no: QueryNo,
        change: &ObjectChange,
        counts: [bool; 2],
        reach: CircleSize,
    ) {
        if let ([true, true], &[layer]) = (counts, reach.layers) {
            let both = self.space.box_within(&Rect::between(change.from, change.to), reach.radius + reach.margin);
            if let Some(shard) = self.layout.common_shard_of_box(layer, &both) {
                let is_its_move = |op: &&mut CellOp| {
                    (op.kind, op.target, op.when) == (OpKind::Move, 0, change.when) && op.leaves && op.enters
                };
                return match self.ops.last_mut(shard).filter(is_its_move) {
                    Some(op) if kind == OpKind::ProbeAsBoth => (op.kind, op.target) = (OpKind::MoveAndProbe, no),
                    _ => self.ops.push_with(shard, || change.op(kind, no, counts)),
                };
            }
            // A probe leaves nothing behind, so it does no harm in a shard that only lies between its circles.
            if !kind.is_placing() && self.space.is_within_box(change.from, change.to, reach.radius) {
                return self.ops.multicast(self.layout.shards_near(reach.layers, &both), change.op(kind, no, counts));
            }
        }
        self.send_to_both_circles(kind, no, &{ *change }, counts, reach);
    }

    fn send_to_both_circles(
        &mut self,
        kind: OpKind,
        no: QueryNo,
        change: &ObjectChange,
        counts: [bool; 2],
        reach: CircleSize,
    ) {
        let bounds = |center| self.space.box_within(&Rect::at(center), reach.radius + reach.margin);
        let near = |counts: bool, center: Point| {
            if counts { self.layout.shards_near(reach.layers, &bounds(center)) } else { ShardSet::default() }
        };
        let (old, new) = (near(counts[0], change.from), near(counts[1], change.to));
        self.ops.multicast(new, change.op(kind, no, counts));
        // These hear nothing more of the circle, so they must not keep it.
        if old.without(new) != ShardSet::default() {
            self.ops.multicast(old.without(new), change.op(kind, no, [true, false]));
        }
    }
}

/// A circle's size, and the layers that it looks at.
#[derive(Clone, Copy)]
pub(super) struct CircleSize<'a> {
    pub radius: f64,
    pub margin: f64,
    pub layers: &'a [Layer],
}

#[inline(always)]
fn send_move(
    layout: &Layout,
    ops: &mut Outbox<CellOp>,
    kind: OpKind,
    change: &ObjectChange,
    old: Option<Layer>,
    new: Option<Layer>,
) {
    if let Some(layer) = new.filter(|_| old == new)
        && let Some(shard) = layout.common_shard(layer, change.from, change.to)
    {
        ops.push_with(
            shard,
            #[inline(always)]
            || change.op(kind, layer, [true, true]),
        );
    } else {
        send_halves(layout, ops, kind, &{ *change }, old, new);
    }
}

fn send_halves(
    layout: &Layout,
    ops: &mut Outbox<CellOp>,
    kind: OpKind,
    change: &ObjectChange,
    old: Option<Layer>,
    new: Option<Layer>,
) {
    let old = old.map(|layer| (layer, layout.shard_of_object(layer, change.id, change.from)));
    let new = new.map(|layer| (layer, layout.shard_of_object(layer, change.id, change.to)));
    if let Some((layer, shard)) = old.filter(|_| old != new) {
        ops.push(shard, change.op(kind, layer, [true, false]));
    }
    if let Some((layer, shard)) = new {
        ops.push_with(shard, || change.op(kind, layer, [old == new, true]));
    }
}
