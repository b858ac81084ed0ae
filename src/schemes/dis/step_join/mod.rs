//! Serves an `each` circle by one self-join at the end of each step, in place of a probe for each move.
//!
//! That is cheaper while much of the fleet reports in every step, and the cells need no lists for it. EntrancePE logs
//! the step's moves, and at its end sends every object, with its positions before and after, to the shards near it.
//! Each shard sweeps its *members* for the pairs whose level differs, and then forgets them. QueryPE gets the sum of
//! what the probes would have told it, so the events are the same.

mod move_log;
mod pairs;
mod strips;

pub(super) use move_log::MoveLog;
pub(super) use pairs::{PairChange, StepJoin};

use super::messages::CellOp;
use crate::dssp::Epoch;
use crate::geometry::{Point, Rect, Space};
use crate::model::{CompiledQuery, Filter, Form};

/// The radius and margin of a query that a step join can serve, added up.
pub(super) fn joinable_reach(query: &CompiledQuery) -> Option<f64> {
    let Form::Circle { radius, margin } = query.form else { return None };
    let is_unfiltered = query.options().each.as_ref().is_some_and(Filter::is_empty) && query.filter().is_empty();
    is_unfiltered.then_some(radius + margin)
}

/// False only if no shard has a move in this step. All shards must join a step or none, so they all ask this.
pub(super) fn may_have_moves(epoch: &Epoch, step: usize, has_ttl: bool) -> bool {
    has_ttl
        || step == 0 && (epoch.carried > 0 || epoch.restored().is_some())
        || epoch.block.first_object_row(epoch.rows_of(step)).is_some()
}

/// The position by which a member is routed and sorted. It is at or near each of the member's positions that count.
#[inline(always)]
fn anchor(member: &CellOp) -> Point {
    if member.enters { member.to } else { member.from }
}

/// A move that is longer than this along an axis is sent as two members, so that it widens no one's search.
#[inline(always)]
fn longest_drift(space: Space, reach: f64) -> f64 {
    reach / 4.0 / space.unit()
}

/// A box that holds the anchors of all neighbours of the members that are anchored in `anchors`, if no position that
/// counts is further than `drift` from its anchor along an axis.
#[inline(always)]
fn neighbourhood(space: Space, anchors: &Rect, reach: f64, drift: f64) -> Rect {
    space.box_within(&anchors.grown(drift, drift), reach).grown(drift, drift)
}
