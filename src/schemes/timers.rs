//! When each of many things must next be looked at.

use crate::geometry::prefetch;
use crate::model::Time;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// A timer is never cancelled or put off, since most are put off far more often than they fire. Whoever is woken works
/// out what is due, and sets it again.
pub(super) struct Timers {
    /// By number, up to the last that has been set.
    due: Vec<Time>,
    /// Most are set in the order in which they fire, and then need no heap. An entry is void unless `due` agrees with it.
    in_order: VecDeque<(Time, u32)>,
    others: BinaryHeap<Reverse<(Time, u32)>>,
    /// The time of the first entry of either.
    next: Time,
}

impl Default for Timers {
    fn default() -> Timers {
        Timers { due: Vec::new(), in_order: VecDeque::new(), others: BinaryHeap::new(), next: Time::NEVER }
    }
}

impl Timers {
    /// Has a timer fire at `due`, unless it is set for earlier.
    #[inline]
    pub fn wake_by(&mut self, number: u32, due: Time) {
        if due >= self.due.get(number as usize).copied().unwrap_or(Time::NEVER) {
            return;
        }
        self.due.resize(self.due.len().max(number as usize + 1), Time::NEVER);
        self.due[number as usize] = due;
        self.next = self.next.min(due);
        if self.in_order.back().is_none_or(|&(last, _)| last <= due) {
            self.in_order.push_back((due, number));
        } else {
            self.others.push(Reverse((due, number)));
        }
        if self.in_order.len() + self.others.len() > 2 * self.due.len() {
            self.drop_void_entries();
        }
    }

    #[cold]
    fn drop_void_entries(&mut self) {
        let set = self.due.iter().copied().zip(0..).filter(|&(due, _)| due < Time::NEVER);
        self.others = set.map(Reverse).collect();
        self.in_order.clear();
        self.find_next();
    }

    #[inline]
    fn find_next(&mut self) {
        let firsts = self.in_order.front().into_iter().chain(self.others.peek().map(|first| &first.0));
        self.next = firsts.map(|&(due, _)| due).fold(Time::NEVER, Time::min);
    }

    #[inline(always)]
    pub fn prefetch(&self, number: u32) {
        if let Some(due) = self.due.get(number as usize) {
            prefetch(due);
        }
    }

    /// None fires before this.
    #[inline(always)]
    pub fn next(&self) -> Time {
        self.next
    }

    /// Takes the earliest timer, if that is due by `now`.
    #[inline]
    pub fn pop(&mut self, now: Time) -> Option<u32> {
        while self.next <= now {
            let in_order = self.in_order.pop_front_if(|&mut (due, _)| due == self.next);
            let (due, number) = in_order.or_else(|| self.others.pop().map(|first| first.0))?;
            self.find_next();
            self.prefetch(self.in_order.get(8).map_or(number, |&(_, later)| later));
            if self.due[number as usize] == due {
                self.due[number as usize] = Time::NEVER;
                return Some(number);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn each_fires_once_at_the_earliest_time_that_it_was_set_for() {
        let (mut rng, mut timers, mut model) = (fastrand::Rng::with_seed(1), Timers::default(), BTreeMap::new());
        for now in 0..3_000 {
            for _ in 0..20 {
                let (number, due) = (rng.u32(..50), Time::from_micros(now + rng.i64(1..5_000)));
                timers.wake_by(number, due);
                model.entry(number).and_modify(|set: &mut Time| *set = due.min(*set)).or_insert(due);
            }
            let now = Time::from_micros(now);
            let mut fired: Vec<u32> = std::iter::from_fn(|| timers.pop(now)).collect();
            fired.sort_unstable();
            assert!(fired.into_iter().eq(model.extract_if(.., |_, due| *due <= now).map(|(number, _)| number)));
            assert!(timers.in_order.len() + timers.others.len() <= 100);
        }
    }
}
