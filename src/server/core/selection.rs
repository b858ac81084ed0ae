//! Which queries a subscriber or a connector wants the events of.

use crate::model::Id;
use hashbrown::HashSet;

/// The queries that are named or have the prefix. With neither, it is all of them.
pub(crate) struct QuerySelection {
    named: Option<HashSet<Id>>,
    prefix: Option<String>,
}

impl QuerySelection {
    pub fn new(named: Option<Vec<Id>>, prefix: Option<String>) -> QuerySelection {
        QuerySelection { named: named.map(HashSet::from_iter), prefix }
    }

    pub fn is_all(&self) -> bool {
        self.named.is_none() && self.prefix.is_none()
    }

    pub fn includes(&self, query: &Id) -> bool {
        self.is_all()
            || self.named.as_ref().is_some_and(|named| named.contains(query))
            || self.prefix.as_ref().is_some_and(|prefix| query.as_str().starts_with(prefix))
    }

    pub fn named(&self) -> impl Iterator<Item = &Id> {
        self.named.iter().flatten()
    }

    /// All queries have the empty prefix.
    pub(super) fn prefix(&self) -> Option<&str> {
        if self.is_all() { Some("") } else { self.prefix.as_deref() }
    }
}
