//! Items under small numbers that stay theirs, and are found by a hash.

use super::id_table::{IdTable, Slot};
use crate::geometry::prefetch_all;
use crate::model::Id;
use std::ops::{Index, IndexMut};

pub(super) struct Slab<T> {
    table: IdTable,
    items: Vec<Option<(u32, T)>>,
    free: Vec<Slot>,
}

impl<T> Default for Slab<T> {
    fn default() -> Slab<T> {
        Slab { table: IdTable::default(), items: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    #[inline]
    pub fn hash(&self, id: &Id) -> u32 {
        self.table.hash(id)
    }

    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(&T) -> bool) -> Option<Slot> {
        self.table.find(hash, |slot| is_it(&self[slot]))
    }

    /// Brings an item nearer to the cache in two stages: first its bucket, and then, if `is_near`, itself. That gives
    /// the slot that it is likely to have.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32, is_near: bool) -> Option<Slot> {
        if !is_near {
            self.table.prefetch(hash);
            return None;
        }
        let slot = self.table.likely(hash);
        self.prefetch_slot(slot);
        Some(slot)
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, slot: Slot) {
        if let Some(item) = self.items.get(slot as usize) {
            prefetch_all(item);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.table.len() == 0
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        Some(&self.items.get(slot as usize)?.as_ref()?.1)
    }

    #[inline]
    pub fn insert(&mut self, hash: u32, item: T) -> Slot {
        let slot = self.free.pop().unwrap_or(self.items.len() as Slot);
        if slot as usize == self.items.len() {
            self.items.push(None);
        }
        self.prefetch_slot(self.later_slot());
        self.items[slot as usize] = Some((hash, item));
        self.table.insert(hash, slot);
        slot
    }

    /// The slot that an item will get some inserts from now, or one beyond all.
    #[inline]
    fn later_slot(&self) -> Slot {
        self.free.get(self.free.len().wrapping_sub(8)).copied().unwrap_or(Slot::MAX)
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        if let Some((hash, _)) = self.items[slot as usize].take() {
            self.table.remove(hash, slot);
            self.free.push(slot);
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.items.len() as Slot).filter(|&slot| self.get(slot).is_some())
    }
}

impl<T> Index<Slot> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        self.get(slot).expect("the slot is in use")
    }
}

impl<T> IndexMut<Slot> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.items[slot as usize].as_mut().expect("the slot is in use").1
    }
}
