//! `meta` and `attrs` from the command line: in fence files, and in every output format.

#![cfg(feature = "cli")]

use crate::common::binary::Folder;
use serde_json::{Value as Json, json};

const QUERY: &str =
    r#"{"op":"query","id":"yard","rect":[0,0,1,1],"meta":{"name":"=A,\"b\""},"attrs":["driver","none"]}"#;
const VANS: &str = "id,t,lon,lat,driver,secret\nvan,1,0.5,0.5,Ann,x\n";

#[test]
fn every_output_format_has_them() {
    let folder = Folder::new().with("yard.ndjson", QUERY).with("vans.csv", VANS);
    let command = |flags: &str| format!("run vans.csv --queries yard.ndjson {flags}");
    let output = |flags: &str| folder.spawn(&command(flags)).wait_with_output().unwrap().stdout;
    let collection: Json = serde_json::from_slice(&output("--output geojson")).unwrap();
    let row = csv::Reader::from_reader(&output("--output csv")[..]).into_records().next().unwrap().unwrap();
    for event in [
        serde_json::from_slice(&output("")).unwrap(),
        serde_json::from_slice(&output("--rfc3339")).unwrap(),
        rmp_serde::from_slice(&output("--output msgpack")).unwrap(),
        collection["features"][0]["properties"].clone(),
        json!({"meta": row[10].parse::<Json>().unwrap(), "attrs": row[11].parse::<Json>().unwrap()}),
    ] {
        assert_eq!([&event["meta"], &event["attrs"]], [&json!({"name": "=A,\"b\""}), &json!({"driver": "Ann"})]);
    }
}

#[test]
fn csv_has_their_columns_only_if_they_are_needed_and_never_drops_them_in_silence() {
    let plain = r#"{"op":"query","id":"plain","rect":[0,0,1,1]}"#;
    let van = r#"{"id":"van","t":1,"lon":0.5,"lat":0.5}"#;
    let run =
        |flags: &str, records: &[&str]| Folder::new().pipe(&format!("run --output csv {flags}"), &records.join("\n"));
    let has_columns = |stdout: &str| stdout.lines().next().unwrap().ends_with(",objects,meta,attrs,seen");
    assert!(!has_columns(&run("", &[plain, van]).stdout));
    assert!(has_columns(&run("", &[plain, QUERY, van]).stdout));
    assert!(!has_columns(&run("", &[plain, van, QUERY]).says(&["warning", "--meta-columns"]).stdout));
    assert!(has_columns(&run("--meta-columns", &[plain, van, QUERY]).stdout));
}

#[test]
fn query_meta_keeps_the_properties_of_fences() {
    let geometry = json!({"type": "Point", "coordinates": [0.5, 0.5]});
    let feature =
        json!({"type": "Feature", "geometry": geometry, "properties": {"name": "a", "radius": 9, "Tags": [1]}});
    let folder = Folder::new()
        .with("vans.csv", VANS)
        .with("shop.geojson", feature.to_string())
        .with("shops.csv", "name,lon,lat,radius,zip,floors\na,0.5,0.5,9,01067,3\n");
    let run = |flags: &str| folder.run(&format!("run vans.csv --queries {flags}")).exits(0);
    let meta = |flags: &str| run(flags).lines()[0]["meta"].clone();
    assert_eq!(meta("shop.geojson"), Json::Null);
    assert_eq!(meta("shop.geojson --query-meta tags"), json!({"tags": [1]}));
    assert_eq!(meta("shop.geojson --query-meta all"), feature["properties"]);
    assert_eq!(meta("shops.csv --query-meta zip,floors"), json!({"zip": "01067", "floors": 3}));
    run("shops.csv --query-meta zap").says(&["zap", "--query-meta"]);
}

#[test]
fn bad_ones_are_refused_by_name() {
    for (option, cause) in [
        (json!({"meta": {"a": "x".repeat(4096)}}), "4096"),
        (json!({"meta": [1]}), "\"meta\""),
        (json!({"attrs": {"a": 1}}), "\"attrs\""),
        (json!({"attrs": vec!["a"; 65]}), "64"),
    ] {
        let mut query = json!({"op": "query", "id": "q", "rect": [0, 0, 1, 1]});
        query.as_object_mut().unwrap().extend(option.as_object().unwrap().clone());
        Folder::new().pipe("run --strict", &query.to_string()).exits(1).says(&["\"q\"", cause]);
    }
    Folder::new().pipe("run --strict", r#"{"op":"set","id":"a","busy":true}"#).exits(1).says(&["\"set\"", "busy"]);
}
