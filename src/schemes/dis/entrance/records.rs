//! Applies a report, a removal or a `set` to its object, and tells those who must know.

use super::EntrancePe;
use super::rows::OwnRow;
use super::silence::age_in;
use crate::dssp::{Counters, Epoch, LogicalTime, StaleRow};
use crate::geometry::Point;
use crate::model::{Attrs, Id, OwnClock, Reason, Row, Span, Time};
use crate::schemes::dis::fences::{Leg, Move};
use crate::schemes::dis::router::ObjectChange;
use crate::schemes::dis::store::ObjectShard;
use crate::schemes::id_table::Slot;
use crate::schemes::query::{Notice, Sighting};
use std::mem;

/// A report is *from the future* if its lag is less than this. True clocks are nearer to the machine's.
const FUTURE: Span = Span::from_micros(-2_000_000);

/// Whether a record is older than a last report from the future, and yet is nearer to that than to the clock. It is then
/// taken for a stale one of a device whose clock is fast, and otherwise for a true one after a wrong one.
#[inline(always)]
fn is_stale_in_the_future(last: OwnClock, t: Time, clock: Time) -> bool {
    last.lag < FUTURE && t < last.heard && clock.since(t).micros() < last.lag.micros() / 2
}

impl EntrancePe {
    #[inline(always)]
    pub(super) fn apply(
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
            return self.apply_set(epoch, when, clock, slot, row, counters);
        }
        let last = self.store.objects.own_clock(slot);
        if t != Time::NONE && (t < self.store.objects[slot].t || is_stale_in_the_future(last, t, clock)) {
            return self.drop_stale(row - epoch.start, counters);
        }
        if !to.is_somewhere() {
            return self.apply_removal(epoch, when, clock, slot, t, counters);
        }
        if self.skip_faster_than.is_some_and(|limit| self.is_too_fast(slot, limit, to, t, clock)) {
            counters.too_fast += 1;
            return;
        }
        let (mut own, mut stale_before) = (last.after_report(t, clock), self.store.objects[slot].t.max(t));
        let mut fences_view = None;
        if (own.lag != Span::ZERO) | (last.lag != Span::ZERO) {
            (own, stale_before, fences_view) = self.follow_late_record(epoch, when, clock, slot, t, counters);
        }

        let objects = &mut self.store.objects;
        let (from, arrived) = (objects[slot].at, objects.running_time(clock));
        if epoch.clocks.keeps_speeds && from.is_somewhere() {
            objects.begin_leg(slot, t);
        }
        objects[slot].at = to;
        objects.set_times(slot, stale_before, own, arrived);
        counters.positions += 1;
        self.store.note_change(slot);
        if !from.is_somewhere() {
            self.note_arrival(slot, id, counters);
        }
        let mut old_attrs = None;
        if !epoch.block.attrs(row).is_empty() {
            old_attrs = self.change_attrs(epoch, slot, row, own.heard, counters);
            self.store.attrs.forget_sets_until(slot, stale_before);
        }
        if self.store.attrs.has_views() {
            old_attrs = self.follow_age(slot, old_attrs.is_some());
        }
        let has_new_attrs = old_attrs.is_some() || fences_view.is_some();
        if let Some(old_attrs) = fences_view.or(old_attrs) {
            self.tell_change_of_attrs(when, slot, from, old_attrs);
        } else if from != to || self.fences.has_timers() {
            self.tell_move(when, slot, id, [from, to], own);
        }
        self.tell_sighting(when, slot);
        if self.fences.tells_crossings() && from.is_somewhere() {
            // All records of a step have one time, and a record without one is a step alone.
            let is_only_change = (t == Time::NONE || t != last.heard) && !has_new_attrs;
            let before_step = epoch.timeline().clock_before(when.step()).map_or(Time::NONE, |before| last.at(before));
            let began = before_step.max(own.heard.minus(Span::MICROSECOND)).min(own.heard);
            let attrs = self.store.attrs.for_filters(slot);
            self.fences
                .look_for_crossings(self.space, &Leg { slot, id, from, to, clock: own, began, attrs, is_only_change });
        }
    }

    #[inline(never)]
    fn note_arrival(&mut self, slot: Slot, id: &Id, counters: &mut Counters) {
        counters.objects += 1;
        self.store.note_presence(slot, true);
        self.silence.watch(slot, self.store.objects.arrived(slot), Span::ZERO);
        if !self.gone.is_empty() && self.gone.remove(id).is_some() {
            self.event_attrs.note_return(id);
        }
    }

    /// Fires the timers on the way to a record's time. It gives the object's clock after the record, the time before which
    /// records are stale then, and what [`catch_up`](Self::catch_up) gives.
    #[inline(never)]
    fn follow_late_record(
        &mut self,
        epoch: &Epoch,
        when: LogicalTime,
        clock: Time,
        slot: Slot,
        t: Time,
        counters: &mut Counters,
    ) -> (OwnClock, Time, Option<Attrs>) {
        let last = self.store.objects.own_clock(slot);
        let own = last.after_report(t, clock);
        if epoch.clocks.has_one_clock {
            return (OwnClock::punctual(own.heard), self.store.objects[slot].t.max(t), None);
        }
        let has_leapt = self.store.objects[slot].at.is_somewhere() && own.lag != last.lag;
        let fences_view = if has_leapt { self.catch_up(when, slot, own, clock, counters) } else { None };
        // A report from the future may be wrong. If a second follows, the first shows at least that its device was there.
        let certain = match (own.lag < FUTURE && t != Time::NONE, last.lag < FUTURE) {
            (false, _) => t,
            (true, true) => last.heard.plus(last.lag),
            (true, false) => Time::from_micros(i64::MIN),
        };
        (own, self.store.objects[slot].t.max(certain), fences_view)
    }

    /// Whether a report is later than the object's last, and could be reached from that only above a speed.
    #[inline(never)]
    fn is_too_fast(&self, slot: Slot, limit: f64, to: Point, t: Time, clock: Time) -> bool {
        let (last, heard) = (&self.store.objects[slot], self.store.objects.own_clock(slot).heard);
        if last.t == Time::NONE || t <= heard || !last.at.is_somewhere() {
            return false;
        }
        let range = limit * t.seconds_since(heard);
        // No way is longer than the one along the axes, and that needs no trigonometry.
        let longest_way = ((to.x - last.at.x).abs() + (to.y - last.at.y).abs()) * self.space.unit();
        longest_way > range && self.space.distance(last.at, to) > range && !self.expires_before(slot, t, clock)
    }

    #[inline(never)]
    fn apply_removal(
        &mut self,
        epoch: &Epoch,
        when: LogicalTime,
        clock: Time,
        slot: Slot,
        t: Time,
        counters: &mut Counters,
    ) {
        if !self.store.objects[slot].at.is_somewhere() {
            return;
        }
        let (own, stale_before, fences_view) = self.follow_late_record(epoch, when, clock, slot, t, counters);
        if !self.store.objects[slot].at.is_somewhere() {
            return self.store.objects.remove(slot);
        }
        let view = fences_view.unwrap_or_else(|| self.store.attrs.for_filters(slot).clone());
        self.leave_fences((when, slot, own), &view);
        self.remove_from_space(slot, when, Reason::Removed, counters);
        let is_as_of_the_clock = (t == Time::NONE || own.lag < FUTURE) && !epoch.clocks.has_one_clock;
        let t = if is_as_of_the_clock { stale_before.max(clock) } else { stale_before };
        self.store.objects.set_times(slot, t, OwnClock::punctual(t), self.store.objects.running_time(clock));
        self.tombstones.add(slot, &mut self.store.objects);
    }

    #[inline(never)]
    fn apply_set(
        &mut self,
        epoch: &Epoch,
        when: LogicalTime,
        clock: Time,
        slot: Slot,
        row: usize,
        counters: &mut Counters,
    ) {
        let (at, own_time) = (self.store.objects[slot].at, self.store.objects.own_clock(slot).at(clock));
        if !at.is_somewhere() {
            return;
        }
        self.store.note_change(slot);
        let (t, refusals) = (epoch.block.times()[row].known().unwrap_or(own_time), counters.refused_attrs);
        let old_attrs = self.change_attrs(epoch, slot, row, Time::NEVER, counters);
        if counters.refused_attrs == refusals && t != Time::NONE && !epoch.clocks.has_one_clock {
            self.store.attrs.note_set(slot, epoch.block.attrs(row), t);
        }
        let Some(mut old_attrs) = old_attrs else { return };
        let ObjectShard { objects, attrs, .. } = &mut self.store;
        if attrs.has_views() {
            let age = age_in(attrs.for_filters(slot));
            old_attrs = attrs.renew_view(slot, age, || objects.speed(slot), true).expect("it has changed");
        }
        if t != own_time {
            self.late_sets.entry(slot).or_insert_with(|| (when, old_attrs.clone())).0 = when;
        }
        self.tell_change_of_attrs(when, slot, at, old_attrs);
        self.fences.note_set(slot);
    }

    /// Makes a row's changes of attribute, as of `t`. If a filter may say something else now, it gives what filters read
    /// before.
    #[inline]
    fn change_attrs(
        &mut self,
        epoch: &Epoch,
        slot: Slot,
        row: usize,
        t: Time,
        counters: &mut Counters,
    ) -> Option<Attrs> {
        let old_attrs = self.store.attrs.apply(slot, epoch, row, t, counters);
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

    /// Tells the fences, the cells and NearestPE of an object that has reported, with the attributes it had.
    #[inline(always)]
    fn tell_move(&mut self, when: LogicalTime, slot: Slot, id: &Id, [from, to]: [Point; 2], clock: OwnClock) {
        if self.fences.is_watching() {
            let attrs =
                if self.fences.has_filters() { self.store.attrs.for_filters(slot).clone() } else { Attrs::default() };
            let was_somewhere = from.is_somewhere();
            let (counts, ends) = ([was_somewhere, true], [if was_somewhere { from } else { to }, to]);
            self.fences.push(&self.store.objects, || Move { when, slot, counts, ends, attrs, clock });
        }
        if self.routes.is_in_use() && from != to {
            let change = ObjectChange { when, id, from, to, attrs: self.store.objects.attrs(slot), old_attrs: None };
            self.routes.send(slot, &change);
        }
    }

    /// As [`tell_move`](Self::tell_move), for an object that the filters may say something else of now. `old_attrs`
    /// are those that the fences have seen.
    #[inline(never)]
    pub(super) fn tell_change_of_attrs(&mut self, when: LogicalTime, slot: Slot, from: Point, old_attrs: Attrs) {
        let ObjectShard { objects, attrs, .. } = &mut self.store;
        let (to, clock) = (objects[slot].at, objects.own_clock(slot));
        self.fences.push_halves(objects, (when, slot, clock), from, [Some(&old_attrs), Some(attrs.for_filters(slot))]);
        if self.routes.is_in_use() {
            let old_attrs = objects.replace_attrs(slot, attrs.filtered(slot));
            let (id, attrs) = (&objects[slot].id, objects.attrs(slot));
            self.routes.send(slot, &ObjectChange { when, id, from, to, attrs, old_attrs: Some(&old_attrs) });
        }
    }

    /// Tells the time of an object's last report to those shards of QueryPE that hear of all objects.
    #[inline(always)]
    pub(super) fn tell_sighting(&mut self, when: LogicalTime, slot: Slot) {
        if self.dwell_shards != Default::default() {
            let (object, clock) = (&self.store.objects[slot], self.store.objects.own_clock(slot));
            let sighting = Sighting { when, id: object.id.clone(), at: object.at, clock, is_kept: true };
            self.notices.multicast(self.dwell_shards, Notice::Sighting(sighting));
        }
    }

    /// It must come before [`remove_from_space`](Self::remove_from_space).
    pub(super) fn leave_fences(&mut self, change @ (_, slot, _): (LogicalTime, Slot, OwnClock), view: &Attrs) {
        self.fences.push_halves(&self.store.objects, change, self.store.objects[slot].at, [Some(view), None]);
        // The slot may soon be another object's.
        self.fences.test_moves(&self.store.objects);
    }

    /// Takes an object out of space, and leaves its slot.
    pub(super) fn remove_from_space(&mut self, slot: Slot, when: LogicalTime, reason: Reason, counters: &mut Counters) {
        self.store.note_change(slot);
        self.store.note_presence(slot, false);
        let ObjectShard { objects, attrs, .. } = &mut self.store;
        let from = mem::replace(&mut objects[slot].at, Point::NOWHERE);
        objects.set_speed(slot, None);
        self.event_attrs.note_removal(&objects[slot].id, attrs.get(slot));
        attrs.set(slot, Attrs::default(), Default::default());
        let filtered = objects.replace_attrs(slot, Attrs::default());
        if self.routes.is_in_use() {
            self.routes.send(slot, &ObjectChange::disappearance(when, &objects[slot].id, from, &filtered));
        }
        if !self.late_sets.is_empty() {
            self.late_sets.remove(&slot);
        }
        self.gone.insert(objects[slot].id.clone(), reason);
        counters.objects -= 1;
        counters.expired += u64::from(reason == Reason::Expired);
    }
}
