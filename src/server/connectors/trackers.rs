//! Messages of trackers that leave it to the topic to say who they are, such as the OwnTracks apps.

use serde_json::{Map, Value, json};

/// The fields of an OwnTracks location that are kept as attributes.
const KEPT: [&str; 6] = ["acc", "alt", "batt", "cog", "tid", "vel"];

pub(super) enum Reading {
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

pub(super) fn read(topic: &str, filter: &str, id_from_topic: bool, payload: &[u8]) -> Reading {
    // An empty message only clears a retained one.
    if payload.is_empty() {
        return Reading::Ignored;
    }
    let is_worth_parsing = id_from_topic || memchr::memmem::find(payload, b"\"_type\"").is_some();
    let Some(mut fields) = is_worth_parsing.then(|| serde_json::from_slice::<Map<_, _>>(payload).ok()).flatten() else {
        return if id_from_topic {
            Reading::Bad("with id_from_topic, a message is one JSON object")
        } else {
            Reading::Plain
        };
    };
    let id = id_in(topic, filter);
    match fields.get("_type").and_then(Value::as_str) {
        Some("location") => {
            let attrs: Map<_, _> =
                KEPT.iter().filter_map(|&name| Some((name.into(), fields.get(name)?.clone()))).collect();
            let mut report = json!({"id": id, "attrs": attrs});
            for (theirs, ours) in [("tst", "t"), ("lon", "lon"), ("lat", "lat"), ("acc", "accuracy")] {
                fields.remove(theirs).into_iter().for_each(|value| report[ours] = value);
            }
            Reading::Translated(report.to_string().into_bytes())
        }
        Some("encrypted") => Reading::Bad("it is encrypted; clear the app's encryption key, and use TLS instead"),
        Some(_) => Reading::Ignored,
        None if id_from_topic => {
            fields.insert("id".into(), id.into());
            Reading::Named(Value::Object(fields).to_string().into_bytes())
        }
        None => Reading::Plain,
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
