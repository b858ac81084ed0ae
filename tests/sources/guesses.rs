//! The choice of ids, times, signs and encodings, in which the values have the last word.

use super::{DOCKS, Fix, NOON, each, lines, long_walk, pipe, plain, reads, refuses, run, table, visit, walk};
use crate::common::binary::Folder;
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};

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
    pipe(&numbered).says(&["cannot be read again", "--columns id=driver_id"]);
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
