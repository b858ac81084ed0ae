//! For each object that is in any answer, the queries that hold it.

use crate::geometry::prefetch_all;
use crate::model::Id;
use crate::schemes::{IdTable, Slot};
use smallvec::SmallVec;

/// One way in which a query, given by its number, holds an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Hold(u32);

impl Hold {
    /// In the one answer of a range query. Its value is the object's place among the members.
    pub fn as_member(query: u32) -> Hold {
        Hold(query << 1)
    }

    /// In nearest lists, or in the answers of focal objects. Its value is in how many.
    pub fn counted(query: u32) -> Hold {
        Hold(query << 1 | 1)
    }

    pub fn query(self) -> u32 {
        self.0 >> 1
    }
}

#[derive(Default)]
struct Holder {
    id: Id,
    /// Sorted, each with its value.
    holds: SmallVec<[(Hold, u32); 2]>,
}

#[derive(Default)]
pub(super) struct Holders {
    table: IdTable,
    holders: Vec<Holder>,
    free: Vec<Slot>,
}

impl Holders {
    #[inline]
    pub fn hash(&self, object: &Id) -> u32 {
        self.table.hash(object)
    }

    /// Brings in what look-ups with these hashes will read, so that their cache misses overlap.
    pub fn prefetch(&self, hashes: &[u32]) {
        for &hash in hashes {
            self.table.prefetch(hash);
        }
        for &hash in hashes {
            if let Some(holder) = self.holders.get(self.table.likely(hash) as usize) {
                prefetch_all(holder);
            }
        }
    }

    pub fn id(&self, slot: Slot) -> &Id {
        &self.holders[slot as usize].id
    }

    #[inline]
    fn find(&self, hash: u32, object: &Id) -> Option<Slot> {
        self.table.find(hash, |slot| self.id(slot) == object)
    }

    pub fn holds_on(&self, object: &Id) -> impl Iterator<Item = Hold> {
        let holder = self.find(self.hash(object), object).map(|slot| &self.holders[slot as usize]);
        holder.into_iter().flat_map(|holder| &holder.holds).map(|(hold, _)| *hold)
    }

    /// Adds a hold, and gives the object's slot. `None` if it was there already, and is left as it was.
    #[inline]
    pub fn insert(&mut self, hash: u32, object: &Id, hold: Hold, value: u32) -> Option<Slot> {
        let slot = self.find(hash, object).unwrap_or_else(|| self.add_holder(hash, object));
        let holds = &mut self.holders[slot as usize].holds;
        let index = holds.binary_search_by_key(&hold, |(hold, _)| *hold).err()?;
        holds.insert(index, (hold, value));
        Some(slot)
    }

    fn add_holder(&mut self, hash: u32, object: &Id) -> Slot {
        let slot = self.free.pop().unwrap_or(self.holders.len() as Slot);
        if slot as usize == self.holders.len() {
            self.holders.push(Holder::default());
        }
        self.holders[slot as usize].id = object.clone();
        self.table.insert(hash, slot);
        slot
    }

    /// Takes a hold away, and gives its value.
    #[inline]
    pub fn remove(&mut self, hash: u32, object: &Id, hold: Hold) -> Option<u32> {
        let slot = self.find(hash, object)?;
        let holder = &mut self.holders[slot as usize];
        let index = holder.holds.binary_search_by_key(&hold, |(hold, _)| *hold).ok()?;
        let (_, value) = holder.holds.remove(index);
        if holder.holds.is_empty() {
            *holder = Holder::default();
            self.table.remove(hash, slot);
            self.free.push(slot);
        }
        Some(value)
    }

    pub fn value_mut(&mut self, slot: Slot, hold: Hold) -> Option<&mut u32> {
        let holds = &mut self.holders[slot as usize].holds;
        let index = holds.binary_search_by_key(&hold, |(hold, _)| *hold).ok()?;
        Some(&mut holds[index].1)
    }

    /// Counts one more, or one fewer, of a query's answers that hold an object.
    pub fn count(&mut self, object: &Id, query: u32, change: i32) {
        let (hash, hold) = (self.hash(object), Hold::counted(query));
        match self.find(hash, object).and_then(|slot| self.value_mut(slot, hold)) {
            Some(1) if change < 0 => drop(self.remove(hash, object, hold)),
            Some(count) => *count = count.wrapping_add_signed(change),
            None => drop(self.insert(hash, object, hold, 1)),
        }
    }
}
