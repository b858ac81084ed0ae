//! Remembers removed objects for a while, so that an older report cannot bring one back.

use crate::model::{Span, Time};
use crate::schemes::dis::store::Objects;
use crate::schemes::id_table::Slot;
use std::collections::VecDeque;

const LIFETIME: Span = Span::from_micros(3_600_000_000);
/// Only about this many are remembered, since a clock that stands still would end none.
const MOST: usize = 1 << 20;

pub(super) struct Tombstones {
    /// The running time of each removal, in order. An entry is void if its object has had a record since.
    queue: VecDeque<(Time, Slot)>,
    most: usize,
}

impl Tombstones {
    pub fn new(shards: usize) -> Tombstones {
        Tombstones { queue: VecDeque::new(), most: MOST / shards }
    }

    /// For an object that is nowhere, and has the times of its removal.
    pub fn add(&mut self, slot: Slot, objects: &mut Objects) {
        // No report is older than one that has no time. Such a removal is also a step of its own.
        if objects[slot].t == Time::NONE {
            return objects.remove(slot);
        }
        self.queue.push_back((objects.arrived(slot), slot));
    }

    /// It must follow a restore, which adds them in any order.
    pub fn sort(&mut self) {
        self.queue.make_contiguous().sort_unstable();
    }

    #[inline(always)]
    pub fn forget_old(&mut self, clock: Time, objects: &mut Objects) {
        while let Some(&(removed, slot)) = self.queue.front()
            && (removed.plus(LIFETIME) <= objects.running_time(clock) || self.queue.len() > self.most)
        {
            self.queue.pop_front();
            if !objects[slot].at.is_somewhere() && !objects[slot].id.is_empty() && objects.arrived(slot) == removed {
                objects.remove(slot);
            }
        }
    }
}
