//! The whole attributes of a shard's objects, and which of them filters read.
//!
//! Only those that filters read go to the cells. The others are changed in place, so a report costs what it changes,
//! however many attributes its object has.

use crate::dssp::{Counters, Epoch, Message, QueryChange};
use crate::model::{AttrUpdate, Attrs, Block, CompiledQuery, Id};
use crate::schemes::id_table::Slot;
use std::{collections::BTreeMap, sync::Arc};

/// Names that no query reads any more are kept up to about this many, since the next query may well read them again.
const IDLE_NAMES: usize = 64;

/// A side output: a change of attribute that was not made, since its object would have passed the limits.
#[derive(Clone)]
pub(crate) struct RefusedAttr {
    pub block: Arc<Block>,
    pub row: usize,
    /// Its place among the changes of that row.
    pub index: usize,
}

impl Message for RefusedAttr {
    const STREAM: &'static str = "refused attributes";
}

/// The names of attributes that are passed on for one purpose.
#[derive(Default)]
pub(super) struct NamesInUse {
    /// Each with the number of active queries that read it.
    pub readers: BTreeMap<Id, u32>,
}

impl NamesInUse {
    /// Follows changes of query. True if some query now reads a name that has not been passed on.
    pub fn follow_queries<'a, Names: Iterator<Item = &'a Id>>(
        &mut self,
        changes: &'a [QueryChange],
        names_of: impl Fn(&'a CompiledQuery) -> Names,
    ) -> bool {
        let mut has_new_name = false;
        for name in changes.iter().filter_map(|change| change.new.as_deref()).flat_map(&names_of) {
            has_new_name |= !self.readers.contains_key(name);
            *self.readers.entry(name.clone()).or_default() += 1;
        }
        // The queries that end with these changes still count here, as they read their names until then.
        if has_new_name && self.readers.values().filter(|&&readers| readers == 0).count() > IDLE_NAMES {
            self.readers.retain(|_, readers| *readers > 0);
        }
        for name in changes.iter().filter_map(|change| change.old.as_deref()).flat_map(&names_of) {
            if let Some(readers) = self.readers.get_mut(name) {
                *readers -= 1;
            }
        }
        has_new_name
    }
}

#[derive(Default)]
pub(super) struct AttrStore {
    /// The attributes by slot, up to the last slot that has had any.
    all: Vec<Attrs>,
    /// The names that go to the cells.
    filtered: NamesInUse,
    pub refused: Vec<RefusedAttr>,
}

impl AttrStore {
    /// Follows an epoch's changes of query. True if filters now read a name that the cells have not been given.
    pub fn follow_queries(&mut self, changes: &[QueryChange]) -> bool {
        self.filtered.follow_queries(changes, CompiledQuery::attribute_names)
    }

    /// The slot after the last that may have attributes.
    pub fn end(&self) -> Slot {
        self.all.len() as Slot
    }

    pub fn get(&self, slot: Slot) -> &Attrs {
        self.all.get(slot as usize).unwrap_or(Attrs::NONE)
    }

    fn get_mut(&mut self, slot: Slot) -> &mut Attrs {
        if self.all.len() <= slot as usize {
            self.all.resize(slot as usize + 1, Attrs::default());
        }
        &mut self.all[slot as usize]
    }

    pub fn set(&mut self, slot: Slot, attrs: Attrs) {
        if !attrs.is_empty() || slot < self.end() {
            *self.get_mut(slot) = attrs;
        }
    }

    /// Those of an object's attributes that filters read.
    pub fn filtered(&self, slot: Slot) -> Attrs {
        self.get(slot).only(&self.filtered.readers)
    }

    /// Makes the changes of one row. True if it changed an attribute that filters read.
    pub fn apply(&mut self, slot: Slot, epoch: &Epoch, row: usize, counters: &mut Counters) -> bool {
        let changes = epoch.block.attrs(row);
        let mut is_filtered = false;
        for (index, (name, value)) in changes.iter().enumerate() {
            match self.get_mut(slot).update(name, value.as_ref(), changes.len() - index, epoch.limits.bounds_attrs) {
                AttrUpdate::Unchanged => {}
                AttrUpdate::Changed => is_filtered = is_filtered || self.filtered.readers.contains_key(name),
                AttrUpdate::Refused => {
                    counters.refused_attrs += 1;
                    counters
                        .first_refused_attr
                        .get_or_insert_with(|| (epoch.block.rows()[row].id.clone(), name.clone()));
                    self.refused.push(RefusedAttr { block: epoch.block.clone(), row, index });
                }
            }
        }
        is_filtered
    }
}
