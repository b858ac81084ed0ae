//! The known layouts. A new one is a row here, a test in `tests/sources/layouts.rs` and a line in `docs/formats.md`.

use super::layout::Condition::{Has, InList, Is, IsNot, WrapperHas};
use super::layout::Place::{self, Numbers};
use super::layout::{Layout, Surroundings};
use crate::formats::rows::{FlatRecord, Row};

/// What a row has unless it says otherwise.
const USUAL: Layout = Layout {
    name: "",
    signatures: &[],
    lists: &[],
    id: &[],
    id_prefix: "",
    is_named_by_topic: false,
    time: &[],
    wrapper_time: None,
    time_offset: None,
    is_utc: false,
    place: Numbers("lon", "lat"),
    accuracy: None,
    no_position: &[],
    not_available: None,
    refusals: &[],
    attrs: &[],
};

const OWNTRACKS_TYPES: &str =
    "location|beacon|card|cmd|configuration|encrypted|lwt|msg|request|status|steps|transition|waypoint|waypoints";
/// As JSON, databases and spreadsheets write them.
const FALSE: &str = "false|f|0|no";
const TRUE: &str = "true|t|1";
const AIS_NOT_AVAILABLE: Option<[f64; 2]> = Some([181.0, 91.0]);
const GPSD_CLASSES: &str =
    "TPV|SKY|GST|ATT|IMU|TOFF|PPS|OSC|RAW|VERSION|DEVICES|DEVICE|WATCH|POLL|ERROR|RTCM2|RTCM3|SUBFRAME";

/// The first row that matches counts. Those that leave the roles to the values come last.
static LAYOUTS: &[Layout] = &[
    Layout {
        name: "OwnTracks",
        signatures: &[&[Is("_type", OWNTRACKS_TYPES)]],
        // Its `tid` is two letters that many phones share, and its `_id` names the message.
        id: &["topic", "device_id", "id"],
        id_prefix: "owntracks/",
        is_named_by_topic: true,
        time: &["tst"],
        accuracy: Some("acc"),
        // A waypoint's coordinates are those of a place, and a transition only repeats a location.
        no_position: &[IsNot("_type", "location")],
        refusals: &[(Is("_type", "encrypted"), "it is encrypted; clear the app's encryption key, and use TLS instead")],
        attrs: &["acc", "alt", "batt", "cog", "tid", "vel"],
        ..USUAL
    },
    Layout {
        name: "Overland",
        // Its fixes are plain GeoJSON. Among them lie visits, trips and lines of its log, with an earlier place.
        signatures: &[
            &[Has("geometry"), Has("battery_state"), Has("action")],
            &[Has("geometry"), Has("battery_state"), Is("type", "trip")],
            &[InList("locations"), Has("geometry"), Has("timestamp"), Is("action", "visit")],
            &[InList("locations"), Has("geometry"), Has("timestamp"), Is("type", "trip")],
        ],
        no_position: &[Is("type", "trip"), IsNot("action", "")],
        ..USUAL
    },
    Layout {
        name: "readsb",
        signatures: &[
            &[Has("hex"), InList("aircraft"), WrapperHas("now")],
            &[Has("hex"), InList("ac"), WrapperHas("now")],
            &[Has("hex"), Has("now")],
        ],
        lists: &["aircraft", "ac"],
        id: &["hex"],
        time: &["now"],
        wrapper_time: Some("now"),
        time_offset: Some(("seen_pos", -1.0)),
        ..USUAL
    },
    Layout {
        name: "GBFS",
        signatures: &[
            &[InList("data.bikes"), WrapperHas("last_updated"), Has("bike_id")],
            &[InList("data.vehicles"), WrapperHas("last_updated"), WrapperHas("ttl"), Has("vehicle_id")],
        ],
        lists: &["data.bikes", "data.vehicles"],
        id: &["bike_id", "vehicle_id"],
        time: &["last_reported"],
        wrapper_time: Some("last_updated"),
        ..USUAL
    },
    Layout {
        name: "GTFS-realtime",
        signatures: &[
            &[InList("entity"), WrapperHas("header")],
            &[Has("id"), Has("vehicle.trip"), Has("vehicle.position.latitude")],
            &[Has("id"), Has("vehicle.vehicle"), Has("vehicle.position.latitude")],
            &[Has("id"), Has("trip_update.trip")],
            &[Has("id"), Has("tripUpdate.trip")],
        ],
        lists: &["entity"],
        // An entity's id need only be unique within one feed, and often numbers its entities.
        id: &[
            "vehicle.vehicle.id",
            "vehicle.vehicle.label",
            "vehicle.vehicle.license_plate",
            "vehicle.vehicle.licensePlate",
            "id",
        ],
        time: &["vehicle.timestamp"],
        wrapper_time: Some("header.timestamp"),
        place: Numbers("vehicle.position.longitude", "vehicle.position.latitude"),
        ..USUAL
    },
    Layout {
        name: "aisstream",
        signatures: &[&[Has("MessageType"), Has("MetaData.MMSI")]],
        id: &["MetaData.MMSI"],
        time: &["MetaData.time_utc"],
        // The coordinates in `MetaData` come with every message, and may be those of an earlier one.
        place: Numbers("Message.*.Longitude", "Message.*.Latitude"),
        not_available: AIS_NOT_AVAILABLE,
        ..USUAL
    },
    Layout {
        name: "AIS-catcher",
        signatures: &[&[Is("class", "AIS"), Has("mmsi")]],
        lists: &["msgs"],
        id: &["mmsi"],
        time: &["rxuxtime", "rxtime"],
        is_utc: true,
        not_available: AIS_NOT_AVAILABLE,
        refusals: &[(Is("scaled", "false"), "its coordinates are not scaled to degrees; ask gpsd for \"scaled\":true")],
        ..USUAL
    },
    Layout {
        name: "gpsd",
        signatures: &[&[Is("class", GPSD_CLASSES)]],
        lists: &["tpv"],
        id: &["device"],
        time: &["time"],
        accuracy: Some("eph"),
        // The `lat` and `lon` of a GST report are errors in metres.
        no_position: &[IsNot("class", "TPV"), Is("mode", "0|1")],
        ..USUAL
    },
    Layout {
        name: "flespi",
        signatures: &[
            &[Has("ident"), Has("timestamp"), Has("position.latitude")],
            &[Has("ident"), Has("server.timestamp")],
            &[Has("ident"), Has("channel.id")],
            &[Has("ident"), Has("timestamp"), InList("result")],
        ],
        lists: &["result"],
        id: &["ident"],
        time: &["timestamp", "server.timestamp"],
        place: Numbers("position.longitude", "position.latitude"),
        accuracy: Some("position.accuracy"),
        no_position: &[Is("position.valid", FALSE)],
        ..USUAL
    },
    Layout {
        name: "Traccar",
        signatures: &[
            &[Has("deviceId"), Has("fixTime"), Has("latitude")],
            &[InList("devices"), Has("uniqueId"), Has("positionId")],
            &[InList("events"), Has("deviceId"), Has("positionId")],
        ],
        lists: &["positions"],
        // Its `id` numbers the positions.
        id: &["deviceId"],
        time: &["fixTime"],
        place: Numbers("longitude", "latitude"),
        accuracy: Some("accuracy"),
        no_position: &[Is("valid", FALSE)],
        ..USUAL
    },
    Layout {
        name: "Traccar forwarding",
        signatures: &[&[Has("position.deviceId"), Has("position.fixTime")], &[Has("event"), Has("device.uniqueId")]],
        id: &["position.deviceId"],
        time: &["position.fixTime"],
        place: Numbers("position.longitude", "position.latitude"),
        accuracy: Some("position.accuracy"),
        no_position: &[Is("position.valid", FALSE)],
        ..USUAL
    },
    Layout {
        name: "Google location history",
        signatures: &[&[Has("latitudeE7")], &[InList("locations"), Has("deviceTag")]],
        lists: &["locations"],
        time: &["timestamp", "timestampMs"],
        place: Numbers("longitudeE7", "latitudeE7"),
        accuracy: Some("accuracy"),
        ..USUAL
    },
    Layout {
        name: "Google Timeline for iOS",
        signatures: &[&[InList("timelinePath"), Has("durationMinutesOffsetFromStartTime")]],
        lists: &["timelinePath"],
        wrapper_time: Some("startTime"),
        time_offset: Some(("durationMinutesOffsetFromStartTime", 60.0)),
        place: Place::LatLonText("point"),
        ..USUAL
    },
    Layout {
        name: "Google Timeline",
        // Visits and activities are Google's summaries of the path, and overlap it in time.
        signatures: &[
            &[InList("timelinePath"), Has("point")],
            &[InList("semanticSegments")],
            &[Has("startTime"), Has("timelinePath")],
            &[Has("startTime"), Has("visit.topCandidate")],
            &[Has("startTime"), Has("activity.topCandidate")],
            &[Has("startTime"), Has("timelineMemory")],
        ],
        lists: &["semanticSegments", "timelinePath"],
        time: &["time"],
        place: Place::LatLonText("point"),
        ..USUAL
    },
    Layout {
        name: "Google Timeline signals",
        signatures: &[&[InList("rawSignals")]],
        lists: &["rawSignals"],
        time: &["position.timestamp"],
        place: Place::LatLonText("position.LatLng"),
        accuracy: Some("position.accuracyMeters"),
        ..USUAL
    },
    Layout {
        name: "Traccar's tables",
        signatures: &[
            &[Has("valid"), Has("fixTime")],
            &[Has("valid"), Has("fix_time")],
            &[Has("valid"), Has("address"), Has("attributes")],
        ],
        place: Place::Any,
        no_position: &[Is("valid", FALSE)],
        ..USUAL
    },
    Layout {
        name: "Movebank",
        signatures: &[
            &[Has("location-long")],
            &[Has("location.long"), Has("visible")],
            &[Has("location_long"), Has("visible")],
        ],
        place: Place::Any,
        is_utc: true,
        // The first sums up the marks of outliers.
        no_position: &[Is("visible", FALSE), Is("manually-marked-outlier", TRUE)],
        ..USUAL
    },
    Layout {
        name: "MarineCadastre",
        signatures: &[&[Has("mmsi"), Has("BaseDateTime")], &[Has("mmsi"), Has("base_date_time")]],
        place: Place::Any,
        is_utc: true,
        not_available: AIS_NOT_AVAILABLE,
        ..USUAL
    },
    Layout {
        name: "AIS",
        signatures: &[&[Has("mmsi")], &[Has("sourcemmsi")], &[Has("sog"), Has("cog")]],
        place: Place::Any,
        not_available: AIS_NOT_AVAILABLE,
        ..USUAL
    },
    Layout {
        name: "MTK's loggers",
        signatures: &[&[Has("rcr"), Has("valid")]],
        place: Place::Any,
        no_position: &[Is("valid", "no fix")],
        ..USUAL
    },
];

/// The layout of a row, if it is a known one.
pub(crate) fn recognise(row: Row, around: &Surroundings) -> Option<&'static Layout> {
    LAYOUTS.iter().find(|layout| layout.matches(row, around))
}

/// As [`recognise`], among the layouts that fix the roles of their fields. A JSON record with `op` or `attrs` is in
/// rangewatch's own form, and is not asked about.
pub(crate) fn recognise_exactly(row: Row, around: &Surroundings) -> Option<&'static Layout> {
    LAYOUTS.iter().take_while(|layout| !matches!(layout.place, Place::Any)).find(|layout| layout.matches(row, around))
}

/// Whether some layout is recognised by the value of a field, and not just by its being there.
pub(crate) fn may_tell_layout(row: Row, field: usize) -> bool {
    let mut conditions = LAYOUTS.iter().flat_map(|layout| layout.signatures).copied().flatten();
    conditions.any(|condition| condition.field(row) == Some(field))
}

pub(crate) fn layout_named(name: &str) -> Option<&'static Layout> {
    LAYOUTS.iter().find(|layout| layout.name == name)
}

/// `None` unless the record lies in a list that its layout names. Of two such lists, the lower rank is read.
pub(crate) fn list_rank(row: Row, around: &Surroundings) -> Option<usize> {
    LAYOUTS.iter().position(|layout| layout.lists.contains(&around.list.as_str()) && layout.matches(row, around))
}

/// Whether an MQTT message is of a tracker that leaves it to the topic to say who it is.
pub(crate) fn is_named_by_topic(message: &serde_json::Map<String, serde_json::Value>) -> bool {
    let layout = recognise_exactly(FlatRecord::new(message).row(), &Surroundings::default());
    layout.is_some_and(|layout| layout.is_named_by_topic)
        && !message.contains_key("op")
        && !message.contains_key("attrs")
}
