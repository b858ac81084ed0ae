//! EntrancePE, keyed by object: keeps each object's last report, drops stale ones, and expires the silent.

mod commands;
mod lines;
mod routes;
mod rows;

use super::attributes::AttrStore;
use super::boundary_filter::{BoundaryFilter, NearMove, NearMoves, Verdict};
use super::crossings::Crossings;
use super::event_attrs::EventAttrs;
use super::expiry::ExpiryQueue;
use super::layout::Layout;
use super::messages::{CellOp, KnnInput};
use super::objects::{Object, Objects};
use super::router::ObjectChange;
use super::shared::{IndexChanges, ObjectShard, SharedShard};
use super::step_join::may_have_moves;
use crate::dssp::{
    AnyPe, Counters, Epoch, Firing, InputPe, LogicalTime, Message, NoParams, Outbox, PartitionKey, PeKind, QueryChange,
    Role, ShardSetup, StaleRow, Step, TooFastRow, params,
};
use crate::geometry::{Kernels, Point, Space};
use crate::model::{Attrs, Feature, Id, Reason, Row, Span, Time};
use crate::schemes::counters::SWITCHES;
use crate::schemes::{id_table::Slot, query::ExitCause, query::Notice};
use hashbrown::HashMap;
use routes::Routes;
use rows::OwnRow;
use std::{collections::VecDeque, mem, ops::Range, sync::Arc};

/// How long a removal keeps older reports out.
const TOMBSTONE_LIFETIME: Span = Span::from_micros(3_600_000_000);
/// Only about this many removals are remembered, since a clock that stands still would end none.
const MOST_TOMBSTONES: usize = 1 << 20;

pub(in crate::schemes) static ENTRANCE: PeKind = PeKind {
    name: "entrance",
    role: Role::Server,
    keys: &[PartitionKey::OBJECT],
    needs: &["records", <Arc<Layout>>::STREAM],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[CellOp::STREAM, KnnInput::STREAM, Notice::STREAM],
    honours: &[Feature::Ttl, Feature::EventAttrs, Feature::Cross, Feature::SkipFasterThan],
    is_active: |_| true,
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| AnyPe::reading_input(EntrancePe::new(setup))))
    },
};

struct EntrancePe {
    space: Space,
    skip_faster_than: Option<f64>,
    shard: usize,
    shards: usize,
    /// Between epochs this has the objects and their attributes, for readers. They are here only during a firing.
    shared: SharedShard,
    objects: Objects,
    attr_store: AttrStore,
    index_changes: IndexChanges,
    event_attrs: EventAttrs,
    /// The slots whose objects the cells have yet to get under this layout.
    unfiled: Range<Slot>,
    expiry: Option<ExpiryQueue>,
    /// The removed objects that are remembered, and until when.
    tombstones: HashMap<Slot, Time>,
    /// The tombstones in order of time. An entry is void if its object has come back.
    tombstone_queue: VecDeque<(Time, Slot)>,
    /// The objects that went in the open step and have not come back.
    gone: HashMap<Id, Reason>,
    boundary_filter: BoundaryFilter,
    near_moves: NearMoves,
    crossings: Crossings,
    routes: Routes,
    notices: Outbox<Notice>,
    rows: Vec<OwnRow>,
    stale_rows: Vec<StaleRow>,
    too_fast_rows: Vec<TooFastRow>,
}

impl InputPe for EntrancePe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        let shared = self.shared.clone();
        let mut shard = shared.0.write();
        shard.begin_epoch(&mut self.index_changes);
        self.swap_objects(&mut shard);
        self.apply_epoch(epoch, firing);
        self.swap_objects(&mut shard);
        shard.end_epoch(&mut self.index_changes);
    }
}

impl EntrancePe {
    fn swap_objects(&mut self, shard: &mut ObjectShard) {
        mem::swap(&mut self.objects, &mut shard.objects);
        mem::swap(&mut self.attr_store, &mut shard.attr_store);
    }

    fn apply_epoch(&mut self, epoch: &Epoch, firing: &mut Firing) {
        if let Some(layout) = firing.take_joined::<Arc<Layout>>().pop() {
            if layout.version != self.routes.router.layout.version {
                // The cells and the replicas drop everything for a new layout.
                let needs_objects = layout.plan.lists_objects || layout.has_replicas();
                self.unfiled = if needs_objects { 0..self.objects.end() } else { 0..0 };
            }
            self.routes.follow_layout(layout, &self.objects);
        }
        self.routes.begin_epoch(epoch.carried == 0, &self.objects, firing.counters);
        if self.attr_store.follow_queries(&epoch.changes, firing.counters) {
            self.refresh_filtered_attrs();
        }
        self.event_attrs.begin_epoch(&epoch.changes, &self.objects, &self.attr_store);
        self.file_objects(epoch.backfill_quota.unwrap_or(usize::MAX));
        if let Some(command) = firing.timeline.command {
            self.run_command(command, epoch.steps[0].clock, firing);
        }
        let (layout, has_crossings) = (&self.routes.router.layout, self.crossings.is_in_use());
        self.boundary_filter.begin_epoch(layout, &epoch.changes, self.objects.len(), has_crossings);
        let is_command = firing.timeline.command.is_some();
        let counters = &mut *firing.counters;
        Kernels::detect().within(
            #[inline(always)]
            |_| self.take_steps(epoch, is_command, counters),
        );
        self.finish_near_moves(epoch, counters);
        self.routes.router.nearest.flush();
        firing.emit(mem::take(&mut self.attr_store.refused));
        firing.send(&mut self.routes.router.ops);
        firing.send(&mut self.routes.move_log.members);
        firing.send(&mut self.routes.router.nearest.inputs);
        firing.send(&mut self.notices);
        firing.emit(mem::take(&mut self.stale_rows));
        firing.emit(mem::take(&mut self.too_fast_rows));
    }

    fn finish_near_moves(&mut self, epoch: &Epoch, counters: &mut Counters) {
        if !self.boundary_filter.is_in_use() {
            return;
        }
        self.near_moves.test_all(&mut self.boundary_filter, &epoch.block);
        for (shard, changes) in self.near_moves.changes.take_batches() {
            self.notices.push(shard, Notice::Changes(changes));
        }
        if self.near_moves.tested > 0 {
            counters.add(SWITCHES, "move tested at the entrance", mem::take(&mut self.near_moves.tested));
        }
    }
}

impl EntrancePe {
    fn new(setup @ &ShardSetup { settings, shard, shards, .. }: &ShardSetup) -> EntrancePe {
        EntrancePe {
            space: settings.space,
            skip_faster_than: settings.skip_faster_than,
            crossings: Crossings::new(settings.space),
            too_fast_rows: Vec::new(),
            shard,
            shards,
            shared: SharedShard::default(),
            index_changes: IndexChanges::default(),
            event_attrs: EventAttrs::default(),
            objects: Objects::default(),
            attr_store: AttrStore::default(),
            unfiled: 0..0,
            expiry: settings.ttl.map(ExpiryQueue::new),
            tombstones: HashMap::new(),
            tombstone_queue: VecDeque::new(),
            gone: HashMap::new(),
            boundary_filter: BoundaryFilter::default(),
            near_moves: NearMoves::new(setup.outbox::<Notice>().for_other_messages()),
            routes: Routes::new(setup),
            notices: setup.outbox(),
            rows: Vec::new(),
            stale_rows: Vec::new(),
        }
    }

    /// Applies this shard's rows step by step, and skips the steps that have nothing for it.
    #[inline(always)]
    fn take_steps(&mut self, epoch: &Epoch, is_command: bool, counters: &mut Counters) {
        let mut rows = self.own_rows(epoch);
        let mut next = 0;
        let mut changes = &epoch.changes[..];
        let mut step = 0;
        while let Some(&Step { clock, .. }) = epoch.steps.get(step) {
            self.forget_tombstones(clock);
            next = self.apply_rows_of_step(epoch, step, &mut rows, next, counters);
            // A plain fence needs nothing at the end of its step, so that step may be skipped.
            while changes.first().is_some_and(|change| change.is_plain) {
                changes = &changes[1..];
            }
            let next_change = changes.first().map_or(usize::MAX, |change| change.step);
            let has_work =
                || next_change == step || self.has_notices() || self.expires_by(clock) || self.routes.has_step_joins();
            if step < epoch.closed && has_work() {
                // The events of a command are not published, so nothing may expire in one.
                let clock = if is_command { Time::NONE } else { clock };
                self.close_step(epoch, step, clock, QueryChange::take_step(&mut changes, step), counters);
            }
            step = self.next_step_with_work(epoch, step, rows[next].row, next_change);
        }
        self.rows = rows;
        // A step that is skipped has ended too.
        if epoch.closed > 0 {
            self.routes.begin_step();
        }
    }

    /// Applies the rows from `rows[next]` on that belong to a step, and gives the index after them.
    #[inline(always)]
    fn apply_rows_of_step(
        &mut self,
        epoch: &Epoch,
        step: usize,
        rows: &mut [OwnRow],
        mut next: usize,
        counters: &mut Counters,
    ) -> usize {
        let Step { clock, end, .. } = epoch.steps[step];
        let first_row = epoch.rows_of(step).start;
        let first_time = epoch.time_of_first_row(step);
        while let Some(window) = rows[next..].first_chunk_mut()
            && window[0].row < end
        {
            let own = window[0];
            self.prefetch_ahead(epoch, window, next);
            self.apply(epoch, first_time.later(own.row as usize - first_row), clock, own, next, counters);
            next += 1;
        }
        next
    }

    /// In a feed each record is a step, and most steps are another shard's.
    #[inline(always)]
    fn next_step_with_work(&self, epoch: &Epoch, step: usize, next_row: u32, next_change: usize) -> usize {
        let busy = epoch.step_of(next_row, step).min(next_change).max(step + 1);
        if self.expires_by(epoch.steps[busy - 1].clock) || self.routes.has_step_joins() { step + 1 } else { busy }
    }

    /// Whether anything has happened in the open step that QueryPE must hear of at its end.
    #[inline(always)]
    fn has_notices(&self) -> bool {
        !self.gone.is_empty()
            || !self.routes.focal_queries.ended.is_empty()
            || self.event_attrs.has_notices()
            || self.crossings.has_open_work()
    }

    #[inline(always)]
    fn expires_by(&self, clock: Time) -> bool {
        self.expiry.as_ref().is_some_and(|expiry| expiry.has_expired(clock))
    }

    #[inline(always)]
    fn apply(
        &mut self,
        epoch: &Epoch,
        when: LogicalTime,
        clock: Time,
        OwnRow { row, hash, likely }: OwnRow,
        number: usize,
        counters: &mut Counters,
    ) {
        let row = row as usize;
        let (&Row { ref id, at: to }, t) = (&epoch.block.rows()[row], epoch.block.times()[row]);
        let found =
            if to.is_somewhere() { self.objects.find_likely(likely, hash, id) } else { self.objects.find(hash, id) };
        let slot = match found {
            Some(slot) => slot,
            None if to.is_somewhere() => self.objects.insert(hash, id.clone()),
            // The removal of something unknown, or a record that is not about an object.
            None => return,
        };
        if !to.is_somewhere() && epoch.block.rows()[row].is_set() {
            return self.apply_set(epoch, when, slot, row, counters);
        }
        let object = &mut self.objects[slot];
        if t != Time::NONE && t < object.t {
            self.drop_stale(row - epoch.start, counters);
            return;
        }
        let from = object.at;
        if !to.is_somewhere() {
            if from.is_somewhere() {
                object.t = object.t.max(t);
                self.remove_from_space(slot, when, Reason::Removed, counters);
                self.remember_removal(slot, clock);
            }
            return;
        }
        let last_t = object.t;
        if self.skip_faster_than.is_some_and(|limit| lines::is_too_fast(self.space, limit, object, to, t)) {
            counters.too_fast += 1;
            self.too_fast_rows.push(TooFastRow((row - epoch.start) as u32));
            return;
        }
        object.at = to;
        object.t = object.t.max(t);
        counters.positions += 1;
        self.index_changes.note_change(slot);
        if !from.is_somewhere() {
            counters.objects += 1;
            self.index_changes.note_presence(id, true);
            if !self.tombstones.is_empty() {
                self.tombstones.remove(&slot);
            }
            if !self.gone.is_empty() && self.gone.remove(id).is_some() {
                self.event_attrs.note_return(id);
            }
        }
        if let Some(expiry) = &mut self.expiry {
            expiry.renew(slot, clock);
        }
        let has_new_attrs = !epoch.block.attrs(row).is_empty() && self.change_attrs(epoch, slot, row, counters);
        let mut is_skipped = !has_new_attrs;
        if has_new_attrs {
            self.route_change_of_attrs(when, slot, from);
        } else if from != to {
            let verdict = self.boundary_filter.judge(number, from, to);
            is_skipped = matches!(verdict, Verdict::Skip);
            if let Verdict::TestListed = verdict {
                let attrs = self.objects.attrs(slot);
                let near_move = || NearMove { when, row: row as u32, ends: [from, to], attrs: attrs.clone() };
                self.near_moves.push(&mut self.boundary_filter, &epoch.block, near_move);
            }
            let is_for_cells = matches!(verdict, Verdict::SendToCells);
            if is_for_cells || self.routes.router.layout.has_replicas() || self.routes.logs_moves() {
                let change = ObjectChange { when, id, from, to, attrs: self.objects.attrs(slot), old_attrs: None };
                self.routes.send(slot, &change, is_for_cells);
            }
        }
        if self.crossings.is_in_use() && from.is_somewhere() {
            // All records of a step have one time, and a record without one is a step alone.
            let is_first_report = t == Time::NONE || t != last_t;
            self.look_for_crossings(slot, from, is_first_report && !has_new_attrs, is_skipped);
        }
    }

    #[inline(never)]
    fn apply_set(&mut self, epoch: &Epoch, when: LogicalTime, slot: Slot, row: usize, counters: &mut Counters) {
        let at = self.objects[slot].at;
        self.index_changes.note_change(slot);
        if at.is_somewhere() && self.change_attrs(epoch, slot, row, counters) {
            self.route_change_of_attrs(when, slot, at);
            self.crossings.note_set(slot);
        }
    }

    /// Makes a row's changes of attribute. True if filters read any of those that changed.
    #[inline]
    fn change_attrs(&mut self, epoch: &Epoch, slot: Slot, row: usize, counters: &mut Counters) -> bool {
        let is_filtered = self.attr_store.apply(slot, epoch, row, counters);
        if self.event_attrs.is_in_use() {
            self.event_attrs.note_change(&self.objects[slot].id, epoch.block.attrs(row), self.attr_store.get(slot));
        }
        is_filtered
    }

    /// Tells the cells of an object that has come from `from`, and has other attributes for the filters now.
    #[inline]
    fn route_change_of_attrs(&mut self, when: LogicalTime, slot: Slot, from: Point) {
        let old_attrs = self.objects.replace_attrs(slot, self.attr_store.filtered(slot));
        let (Object { id, at, .. }, attrs) = (&self.objects[slot], self.objects.attrs(slot));
        let change = ObjectChange { when, id, from, to: *at, attrs, old_attrs: Some(&old_attrs) };
        self.routes.send(slot, &change, true);
    }

    #[cold]
    fn drop_stale(&mut self, row_of_epoch: usize, counters: &mut Counters) {
        counters.stale += 1;
        self.stale_rows.push(StaleRow(row_of_epoch as u32));
    }

    /// Gives the cells the attributes that filters have just begun to read. No answer changes by that, since those
    /// filters come later in the epoch.
    fn refresh_filtered_attrs(&mut self) {
        for slot in 0..self.attr_store.end() {
            let attrs = self.attr_store.filtered(slot);
            if attrs == *self.objects.attrs(slot) {
                continue;
            }
            let old_attrs = self.objects.replace_attrs(slot, attrs);
            if !self.unfiled.contains(&slot) {
                let Object { id, at, .. } = &self.objects[slot];
                let (when, attrs) = (LogicalTime::RELOAD_OBJECTS, self.objects.attrs(slot));
                let change = ObjectChange { when, id, from: *at, to: *at, attrs, old_attrs: Some(&old_attrs) };
                self.routes.refile(slot, &change);
            }
        }
    }

    /// Takes an object out of space, and leaves its slot.
    fn remove_from_space(&mut self, slot: Slot, when: LogicalTime, reason: Reason, counters: &mut Counters) {
        self.index_changes.note_change(slot);
        self.index_changes.note_presence(&self.objects[slot].id, false);
        self.event_attrs.note_removal(&self.objects[slot].id, self.attr_store.get(slot));
        self.attr_store.set(slot, Attrs::default());
        let attrs = self.objects.replace_attrs(slot, Attrs::default());
        let object = &mut self.objects[slot];
        let change =
            ObjectChange::disappearance(when, &object.id, mem::replace(&mut object.at, Point::NOWHERE), &attrs);
        self.routes.send(slot, &change, true);
        self.gone.insert(object.id.clone(), reason);
        counters.objects -= 1;
    }

    #[inline(always)]
    fn forget_tombstones(&mut self, clock: Time) {
        while let Some(&(until, slot)) = self.tombstone_queue.front()
            && (until <= clock || self.tombstone_queue.len() * self.shards > MOST_TOMBSTONES)
        {
            self.tombstone_queue.pop_front();
            if self.tombstones.get(&slot) == Some(&until) {
                self.tombstones.remove(&slot);
                self.objects.remove(slot);
            }
        }
    }

    /// Ends a step: expires objects, has it joined, moves queries between focal objects, and tells QueryPE what has gone.
    #[inline]
    fn close_step(
        &mut self,
        epoch: &Epoch,
        step: usize,
        clock: Time,
        changes: &[QueryChange],
        counters: &mut Counters,
    ) {
        while let Some(slot) = self.expiry.as_mut().and_then(|expiry| expiry.pop_expired(clock)) {
            if self.objects[slot].at.is_somewhere() {
                self.remove_from_space(slot, LogicalTime::expiry(step), Reason::Expired, counters);
                self.objects.remove(slot);
                counters.expired += 1;
            }
        }
        if self.routes.logs_moves() && may_have_moves(epoch, step, self.expiry.is_some()) {
            self.routes.send_members(step, &self.objects);
        }
        self.routes.change_queries(changes, &self.objects);
        self.routes.begin_step();
        if !changes.is_empty() || self.crossings.has_open_work() {
            self.crossings.close_step(step, changes, &self.objects, &mut self.notices);
        }
        self.event_attrs.close_step(step, &mut self.notices);
        // The maps are replaced, since draining one takes time by its capacity, which the largest step has set.
        if !self.gone.is_empty() {
            for (id, reason) in mem::take(&mut self.gone) {
                self.notices.broadcast(Notice::Exit(ExitCause { step, no: None, id, reason }));
            }
        }
        if !self.routes.focal_queries.ended.is_empty() {
            for ((no, id), hash) in mem::take(&mut self.routes.focal_queries.ended) {
                self.notices.route(hash, Notice::Exit(ExitCause { step, no: Some(no), id, reason: Reason::Ended }));
            }
        }
    }

    fn remember_removal(&mut self, slot: Slot, clock: Time) {
        // No report is older than one that has no time. Such a removal is also a step of its own.
        if self.objects[slot].t == Time::NONE {
            return self.objects.remove(slot);
        }
        self.tombstones.insert(slot, clock.plus(TOMBSTONE_LIFETIME));
        self.tombstone_queue.push_back((clock.plus(TOMBSTONE_LIFETIME), slot));
    }

    /// Sends up to `most` of the objects that the cells lack. All must be there before the next move.
    fn file_objects(&mut self, most: usize) {
        for slot in self.unfiled.by_ref().take(most).filter(|&slot| self.objects[slot].at.is_somewhere()) {
            let (Object { id, at, .. }, attrs) = (&self.objects[slot], self.objects.attrs(slot));
            self.routes.refile(slot, &ObjectChange::appearance(LogicalTime::RELOAD_OBJECTS, id, *at, attrs));
        }
    }
}
