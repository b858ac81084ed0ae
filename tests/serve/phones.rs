//! Phone apps at `/v1/track`, and the tokens that speak for one object.

use crate::common::binary::Folder;
use crate::common::server::*;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value as Json, json};
use std::net::UdpSocket;

const T: u64 = 1_700_000_000;
const ADMIN: &str = "Authorization: Bearer the-token-of-the-admin";

fn overland(device: &str, t: &str, lat: f64) -> Json {
    let properties = json!({"timestamp": t, "device_id": device, "speed": -1, "motion": ["walking"]});
    json!({"type": "Feature", "geometry": {"type": "Point", "coordinates": [10, lat]}, "properties": properties})
}

#[test]
fn each_app_is_understood_and_gets_the_reply_that_it_expects() {
    let server = Server::start(&Folder::new(), "");
    let coords = json!({"latitude": 50, "longitude": 10, "speed": -1, "altitude": -3});
    let traccar =
        json!({"device_id": "traccar", "location": {"timestamp": "2023-11-14T22:13:20.000Z", "coords": coords}});
    let owntracks = json!({"_type": "location", "tid": "an", "t": "u", "lat": 50, "lon": 10, "tst": T, "batt": 9});
    let mut with_topic = owntracks.clone();
    with_topic["topic"] = "owntracks/bo/tablet".into();
    let batch = [("2023-11-14T14:13:20-0800", 50.0), ("2023-11-14T22:00:00Z", 49.0), ("2023-11-14T22:00:00Z", 95.0)];
    let batch = json!({"locations": batch.map(|(t, lat)| overland("overland", t, lat))});
    let (none, list, tracks) = (json!(""), json!([]), json!({"tid": "an", "batt": 9.0}));
    for (head, body, id, reply, attrs) in [
        (
            format!("GET /v1/track?id=007&lat=50&lon=10&timestamp={T}&batt=80"),
            none.clone(),
            "007",
            &none,
            json!({"batt": 80.0}),
        ),
        (
            "POST /v1/track".into(),
            json!(format!("deviceid=7&location=50%2C10&timestamp={T}000")),
            "7",
            &none,
            json!({}),
        ),
        ("POST /v1/track?id=8&lat=50&lon=10&timestamp=2023-11-14+22:13:20".into(), none.clone(), "8", &none, json!({})),
        (
            "GET /v1/track?id=9&lat=50&longitude=10&time=2023-11-14T22:13:20.000Z&s=0.0".into(),
            none.clone(),
            "9",
            &none,
            json!({"s": 0.0}),
        ),
        (
            format!("GET /v1/track?lat=50&lon=10&desc=&acc=5.0&timestamp={T}&timeoffset=x&time=x&aid=f00d&"),
            none.clone(),
            "f00d",
            &none,
            json!({"acc": 5.0, "accuracy": 5.0, "aid": "f00d"}),
        ),
        (
            "POST /v1/track|User-Agent: Overland/1.3 (iPhone)".into(),
            json!({"_type": "location", "topic": "owntracks/di", "lat": 50, "lon": 10, "tst": T}),
            "di",
            &json!({"result": "ok"}),
            json!({}),
        ),
        ("POST /v1/track".into(), traccar, "traccar", &none, json!({"altitude": -3.0})),
        (
            "POST /v1/track|X-Limit-U: ann|X-Limit-D: phone".into(),
            owntracks.clone(),
            "ann%2Fphone",
            &list,
            tracks.clone(),
        ),
        ("POST /v1/track?u=cy&d=watch".into(), owntracks, "cy%2Fwatch", &list, tracks.clone()),
        ("POST /v1/track".into(), with_topic, "bo%2Ftablet", &list, tracks),
        ("POST /v1/track".into(), batch, "overland", &json!({"result": "ok"}), json!({"motion": "walking"})),
    ] {
        assert_eq!(&server.ok(&head, &body.as_str().map_or(body.to_string(), String::from)), reply, "{head}");
        let object = server.ok(&format!("GET /v1/objects/{id}"), "");
        assert_eq!(json!([object["lon"], object["lat"], object["t"], object["attrs"]]), json!([10.0, 50.0, T, attrs]));
    }
    assert_eq!(server.metric("dropped_total{cause=\"stale\"}"), 0.0, "a batch is sorted");
}

#[test]
fn what_is_no_fix_is_counted_and_leaves_the_queue() {
    let server = Server::start(&Folder::new(), "--max-accuracy 100");
    let waypoint = json!({"_type": "waypoint", "lat": 50, "lon": 10, "tst": T}).to_string();
    let batch = |key: &str, value: Json| {
        let mut feature = overland("a", "2023-11-14T22:13:20Z", 50.0);
        feature["properties"][key] = value;
        json!({"locations": [feature]}).to_string()
    };
    let (none, list, ok) = (json!(""), json!([]), json!({"result": "ok"}));
    let dropped = |cause| format!("dropped_total{{cause=\"{cause}\"}}");
    let rejected = |cause| format!("rejected_total{{cause=\"{cause}\"}}");
    for (head, body, reply, counter) in [
        ("POST /v1/track", "id=heart&timestamp=1700000000&batt=80&charge=false", &none, dropped("no_position")),
        ("POST /v1/track", "id=a&notificationToken=x", &none, dropped("no_position")),
        ("POST /v1/track", r#"{"device_id": "a", "location": {"event": "heartbeat"}}"#, &none, dropped("no_position")),
        ("GET /v1/track?id=a&lat=50&lon=10&valid=false", "", &none, dropped("no_position")),
        ("GET /v1/track?id=a&lat=50&lon=10&accuracy=900", "", &none, dropped("inaccurate")),
        ("GET /v1/track?id=a&lat=50&lon=10&acc=900.0", "", &none, dropped("inaccurate")),
        ("GET /v1/track?id=north&lat=95&lon=10", "", &none, rejected("position")),
        ("GET /v1/track?id=a&lat=NaN&lon=Infinity", "", &none, rejected("position")),
        ("GET /v1/track?id=a&lat=%7B0%7D&lon=10", "", &none, rejected("position")),
        ("GET /v1/track?id=a&lat=50", "", &none, rejected("position")),
        ("GET /v1/track?id=a&lat=50&lon=10&timestamp=soon", "", &none, rejected("time")),
        ("GET /v1/track?id=a&lat=50&lon=10&time=2999-01-01T00:00:00Z", "", &none, rejected("time")),
        ("POST /v1/track", r#"{"location": {"coords": {"latitude": NaN"#, &none, rejected("syntax")),
        ("POST /v1/track?u=a&d=b", r#"{"_type": "encrypted", "data": ""}"#, &list, rejected("syntax")),
        ("POST /v1/track?u=a&d=b", r#"{"_type": "location", "lat": 95, "lon": 10}"#, &list, rejected("position")),
        ("POST /v1/track?u=a&d=b", r#"{"_type": "loc"#, &list, rejected("syntax")),
        ("POST /v1/track?u=a&d=b", &waypoint, &list, dropped("no_position")),
        ("POST /v1/track?u=a&d=b", "", &list, dropped("no_position")),
        ("POST /v1/track", &batch("action", "visit".into()), &ok, dropped("no_position")),
        ("POST /v1/track", &batch("action", "did_enter_background".into()), &ok, dropped("no_position")),
        ("POST /v1/track", &batch("type", "trip".into()), &ok, dropped("no_position")),
        ("POST /v1/track", &batch("horizontal_accuracy", json!(-1)), &ok, dropped("no_position")),
        ("POST /v1/track", &batch("timestamp", "soon".into()), &ok, rejected("time")),
        ("POST /v1/track", r#"{"locations": [null]}"#, &ok, dropped("no_position")),
    ] {
        let before = server.metric(&counter);
        assert_eq!(&server.ok(head, body), reply, "{head} {body}");
        assert_eq!(server.metric(&counter), before + 1.0, "{head} {body}");
    }
    assert_eq!(server.ok("GET /v1/objects", "")["details"], json!([]));
    let log = server.into_log();
    assert!(log.contains("heart") && log.contains("north"), "{log}");
}

#[test]
fn a_wrong_setting_or_another_site_is_refused() {
    let server = Server::start(&Folder::new(), "");
    for (head, body, status) in [
        ("GET /v1/track?lat=50&lon=10", "", 400),
        (&format!("GET /v1/track?lat=50&lon=10&id={}", "x".repeat(2000)), "", 400),
        ("POST /v1/track", r#"{"op": "cancel", "id": "zone"}"#, 400),
        ("POST /v1/track", r#"[{"id": "a", "lon": 10, "lat": 50}]"#, 400),
        ("HEAD /v1/track?id=a&lat=50&lon=10", "", 405),
        ("GET /v1/track?id=a&lat=50&lon=10|Sec-Fetch-Site: cross-site", "", 403),
        ("GET /v1/track?id=a&lat=50&lon=10|Sec-Fetch-Site: same-site", "", 403),
        ("GET /v1/track?id=a&lat=50&lon=10|Referer: http://example.com/", "", 403),
    ] {
        assert_eq!(server.ask(head, body).0, status, "{head} {body}");
    }
    assert_eq!(server.ok("GET /v1/objects", "")["details"], json!([]));
}

#[test]
fn what_overland_has_queued_without_a_name_counts_once_the_phone_has_one() {
    let server = Server::start(&Folder::new(), "");
    let (old, new) = (overland("", "2023-11-14T22:00:00Z", 49.0), overland("ann", "2023-11-14T22:13:20Z", 50.0));
    assert_eq!(server.ask("POST /v1/track", &json!({"locations": [old]}).to_string()).0, 400);
    for (batch, lat) in [(json!({"locations": [old], "current": new}), 49.0), (json!({"locations": [old, new]}), 50.0)]
    {
        server.ok("POST /v1/track", &batch.to_string());
        assert_eq!(server.ok("GET /v1/objects/ann", "")["lat"], lat);
    }
}

/// The path and the parameters of the address that the recipe gives for an app.
fn address_in_recipe(app: &str) -> String {
    let row = include_str!("../../docs/recipes.md").lines().find(|line| line.starts_with(&format!("| {app}")));
    row.unwrap().split_once("https://HOST:7451").unwrap().1.split('`').next().unwrap().replace("NAME", app)
}

#[test]
fn the_addresses_in_the_recipe_work_when_the_apps_fill_them_in() {
    let server = Server::start(&Folder::new(), "");
    // OsmAnd adds nothing by itself. It has the latitude, longitude, time, accuracy, altitude, speed and bearing.
    let values = ["50.25", "10.5", "1700000000000", "12.0", "310.0", "1.5", "90.0"].into_iter().enumerate();
    let osmand = values.fold(address_in_recipe("OsmAnd"), |text, (n, value)| text.replace(&format!("{{{n}}}"), value));
    let values = [
        ("%LAT", "50.25"),
        ("%LON", "10.5"),
        ("%ACC", "12.0"),
        ("%SPD", "1.5"),
        ("%TIME", "2023-11-14T22%3A13%3A20.000Z"),
    ];
    let logger =
        values.into_iter().fold(address_in_recipe("GPSLogger"), |text, (name, value)| text.replace(name, value));
    for (id, address) in [("OsmAnd", osmand), ("GPSLogger", logger)] {
        server.ok(&format!("GET {address}"), "");
        let object = server.ok(&format!("GET /v1/objects/{id}"), "");
        let found =
            json!([object["lon"], object["lat"], object["t"], object["attrs"]["accuracy"], object["attrs"]["speed"]]);
        assert_eq!(found, json!([10.5, 50.25, T, 12.0, 1.5]), "{address}");
    }
}

fn secrets() -> Folder {
    let (old, new) = ("an old secret of some length\n", "a new secret of some length\n");
    Folder::new()
        .with("token", "the-token-of-the-admin")
        .with("old", old)
        .with("new", new)
        .with("both", [new, old].concat())
}

fn token(folder: &Folder, id: &str, file: &str) -> String {
    folder.run(&format!("token {id} --object-secret-file {file}")).exits(0).stdout.trim().into()
}

fn ids(server: &Server) -> Vec<Json> {
    let page = server.ok(&format!("GET /v1/objects|{ADMIN}"), "");
    page["details"].as_array().unwrap().iter().map(|object| object["id"].clone()).collect()
}

#[test]
fn an_object_token_does_nothing_else_over_http_and_is_never_logged() {
    let folder = secrets();
    let server = Server::start(&folder, "--token-file token --object-secret-file both --log-level trace");
    let (token, old) = (token(&folder, "van", "both"), token(&folder, "van", "old"));
    let fix = r#"{"lon": 10, "lat": 50}"#;
    for (head, body, status) in [
        ("GET /v1/track?lat=50&lon=10", "", 200),
        ("PUT /v1/objects/van", fix, 200),
        ("PATCH /v1/objects/van", r#"{"attrs": {"free": true}}"#, 200),
        ("DELETE /v1/objects/van", "", 200),
        ("POST /v1/records", "id,lon,lat\nvan,10,50\n", 200),
        ("GET /v1/track?id=other&lat=50&lon=10", "", 403),
        ("PUT /v1/objects/other", fix, 403),
        ("POST /v1/records", "id,lon,lat\nvan,10,50\nother,10,50\n", 403),
        ("POST /v1/records", r#"{"op": "query", "id": "van", "rect": [0, 0, 1, 1]}"#, 403),
        ("POST /v1/records", r#"{"op": "tick", "t": 1}"#, 403),
        ("PUT /v1/queries/van", r#"{"rect": [0, 0, 1, 1]}"#, 403),
        ("POST /v1/search", r#"{"rect": [0, 0, 1, 1]}"#, 403),
        ("GET /v1/objects/van", "", 403),
        ("GET /v1/events", "", 403),
        ("GET /v1/map/scene", "", 403),
    ] {
        assert_eq!(server.ask(&format!("{head}|Authorization: Bearer {token}"), body).0, status, "{head} {body}");
    }
    let basic = format!("Authorization: Basic {}", STANDARD.encode(format!("anyone:{old}")));
    server.ok(&format!("GET /v1/track?lat=50&lon=10|{basic}"), "");
    server.ok(&format!("GET /v1/track?lat=50&lon=10&token={token}"), "");
    assert_eq!(server.ok(&format!("GET /v1/objects/van|{ADMIN}"), "")["attrs"], json!({}));
    assert_eq!(server.open("GET /v1/events?token=the-token-of-the-admin", "").0, 200);
    assert_eq!(server.ask("GET /v1/objects?token=the-token-of-the-admin", "").0, 401);
    let forged = token.replace("dmFu", "YnVz");
    assert_eq!(server.ask(&format!("GET /v1/track?lat=50&lon=10&token={forged}"), "").0, 401);
    assert_eq!(ids(&server), ["van"]);
    let log = server.into_log();
    assert!(
        log.contains("/v1/track") && !log.contains(&token[12..]) && !log.contains("the-token-of-the-admin"),
        "{log}"
    );

    let server = Server::start(&folder, "--token-file token --object-secret-file new");
    let statuses = [token, old].map(|token| server.ask(&format!("GET /v1/track?lat=50&lon=10&token={token}"), "").0);
    assert_eq!(statuses, [200, 401]);
    folder.with("short", "short").run("token van --object-secret-file short").exits(1).says(&["short:1", "16 bytes"]);
}

#[test]
fn an_object_token_holds_on_every_socket() {
    let folder = secrets();
    let flags = "--token-file token --object-secret-file new --pipeline spqi --udp 127.0.0.1:0";
    let server = Server::start(&folder, &format!("{REPLAY} {flags}"));
    let auth = |id: &str| json!({"op": "auth", "token": token(&folder, id, "new")});
    server.connect().sync([auth("tcp"), report("tcp", 1, 5)]);
    for request in [report("other", 1, 5), zone(), json!({"op": "subscribe"}), json!({"op": "get", "id": "tcp"})] {
        let mut client = server.connect().send([auth("tcp"), request]);
        assert!(client.read()["message"].as_str().unwrap().contains("may only report"));
        assert_eq!(client.try_read(), None);
    }

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for id in ["other", "udp"] {
        socket.send_to(format!("{}\n{}", auth("udp"), report(id, 1, 5)).as_bytes(), server.address("udp")).unwrap();
    }
    eventually("the datagram is applied", || ids(&server).len() == 2);

    std::fs::write(folder.path("device-token"), token(&folder, "device", "new")).unwrap();
    let devices = format!("devices --connect {} --token-file device-token -", server.address("devices"));
    folder.pipe(&devices, &report("device", 2, 5).to_string()).exits(0);
    for record in [report("other", 2, 5), zone()] {
        folder.pipe(&devices, &record.to_string()).exits(1).says(&["may only report"]);
    }
    assert_eq!(ids(&server), ["device", "tcp", "udp"]);
}
