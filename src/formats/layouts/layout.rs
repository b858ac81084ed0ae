//! The terms in which a layout is described.

use serde_json::{Map, Value as Json};

/// A condition on a record. Fields are named by dotted paths.
pub(crate) enum Condition {
    Has(&'static str),
    /// The field has one of these values, which are parted by spaces.
    Is(&'static str, &'static str),
    /// The field is missing, or has none of these values.
    IsNot(&'static str, &'static str),
    /// The record is an item of the list at this path of its wrapper.
    InList(&'static str),
    WrapperHas(&'static str),
}

/// How a layout writes a position. A `*` in a path stands for any one key.
pub(crate) enum Place {
    /// Two numbers, which give degrees when divided by `per_degree`.
    Numbers { lon: &'static str, lat: &'static str, per_degree: f64 },
    /// One text with the latitude first, such as `geo:52.5,13.4` or `52.5°, 13.4°`.
    LatLonText(&'static str),
}

pub(crate) struct Layout {
    pub name: &'static str,
    /// A record has this layout if it meets all conditions of any one signature.
    pub signatures: &'static [&'static [Condition]],
    /// The lists that hold such records. In a wrapper with several lists, these are the ones to read.
    pub lists: &'static [&'static str],
    /// For `id` and `time`, the first of the fields that has a value counts.
    pub id: &'static [&'static str],
    /// This is cut off the front of an id.
    pub id_prefix: &'static str,
    /// Whether its MQTT messages leave it to the topic to say whose they are.
    pub is_named_by_topic: bool,
    pub time: &'static [&'static str],
    /// The wrapper's field with the time of the records that have none.
    pub wrapper_time: Option<&'static str>,
    /// A field that is added to the time, and the seconds that one unit of it stands for.
    pub time_offset: Option<(&'static str, f64)>,
    /// A time field that holds the digits of a date in UTC, such as 20250303080100.
    pub time_as_digits: Option<&'static str>,
    pub place: Place,
    pub accuracy: Option<&'static str>,
    /// A record that meets any of these has no position, whatever its coordinates say.
    pub no_position: &'static [Condition],
    /// A record that meets one of these is a bad one, for the cause beside it.
    pub refusals: &'static [(Condition, &'static str)],
    /// The fields that are kept when all attributes are asked for. If there are none, all other fields are.
    pub attrs: &'static [&'static str],
}

/// Where a record was found.
#[derive(Default)]
pub(crate) struct Surroundings {
    /// The path of its list in the wrapper. It is empty for a record that stands alone.
    pub list: String,
    /// The wrapper's fields, with its lists emptied.
    pub wrapper: Map<String, Json>,
}

impl Layout {
    pub(super) fn matches(&self, record: &Map<String, Json>, around: &Surroundings) -> bool {
        self.signatures.iter().any(|signature| signature.iter().all(|condition| condition.holds(record, around)))
    }

    pub fn denies_position(&self, record: &Map<String, Json>, around: &Surroundings) -> bool {
        self.no_position.iter().any(|condition| condition.holds(record, around))
    }

    pub fn refusal(&self, record: &Map<String, Json>, around: &Surroundings) -> Option<&'static str> {
        self.refusals.iter().find(|(condition, _)| condition.holds(record, around)).map(|(_, cause)| *cause)
    }
}

impl Condition {
    fn holds(&self, record: &Map<String, Json>, around: &Surroundings) -> bool {
        match *self {
            Condition::Has(path) => lookup(record, path).is_some(),
            Condition::Is(path, values) => lookup(record, path).is_some_and(|value| is_among(value, values)),
            Condition::IsNot(path, values) => !lookup(record, path).is_some_and(|value| is_among(value, values)),
            Condition::InList(path) => around.list == path,
            Condition::WrapperHas(path) => lookup(&around.wrapper, path).is_some(),
        }
    }
}

fn is_among(value: &Json, values: &str) -> bool {
    values.split(' ').any(|listed| match value {
        Json::String(text) => text == listed,
        Json::Number(number) => number.as_f64() == listed.parse().ok(),
        Json::Bool(truth) => listed.parse() == Ok(*truth),
        _ => false,
    })
}

/// The value at a dotted path, unless it is null. The dots may be a part of one key, as they are in flespi.
pub(crate) fn lookup<'a>(map: &'a Map<String, Json>, path: &str) -> Option<&'a Json> {
    if let Some(value) = map.get(path) {
        return (!value.is_null()).then_some(value);
    }
    let (key, rest) = path.split_once('.')?;
    if key == "*" {
        return map.values().find_map(|inner| lookup(inner.as_object()?, rest));
    }
    lookup(map.get(key)?.as_object()?, rest)
}
