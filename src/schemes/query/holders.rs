//! The objects that have stays with timers, each with its own time.

use super::AHEAD;
use super::messages::Sighting;
use crate::geometry::Point;
use crate::model::{Id, OwnClock, Time};
use crate::schemes::id_table::Slot;
use crate::schemes::slab::Slab;
use crate::schemes::timers::Timers;
use smallvec::SmallVec;
use std::cmp::Reverse;

pub(super) struct Holder {
    id: Id,
    pub at: Point,
    pub clock: OwnClock,
    /// Its stays in fences that wait for a moment of its own time, the earliest last.
    waiting: SmallVec<[Reverse<(Time, Slot)>; 1]>,
    /// How many stays it has in fences with timers.
    stays: u32,
    /// Whether it stays here without any, until its object has gone.
    is_kept: bool,
}

pub(super) struct Holders {
    all: Slab<Holder>,
    /// By the clock, so an object's timer moves when its lag does.
    by_clock: Timers,
    /// By own time: the timers that late reports are taking their objects past.
    catching_up: Timers,
    /// The clock while that goes on, and otherwise [`Time::NONE`].
    pub catch_up_clock: Time,
    /// Those that may have become needless.
    idle: Vec<Slot>,
}

impl Default for Holders {
    fn default() -> Holders {
        let (all, by_clock, catching_up, idle) = Default::default();
        Holders { all, by_clock, catching_up, catch_up_clock: Time::NONE, idle }
    }
}

impl std::ops::Index<Slot> for Holders {
    type Output = Holder;

    #[inline]
    fn index(&self, slot: Slot) -> &Holder {
        &self.all[slot]
    }
}

impl Holders {
    #[inline]
    pub fn find(&self, id: &Id) -> Option<Slot> {
        self.all.find(self.all.hash(id), |holder| holder.id == *id)
    }

    /// As [`Slab::prefetch`].
    #[inline(always)]
    pub fn prefetch(&self, id: &Id, is_near: bool) -> Option<Slot> {
        self.all.prefetch(self.all.hash(id), is_near)
    }

    #[inline(always)]
    pub fn prefetch_timer(&self, slot: Slot) {
        self.by_clock.prefetch(slot);
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, slot: Slot) {
        self.all.prefetch_slot(slot);
    }

    #[inline]
    fn find_or_add(&mut self, id: &Id, at: Point, clock: OwnClock) -> Slot {
        let hash = self.all.hash(id);
        self.all.find(hash, |holder| holder.id == *id).unwrap_or_else(|| {
            let holder = Holder { id: id.clone(), at, clock, waiting: SmallVec::new(), stays: 0, is_kept: false };
            let slot = self.all.insert(hash, holder);
            self.idle.push(slot);
            slot
        })
    }

    /// Takes the object's time from a sighting. The [rest](Self::follow_report) must wait for the timers on the way there.
    #[inline]
    pub fn follow_time(&mut self, sighting: &Sighting) -> Slot {
        let slot = self.find_or_add(&sighting.id, sighting.at, sighting.clock);
        if sighting.clock.lag < std::mem::replace(&mut self.all[slot].clock.lag, sighting.clock.lag) {
            self.set_timer(slot);
        }
        slot
    }

    #[inline]
    pub fn follow_report(&mut self, slot: Slot, sighting: &Sighting) {
        let holder = &mut self.all[slot];
        (holder.at, holder.clock.heard) = (sighting.at, sighting.clock.heard);
        holder.is_kept |= sighting.is_kept;
    }

    pub fn note_gone(&mut self, id: &Id) {
        if let Some(slot) = self.find(id) {
            self.all[slot].is_kept = false;
            self.idle.push(slot);
        }
    }

    /// Counts a stay of an object. Only one whose query has been given up can have had no sighting.
    #[inline]
    pub fn add_stay(&mut self, id: &Id) -> Slot {
        let slot = self.find_or_add(id, Point::NOWHERE, OwnClock::punctual(Time::NONE));
        self.all[slot].stays += 1;
        slot
    }

    #[inline]
    pub fn remove_stay(&mut self, slot: Slot) {
        self.all[slot].stays -= 1;
        if self.all[slot].stays == 0 {
            self.idle.push(slot);
        }
    }

    /// Moves the moment that a stay waits for. [`Time::NEVER`] is none.
    #[inline]
    pub fn move_stay(&mut self, slot: Slot, stay: Slot, [old, new]: [Time; 2]) {
        let waiting = &mut self.all[slot].waiting;
        if let Ok(place) = waiting.binary_search(&Reverse((old, stay))) {
            waiting.remove(place);
        }
        if new < Time::NEVER {
            waiting.insert(waiting.partition_point(|other| *other < Reverse((new, stay))), Reverse((new, stay)));
            self.set_timer(slot);
        }
    }

    #[inline]
    pub fn set_timer(&mut self, slot: Slot) {
        let Some(Holder { waiting, clock, .. }) = self.all.get(slot) else { return };
        let Some(&Reverse((due, _))) = waiting.last() else { return };
        self.by_clock.wake_by(slot, due.plus(clock.lag));
        if due.plus(clock.lag) < self.catch_up_clock {
            self.catching_up.wake_by(slot, due);
        }
    }

    #[inline]
    pub fn is_catching_up(&self) -> bool {
        self.catching_up.next() < Time::NEVER
    }

    /// By the clock, or while objects catch up, by their own time.
    #[inline]
    pub fn next_due(&self) -> Time {
        if self.catch_up_clock == Time::NONE { self.by_clock.next() } else { self.catching_up.next() }
    }

    /// Takes the objects that may have something due at `moment`, which counts as in [`next_due`](Self::next_due). Their
    /// timers must be [set](Self::set_timer) again.
    pub fn take_due(&mut self, moment: Time, due: &mut Vec<Slot>) {
        let timers = if self.catch_up_clock == Time::NONE { &mut self.by_clock } else { &mut self.catching_up };
        due.extend(std::iter::from_fn(|| timers.pop(moment)));
    }

    /// One of an object's stays that is due at `moment`, with the object's own time then.
    #[inline]
    pub fn due_stay(&self, slot: Slot, moment: Time) -> Option<(Slot, Time)> {
        let Holder { waiting, clock, .. } = self.all.get(slot)?;
        let now = if self.catch_up_clock == Time::NONE { clock.at(moment) } else { moment };
        waiting.last().and_then(|&Reverse((due, stay))| (due <= now).then_some((stay, now)))
    }

    #[inline]
    pub fn drop_idle(&mut self) {
        while let Some(slot) = self.idle.pop() {
            self.prefetch_slot(self.idle.get(self.idle.len().wrapping_sub(AHEAD)).copied().unwrap_or(slot));
            if self.all.get(slot).is_some_and(|holder| holder.stays == 0 && !holder.is_kept) {
                self.all.remove(slot);
            }
        }
    }
}
