//! One shard's objects, as readers see them, and the indexes that they have begun.

use super::budget::{OverBudget, ReadBudget};
use super::id_order::IdOrder;
use super::kd_tree::KdTree;
use crate::dssp::{Message, ObjectState};
use crate::model::{Id, Time};
use crate::schemes::dis::attributes::AttrStore;
use crate::schemes::dis::objects::{Object, Objects};
use crate::schemes::id_table::Slot;
use parking_lot::{Mutex, RwLock};
use std::ops::Bound;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

/// The tree is dropped once there have been this many moves for each object, and no search.
const QUIET_ROUNDS: usize = 8;

/// A side output: the handle of one shard. EntrancePE holds the lock while it fires.
#[derive(Clone, Default)]
pub(crate) struct SharedShard(pub(in crate::schemes::dis) Arc<RwLock<ObjectShard>>);

impl Message for SharedShard {
    const STREAM: &'static str = "shared objects";
}

#[derive(Default)]
pub(in crate::schemes::dis) struct ObjectShard {
    pub objects: Objects,
    pub attr_store: AttrStore,
    pub(super) tree: RwLock<Option<KdTree>>,
    pub(super) was_searched: AtomicBool,
    moves_since_search: usize,
    order: Mutex<Option<IdOrder>>,
    /// One for each copy that is being made.
    copies: Mutex<Vec<Weak<Mutex<ChangedSlots>>>>,
}

/// A set of slots.
#[derive(Default)]
pub(super) struct ChangedSlots {
    slots: Vec<Slot>,
    is_listed: Vec<bool>,
}

impl ChangedSlots {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    fn insert(&mut self, slot: Slot) {
        if self.is_listed.len() <= slot as usize {
            self.is_listed.resize(slot as usize + 1, false);
        }
        if !std::mem::replace(&mut self.is_listed[slot as usize], true) {
            self.slots.push(slot);
        }
    }

    pub fn pop(&mut self) -> Option<Slot> {
        let slot = self.slots.pop()?;
        self.is_listed[slot as usize] = false;
        Some(slot)
    }
}

/// What an epoch has done that the indexes must follow. It notes only what some index needs.
#[derive(Default)]
pub(in crate::schemes::dis) struct IndexChanges {
    follows_changes: bool,
    has_order: bool,
    changed: Vec<Slot>,
    presence: Vec<(Id, bool)>,
}

impl IndexChanges {
    /// Notes that an object has come, gone, reported or got other attributes.
    #[inline(always)]
    pub fn note_change(&mut self, slot: Slot) {
        if self.follows_changes {
            self.changed.push(slot);
        }
    }

    #[inline]
    pub fn note_presence(&mut self, id: &Id, is_present: bool) {
        if self.has_order {
            self.presence.push((id.clone(), is_present));
        }
    }
}

impl ObjectShard {
    pub fn begin_epoch(&mut self, changes: &mut IndexChanges) {
        self.copies.get_mut().retain(|copy| copy.strong_count() > 0);
        changes.follows_changes = self.tree.get_mut().is_some() || !self.copies.get_mut().is_empty();
        changes.has_order = self.order.get_mut().is_some();
    }

    pub fn end_epoch(&mut self, changes: &mut IndexChanges) {
        if let Some(order) = self.order.get_mut() {
            for (id, is_present) in changes.presence.drain(..) {
                order.set_present(id, is_present);
            }
        }
        if std::mem::take(self.was_searched.get_mut()) {
            self.moves_since_search = 0;
        }
        self.moves_since_search += changes.changed.len();
        let is_unused = self.moves_since_search > QUIET_ROUNDS * self.objects.len().max(1024);
        let tree = self.tree.get_mut();
        tree.take_if(|tree| is_unused || tree.is_worn_out(self.objects.len()));
        if let Some(tree) = tree {
            for &slot in &changes.changed {
                tree.update(slot, self.objects[slot].at);
            }
        }
        for copy in self.copies.get_mut().iter().filter_map(Weak::upgrade) {
            let mut pending = copy.lock();
            for &slot in &changes.changed {
                pending.insert(slot);
            }
        }
        changes.changed.clear();
    }

    /// A set to which each slot is added that changes from now on, for as long as the set is kept.
    pub(super) fn watch_changes(&self) -> Arc<Mutex<ChangedSlots>> {
        let changed = Arc::default();
        let mut copies = self.copies.lock();
        copies.retain(|copy| copy.strong_count() > 0);
        copies.push(Arc::downgrade(&changed));
        changed
    }

    pub(super) fn state(&self, slot: Slot) -> ObjectState {
        let Object { id, at, t } = &self.objects[slot];
        ObjectState { id: id.clone(), at: *at, t: *t, seen: Time::NONE, attrs: self.attr_store.get(slot).clone() }
    }

    pub(super) fn get(&self, id: &Id) -> Option<ObjectState> {
        let slot = self.objects.find(self.objects.hash(id), id)?;
        self.objects[slot].at.is_somewhere().then(|| self.state(slot))
    }

    /// Up to `most` of its ids that begin with `prefix`, from `start` on.
    pub(super) fn ids_from(
        &self,
        start: Bound<&Id>,
        prefix: &str,
        most: usize,
        budget: &mut ReadBudget,
    ) -> Result<Vec<Id>, OverBudget> {
        let mut order = self.order.lock();
        let order = order.get_or_insert_with(IdOrder::begin);
        order.complete(&self.objects, budget)?;
        Ok(order.from(start).take_while(|id| id.as_str().starts_with(prefix)).take(most).cloned().collect())
    }
}
