//! Sends what happens to an object to the shards that must know.

use super::layout::{Layer, Layout};
use super::messages::{CellOp, KnnCenter, OpKind};
use crate::dssp::{LogicalTime, Outbox, QueryNo, ShardSet};
use crate::geometry::{Disc, Point, Space};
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

    #[inline]
    pub fn attrs_before(&self) -> &Attrs {
        self.old_attrs.unwrap_or(self.attrs)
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
    pub centers: Outbox<KnnCenter>,
}

impl Router {
    /// Moves or loads an object in each of its layers.
    #[inline(always)]
    pub fn move_object(&mut self, kind: OpKind, change: &ObjectChange) {
        let [was, is] = change.presence();
        send_move(&self.layout, &mut self.ops, kind, change, was.then_some(0), is.then_some(0));
        if !self.layout.sets.is_empty() {
            self.move_in_layers(kind, &{ *change });
        }
    }

    fn move_in_layers(&mut self, kind: OpKind, change: &ObjectChange) {
        let (layout, [was, is]) = (&*self.layout, change.presence());
        for (old, new) in layout.layers_of_object(change.attrs_before()).zip(layout.layers_of_object(change.attrs)) {
            send_move(layout, &mut self.ops, kind, change, old.filter(|_| was), new.filter(|_| is));
        }
    }

    /// Sends an op about a circle around the object to the shards that it touches, where it `counts` before and after.
    #[inline]
    pub fn send_circle_op(
        &mut self,
        kind: OpKind,
        no: QueryNo,
        change: &ObjectChange,
        counts: [bool; 2],
        reach: CircleSize,
    ) {
        let bounds = |center| Disc::new(self.space, center, reach.radius, reach.margin).bounds();
        if let ([true, true], &[layer]) = (counts, reach.layers) {
            let both = bounds(change.from).union(&bounds(change.to));
            if let Some(shard) = self.layout.common_shard_of_box(layer, &both) {
                let is_its_move = |op: &&mut CellOp| {
                    (op.kind, op.target, op.when) == (OpKind::Move, 0, change.when) && op.leaves && op.enters
                };
                return match self.ops.last_mut(shard).filter(is_its_move) {
                    Some(op) if kind == OpKind::ProbeAsBoth => (op.kind, op.target) = (OpKind::MoveAndProbe, no),
                    _ => self.ops.push_with(shard, || change.op(kind, no, counts)),
                };
            }
        }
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
