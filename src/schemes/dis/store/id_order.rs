//! A shard's ids in order, for pages.

use super::budget::{OverBudget, ReadBudget};
use super::objects::Objects;
use crate::model::Id;
use crate::schemes::id_table::Slot;
use std::collections::BTreeSet;
use std::ops::Bound;

/// Filing an id costs about as much as looking at this many objects.
const COST: usize = 4;

#[derive(Default)]
pub(super) struct IdOrder {
    ids: BTreeSet<Id>,
    /// The slots from here on may hold objects that are not filed. `None` once there are none.
    unfiled: Option<Slot>,
}

impl IdOrder {
    pub fn begin() -> IdOrder {
        IdOrder { ids: BTreeSet::new(), unfiled: Some(0) }
    }

    /// Files the objects that were there before it began, as far as the budget goes.
    pub fn complete(&mut self, objects: &Objects, budget: &mut ReadBudget) -> Result<(), OverBudget> {
        while let Some(slot) = self.unfiled.filter(|&slot| slot < objects.end()) {
            budget.spend_on_index(COST)?;
            if objects[slot].at.is_somewhere() {
                self.ids.insert(objects[slot].id.clone());
            }
            self.unfiled = Some(slot + 1);
        }
        self.unfiled = None;
        Ok(())
    }

    pub fn set_present(&mut self, id: Id, is_present: bool) {
        if is_present {
            self.ids.insert(id);
        } else {
            self.ids.remove(&id);
        }
    }

    pub fn from(&self, start: Bound<&Id>) -> impl Iterator<Item = &Id> {
        self.ids.range((start, Bound::Unbounded))
    }
}
