//! Things that have an id, in a list without gaps.

use super::names::{Names, Slot};
use crate::geometry::prefetch_all;
use crate::model::Id;
use smallvec::SmallVec;
use std::ops::{Deref, DerefMut};

/// Work on scattered things goes in groups of this many, so that the cache misses of a group overlap.
pub(super) const GROUP: usize = 32;

pub(super) trait Named {
    /// It must not change while the thing is registered.
    fn id(&self) -> &Id;
}

pub(super) struct Register<T> {
    items: Vec<T>,
    names: Names,
}

impl<T> Default for Register<T> {
    fn default() -> Register<T> {
        Register { items: Vec::new(), names: Names::default() }
    }
}

impl<T: Named> Register<T> {
    #[inline]
    pub fn place(&self, id: &Id) -> Option<usize> {
        self.names.find(self.names.hash(id), |slot| self.items[slot as usize].id() == id).map(|slot| slot as usize)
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
        self.names.insert(self.names.hash(item.id()), self.items.len() as Slot);
        self.items.push(item);
        self.items.len() - 1
    }

    /// The last one takes its place.
    pub fn remove(&mut self, place: usize) -> T {
        let item = self.items.swap_remove(place);
        self.names.remove(self.names.hash(item.id()), place as Slot);
        if let Some(hash) = self.items.get(place).map(|moved| self.names.hash(moved.id())) {
            self.names.remove(hash, self.items.len() as Slot);
            self.names.insert(hash, place as Slot);
        }
        item
    }

    /// Starts to bring a group into the cache. Gives those that are likely to be meant.
    #[inline]
    pub fn prefetch<'a>(wanted: impl Iterator<Item = (&'a Register<T>, &'a Id)>) -> SmallVec<[&'a T; GROUP]> {
        let hashes: SmallVec<[_; GROUP]> = wanted.map(|(register, id)| (register, register.names.hash(id))).collect();
        hashes.iter().for_each(|(register, hash)| register.names.prefetch(*hash));
        let likely =
            hashes.iter().filter_map(|(register, hash)| register.items.get(register.names.likely(*hash) as usize));
        likely.inspect(|item| prefetch_all(*item)).collect()
    }
}

impl<T> Deref for Register<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Register<T> {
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
        items.by_ref().take(GROUP).for_each(|item| act(state, item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    impl Named for (Id, u32) {
        fn id(&self) -> &Id {
            &self.0
        }
    }

    #[test]
    fn agrees_with_a_hash_map() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(4), HashMap::new());
        let mut register = Register { items: Vec::new(), names: Names::with_seed(4) };
        for round in 0..20_000 {
            let id = Id::new(&rng.u32(..300).to_string());
            assert_eq!(register.find_mut(&id).map(|(_, value)| *value), model.get(&id).copied());
            if let Some(place) = register.place(&id).filter(|_| rng.bool()) {
                assert_eq!(Some(register.remove(place).1), model.remove(&id));
            } else {
                register.put((id.clone(), round));
                model.insert(id, round);
            }
            assert_eq!(register.len(), model.len());
        }
    }
}
