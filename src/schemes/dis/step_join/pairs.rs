//! CellPE's part in a step join: it finds the pairs of members whose level has changed, and when that happened.

use super::strips::Sweep;
use crate::dssp::{LogicalTime, QueryNo};
use crate::geometry::{Disc, Kernels, Level, Point, Space};
use crate::model::Id;
use crate::schemes::dis::messages::{CellOp, OpKind};
use hashbrown::HashMap;

/// The members of one query in one step.
pub(in crate::schemes::dis) struct StepJoin<'a> {
    pub no: QueryNo,
    /// The members that each sender has sent.
    batches: Vec<&'a [CellOp]>,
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

impl<'a> StepJoin<'a> {
    /// Takes the earliest join off the front of the senders' batches, unless it is of a step after `last_step`.
    pub fn take_next(batches: &mut [&'a [CellOp]], last_step: usize) -> Option<StepJoin<'a>> {
        let join_of = |op: &CellOp| (op.when.step(), op.target);
        let next @ (step, no) = batches.iter().filter_map(|ops| ops.first()).map(join_of).min()?;
        if step > last_step {
            return None;
        }
        let take = |ops: &mut &'a [CellOp]| ops.split_off(..ops.partition_point(|op| join_of(op) == next));
        Some(StepJoin { no, batches: batches.iter_mut().filter_map(take).collect() })
    }

    /// Visits the changes that this shard must tell of, until `visit` gives false.
    #[inline(always)]
    pub fn find_changes(
        &self,
        kernels: Kernels,
        space: Space,
        (radius, margin): (f64, f64),
        mut visit: impl FnMut(PairChange<'a>) -> bool,
    ) {
        let mut sweep = Sweep::new(space, radius, margin, self.batches.iter().map(|ops| ops.len()).sum());
        // The earlier moves of those that made several, by the id and the time of the member.
        let mut earlier_moves = HashMap::<(&Id, LogicalTime), &[CellOp]>::new();
        for &ops in &self.batches {
            for track in ops.split_inclusive(|op| op.kind != OpKind::EarlierMove) {
                let (member, earlier) = track.split_last().expect("no piece is empty");
                if !earlier.is_empty() {
                    earlier_moves.insert((&member.id, member.when), earlier);
                }
                sweep.add(member);
            }
        }
        let track = |member: &'a CellOp| {
            let earlier = if earlier_moves.is_empty() { None } else { earlier_moves.get(&(&member.id, member.when)) };
            Track { member, last: Some(member), earlier_moves: earlier.copied().unwrap_or_default() }
        };
        sweep.run(
            kernels,
            #[inline(always)]
            |one, [before, after], other| {
                let levels = [before.level(other.from), after.level(other.to)];
                if levels[0] == levels[1] || !is_told_here(one, other, levels) {
                    return true;
                }
                let level = |center, at| Disc::new(space, center, radius, margin).level(at);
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
    earlier_moves: &'a [CellOp],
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
    level: impl Fn(Point, Point) -> Level,
) -> (LogicalTime, [Point; 2]) {
    loop {
        let mover = usize::from(tracks[1].time() > tracks[0].time());
        let when = tracks[mover].time().expect("the level differs once all moves are undone");
        let mut positions = [tracks[0].position(), tracks[1].position()];
        tracks[mover].last = tracks[mover].earlier_moves.split_off_last();
        if level(tracks[0].position(), tracks[1].position()) != final_level {
            if !positions[mover].is_somewhere() {
                positions[mover] = tracks[mover].position();
            }
            return (when, positions);
        }
    }
}
