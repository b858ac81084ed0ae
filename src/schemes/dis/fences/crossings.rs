//! Finds the objects that pass through a fence between two reports, for the fences that have `cross`.

use super::Fences;
use crate::dssp::{LogicalTime, Outbox, QueryChange, QueryNo};
use crate::geometry::{Point, Space};
use crate::model::{Attrs, Id, OwnClock, Span, Time};
use crate::schemes::dis::store::ObjectShard;
use crate::schemes::id_table::Slot;
use crate::schemes::query::{Notice, Passage, answer_hash};
use hashbrown::HashSet;

/// The passes of the open step are sorted, and their repeats dropped, whenever there may be this many more repeats.
const FEW_PASSES: usize = 1 << 12;

/// An object's way from one report to the next.
pub(in crate::schemes::dis) struct Leg<'a> {
    pub slot: Slot,
    pub id: &'a Id,
    pub from: Point,
    pub to: Point,
    pub clock: OwnClock,
    /// Its own time when the step began, and after the timers before that. A window must be open already then.
    pub began: Time,
    /// The attributes after it.
    pub attrs: &'a Attrs,
    /// Whether no report has changed the object before in this step, and this one leaves the attributes alone that
    /// filters read.
    pub is_only_change: bool,
}

/// A leg of the open step that has met a fence.
struct Pass {
    no: QueryNo,
    slot: Slot,
    object: Id,
    end: Point,
    lag: Span,
}

#[derive(Default)]
pub(super) struct Crossings {
    passes: Vec<Pass>,
    /// How many passes there were when the repeats were last dropped.
    distinct_passes: usize,
    /// The objects whose attributes a `set` has changed in the open step.
    changed_by_set: HashSet<Slot>,
    /// Room to work in: the fences near a leg.
    near: Vec<QueryNo>,
}

impl Crossings {
    /// Keeps the first pass of each object through each fence.
    fn drop_repeats(&mut self) {
        self.passes.sort_by_key(|pass| (pass.no, pass.slot));
        self.passes.dedup_by_key(|pass| (pass.no, pass.slot));
        self.distinct_passes = self.passes.len();
    }
}

impl Fences {
    #[inline(always)]
    pub fn tells_crossings(&self) -> bool {
        self.index.telling_crossings > 0
    }

    /// Whether the open step must be closed here even if nothing else has happened in it.
    #[inline(always)]
    pub fn has_open_crossings(&self) -> bool {
        !self.crossings.passes.is_empty() || !self.crossings.changed_by_set.is_empty()
    }

    pub fn note_set(&mut self, slot: Slot) {
        if self.tells_crossings() {
            self.crossings.changed_by_set.insert(slot);
        }
    }

    #[inline(never)]
    pub fn look_for_crossings(&mut self, space: Space, leg: &Leg) {
        self.index.make_current();
        let Fences { index, crossings, .. } = self;
        // An object that began the step inside a fence was a member, or else it fails the filter.
        let starts_the_step = leg.is_only_change && !crossings.changed_by_set.contains(&leg.slot);
        let (line, beyond_antimeridian) = space.way_between(leg.from, leg.to);
        let lines = || [line].into_iter().chain(beyond_antimeridian);
        crossings.near.clear();
        for shelf in index.shelves.iter().filter(|shelf| shelf.kind.tells_crossings) {
            let Some(layer) = index.layout.layer_in(shelf.kind.set, leg.attrs) else { continue };
            for line in lines() {
                shelf.table.visit_along(layer, line, &mut |no| crossings.near.push(no));
            }
            // A line that meets no edge lies wholly outside or wholly inside, and so one end tells.
            for end in [leg.from, leg.to]
                .into_iter()
                .take(usize::from(!starts_the_step) + 2 * beyond_antimeridian.iter().len())
            {
                shelf.table.visit_boxes(shelf.table.locate(layer, [end; 2]).0[0], |no| crossings.near.push(no));
            }
        }
        crossings.near.sort_unstable();
        crossings.near.dedup();
        for &no in &crossings.near {
            let query = index.query(no);
            let shape = query.fence().expect("only fences are filed");
            let is_settled = starts_the_step && shape.holds(leg.from);
            let is_closed = query.has_window_for_each_object()
                && !(query.is_active_at(leg.began) && query.is_active_at(leg.clock.heard));
            if !is_settled && !is_closed && query.filter().matches(leg.attrs) && lines().any(|line| shape.touches(line))
            {
                crossings.passes.push(Pass {
                    no,
                    slot: leg.slot,
                    object: leg.id.clone(),
                    end: leg.to,
                    lag: leg.clock.lag,
                });
            }
        }
        if crossings.passes.len() > 2 * crossings.distinct_passes + FEW_PASSES {
            crossings.drop_repeats();
        }
    }

    /// Tells QueryPE of the objects that have met a fence in a step and are not in it now. Only that knows whether they
    /// were members before, or are still held by a margin. `changes` are those of the step.
    pub fn tell_crossings(
        &mut self,
        when: LogicalTime,
        changes: &[QueryChange],
        store: &ObjectShard,
        notices: &mut Outbox<Notice>,
    ) {
        let crossings = &mut self.crossings;
        let changed: HashSet<QueryNo> = changes.iter().map(|change| change.no).collect();
        crossings.drop_repeats();
        for Pass { no, slot, object, end, lag } in crossings.passes.drain(..).filter(|pass| !changed.contains(&pass.no))
        {
            let (query, now) = (self.index.query(no), store.objects[slot].at);
            let is_inside = query.fence().is_some_and(|shape| shape.holds(now));
            if !(is_inside && query.filter().matches(store.attrs.for_filters(slot))) {
                let at = if now.is_somewhere() { now } else { end };
                notices
                    .route(answer_hash(query.hash, Id::EMPTY), Notice::Passage(Passage { when, no, object, at, lag }));
            }
        }
        crossings.distinct_passes = 0;
        crossings.changed_by_set = HashSet::new();
    }
}
