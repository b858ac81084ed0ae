//! One test for each known layout.

use super::{DOCKS, Fix, NOON, each, list, reads, refuses, run, table, visit, walk};
use crate::common::binary::Folder;
use serde_json::{Value as Json, json};

fn phone(fix: Fix) -> Json {
    json!({"_type": "location", "_id": format!("m{}", fix.t), "tid": "ab", "t": "p", "tst": fix.t, "lon": fix.lon, "lat": fix.lat})
}

#[test]
fn owntracks() {
    let with_topic = |fix| {
        let mut message = phone(fix);
        message["topic"] = "owntracks/ann/pixel".into();
        message
    };
    let place = json!({"_type": "waypoint", "topic": "owntracks/ann/pixel", "tst": NOON, "lon": 4.3, "lat": 51.8});
    reads(format!("{place}\n{}", each(with_topic)), "", "ann/pixel")
        .says(&["OwnTracks", "id=topic,t=tst"])
        .says(&["1 with no position"]);
    let recorded = each(|fix| format!("{}\t{:18}\t{}\n{0}\tlwt\t{{\"_type\":\"lwt\"}}", fix.iso(), "*", phone(fix)));
    reads(&recorded, "--id ann", "ann");
    refuses(&recorded, "", &["OwnTracks", "--id"]);
    refuses(r#"{"_type":"encrypted","data":"AAAA"}"#, "", &["encrypted"]);
    refuses(table("tid,tst,lon,lat", |Fix { t, lon, lat }| format!("ab,{t},{lon},{lat}")), "", &["--id"]);
}

#[test]
fn overland() {
    let feature = |fix: Fix, mut properties: Json| {
        properties["timestamp"] = fix.iso().into();
        properties["device_id"] = "ann".into();
        properties["battery_state"] = "full".into();
        json!({"type": "Feature", "geometry": {"type": "Point", "coordinates": [fix.lon, fix.lat]}, "properties": properties})
    };
    let others = [json!({"action": "visit"}), json!({"action": "will_terminate"}), json!({"type": "trip"})];
    let mut features = others.map(|kind| feature(Fix { t: NOON - 10, ..walk()[1] }, kind)).to_vec();
    features.splice(1..1, walk().into_iter().map(|fix| feature(fix, json!({}))));
    let one_a_line: String = features.iter().map(|feature| format!("{feature}\n")).collect();
    for text in [json!({"locations": features}).to_string(), one_a_line] {
        reads(text, "", "ann").says(&["3 with no position"]);
    }
}

#[test]
fn readsb() {
    let planes = |Fix { lon, lat, .. }| json!([{"hex": "4b1801", "t": "A320"}, {"hex": "4b1802", "t": "E190", "seen_pos": 1.5, "lon": lon, "lat": lat}]);
    reads(each(|fix| json!({"now": fix.t as f64 + 1.5, "aircraft": planes(fix)})), "", "4b1802")
        .says(&["3 with no position"]);
    let quiet = json!({"ac": [], "now": NOON * 1000});
    reads(
        format!(
            "{quiet:#}{}",
            each(|fix| format!("{:#}", json!({"ac": planes(fix), "now": fix.t * 1000 + 1500, "ctime": 1})))
        ),
        "",
        "4b1802",
    );
    reads(
        each(
            |Fix { t, lon, lat }| json!({"now": t + 3, "hex": "4b1802", "seen_pos": 3, "mlat": [], "lon": lon, "lat": lat}),
        ),
        "",
        "4b1802",
    );
}

#[test]
fn gbfs() {
    let docked = json!({"bike_id": "b2", "station_id": "s1"});
    reads(
        each(
            |Fix { t, lon, lat }| json!({"last_updated": t, "data": {"bikes": [docked, {"bike_id": "b1", "lon": lon, "lat": lat}]}}),
        ),
        "",
        "b1",
    );
    let v3 = |fix: Fix| {
        let vehicle = json!({"vehicle_id": "v1", "vehicle_type_id": "moped", "last_reported": fix.iso(), "lon": fix.lon, "lat": fix.lat});
        json!({"last_updated": "2024-06-01T13:00:00Z", "ttl": 60, "version": "3.0", "data": {"vehicles": [vehicle]}})
    };
    reads(each(v3), "", "v1");
}

#[test]
fn gtfs_realtime() {
    let feed = |fix: Fix, header: i64, own: Json| {
        let position = json!({"longitude": fix.lon, "latitude": fix.lat});
        let vehicle = json!({"trip": {"tripId": "7", "startTime": "11:30:00", "startDate": "20240601"}, "vehicle": {"id": "tram4"}, "position": position, "timestamp": own});
        let delay = json!({"id": "1", "tripUpdate": {"trip": {"tripId": "7"}, "stopTimeUpdate": [{"stopId": "s"}]}});
        json!({"header": {"gtfsRealtimeVersion": "2.0", "timestamp": header.to_string()}, "entity": [delay, {"id": "2", "vehicle": vehicle}]})
    };
    reads(each(|fix| feed(fix, fix.t + 4, fix.t.to_string().into())), "", "tram4").says(&["3 with no position"]);
    reads(each(|fix| format!("{:#}", feed(fix, fix.t, Json::Null))), "", "tram4").says(&["t=header.timestamp"]);
    reads(each(|fix| feed(fix, fix.t, 0.into())), "", "tram4");
}

#[test]
fn aisstream() {
    let message = |fix: Fix, kind: &str, body: Json| {
        let meta = json!({"MMSI": 244000111, "longitude": 4.3, "latitude": 51.8, "time_utc": fix.date("%F %T.0000001 +0000 UTC")});
        json!({"MessageType": kind, "Message": {kind: body}, "MetaData": meta})
    };
    let three = |fix: Fix| {
        let report = message(
            fix,
            "StandardClassBPositionReport",
            json!({"Longitude": fix.lon, "Latitude": fix.lat, "Timestamp": 7}),
        );
        let unknown = message(fix, "PositionReport", json!({"Longitude": 181, "Latitude": 91}));
        format!("{report}\n{unknown}\n{}", message(fix, "ShipStaticData", json!({"Name": "ANNA"})))
    };
    reads(each(three), "", "244000111").says(&["6 with no position"]);
}

#[test]
fn ais_catcher() {
    let report = |fix: Fix| json!({"class": "AIS", "device": "AIS-catcher", "rxtime": fix.date("%Y%m%d%H%M%S"), "mmsi": 244000111, "second": 3, "lon": fix.lon, "lat": fix.lat});
    reads(each(report) + r#"{"class":"AIS","mmsi":244000111,"type":5}"#, "--timezone +02:00", "244000111");
    reads(
        json!({"protocol": "jsonaiscatcher", "encodetime": "20240601130000", "msgs": list(report)}).to_string(),
        "",
        "244000111",
    );
    refuses(r#"{"class":"AIS","scaled":false,"mmsi":1,"lon":60,"lat":60}"#, "", &["scaled"]);
}

#[test]
fn gpsd() {
    let others = [
        json!({"class": "DEVICES", "devices": [{"class": "DEVICE", "path": "/dev/gps"}]}),
        json!({"class": "GST", "device": "/dev/gps", "lon": 4.3, "lat": 51.8}),
        json!({"class": "TPV", "device": "/dev/gps", "mode": 1, "lon": 4.3, "lat": 51.8}),
        json!({"class": "SKY", "device": "/dev/gps", "satellites": [{"PRN": 4}]}),
    ];
    let fixed = |fix: Fix| json!({"class": "TPV", "device": "/dev/gps", "mode": 3, "time": fix.iso(), "lon": fix.lon, "lat": fix.lat});
    let opening: String = others.iter().map(|line| format!("{line}\n")).collect();
    let folder = Folder::new().with("in.json", opening + &each(fixed)).with("q.json", DOCKS);
    assert_eq!(
        folder.run("run in.json --queries q.json --strict --stats stats.json").story(),
        visit("dock", "/dev/gps")
    );
    assert_eq!(folder.json("stats.json")["no_position"], 4);
    reads(each(|fix| json!({"class": "POLL", "tpv": [fixed(fix)], "sky": [others[3]]})), "", "/dev/gps");
}

#[test]
fn flespi() {
    let message = |Fix { t, lon, lat }| json!({"ident": "35209", "channel.id": 9, "device.id": 4, "timestamp": t, "server.timestamp": t + 2, "position.longitude": lon, "position.latitude": lat});
    let mut invalid = message(Fix { t: NOON + 30, ..walk()[1] });
    invalid["position.valid"] = false.into();
    reads(format!("{}{invalid}", each(message)), "", "35209").says(&["1 with no position"]);
    reads(format!("{:#}", json!({"result": list(message)})), "", "35209");
}

#[test]
fn traccar() {
    let position = |fix: Fix| json!({"id": fix.t, "deviceId": 12, "valid": true, "serverTime": "2024-06-01T13:00:00Z", "fixTime": fix.date("%FT%T.000+0000"), "longitude": fix.lon, "latitude": fix.lat, "attributes": {"t": "i"}});
    let device = json!({"id": 12, "name": "Van", "uniqueId": "8601", "positionId": 3});
    reads(list(position).to_string(), "", "12");
    reads(
        format!(
            "{}\n{}",
            json!({"devices": [device]}),
            each(|fix| json!({"devices": [device], "positions": [position(fix)]}))
        ),
        "",
        "12",
    );
    reads(each(|fix| json!({"position": position(fix), "device": device})), "", "12");
}

#[test]
fn google_location_history() {
    let activity = json!([{"timestamp": "2020-01-01T00:00:00Z", "activity": [{"type": "STILL"}]}]);
    let record = |Fix { t, lon, lat }| json!({"timestampMs": (t * 1000).to_string(), "longitudeE7": (lon * 1e7) as i64, "latitudeE7": (lat * 1e7) as i64, "activity": activity});
    let records = format!("{:#}", json!({"locations": list(record)}));
    reads(&records, "--id me", "me");
    refuses(&records, "", &["--id"]);

    let start = walk()[0].iso();
    let stay = json!({"startTime": start, "visit": {"topCandidate": {"placeLocation": {"latLng": "51.8°, 4.3°"}}}});
    let path = list(|fix| json!({"point": format!("{}°, {}°", fix.lat, fix.lon), "time": fix.iso()}));
    let signals =
        list(|fix| json!({"position": {"LatLng": format!("{}°, {}°", -fix.lat, -fix.lon), "timestamp": fix.iso()}}));
    let android =
        json!({"semanticSegments": [stay, {"startTime": start, "timelinePath": path}], "rawSignals": signals})
            .to_string();
    reads(&android, "--id me", "me").says(&["semanticSegments", "rawSignals", "--records"]);
    assert_eq!(run(&android, "--id me --records rawSignals").story(), visit("mirror", "me"));

    let segment = |fix: Fix| {
        let point = json!({"point": format!("geo:{},{}", fix.lat, fix.lon), "durationMinutesOffsetFromStartTime": "2"});
        json!({"startTime": Fix { t: fix.t - 120, ..fix }.iso(), "timelinePath": [point]})
    };
    reads(list(segment).to_string(), "--id me", "me");
}
