//! Completes the events that the server makes from its answers, as for a snapshot, and not from a step.

use crate::dssp::ObjectState;
use crate::model::{Attrs, CompiledQuery, EventBatch, EventExtras, EventKind, Id, Span};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The objects that some events are about, each once.
pub(crate) fn members_of(events: &EventBatch) -> Vec<Id> {
    let members: HashSet<&Id> = events.rows().iter().map(|row| &row.object).filter(|id| !id.is_empty()).collect();
    members.into_iter().cloned().collect()
}

/// Gives events the positions of their objects, and the `meta` and `attrs` that their queries ask for. Those of fences
/// that are dated by the clock get their objects' own times.
pub(crate) fn describe_events<'a>(
    events: &mut EventBatch,
    objects: &[ObjectState],
    query_of: impl Fn(&Id) -> Option<&'a Arc<CompiledQuery>>,
) {
    let by_id: HashMap<&Id, &ObjectState> = objects.iter().map(|object| (&object.id, object)).collect();
    events.locate(|row| {
        let is_fence = query_of(&row.query).is_some_and(|query| query.fence().is_some());
        by_id.get(&row.object).map(|object| (object.at, if is_fence { object.clock.lag } else { Span::ZERO }))
    });
    events.add_extras(|row| {
        let query = query_of(&row.query).filter(|query| query.options().has_extras())?;
        let attrs = by_id.get(&row.object).map_or(Attrs::NONE, |object| &object.attrs);
        Some(EventExtras::of(query.options(), (row.kind != EventKind::Nearest).then_some(attrs)))
    });
}
