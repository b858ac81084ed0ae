//! Turns the requests of phone apps into reports in rangewatch's own form.

use crate::formats::{Fault, parse_attribute};
use crate::model::{Id, check_id, from_json};
use axum::http::HeaderMap;
use serde_json::{Map, Value, json};

#[derive(Clone, Copy)]
pub(super) enum App {
    /// Any app that fills in parameters, as OsmAnd, GPSLogger and most versions of Traccar Client do.
    OsmAnd,
    /// Version 9 of it, which sends JSON.
    TraccarClient,
    OwnTracks,
    Overland,
}

/// The attributes of each app that sends JSON: the name, and the pointer to the value in a fix.
const TRACCAR_ATTRS: &[(&str, &str)] = &[
    ("accuracy", "/coords/accuracy"),
    ("speed", "/coords/speed"),
    ("heading", "/coords/heading"),
    ("altitude", "/coords/altitude"),
    ("is_moving", "/is_moving"),
    ("odometer", "/odometer"),
    ("battery_level", "/battery/level"),
    ("is_charging", "/battery/is_charging"),
    ("activity", "/activity/type"),
];
const OWNTRACKS_ATTRS: &[(&str, &str)] = &[
    ("accuracy", "/acc"),
    ("acc", "/acc"),
    ("alt", "/alt"),
    ("batt", "/batt"),
    ("cog", "/cog"),
    ("tid", "/tid"),
    ("vel", "/vel"),
];
const OVERLAND_ATTRS: &[(&str, &str)] = &[
    ("accuracy", "/properties/horizontal_accuracy"),
    ("speed", "/properties/speed"),
    ("course", "/properties/course"),
    ("altitude", "/properties/altitude"),
    ("battery_level", "/properties/battery_level"),
    ("battery_state", "/properties/battery_state"),
    ("motion", "/properties/motion/0"),
];

/// The names that a parameter may have. The first that has a value counts.
const ID: &[&str] = &["id", "deviceid"];
const LAT: &[&str] = &["lat", "latitude"];
const LON: &[&str] = &["lon", "longitude", "lng"];
const TIME: &[&str] = &["timestamp", "time", "timeoffset"];
const ACCURACY: &[&str] = &["accuracy", "acc"];
/// The other parameters that are no attributes. A token must never become one, since readers see those.
const NOT_ATTRS: &[&str] = &["location", "valid", "token", "notificationToken", "cell", "wifi"];

struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn get(&self, names: &[&str]) -> Option<&str> {
        let named = |name: &&str| self.0.iter().find(|(key, value)| key == name && !value.is_empty());
        names.iter().find_map(named).map(|(_, value)| value.as_str())
    }
}

/// One item of an app's queue.
pub(super) enum Item {
    /// A report, which has yet to be checked. Its `id` is null if the request has no valid one.
    Fix(Value),
    /// Such as a heartbeat, or a visit.
    NoPosition,
    Bad(Fault, String),
}

pub(super) struct PhoneRequest {
    pub app: App,
    /// Whose it is, for the log.
    pub sender: Value,
    pub items: Vec<Item>,
}

impl PhoneRequest {
    /// `own_id` is that of the sender's object token. It stands in where the app names nobody.
    ///
    /// `None` for JSON that is not an app's.
    pub fn read(query: &str, headers: &HeaderMap, body: &[u8], own_id: Option<&str>) -> Option<PhoneRequest> {
        let mut parameters = Parameters(form_urlencoded::parse(query.as_bytes()).into_owned().collect());
        let is_json = matches!(body.trim_ascii_start().first(), Some(b'{' | b'['));
        if !is_json {
            parameters.0.extend(form_urlencoded::parse(body.trim_ascii()).into_owned());
        }
        let header = |name| headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let user = parameters.get(&["u"]).or(header("x-limit-u"));
        let device = parameters.get(&["d"]).or(header("x-limit-d"));
        let user_and_device = user.zip(device).map(|(user, device)| format!("{user}/{device}"));
        // Overland can write as OwnTracks does, and still wants its own reply.
        let is_overland = header("user-agent").is_some_and(|agent| agent.starts_with("Overland"));
        let owntracks_or_overland = if is_overland { App::Overland } else { App::OwnTracks };
        let given_id = parameters.get(ID).map(|id| Some(Value::from(id)).filter(is_id).unwrap_or_default());
        let id_or = |in_message: &Value| match &given_id {
            Some(id) => id.clone(),
            None if is_id(in_message) => in_message.clone(),
            None => own_id.into(),
        };
        let single = |app, sender, item| Some(PhoneRequest { app, sender, items: vec![item] });

        if !is_json {
            // GPSLogger's `%ALL` names the phone by its Android id.
            let id = id_or(&own_id.or(parameters.get(&["aid"])).into());
            let item = osmand(&parameters, &id);
            // OwnTracks posts an empty body when a friend is deleted.
            let is_owntracks = user.is_some() && matches!(item, Item::NoPosition);
            return single(if is_owntracks { App::OwnTracks } else { App::OsmAnd }, id, item);
        }
        let message = match parse(body) {
            Ok(message) => message,
            Err(cause) => {
                let app = if is_overland || user.is_some() { owntracks_or_overland } else { App::TraccarClient };
                return single(app, id_or(&user_and_device.into()), Item::Bad(Fault::Syntax, cause));
            }
        };
        if message.get("_type").is_some() {
            let topic = message["topic"].as_str().map(|topic| topic.strip_prefix("owntracks/").unwrap_or(topic));
            let id = id_or(&user_and_device.as_deref().or(topic).into());
            let item = owntracks(&message, &id);
            return single(owntracks_or_overland, id, item);
        }
        if let Some(features) = message["locations"].as_array() {
            // What was queued before the phone got its name has none, but the latest fix comes with every batch.
            let newest_first = std::iter::once(&message["current"]).chain(features.iter().rev());
            let name = newest_first.map(|feature| &feature["properties"]["device_id"]).find(|id| is_id(id));
            let sender = id_or(name.unwrap_or(&Value::Null));
            let items = features.iter().map(|feature| match &feature["properties"]["device_id"] {
                id if is_id(id) => overland(feature, &id_or(id)),
                _ => overland(feature, &sender),
            });
            return Some(PhoneRequest { app: App::Overland, items: items.collect(), sender });
        }
        message.get("location").or(message.get("device_id"))?;
        let (sender, location) = (id_or(&message["device_id"]), &message["location"]);
        let locations = location.as_array().map_or(std::slice::from_ref(location), Vec::as_slice);
        let items = locations.iter().map(|fix| {
            let (coords, attrs) = (&fix["coords"], pick(fix, TRACCAR_ATTRS));
            report(&sender, &fix["timestamp"], &coords["longitude"], &coords["latitude"], attrs)
        });
        Some(PhoneRequest { app: App::TraccarClient, items: items.collect(), sender })
    }
}

fn parse(body: &[u8]) -> Result<Value, String> {
    let text = str::from_utf8(body).map_err(|_| "the body is not text in UTF-8")?;
    from_json(text).map_err(|error| format!("the body is not valid JSON: {error}"))
}

/// Each fix of a batch gets a copy of the id, so one that is too long must be found out before that.
fn is_id(value: &Value) -> bool {
    value.is_number() || value.as_str().is_some_and(|text| check_id(&Id::new(text)).is_ok())
}

fn report(id: &Value, t: &Value, lon: &Value, lat: &Value, attrs: Map<String, Value>) -> Item {
    match (lon, lat) {
        (Value::Null, Value::Null) => Item::NoPosition,
        (Value::Null, _) | (_, Value::Null) => Item::Bad(Fault::Position, "it has only one coordinate".into()),
        _ => Item::Fix(json!({"id": id, "t": t, "lon": lon, "lat": lat, "attrs": attrs})),
    }
}

/// The attributes of a fix. Phones give a negative speed, course or accuracy for one that they do not know.
fn pick(fix: &Value, attrs: &[(&str, &str)]) -> Map<String, Value> {
    let mut picked = Map::new();
    for &(name, pointer) in attrs {
        let Some(value) = fix.pointer(pointer).filter(|value| !value.is_object() && !value.is_array()) else {
            continue;
        };
        let is_unknown = !name.starts_with("alt") && value.as_f64().is_some_and(|number| number < 0.0);
        picked.insert(name.into(), if is_unknown { Value::Null } else { value.clone() });
    }
    picked
}

fn osmand(parameters: &Parameters, id: &Value) -> Item {
    if matches!(parameters.get(&["valid"]), Some("false" | "0")) {
        return Item::NoPosition;
    }
    let (lat, lon) = match (parameters.get(LAT), parameters.get(LON), parameters.get(&["location"])) {
        (None, None, Some(pair)) => {
            pair.split_once(',').map_or((Some(pair), None), |(lat, lon)| (Some(lat), Some(lon)))
        }
        (lat, lon, _) => (lat, lon),
    };
    let is_attr = |name: &str| ![ID, LAT, LON, TIME, NOT_ATTRS].iter().any(|names| names.contains(&name));
    let given =
        parameters.0.iter().map(|(name, text)| (name.as_str(), text.as_str())).filter(|(name, _)| is_attr(name));
    // `--max-accuracy` knows the accuracy by this name.
    let accuracy = parameters.get(ACCURACY).map(|text| ("accuracy", text));
    let attrs = given.chain(accuracy).map(|(name, text)| (name.into(), json!(parse_attribute(text, false))));
    report(id, &parameters.get(TIME).into(), &lon.into(), &lat.into(), attrs.collect())
}

fn owntracks(message: &Value, id: &Value) -> Item {
    match message["_type"].as_str() {
        Some("location") => {
            report(id, &message["tst"], &message["lon"], &message["lat"], pick(message, OWNTRACKS_ATTRS))
        }
        Some("encrypted") => {
            Item::Bad(Fault::Syntax, "it is encrypted; clear the app's encryption key, and use TLS instead".into())
        }
        // A waypoint's coordinates are those of a place, and a transition only repeats a location.
        _ => Item::NoPosition,
    }
}

fn overland(feature: &Value, id: &Value) -> Item {
    let (properties, at) = (&feature["properties"], &feature["geometry"]["coordinates"]);
    // A visit, a trip and a line of the app's log pair the time at which they were written with an earlier place.
    let is_fix = properties["action"].is_null() && properties["type"] != "trip";
    // This is how iOS marks coordinates that mean nothing.
    let is_invalid = properties["horizontal_accuracy"].as_f64().is_some_and(|metres| metres < 0.0);
    if !is_fix || is_invalid {
        return Item::NoPosition;
    }
    report(id, &properties["timestamp"], &at[0], &at[1], pick(feature, OVERLAND_ATTRS))
}
