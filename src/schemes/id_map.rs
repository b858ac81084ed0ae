//! A map of things that hold their own id. They lie in a list without gaps.

use super::id_table::{IdTable, Slot};
use crate::geometry::prefetch_all;
use crate::model::Id;
use smallvec::SmallVec;
use std::ops::{Deref, DerefMut};

/// Work on scattered things goes in groups of this many, so that the cache misses of a group overlap.
pub(super) const GROUP: usize = 32;

pub(super) trait HasId {
    /// It must not change while the thing is registered.
    fn id(&self) -> &Id;
}

pub(super) struct IdMap<T> {
    items: Vec<T>,
    table: IdTable,
}

impl<T> Default for IdMap<T> {
    fn default() -> IdMap<T> {
        IdMap { items: Vec::new(), table: IdTable::default() }
    }
}

impl<T: HasId> IdMap<T> {
    #[inline]
    pub fn place(&self, id: &Id) -> Option<usize> {
        self.table.find(self.table.hash(id), |slot| self.items[slot as usize].id() == id).map(|slot| slot as usize)
    }

    #[inline]
    pub fn find_mut(&mut self, id: &Id) -> Option<&mut T> {
        self.place(id).map(|place| &mut self.items[place])
    }

    /// Replaces the one with the same id, if there is one. Gives its place.
    pub fn put(&mut self, item: T) -> usize {
        if let Some(place) = self.place(item.id()) {
            self.items[place] = item;
            return place;
        }
        self.table.insert(self.table.hash(item.id()), self.items.len() as Slot);
        self.items.push(item);
        self.items.len() - 1
    }

    /// The place of the one with this id, which is made if there is none.
    #[inline]
    pub fn place_or_insert_with(&mut self, id: &Id, make: impl FnOnce() -> T) -> usize {
        let hash = self.table.hash(id);
        if let Some(slot) = self.table.find(hash, |slot| self.items[slot as usize].id() == id) {
            return slot as usize;
        }
        self.table.insert(hash, self.items.len() as Slot);
        self.items.push(make());
        self.items.len() - 1
    }

    /// Removes one. The last takes its place.
    pub fn remove(&mut self, place: usize) -> T {
        let item = self.items.swap_remove(place);
        self.table.remove(self.table.hash(item.id()), place as Slot);
        if let Some(hash) = self.items.get(place).map(|moved| self.table.hash(moved.id())) {
            self.table.remove(hash, self.items.len() as Slot);
            self.table.insert(hash, place as Slot);
        }
        item
    }

    /// Starts to bring a group into the cache. Gives those that are likely to be meant.
    #[inline]
    pub fn prefetch<'a>(wanted: impl Iterator<Item = (&'a IdMap<T>, &'a Id)>) -> SmallVec<[&'a T; GROUP]> {
        let hashes: SmallVec<[_; GROUP]> = wanted.map(|(map, id)| (map, map.table.hash(id))).collect();
        for (map, hash) in &hashes {
            map.table.prefetch(*hash);
        }
        let likely = hashes.iter().filter_map(|(map, hash)| map.items.get(map.table.likely(*hash) as usize));
        let likely: SmallVec<[&T; GROUP]> = likely.collect();
        for item in &likely {
            prefetch_all(*item);
        }
        likely
    }
}

impl<T> Deref for IdMap<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for IdMap<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

/// Acts on each item in turn. `prepare` sees each group first.
#[inline]
pub(super) fn in_groups<S, M>(
    state: &mut S,
    items: Vec<M>,
    prepare: impl Fn(&S, &[M]),
    mut act: impl FnMut(&mut S, M),
) {
    let mut items = items.into_iter();
    while let Some(group) = items.as_slice().chunks(GROUP).next() {
        prepare(state, group);
        for item in items.by_ref().take(GROUP) {
            act(state, item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    impl HasId for (Id, u32) {
        fn id(&self) -> &Id {
            &self.0
        }
    }

    #[test]
    fn agrees_with_a_hash_map() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(4), HashMap::new());
        let mut map = IdMap { items: Vec::new(), table: IdTable::with_seed(4) };
        for round in 0..20_000 {
            let id = Id::new(&rng.u32(..300).to_string());
            assert_eq!(map.find_mut(&id).map(|(_, value)| *value), model.get(&id).copied());
            if let Some(place) = map.place(&id).filter(|_| rng.bool()) {
                assert_eq!(Some(map.remove(place).1), model.remove(&id));
            } else {
                map.put((id.clone(), round));
                model.insert(id, round);
            }
            assert_eq!(map.len(), model.len());
        }
    }
}
