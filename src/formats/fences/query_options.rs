//! The properties of a fence that are options of its query.

use super::feature::{Feature, Property, quote};
use super::quantity::{QuantityReader, find_quantities};
use crate::formats::fields::{Dimension, means_unit, words};
use crate::model::{Filter, Schedule, from_json};
use serde::Deserialize;
use serde_json::{Map, Value as Json};

#[derive(Clone, Copy)]
enum ValueKind {
    Duration,
    Length,
    Filter,
    Schedule,
    Flag,
}

/// Each name is both that of the property and the key in a query record.
const QUERY_OPTIONS: [(&str, ValueKind); 6] = [
    ("dwell", ValueKind::Duration),
    ("margin", ValueKind::Length),
    ("where", ValueKind::Filter),
    ("schedule", ValueKind::Schedule),
    ("timed", ValueKind::Flag),
    ("cross", ValueKind::Flag),
];

/// Whether a name is that of an option, of the radius or of a unit. Such a property is never a fence's name.
pub(super) fn is_setting(name: &str) -> bool {
    let words = words(name);
    let Some(first) = words.first() else { return false };
    // A flag has no unit after its name, and a `cross_street` may well be a fence's name.
    let is_option =
        |(option, kind): &(&str, ValueKind)| first == option && (words.len() == 1 || !matches!(kind, ValueKind::Flag));
    first == "radius" || first == "rad" || means_unit(name) || QUERY_OPTIONS.iter().any(is_option)
}

/// A feature's options, as a query record would have them.
///
/// A value that cannot be its option only gets a warning, since a shop's `margin` may well be its profit.
pub(super) fn read_options(feature: &Feature, reader: &mut QuantityReader) -> Map<String, Json> {
    let mut options = feature.exported.clone();
    for (name, kind) in QUERY_OPTIONS {
        match read_option(feature, name, kind, reader) {
            Ok(Some(value)) => {
                options.insert(name.into(), value);
            }
            Ok(None) => {}
            Err(cause) => {
                reader.warnings.add(name, format!("{}: {cause}; it is not used as {name:?}", feature.origin));
            }
        }
    }
    // Many files name the time zone of each place, which matters only to a schedule.
    if let Some(zone) = feature.property("timezone").filter(|_| options.contains_key("schedule")) {
        options.insert("timezone".into(), zone.text().to_string().into());
    }
    options
}

fn read_option(
    feature: &Feature,
    name: &str,
    kind: ValueKind,
    reader: &mut QuantityReader,
) -> Result<Option<Json>, String> {
    match kind {
        ValueKind::Duration => {
            let quantities = find_quantities(feature, name, Dimension::Time);
            let seconds = reader.read_first(feature, &quantities)?;
            if seconds == Some(0.0) {
                return Err(format!("{}: it must be more than 0", feature.label(quantities[0].property)));
            }
            Ok(seconds.map(Json::from))
        }
        ValueKind::Length => {
            let length = reader.read_first(feature, &find_quantities(feature, name, Dimension::Length))?;
            Ok(length.map(Json::from))
        }
        ValueKind::Flag => {
            let Some(property) = feature.property(name) else { return Ok(None) };
            match property.text().to_lowercase().as_str() {
                "true" | "yes" | "1" => Ok(Some(true.into())),
                "false" | "no" | "0" => Ok(Some(false.into())),
                _ => Err(format!("{}: {} is not true or false", feature.label(property), quote(&property.text()))),
            }
        }
        ValueKind::Schedule => {
            let Some(property) = feature.property(name) else { return Ok(None) };
            let windows =
                from_json::<Json>(&property.text()).and_then(|json| Schedule::deserialize(&json).map(|_| json));
            let example = r#"[{"days":["sat"],"from":"22:00","until":"05:00"}]"#;
            windows
                .map(Some)
                .map_err(|error| format!("{}: it is no schedule such as {example}: {error}", feature.label(property)))
        }
        ValueKind::Filter => {
            let Some(property) = feature.property(name) else { return Ok(None) };
            read_filter(property).map(Some).map_err(|cause| format!("{}: {cause}", feature.label(property)))
        }
    }
}

/// An object, or JSON text that holds one.
fn read_filter(property: &Property) -> Result<Json, String> {
    let text = property.text();
    match from_json::<Json>(&text) {
        Ok(json) if json.is_object() => {
            Filter::deserialize(&json).map_err(|error| error.to_string())?;
            Ok(json)
        }
        _ => Err(format!("{} is not a filter such as {{\"kind\":\"bus\"}}", quote(&text))),
    }
}
