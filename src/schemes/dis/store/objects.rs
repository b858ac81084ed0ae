//! The objects of one shard of EntrancePE, by id.

use super::times::ObjectTimes;
use crate::geometry::{Point, prefetch};
use crate::model::{Attrs, Id, OwnClock, Time};
use crate::schemes::id_table::{IdTable, Slot};

/// A removed object that is still remembered is [`Point::NOWHERE`]. A free slot also has an empty id.
pub(in crate::schemes::dis) struct Object {
    pub id: Id,
    pub at: Point,
    /// A record that is dated before this is stale. Mostly it is the time of the last.
    pub t: Time,
}

#[derive(Default)]
pub(in crate::schemes::dis) struct Objects {
    table: IdTable,
    objects: Vec<Object>,
    /// The attributes that filters read, as the cells and NearestPE have them. They go by slot, up to the last slot that has had any.
    attrs: Vec<Attrs>,
    pub(super) times: ObjectTimes,
    free: Vec<Slot>,
}

impl Objects {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn hash(&self, id: &Id) -> u32 {
        self.table.hash(id)
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u32) {
        self.table.prefetch(hash);
    }

    /// Gives the slot that is likely to be the object's.
    #[inline(always)]
    pub fn likely_slot(&self, hash: u32) -> Slot {
        self.table.likely(hash)
    }

    #[inline(always)]
    pub fn prefetch_object(&self, slot: Slot) {
        if let Some(object) = self.in_slot(slot) {
            prefetch(&object.id);
            prefetch(&object.t);
            self.times.prefetch(slot);
        }
    }

    #[inline(always)]
    pub fn in_slot(&self, slot: Slot) -> Option<&Object> {
        self.objects.get(slot as usize)
    }

    /// As [`find`](Self::find), for an id that is not empty.
    #[inline(always)]
    pub fn find_likely(&self, likely: Slot, hash: u32, id: &Id) -> Option<Slot> {
        if self.in_slot(likely).is_some_and(|object| object.id == *id) {
            return Some(likely);
        }
        std::hint::cold_path();
        self.find(hash, id)
    }

    #[inline]
    pub fn find(&self, hash: u32, id: &Id) -> Option<Slot> {
        self.table.find(hash, |slot| self[slot].id == *id)
    }

    /// Adds an id that is not there, as an object that is nowhere yet.
    pub fn insert(&mut self, hash: u32, id: Id) -> Slot {
        let object = Object { id, at: Point::NOWHERE, t: Time::NONE };
        let slot = self.free.pop().unwrap_or(self.end());
        match self.objects.get_mut(slot as usize) {
            Some(free) => *free = object,
            None => self.objects.push(object),
        }
        self.table.insert(hash, slot);
        slot
    }

    /// Forgets an object that is nowhere and has no attributes.
    pub fn remove(&mut self, slot: Slot) {
        self.table.remove(self.hash(&self[slot].id), slot);
        self[slot].id = Id::default();
        self.set_times(slot, Time::NONE, OwnClock::punctual(Time::NONE), Time::NONE);
        self.free.push(slot);
    }

    #[inline]
    pub fn attrs(&self, slot: Slot) -> &Attrs {
        self.attrs.get(slot as usize).unwrap_or(Attrs::NONE)
    }

    /// For a layout under which nobody has them.
    pub fn clear_attrs(&mut self) {
        self.attrs = Vec::new();
    }

    /// Sets an object's attributes, and gives the old ones.
    pub fn replace_attrs(&mut self, slot: Slot, attrs: Attrs) -> Attrs {
        if self.attrs.len() <= slot as usize {
            if attrs.is_empty() {
                return attrs;
            }
            self.attrs.resize(slot as usize + 1, Attrs::default());
        }
        std::mem::replace(&mut self.attrs[slot as usize], attrs)
    }

    /// The object with this id, if it is somewhere.
    pub fn get(&self, id: &Id) -> Option<&Object> {
        self.find(self.hash(id), id).map(|slot| &self[slot]).filter(|object| object.at.is_somewhere())
    }

    /// The slot after the last.
    pub fn end(&self) -> Slot {
        self.objects.len() as Slot
    }

    /// The slots that are in use.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.end()).filter(|&slot| !self[slot].id.is_empty())
    }

    /// The objects that are somewhere.
    pub fn iter(&self) -> impl Iterator<Item = (&Object, &Attrs)> {
        let present = self.objects.iter().zip(0..).filter(|(object, _)| object.at.is_somewhere());
        present.map(|(object, slot)| (object, self.attrs(slot)))
    }
}

impl std::ops::Index<Slot> for Objects {
    type Output = Object;

    #[inline]
    fn index(&self, slot: Slot) -> &Object {
        &self.objects[slot as usize]
    }
}

impl std::ops::IndexMut<Slot> for Objects {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Object {
        &mut self.objects[slot as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn agrees_with_a_hash_map() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(3), HashMap::new());
        let mut objects = Objects { table: IdTable::with_seed(3), ..Objects::default() };
        for round in 0..60_000 {
            let id = Id::new(&rng.u32(..1 + round / 20).to_string());
            let found = objects.find(objects.hash(&id), &id);
            assert_eq!(found, model.get(&id).copied());
            match found {
                Some(slot) => {
                    objects.remove(slot);
                    model.remove(&id);
                }
                None => drop(model.insert(id.clone(), objects.insert(objects.hash(&id), id))),
            }
        }
        assert!(model.len() > 1000 && objects.objects.len() < 2 * model.len());
    }
}
