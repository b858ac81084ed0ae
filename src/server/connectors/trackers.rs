//! Messages of trackers that leave it to the topic to say who they are, such as the OwnTracks apps.

use serde_json::{Map, Value, json};

/// The fields of an OwnTracks location that are kept as attributes.
const OWNTRACKS_ATTRS: [&str; 6] = ["acc", "alt", "batt", "cog", "tid", "vel"];

/// What a message turns out to be.
pub(super) enum TrackerMessage {
    /// It is in one of the input formats as it stands.
    Plain,
    /// A report in the tracker's own field names, with `id` added.
    Named(Vec<u8>),
    /// A report in rangewatch's field names.
    Translated(Vec<u8>),
    Ignored,
    Bad(&'static str),
}

/// The levels of a topic that the filter's wildcards stand for, or all of it if there are none.
fn id_in(topic: &str, filter: &str) -> String {
    let filter = filter.strip_prefix("$share/").and_then(|rest| rest.split_once('/')).map_or(filter, |(_, rest)| rest);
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
    let id = id_in(topic, filter);
    match fields.get("_type").and_then(Value::as_str) {
        Some("location") => {
            let attrs: Map<_, _> =
                OWNTRACKS_ATTRS.iter().filter_map(|&name| Some((name.into(), fields.get(name)?.clone()))).collect();
            let mut report = json!({"id": id, "attrs": attrs});
            for (theirs, ours) in [("tst", "t"), ("lon", "lon"), ("lat", "lat"), ("acc", "accuracy")] {
                if let Some(value) = fields.remove(theirs) {
                    report[ours] = value;
                }
            }
            TrackerMessage::Translated(report.to_string().into_bytes())
        }
        Some("encrypted") => {
            TrackerMessage::Bad("it is encrypted; clear the app's encryption key, and use TLS instead")
        }
        Some(_) => TrackerMessage::Ignored,
        None if id_from_topic => {
            fields.insert("id".into(), id.into());
            TrackerMessage::Named(Value::Object(fields).to_string().into_bytes())
        }
        None => TrackerMessage::Plain,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_id_is_what_the_wildcards_match() {
        let filters = ["fleet/+/gps/+", "fleet/#", "fleet/7/gps/a", "$share/group/fleet/+/gps/a"];
        assert_eq!(
            filters.map(|filter| super::id_in("fleet/7/gps/a", filter)),
            ["7/a", "7/gps/a", "fleet/7/gps/a", "7"]
        );
    }
}
