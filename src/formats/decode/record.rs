//! Any record in JSON or MessagePack. Its `op` may come last, so it is looked at twice.

use super::{Decoder, Outcome};
use crate::formats::{Fault, excerpt};
use crate::model::{Id, Query, Time, Value, check_id, suggestion};
use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;
use smallvec::SmallVec;
use std::fmt;

/// Of a record that is not a query.
const MAX_REPORT: usize = 1 << 20;
/// The limit of serde_json, for MessagePack too.
const MAX_DEPTH: usize = 128;

#[derive(Clone, Copy)]
pub(in crate::formats) enum Encoded<'a> {
    Json(&'a str),
    Msgpack(&'a [u8]),
}

impl Encoded<'_> {
    pub fn read<T: DeserializeOwned>(self) -> Result<T, String> {
        match self {
            Encoded::Json(text) => serde_json::from_str(text).map_err(|error| {
                // The line is told anyway, and would be wrong here.
                let place = format!(" at line {} column {}", error.line(), error.column());
                let cause = error.to_string().replace(&place, "");
                let shown: String = cause.chars().take(300).collect();
                if error.is_data() { shown } else { format!("invalid JSON: {shown} at column {}", error.column()) }
            }),
            Encoded::Msgpack(bytes) => {
                let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
                deserializer.set_max_depth(MAX_DEPTH);
                T::deserialize(&mut deserializer).map_err(|error| error.to_string().chars().take(300).collect())
            }
        }
    }

    fn len(self) -> usize {
        match self {
            Encoded::Json(text) => text.len(),
            Encoded::Msgpack(bytes) => bytes.len(),
        }
    }
}

/// The keys that all records with an `op` share.
#[derive(Default, Deserialize)]
#[serde(expecting = "a record, which is a map such as {\"id\":\"a\",\"lon\":13.4,\"lat\":52.5}")]
pub(in crate::formats) struct Head {
    pub op: Option<Json>,
    pub id: Option<Json>,
    t: Option<Json>,
}

/// A query record.
pub(in crate::formats) struct QueryRecord {
    is_query: bool,
    id: Option<Id>,
    t: Option<Json>,
    query: Query,
}

impl<'de> Deserialize<'de> for QueryRecord {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<QueryRecord, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = QueryRecord;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a query record")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<QueryRecord, A::Error> {
                let mut record = QueryRecord { is_query: false, id: None, t: None, query: Query::default() };
                while let Some(key) = map.next_key::<Id>()? {
                    match key.as_bytes() {
                        b"op" => record.is_query = map.next_value::<Id>()? == "query",
                        b"id" => record.id = map.next_value()?,
                        b"t" => record.t = map.next_value()?,
                        _ => record.query.read_entry(key.as_str(), &mut map)?,
                    }
                }
                Ok(record)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

/// A report with just the keys and types of the manual, read without building a tree. Anything else fails.
#[derive(Default)]
struct PlainReport {
    id: Id,
    t: Option<Json>,
    /// `lon`, `lat`, `x` and `y`.
    axes: [Option<f64>; 4],
    attrs: Changes,
}

#[derive(Default)]
pub(super) struct Changes(pub SmallVec<[(Id, Option<Value>); 4]>);

impl<'de> Deserialize<'de> for Changes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Changes, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Changes;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a map of attributes")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Changes, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Changes)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

impl<'de> Deserialize<'de> for PlainReport {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<PlainReport, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = PlainReport;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("[id, t, x, y]")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<PlainReport, A::Error> {
                let (id, t, x, y) =
                    (items.next_element()?, items.next_element()?, items.next_element()?, items.next_element()?);
                match (id, t, y, items.next_element::<IgnoredAny>()?) {
                    (Some(id), Some(t), Some(_), None) => {
                        Ok(PlainReport { id, t, axes: [x, y, None, None], ..Default::default() })
                    }
                    _ => Err(de::Error::custom("a position as an array is [id, t, x, y]")),
                }
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<PlainReport, A::Error> {
                let mut report = PlainReport::default();
                while let Some(key) = map.next_key::<Id>()? {
                    match (key.as_bytes(), ["lon", "lat", "x", "y"].iter().position(|axis| key == *axis)) {
                        (_, Some(axis)) => report.axes[axis] = Some(map.next_value()?),
                        (b"id", _) => report.id = map.next_value()?,
                        (b"t", _) => report.t = map.next_value()?,
                        (b"attrs", _) => report.attrs = map.next_value()?,
                        _ => return Err(de::Error::custom("")),
                    }
                }
                Ok(report)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

impl Decoder<'_> {
    pub(in crate::formats) fn record(&mut self, encoded: Encoded) -> Outcome {
        let is_array = matches!(encoded, Encoded::Json(text) if text.starts_with('['))
            || matches!(encoded, Encoded::Msgpack([0x90..=0x9f | 0xdc, ..]));
        if matches!(encoded, Encoded::Json(text) if text.starts_with("{\"op\"")) {
            if let Ok(record @ QueryRecord { is_query: true, .. }) = encoded.read() {
                return self.query(record);
            }
        } else if encoded.len() <= MAX_REPORT && (is_array || self.has_plain_names()) {
            match encoded.read() {
                Ok(PlainReport {
                    id,
                    t,
                    axes: axes @ ([Some(x), Some(y), None, None] | [None, None, Some(x), Some(y)]),
                    attrs,
                }) => {
                    self.note_axes(axes[2].is_some());
                    let t = self.time(t.as_ref())?;
                    return self.report(id, t, [x, y], None, attrs);
                }
                Err(cause) if is_array => return Err((Fault::Syntax, cause)),
                _ => {}
            }
        }
        let head: Head = encoded.read().map_err(Fault::Syntax.because())?;
        if head.op.as_ref().is_some_and(|op| op == "query") {
            return self.query_record(encoded, &head);
        } else if encoded.len() > MAX_REPORT {
            return Err((Fault::Size, "the record is larger than 1 MB, the limit for all but queries".into()));
        }
        let Some(op) = &head.op else { return self.any_report(encoded.read().map_err(Fault::Syntax.because())?) };
        match op.as_str().unwrap_or_default() {
            "position" => self.any_report(encoded.read().map_err(Fault::Syntax.because())?)?,
            "remove" | "cancel" => {
                let (id, t) = (super::report::id(head.id.as_ref())?, self.time(head.t.as_ref())?);
                check_id(&id).map_err(Fault::Id.because())?;
                if op == "remove" { self.block.push_remove(id, t) } else { self.block.push_cancel(id, t) }
            }
            "tick" => {
                let t = self.time(head.t.as_ref())?.known().ok_or((Fault::Time, "a tick needs a \"t\"".into()))?;
                self.block.push_tick(t);
            }
            word @ ("auth" | "sync" | "subscribe") => {
                self.request = Some(encoded.read().map_err(Fault::Syntax.because())?);
                return Err((Fault::Syntax, format!("{word:?} is only for a TCP or WebSocket connection to a server")));
            }
            word => {
                let hint = suggestion(word, ["remove", "query", "cancel", "tick", "sync", "subscribe", "auth"]);
                return Err((
                    Fault::Syntax,
                    format!("unknown op {}{hint}", excerpt(op.as_str().unwrap_or(&op.to_string()))),
                ));
            }
        }
        Ok(())
    }

    /// Takes a record as a query, whatever its `op`.
    pub(in crate::formats) fn query_record(&mut self, encoded: Encoded, head: &Head) -> Outcome {
        let named = |cause| {
            format!(
                "query {}: {cause}",
                super::report::id(head.id.as_ref()).map_or("?".into(), |id| excerpt(id.as_str()))
            )
        };
        self.query(encoded.read().map_err(named).map_err(Fault::Query.because())?)
    }

    fn query(&mut self, QueryRecord { id, t, query, .. }: QueryRecord) -> Outcome {
        let (id, t) = (id.ok_or((Fault::Query, "the query has no \"id\"".into()))?, self.time(t.as_ref())?);
        let query = self.rules.query(id, query).map_err(Fault::Query.because())?;
        query.warning(self.rules.space).inspect(|warning| self.note(warning));
        self.block.push_query(query, t);
        Ok(())
    }

    pub(super) fn time(&mut self, json: Option<&Json>) -> Outcome<Time> {
        let t = match json {
            None | Some(Json::Null) => Ok(Time::NONE),
            Some(Json::String(text)) => self.times.read(text),
            Some(other) if self.reading.options.time_format.is_some() => {
                self.times.read(&other.to_string()).or_else(|cause| Time::deserialize(other).map_err(|_| cause))
            }
            Some(other) => Time::deserialize(other).map_err(|error| error.to_string()),
        };
        t.and_then(|t| self.rules.time(t)).map_err(Fault::Time.because())
    }

    pub(super) fn report(
        &mut self,
        id: Id,
        t: Time,
        at: [f64; 2],
        accuracy: Option<f64>,
        Changes(attrs): Changes,
    ) -> Outcome {
        let among_attrs = || match attrs.iter().find(|(name, _)| *name == "accuracy") {
            Some((_, Some(Value::Number(accuracy)))) => Some(*accuracy),
            _ => None,
        };
        if self.position(id, t, at, accuracy.or_else(among_attrs))? {
            attrs.into_iter().for_each(|(name, value)| self.block.push_attr(name, value));
        }
        Ok(())
    }
}
