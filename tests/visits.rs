//! `rangewatch visits`, the flags that skip reports, and crossings and corridors as users meet them.

#![cfg(feature = "cli")]

use crate::common::binary::Folder;
use crate::common::server::Server;
use serde_json::{Value as Json, json};

const ZONES: &str = "name,lat,lon,radius,customer,end\nyard,50,10,200,Acme,north\n=shop,50,11,200,<b>&,\n";

/// Two vans, newest row first. The first is in the yard for 10 and for 30 minutes, and the second stays in the shop.
fn vans() -> Folder {
    let rows = [
        "a,2025-07-01 08:00:00,10",
        "a,2025-07-01 08:10:00,10.5",
        "a,2025-07-01 08:20:00,10",
        "a,2025-07-01 08:30:00,10",
        "a,2025-07-01 08:40:00,10",
        "a,2025-07-01 08:50:00,11",
        "a,2025-07-01 08:50:30,10.5",
        "b,2025-07-01 08:05:00,11",
        "b,2025-07-01 08:15:00,11",
    ];
    let lines: String = rows.iter().rev().map(|row| format!("{row},50\n")).collect();
    Folder::new().with("in.csv", format!("id,t,lon,lat\n{lines}")).with("zones.csv", ZONES)
}

#[test]
fn each_stay_is_a_row_in_local_time_and_text_stays_text() {
    let run =
        vans().run("visits in.csv --queries zones.csv --timezone Europe/Berlin --query-meta customer,end").exits(0);
    let wanted = "query,object,entered,left,seconds,end,start,fixes,customer,meta.end\n\
        yard,a,2025-07-01T08:00:00+02:00,2025-07-01T08:10:00+02:00,600,left,first_seen,1,Acme,north\n\
        '=shop,b,2025-07-01T08:05:00+02:00,,600,open,first_seen,2,<b>&,\n\
        yard,a,2025-07-01T08:20:00+02:00,2025-07-01T08:50:00+02:00,1800,left,entered,3,Acme,north\n\
        '=shop,a,2025-07-01T08:50:00+02:00,2025-07-01T08:50:30+02:00,30,left,entered,1,<b>&,\n";
    assert_eq!(run.stdout, wanted);
    assert!(!run.says(&["4 stays, 1 of them open"]).stderr.contains("--max-gap"));
}

#[test]
fn totals_by_query_and_by_object() {
    let folder = vans();
    let table = |flags: &str| folder.run(&format!("visits in.csv --queries zones.csv {flags}")).exits(0).stdout;
    let lengths = "total_seconds,median_seconds,longest_seconds";
    assert_eq!(
        table("--by query"),
        format!("query,visits,objects,{lengths}\nyard,2,1,2400,1800,1800\n'=shop,2,2,630,30,600\n")
    );
    assert_eq!(
        table("--by object --min-stay 1m"),
        format!("object,visits,queries,{lengths}\na,2,1,2400,1800,1800\nb,1,1,600,,600\n")
    );
}

#[test]
fn every_output_format_has_the_same_stays() {
    let folder = vans();
    let output = |format: &str| {
        folder.spawn(&format!("visits in.csv --queries zones.csv --output {format}")).wait_with_output().unwrap().stdout
    };
    let lines: Vec<Json> =
        serde_json::Deserializer::from_slice(&output("ndjson")).into_iter().map(Result::unwrap).collect();
    assert_eq!(
        lines[1],
        json!({"query": "=shop", "object": "b", "entered": "2025-07-01T08:05:00+00:00", "seconds": 600, "end": "open",
            "start": "first_seen", "fixes": 2})
    );
    let features = serde_json::from_slice::<Json>(&output("geojson")).unwrap()["features"].take();
    assert!(features.as_array().unwrap().iter().map(|feature| &feature["properties"]).eq(&lines));
    assert_eq!(features[1]["geometry"]["coordinates"], json!([11.0, 50.0]));
    let packed = output("msgpack");
    let mut rest = &packed[..];
    assert!(lines.iter().all(|line| rmp_serde::from_read::<_, Json>(&mut rest).unwrap() == *line) && rest.is_empty());
}

#[test]
fn an_open_stay_runs_to_the_last_report_that_was_kept() {
    let input = "id,t,lon,lat\na,1700000000,10,50\na,1700000060,10,50\na,1700000070,1,1\n";
    let run = Folder::new()
        .with("zones.csv", ZONES)
        .pipe("visits --queries zones.csv --skip-faster-than 60 --output ndjson", input);
    assert_eq!(run.says(&["1 too fast"]).lines()[0]["seconds"], 60);
}

#[test]
fn a_failed_input_gives_no_table_and_no_input_is_overwritten() {
    let folder = vans().with("bad.csv", "id,t,lon,lat\na,1700000000,10,50\na,1700000060,10,500\n");
    assert_eq!(folder.run("visits bad.csv --queries zones.csv --strict").exits(1).stdout, "");
    folder.run("visits in.csv --queries zones.csv --html zones.csv").exits(2).says(&["would be overwritten"]);
}

#[test]
fn skip_looks_at_a_reports_own_fields_in_every_format() {
    let inputs = [
        "id,t,lon,lat,valid\na,1,10,50,true\na,2,12,50,false\na,3,,,false\na,4,\"12\",50,false\na,5,12,50,\n",
        r#"{"id":"a","t":1,"lon":10,"lat":50}
{"id":"a","t":2,"lon":12,"lat":50,"attrs":{"valid":false}}
{"id":"a","t":3,"lon":null,"lat":null,"valid":false}
{"device":"a","time":4,"gps":{"lon":12,"lat":50},"id":"a","valid":false}
{"id":"a","t":5,"lon":12,"lat":50}
"#,
    ];
    for input in inputs {
        let folder = Folder::new().with("zones.csv", ZONES);
        let run =
            folder.pipe(r#"run --queries zones.csv --strict --stats stats --skip {"valid":false}"#, input).exits(0);
        assert_eq!(run.says(&["3 skipped"]).story(), ["1 enter yard a", "5 exit yard a"]);
        assert_eq!(folder.json("stats")["skipped"], 3);
        let by_place = folder.pipe(r#"run --queries zones.csv --skip {"lon":{"gt":11}}"#, input).exits(0);
        assert_eq!(by_place.story(), ["1 enter yard a"]);
    }
    vans().run(r#"run in.csv --skip {"vaild":false}"#).says(&["\"vaild\"", "no such column"]);
    vans().run("run in.csv --skip {}").exits(2).says(&["every report"]);
}

#[test]
fn the_library_skips_and_counts_as_the_command_does() {
    use rangewatch::{Engine, Query, Record, Space, Time, Value};
    let builder = Engine::builder().space(Space::Plane).skip_faster_than(10.0);
    let mut engine = builder.skip(r#"{"valid":false}"#.parse().unwrap()).build().unwrap();
    engine.push(Record::query("gate", Query::corridor(vec![[5.0, -9.0], [5.0, 9.0]], 0.0).cross())).unwrap();
    // A report at the limit is kept, and so is one with the same time.
    for (t, x, valid) in
        [(1.0, 0.0, true), (2.0, 10.1, true), (3.0, 9.0, false), (3.0, 20.0, true), (3.0, 99.0, true), (2.5, 0.0, true)]
    {
        let attrs = vec![("valid".into(), Some(Value::Bool(valid)))];
        engine.push(Record::position_with("a", [x, 0.0], attrs).at(Time::from_seconds(t))).unwrap();
    }
    engine.flush();
    let events: Vec<_> = engine.events().map(|event| (event.kind.name(), event.position)).collect();
    let dropped = engine.dropped();
    assert_eq!(
        (events, dropped.too_fast, dropped.skipped, dropped.stale),
        (vec![("cross", Some([99.0, 0.0]))], 1, 1, 1)
    );
}

#[test]
fn a_restart_replays_the_log_under_the_speed_limit_that_it_was_written_under() {
    let folder = Folder::new().with("zones.csv", ZONES);
    let server = Server::start(&folder, "--data state --clock event --queries zones.csv --skip-faster-than 50");
    server.ask("POST /v1/records", "id,t,lon,lat\na,1700000000,10,50\na,1700000001,11,50\n");
    drop(server);
    let server = Server::start(&folder, "--data state --clock event");
    assert_eq!(server.ask("GET /v1/queries/yard/result", "").1, json!({"seq": 1, "objects": ["a"]}));
}

#[test]
fn corridors_come_from_every_kind_of_fence_file() {
    let line = json!({"type": "LineString", "coordinates": [[9, 50], [11, 50]]});
    let square = json!({"type": "Polygon", "coordinates": [[[9, 49], [11, 49], [11, 50], [9, 50], [9, 49]]]});
    let feature = |geometry, properties| {
        json!({"type": "Feature", "id": "r", "geometry": geometry, "properties": properties}).to_string()
    };
    let files = [
        (feature(&line, json!({"radius_km": 0.1})), ""),
        (feature(&line, json!({})), "--radius 100"),
        (feature(&square, json!({"radius": 100})), "--radius 900"),
        ("name,wkt,radius\nr,\"LINESTRING (9 50, 11 50)\",100\n".into(), ""),
        (r#"[{"name":"r","area":"LINESTRING (50 9, 50 11)","attributes":{"polylineDistance":100}}]"#.into(), ""),
    ];
    for (file, flags) in files {
        let run = Folder::new()
            .with("q", &file)
            .pipe(&format!("run --queries q {flags}"), "id,t,lon,lat\na,1,10,50.0008\na,2,10,50.001\n");
        assert_eq!(run.exits(0).story(), ["1 enter r a", "2 exit r a"], "{file}");
    }
}

#[test]
fn device_pipelines_refuse_by_name_what_they_cannot_honour() {
    let folder = vans()
        .with("gate.csv", "name,lon,lat,radius,cross\ng,10,50,9,yes\n")
        .with("route.csv", "name,wkt,radius\nr,\"LINESTRING (9 50, 11 50)\",100\n");
    folder.run("run in.csv --pipeline spqi --queries gate.csv").exits(1).says(&["spqi cannot honour \"cross\""]);
    folder.run("run in.csv --pipeline spqi --queries route.csv").exits(1).says(&["spqi cannot honour", "\"radius\""]);
    folder.run("run in.csv --pipeline spqi --skip-faster-than 9").exits(2).says(&["cannot honour --skip-faster-than"]);
}
