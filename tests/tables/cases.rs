//! Small inputs on the plane, with the right values worked out by hand.

use super::{T, brief, number, table};
use crate::common::binary::Folder;
use serde_json::{Value as Json, json};

const YARD: &str = r#"{"op":"query","id":"yard","center":[0,0],"radius":100}"#;

/// Each report is `id t x`, and may have a route. All lie on one line.
fn along_a_line(reports: &str) -> Folder {
    let row = |report: &str| {
        let words = Vec::from_iter(report.split_whitespace());
        format!(
            "{},{},{},0,{}\n",
            words[0],
            T + words[1].parse::<i64>().unwrap(),
            words[2],
            words.get(3).unwrap_or(&"")
        )
    };
    Folder::new()
        .with("in.csv", format!("id,t,x,y,route\n{}", String::from_iter(reports.split(',').map(row))))
        .with("zones", YARD)
}

/// Each record has its `t` in seconds after [`T`].
fn of_records(records: Json) -> Folder {
    let line = |record: &Json| {
        let mut record = record.clone();
        record["t"] = json!(T + record["t"].as_i64().unwrap());
        if record["x"].is_number() {
            record["y"] = json!(0);
        }
        format!("{record}\n")
    };
    Folder::new().with("in.csv", String::from_iter(records.as_array().unwrap().iter().map(line))).with("zones", YARD)
}

#[track_caller]
fn rows(folder: &Folder, command: &str, names: &str) -> Vec<String> {
    let zones = if command.starts_with("encounters") { "" } else { "--queries zones" };
    brief(&table(folder, &format!("{command} in.csv --space plane {zones}")), names)
}

#[test]
fn a_silence_is_a_break_unless_the_object_was_parked() {
    let folder = along_a_line("a 0 0, a 60 0, a 120 0, a 9000 50, a 9060 50, a 20000 -80, a 20060 900");
    let names = "entered left seconds start end fixes";
    assert_eq!(rows(&folder, "visits", names), ["0 - 9060 first_seen lost 5", "20000 20060 60 found left 1"]);
    for flags in ["--max-gap off", "--max-gap 4h", "--stop-radius 130"] {
        assert_eq!(rows(&folder, &format!("visits {flags}"), names), ["0 20060 20060 first_seen left 6"]);
    }
    let expired = ["0 120 120 first_seen expired 3", "9000 9060 60 found expired 2", "20000 20060 60 found left 1"];
    assert_eq!(rows(&folder, "visits --ttl 1h", names), expired);
    assert_eq!(rows(&folder, "stops --ttl 1h --min-stay 1m", "arrived seconds"), ["0 120", "9000 60"]);
    folder.run("visits in.csv --space plane --queries zones").says(&["break once", "3h 2m 20s", "\"a\"", "--max-gap"]);
}

#[test]
fn each_object_has_its_own_usual_gap() {
    let hourly = (0..5).map(|hour| format!("slow {} {}", 3600 * hour, 90 - 180 * (hour % 2)));
    let reports = Vec::from_iter(hourly).join(",") + ",quick 0 90, quick 10 90, quick 20 90, quick 3620 -90";
    assert_eq!(
        rows(&along_a_line(&reports), "visits", "object seconds end"),
        ["quick 20 lost", "slow 14400 open", "quick 0 open"]
    );
}

#[test]
fn reports_of_equal_time_all_count_in_the_order_that_their_file_runs() {
    let reports =
        ["a 0 900", "a 60 0", "a 60 900", "a 120 900", "a 180 900", "a 180 0", "a 240 0", "a 300 0", "a 360 900"];
    let backwards = Vec::from_iter(reports.into_iter().rev());
    for reports in [&reports[..], &backwards] {
        assert_eq!(rows(&along_a_line(&reports.join(",")), "visits", "entered seconds fixes"), ["60 0 1", "180 180 3"]);
    }
}

#[test]
fn sets_and_removals_count_at_their_own_times() {
    let folder = of_records(json!([
        {"id": "a", "t": 0, "x": 0, "attrs": {"free": true}},
        {"op": "set", "id": "a", "t": 30, "attrs": {"free": false}},
        {"op": "set", "id": "a", "t": 45, "attrs": {"free": true}},
        {"id": "a", "t": 60, "x": 60},
        {"op": "remove", "id": "a", "t": 100},
        {"id": "a", "t": 200, "x": 0},
        {"id": "a", "t": 260, "x": 0, "attrs": {"free": true}},
        {"op": "remove", "id": "a", "t": 300},
        {"id": "a", "t": 300, "x": 0, "attrs": {"free": true}},
        {"op": "remove", "id": "a", "t": 90_000},
    ]))
    .with("zones", YARD.replace('}', r#","where":{"free":true}}"#));
    assert_eq!(rows(&folder, "visits", "entered seconds end"), ["0 30 left", "45 55 removed", "260 40 lost"]);
    assert_eq!(rows(&folder, "visits --interpolate", "entered metres"), ["0 30", "45 15", "260 0"]);
}

#[test]
fn a_zone_that_changes_among_the_reports_is_followed_or_refused() {
    let folder = of_records(json!([
        {"id": "a", "t": 0, "x": 150},
        {"op": "query", "id": "yard", "t": 20, "center": [0, 0], "radius": 200, "meta": {"shift": 2}},
        {"id": "a", "t": 60, "x": 150},
        {"op": "cancel", "id": "yard", "t": 90},
        {"id": "a", "t": 120, "x": 0},
    ]));
    assert_eq!(rows(&folder, "visits", "entered left end fixes shift"), ["20 90 ended 1 2"]);
    for command in ["visits --interpolate", "stops", "trips"] {
        folder.run(&format!("{command} in.csv --space plane --queries zones")).exits(1).says(&["\"yard\"", "replaced"]);
    }
}

#[test]
fn moving_queries_know_both_objects_only_along_their_tracks() {
    let folder =
        along_a_line("a 0 0, a 60 0, a 120 0, a 9000 700, a 9060 700, b 30 50, b 5000 50, b 9030 50, b 9090 650");
    let names = "focal object entered seconds start end fixes";
    let folder = folder.with("zones", r#"{"op":"query","id":"near","each":{},"radius":100}"#);
    assert_eq!(rows(&folder, "visits", names), ["a b 30 90 first_seen lost 1", "b a 30 90 first_seen lost 2"]);
    let folder = folder.with("zones", r#"{"op":"query","id":"near","follow":"a","radius":700}"#);
    assert_eq!(rows(&folder, "visits", names), ["- b 30 90 first_seen lost 1", "- b 9000 60 found open 1"]);
    folder.run("visits in.csv --space plane --queries zones --interpolate").exits(1).says(&["\"near\"", "encounters"]);
}

#[test]
fn a_line_through_a_corner_or_along_an_edge_is_one_stay() {
    let diamond = json!({"type": "Polygon", "coordinates": [[[-100, 0], [0, -70], [100, 0], [0, 70]]]});
    let step =
        json!({"type": "Polygon", "coordinates": [[[200, 0], [300, 0], [300, -9], [400, -9], [400, 9], [200, 9]]]});
    let zones =
        [("diamond", diamond), ("step", step)].map(|(id, shape)| json!({"op": "query", "id": id, "geometry": shape}));
    let folder = along_a_line("a 0 -500, a 100 500").with("zones", format!("{}\n{}\n", zones[0], zones[1]));
    assert_eq!(
        rows(&folder, "visits --interpolate", "query entered seconds fixes"),
        ["diamond 40 20 0", "step 70 20 0"]
    );
}

#[test]
fn totals_split_stays_at_local_midnight_and_where_a_column_changes() {
    // In New York that night lasts an hour less. The stay runs from 23:00 on 8 March to 01:00 on 10 March.
    let start = 6 * 86_400 - 4 * 3600;
    let reports = [(-60, "900 1.10"), (0, "0 1.10"), (7200, "0 1.1"), (10_800, "0 1.10"), (90_000, "900 007")];
    let folder = along_a_line(&reports.map(|(t, rest)| format!("a {} {rest}", start + t)).join(","));
    let command = "visits --max-gap off --timezone America/New_York --by day,route";
    let wanted =
        ["2025-03-08 1.10 1 3600", "2025-03-09 1.10 1 79200", "2025-03-09 1.1 1 3600", "2025-03-10 1.10 1 3600"];
    assert_eq!(rows(&folder, command, "day route visits total_seconds"), wanted);
    // A stay is short or long as a whole.
    assert_eq!(rows(&folder, &format!("{command} --min-stay 24h"), "day route visits total_seconds"), wanted);
    assert_eq!(
        rows(&folder, "visits --max-gap off --by route,query", "route visits objects median_seconds"),
        ["1.10 1 1 86400", "1.1 1 1 3600"]
    );
    assert_eq!(rows(&folder, "stops --by day --timezone America/New_York", "total_seconds"), ["3600", "7200"]);
}

#[test]
fn medians_are_of_the_stays_that_were_seen_whole() {
    let folder = along_a_line("a 0 0, a 10 900, a 20 0, a 120 900, a 130 0, a 430 900, a 440 0, a 441 0, b 0 0, b 5 0");
    let names = "object visits total_seconds median_seconds longest_seconds";
    assert_eq!(rows(&folder, "visits --by object", names), ["a 4 411 200 300", "b 1 5 - 5"]);
}

#[test]
fn columns_of_the_input_are_as_they_were_typed_and_filters_still_work() {
    let routes = ["1.10", "007", "801", "-2.50", "1e3", "true", "=1+1", "12345678901234567890"];
    let reports = Vec::from_iter(routes.iter().zip(0..).map(|(route, number)| format!("v{number} 0 0 {route}")));
    let folder = along_a_line(&reports.join(",")).with("zones", YARD.replace('}', r#","where":{"x":0}}"#));
    let csv = folder.run("visits in.csv --space plane --queries zones --attrs route").exits(0).stdout;
    let typed = routes.map(|route| route.replace('=', "'="));
    assert!(csv.lines().map(|line| line.rsplit(',').next().unwrap()).skip(1).eq(&typed), "{csv}");
    let folder = folder.with("zones", YARD.replace('}', r#","where":{"route":{"gt":1,"lt":900}}}"#));
    assert_eq!(rows(&folder, "visits --attrs route", "route"), ["1.10", "801"]);
    for flag in ["--by", "--attrs"] {
        folder
            .run(&format!("visits in.csv --space plane --queries zones {flag} rout"))
            .exits(1)
            .says(&[flag, "\"rout\""]);
    }
}

#[test]
fn stops_and_trips_name_the_smallest_zone_and_give_origins_and_destinations() {
    let there_and_back = |id: &str| {
        [(0, 0), (600, 0), (700, 2000), (1300, 2000), (1400, 9000), (2000, 9000)].map(|(t, x)| format!("{id} {t} {x}"))
    };
    let zones = format!(
        "{YARD}\n{}\n",
        json!({"op": "query", "id": "city", "rect": [-3000, -9, 3000, 9], "meta": {"code": 7}})
    );
    let folder = along_a_line(&["a", "b"].map(there_and_back).concat().join(",")).with("zones", zones);
    assert_eq!(rows(&folder, "stops --by query", "query stops objects code"), ["city 2 2 7", "yard 2 2 -", "- 2 2 -"]);
    let names = "from to trips total_metres median_seconds to.code";
    assert_eq!(rows(&folder, "trips --by from,to", names), ["city - 2 14000 100 -", "yard city 2 4000 100 7"]);
    assert_eq!(rows(&folder, "trips --min-stay 11m", "object seconds metres"), ["a 2000 9000", "b 2000 9000"]);
    let features = folder.run("trips in.csv --space plane --output geojson").exits(0).stdout;
    let line = &serde_json::from_str::<Json>(&features).unwrap()["features"][0]["geometry"];
    assert_eq!(*line, json!({"type": "LineString", "coordinates": [[0.0, 0.0], [2000.0, 0.0]]}));
    folder.run("trips in.csv --by from").exits(2).says(&["\"from\"", "--queries"]);
}

#[test]
fn totals_of_encounters_do_not_depend_on_whose_id_is_the_lesser() {
    let folder = along_a_line("a 0 0 tug, a 60 0 tug, b 0 100 tanker, b 60 100 tanker, c 0 200 tug, c 60 200 tug");
    let command = "encounters --within 100";
    let wanted = ["a b 60 100 0 50 tug tanker", "b c 60 100 0 150 tanker tug"];
    assert_eq!(
        rows(
            &folder,
            &format!("{command} --attrs route"),
            "object other seconds closest_metres closest_at x route other.route"
        ),
        wanted
    );
    assert_eq!(rows(&folder, &format!("{command} --by object"), "object encounters"), ["b 2", "a 1", "c 1"]);
    assert_eq!(rows(&folder, &format!("{command} --by route"), "route other.route encounters"), ["tug tanker 2"]);
    assert!(rows(&folder, &format!("{command} --min-stay 61s"), "object").is_empty());
}

#[test]
fn long_legs_meet_where_their_curves_do_and_over_the_pole() {
    // The chord of this leg passes 170 km north of the parallel that the ship keeps to.
    let rows = format!("ship,{T},160,60\nship,{0},-160,60\nbuoy,{T},180,60.001\nbuoy,{0},-180,60.001\n", T + 200_000);
    let poles = format!("x,{T},0,89.9995\nx,{0},0,89.9995\ny,{T},180,89.9995\ny,{0},180,89.9995\n", T + 60);
    let folder = Folder::new().with("in.csv", format!("id,t,lon,lat\n{rows}{poles}"));
    let found = table(&folder, "encounters in.csv --within 500");
    assert_eq!(brief(&found, "object other"), ["x y", "buoy ship"]);
    assert!(found.iter().all(|row| (number(row, "closest_metres") - 111.195).abs() < 0.06), "{found:?}");
    assert!((number(&found[1], "seconds") - 87.68).abs() < 0.05 && (number(&found[1], "closest_at") - 1e5).abs() < 0.5);
}

#[test]
fn reports_without_times_give_only_plain_stays() {
    let folder = Folder::new().with("in.csv", "id,x,y\na,0,0\na,900,0\na,0,0\n").with("zones", YARD);
    assert_eq!(rows(&folder, "visits", "entered seconds end"), ["- - left", "- - open"]);
    assert_eq!(rows(&folder, "visits --by day", "day visits total_seconds"), ["- 2 -"]);
    for command in ["visits --interpolate", "stops", "trips", "encounters --within 9"] {
        folder.run(&format!("{command} in.csv --space plane")).exits(1).says(&["no report has a time", "--columns"]);
    }
}
