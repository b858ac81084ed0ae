//! Messages of trackers that leave it to the topic to say who they are, such as the OwnTracks apps.

use crate::formats::is_named_by_topic;
use serde_json::{Map, Value};

/// What a message turns out to be.
pub(super) enum TrackerMessage {
    /// It is in one of the input formats as it stands.
    Plain,
    /// A report in the tracker's own field names, with `id` added.
    Named(Vec<u8>),
    /// A message of a known layout, with `id` added.
    Known(Vec<u8>),
    Ignored,
    Bad(&'static str),
}

/// The levels of a topic that the filter's wildcards stand for, or all of it if there are none.
fn id_in(topic: &str, filter: &str) -> String {
    let patterns = filter.split('/').chain(std::iter::repeat("#"));
    let levels: Vec<&str> =
        topic.split('/').zip(patterns).filter(|(_, pattern)| matches!(*pattern, "+" | "#")).map(|it| it.0).collect();
    if levels.is_empty() { topic.into() } else { levels.join("/") }
}

pub(super) fn classify(topic: &str, filter: &str, id_from_topic: bool, payload: &[u8]) -> TrackerMessage {
    // An empty message only clears a retained one.
    if payload.is_empty() {
        return TrackerMessage::Ignored;
    }
    if !id_from_topic && memchr::memmem::find(payload, b"\"_type\"").is_none() {
        return TrackerMessage::Plain;
    }
    let mut fields: Map<String, Value> = match serde_json::from_slice(payload) {
        Ok(fields) => fields,
        Err(_) if id_from_topic => return TrackerMessage::Bad("with id_from_topic, a message is one JSON object"),
        Err(_) => return TrackerMessage::Plain,
    };
    let is_known = is_named_by_topic(&fields);
    if !is_known && !id_from_topic {
        return TrackerMessage::Plain;
    }
    fields.insert("id".into(), id_in(topic, filter).into());
    let message = Value::Object(fields).to_string().into_bytes();
    if is_known { TrackerMessage::Known(message) } else { TrackerMessage::Named(message) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_id_is_what_the_wildcards_match() {
        let filters = ["fleet/+/gps/+", "fleet/#", "fleet/7/gps/a"];
        assert_eq!(filters.map(|filter| super::id_in("fleet/7/gps/a", filter)), ["7/a", "7/gps/a", "fleet/7/gps/a"]);
    }
}
