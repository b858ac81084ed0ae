//! The oracle's reading of records: ids, times, filters, and what makes a record bad.

use super::event::{Micros, Point, micros};
use super::shapes::axes;
use rangewatch::Space;
use serde_json::{Map, Value as Json};

pub type Attrs = Map<String, Json>;

pub fn id(json: &Json) -> String {
    json.as_str().map_or_else(|| json.to_string(), String::from)
}

/// Scenarios give times and durations in seconds.
pub fn time(json: &Json) -> Option<Micros> {
    json.as_f64().map(micros)
}

pub fn op(record: &Json) -> &str {
    record["op"].as_str().unwrap_or("position")
}

pub fn position(space: Space, record: &Json) -> Option<Point> {
    let [x, y] = axes(space).map(|axis| record[axis].as_f64());
    Some([x?, y?])
}

/// An absent filter matches everything.
pub fn matches(filter: &Json, attrs: &Attrs) -> bool {
    filter.as_object().into_iter().flatten().all(|(name, wanted)| match (attrs.get(name), wanted) {
        (None, _) => false,
        (Some(value), Json::Object(tests)) => tests.iter().all(|(operator, operand)| passes(value, operator, operand)),
        (Some(value), _) => same(value, wanted),
    })
}

fn same(one: &Json, other: &Json) -> bool {
    if one.is_number() || other.is_number() { number(one) == number(other) } else { one == other }
}

/// Text counts if it is spelt as a JSON number.
fn number(value: &Json) -> Option<f64> {
    value.as_f64().or_else(|| serde_json::from_str(value.as_str()?).ok())
}

fn passes(value: &Json, operator: &str, operand: &Json) -> bool {
    let numbers = number(value).zip(operand.as_f64());
    match operator {
        "in" => operand.as_array().unwrap().iter().any(|choice| same(value, choice)),
        "ne" => !same(value, operand),
        "lt" => numbers.is_some_and(|(value, bound)| value < bound),
        "lte" => numbers.is_some_and(|(value, bound)| value <= bound),
        "gt" => numbers.is_some_and(|(value, bound)| value > bound),
        "gte" => numbers.is_some_and(|(value, bound)| value >= bound),
        _ => panic!("the oracle knows no operator {operator:?}"),
    }
}

pub fn is_usable(space: Space, record: &Json) -> bool {
    let named = record.get("id").is_some_and(|name| (1..=256).contains(&id(name).len()));
    match op(record) {
        "tick" => time(&record["t"]).is_some(),
        "remove" | "cancel" | "set" => named,
        "query" => named && makes_sense(record),
        "position" => {
            let placed = |[x, y]: Point| space == Space::Plane || (-180.0..=360.0).contains(&x) && y.abs() <= 90.0;
            named && position(space, record).is_some_and(placed)
        }
        _ => false,
    }
}

fn makes_sense(query: &Json) -> bool {
    const FORMS: [&str; 6] = ["rect", "geometry", "everywhere", "center", "follow", "each"];
    const OTHER_KEYS: [&str; 16] = [
        "cross", "timed", "meta", "attrs", "op", "id", "t", "radius", "k", "where", "from", "until", "margin", "dwell",
        "schedule", "timezone",
    ];
    let has = |key: &str| query.get(key).is_some();
    let passes = |key: &str, test: fn(f64) -> bool| query[key].as_f64().is_none_or(test);
    let centred = FORMS[3..].iter().any(|form| has(form));
    query.as_object().unwrap().keys().all(|key| FORMS.contains(&key.as_str()) || OTHER_KEYS.contains(&key.as_str()))
        && FORMS.iter().filter(|form| has(form)).count() == 1
        && (centred == (has("radius") || has("k")) || has("geometry") && !has("k"))
        && (has("radius") || !query["geometry"]["type"].as_str().is_some_and(|kind| kind.ends_with("LineString")))
        && !(query["cross"] == true && (has("k") || has("follow") || has("each")))
        && !(has("k") && (has("dwell") || has("margin")))
        && passes("radius", |radius| radius >= 0.0)
        && passes("margin", |margin| margin >= 0.0)
        && passes("dwell", |dwell| dwell > 0.0)
        && passes("k", |k| k >= 1.0)
}
