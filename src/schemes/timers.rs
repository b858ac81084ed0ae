//! When each of many things must next be looked at.

use crate::model::Time;
use std::{cmp::Reverse, collections::BinaryHeap};

/// A timer is never cancelled or put off, since most are put off far more often than they fire. Whoever is woken works
/// out what is due, and sets it again.
#[derive(Default)]
pub(super) struct Timers {
    /// By number, up to the last that has been set.
    due: Vec<Time>,
    /// An entry is void unless `due` agrees with it.
    queue: BinaryHeap<Reverse<(Time, u32)>>,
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
        self.queue.push(Reverse((due, number)));
        if self.queue.len() > 2 * self.due.len() {
            self.drop_void_entries();
        }
    }

    #[cold]
    fn drop_void_entries(&mut self) {
        let set = self.due.iter().zip(0..).filter(|(due, _)| **due < Time::NEVER);
        self.queue = set.map(|(&due, number)| Reverse((due, number))).collect();
    }

    /// None fires before this.
    #[inline]
    pub fn next(&self) -> Time {
        self.queue.peek().map_or(Time::NEVER, |first| first.0.0)
    }

    /// Takes the earliest timer, if that is due by `now`.
    #[inline]
    pub fn pop(&mut self, now: Time) -> Option<u32> {
        while self.next() <= now {
            let Reverse((due, number)) = self.queue.pop()?;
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
            let fired: Vec<u32> = std::iter::from_fn(|| timers.pop(now)).collect();
            assert!(fired.into_iter().eq(model.extract_if(.., |_, due| *due <= now).map(|(number, _)| number)));
            assert!(timers.queue.len() <= 100);
        }
    }
}
