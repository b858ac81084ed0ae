//! The layouts of trackers, feeds and exports are read rightly, and a guess gives way to the values.
//!
//! Every track is one walk: outside the dock, inside it ten seconds later, and outside again.

#![cfg(feature = "cli")]

mod common;

use common::binary::{Folder, Run};
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};

/// 1 June 2024, 12:00 UTC.
const NOON: i64 = 1_717_243_200;
const DOCKS: &str = r#"{"op":"query","id":"dock","rect":[4.25,51.75,4.5,52]}
{"op":"query","id":"mirror","rect":[-4.5,-52,-4.25,-51.75]}"#;

#[derive(Clone, Copy)]
struct Fix {
    t: i64,
    lon: f64,
    lat: f64,
}

impl Fix {
    fn date(self, pattern: &str) -> String {
        jiff::Timestamp::from_second(self.t).unwrap().strftime(pattern).to_string()
    }

    fn iso(self) -> String {
        self.date("%Y-%m-%dT%H:%M:%SZ")
    }
}

fn walk() -> Vec<Fix> {
    [4.125, 4.375, 4.625]
        .into_iter()
        .zip(0..)
        .map(|(lon, step)| Fix { t: NOON + 10 * step, lon, lat: 51.875 })
        .collect()
}

/// The walk, after a slow approach of a hundred fixes.
fn long_walk() -> Vec<Fix> {
    let approach = (-100..0).map(|step| Fix { t: NOON + 10 * step, lon: 4.125 + step as f64 / 1024.0, lat: 51.875 });
    approach.chain(walk()).collect()
}

fn lines<T: ToString>(fixes: Vec<Fix>, record: impl Fn(Fix) -> T) -> String {
    fixes.into_iter().map(|fix| record(fix).to_string() + "\n").collect()
}

fn each<T: ToString>(record: impl Fn(Fix) -> T) -> String {
    lines(walk(), record)
}

fn list(record: impl Fn(Fix) -> Json) -> Json {
    walk().into_iter().map(record).collect()
}

fn table(header: &str, row: impl Fn(Fix) -> String) -> String {
    format!("{header}\n{}", each(row))
}

fn run(content: impl AsRef<[u8]>, flags: &str) -> Run {
    Folder::new()
        .with("trip.1.txt", content)
        .with("q.json", DOCKS)
        .run(&format!("run trip.1.txt --queries q.json {flags}"))
}

fn pipe(content: &str) -> Run {
    Folder::new().with("q.json", DOCKS).pipe("run --queries q.json", content)
}

fn visit(query: &str, object: &str) -> [String; 2] {
    [format!("{} enter {query} {object}", NOON + 10), format!("{} exit {query} {object}", NOON + 20)]
}

#[track_caller]
fn reads(content: impl AsRef<[u8]>, flags: &str, object: &str) -> Run {
    let outcome = run(content, &format!("--strict {flags}")).exits(0);
    assert_eq!(outcome.story(), visit("dock", object), "{}", outcome.stderr);
    outcome
}

#[track_caller]
fn refuses(content: impl AsRef<[u8]>, flags: &str, words: &[&str]) {
    assert_eq!(run(content, flags).exits(1).says(words).stdout, "");
}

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

fn plain(Fix { t, lon, lat }: Fix) -> Json {
    json!({"id": "a", "t": t, "lon": lon, "lat": lat})
}

fn timeless(Fix { lon, lat, .. }: Fix) -> Json {
    json!({"id": "a", "lon": lon, "lat": lat})
}

#[test]
fn a_list_under_any_key_at_any_depth() {
    let document = json!({"errors": [], "links": [{"rel": "self"}], "reply": {"fleet": {"rigs": list(plain)}}});
    reads(format!("{document:#}"), "", "a");
    reads(document.to_string(), "", "a");
    reads(rmp_serde::to_vec(&document).unwrap(), "", "a");
    reads(each(|fix| json!({"centre": {"lon": 1, "lat": 1}, "rigs": [plain(fix)]})), "", "a");
    let points = list(|Fix { t, lon, lat }| json!({"t": t, "lon": lon, "lat": lat}));
    reads(json!({"units": [{"imei": "86", "trail": points}]}).to_string(), "", "86");
}

#[test]
fn a_record_with_a_list_of_places_stays_a_record() {
    let bus = |Fix { t, lon, lat }| json!({"id": "a", "t": t, "lon": lon, "lat": lat, "stops": [{"id": "s", "lon": 4.3, "lat": 51.8}]});
    reads(each(bus), "", "a").says(&["stops", "--records"]);
}

#[test]
fn several_lists_are_named_and_one_can_be_chosen() {
    let document = json!({"data": {"depots": [{"id": "d", "lon": 4.3, "lat": 51.8}], "vans": list(plain)}}).to_string();
    refuses(&document, "", &["data.depots", "data.vans", "--records"]);
    refuses(&document, "--records vans", &["--records", "data.vans"]);
    reads(&document, "--records data.vans", "a");
    reads(&document, "--records .data.vans[]", "a");
}

#[test]
fn a_wrappers_time_is_inherited_by_records_that_have_none() {
    reads(each(|fix| json!({"rigs": [timeless(fix)], "timestamp": fix.t})), "", "a");
    reads(
        each(|fix| json!({"rigs": [timeless(fix)], "meta": {"generated_at": fix.iso(), "query_time": 0.02}})),
        "",
        "a",
    );
    reads(each(|fix| json!({"rigs": [timeless(fix)], "stamp": fix.t})), "--columns t=stamp", "a");
    reads(each(|fix| json!({"rigs": [timeless(fix)], "stand": fix.iso(), "expires_at": NOON + 99})), "", "a");
    reads(each(|fix| json!({"rigs": [plain(fix)], "t": 5})), "", "a");
    reads(list(|fix| json!({"t": fix.t, "zones": [{"rigs": [timeless(fix)]}]})).to_string(), "", "a");
    refuses(
        each(|fix| json!({"rigs": [timeless(fix)], "start_time": NOON, "end_time": NOON + 9})),
        "",
        &["--columns t="],
    );
}

#[test]
fn a_bad_record_in_a_wrapper_has_its_own_line_and_costs_no_other() {
    let items = each(|fix| format!("{},", plain(fix)));
    let outcome = run(format!("{{\"rigs\":[\n{items}{{\"id\":\"b\",\"lon\":oops}}\n]}}"), "");
    assert_eq!(outcome.says(&["trip.1.txt:5", "invalid JSON"]).story(), visit("dock", "a"));
    assert_eq!(
        run(format!("{{\"rigs\":[\n{items}{{\"id\""), "").exits(1).says(&["cut short"]).story(),
        visit("dock", "a")
    );
}

#[test]
fn a_wrapper_too_long_to_hold_is_read_in_pieces() {
    let padded = json!({"id": "far", "lon": 1, "lat": 1, "photo": "x".repeat(500_000)});
    let items = format!("{padded},\n").repeat(40) + &timeless(walk()[1]).to_string();
    let outcome = run(format!("{{\"time\":{NOON},\"old\":[1],\n\"all\":{{\"rigs\":[\n{items},\n7]}}}}"), "");
    assert_eq!(outcome.says(&["trip.1.txt:44"]).says(&["41 positions"]).story(), [format!("{NOON} enter dock a")]);
    refuses(format!("{{\"rigs\":[{items}],\"time\":{NOON}}}"), "", &["\"time\" comes too long after"]);
    refuses(format!("{{\"rigs\":[{items}],\"depots\":[{padded}]}}"), "", &["rigs", "depots", "--records"]);
}

#[test]
fn one_id_for_all_reports_in_every_format() {
    let rows = table("time,lon,lat", |Fix { t, lon, lat }| format!("{t},{lon},{lat}"));
    refuses(&rows, "", &["--id"]);
    reads(&rows, "--id my-{file}", "my-trip.1");
    reads(table("id,t,lon,lat", |Fix { t, lon, lat }| format!("{t},{t},{lon},{lat}")), "--id me", "me");
    reads(each(plain), "--id me", "me");
    reads(
        walk().iter().flat_map(|fix| rmp_serde::to_vec(&("a", fix.t, fix.lon, fix.lat)).unwrap()).collect::<Vec<_>>(),
        "--id me",
        "me",
    );
    let legs = each(|fix| {
        format!(
            r#"<trk><trkseg><trkpt lon="{}" lat="{}"><time>{}</time></trkpt></trkseg></trk>"#,
            fix.lon,
            fix.lat,
            fix.iso()
        )
    });
    reads(format!("<gpx>{legs}</gpx>"), "--id me", "me");
    run(format!("<gpx>{legs}</gpx>"), "").says(&["legs", "--id"]);
}

#[test]
fn a_gpx_is_read_in_the_encoding_that_it_declares_unless_it_is_utf_8() {
    let points =
        each(|fix| format!(r#"<trkpt lon="{}" lat="{}"><time>{}</time></trkpt>"#, fix.lon, fix.lat, fix.iso()));
    let gpx = format!(
        "<?xml version='1.0' encoding='windows-1251'?><gpx><trk><name>Ока</name><trkseg>{points}</trkseg></trk></gpx>"
    );
    reads(encoding_rs::WINDOWS_1251.encode(&gpx).0, "", "Ока");
    reads(&gpx, "", "Ока");
}

#[test]
fn an_id_of_each_report_gives_way_to_one_that_repeats() {
    let numbered = format!(
        "id,driver_id,t,lon,lat\n{}",
        lines(long_walk(), |Fix { t, lon, lat }| format!("{},kim,{t},{lon},{lat}", t / 10))
    );
    reads(&numbered, "", "kim").says(&["\"id\" does not repeat", "driver_id"]);
    pipe(&numbered).says(&["does not repeat", "--columns id=driver_id"]);
    assert!(!run(&numbered, "--columns id=id").stderr.contains("repeat"));
    let random = |fix: Fix| format!("{:032x}", (fix.t as u128).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835));
    reads(
        lines(
            long_walk(),
            |fix| json!({"uuid": random(fix), "user_id": 8, "ts": fix.t, "lon": fix.lon, "lat": fix.lat}),
        ),
        "",
        "8",
    );
}

#[test]
fn an_id_that_does_not_repeat_is_named_where_nothing_is_sure_to_be_better() {
    let rows = |header: &str, more: &str| {
        format!("{header}\n{}", lines(long_walk(), |Fix { t, lon, lat }| format!("{t},{t},{lon},{lat}{more}")))
    };
    run(rows("id,t,lon,lat", ""), "").says(&["does not repeat", "--id"]);
    pipe(&rows("uuid,time,lon,lat", "")).says(&["does not repeat", "--id"]);
    run(rows("id,time,lon,lat,nurse_id", ",n1"), "").says(&["does not repeat", "nurse_id"]);
    run(table("id,plate,time,lon,lat", |Fix { t, lon, lat }| format!("{t},XY1,{t},{lon},{lat}")), "")
        .says(&["does not repeat", "plate"]);
}

#[test]
fn many_objects_keep_their_ids() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut crowd = |header: &str, step: i64, more: &str| {
        let row =
            |n: i64| format!("{n},{},{},{}{more}\n", NOON + n * step, 4.25 + rng.f64() / 4.0, 51.75 + rng.f64() / 4.0);
        let outcome = run(format!("{header}\n{}", (0..300).map(row).collect::<String>()), "");
        assert!(outcome.story().len() == 300 && !outcome.stderr.contains("repeat"), "{header}: {}", outcome.stderr);
    };
    crowd("id,t,lon,lat", 1, "");
    crowd("id,t,lon,lat,driver_id", 1, ",kim");
    crowd("mmsi,time,lon,lat", 1, "");
    crowd("id,time,lon,lat,user_id", 0, ",kim");
}

#[test]
fn the_id_of_something_else_is_not_taken() {
    let report = |more: Json| {
        each(move |Fix { t, lon, lat }| {
            let mut record = more.clone();
            record.as_object_mut().unwrap().extend([
                ("t".into(), t.into()),
                ("lon".into(), lon.into()),
                ("lat".into(), lat.into()),
            ]);
            record
        })
    };
    reads(report(json!({"order": {"id": 5}, "courierId": "c"})), "", "c");
    reads(report(json!({"route": {"id": 5, "name": "x"}, "kite": {"id": "k"}})), "", "k");
    reads(report(json!({"op": "position", "id": "own", "device_id": "d"})), "", "own");
    reads(report(json!({"attrs": {}, "id": "own", "mmsi": 1})), "", "own");
    refuses(report(json!({"channel.id": 5})), "", &["--id"]);
    refuses(report(json!({"visit": {"id": 5}, "nurse_id": "n"})), "", &["visit.id", "nurse_id"]);
}

#[test]
fn a_field_that_holds_no_times_gives_way() {
    let lettered = table("id,t,tst,lon,lat", |Fix { t, lon, lat }| format!("a,u,{t},{lon},{lat}"));
    reads(&lettered, "", "a").says(&["\"t\" holds no times"]);
    assert_eq!(pipe(&lettered).story(), visit("dock", "a"));
    reads(table("id,gps_time,time,lon,lat", |Fix { t, lon, lat }| format!("a,,{t},{lon},{lat}")), "", "a");
    reads(
        each(|fix| json!({"id": "a", "t": "B738", "recorded_at": fix.iso(), "lon": fix.lon, "lat": fix.lat})),
        "",
        "a",
    );
    reads(
        each(|Fix { t, lon, lat }| json!({"id": "a", "t": 25.0 - lon, "timestamp": t, "lon": lon, "lat": lat})),
        "",
        "a",
    );
    reads(
        each(
            |Fix { t, lon, lat }| json!({"now": t, "rigs": [{"id": "a", "start_time": "07:00:00", "lon": lon, "lat": lat}]}),
        ),
        "",
        "a",
    );
}

#[test]
fn the_second_of_the_minute_is_no_time_but_other_small_numbers_are() {
    let second = |t: i64| (t + 45) % 60;
    reads(
        table("MMSI,Timestamp,received_at,lon,lat", |Fix { t, lon, lat }| format!("7,{},{t},{lon},{lat}", second(t))),
        "",
        "7",
    );
    let alone = run(each(|Fix { t, lon, lat }| json!({"mmsi": 7, "timestamp": second(t), "lon": lon, "lat": lat})), "");
    assert_eq!(alone.says(&["second of the minute"]).story(), ["null enter dock 7", "null exit dock 7"]);
    let simulated = table("id,timestamp,lon,lat", |Fix { t, lon, lat }| format!("a,{},{lon},{lat}", t - NOON));
    assert_eq!(run(simulated, "").story(), ["10 enter dock a", "20 exit dock a"]);
}

#[test]
fn the_digits_of_a_date_are_not_an_epoch_time() {
    let rows = |pattern: &str| table("id,t,lon,lat", |fix| format!("a,{},{},{}", fix.date(pattern), fix.lon, fix.lat));
    reads(rows("%Y%m%d%H%M%S"), "", "a").says(&["--time-format"]);
    reads(rows("%Y%m%d%H%M%S000"), "", "a");
    reads(rows("%Y%m%d%H%M%S.0"), "", "a");
    assert_eq!(run("id,t,lon,lat\na,202406011200,4.3,51.8\n", "").story(), [format!("{NOON} enter dock a")]);
    run(rows("%y%m%d%H%M%S"), "").says(&["digits of dates", "--time-format"]);
    let numbers =
        each(|fix| format!(r#"{{"id":"a","t":{},"lon":{},"lat":{}}}"#, fix.date("%Y%m%d%H%M%S"), fix.lon, fix.lat));
    assert_eq!(pipe(&numbers).story(), visit("dock", "a"));
    refuses(r#"{"id":"a","date":240601,"time":120000,"lon":4.3,"lat":51.8}"#, "", &["--time-format"]);
    reads(
        each(|fix| {
            format!(r#"{{"id":"a","date":20240601,"time":{},"lon":{},"lat":{}}}"#, fix.date("%H%M%S"), fix.lon, fix.lat)
        }),
        "",
        "a",
    );
}

#[test]
fn hemispheres_give_the_signs() {
    let rows = |header: &str, row: &str| {
        let fill = |fix: Fix| row.replace("{x}", &fix.lon.to_string()).replace("{y}", &fix.lat.to_string());
        table(&format!("id,t,{header}"), |fix| format!("a,{},{}", fix.t, fill(fix)))
    };
    let south_west = [
        rows("lat,a,lon,b", "{y},S,{x},W"),
        rows("lon,lat,LonHem,LatHem", "{x},-{y},West,south"),
        rows("lat,lat_ref,lon", "{y},S,-{x}"),
        rows("Latitude N/S,Longitude E/W", "{y}S,{x}° W"),
        rows("lat,lon", "S {y},w{x}"),
        rows("lat,lon", "51°52'30″S,-{x}"),
        rows("Latitude (°S),Longitude (deg W)", "{y},{x}"),
        each(|Fix { t, lon, lat }| json!({"id": "a", "t": t, "lon": lon, "lat": lat, "ns": "S", "ew": "W"})),
    ];
    for content in south_west {
        assert_eq!(run(&content, "--strict").story(), visit("mirror", "a"), "{content}");
        assert_eq!(pipe(&content).story(), visit("mirror", "a"), "{content}");
    }
    reads(rows("lat,lon,heading,wind", "{y},{x},S,W"), "", "a");
    reads(rows("lat,lon,direction", "{y},{x},W"), "", "a").says(&["direction", "--columns ew="]);
    refuses(rows("lat,lon", "{x}E,{y}N"), "", &["swapped"]);
    refuses(rows("lat,N/S,lon,E/W", "-{y},N,{x},E"), "", &["negative", "north"]);
}

#[test]
fn a_pipe_does_not_wait_for_a_sample() {
    let feature = json!({"type": "Feature", "properties": {"unit": "a"}, "geometry": {"type": "Point", "coordinates": [4.3, 51.8]}});
    for opening in [
        "unit,time,lon,lat\na,1,4.3,51.8\n".to_owned(),
        "{\"rigs\":[{\"unit\":\"a\",\"lon\":4.3,\"lat\":51.8}]}\n".to_owned(),
        format!("{{\"type\":\"FeatureCollection\",\"features\":[\n{feature}"),
    ] {
        let folder = Folder::new().with("q.json", DOCKS);
        let mut child = folder.spawn("run --queries q.json --linger 10ms");
        child.stdin.as_mut().unwrap().write_all(opening.as_bytes()).unwrap();
        let event = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        assert!(event.contains("enter"), "{event}");
        child.wait().unwrap();
    }
}

#[test]
fn binary_data_is_not_echoed() {
    for content in [
        &b"\x0a\x0d\x03secret\x00\x01,\x12\n\x05"[..],
        b"id,lon,lat\na,\x01secret,2\n",
        b"{\"op\":\"\\u0001secret\"}",
        b"\xa7\x01secret",
    ] {
        let outcome = run(content, "").exits(1).says(&["binary data"]);
        assert!(!outcome.stderr.contains("secret"), "{}", outcome.stderr);
    }
    let packed = rmp_serde::to_vec(&("a", "\u{1}secret", "\u{1}secret", 1)).unwrap();
    assert!(!run(packed, "").exits(1).stderr.contains("secret"));
}
