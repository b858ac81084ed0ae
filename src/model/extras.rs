//! What an event carries besides the change itself.

use super::{Attrs, Meta, Query};

/// The `meta` and `attrs` of one event. Each is there only if its query asks for it.
#[derive(Clone, Debug)]
pub(crate) struct EventExtras {
    pub meta: Option<Meta>,
    pub attrs: Option<Attrs>,
}

impl EventExtras {
    /// Makes the extras for an event of `query`. `attrs` are all that its object has; a nearest event has no object.
    pub fn of(query: &Query, attrs: Option<&Attrs>) -> EventExtras {
        let attrs = query.attrs.as_ref().zip(attrs).map(|(names, attrs)| attrs.named(names));
        EventExtras { meta: query.meta.clone(), attrs }
    }

    /// About how many bytes it takes up, if it shares nothing.
    pub fn footprint(&self) -> usize {
        size_of::<EventExtras>()
            + self.meta.as_ref().map_or(0, |meta| meta.as_json().len())
            + self.attrs.as_ref().map_or(0, Attrs::footprint)
    }
}
