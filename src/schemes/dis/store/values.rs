//! The objects in order of an attribute's value, so that a search for a rare kind need not go through the others.

use crate::model::{Attrs, Filter, Id, Value, is_derived};
use crate::schemes::id_table::Slot;
use smallvec::{SmallVec, smallvec};
use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// At most this many attributes have an index. One more takes the place of the one that has been idle longest.
const MOST_INDEXES: usize = 8;

/// Numbers are in their order, and equal values have one key. Others may share it, since the filter has the last word.
type Key = u64;
type KeyRanges = SmallVec<[RangeInclusive<Key>; 2]>;

fn key_of_number(number: f64) -> Key {
    // Adding zero turns -0 into 0.
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

/// What is no number lies past infinity.
fn key_of(value: &Value) -> Key {
    value.numeric().map_or_else(|| !(value.stable_hash() >> 13), |number| key_of_number(number.rounded()))
}

/// Each attribute that a filter confines, with the keys that its matches can have.
fn confinements(filter: &Filter) -> impl Iterator<Item = (&Id, KeyRanges)> {
    let pinned = filter.pinned().map(|(name, values)| {
        let mut keys: SmallVec<[Key; 2]> = values.iter().map(key_of).collect();
        keys.sort_unstable();
        keys.dedup();
        (name, keys.into_iter().map(|key| key..=key).collect())
    });
    let bounded = filter.bounds().map(|(name, [low, high])| {
        (name, if low <= high { smallvec![key_of_number(low)..=key_of_number(high)] } else { smallvec![] })
    });
    pinned.chain(bounded).filter(|(name, _)| !is_derived(name))
}

struct ValueIndex {
    name: Id,
    entries: BTreeSet<(Key, Slot)>,
    /// The changes of any object's attributes since a search last used it.
    idle_for: AtomicUsize,
}

#[derive(Default)]
pub(super) struct ValueIndexes(Vec<ValueIndex>);

/// An object's keys in each index, from before a change.
pub(super) type OldKeys = SmallVec<[Option<Key>; 2]>;

impl ValueIndexes {
    /// An attribute that a filter confines, and that has no index.
    pub fn lacks<'a>(&self, filter: &'a Filter) -> Option<&'a Id> {
        let names = confinements(filter).map(|(name, _)| name).take(MOST_INDEXES / 2);
        names.into_iter().find(|name| self.0.iter().all(|index| index.name != **name))
    }

    /// `all` has the attributes of each slot.
    pub fn add(&mut self, name: &Id, all: &[Attrs]) {
        if self.0.len() == MOST_INDEXES {
            self.0.sort_by_key(|index| index.idle_for.load(Relaxed));
            self.0.pop();
        }
        if self.0.iter().all(|index| index.name != *name) {
            let entries =
                all.iter().zip(0..).filter_map(|(attrs, slot)| Some((key_of(attrs.get(name)?), slot))).collect();
            self.0.insert(0, ValueIndex { name: name.clone(), entries, idle_for: AtomicUsize::new(0) });
        }
    }

    /// Slots among which are all that match a filter, if one index shows that there are at most `most`.
    pub fn candidates(&self, filter: &Filter, most: usize) -> Option<Vec<Slot>> {
        for (name, ranges) in confinements(filter) {
            let Some(index) = self.0.iter().find(|index| index.name == *name) else { continue };
            index.idle_for.store(0, Relaxed);
            let entries =
                ranges.iter().flat_map(|keys| index.entries.range((*keys.start(), 0)..=(*keys.end(), Slot::MAX)));
            let slots: Vec<Slot> = entries.take(most.saturating_add(1)).map(|&(_, slot)| slot).collect();
            if slots.len() <= most {
                return Some(slots);
            }
        }
        None
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys_of(&self, attrs: &Attrs) -> OldKeys {
        self.0.iter().map(|index| attrs.get(&index.name).map(key_of)).collect()
    }

    pub fn follow_change(&mut self, slot: Slot, old_keys: OldKeys, attrs: &Attrs) {
        for (index, old) in self.0.iter_mut().zip(old_keys) {
            *index.idle_for.get_mut() += 1;
            let new = attrs.get(&index.name).map(key_of);
            if old != new {
                if let Some(old) = old {
                    index.entries.remove(&(old, slot));
                }
                index.entries.extend(new.map(|new| (new, slot)));
            }
        }
    }

    pub fn drop_unused(&mut self, after_changes: usize) {
        self.0.retain_mut(|index| *index.idle_for.get_mut() <= after_changes);
    }
}
