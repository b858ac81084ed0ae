//! One form for the events of the oracle, the library and the binary.

use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;

pub type Micros = i64;
pub type Point = [f64; 2];

pub fn micros(seconds: f64) -> Micros {
    (seconds * 1e6).round() as Micros
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Exit,
    Enter,
    Dwell,
    Nearest,
    Cross,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    Ended,
    Removed,
    Expired,
}

/// All of an event but its position, in which an engine has some freedom.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Fact {
    #[serde(default, deserialize_with = "time")]
    pub t: Option<Micros>,
    #[serde(rename = "event")]
    pub kind: Kind,
    pub query: String,
    pub focal: Option<String>,
    pub object: Option<String>,
    pub reason: Option<Reason>,
    #[serde(default, deserialize_with = "time")]
    pub since: Option<Micros>,
    #[serde(default, deserialize_with = "time")]
    pub seen: Option<Micros>,
    pub objects: Option<Vec<String>>,
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Micros>, D::Error> {
    f64::deserialize(deserializer).map(|seconds| Some(micros(seconds)))
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub fact: Fact,
    pub at: Option<Point>,
}

impl Event {
    /// `axes` names the coordinates. A field that is `null` instead of left out is a fault.
    pub fn from_json(json: &Json, axes: [&str; 2]) -> Event {
        let fact = Fact::deserialize(json).unwrap_or_else(|error| panic!("{json} is no event: {error}"));
        assert!(!json.as_object().unwrap().values().any(Json::is_null), "{json} has a null field");
        Event { fact, at: json[axes[0]].as_f64().zip(json[axes[1]].as_f64()).map(Point::from) }
    }
}

impl From<rangewatch::Event> for Event {
    fn from(event: rangewatch::Event) -> Event {
        let kind: Kind = serde_json::from_value(event.kind.name().into()).unwrap();
        let listed = kind == Kind::Nearest || !event.objects.is_empty();
        let fact = Fact {
            t: event.t.map(|t| t.micros()),
            kind,
            query: event.query.to_string(),
            focal: event.focal.map(|id| id.to_string()),
            object: event.object.map(|id| id.to_string()),
            reason: event.reason.map(|reason| serde_json::from_value(reason.name().into()).unwrap()),
            since: event.since.map(|t| t.micros()),
            seen: event.seen.map(|t| t.micros()),
            objects: listed.then(|| event.objects.iter().map(ToString::to_string).collect()),
        };
        Event { fact, at: event.position }
    }
}
