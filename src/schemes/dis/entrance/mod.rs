//! EntrancePE, keyed by object: keeps each object's last report, drops stale ones, and expires the silent. It
//! tests each move against the fences, and passes it on to those PEs that have queries centred on objects.

mod commands;
mod routes;
mod rows;

use super::event_attrs::EventAttrs;
use super::expiry::ExpiryQueue;
use super::fences::{Fences, Leg, Move};
use super::layout::Layout;
use super::messages::{CellOp, KnnInput};
use super::router::ObjectChange;
use super::step_join::may_have_moves;
use super::store::{Object, ObjectShard, SharedShard};
use crate::dssp::{
    AnyPe, Counters, Epoch, Firing, InputPe, LogicalTime, Message, NoParams, Outbox, PartitionKey, PeKind, QueryChange,
    Role, ShardSetup, StaleRow, Step, TooFastRow, params,
};
use crate::geometry::{Kernels, Point, Space};
use crate::model::{Attrs, Feature, Id, Reason, Row, Span, Time};
use crate::schemes::{id_table::Slot, query::ExitCause, query::LevelChange, query::Notice};
use hashbrown::HashMap;
use routes::Routes;
use rows::OwnRow;
use std::{collections::VecDeque, mem, sync::Arc};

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
    gives: &[CellOp::STREAM, KnnInput::STREAM, LevelChange::STREAM, Notice::STREAM],
    honours: &[Feature::Ttl, Feature::EventAttrs, Feature::Cross, Feature::SkipFasterThan],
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
    /// Between epochs this has the objects, for readers. They are in `store` only during a firing.
    shared: SharedShard,
    store: ObjectShard,
    fences: Fences,
    event_attrs: EventAttrs,
    expiry: Option<ExpiryQueue>,
    /// The removed objects that are remembered, and until when.
    tombstones: HashMap<Slot, Time>,
    /// The tombstones in order of time. An entry is void if its object has come back.
    tombstone_queue: VecDeque<(Time, Slot)>,
    /// The objects that went in the open step and have not come back.
    gone: HashMap<Id, Reason>,
    routes: Routes,
    notices: Outbox<Notice>,
    rows: Vec<OwnRow>,
    stale_rows: Vec<StaleRow>,
    too_fast_rows: Vec<TooFastRow>,
}

impl InputPe for EntrancePe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        let shared = self.shared.clone();
        let mut lent = shared.0.write();
        mem::swap(&mut self.store, &mut lent);
        self.store.begin_epoch();
        self.begin_epoch(epoch, firing);
        if let Some(command) = firing.timeline.command {
            self.run_command(command, epoch.steps[0].clock, firing);
        }
        let (is_command, counters) = (firing.timeline.command.is_some(), &mut *firing.counters);
        Kernels::detect().within(
            #[inline(always)]
            |_| self.take_steps(epoch, is_command, counters),
        );
        self.end_epoch(firing);
        self.store.end_epoch();
        mem::swap(&mut self.store, &mut lent);
    }
}

impl EntrancePe {
    fn new(setup @ &ShardSetup { settings, shard, shards, .. }: &ShardSetup) -> EntrancePe {
        let routes = Routes::new(setup);
        EntrancePe {
            space: settings.space,
            skip_faster_than: settings.skip_faster_than,
            shard,
            shards,
            shared: SharedShard::default(),
            store: ObjectShard::default(),
            fences: Fences::new(setup, routes.router.layout.clone()),
            event_attrs: EventAttrs::default(),
            expiry: settings.ttl.map(ExpiryQueue::new),
            tombstones: HashMap::new(),
            tombstone_queue: VecDeque::new(),
            gone: HashMap::new(),
            routes,
            notices: setup.outbox(),
            rows: Vec::new(),
            stale_rows: Vec::new(),
            too_fast_rows: Vec::new(),
        }
    }

    fn begin_epoch(&mut self, epoch: &Epoch, firing: &mut Firing) {
        let layout = firing.take_joined::<Arc<Layout>>().pop().expect("each epoch begins with its layout");
        if layout.plan.fences_in_cells && !self.routes.router.layout.plan.fences_in_cells {
            self.store.release_tree();
        }
        self.fences.begin_epoch(&layout, firing);
        let has_new_filters = self.store.attrs.follow_queries(&epoch.changes, firing.counters);
        self.routes.follow_layout(layout, has_new_filters, &mut self.store);
        self.routes.begin_epoch(epoch.carried == 0, &self.store.objects, firing.counters);
        self.event_attrs.begin_epoch(&epoch.changes, &self.store);
    }

    fn end_epoch(&mut self, firing: &mut Firing) {
        self.fences.end_epoch(&self.store.objects, firing);
        self.routes.router.nearest.flush();
        firing.send(&mut self.routes.router.ops);
        firing.send(&mut self.routes.move_log.members);
        firing.send(&mut self.routes.router.nearest.inputs);
        firing.send(&mut self.notices);
        firing.emit(mem::take(&mut self.store.attrs.refused));
        firing.emit(mem::take(&mut self.stale_rows));
        firing.emit(mem::take(&mut self.too_fast_rows));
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
            self.prefetch_ahead(window, next);
            self.apply(epoch, first_time.later(own.row as usize - first_row), clock, own, counters);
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
            || self.fences.has_open_crossings()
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
        counters: &mut Counters,
    ) {
        let row = row as usize;
        let (&Row { ref id, at: to }, t) = (&epoch.block.rows()[row], epoch.block.times()[row]);
        let found = if to.is_somewhere() {
            self.store.objects.find_likely(likely, hash, id)
        } else {
            self.store.objects.find(hash, id)
        };
        let slot = match found {
            Some(slot) => slot,
            None if to.is_somewhere() => self.store.objects.insert(hash, id.clone()),
            // The removal of something unknown, or a record that is not about an object.
            None => return,
        };
        if !to.is_somewhere() && epoch.block.rows()[row].is_set() {
            return self.apply_set(epoch, when, slot, row, counters);
        }
        let object = &mut self.store.objects[slot];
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
        if self.skip_faster_than.is_some_and(|limit| is_too_fast(self.space, limit, object, to, t)) {
            counters.too_fast += 1;
            self.too_fast_rows.push(TooFastRow((row - epoch.start) as u32));
            return;
        }
        object.at = to;
        object.t = object.t.max(t);
        counters.positions += 1;
        self.store.note_change(slot);
        if !from.is_somewhere() {
            counters.objects += 1;
            self.store.note_presence(slot, true);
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
        let old_attrs =
            if epoch.block.attrs(row).is_empty() { None } else { self.change_attrs(epoch, slot, row, counters) };
        let has_new_attrs = old_attrs.is_some();
        if let Some(old_attrs) = old_attrs {
            self.tell_change_of_attrs(when, slot, from, old_attrs);
        } else if from != to {
            self.tell_move(when, slot, id, [from, to]);
        }
        if self.fences.tells_crossings() && from.is_somewhere() {
            // All records of a step have one time, and a record without one is a step alone.
            let is_only_change = (t == Time::NONE || t != last_t) && !has_new_attrs;
            let leg = Leg { slot, id, from, to, attrs: self.store.attrs.get(slot), is_only_change };
            self.fences.look_for_crossings(self.space, &leg);
        }
    }

    /// Tells the fences, the cells and NearestPE of an object that has moved or appeared, with the attributes it had.
    #[inline(always)]
    fn tell_move(&mut self, when: LogicalTime, slot: Slot, id: &Id, [from, to]: [Point; 2]) {
        if self.fences.is_watching() {
            let attrs = if self.fences.has_filters() { self.store.attrs.get(slot).clone() } else { Attrs::default() };
            let was_somewhere = from.is_somewhere();
            let (counts, ends) = ([was_somewhere, true], [if was_somewhere { from } else { to }, to]);
            self.fences.push(&self.store.objects, || Move { when, slot, counts, ends, attrs });
        }
        if self.routes.is_in_use() {
            let change = ObjectChange { when, id, from, to, attrs: self.store.objects.attrs(slot), old_attrs: None };
            self.routes.send(slot, &change);
        }
    }

    /// As [`tell_move`](Self::tell_move), for an object that the filters may say something else of now.
    #[inline(never)]
    fn tell_change_of_attrs(&mut self, when: LogicalTime, slot: Slot, from: Point, old_attrs: Attrs) {
        let ObjectShard { objects, attrs, .. } = &mut self.store;
        let to = objects[slot].at;
        if self.fences.is_watching() {
            if from.is_somewhere() {
                self.fences.push(objects, || Move {
                    when,
                    slot,
                    counts: [true, false],
                    ends: [from, to],
                    attrs: old_attrs,
                });
            }
            self.fences.push(objects, || Move {
                when,
                slot,
                counts: [false, true],
                ends: [to; 2],
                attrs: attrs.get(slot).clone(),
            });
        }
        if self.routes.is_in_use() {
            let old_attrs = objects.replace_attrs(slot, attrs.filtered(slot));
            let (id, attrs) = (&objects[slot].id, objects.attrs(slot));
            self.routes.send(slot, &ObjectChange { when, id, from, to, attrs, old_attrs: Some(&old_attrs) });
        }
    }

    #[inline(never)]
    fn apply_set(&mut self, epoch: &Epoch, when: LogicalTime, slot: Slot, row: usize, counters: &mut Counters) {
        let at = self.store.objects[slot].at;
        self.store.note_change(slot);
        if at.is_somewhere()
            && let Some(old_attrs) = self.change_attrs(epoch, slot, row, counters)
        {
            self.tell_change_of_attrs(when, slot, at, old_attrs);
            self.fences.note_set(slot);
        }
    }

    /// Makes a row's changes of attribute. If a filter may say something else now, it gives what filters read before.
    #[inline]
    fn change_attrs(&mut self, epoch: &Epoch, slot: Slot, row: usize, counters: &mut Counters) -> Option<Attrs> {
        let old_attrs = self.store.attrs.apply(slot, epoch, row, counters);
        if self.event_attrs.is_in_use() {
            self.event_attrs.note_change(
                &self.store.objects[slot].id,
                epoch.block.attrs(row),
                self.store.attrs.get(slot),
            );
        }
        old_attrs
    }

    #[cold]
    fn drop_stale(&mut self, row_of_epoch: usize, counters: &mut Counters) {
        counters.stale += 1;
        self.stale_rows.push(StaleRow(row_of_epoch as u32));
    }

    /// Takes an object out of space, and leaves its slot.
    fn remove_from_space(&mut self, slot: Slot, when: LogicalTime, reason: Reason, counters: &mut Counters) {
        self.store.note_change(slot);
        self.store.note_presence(slot, false);
        let ObjectShard { objects, attrs, .. } = &mut self.store;
        let from = mem::replace(&mut objects[slot].at, Point::NOWHERE);
        self.event_attrs.note_removal(&objects[slot].id, attrs.get(slot));
        if self.fences.is_watching() {
            self.fences.push(objects, || Move {
                when,
                slot,
                counts: [true, false],
                ends: [from; 2],
                attrs: attrs.get(slot).clone(),
            });
            // The slot may soon be another object's.
            self.fences.test_moves(objects);
        }
        attrs.set(slot, Attrs::default());
        let filtered = objects.replace_attrs(slot, Attrs::default());
        if self.routes.is_in_use() {
            self.routes.send(slot, &ObjectChange::disappearance(when, &objects[slot].id, from, &filtered));
        }
        self.gone.insert(objects[slot].id.clone(), reason);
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
                self.store.objects.remove(slot);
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
            if self.store.objects[slot].at.is_somewhere() {
                self.remove_from_space(slot, LogicalTime::expiry(step), Reason::Expired, counters);
                self.store.objects.remove(slot);
                counters.expired += 1;
            }
        }
        if self.routes.logs_moves() && may_have_moves(epoch, step, self.expiry.is_some()) {
            self.routes.send_members(step, &self.store.objects);
        }
        self.routes.change_queries(changes, &self.store.objects);
        self.routes.begin_step();
        if !changes.is_empty() {
            self.fences.change_queries(LogicalTime::queries(step), changes, &mut self.store);
        }
        if self.fences.has_open_crossings() {
            self.fences.tell_crossings(step, changes, &self.store, &mut self.notices);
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
        if self.store.objects[slot].t == Time::NONE {
            return self.store.objects.remove(slot);
        }
        self.tombstones.insert(slot, clock.plus(TOMBSTONE_LIFETIME));
        self.tombstone_queue.push_back((clock.plus(TOMBSTONE_LIFETIME), slot));
    }
}

/// Whether a report is later than the object's last, and could be reached from that only above a speed.
#[inline(never)]
fn is_too_fast(space: Space, limit: f64, last: &Object, to: Point, t: Time) -> bool {
    if last.t == Time::NONE || t <= last.t || !last.at.is_somewhere() {
        return false;
    }
    let range = limit * (t.micros().abs_diff(last.t.micros()) as f64 / 1e6);
    // No way is longer than the one along the axes, and that needs no trigonometry.
    let longest_way = ((to.x - last.at.x).abs() + (to.y - last.at.y).abs()) * space.unit();
    longest_way > range && space.distance(last.at, to) > range
}
