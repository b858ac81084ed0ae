//! Sends what happens to an object to the shards that must know.

use super::layout::{Layer, Layout};
use super::messages::{Aim, Op, OpKind};
use crate::dssp::{Outlet, QueryNo, Shards, When};
use crate::geometry::{Disc, Point, Space};
use crate::model::{Attrs, Id};
use std::sync::Arc;

/// A change to one object. Where it is not, it is [`Point::NOWHERE`].
#[derive(Clone, Copy)]
pub(super) struct Motion<'a> {
    pub when: When,
    pub id: &'a Id,
    pub from: Point,
    pub to: Point,
    pub attrs: &'a Attrs,
    /// If they differ from `attrs`.
    pub old_attrs: Option<&'a Attrs>,
}

impl<'a> Motion<'a> {
    /// An object comes to be `at`, or with `leaves` ceases to be there.
    pub fn sudden(when: When, id: &'a Id, at: Point, attrs: &'a Attrs, leaves: bool) -> Motion<'a> {
        let (from, to) = if leaves { (at, Point::NOWHERE) } else { (Point::NOWHERE, at) };
        Motion { when, id, from, to, attrs, old_attrs: None }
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
    fn op(&self, kind: OpKind, target: u32, [leaves, enters]: [bool; 2]) -> Op {
        let with_attrs = matches!(kind, OpKind::Move | OpKind::Load);
        let copy = |attrs: Option<&Attrs>| attrs.filter(|_| with_attrs).cloned().unwrap_or_default();
        let (attrs, old_attrs, attrs_changed) =
            (copy(Some(self.attrs)), copy(self.old_attrs), self.old_attrs.is_some());
        let Motion { when, id, from, to, .. } = *self;
        Op { when, id: id.clone(), from, to, attrs, old_attrs, attrs_changed, leaves, enters, kind, target }
    }
}

pub(super) struct Router {
    pub space: Space,
    pub layout: Arc<Layout>,
    pub ops: Outlet<Op>,
    pub aims: Outlet<Aim>,
}

impl Router {
    /// Moves or loads an object in each of its layers.
    #[inline(always)]
    pub fn file(&mut self, kind: OpKind, motion: &Motion) {
        let [was, is] = motion.presence();
        send_move(&self.layout, &mut self.ops, kind, motion, was.then_some(0), is.then_some(0));
        if !self.layout.sets.is_empty() {
            self.file_in_layers(kind, &{ *motion });
        }
    }

    fn file_in_layers(&mut self, kind: OpKind, motion: &Motion) {
        let (layout, [was, is]) = (&*self.layout, motion.presence());
        for (old, new) in layout.layers_of_object(motion.attrs_before()).zip(layout.layers_of_object(motion.attrs)) {
            send_move(layout, &mut self.ops, kind, motion, old.filter(|_| was), new.filter(|_| is));
        }
    }

    /// Sends an op about a circle around the object to the shards that it touches, where it `counts` before and after.
    #[inline]
    pub fn around(&mut self, kind: OpKind, no: QueryNo, motion: &Motion, counts: [bool; 2], reach: Reach) {
        let bounds = |center| Disc::new(self.space, center, reach.radius, reach.margin).bounds();
        if let ([true, true], &[layer]) = (counts, reach.layers) {
            let both = bounds(motion.from).union(&bounds(motion.to));
            if let Some(shard) = self.layout.keeper_of_box(layer, &both) {
                let is_its_move = |op: &&mut Op| {
                    (op.kind, op.target, op.when) == (OpKind::Move, 0, motion.when) && op.leaves && op.enters
                };
                return match self.ops.last_mut(shard).filter(is_its_move) {
                    Some(op) if kind == OpKind::ProbeAsBoth => (op.kind, op.target) = (OpKind::MoveAndProbe, no),
                    _ => self.ops.push_with(shard, || motion.op(kind, no, counts)),
                };
            }
        }
        let near = |counts: bool, center: Point| {
            if counts { self.layout.shards_near(reach.layers, &bounds(center)) } else { Shards::default() }
        };
        let (old, new) = (near(counts[0], motion.from), near(counts[1], motion.to));
        self.ops.multicast(new, motion.op(kind, no, counts));
        // These hear nothing more of the circle, so they must not keep it.
        if old.without(new) != Shards::default() {
            self.ops.multicast(old.without(new), motion.op(kind, no, [true, false]));
        }
    }
}

/// A circle's size, and the layers that it looks at.
#[derive(Clone, Copy)]
pub(super) struct Reach<'a> {
    pub radius: f64,
    pub margin: f64,
    pub layers: &'a [Layer],
}

#[inline(always)]
fn send_move(
    layout: &Layout,
    ops: &mut Outlet<Op>,
    kind: OpKind,
    motion: &Motion,
    old: Option<Layer>,
    new: Option<Layer>,
) {
    if let Some(layer) = new.filter(|_| old == new)
        && let Some(shard) = layout.keeper(layer, motion.from, motion.to)
    {
        ops.push_with(
            shard,
            #[inline(always)]
            || motion.op(kind, layer, [true, true]),
        );
    } else {
        send_halves(layout, ops, kind, &{ *motion }, old, new);
    }
}

fn send_halves(
    layout: &Layout,
    ops: &mut Outlet<Op>,
    kind: OpKind,
    motion: &Motion,
    old: Option<Layer>,
    new: Option<Layer>,
) {
    let old = old.map(|layer| (layer, layout.holder(layer, motion.id, motion.from)));
    let new = new.map(|layer| (layer, layout.holder(layer, motion.id, motion.to)));
    if let Some((layer, shard)) = old.filter(|_| old != new) {
        ops.push(shard, motion.op(kind, layer, [true, false]));
    }
    if let Some((layer, shard)) = new {
        ops.push_with(shard, || motion.op(kind, layer, [old == new, true]));
    }
}
