//! What the PEs of this scheme tell each other.

use super::cells::Layer;
use crate::dssp::{LogicalTime, Message, QueryNo};
use crate::geometry::Point;
use crate::model::{Attrs, CompiledQuery, Id};
use bytemuck::{CheckedBitPattern, NoUninit};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::sync::Arc;

/// Work for CellPE, caused by one object. The order of the fields is fixed, so that both ends can be prefetched.
#[derive(Clone, Debug)]
#[repr(C)]
pub(super) struct CellOp {
    pub when: LogicalTime,
    pub id: Id,
    pub from: Point,
    pub to: Point,
    /// For a move or a load: the attributes after it.
    pub attrs: Attrs,
    /// The attributes before it, if `attrs_changed`.
    pub old_attrs: Attrs,
    pub attrs_changed: bool,
    /// Whether `from` counts here. For a move, it does only in the shard that holds the object.
    pub leaves: bool,
    pub enters: bool,
    pub kind: OpKind,
    /// The [`Layer`] of a plain move or a load; else the [`QueryNo`].
    pub target: u32,
}

const _: () = assert!(size_of::<Layer>() == size_of::<QueryNo>() && size_of::<CellOp>() == 80);

#[derive(Clone, Copy, Debug, PartialEq, NoUninit, CheckedBitPattern)]
#[repr(u8)]
pub(super) enum OpKind {
    /// The object appeared, moved, changed or went.
    Move,
    /// The object is filed under a new layout, which changes no answer.
    Load,
    /// It is the focal object of a `follow` circle, which moves with it.
    Place,
    /// It is a focal object of an `each` query, whose circles are filed around those.
    PlaceAsFocal,
    /// It matches the `where` of an `each` query, whose circles are filed around such objects.
    PlaceAsMember,
    /// It is a focal object of an `each` circle, and its own answer changes.
    ProbeAsFocal,
    /// It may be in the answers of the focal objects around it.
    ProbeAsMember,
    /// Both at once, where focals and members lie in the same layers.
    ProbeAsBoth,
    /// A move within layer 0, and then a probe as both. With an `each` query most reports cause both, so one op for
    /// the two halves the traffic between the PEs.
    MoveAndProbe,
    /// It is a member of a [step join](super::step_join), and this is its home shard. It was at `from` before the step
    /// and is at `to` after it; `when` is the time of its last move.
    Member,
    /// The same, in another shard near it.
    Halo,
    /// An earlier move of the `Member` or `Halo` that follows, which took it to `to`.
    EarlierMove,
}

impl OpKind {
    /// Whether it moves a circle that is filed in the cells.
    #[inline]
    pub fn is_placing(self) -> bool {
        matches!(self, OpKind::Place | OpKind::PlaceAsFocal | OpKind::PlaceAsMember)
    }
}

impl CellOp {
    /// Whether it changes the lists of objects.
    #[inline]
    pub fn is_move(&self) -> bool {
        matches!(self.kind, OpKind::Move | OpKind::Load | OpKind::MoveAndProbe)
    }

    /// Whether it belongs to a step join. A batch holds only such ops, or none.
    pub fn is_for_step_join(&self) -> bool {
        matches!(self.kind, OpKind::Member | OpKind::Halo | OpKind::EarlierMove)
    }

    /// Whether it concerns a circle around the object, and so sees several cells at one moment.
    #[inline]
    pub fn has_circle(&self) -> bool {
        !matches!(self.kind, OpKind::Move | OpKind::Load)
    }

    /// Whether it joins the object with those around it, for an `each` query.
    #[inline]
    pub fn is_probe(&self) -> bool {
        self.has_circle() && !self.kind.is_placing()
    }

    /// The layer in which a move takes place.
    #[inline]
    pub fn layer(&self) -> Layer {
        if self.kind == OpKind::MoveAndProbe { 0 } else { self.target }
    }

    #[inline]
    pub fn attrs_before(&self) -> &Attrs {
        if self.attrs_changed { &self.old_attrs } else { &self.attrs }
    }

    /// The object's latest position.
    #[inline]
    pub fn at(&self) -> Point {
        if self.to.is_somewhere() { self.to } else { self.from }
    }
}

impl Message for CellOp {
    const STREAM: &'static str = "moves";
}

/// The fields of an op that cross between processes as they lie in memory, which is far faster than one by one.
#[derive(Clone, Copy, NoUninit, CheckedBitPattern)]
#[repr(C)]
struct CellOpBytes {
    when: LogicalTime,
    ends: [[f64; 2]; 2],
    target: u32,
    kind: OpKind,
    attrs_changed: bool,
    leaves: bool,
    enters: bool,
}

impl Serialize for CellOpBytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::bytes_of(self))
    }
}

impl Serialize for CellOp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let CellOp { when, from, to, attrs_changed, leaves, enters, kind, target, .. } = *self;
        let plain =
            CellOpBytes { when, ends: [[from.x, from.y], [to.x, to.y]], target, kind, attrs_changed, leaves, enters };
        let attrs = (!self.attrs.is_empty() || !self.old_attrs.is_empty()).then_some((&self.attrs, &self.old_attrs));
        (plain, &self.id, attrs).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for CellOp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<CellOp, D::Error> {
        let (bytes, id, attrs) = <(&[u8], Id, Option<(Attrs, Attrs)>)>::deserialize(deserializer)?;
        let CellOpBytes { when, ends, target, kind, attrs_changed, leaves, enters } =
            bytemuck::checked::try_pod_read_unaligned(bytes).map_err(de::Error::custom)?;
        let ([from, to], (attrs, old_attrs)) = (ends.map(Point::from), attrs.unwrap_or_default());
        Ok(CellOp { when, id, from, to, attrs, old_attrs, attrs_changed, leaves, enters, kind, target })
    }
}

/// The centre of a nearest answer is now `at`; [`Point::NOWHERE`] ends the answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct KnnCenter {
    pub when: LogicalTime,
    pub no: QueryNo,
    pub hash: u32,
    pub focal: Id,
    pub at: Point,
    /// Given when the answer begins, or its query is replaced.
    pub query: Option<Arc<CompiledQuery>>,
}

/// An object of a replicated layer is now `at`; [`Point::NOWHERE`] takes it out of that layer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ReplicaMove {
    pub step: usize,
    /// A small number that no other object has at that moment.
    pub key: u32,
    pub layer: Layer,
    pub at: Point,
    /// This is empty unless the object is new to the layer, or has other attributes now.
    pub id: Id,
    pub attrs: Attrs,
}

/// A move of an object that stays in its replicated layer, with the same attributes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct PlainMove {
    pub key: u32,
    pub layer: Layer,
    pub at: Point,
}

impl PlainMove {
    #[inline]
    pub fn in_step(self, step: usize) -> ReplicaMove {
        let PlainMove { key, layer, at } = self;
        ReplicaMove { step, key, layer, at, id: Id::default(), attrs: Attrs::default() }
    }
}

/// What EntrancePE tells NearestPE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum KnnInput {
    Center(KnnCenter),
    Move(ReplicaMove),
    /// Many moves of one step, which all shards read from the same memory.
    PlainMoves {
        step: usize,
        moves: Arc<Vec<PlainMove>>,
    },
}

impl KnnInput {
    #[inline]
    pub fn step(&self) -> usize {
        match self {
            KnnInput::Center(center) => center.when.step(),
            KnnInput::Move(object) => object.step,
            KnnInput::PlainMoves { step, .. } => *step,
        }
    }
}

impl Message for KnnInput {
    const STREAM: &'static str = "aims";
}
