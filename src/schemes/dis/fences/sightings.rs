//! Tells QueryPE the time of each object that is in a fence with timers, and of no other.

use super::Move;
use crate::dssp::{LogicalTime, Outbox, ShardSet, shard_of};
use crate::geometry::{Level, prefetch};
use crate::model::{CompiledQuery, Id};
use crate::schemes::dis::set_bits::set_bits;
use crate::schemes::dis::store::Objects;
use crate::schemes::id_table::Slot;
use crate::schemes::query::{Notice, Sighting, answer_hash};

/// In how many such fences, or their margins, an object is, and the shards that have those.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Watchers {
    count: u32,
    shards: ShardSet,
}

pub(super) struct Sightings {
    /// By slot.
    watchers: Vec<Watchers>,
    /// The objects that may have left their last since the sightings were sent.
    left: Vec<Slot>,
    pub notices: Outbox<Notice>,
}

impl Sightings {
    pub fn new(notices: Outbox<Notice>) -> Sightings {
        Sightings { watchers: Vec::new(), left: Vec::new(), notices }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(watchers) = self.watchers.get(slot as usize) {
            prefetch(watchers);
        }
    }

    /// Notes a change of level in a fence with timers, and gives the shard of that.
    #[inline]
    pub fn count(&mut self, slot: Slot, fence: &CompiledQuery, [before, after]: [Level; 2]) -> usize {
        let shard = shard_of(answer_hash(fence.hash, Id::EMPTY), self.notices.width());
        self.watchers.resize(self.watchers.len().max(slot as usize + 1), Watchers::default());
        let Watchers { count, shards } = self.watchers[slot as usize];
        let count = count.wrapping_add_signed(i32::from(after != Level::Out) - i32::from(before != Level::Out));
        self.watchers[slot as usize] = Watchers { count, shards: shards.with(ShardSet::one(shard)) };
        if count == 0 {
            self.left.push(slot);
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
        let shards = |slot: Slot| self.watchers.get(slot as usize).map_or(ShardSet::default(), |it| it.shards);
        // They are sifted into a mask first, since a branch for each move would often be mispredicted.
        for moves in moves.chunks(64) {
            let is_watched = |movement: &Move| u64::from(shards(movement.slot) != ShardSet::default());
            for index in set_bits(moves.iter().rev().fold(0, |mask, movement| mask << 1 | is_watched(movement))) {
                let Move { when, slot, ends, clock, .. } = moves[index];
                for shard in set_bits(shards(slot).0) {
                    let sighting =
                        || Sighting { when, id: objects[slot].id.clone(), at: ends[1], clock, is_kept: false };
                    self.notices.push_with(shard, || Notice::Sighting(sighting()));
                }
            }
        }
        self.release();
    }

    #[inline]
    fn release(&mut self) {
        for slot in self.left.drain(..) {
            if self.watchers[slot as usize].count == 0 {
                self.watchers[slot as usize] = Watchers::default();
            }
        }
    }
}
