//! Turns the requests of phone apps into reports in rangewatch's own form.

use crate::formats::parse_attribute;
use crate::model::from_json;
use axum::http::HeaderMap;
use serde_json::{Map, Value, json};

#[derive(Clone, Copy)]
pub(super) enum App {
    /// Any app that fills in parameters, as OsmAnd, GPSLogger and the older Traccar Client do.
    OsmAnd,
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
/// The parameters that are no attributes. A token must never become one, since readers see those.
const NOT_ATTRS: [&str; 11] =
    ["id", "deviceid", "lat", "lon", "location", "timestamp", "valid", "token", "notificationToken", "cell", "wifi"];

type Parameters = Vec<(String, String)>;

fn parameter<'a>(parameters: &'a Parameters, name: &str) -> Option<&'a str> {
    parameters.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
}

pub(super) struct PhoneRequest {
    pub app: App,
    pub fixes: Vec<Value>,
    /// The messages that rightly have no position.
    pub without_position: u64,
}

impl PhoneRequest {
    /// `own_id` is that of the sender's object token. It stands in where the app names nobody.
    pub fn read(query: &str, headers: &HeaderMap, body: &[u8], own_id: Option<&str>) -> Result<PhoneRequest, String> {
        let mut parameters: Parameters = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        let is_json = body.trim_ascii_start().starts_with(b"{");
        if !is_json {
            parameters.extend(form_urlencoded::parse(body.trim_ascii()).into_owned());
        }
        let given_id = parameter(&parameters, "id").or(parameter(&parameters, "deviceid"));
        let header = |name| headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let user = parameter(&parameters, "u").or(header("x-limit-u"));
        let device = parameter(&parameters, "d").or(header("x-limit-d"));
        if !is_json {
            // OwnTracks posts an empty body when a friend is deleted.
            if body.is_empty() && user.is_some() && parameter(&parameters, "lat").is_none() {
                return Ok(PhoneRequest::without_position(App::OwnTracks));
            }
            return osmand(&parameters, given_id.or(own_id));
        }

        let text = str::from_utf8(body).map_err(|_| "the body is not text in UTF-8")?;
        let message: Value = from_json(text).map_err(|error| format!("the body is not valid JSON: {error}"))?;
        let id_or = |in_message: &Value| match (given_id, in_message) {
            (Some(id), _) => id.into(),
            (None, Value::Null) => own_id.into(),
            (None, id) if id == "" => own_id.into(),
            (None, id) => id.clone(),
        };
        if message.get("_type").is_some() {
            let topic = message["topic"].as_str().map(|topic| topic.strip_prefix("owntracks/").unwrap_or(topic));
            let name = user.zip(device).map(|(user, device)| format!("{user}/{device}")).or(topic.map(String::from));
            return owntracks(&message, id_or(&name.into()));
        }
        if let Some(locations) = message["locations"].as_array() {
            let fixes = locations.iter().map(|fix| {
                let (properties, at) = (&fix["properties"], &fix["geometry"]["coordinates"]);
                let attrs = pick(fix, OVERLAND_ATTRS);
                report(id_or(&properties["device_id"]), &properties["timestamp"], &at[0], &at[1], attrs)
            });
            return Ok(PhoneRequest {
                app: App::Overland,
                fixes: fixes.collect::<Result<_, _>>()?,
                without_position: 0,
            });
        }
        let Some(location) = message.get("location") else {
            return Err("the body is not that of Traccar Client, OwnTracks or Overland; see /v1/records".into());
        };
        let locations = location.as_array().map_or(std::slice::from_ref(location), Vec::as_slice);
        let fixes = locations.iter().map(|fix| {
            let (coords, attrs) = (&fix["coords"], pick(fix, TRACCAR_ATTRS));
            report(id_or(&message["device_id"]), &fix["timestamp"], &coords["longitude"], &coords["latitude"], attrs)
        });
        Ok(PhoneRequest { app: App::TraccarClient, fixes: fixes.collect::<Result<_, _>>()?, without_position: 0 })
    }

    fn without_position(app: App) -> PhoneRequest {
        PhoneRequest { app, fixes: Vec::new(), without_position: 1 }
    }
}

fn report(id: Value, t: &Value, lon: &Value, lat: &Value, attrs: Map<String, Value>) -> Result<Value, String> {
    if id.is_null() {
        return Err("the request does not say whose position it is; name the device in the app, or add ?id=NAME".into());
    }
    Ok(json!({"id": id, "t": t, "lon": lon, "lat": lat, "attrs": attrs}))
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

fn osmand(parameters: &Parameters, id: Option<&str>) -> Result<PhoneRequest, String> {
    let get = |name| parameter(parameters, name);
    let pair = get("lat").zip(get("lon")).or_else(|| get("location")?.split_once(','));
    // Traccar Client also sends its token for push messages by itself.
    if matches!(get("valid"), Some("false" | "0")) || pair.is_none() && get("notificationToken").is_some() {
        return Ok(PhoneRequest::without_position(App::OsmAnd));
    }
    let (lat, lon) = pair.ok_or("a report needs \"lat\" and \"lon\", or \"location\"")?;
    let mut attrs = Map::new();
    for (name, text) in parameters.iter().filter(|(name, _)| !NOT_ATTRS.contains(&name.as_str())) {
        attrs.insert(name.clone(), json!(parse_attribute(text, false)));
    }
    let fix = report(id.into(), &get("timestamp").into(), &lon.into(), &lat.into(), attrs)?;
    Ok(PhoneRequest { app: App::OsmAnd, fixes: vec![fix], without_position: 0 })
}

fn owntracks(message: &Value, id: Value) -> Result<PhoneRequest, String> {
    if message["_type"] == "encrypted" {
        return Err("the message is encrypted; clear the app's encryption key, and use TLS instead".into());
    }
    // A waypoint's coordinates are those of a place, and a transition only repeats a location.
    if message["_type"] != "location" {
        return Ok(PhoneRequest::without_position(App::OwnTracks));
    }
    let fix = report(id, &message["tst"], &message["lon"], &message["lat"], pick(message, OWNTRACKS_ATTRS))?;
    Ok(PhoneRequest { app: App::OwnTracks, fixes: vec![fix], without_position: 0 })
}
