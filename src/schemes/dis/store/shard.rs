//! One shard's objects, as readers see them, and the indexes that they have begun.

use super::attributes::AttrStore;
use super::budget::{OverBudget, ReadBudget};
use super::id_order::IdOrder;
use super::kd_tree::KdTree;
use super::objects::{Object, Objects};
use crate::dssp::{Message, ObjectState};
use crate::geometry::{Level, Shape, Space};
use crate::model::{Filter, Id};
use crate::schemes::id_table::Slot;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::{mem, ops::Bound};

/// An index is dropped once there have been this many changes for each object, and no use of it.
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
    pub attrs: AttrStore,
    pub(super) tree: RwLock<Option<KdTree>>,
    pub(super) was_searched: AtomicBool,
    moves_since_search: usize,
    /// The slots that the tree and the copies have yet to hear of, if there are any of those.
    changed: Vec<Slot>,
    follows_changes: bool,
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

impl ObjectShard {
    pub fn new(space: Space) -> ObjectShard {
        ObjectShard { objects: Objects::in_space(space), ..ObjectShard::default() }
    }

    /// Notes that an object has come, gone, reported or got other attributes.
    #[inline(always)]
    pub fn note_change(&mut self, slot: Slot) {
        if self.follows_changes {
            self.changed.push(slot);
        }
    }

    /// Notes that an object has come or gone.
    #[inline]
    pub fn note_presence(&mut self, slot: Slot, is_present: bool) {
        if let Some(order) = self.order.get_mut() {
            order.set_present(self.objects[slot].id.clone(), is_present);
        }
    }

    pub fn begin_epoch(&mut self) {
        self.copies.get_mut().retain(|copy| copy.strong_count() > 0);
        self.follows_changes = self.tree.get_mut().is_some() || !self.copies.get_mut().is_empty();
    }

    pub fn end_epoch(&mut self) {
        self.update_indexes();
        if mem::take(self.was_searched.get_mut()) {
            self.moves_since_search = 0;
        }
        if self.moves_since_search > QUIET_ROUNDS * self.objects.len().max(1024) {
            *self.tree.get_mut() = None;
        }
        self.attrs.values.get_mut().drop_unused(QUIET_ROUNDS * self.objects.len().max(1024));
    }

    /// Drops the tree, if it has served only fences lately.
    pub fn release_tree(&mut self) {
        if !*self.was_searched.get_mut() {
            *self.tree.get_mut() = None;
        }
    }

    fn update_indexes(&mut self) {
        let tree = self.tree.get_mut();
        tree.take_if(|tree| tree.is_worn_out(self.objects.len()));
        if let Some(tree) = tree {
            tree.update(&self.changed, &self.objects);
            self.moves_since_search += self.changed.len();
        }
        for copy in self.copies.get_mut().iter().filter_map(Weak::upgrade) {
            let mut pending = copy.lock();
            for &slot in &self.changed {
                pending.insert(slot);
            }
        }
        self.changed.clear();
    }

    /// Visits the objects that match a filter, and have another level in the second shape than in the first.
    pub fn find_level_changes(
        &mut self,
        shapes: [Option<&Shape>; 2],
        filter: &Filter,
        mut visit: impl FnMut(&Objects, Slot, [Level; 2]),
    ) {
        if !self.changed.is_empty() {
            self.update_indexes();
        }
        (self.follows_changes, self.moves_since_search) = (true, 0);
        let (objects, nothing) = (&self.objects, Shape::NOTHING);
        let [old, new] = shapes.map(|shape| shape.unwrap_or(&nothing));
        let tree = self.tree.get_mut().get_or_insert_with(|| KdTree::new(objects));
        tree.visit_difference([old, new], objects, |slots| {
            for &slot in slots {
                let levels = [old.level(objects[slot].at), new.level(objects[slot].at)];
                if levels[0] != levels[1] && (filter.is_empty() || filter.matches(self.attrs.for_filters(slot))) {
                    visit(objects, slot, levels);
                }
            }
        });
    }

    /// A set to which each slot is added that changes from now on, for as long as the set is kept.
    pub(super) fn watch_changes(&self) -> Arc<Mutex<ChangedSlots>> {
        let changed = Arc::default();
        let mut copies = self.copies.lock();
        copies.retain(|copy| copy.strong_count() > 0);
        copies.push(Arc::downgrade(&changed));
        changed
    }

    /// Whether an object matches a filter that no standing query need have.
    #[inline]
    pub fn matches(&self, slot: Slot, filter: &Filter) -> bool {
        filter.is_empty()
            || filter.matches_object(self.attrs.get(slot), || self.objects.age(slot), || self.objects.speed(slot))
    }

    pub fn state(&self, slot: Slot) -> ObjectState {
        let (objects, Object { id, at, t }) = (&self.objects, &self.objects[slot]);
        ObjectState {
            id: id.clone(),
            at: *at,
            t: *t,
            clock: objects.own_clock(slot),
            age: objects.age(slot),
            speed: objects.speed(slot),
            attrs: self.attrs.get(slot).clone(),
            set_times: self.attrs.set_times(slot).cloned().unwrap_or_default(),
        }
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
