//! Tells QueryPE the time of each object that is in a fence with timers, and of no other.

use super::Move;
use crate::dssp::{LogicalTime, Outbox, ShardSet, shard_of};
use crate::geometry::Level;
use crate::model::{CompiledQuery, Id};
use crate::schemes::dis::store::Objects;
use crate::schemes::id_table::Slot;
use crate::schemes::query::{Notice, Sighting, answer_hash};

pub(super) struct Sightings {
    /// By slot: in how many such fences, or their margins, an object is, and the shards that have those.
    counts: Vec<u32>,
    shards: Vec<ShardSet>,
    /// The objects that may have left their last since the sightings were sent.
    left: Vec<Slot>,
    pub notices: Outbox<Notice>,
}

impl Sightings {
    pub fn new(notices: Outbox<Notice>) -> Sightings {
        Sightings { counts: Vec::new(), shards: Vec::new(), left: Vec::new(), notices }
    }

    /// Notes a change of level in a fence with timers, and gives the shard of that.
    #[inline]
    pub fn count(&mut self, slot: Slot, fence: &CompiledQuery, [before, after]: [Level; 2]) -> usize {
        let (slot, shard) = (slot as usize, shard_of(answer_hash(fence.hash, Id::EMPTY), self.notices.width()));
        if self.counts.len() <= slot {
            self.counts.resize(slot + 1, 0);
            self.shards.resize(slot + 1, ShardSet::default());
        }
        let change = i32::from(after != Level::Out) - i32::from(before != Level::Out);
        self.counts[slot] = self.counts[slot].wrapping_add_signed(change);
        self.shards[slot] = self.shards[slot].with(ShardSet::one(shard));
        if self.counts[slot] == 0 {
            self.left.push(slot as Slot);
        }
        shard
    }

    /// For a change that a fence has caused.
    pub fn send_with_change(
        &mut self,
        when: LogicalTime,
        objects: &Objects,
        slot: Slot,
        fence: &CompiledQuery,
        levels: [Level; 2],
    ) {
        let (shard, object) = (self.count(slot, fence, levels), &objects[slot]);
        let sighting =
            Sighting { when, id: object.id.clone(), at: object.at, clock: objects.own_clock(slot), is_kept: false };
        self.notices.push(shard, Notice::Sighting(sighting));
        self.release();
    }

    /// For moves whose changes have all been counted.
    #[inline]
    pub fn send_with_moves(&mut self, moves: &[Move], objects: &Objects) {
        for &Move { when, slot, ends, clock, .. } in moves {
            if let Some(&shards) = self.shards.get(slot as usize).filter(|shards| **shards != ShardSet::default()) {
                let sighting = Sighting { when, id: objects[slot].id.clone(), at: ends[1], clock, is_kept: false };
                self.notices.multicast(shards, Notice::Sighting(sighting));
            }
        }
        self.release();
    }

    #[inline]
    fn release(&mut self) {
        for slot in self.left.drain(..).filter(|&slot| self.counts[slot as usize] == 0) {
            self.shards[slot as usize] = ShardSet::default();
        }
    }
}
