//! CellPE's part in a step join: it finds the pairs of members whose level has changed, and when that happened.

use super::strips::{Keyed, Sweep};
use crate::dssp::{LogicalTime, QueryNo};
use crate::geometry::{Disc, Kernels, Level, Point, Space};
use crate::model::Id;
use crate::schemes::dis::messages::{CellOp, OpKind};
use hashbrown::HashMap;

/// The members of one query in one step.
pub(in crate::schemes::dis) struct StepJoin<'a> {
    pub no: QueryNo,
    members: Vec<Keyed<'a>>,
    /// The moves before the last of those that made several, by the id and time of the member.
    waypoints: HashMap<(&'a Id, LogicalTime), &'a [CellOp]>,
    drift: f64,
    /// Whether any of its ops has something to free.
    pub owns_memory: bool,
}

/// The net change of level between two objects.
pub(in crate::schemes::dis) struct PairChange<'a> {
    pub ids: [&'a Id; 2],
    pub levels: [Level; 2],
    /// The time of the last move that changed the level.
    pub when: LogicalTime,
    /// Where the two were after that move. One that went with it is where it was last.
    pub positions: [Point; 2],
}

/// Takes the earliest join off the front of the senders' batches, unless it is of a step after `last_step`.
pub(in crate::schemes::dis) fn take_next_join<'a>(
    batches: &mut [&'a [CellOp]],
    last_step: usize,
) -> Option<StepJoin<'a>> {
    let join_of = |op: &CellOp| (op.when.step(), op.target);
    let next =
        batches.iter().filter_map(|ops| ops.first()).map(join_of).min().filter(|&(step, _)| step <= last_step)?;
    let mut join =
        StepJoin { no: next.1, members: Vec::new(), waypoints: HashMap::new(), drift: 0.0, owns_memory: false };
    for ops in batches {
        let (taken, rest) = ops.split_at(ops.partition_point(|op| join_of(op) == next));
        join.add(taken);
        *ops = rest;
    }
    Some(join)
}

impl<'a> StepJoin<'a> {
    fn add(&mut self, ops: &'a [CellOp]) {
        self.members.reserve(ops.len());
        let mut first_waypoint = 0;
        for (index, op) in ops.iter().enumerate().filter(|(_, op)| op.kind != OpKind::Waypoint) {
            if first_waypoint < index {
                self.waypoints.insert((&op.id, op.when), &ops[first_waypoint..index]);
            }
            first_waypoint = index + 1;
            if op.leaves && op.enters {
                self.drift = self.drift.max((op.to.x - op.from.x).abs().max((op.to.y - op.from.y).abs()));
            }
            self.owns_memory |= op.owns_memory();
            self.members.push((0, op));
        }
    }

    /// Visits the changes that this shard must tell of, until `visit` gives false.
    #[inline(always)]
    pub fn find_changes(
        mut self,
        kernels: Kernels,
        space: Space,
        (radius, margin): (f64, f64),
        mut visit: impl FnMut(PairChange<'a>) -> bool,
    ) {
        let sweep = Sweep { space, radius, margin, drift: self.drift };
        let track = |member: &'a CellOp| {
            let waypoints =
                if self.waypoints.is_empty() { None } else { self.waypoints.get(&(&member.id, member.when)) };
            Track { member, waypoints: waypoints.copied().unwrap_or_default(), last: Some(member) }
        };
        sweep.run(
            kernels,
            &mut self.members,
            #[inline(always)]
            |one, [before, after], other| {
                let levels = [before.level(other.from), after.level(other.to)];
                if levels[0] == levels[1] || !is_told_here(one, other, levels) {
                    return true;
                }
                let level = |[center, at]: [Point; 2]| Disc::new(space, center, radius, margin).level(at);
                let (when, positions) = find_last_change([track(one), track(other)], levels[1], level);
                visit(PairChange { ids: [&one.id, &other.id], levels, when, positions })
            },
        );
    }
}

/// Two objects may meet in several shards, and as several members. Their change is told by the members that count
/// when they are first in reach, in the home shard of the one with the lesser id.
#[inline(always)]
fn is_told_here(one: &CellOp, other: &CellOp, levels: [Level; 2]) -> bool {
    let do_both_count = if levels[0] == Level::Out { one.enters & other.enters } else { one.leaves & other.leaves };
    let is_home = match (one.kind, other.kind) {
        (OpKind::Member, OpKind::Member) => true,
        (OpKind::Member, _) => one.id < other.id,
        (_, OpKind::Member) => other.id < one.id,
        _ => false,
    };
    do_both_count && is_home
}

/// An object's moves in the step, which are undone from the last to the first.
struct Track<'a> {
    member: &'a CellOp,
    /// The last move that has not been undone, and those before it.
    last: Option<&'a CellOp>,
    waypoints: &'a [CellOp],
}

impl Track<'_> {
    #[inline(always)]
    fn position(&self) -> Point {
        self.last.map_or(self.member.from, |last| last.to)
    }

    /// The time of its last move. That of a member which stood still comes before all records.
    #[inline(always)]
    fn time(&self) -> Option<LogicalTime> {
        self.last.map(|last| last.when)
    }
}

/// Undoes the moves of two objects until their level is no longer the final one, and gives the time and the positions
/// of that move. The level at the start of the step must be another.
#[inline(always)]
fn find_last_change(
    mut tracks: [Track; 2],
    final_level: Level,
    level: impl Fn([Point; 2]) -> Level,
) -> (LogicalTime, [Point; 2]) {
    loop {
        let mover = usize::from(tracks[1].time() > tracks[0].time());
        let when = tracks[mover].time().expect("the level differs once all moves are undone");
        let mut positions = tracks.each_ref().map(Track::position);
        tracks[mover].last = tracks[mover].waypoints.split_off_last();
        if level(tracks.each_ref().map(Track::position)) != final_level {
            if !positions[mover].is_somewhere() {
                positions[mover] = tracks[mover].position();
            }
            return (when, positions);
        }
    }
}
