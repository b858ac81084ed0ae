//! EntrancePE's part in a step join: it logs the moves of the open step, and turns them into members.

use super::{longest_drift, neighbourhood};
use crate::dssp::{LogicalTime, Outbox, QueryNo, ShardSet};
use crate::geometry::{Point, Rect, Space};
use crate::model::{Attrs, Id, push_in_place};
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::{CellOp, OpKind};
use crate::schemes::dis::router::{ObjectChange, Router};
use crate::schemes::dis::store::Objects;
use crate::schemes::id_table::Slot;

struct LoggedMove {
    when: LogicalTime,
    slot: Slot,
    /// The slot's id will not do, since an object that expires leaves its slot before the join.
    id: Id,
    from: Point,
    to: Point,
}

/// What an object has done in the step.
#[derive(Clone, Copy, Default, PartialEq)]
enum Activity {
    #[default]
    Still,
    OneMove,
    SeveralMoves,
}

pub(in crate::schemes::dis) struct MoveLog {
    moves: Vec<LoggedMove>,
    /// An object that expires before the step is a member of its own, whatever its id or its slot does in the step.
    expiries: Vec<LoggedMove>,
    has_repeats: bool,
    /// By slot, up to the last one that has moved.
    activities: Vec<Activity>,
    /// They share a stream with the other ops, but never a batch.
    pub members: Outbox<CellOp>,
}

impl MoveLog {
    pub fn new(members: Outbox<CellOp>) -> MoveLog {
        MoveLog { moves: Vec::new(), expiries: Vec::new(), has_repeats: false, activities: Vec::new(), members }
    }

    #[inline(always)]
    pub fn push(&mut self, slot: Slot, &ObjectChange { when, id, from, to, .. }: &ObjectChange) {
        if from == to {
            return;
        }
        if when.is_timer() {
            return self.expiries.push(LoggedMove { when, slot, id: id.clone(), from, to });
        }
        if self.activities.len() <= slot as usize {
            self.activities.resize(slot as usize + 1, Activity::Still);
        }
        let activity = &mut self.activities[slot as usize];
        self.has_repeats |= *activity != Activity::Still;
        *activity = if *activity == Activity::Still { Activity::OneMove } else { Activity::SeveralMoves };
        push_in_place(&mut self.moves, || LoggedMove { when, slot, id: id.clone(), from, to });
    }

    /// Sends every object as a member of the join of each query, and empties the log. The queries are given with
    /// their reaches, in order of number.
    pub fn send_members(&mut self, step: usize, queries: &[(QueryNo, f64)], router: &Router, objects: &Objects) {
        let activity = |slot: Slot| self.activities.get(slot as usize).copied().unwrap_or_default();
        let is_repeated = |logged: &&LoggedMove| self.has_repeats && activity(logged.slot) == Activity::SeveralMoves;
        let mut repeated = Vec::new();
        if self.has_repeats {
            repeated.extend(self.moves.iter().filter(is_repeated));
            repeated.sort_by_key(|logged| logged.slot);
        }
        for &(no, reach) in queries {
            let (space, layout) = (router.space, &*router.layout);
            let drift = longest_drift(space, reach);
            let mut sender = MemberSender { space, layout, outbox: &mut self.members, step, no, reach, drift };
            for only in self.moves.iter().filter(|logged| !is_repeated(logged)).chain(&self.expiries) {
                sender.send(&only.id, only.when, [only.from, only.to], &[]);
            }
            for track in repeated.chunk_by(|a, b| a.slot == b.slot && a.id == b.id) {
                let (last, earlier) = track.split_last().expect("no chunk is empty");
                sender.send(&last.id, last.when, [track[0].from, last.to], earlier);
            }
            for slot in (0..objects.end()).filter(|&slot| activity(slot) == Activity::Still) {
                sender.send(&objects[slot].id, LogicalTime::RELOAD_QUERIES, [objects[slot].at; 2], &[]);
            }
        }
        self.moves.clear();
        self.expiries.clear();
        self.has_repeats = false;
        self.activities.fill(Activity::Still);
    }

    /// Gives the memory of the empty log back, when no more steps are to be joined.
    pub fn release(&mut self) {
        self.moves = Vec::new();
        self.activities = Vec::new();
    }
}

struct MemberSender<'a> {
    space: Space,
    layout: &'a Layout,
    outbox: &'a mut Outbox<CellOp>,
    step: usize,
    no: QueryNo,
    reach: f64,
    drift: f64,
}

impl MemberSender<'_> {
    /// `when` is the time of the object's last move, and `earlier` has those before it.
    #[inline(always)]
    fn send(&mut self, id: &Id, when: LogicalTime, [from, to]: [Point; 2], earlier: &[&LoggedMove]) {
        let (when, no) = (when.in_step(self.step), self.no);
        let member = |kind, [leaves, enters]: [bool; 2]| {
            let (attrs, old_attrs, id) = (Attrs::default(), Attrs::default(), id.clone());
            CellOp { when, id, from, to, attrs, old_attrs, attrs_changed: false, leaves, enters, kind, target: no }
        };
        let is_present = [from.is_somewhere(), to.is_somewhere()];
        if ((to.x - from.x).abs() <= self.drift) & ((to.y - from.y).abs() <= self.drift) {
            return self.send_near(id, to, earlier, |kind| member(kind, [true; 2]));
        }
        if is_present[0] {
            self.send_near(id, from, earlier, |kind| member(kind, [true, false]));
        }
        if is_present[1] {
            self.send_near(id, to, earlier, |kind| member(kind, [false, true]));
        }
    }

    /// Sends a member to the shard of its anchor, and into the halo of all others that may have a neighbour of it.
    #[inline(always)]
    fn send_near(&mut self, id: &Id, anchor: Point, earlier: &[&LoggedMove], member: impl Fn(OpKind) -> CellOp) {
        let around = neighbourhood(self.space, &Rect::at(anchor), self.reach, self.drift);
        let (home, shards) = match self.layout.common_shard_of_box(0, &around) {
            Some(home) => (home, ShardSet::one(home)),
            None => (self.layout.shard_of_object(0, id, anchor), self.layout.shards_near(&[0], &around)),
        };
        for logged in earlier {
            let earlier_move =
                CellOp { when: logged.when.in_step(self.step), to: logged.to, ..member(OpKind::EarlierMove) };
            self.outbox.multicast(shards, earlier_move);
        }
        self.outbox.push_with(home, || member(OpKind::Member));
        if shards != ShardSet::one(home) {
            self.outbox.multicast(shards.without(ShardSet::one(home)), member(OpKind::Halo));
        }
    }
}
