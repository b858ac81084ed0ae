//! What must be remembered of an object in an answer: whether a margin holds it, when it entered, its dwell timer, and
//! whether the window of its fence is open for it. Most members need none of that, and have no stay here.

use super::holders::Holders;
use super::messages::{Delta, LevelChange, answer_hash};
use super::{AHEAD, KnownQueries};
use crate::dssp::{QueryNo, StayDetail, Step};
use crate::geometry::Point;
use crate::model::{CompiledQuery, EventKind, Id, Span, StayTimes, Time};
use crate::schemes::id_table::Slot;
use crate::schemes::slab::Slab;
use crate::schemes::timers::Timers;

#[derive(Clone, Copy, PartialEq)]
enum Dwell {
    Off,
    Running(Time),
    Fired(Time),
}

/// The window of a fence, for one object. It only goes forward: a report that takes the object's time back before an
/// edge that it has passed does not make it pass that edge again, so jitter in latency cannot make it flap.
#[derive(Clone, Copy)]
struct Window {
    is_open: bool,
    /// The own time for which that was worked out, and the one at which it must be again.
    as_of: Time,
    until: Time,
}

impl Window {
    const UNKNOWN: Window = Window { is_open: true, as_of: Time::NONE, until: Time::NONE };

    #[inline]
    fn at(query: &CompiledQuery, now: Time) -> Window {
        if !query.has_window_for_each_object() {
            return Window { until: Time::NEVER, ..Window::UNKNOWN };
        }
        let (is_open, until) = query.timing().window_at(now);
        Window { is_open, as_of: now, until }
    }
}

struct Stay {
    no: QueryNo,
    focal: Id,
    object: Id,
    /// Whether it is in the shape. A member that is not is in the margin, and one that is no member waits for a window.
    is_inside: bool,
    is_member: bool,
    /// Whether its times are the clock's, and not those of the object's device.
    follows_clock: bool,
    /// In a `timed` query, when it entered. That is not when its dwell timer began, if one option came before the other.
    entered: Option<Time>,
    dwell: Dwell,
    window: Window,
    /// Its object, if its timers run by that object's own time.
    holder: Option<Slot>,
    due: Time,
}

impl Stay {
    fn new(no: QueryNo, focal: &Id, object: &Id, is_inside: bool) -> Stay {
        Stay {
            no,
            focal: focal.clone(),
            object: object.clone(),
            is_inside,
            is_member: is_inside,
            follows_clock: true,
            entered: None,
            dwell: Dwell::Off,
            window: Window::UNKNOWN,
            holder: None,
            due: Time::NEVER,
        }
    }

    #[inline]
    fn dwell_due(&self, query: &CompiledQuery) -> Time {
        match (self.dwell, query.timing().dwell) {
            (Dwell::Running(since), Some(dwell)) => since.plus(dwell),
            _ => Time::NEVER,
        }
    }
}

/// What has happened to a stay.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub kind: EventKind,
    pub t: Time,
    pub times: StayTimes,
    /// Whether the window is closed.
    pub is_closed: bool,
}

impl Outcome {
    #[inline]
    pub fn plain(kind: EventKind, t: Time) -> Outcome {
        Outcome { kind, t, times: StayTimes { since: Time::NONE, seen: Time::NONE }, is_closed: false }
    }
}

/// An outcome that no change has caused, with its stay.
pub(super) struct Fired {
    pub no: QueryNo,
    pub hash: u32,
    pub focal: Id,
    pub object: Id,
    pub at: Point,
    pub outcome: Outcome,
}

#[derive(Default)]
pub(super) struct Stays {
    all: Slab<Stay>,
    /// By query number, up to the last query that has had any.
    counts: Vec<u32>,
    pub holders: Holders,
    /// The stays of the queries that go by the clock.
    by_clock: Timers,
    /// Room to work in: the objects whose timers are due.
    due: Vec<Slot>,
    /// How many are no members, and the query of the last that has joined those.
    pub waiting: usize,
    pub last_to_wait: Option<QueryNo>,
}

impl Stays {
    /// Whether nothing is remembered about a query's members.
    #[inline]
    pub fn has_none(&self, no: QueryNo) -> bool {
        self.counts.get(no as usize).is_none_or(|&count| count == 0)
    }

    #[inline]
    fn hash(&self, no: QueryNo, focal: &Id, object: &Id) -> u32 {
        let of_focal = if focal.is_empty() { 0 } else { self.all.hash(focal).rotate_left(16) };
        self.all.hash(object) ^ of_focal ^ no.wrapping_mul(0x9e37_79b9)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// As [`Slab::prefetch`], for all that a change will need.
    #[inline(always)]
    pub fn prefetch(&self, LevelChange { no, focal, object, .. }: &LevelChange, is_near: bool) {
        self.all.prefetch(self.hash(*no, focal, object), is_near);
        if let Some(holder) = self.holders.prefetch(object, is_near) {
            self.holders.prefetch_timer(holder);
        }
    }

    #[inline]
    fn find(&self, no: QueryNo, focal: &Id, object: &Id) -> Option<Slot> {
        let is_it = |stay: &Stay| stay.no == no && stay.object == *object && stay.focal == *focal;
        if self.has_none(no) { None } else { self.all.find(self.hash(no, focal, object), is_it) }
    }

    #[inline]
    fn insert(&mut self, stay: Stay) -> Slot {
        self.counts.resize(self.counts.len().max(stay.no as usize + 1), 0);
        self.counts[stay.no as usize] += 1;
        self.waiting += usize::from(!stay.is_member);
        self.all.insert(self.hash(stay.no, &stay.focal, &stay.object), stay)
    }

    /// Whether only the margin of a fence holds an object.
    pub fn is_lingering(&self, no: QueryNo, object: &Id) -> bool {
        self.find(no, Id::EMPTY, object).is_some_and(|slot| !self.all[slot].is_inside)
    }

    /// Applies the net change of one object in one answer, at `now` by the time that its query goes by.
    /// `is_retimed` says that the query has just been given another window.
    pub fn follow_change(
        &mut self,
        LevelChange { no, focal, object, lag, .. }: &LevelChange,
        net: Delta,
        query: &CompiledQuery,
        now: Time,
        is_retimed: bool,
    ) -> Option<Outcome> {
        // Without a stay, it can have been inside only under a query that kept none.
        let was_inside = net.inner < 0 || net.inner == 0 && net.kept > 0;
        let slot = match self.find(*no, focal, object) {
            Some(slot) => slot,
            None if was_inside || net.inner > 0 => self.insert(Stay::new(*no, focal, object, was_inside)),
            None => return None,
        };
        let stay = &mut self.all[slot];
        stay.is_inside = i32::from(stay.is_inside) + net.inner > 0;
        stay.follows_clock = *lag == Span::ZERO;
        if is_retimed {
            stay.window = Window::UNKNOWN;
        }
        self.settle(slot, query, now, net.outer >= 0)
    }

    /// Works out whether a stay's object is a member, and what it waits for. `is_near` says that it has not left the
    /// margin. The stay is dropped if it is needless.
    #[inline]
    fn settle(&mut self, slot: Slot, query: &CompiledQuery, now: Time, is_near: bool) -> Option<Outcome> {
        let (stay, timing) = (&mut self.all[slot], query.timing());
        if now >= stay.window.until {
            stay.window = Window::at(query, now);
        }
        let Window { is_open, as_of, .. } = stay.window;
        let (was_member, is_member) = (stay.is_member, is_open && (stay.is_inside || stay.is_member && is_near));
        let outcome = match (was_member, is_member) {
            (false, true) => Some(Outcome::plain(EventKind::Enter, now)),
            (true, false) => {
                let since = stay.entered.unwrap_or(Time::NONE);
                let (t, times) = (now.max(since).max(as_of), StayTimes { since, seen: Time::NONE });
                Some(Outcome { kind: EventKind::Exit, t, times, is_closed: !is_open })
            }
            _ => None,
        };
        stay.is_member = is_member;
        stay.entered = (is_member && timing.is_timed).then(|| stay.entered.unwrap_or(now));
        if !is_member || timing.dwell.is_none() {
            stay.dwell = Dwell::Off;
        } else if stay.dwell == Dwell::Off {
            stay.dwell = Dwell::Running(now);
        }
        self.waiting = self.waiting + usize::from(!is_member) - usize::from(!was_member);

        let is_needed = if stay.is_inside { query.keeps_stays() } else { is_member };
        if is_needed && !is_member {
            self.last_to_wait = Some(stay.no);
        }
        if is_needed {
            self.set_holder(slot, query.has_timers_in_own_time());
            self.set_timer(slot, query);
        } else {
            self.remove(slot);
        }
        outcome
    }

    #[inline]
    fn set_holder(&mut self, slot: Slot, needs_one: bool) {
        let stay = &mut self.all[slot];
        match (stay.holder, needs_one) {
            (None, true) => stay.holder = Some(self.holders.add_stay(&stay.object)),
            (Some(holder), false) => {
                self.holders.move_stay(holder, slot, [stay.due, Time::NEVER]);
                self.holders.remove_stay(holder);
                stay.holder = None;
            }
            _ => return,
        }
        stay.due = Time::NEVER;
    }

    #[inline]
    fn set_timer(&mut self, slot: Slot, query: &CompiledQuery) {
        let stay = &mut self.all[slot];
        if let Some(holder) = stay.holder
            && !stay.window.is_open
            && query.timing().schedule.is_some()
            && let Some(clock) = self.holders.catch_up_clock.known()
        {
            // One report may leap over centuries, as after a device's clock was reset.
            stay.window.until = stay.window.until.max(self.holders[holder].clock.at(clock).minus(Step::LONGEST_LEAP));
        }
        let due = stay.dwell_due(query).min(stay.window.until);
        match stay.holder {
            Some(holder) if due != stay.due => self.holders.move_stay(holder, slot, [stay.due, due]),
            Some(_) => {}
            None => self.by_clock.wake_by(slot, due),
        }
        stay.due = due;
    }

    /// Drops what is left of a query that has ended. Only one that has been given up leaves anything.
    pub fn forget(&mut self, no: QueryNo) {
        if self.has_none(no) {
            return;
        }
        for slot in self.all.slots().filter(|&slot| self.all[slot].no == no).collect::<Vec<Slot>>() {
            self.remove(slot);
        }
    }

    #[inline]
    fn remove(&mut self, slot: Slot) {
        self.set_holder(slot, false);
        self.counts[self.all[slot].no as usize] -= 1;
        self.waiting -= usize::from(!self.all[slot].is_member);
        self.all.remove(slot);
    }

    /// No timer is due before this. While objects catch up it is in their own time.
    #[inline]
    pub fn next_due(&self) -> Time {
        let by_clock = if self.holders.catch_up_clock == Time::NONE { self.by_clock.next() } else { Time::NEVER };
        self.holders.next_due().min(by_clock)
    }

    /// Fires the timers that are due by `moment`, which counts as in [`next_due`](Self::next_due).
    pub fn fire(&mut self, moment: Time, queries: &KnownQueries, fired: &mut Vec<Fired>) {
        let mut due = std::mem::take(&mut self.due);
        self.holders.take_due(moment, &mut due);
        for (index, &holder) in due.iter().enumerate() {
            if let Some(&far) = due.get(index + 2 * AHEAD) {
                self.holders.prefetch_slot(far);
            }
            if let Some((near, _)) = due.get(index + AHEAD).and_then(|&near| self.holders.due_stay(near, moment)) {
                self.all.prefetch_slot(near);
            }
            while let Some((slot, now)) = self.holders.due_stay(holder, moment) {
                self.fire_stay(slot, queries, now, fired);
            }
            self.holders.set_timer(holder);
        }
        due.clear();
        self.due = due;
        while self.holders.catch_up_clock == Time::NONE
            && let Some(slot) = self.by_clock.pop(moment)
        {
            if self.all.get(slot).is_some_and(|stay| stay.holder.is_none()) {
                self.fire_stay(slot, queries, moment, fired);
            }
        }
    }

    fn fire_stay(&mut self, slot: Slot, queries: &KnownQueries, now: Time, fired: &mut Vec<Fired>) {
        let stay = &mut self.all[slot];
        let (no, focal, object, query) = (stay.no, stay.focal.clone(), stay.object.clone(), &queries[stay.no]);
        let holder = stay.holder.or_else(|| self.holders.find(&object)).map(|holder| &self.holders[holder]);
        let (at, seen) = holder.map_or((Point::NOWHERE, Time::NONE), |holder| (holder.at, holder.clock.heard));
        let hash = answer_hash(query.hash, &focal);
        let overdue_since = match stay.dwell {
            Dwell::Running(since) if stay.dwell_due(query) <= now => Some(since),
            _ => None,
        };
        if let Some(since) = overdue_since {
            stay.dwell = Dwell::Fired(since);
        }
        // A window that closes at the same moment comes first.
        match (self.settle(slot, query, now, true), overdue_since) {
            (Some(outcome), _) => fired.push(Fired { no, hash, focal, object, at, outcome }),
            (None, Some(since)) => {
                let outcome = Outcome { times: StayTimes { since, seen }, ..Outcome::plain(EventKind::Dwell, now) };
                fired.push(Fired { no, hash, focal, object, at: Point::NOWHERE, outcome });
            }
            (None, None) => {}
        }
    }

    /// The time by which a stay's timers run.
    fn time_of(&self, slot: Slot, clock: Time) -> Time {
        self.all[slot].holder.map_or(clock, |holder| self.holders[holder].clock.at(clock))
    }

    /// All that is remembered, with its query, its focal object and its object, in the order in which to restore it.
    pub fn details(&self, clock: Time) -> impl Iterator<Item = (QueryNo, &Id, &Id, StayDetail)> {
        self.all.slots().flat_map(move |slot| {
            let stay = &self.all[slot];
            let details = [
                (stay.window.as_of > self.time_of(slot, clock)).then_some(StayDetail::Ahead(stay.window.as_of)),
                (!stay.is_inside).then_some(StayDetail::Lingering),
                match stay.dwell {
                    Dwell::Off => None,
                    Dwell::Running(since) => Some(StayDetail::Timer { since, has_fired: false }),
                    Dwell::Fired(since) => Some(StayDetail::Timer { since, has_fired: true }),
                },
                stay.entered.map(StayDetail::Entered),
            ];
            details.into_iter().flatten().map(|detail| (stay.no, &stay.focal, &stay.object, detail))
        })
    }

    /// Puts a stored detail in place of what the stay got when its object was restored. That has an outcome if it makes
    /// the window another.
    pub fn restore(
        &mut self,
        (no, focal, object): (QueryNo, &Id, &Id),
        detail: StayDetail,
        query: &CompiledQuery,
        clock: Time,
    ) -> Option<Outcome> {
        let slot = match (self.find(no, focal, object), detail) {
            (Some(slot), _) => slot,
            // It is in the margin, where no change has made it a member.
            (None, StayDetail::Ahead(_) | StayDetail::Lingering) => {
                let slot = self.insert(Stay { is_member: true, ..Stay::new(no, focal, object, false) });
                self.set_holder(slot, query.has_timers_in_own_time());
                slot
            }
            (None, _) => return None,
        };
        let now = self.time_of(slot, clock);
        let stay = &mut self.all[slot];
        match detail {
            StayDetail::Ahead(as_of) => stay.window = Window::at(query, as_of),
            StayDetail::Lingering => {}
            StayDetail::Timer { since, has_fired: false } => stay.dwell = Dwell::Running(since),
            StayDetail::Timer { since, has_fired: true } => stay.dwell = Dwell::Fired(since),
            StayDetail::Entered(since) => stay.entered = Some(since),
        }
        self.settle(slot, query, now, true)
    }

    /// After the clock has been set back, this moves the stays that go by it and would now begin in the future.
    pub fn follow_clock_back(&mut self, clock: Time, by: Span, queries: &KnownQueries) {
        for slot in self.all.slots().collect::<Vec<Slot>>() {
            let is_by_clock = self.time_of(slot, clock) == clock;
            let stay = &mut self.all[slot];
            if !is_by_clock || stay.holder.is_none() && !stay.follows_clock {
                continue;
            }
            let dwell =
                if let Dwell::Running(since) | Dwell::Fired(since) = &mut stay.dwell { Some(since) } else { None };
            for since in [dwell, stay.entered.as_mut()].into_iter().flatten().filter(|since| **since > clock) {
                *since = since.plus(by);
            }
            if stay.window.as_of > clock {
                stay.window.until = clock;
            }
            self.set_timer(slot, &queries[self.all[slot].no]);
        }
    }
}
