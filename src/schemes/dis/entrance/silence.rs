//! What happens to an object while it is silent: it passes the bounds that filters put on `@age`, and it expires.

use super::EntrancePe;
use crate::dssp::{Counters, LogicalTime, QueryChange};
use crate::model::{AGE, Attrs, CompiledQuery, OwnClock, Reason, Span, Time, Value};
use crate::schemes::id_table::Slot;
use crate::schemes::timers::Timers;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

/// Bounds that no query has any more are kept up to this many, since the next query may well have them again.
const IDLE_BOUNDS: usize = 8;

pub(super) struct Silence {
    ttl: Option<Span>,
    /// The bounds on `@age`, each with the number of times that active queries have it.
    bounds: BTreeMap<Span, u32>,
    /// By slot, in running time.
    timers: Timers,
}

/// The least ages that reach a query's bounds.
fn bounds_of(query: &CompiledQuery) -> impl Iterator<Item = Span> {
    let bounds =
        query.filters().flat_map(|filter| filter.thresholds()).filter(|&(name, bound)| name == AGE && bound > 0.0);
    bounds.map(|(_, bound)| {
        let nearest = Span::from_micros((bound * 1e6).round() as i64);
        if nearest.seconds() < bound { nearest.plus(Span::MICROSECOND) } else { nearest }
    })
}

/// The last bound that an object has passed, by its view.
pub(super) fn age_in(view: &Attrs) -> Span {
    let Some(Value::Number(seconds)) = view.get(AGE) else { return Span::ZERO };
    Span::from_micros((seconds * 1e6).round() as i64)
}

impl Silence {
    pub fn new(ttl: Option<Span>) -> Silence {
        Silence { ttl, bounds: BTreeMap::new(), timers: Timers::default() }
    }

    pub fn has_ttl(&self) -> bool {
        self.ttl.is_some()
    }

    /// Follows an epoch's changes of query. True if there is a new bound.
    pub fn follow_queries(&mut self, changes: &[QueryChange]) -> bool {
        let (changes, known) = (changes.iter().filter(|change| !change.is_plain), self.bounds.len());
        for bound in changes.clone().filter_map(|change| change.new.as_deref()).flat_map(bounds_of) {
            *self.bounds.entry(bound).or_default() += 1;
        }
        let has_new_bound = self.bounds.len() > known;
        // The queries that end with these changes still count here, as they have their bounds until then.
        if has_new_bound && self.bounds.values().filter(|&&users| users == 0).count() > IDLE_BOUNDS {
            self.bounds.retain(|_, users| *users > 0);
        }
        for bound in changes.filter_map(|change| change.old.as_deref()).flat_map(bounds_of) {
            *self.bounds.entry(bound).or_insert(1) -= 1;
        }
        has_new_bound
    }

    fn bounds_after(&self, age: Span) -> impl Iterator<Item = Span> {
        self.bounds.range((Excluded(age), Unbounded)).map(|(bound, _)| *bound)
    }

    fn last_bound_by(&self, age: Span) -> Span {
        self.bounds.range(..=age).next_back().map_or(Span::ZERO, |(bound, _)| *bound)
    }

    /// Sets the timer of an object whose last report came at the running time `arrived`.
    #[inline]
    pub fn watch(&mut self, slot: Slot, arrived: Time, age: Span) {
        let next_bound = self.bounds_after(age).next();
        if let Some(next) = next_bound.into_iter().chain(self.ttl).min() {
            self.timers.wake_by(slot, Time::from_micros(arrived.plus(next).micros()));
        }
    }
}

impl EntrancePe {
    /// No timer is due before this clock.
    #[inline(always)]
    pub(super) fn next_timer(&self) -> Time {
        let next = self.silence.timers.next();
        if next == Time::NEVER { next } else { self.store.objects.clock_at(next) }
    }

    /// Gives an object the view and the timer for its age, and gives its old view if that was another.
    pub(super) fn follow_age(&mut self, slot: Slot, has_changed: bool) -> Option<Attrs> {
        let (objects, attrs) = (&self.store.objects, &mut self.store.attrs);
        let age = objects.age(slot);
        self.silence.watch(slot, objects.arrived(slot), age);
        if !attrs.has_views() {
            return None;
        }
        attrs.renew_view(slot, self.silence.last_bound_by(age), || objects.speed(slot), has_changed)
    }

    /// Fires the timers that are due between the last step, whose clock was `last`, and this one.
    #[inline(never)]
    pub(super) fn pass_time(&mut self, step: usize, [last, clock]: [Time; 2], counters: &mut Counters) {
        loop {
            let moment = self.next_timer().max(last);
            if moment >= clock {
                return;
            }
            let when = LogicalTime::before(step, clock.since(moment));
            self.fire_timers(when, moment, counters);
            self.send_notices(when);
        }
    }

    #[inline]
    pub(super) fn fire_timers(&mut self, when: LogicalTime, clock: Time, counters: &mut Counters) {
        self.store.objects.set_clock(clock);
        while let Some(slot) = self.silence.timers.pop(self.store.objects.running_time(clock)) {
            let at = self.store.objects[slot].at;
            if !at.is_somewhere() {
                continue;
            }
            if self.silence.ttl.is_some_and(|ttl| ttl <= self.store.objects.age(slot)) {
                let view = self.store.attrs.for_filters(slot).clone();
                self.leave_fences((when, slot, self.store.objects.own_clock(slot)), &view);
                self.remove_from_space(slot, when, Reason::Expired, counters);
                self.store.objects.remove(slot);
            } else if let Some(old_view) = self.follow_age(slot, false) {
                self.tell_change_of_attrs(when, slot, at, old_view);
            }
        }
    }

    /// The age that an object has just when a record with the date `t` takes its own time forward to that. Time that has
    /// yet to pass on the machine is no silence, so one report from the future expires nothing.
    fn age_by(&self, slot: Slot, t: Time, clock: Time) -> Span {
        let (objects, own) = (&self.store.objects, self.store.objects.own_clock(slot));
        objects.running_time(t.min(clock.max(own.at(clock))).plus(own.lag)).since(objects.arrived(slot))
    }

    pub(super) fn expires_before(&self, slot: Slot, t: Time, clock: Time) -> bool {
        self.silence.ttl.is_some_and(|ttl| ttl < self.age_by(slot, t, clock))
    }

    /// Takes an object through the timers on the way to a record that gives it the clock `new`. It may expire.
    ///
    /// Only the fences hear of the bounds that it passes. By the clock, which all other queries go by, they never were.
    /// So if they have last seen it otherwise than those, this gives how.
    pub(super) fn catch_up(
        &mut self,
        when: LogicalTime,
        slot: Slot,
        new: OwnClock,
        clock: Time,
        counters: &mut Counters,
    ) -> Option<Attrs> {
        let before_set = if self.late_sets.is_empty() { None } else { self.late_sets.remove(&slot) };
        let (objects, last) = (&self.store.objects, self.store.objects.own_clock(slot));
        if before_set.is_none() && (new.lag >= last.lag || self.silence.timers.next() == Time::NEVER) {
            return None;
        }
        let (at, present) = (objects[slot].at, self.store.attrs.for_filters(slot));
        let is_told_anew = before_set.is_some();
        if let Some((set, view)) = &before_set {
            // A `set` of this step comes after the timers, and its events get the date of this record.
            self.fences.push_halves(objects, (set.in_step(when.step()), slot, new), at, [Some(present), Some(view)]);
        }
        let mut view = before_set.map_or_else(|| present.clone(), |(_, view)| view);

        let age = self.age_by(slot, new.at(clock), clock);
        let expiry = self.silence.ttl.filter(|&ttl| ttl < age);
        let clock_at_age = |age: Span| {
            let own_time = last.at(objects.clock_at(objects.arrived(slot).plus(age)));
            OwnClock { heard: last.heard, lag: clock.since(own_time) }
        };
        let passed = self.silence.bounds_after(age_in(&view)).take_while(|&bound| bound < expiry.unwrap_or(age));
        for bound in passed {
            let younger = view.clone();
            view.update(AGE, Some(&Value::Number(bound.seconds())), 1, false);
            let change = (LogicalTime::catch_up(when.step()), slot, clock_at_age(bound));
            self.fences.push_halves(objects, change, at, [Some(&younger), Some(&view)]);
        }
        if let Some(ttl) = expiry {
            self.leave_fences((LogicalTime::catch_up_expiry(when.step()), slot, clock_at_age(ttl)), &view);
            self.remove_from_space(slot, when, Reason::Expired, counters);
            self.store.objects[slot].t = Time::NONE;
            return None;
        }
        (is_told_anew || view != *present).then_some(view)
    }
}
