//! A query as its user wrote it.

use super::geojson::{Line, Rings, read_geometry, write_lines, write_polygons};
use super::{Filter, Id, Meta, Schedule, Time, WrittenTime, from_json, parse_duration, suggestion};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value as Json;
use std::{fmt, str::FromStr, time::Duration};

/// What a standing query watches. It is checked when it is registered.
///
/// Build one from a form and its options, or parse the JSON of a query record without its `op` and `id`:
///
/// ```
/// use rangewatch::Query;
///
/// let built = Query::follow("rider-1").radius(500.0).margin(25.0);
/// let parsed: Query = r#"{"follow": "rider-1", "radius": 500, "margin": 25}"#.parse()?;
/// assert_eq!(built, parsed);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Query {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rect: Option<[f64; 4]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) center: Option<[f64; 2]>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "write_polygons")]
    pub(crate) geometry: Option<Vec<Rings>>,
    /// The `geometry`, if that has lines and not polygons.
    #[serde(rename = "geometry", skip_serializing_if = "Option::is_none", serialize_with = "write_lines")]
    pub(crate) lines: Option<Vec<Line>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) union: Option<Vec<Query>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) everywhere: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) follow: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) each: Option<Filter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) radius: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) k: Option<u32>,
    #[serde(rename = "where", skip_serializing_if = "Filter::is_empty")]
    pub(crate) filter: Filter,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<WrittenTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) until: Option<WrittenTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) schedule: Option<Box<Schedule>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) timezone: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) margin: Option<f64>,
    /// In seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) dwell: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) timed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cross: Option<bool>,
    /// Where clients keep their own answers: whether they tell the server too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) report: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) meta: Option<Meta>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) attrs: Option<Box<[Id]>>,
}

impl Query {
    /// The default, as a constant.
    pub(crate) const BLANK: Query = Query {
        rect: None,
        center: None,
        geometry: None,
        lines: None,
        union: None,
        everywhere: None,
        follow: None,
        each: None,
        radius: None,
        k: None,
        filter: Filter::ANY,
        from: None,
        until: None,
        schedule: None,
        timezone: None,
        margin: None,
        dwell: None,
        timed: None,
        cross: None,
        report: None,
        meta: None,
        attrs: None,
    };

    /// The objects in a rectangle. On the globe, `min[0] > max[0]` crosses the antimeridian.
    pub fn rect(min: [f64; 2], max: [f64; 2]) -> Query {
        Query { rect: Some([min[0], min[1], max[0], max[1]]), ..Query::default() }
    }

    /// The objects in a polygon, given as its outer ring and then its holes. A [`radius`](Self::radius) widens it.
    pub fn polygon(rings: Vec<Vec<[f64; 2]>>) -> Query {
        Query { geometry: Some(vec![rings]), ..Query::default() }
    }

    /// The objects within `radius` of a line, such as a route. An exit then means that one has left the route.
    pub fn corridor(line: Vec<[f64; 2]>, radius: f64) -> Query {
        Query { lines: Some(vec![line]), radius: Some(radius), ..Query::default() }
    }

    /// The objects in any of several rectangles, circles, polygons and corridors.
    pub fn union(shapes: Vec<Query>) -> Query {
        Query { union: Some(shapes), ..Query::default() }
    }

    /// All objects, wherever they are. It is for use with [`matching`](Self::matching).
    ///
    /// ```
    /// let offline = rangewatch::Query::everywhere().matching(r#"{"@age": {"gte": 600}}"#.parse()?);
    /// # Ok::<(), serde_json::Error>(())
    /// ```
    pub fn everywhere() -> Query {
        Query { everywhere: Some(true), ..Query::default() }
    }

    pub(crate) fn is_everywhere(&self) -> bool {
        self.everywhere == Some(true)
    }

    /// The objects around a point. Add a [`radius`](Self::radius), [`nearest`](Self::nearest), or both.
    pub fn around(center: [f64; 2]) -> Query {
        Query { center: Some(center), ..Query::default() }
    }

    /// The other objects around one object. Add a [`radius`](Self::radius), [`nearest`](Self::nearest), or both.
    pub fn follow(object: impl Into<Id>) -> Query {
        Query { follow: Some(object.into()), ..Query::default() }
    }

    /// As [`follow`](Self::follow), once for every object that matches `focals`.
    pub fn each(focals: Filter) -> Query {
        Query { each: Some(focals), ..Query::default() }
    }

    /// Only objects within this distance: metres on the globe.
    #[must_use]
    pub fn radius(self, radius: f64) -> Query {
        Query { radius: Some(radius), ..self }
    }

    /// Only the `k` nearest objects, in order.
    #[must_use]
    pub fn nearest(self, k: u32) -> Query {
        Query { k: Some(k), ..self }
    }

    /// Only objects that match `filter`.
    #[must_use]
    pub fn matching(self, filter: Filter) -> Query {
        Query { filter, ..self }
    }

    /// Inactive before `from`.
    #[must_use]
    pub fn active_from(self, from: Time) -> Query {
        Query { from: Some(WrittenTime::instant(from)), ..self }
    }

    /// Deleted when the clock reaches `until`.
    #[must_use]
    pub fn active_until(self, until: Time) -> Query {
        Query { until: Some(WrittenTime::instant(until)), ..self }
    }

    /// Active only in these hours of the week. They are in UTC, unless it has a [`timezone`](Self::timezone).
    #[must_use]
    pub fn schedule(self, schedule: Schedule) -> Query {
        Query { schedule: Some(Box::new(schedule)), ..self }
    }

    /// The zone of its schedule: a name such as `Europe/Berlin`, or an offset such as `+01:00`.
    #[must_use]
    pub fn timezone(self, zone: &str) -> Query {
        Query { timezone: Some(zone.into()), ..self }
    }

    /// A member stays until it is more than `margin` outside the shape.
    #[must_use]
    pub fn margin(self, margin: f64) -> Query {
        Query { margin: Some(margin), ..self }
    }

    /// One dwell event for each stay that lasts this long.
    #[must_use]
    pub fn dwell(self, dwell: Duration) -> Query {
        Query { dwell: Some(dwell.as_secs_f64()), ..self }
    }

    /// Each exit tells since when its object was a member.
    #[must_use]
    pub fn timed(self) -> Query {
        Query { timed: Some(true), ..self }
    }

    pub(crate) fn is_timed(&self) -> bool {
        self.timed == Some(true)
    }

    /// A cross event for each object that passes through the shape between two of its reports.
    #[must_use]
    pub fn cross(self) -> Query {
        Query { cross: Some(true), ..self }
    }

    pub(crate) fn tells_crossings(&self) -> bool {
        self.cross == Some(true)
    }

    /// Whether it has a line or a polygon with a radius.
    pub(crate) fn has_corridor(&self) -> bool {
        let is_widened = self.geometry.is_some() && self.radius.is_some_and(|radius| radius > 0.0);
        self.lines.is_some() || is_widened || self.union.iter().flatten().any(Query::has_corridor)
    }

    /// Each of its events repeats `meta`.
    #[must_use]
    pub fn meta(self, meta: Meta) -> Query {
        Query { meta: Some(meta), ..self }
    }

    /// Each enter, exit, dwell and cross carries those of these attributes that its object has.
    #[must_use]
    pub fn attrs(self, names: impl IntoIterator<Item = impl Into<Id>>) -> Query {
        Query { attrs: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Whether its events carry `meta` or `attrs`.
    pub(crate) fn has_extras(&self) -> bool {
        self.meta.is_some() || self.attrs.is_some()
    }

    /// How many vertices its polygons and lines have in all.
    pub(crate) fn vertices(&self) -> usize {
        let own: usize = self.geometry.iter().flatten().chain(&self.lines).flatten().map(Vec::len).sum();
        own + self.union.iter().flatten().map(Query::vertices).sum::<usize>()
    }

    const KEYS: [&str; 21] = [
        "rect",
        "center",
        "geometry",
        "union",
        "follow",
        "each",
        "radius",
        "k",
        "where",
        "from",
        "until",
        "margin",
        "dwell",
        "timed",
        "cross",
        "report",
        "meta",
        "attrs",
        "everywhere",
        "schedule",
        "timezone",
    ];

    /// Reads the value of `key` from a map, which may hold a record's own keys too. `null` is as if absent.
    pub(crate) fn read_entry<'de, A: de::MapAccess<'de>>(&mut self, key: &str, map: &mut A) -> Result<(), A::Error> {
        fn convert<T, E: de::Error>(json: Option<Json>, by: fn(&Json) -> Result<T, String>) -> Result<Option<T>, E> {
            json.as_ref().map(by).transpose().map_err(E::custom)
        }
        let mut read = || -> Result<bool, A::Error> {
            match key {
                "rect" => self.rect = map.next_value()?,
                "center" => self.center = map.next_value()?,
                "geometry" => {
                    (self.geometry, self.lines) = convert(map.next_value()?, read_geometry)?.unwrap_or_default()
                }
                "union" => self.union = map.next_value()?,
                "everywhere" => self.everywhere = map.next_value()?,
                "follow" => self.follow = map.next_value()?,
                "each" => self.each = map.next_value()?,
                "radius" => self.radius = map.next_value()?,
                "k" => self.k = convert(map.next_value()?, read_count)?,
                "where" => self.filter = map.next_value::<Option<Filter>>()?.unwrap_or_default(),
                "from" => self.from = convert(map.next_value()?, WrittenTime::from_json)?,
                "until" => self.until = convert(map.next_value()?, WrittenTime::from_json)?,
                "schedule" => self.schedule = map.next_value()?,
                "timezone" => self.timezone = map.next_value()?,
                "margin" => self.margin = map.next_value()?,
                "dwell" => self.dwell = convert(map.next_value()?, read_seconds)?,
                "timed" => self.timed = map.next_value()?,
                "cross" => self.cross = map.next_value()?,
                "report" => self.report = map.next_value()?,
                "meta" => self.meta = map.next_value()?,
                "attrs" => self.attrs = map.next_value()?,
                _ => return Ok(false),
            }
            Ok(true)
        };
        match read() {
            Ok(true) => Ok(()),
            Ok(false) => Err(de::Error::custom(format!("unknown key {key:?}{}", suggestion(key, Query::KEYS)))),
            Err(error) => Err(de::Error::custom(format!("{key:?}: {error}"))),
        }
    }
}

fn read_count(json: &Json) -> Result<u32, String> {
    let whole = json.as_f64().filter(|number| number.fract() == 0.0 && *number >= 0.0);
    whole.map(|number| number as u32).ok_or_else(|| "expected a whole number of 1 or more".into())
}

fn read_seconds(json: &Json) -> Result<f64, String> {
    match json {
        Json::String(text) => parse_duration(text).map(|duration| duration.as_secs_f64()),
        _ => json.as_f64().ok_or_else(|| "expected seconds, or a duration such as \"5m\"".into()),
    }
}

impl<'de> Deserialize<'de> for Query {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Query, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Query;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a query")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Query, A::Error> {
                let mut query = Query::default();
                while let Some(key) = map.next_key::<Id>()? {
                    query.read_entry(key.as_str(), &mut map)?;
                }
                Ok(query)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

/// From JSON.
impl FromStr for Query {
    type Err = serde_json::Error;

    fn from_str(json: &str) -> Result<Query, serde_json::Error> {
        from_json(json)
    }
}
