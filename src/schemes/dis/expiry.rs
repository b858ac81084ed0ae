//! The timers of `--ttl`.

use crate::model::{Span, Time};
use crate::schemes::id_table::Slot;
use std::collections::binary_heap::{BinaryHeap, PeekMut};
use std::{cmp::Reverse, mem};

/// When objects expire. A slot has at most one entry in the queue, which is put back if it is found too early.
pub(super) struct ExpiryQueue {
    ttl: Span,
    /// By slot: when its object expires, or [`Time::NONE`] if it has no entry.
    ends: Vec<Time>,
    queue: BinaryHeap<Reverse<(Time, Slot)>>,
}

impl ExpiryQueue {
    pub fn new(ttl: Span) -> ExpiryQueue {
        ExpiryQueue { ttl, ends: Vec::new(), queue: BinaryHeap::new() }
    }

    /// The clock when a slot was last renewed.
    pub fn seen(&self, slot: Slot) -> Time {
        self.ends[slot as usize].minus(self.ttl)
    }

    #[inline]
    pub fn renew(&mut self, slot: Slot, clock: Time) {
        self.ends.resize(self.ends.len().max(slot as usize + 1), Time::NONE);
        let end = clock.plus(self.ttl).max(Time::from_micros(i64::MIN));
        if mem::replace(&mut self.ends[slot as usize], end) == Time::NONE {
            self.queue.push(Reverse((end, slot)));
        }
    }

    /// Moves every object's expiry by the same time.
    pub fn shift(&mut self, by: Span) {
        for end in self.ends.iter_mut().filter(|end| **end != Time::NONE) {
            *end = end.plus(by).max(Time::from_micros(i64::MIN));
        }
        self.queue = self.queue.drain().map(|Reverse((end, slot))| Reverse((end.plus(by), slot))).collect();
    }

    /// Whether [`pop_expired`](Self::pop_expired) may have something to do.
    #[inline]
    pub fn has_expired(&self, clock: Time) -> bool {
        self.queue.peek().is_some_and(|first| first.0.0 <= clock)
    }

    /// A slot whose time is up. Its object may have been removed already.
    #[inline]
    pub fn pop_expired(&mut self, clock: Time) -> Option<Slot> {
        loop {
            let mut first = self.queue.peek_mut().filter(|first| first.0.0 <= clock)?;
            let slot = first.0.1;
            let end = &mut self.ends[slot as usize];
            if *end <= clock {
                *end = Time::NONE;
                PeekMut::pop(first);
                return Some(slot);
            }
            first.0.0 = *end;
        }
    }
}
