//! What EntrancePE makes of the line from an object's last report to its new one.

use super::EntrancePe;
use crate::geometry::{Point, Space};
use crate::model::Time;
use crate::schemes::dis::{crossings::Move, objects::Object};
use crate::schemes::id_table::Slot;

/// Whether a report is later than the object's last, and could be reached from that only above a speed.
#[inline(never)]
pub(super) fn is_too_fast(space: Space, limit: f64, last: &Object, to: Point, t: Time) -> bool {
    if last.t == Time::NONE || t <= last.t || !last.at.is_somewhere() {
        return false;
    }
    let range = limit * (t.micros().abs_diff(last.t.micros()) as f64 / 1e6);
    // No way is longer than the one along the axes, and that needs no trigonometry.
    let longest_way = ((to.x - last.at.x).abs() + (to.y - last.at.y).abs()) * space.unit();
    longest_way > range && space.distance(last.at, to) > range
}

impl EntrancePe {
    /// Tests the move that has just brought an object from `from`. `is_only_change` says that no report has changed the
    /// object before in this step, and that this one leaves the attributes alone that filters read.
    #[inline(never)]
    pub(super) fn look_for_crossings(&mut self, slot: Slot, from: Point, is_only_change: bool, is_held_back: bool) {
        let Object { id, at: to, .. } = &self.objects[slot];
        let starts_the_step = is_only_change && !self.crossings.was_set_in_step(slot);
        if starts_the_step && is_held_back {
            // The whole line is then outside each fence, or inside one that the object began the step in.
            let wraps = self.space.way_between(from, *to).1.is_some();
            if from == *to || !wraps && self.boundary_filter.is_clear_between(from, *to) {
                return;
            }
        }
        self.crossings.test_move(&Move { slot, id, from, to: *to, attrs: self.objects.attrs(slot), starts_the_step });
    }
}
