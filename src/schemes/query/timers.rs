//! Makes the events of the timers that fall due before a step, each as if a tick had come at its moment.

use super::inbox::{Pages, SortKey};
use super::messages::{LevelChange, Notice};
use super::stays::Fired;
use super::{AHEAD, Moment, Pass, Phase, QueryPe, split_front};
use crate::model::{EventKind, EventRow, Reason, Time};
use std::{cmp::Ordering, mem};

impl QueryPe {
    /// Goes through the moments between the last step, whose clock was `last`, and this one. It leaves the changes and
    /// the notices of later passes.
    #[inline(never)]
    pub(super) fn pass_time(
        &mut self,
        step: usize,
        [last, clock]: [Time; 2],
        keys: &mut &mut [SortKey],
        notices: &mut &mut [Notice],
        changes: &Pages,
    ) {
        let of_key = |key: &SortKey| changes.get(*key).when.earliness().map(|by| clock.minus(by));
        let of_notice = |notice: &Notice| notice.when().earliness().map(|by| clock.minus(by));
        loop {
            let next = [keys.first().and_then(of_key), notices.first().and_then(of_notice)];
            let time = next.into_iter().flatten().fold(self.stays.next_due().max(last), Time::min);
            if time >= clock {
                return;
            }
            let moment = Moment { step, pass: Pass::Between, time };
            let notices = split_front(notices, |notice| of_notice(notice) == Some(time));
            self.follow_sightings(notices, &[], false);
            self.take_notices(notices);
            self.net_changes(moment, split_front(keys, |key| of_key(key) == Some(time)), changes);
            self.fire_timers(moment);
            self.end_moment();
        }
    }

    /// Takes objects forward to the time that the step's sightings give them, past the timers on the way. The notices
    /// of later steps are only prefetched.
    #[inline(never)]
    pub(super) fn catch_up(
        &mut self,
        step: usize,
        clock: Time,
        mut keys: &mut [SortKey],
        [notices, later]: [&[Notice]; 2],
        changes: &Pages,
    ) {
        self.stays.holders.catch_up_clock = clock;
        self.follow_sightings(notices, later, !keys.is_empty());
        let date = |key: &SortKey| clock.minus(changes.get(*key).lag);
        loop {
            let time = keys.first().map_or(Time::NEVER, date).min(self.stays.next_due());
            if time == Time::NEVER || clock == Time::NONE {
                break;
            }
            let moment = Moment { step, pass: Pass::CatchUp, time };
            self.net_changes(moment, split_front(&mut keys, |key| date(key) == time), changes);
            self.fire_timers(moment);
        }
        self.stays.holders.catch_up_clock = Time::NONE;
        for (slot, index) in self.late_sightings.drain(..) {
            if let Notice::Sighting(sighting) = &notices[index] {
                self.stays.holders.follow_report(slot, sighting);
            }
        }
    }

    /// From the first that has timers to catch up with, or if there are `late_changes`, it takes only their times.
    #[inline]
    fn follow_sightings(&mut self, notices: &[Notice], later: &[Notice], late_changes: bool) {
        let holders = &mut self.stays.holders;
        for (index, notice) in notices.iter().enumerate() {
            for (ahead, is_near) in [(index + 2 * AHEAD, false), (index + AHEAD, true)] {
                if let Some(Notice::Sighting(sighting)) =
                    notices.get(ahead).or_else(|| later.get(ahead - notices.len()))
                {
                    holders.prefetch(&sighting.id, is_near);
                }
            }
            let Notice::Sighting(sighting) = notice else { continue };
            let slot = holders.follow_time(sighting);
            if late_changes || holders.is_catching_up() {
                self.late_sightings.push((slot, index));
            } else {
                holders.follow_report(slot, sighting);
            }
        }
    }

    /// Fires the dwell timers and the edges of windows that are due.
    #[inline]
    pub(super) fn fire_timers(&mut self, moment: Moment) {
        if self.stays.next_due() <= moment.time {
            self.stays.fire(moment.time, &self.queries, &mut self.fired);
        }
        if !self.fired.is_empty() {
            self.push_fired(moment);
        }
    }

    fn push_fired(&mut self, moment: Moment) {
        let mut all = mem::take(&mut self.fired);
        let phase = |fired: &Fired| match fired.outcome.kind {
            EventKind::Exit => Phase::Closings,
            EventKind::Enter => Phase::Openings,
            _ => Phase::Dwells,
        };
        let answer = |fired: &Fired| (phase(fired), fired.hash);
        all.sort_unstable_by(|a, b| {
            let queries =
                || if a.no == b.no { Ordering::Equal } else { self.queries[a.no].id.cmp(&self.queries[b.no].id) };
            answer(a).cmp(&answer(b)).then_with(queries).then_with(|| (&a.focal, &a.object).cmp(&(&b.focal, &b.object)))
        });
        for fired in all.drain(..) {
            let (rank, Fired { no, focal, object, at, outcome, .. }) = (moment.rank(phase(&fired)), fired);
            let mut row = EventRow::new(outcome.t, outcome.kind, self.queries[no].id.clone(), focal, object, at);
            row.reason = outcome.is_closed.then_some(Reason::Ended);
            self.others.events.push_with(row, outcome.times, &[]);
            self.attrs.add_to_last(&mut self.others.events, &self.queries[no]);
            self.others.end_section(rank);
        }
        self.fired = all;
    }
}

/// Puts the changes of a step's timers in the order of their moments. Those of one moment keep their order.
pub(super) fn sort_by_moment(keys: &mut [SortKey], changes: &Pages) {
    keys.sort_by_cached_key(|&key| {
        let LevelChange { when, lag, .. } = changes.get(key);
        (when.earliness().is_none(), std::cmp::Reverse(when.earliness().unwrap_or(*lag)))
    });
}
