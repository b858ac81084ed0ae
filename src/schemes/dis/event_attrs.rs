//! Tells QueryPE the attributes that events must carry. Nothing is sent while no query has asked for any.

use super::store::{NamesInUse, ObjectShard};
use crate::dssp::{LogicalTime, Outbox, QueryChange};
use crate::model::{Attrs, Id};
use crate::schemes::query::{AttrNotice, Notice};
use hashbrown::HashMap;

#[derive(Default)]
pub(super) struct EventAttrs {
    names: NamesInUse,
    /// The objects that have changed in the open step: their attributes, and whether they are gone.
    changed: HashMap<Id, (Attrs, bool)>,
}

impl EventAttrs {
    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        !self.names.readers.is_empty()
    }

    #[inline(always)]
    pub fn has_notices(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Notes a record that has made `changes`, after which its object has `attrs`.
    pub fn note_change<T>(&mut self, id: &Id, changes: &[(Id, T)], attrs: &Attrs) {
        if changes.iter().any(|(name, _)| self.names.readers.contains_key(name)) {
            self.changed.insert(id.clone(), (attrs.only(&self.names.readers), false));
        }
    }

    /// The exits of an object that goes carry the attributes that it had last. All are kept until the step ends,
    /// since a query of that step may yet ask for any.
    pub fn note_removal(&mut self, id: &Id, attrs: &Attrs) {
        if !attrs.is_empty() {
            self.changed.insert(id.clone(), (attrs.clone(), true));
        }
    }

    /// An object that comes back within its step has lost its attributes all the same.
    pub fn note_return(&mut self, id: &Id) {
        if let Some(notice) = self.changed.get_mut(id) {
            *notice = (Attrs::default(), false);
        }
    }

    /// Follows an epoch's changes of query. Only the objects that have a new name are sent again, and only once,
    /// however many of its steps bring one.
    pub fn begin_epoch(&mut self, changes: &[QueryChange], store: &ObjectShard) {
        let ObjectShard { objects, attrs: store, .. } = store;
        let names = self.names.follow_queries(changes, |query| query.options().attrs.iter().flatten());
        if names.added.is_empty() {
            return;
        }
        for slot in (0..store.end()).filter(|&slot| objects[slot].at.is_somewhere()) {
            let attrs = store.get(slot);
            // QueryPE must forget a name that is dropped, since it would hear of no later change to that.
            if names.has_dropped_any || attrs.entries().iter().any(|(name, _)| names.added.contains(name)) {
                self.changed.insert(objects[slot].id.clone(), (attrs.only(&self.names.readers), false));
            }
        }
    }

    pub fn send(&mut self, when: LogicalTime, notices: &mut Outbox<Notice>) {
        if self.has_notices() {
            for (id, (attrs, is_gone)) in std::mem::take(&mut self.changed) {
                if self.is_in_use() {
                    let attrs = attrs.only(&self.names.readers);
                    notices.broadcast(Notice::Attrs(AttrNotice { when, id, attrs, is_gone }));
                }
            }
        }
    }
}
