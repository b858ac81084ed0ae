//! Gives events the `meta` and `attrs` that their queries ask for.

use super::messages::AttrNotice;
use crate::model::{Attrs, CompiledQuery, EventBatch, EventExtras, EventKind, Id};
use hashbrown::HashMap;

/// Every shard has those attributes of all objects that any query has asked for.
#[derive(Default)]
pub(super) struct KnownAttrs {
    by_object: HashMap<Id, Attrs>,
    /// The objects that go with the step at hand.
    gone: Vec<Id>,
}

impl KnownAttrs {
    pub fn update(&mut self, AttrNotice { id, attrs, is_gone, .. }: &AttrNotice) {
        if attrs.is_empty() {
            self.by_object.remove(id);
            return;
        }
        self.by_object.insert(id.clone(), attrs.clone());
        if *is_gone {
            self.gone.push(id.clone());
        }
    }

    #[inline]
    pub fn end_step(&mut self) {
        while let Some(id) = self.gone.pop() {
            self.by_object.remove(&id);
        }
    }

    /// Adds to the last event of a batch, which is one of `query`.
    #[inline]
    pub fn add_to_last(&self, events: &mut EventBatch, query: &CompiledQuery) {
        if !query.options().has_extras() {
            return;
        }
        let index = events.rows().len() - 1;
        let row = &events.rows()[index];
        let attrs = (row.kind != EventKind::Nearest).then(|| self.by_object.get(&row.object).unwrap_or(Attrs::NONE));
        events.set_extras(index, EventExtras::of(query.options(), attrs));
    }
}
