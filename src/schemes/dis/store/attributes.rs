//! The whole attributes of a shard's objects, and which of them filters read.
//!
//! Only those that filters read go to the cells. The others are changed in place, so a report costs what it changes,
//! however many attributes its object has.
//!
//! Even a number that filters read is held back from the cells as long as it passes none of their thresholds. The
//! cells then have an older value, about which every filter says the same.
//!
//! While filters read `@age` or `@speed`, each object has a *view*: those two, beside the attributes that filters read.
//! Its age there is the last bound that it has passed.

use super::values::ValueIndexes;
use crate::dssp::{Counters, Epoch, Message, QueryChange};
use crate::model::{AGE, Attrs, Block, CompiledQuery, Id, SPEED, SetTimes, Span, Time, Value};
use crate::schemes::counters::SWITCHES;
use crate::schemes::id_table::Slot;
use parking_lot::RwLock;
use std::collections::{BTreeMap, BTreeSet};
use std::{mem, sync::Arc};

/// Names that no query reads any more are kept up to about this many, since the next query may well read them again.
const IDLE_NAMES: usize = 64;
/// Every change of an attribute is passed on once filters have had this many thresholds for it.
const MOST_THRESHOLDS: usize = 1024;

/// A side output: a change of attribute that was not made, since its object would have passed the limits.
#[derive(Clone)]
pub(crate) struct RefusedAttr {
    pub block: Arc<Block>,
    pub row: usize,
    pub row_of_epoch: u32,
    /// Its place among the changes of that row.
    pub index: usize,
}

impl Message for RefusedAttr {
    const STREAM: &'static str = "refused attributes";
}

/// The names of attributes that are passed on for one purpose.
#[derive(Default)]
pub(in crate::schemes::dis) struct NamesInUse {
    /// Each with the number of active queries that read it.
    pub readers: BTreeMap<Id, u32>,
}

/// How the names in use have changed.
#[derive(Default)]
pub(in crate::schemes::dis) struct NameChanges {
    /// The names that some query now reads, and that have not been passed on.
    pub added: BTreeSet<Id>,
    /// Whether idle names have made room for those.
    pub has_dropped_any: bool,
}

impl NamesInUse {
    /// Follows an epoch's changes of query.
    pub fn follow_queries<'a, Names: Iterator<Item = &'a Id>>(
        &mut self,
        changes: &'a [QueryChange],
        names_of: impl Fn(&'a CompiledQuery) -> Names,
    ) -> NameChanges {
        let mut names = NameChanges::default();
        let changes = changes.iter().filter(|change| !change.is_plain);
        for name in changes.clone().filter_map(|change| change.new.as_deref()).flat_map(&names_of) {
            if !self.readers.contains_key(name) {
                names.added.insert(name.clone());
            }
            *self.readers.entry(name.clone()).or_default() += 1;
        }
        // The queries that end with these changes still count here, as they read their names until then.
        if !names.added.is_empty() && self.readers.values().filter(|&&readers| readers == 0).count() > IDLE_NAMES {
            self.readers.retain(|_, readers| *readers > 0);
            names.has_dropped_any = true;
        }
        for name in changes.filter_map(|change| change.old.as_deref()).flat_map(&names_of) {
            if let Some(readers) = self.readers.get_mut(name) {
                *readers -= 1;
            }
        }
        names
    }
}

#[derive(Default)]
pub(in crate::schemes::dis) struct AttrStore {
    /// The attributes by slot, up to the last slot that has had any.
    all: Vec<Attrs>,
    /// The names that go to the cells.
    filtered: NamesInUse,
    /// For each of those names, all thresholds that filters have had, sorted.
    thresholds: BTreeMap<Id, Vec<f64>>,
    /// Whether a change has been held back since the cells last got all.
    has_held_back: bool,
    /// How many more changes are passed on in any case. They pay for giving the cells all that was held back, which
    /// each new threshold could otherwise force anew.
    debt: usize,
    /// For each of a report's changes, where its attribute lay in the last object. Most objects have the same names.
    places: Vec<usize>,
    /// The attributes that filters read, as they were before the row at hand, once it has changed one that matters.
    before: Option<Attrs>,
    /// Whether there are views, and whether they have a speed.
    has_views: bool,
    reads_speed: bool,
    /// These two go by slot, as `all` does.
    views: Vec<Attrs>,
    set_times: Vec<SetTimes>,
    /// Most views are alike, and then share their memory with this.
    last_view: Attrs,
    pub(super) values: RwLock<ValueIndexes>,
    pub refused: Vec<RefusedAttr>,
}

impl AttrStore {
    /// Follows an epoch's changes of query. True if the cells must be given the attributes anew: filters now read a
    /// name that they lack, or may tell a value from the one that they have.
    pub fn follow_queries(&mut self, changes: &[QueryChange], counters: &mut Counters) -> bool {
        let has_new_name = !self.filtered.follow_queries(changes, CompiledQuery::filtered_names).added.is_empty();
        if has_new_name {
            self.thresholds.retain(|name, _| self.filtered.readers.contains_key(name));
            self.reads_speed = self.filtered.readers.contains_key(SPEED);
            self.has_views = self.reads_speed || self.filtered.readers.contains_key(AGE);
            self.views = Vec::new();
        }
        let mut has_new_threshold = false;
        for query in changes.iter().filter(|change| !change.is_plain).filter_map(|change| change.new.as_ref()) {
            for (name, number) in query.filters().flat_map(|filter| filter.thresholds()) {
                let known = self.thresholds.entry(name.clone()).or_default();
                let place = known.partition_point(|&threshold| threshold < number);
                if known.get(place) != Some(&number) && known.len() < MOST_THRESHOLDS {
                    known.insert(place, number);
                    has_new_threshold = true;
                }
            }
        }
        if has_new_threshold && self.has_held_back {
            counters.add(SWITCHES, "held-back attributes passed on", 1);
            self.has_held_back = false;
            self.debt = self.end() as usize;
            return true;
        }
        has_new_name
    }

    /// The slot after the last that may have attributes.
    pub fn end(&self) -> Slot {
        self.all.len().max(self.views.len()) as Slot
    }

    pub fn get(&self, slot: Slot) -> &Attrs {
        self.all.get(slot as usize).unwrap_or(Attrs::NONE)
    }

    fn get_mut(&mut self, slot: Slot) -> &mut Attrs {
        grown_to(&mut self.all, slot)
    }

    /// Gives an object all its attributes at once, and no view.
    pub fn set(&mut self, slot: Slot, attrs: Attrs, set_times: SetTimes) {
        if let Some(view) = self.views.get_mut(slot as usize) {
            *view = Attrs::default();
        }
        if !set_times.is_empty() || self.set_times(slot).is_some() {
            *grown_to(&mut self.set_times, slot) = set_times;
        }
        if !attrs.is_empty() || (slot as usize) < self.all.len() {
            let old = mem::replace(self.get_mut(slot), attrs);
            let values = self.values.get_mut();
            values.follow_change(slot, values.keys_of(&old), &self.all[slot as usize]);
        }
    }

    pub(super) fn index_values(&self, name: &Id) {
        self.values.write().add(name, &self.all);
    }

    /// Those of an object's attributes that filters read.
    pub fn filtered(&self, slot: Slot) -> Attrs {
        if self.has_views { self.for_filters(slot).clone() } else { self.get(slot).only(&self.filtered.readers) }
    }

    /// As [`filtered`](Self::filtered), at no cost, but perhaps with others.
    #[inline]
    pub fn for_filters(&self, slot: Slot) -> &Attrs {
        if self.has_views { &self.views } else { &self.all }.get(slot as usize).unwrap_or(Attrs::NONE)
    }

    #[inline(always)]
    pub fn has_views(&self) -> bool {
        self.has_views
    }

    /// Gives an object a new view if it `has_changed`, or a filter may say something else of its age or its speed. It
    /// then gives the old one.
    pub fn renew_view(
        &mut self,
        slot: Slot,
        age: Span,
        speed: impl FnOnce() -> Option<f64>,
        has_changed: bool,
    ) -> Option<Attrs> {
        let (view, speed) = (self.for_filters(slot), self.reads_speed.then(speed).flatten());
        let is_new_age = view.get(AGE) != Some(&Value::Number(age.seconds()));
        let is_new_speed = match (view.get(SPEED), speed) {
            (Some(&Value::Number(old)), Some(new)) => old != new && self.must_pass_on(SPEED, [old, new]),
            (old, new) => old.is_some() != new.is_some(),
        };
        if !(has_changed || is_new_age || is_new_speed) {
            return None;
        }
        let mut view = self.get(slot).only(&self.filtered.readers);
        view.update(AGE, Some(&Value::Number(age.seconds())), 1 + usize::from(speed.is_some()), false);
        view.update(SPEED, speed.map(Value::Number).as_ref(), 1, false);
        if view != self.last_view {
            self.last_view = view;
        }
        Some(mem::replace(grown_to(&mut self.views, slot), self.last_view.clone()))
    }

    /// Whether the change of a number that filters read cannot be held back.
    #[inline]
    fn must_pass_on(&mut self, name: &Id, [old, new]: [f64; 2]) -> bool {
        let thresholds = self.thresholds.get(name).map_or(&[][..], Vec::as_slice);
        let next = thresholds.get(thresholds.partition_point(|&threshold| threshold < old.min(new)));
        let may_matter = thresholds.len() == MOST_THRESHOLDS || next.is_some_and(|&next| next <= old.max(new));
        let must_pass_on = may_matter || self.debt > 0;
        self.debt = self.debt.saturating_sub(1);
        self.has_held_back |= !must_pass_on;
        must_pass_on
    }

    #[inline]
    pub fn set_times(&self, slot: Slot) -> Option<&SetTimes> {
        self.set_times.get(slot as usize).filter(|times| !times.is_empty())
    }

    /// Notes a `set` that is dated `t`.
    pub fn note_set(&mut self, slot: Slot, changes: &[(Id, Option<Value>)], t: Time) {
        for (name, _) in changes {
            grown_to(&mut self.set_times, slot).note(name, t);
        }
    }

    /// All records of an object that are dated before `t` are stale from now on.
    #[inline]
    pub fn forget_sets_until(&mut self, slot: Slot, t: Time) {
        if let Some(times) = self.set_times.get_mut(slot as usize) {
            times.forget_until(t);
        }
    }

    /// Makes the first changes of a row, for as long as each leaves a value as it is, or puts a number in place of a
    /// number. Gives how many it has made.
    #[inline]
    fn overwrite(&mut self, slot: Slot, changes: &[(Id, Option<Value>)]) -> usize {
        if self.all.len() <= slot as usize {
            return 0;
        }
        self.places.resize(self.places.len().max(changes.len()), 0);
        for (index, (name, value)) in changes.iter().enumerate() {
            let (entries, place) = (self.all[slot as usize].entries(), &mut self.places[index]);
            if entries.get(*place).is_none_or(|(own, _)| own != name) {
                let Ok(found) = entries.binary_search_by(|(own, _)| own.cmp(name)) else { return index };
                *place = found;
            }
            let (old, new) = match (&entries[*place].1, value) {
                (old, Some(new)) if old == new => continue,
                (&Value::Number(old), &Some(Value::Number(new))) => (old, new),
                _ => return index,
            };
            if self.filtered.readers.contains_key(name) && self.must_pass_on(name, [old, new]) {
                self.before.get_or_insert_with(|| self.all[slot as usize].only(&self.filtered.readers));
            }
            self.all[slot as usize].overwrite_number(self.places[index], new);
        }
        changes.len()
    }

    /// Makes the changes of one row. If a filter may say something else now, it gives what filters read before.
    ///
    /// A report keeps the changes that fit, and that no `set` after `t` has overtaken. A `set` is made whole or not at
    /// all, since its sender can be told so.
    pub fn apply(&mut self, slot: Slot, epoch: &Epoch, row: usize, t: Time, counters: &mut Counters) -> Option<Attrs> {
        let (changes, mut is_bounded) = (epoch.block.attrs(row), epoch.limits.bounds_attrs);
        if is_bounded && epoch.block.rows()[row].is_set() {
            if !self.get(slot).has_room_for(changes) {
                for index in 0..changes.len() {
                    self.refuse(epoch, row, index, counters);
                }
                return None;
            }
            is_bounded = false;
        }
        let values = self.values.get_mut();
        let old_keys = (!values.is_empty()).then(|| values.keys_of(self.all.get(slot as usize).unwrap_or(Attrs::NONE)));
        let later_sets =
            self.set_times(slot).filter(|times| changes.iter().any(|(name, _)| times.protects(name, t))).cloned();
        let made = if later_sets.is_none() { self.overwrite(slot, changes) } else { 0 };
        for (index, (name, value)) in changes.iter().enumerate().skip(made) {
            if later_sets.as_ref().is_some_and(|times| times.protects(name, t)) {
                continue;
            }
            if self.before.is_none()
                && self.filtered.readers.contains_key(name)
                && self.get(slot).get(name) != value.as_ref()
            {
                self.before = Some(self.get(slot).only(&self.filtered.readers));
            }
            if !self.get_mut(slot).update(name, value.as_ref(), changes.len() - index, is_bounded) {
                self.refuse(epoch, row, index, counters);
            }
        }
        if let Some(old_keys) = old_keys {
            self.values.get_mut().follow_change(slot, old_keys, self.all.get(slot as usize).unwrap_or(Attrs::NONE));
        }
        self.before.take()
    }

    #[cold]
    fn refuse(&mut self, epoch: &Epoch, row: usize, index: usize, counters: &mut Counters) {
        let block = epoch.block.clone();
        counters.refused_attrs += 1;
        counters
            .first_refused_attr
            .get_or_insert_with(|| (block.rows()[row].id.clone(), block.attrs(row)[index].0.clone()));
        self.refused.push(RefusedAttr { block, row, row_of_epoch: (row - epoch.start) as u32, index });
    }
}

/// The item of a slot, in a list that ends with the last slot that has had one.
fn grown_to<T: Clone + Default>(by_slot: &mut Vec<T>, slot: Slot) -> &mut T {
    if by_slot.len() <= slot as usize {
        by_slot.resize(slot as usize + 1, T::default());
    }
    &mut by_slot[slot as usize]
}
