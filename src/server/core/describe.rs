//! Completes the events that the server makes from its answers, as for a snapshot, and not from a step.

use crate::dssp::ObjectState;
use crate::model::{Attrs, CompiledQuery, EventBatch, EventExtras, EventKind, Id};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The objects that some events are about, each once.
pub(crate) fn members_of(events: &EventBatch) -> Vec<Id> {
    let members: HashSet<&Id> = events.rows().iter().map(|row| &row.object).filter(|id| !id.is_empty()).collect();
    members.into_iter().cloned().collect()
}

/// Gives events the positions of their objects, and the `meta` and `attrs` that their queries ask for.
pub(crate) fn describe_events<'a>(
    events: &mut EventBatch,
    objects: &[ObjectState],
    query_of: impl Fn(&Id) -> Option<&'a Arc<CompiledQuery>>,
) {
    let by_id: HashMap<&Id, &ObjectState> = objects.iter().map(|object| (&object.id, object)).collect();
    events.locate(|id| by_id.get(id).map(|object| object.at));
    events.add_extras(|row| {
        let query = query_of(&row.query).filter(|query| query.options().has_extras())?;
        let attrs = by_id.get(&row.object).map_or(Attrs::NONE, |object| &object.attrs);
        Some(EventExtras::of(query.options(), (row.kind != EventKind::Nearest).then_some(attrs)))
    });
}
