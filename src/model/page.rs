//! A part of a list of objects or queries, in order of id.

use super::Id;
use std::ops::Bound;

#[derive(Clone)]
pub(crate) struct PageRequest {
    /// The last id of the page before. It is empty for the first page.
    pub after: Id,
    pub prefix: Id,
    pub limit: usize,
}

impl PageRequest {
    /// Where the page begins among all ids.
    pub fn start(&self) -> Bound<&Id> {
        if self.after >= self.prefix { Bound::Excluded(&self.after) } else { Bound::Included(&self.prefix) }
    }

    /// Whether an id is on this page or a later one.
    pub fn admits(&self, id: &Id) -> bool {
        *id > self.after && id.as_str().starts_with(self.prefix.as_str())
    }

    /// Cuts a list in order of id down to the page. If it was longer, this gives the `after` of the next page.
    pub fn cut<T>(&self, items: &mut Vec<T>, id_of: impl Fn(&T) -> &Id) -> Option<Id> {
        if items.len() <= self.limit {
            return None;
        }
        items.truncate(self.limit);
        items.last().map(id_of).cloned()
    }
}
