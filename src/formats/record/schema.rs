//! The records of the manual, as serde reads them without building a tree.

use crate::model::{Id, Query, Value};
use serde::de::{self, IgnoredAny, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;
use smallvec::SmallVec;
use std::fmt;

/// The keys that all records with an `op` share.
#[derive(Default, Deserialize)]
#[serde(expecting = "a record, which is a map such as {\"id\":\"a\",\"lon\":13.4,\"lat\":52.5}")]
pub(crate) struct RecordHead {
    pub op: Option<Json>,
    pub id: Option<Json>,
    pub t: Option<Json>,
    #[serde(rename = "if", default, deserialize_with = "is_given")]
    pub has_condition: bool,
}

/// The keys of a `set`. Any other is an error, since it is likely to be an attribute in the wrong place.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SetRecord {
    #[serde(rename = "op")]
    _op: IgnoredAny,
    pub id: Option<Json>,
    pub t: Option<Json>,
    pub attrs: AttrUpdates,
    #[serde(rename = "if", default, deserialize_with = "is_given")]
    pub has_condition: bool,
}

fn is_given<'de, D: serde::Deserializer<'de>>(value: D) -> Result<bool, D::Error> {
    IgnoredAny::deserialize(value).map(|_| true)
}

/// A record read as a query.
pub(super) struct QueryRecord {
    /// Whether its `op` says that it is one.
    pub is_query: bool,
    pub id: Option<Id>,
    pub t: Option<Json>,
    pub query: Query,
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

/// A report with just the keys and types of the manual. Anything else fails to be read as one.
#[derive(Default)]
pub(super) struct PlainReport {
    pub id: Id,
    pub t: Option<Json>,
    /// `lon`, `lat`, `x` and `y`.
    pub axes: [Option<f64>; 4],
    pub attrs: AttrUpdates,
}

/// The attributes that a report sets. One without a value is deleted.
#[derive(Default)]
pub(super) struct AttrUpdates(pub SmallVec<[(Id, Option<Value>); 4]>);

impl<'de> Deserialize<'de> for AttrUpdates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<AttrUpdates, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = AttrUpdates;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a map of attributes")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<AttrUpdates, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(AttrUpdates)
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
