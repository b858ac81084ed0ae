//! The circles that are filed in the cells and move with an object: those of `follow`, and those around the rarer
//! side of an `each` query. The objects of the other side then need no probes, however many such queries there are.

use super::CellPe;
use super::circles::circles;
use crate::dssp::{LogicalTime, Outbox, QueryNo};
use crate::geometry::{Level, Point, Shape};
use crate::model::{CompiledQuery, Id, Span};
use crate::schemes::dis::growth::{GrowthGuard, members_gained};
use crate::schemes::dis::index::{CircleKind, ListedObject, MovingCircle};
use crate::schemes::dis::messages::{CellOp, OpKind};
use crate::schemes::query::LevelChange;

/// A filed circle of a range query, with the object that it is centred on.
pub(super) struct FiledCircle<'a> {
    pub no: QueryNo,
    pub query: &'a CompiledQuery,
    pub kind: CircleKind,
    pub center: (&'a Id, Point),
}

impl<'a> FiledCircle<'a> {
    #[inline]
    pub fn of(circle: &'a MovingCircle, query: &'a CompiledQuery) -> FiledCircle<'a> {
        let Shape::Disc(disc) = &circle.shape else { unreachable!("a filed circle is a disc") };
        FiledCircle { no: circle.no, query, kind: circle.kind, center: (&circle.except, disc.center()) }
    }

    /// Tells QueryPE that the level of another object in it has changed.
    #[inline]
    pub fn send_change(
        &self,
        changes: &mut Outbox<LevelChange>,
        growth: &mut GrowthGuard,
        when: LogicalTime,
        other: (&Id, Point),
        levels: [Level; 2],
    ) {
        let FiledCircle { no, query, kind, center } = *self;
        let (focal, member) = match kind {
            CircleKind::Single if !growth.admits(no, &query.id, levels) => return,
            CircleKind::Single => {
                return LevelChange::send(changes, when, no, query, (other.0, other.1, Span::ZERO), levels);
            }
            _ if growth.is_abandoned(no) => return,
            CircleKind::AroundFocal => (center.0, other),
            CircleKind::AroundMember => (other.0, center),
        };
        LevelChange::send_to_focal(changes, when, no, query, focal, member, levels);
        growth.count(no, &query.id, members_gained(levels));
    }
}

impl CellPe {
    /// Moves a query's circle around the object of an op. It is forgotten when it leaves this shard.
    pub(super) fn place(&mut self, op: &CellOp) {
        let (no, query) = (op.target, self.index.queries.range(op.target).clone());
        let kind = match op.kind {
            OpKind::PlaceAsFocal => CircleKind::AroundFocal,
            OpKind::PlaceAsMember => CircleKind::AroundMember,
            _ => CircleKind::Single,
        };
        self.placed_around_focals += u64::from(kind == CircleKind::AroundFocal);
        self.placed_around_members += u64::from(kind == CircleKind::AroundMember);
        let ([_, shape], filter) = (circles(self.space, &query, op), kind.filter(&query));
        let shape = shape.filter(|_| !self.growth.is_abandoned(no));
        let entry = *self.filed_circles.entry((no, op.id.clone())).or_insert_with(|| {
            let layers = self.index.layout.cell_layers(filter);
            self.index.queries.add_circle(MovingCircle::new(query.clone(), kind, op.id.clone(), no, layers))
        });
        let circle = FiledCircle { no, query: &query, kind, center: (&op.id, op.at()) };
        let visit = |ListedObject { id, at, attrs }: ListedObject, levels| {
            if *id != op.id && filter.matches(attrs) {
                circle.send_change(&mut self.changes, &mut self.growth, op.when, (id, at), levels);
            }
        };
        if let Some(shape) = shape {
            self.index.move_circle(entry, shape, visit);
        } else {
            self.index.remove_circle(entry, visit);
            self.filed_circles.remove(&(no, op.id.clone()));
        }
    }
}
