//! A hash table from an id to the slot where its owner lies.
//!
//! The table is open-addressed by hand, because a library's cannot be prefetched, and nearly every lookup
//! of a large fleet misses the cache twice. It holds no ids, so the caller says which slot is the one.

use crate::geometry::prefetch;
use crate::model::Id;

pub(crate) type Slot = u32;

#[derive(Clone, Copy)]
struct Bucket {
    hash: u32,
    slot: Slot,
}

const VACANT: Bucket = Bucket { hash: 0, slot: Slot::MAX };

pub(crate) struct IdTable {
    /// Secret, so that senders cannot choose ids that collide.
    seed: u64,
    /// A power of two, at most three quarters full.
    buckets: Vec<Bucket>,
    len: usize,
}

impl Default for IdTable {
    fn default() -> IdTable {
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        IdTable { seed, buckets: vec![VACANT; 16], len: 0 }
    }
}

impl IdTable {
    /// A fixed seed makes a test that fails do so every time.
    #[cfg(test)]
    pub fn with_seed(seed: u64) -> IdTable {
        IdTable { seed, ..IdTable::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn hash(&self, id: &Id) -> u32 {
        (id.seeded_hash(self.seed) >> 32) as u32
    }

    #[inline]
    fn wrap(&self, index: usize) -> usize {
        index & (self.buckets.len() - 1)
    }

    /// The index of the first bucket that is vacant, or has this hash and a slot that `accept` takes.
    #[inline]
    fn probe(&self, hash: u32, accept: impl Fn(Slot) -> bool) -> usize {
        let mut index = self.wrap(hash as usize);
        loop {
            let bucket = self.buckets[index];
            if bucket.slot == VACANT.slot || bucket.hash == hash && accept(bucket.slot) {
                return index;
            }
            index = self.wrap(index + 1);
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch(&self.buckets[self.wrap(hash as usize)]);
    }

    /// Guesses the slot from the hash alone, which is nearly always right. An unknown hash gives a slot beyond all.
    #[inline(always)]
    pub fn likely(&self, hash: u32) -> Slot {
        // Nine in ten are in one of the first two buckets, and which of those could not be predicted.
        let [first, second] = [0, 1].map(|step| self.buckets[self.wrap(hash as usize + step)]);
        let bucket = std::hint::select_unpredictable(first.hash == hash, first, second);
        if bucket.hash == hash { bucket.slot } else { self.buckets[self.probe(hash, |_| true)].slot }
    }

    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(Slot) -> bool) -> Option<Slot> {
        let slot = self.buckets[self.probe(hash, is_it)].slot;
        (slot != VACANT.slot).then_some(slot)
    }

    /// Adds an id, which must not be there yet.
    pub fn insert(&mut self, hash: u32, slot: Slot) {
        if self.len * 4 >= self.buckets.len() * 3 {
            let larger = vec![VACANT; self.buckets.len() * 2];
            let old = std::mem::replace(&mut self.buckets, larger);
            for bucket in old.into_iter().filter(|bucket| bucket.slot != VACANT.slot) {
                self.place(bucket);
            }
        }
        self.place(Bucket { hash, slot });
        self.len += 1;
    }

    #[inline]
    fn place(&mut self, bucket: Bucket) {
        let index = self.probe(bucket.hash, |_| false);
        self.buckets[index] = bucket;
    }

    /// Removes an id, which must be there.
    pub fn remove(&mut self, hash: u32, slot: Slot) {
        let mut hole = self.probe(hash, |other| other == slot);
        // Later buckets of the run move back, unless that would put them before their home.
        let mut next = self.wrap(hole + 1);
        while self.buckets[next].slot != VACANT.slot {
            let displaced = self.wrap(next.wrapping_sub(self.buckets[next].hash as usize));
            if displaced >= self.wrap(next.wrapping_sub(hole)) {
                self.buckets[hole] = self.buckets[next];
                hole = next;
            }
            next = self.wrap(next + 1);
        }
        self.buckets[hole] = VACANT;
        self.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    /// Few bits of hash make long runs, and ids that only the caller can tell apart.
    #[test]
    fn agrees_with_a_hash_map() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(3), HashMap::new());
        let mut table = IdTable::with_seed(3);
        for round in 0..60_000 {
            let slot = rng.u32(..1 + round / 20);
            let hash = table.hash(&Id::new(&slot.to_string())) & !0xffff_e003;
            assert_eq!(table.find(hash, |other| other == slot).is_some(), model.contains_key(&slot));
            if model.remove(&slot).is_some() {
                table.remove(hash, slot);
            } else {
                table.insert(hash, slot);
                model.insert(slot, hash);
                assert_eq!(model[&table.likely(hash)], hash);
            }
        }
        assert!(model.len() > 1000 && table.len() == model.len());
    }
}
