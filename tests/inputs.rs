//! Files as people have them give the events of a clean file, or a message that names the way out.

#![cfg(feature = "cli")]

use crate::common::binary::{Folder, Run};
use serde_json::{Value as Json, json};

const YARD: &str = r#"{"op":"query","id":"yard","rect":[8.5,47.25,8.75,47.5]}"#;
const STORY: [&str; 2] = ["1711929600 enter yard Zoë", "1713225600.5 exit yard Zoë"];

fn run(content: impl AsRef<[u8]>, flags: &str) -> Run {
    Folder::new()
        .with("in.txt", content)
        .with("yard.json", YARD)
        .run(&format!("run in.txt --queries yard.json {flags}"))
}

/// The two reports of the story: on 1 April 2024, and on the 16th.
fn table(header: &str, row: &str, times: [&str; 2]) -> String {
    let line = |t: &str, lon: &str| row.replace("{t}", t).replace("{lon}", lon).replace("{lat}", "47.375");
    format!("{header}\n{}\n{}\n", line(times[0], "8.625"), line(times[1], "9.125"))
}

fn plain(times: [&str; 2]) -> String {
    table("id,t,lon,lat", "Zoë,{t},{lon},{lat}", times)
}

const EPOCH: [&str; 2] = ["1711929600", "1713225600.5"];

#[test]
fn every_form_gives_the_same_events() {
    let clean = plain(EPOCH);
    let gpx = table(
        "<gpx><trk><name>Zo&#235;</name><trkseg>",
        r#"<trkpt lat="{lat}" lon="{lon}"><time>{t}</time></trkpt>"#,
        EPOCH,
    );
    let feature = r#"{"type":"Feature","id":"Zoë","properties":{"when_time":{t}},"geometry":{"type":"Point","coordinates":[{lon},{lat},9]}}"#;
    let forms: Vec<(Vec<u8>, &str)> = vec![
        (encoding_rs::WINDOWS_1252.encode(&clean).0.into(), ""),
        (encoding_rs::MACINTOSH.encode(&clean).0.into(), "--encoding macintosh"),
        (clean.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(), "--encoding utf-16le"),
        (format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_be_bytes).collect(), ""),
        (format!("\u{feff}Export\r\r{}", clean.replace('\n', "\r")).into(), ""),
        (format!("sep=;\n{}", clean.replace(',', " ; ").replace('.', ",")).into(), ""),
        (format!("{clean}\u{feff}ID,T,LON,LAT\n,,,\n").into(), ""),
        (table("id,Vehicle ID,Time (UTC),GPS_Lat,gpsLon", "1,\"Zoë\",{t},{lat},{lon}", EPOCH).into(), ""),
        (table("device\ttimestamp\tgeom", "Zoë\t{t}\tSRID=4326;POINT Z ({lon} {lat} 3)", EPOCH).into(), ""),
        (table("", "{lat}|{lon}|Zoë|{t}", EPOCH).into(), "--columns id=3,t=4,lon=2,lat=1"),
        (table("id,Date,Time,lon,lat", "Zoë,{t},{lon},{lat}", ["01.04.2024,00:00", "16.04.2024,00:00:00.5"]).into(), ""),
        (plain(["4/1/2024 12:00 AM", "4/16/2024 12:00:00.5 AM"]).into(), ""),
        (plain(["2024-04-01 02:00", "2024-04-16T02:00:00.5"]).into(), "--timezone +02:00"),
        (plain(["1711929600000000000", "1713225600500"]).into(), ""),
        (plain(["24-092_00:00:00.0", "24-107_00:00:00.5"]).into(), "--time-format %y-%j_%H:%M:%S%.f"),
        (table("", r#"{"id":"7","vehicle":{"vehicle":{"id":"Zoë"},"timestamp":"{t}","position":{"latitude":{lat},"longitude":{lon}}}}"#, EPOCH).into(), ""),
        (table("", feature, EPOCH).into(), ""),
        (format!("{gpx}</trkseg></trk></gpx>").into(), ""),
    ];
    for (form, flags) in forms {
        let outcome = run(&form, &format!("--strict {flags}"));
        assert_eq!(outcome.story(), STORY, "{}\n{}", String::from_utf8_lossy(&form), outcome.stderr);
    }
}

#[test]
fn what_cannot_be_told_names_the_flag_that_settles_it() {
    let cases = [
        (plain(["01/04/2024", "02/04/2024"]), "--time-format"),
        (table("vehicle_id,bus_id,t,lon,lat", "a,b,{t},{lon},{lat}", EPOCH), "--columns id=NAME"),
        (table("a,1711929600,8,47", "a,{t},{lon},{lat}", EPOCH), "--columns id=1"),
        (table("id,t,lon,lat", "a,{t},{lat},12{lon}", EPOCH), "swapped"),
        (table("id,t,x,y", "a,{t},68000{lon},2400{lat}", EPOCH), "--space plane"),
        ("PK\x03\x04".into(), "Excel"),
        ("id,t,lon,lat\na,1,8,47\n".chars().flat_map(|letter| [letter, '\0']).collect(), "--encoding utf-16le"),
    ];
    for (content, words) in cases {
        assert!(run(content, "").exits(1).says(&["in.txt", words]).stdout.is_empty());
    }
    run(table("unit,stamp_time,lng,latitude", "a,{t},{lon},{lat}", EPOCH), "")
        .says(&["id=unit,t=stamp_time,lon=lng,lat=latitude"]);
    run(plain([EPOCH[1], EPOCH[0]]), "--reorder off").says(&["newest first", "--reorder all"]);
    run(table("id,t,lon,lat", "a,{t},{lat},{lon}", EPOCH), "").says(&["far apart", "swapped"]);
}

#[test]
fn what_would_be_misread_is_refused() {
    let joined =
        run(plain(EPOCH) + "id,t,lat,lon\nb,1713225601,8.6,47.3\n", "").exits(1).says(&["in.txt:4", "another header"]);
    assert_eq!(joined.story(), STORY);
    let shifted = run(plain(EPOCH) + "b,1713225601,8,6,47,3\n\"c,1713225601,8.6,47.3\nd,1713225601,8.6,47.3\n", "");
    assert_eq!(
        shifted.says(&["in.txt:4", "6 fields"]).says(&["in.txt:5", "quote"]).story()[2..],
        ["1713225601 enter yard d"]
    );
    run(b"id,lon,lat\n\xe9,8.6,47.3\n", "--encoding utf-8").exits(1).says(&["in.txt:2", "--encoding"]);
}

#[test]
fn thousands_of_bad_rows_give_a_few_examples_and_are_all_kept() {
    let content = plain(EPOCH) + &"b,soon,8.6,47.3\nb,1,north,47.3\n".repeat(1500);
    let folder = Folder::new().with("in.csv", content).with("yard.json", YARD);
    let outcome = folder
        .run("run in.csv --queries yard.json --rejects bad.ndjson")
        .exits(0)
        .says(&["1500 for their time", "1500 for their position"]);
    assert!(outcome.story() == STORY && outcome.stderr.lines().count() < 15);
    let kept: Vec<Json> =
        std::fs::read_to_string(folder.path("bad.ndjson")).unwrap().lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(
        (kept.len(), &kept[2999]["line"], &kept[2999]["record"]),
        (3000, &json!(3003), &json!("b,1,north,47.3"))
    );
    folder.run("run in.csv --rejects in.csv").exits(2).says(&["overwritten"]);
}

#[test]
fn an_oversized_record_is_skipped_in_every_format() {
    let (long, good) = ("x".repeat(34 << 20), json!({"id": "a", "t": 1, "lon": 8.6, "lat": 47.3}));
    let packed = [json!({"id": long}), good.clone()].map(|record| rmp_serde::to_vec(&record).unwrap()).concat();
    for content in [
        format!("{{\"id\":\"{long}\"}}\n{good}").into_bytes(),
        format!("[{{\"id\":\"{long}\"}},{good}]").into_bytes(),
        packed,
    ] {
        assert_eq!(run(content, "").says(&["in.txt:1", "larger than"]).story(), ["1 enter yard a"]);
    }
}

#[test]
fn attributes_and_poor_fixes() {
    let rows = "id;t;lon;lat;Kind;load;accuracy\na;1;8,6;47,3;van;2,5;4\nb;1;8,6;47,3;van;9;4\nc;1;8,6;47,3;van;1;80\nd;1;0;0;van;1;4\na;2;8,6;47,3;;2,5;4\n";
    let query =
        json!({"op": "query", "id": "light", "rect": [-9, -9, 9, 49], "where": {"kind": "van", "load": {"lt": 3}}});
    let folder = Folder::new().with("in.csv", rows).with("q.json", query.to_string());
    let outcome = folder.run("run in.csv --queries q.json --max-accuracy 50 --skip-null-island --stats stats.json");
    assert_eq!(outcome.story(), ["1 enter light a", "2 exit light a"]);
    assert_eq!(["inaccurate", "null_island", "rejected"].map(|key| folder.json("stats.json")[key].clone()), [1, 1, 0]);
}

#[test]
fn queries_come_as_geojson_or_a_table_of_places() {
    let square = json!([[[8.5, 47.0], [8.7, 47.0], [8.7, 47.5], [8.5, 47.5], [8.5, 47.0]]]);
    let feature = |name: &str, geometry: Json| json!({"type": "Feature", "properties": {"NAME": name, "radius": 500}, "geometry": geometry});
    let features = [
        feature(
            "both",
            json!({"type": "GeometryCollection", "geometries": [{"type": "Polygon", "coordinates": square}]}),
        ),
        feature("both", json!({"type": "Point", "coordinates": [9.125, 47.375]})),
        json!({"type": "Feature", "properties": {"NAME": "road"}, "geometry": {"type": "LineString", "coordinates": square[0]}}),
    ];
    let places = "name;lat;lon;radius;wkt\nstop;47,375;9,125;100;\nyard;;;;POLYGON ((8.5 47, 8.7 47, 8.7 47.5, 8.5 47.5, 8.5 47))\n";
    let folder = Folder::new().with("in.csv", plain(EPOCH)).with("places.csv", places);
    let folder = folder.with("zones.json", format!("{:#}", json!({"features": features, "type": "FeatureCollection"})));
    assert_eq!(
        folder.run("run in.csv --queries zones.json").says(&["zones.json", "skipped 1 of 3"]).story(),
        ["1711929600 enter both Zoë"]
    );
    assert_eq!(
        folder.run("run in.csv --queries places.csv").story(),
        [STORY[0], STORY[1], "1713225600.5 enter stop Zoë"]
    );
}

#[test]
fn the_encoding_applies_to_queries_that_are_not_utf_8() {
    let folder = Folder::new()
        .with("in.csv", b"id,t,lon,lat\n\xff,1,8,47\n")
        .with("old.csv", b"name,lon,lat,radius\n\xe4\xee\xec,8,47,5\n")
        .with("new.csv", "name,lon,lat,radius\nсад,8,47,5\n");
    for (file, story) in [("old.csv", "1 enter дом я"), ("new.csv", "1 enter сад я")] {
        assert_eq!(folder.run(&format!("run in.csv --queries {file} --encoding windows-1251")).story(), [story]);
        folder.run(&format!("validate {file} --encoding windows-1251")).exits(0);
    }
}

#[test]
fn a_spreadsheets_days_are_named() {
    run(plain(["45383", "45398.25"]), "").exits(0).says(&["spreadsheet"]);
    assert!(!run(plain(["1", "45398.25"]), "").stderr.contains("spreadsheet"));
}

#[test]
fn every_output_format_reads_back() {
    let input = plain(EPOCH).replace("Zoë", "=SUM(A1)");
    let table = run(&input, "--output csv --rfc3339").stdout;
    let row = csv::Reader::from_reader(table.as_bytes()).records().last().unwrap().unwrap();
    assert_eq!(
        row.iter().take(7).collect::<Vec<_>>(),
        ["2024-04-16T00:00:00.5Z", "exit", "yard", "", "'=SUM(A1)", "9.125", "47.375"]
    );
    let (events, collection) =
        (run(&input, "").lines(), run(&input, "--output geojson").stdout.parse::<Json>().unwrap());
    assert_eq!(
        (&collection["features"][1]["properties"], &collection["features"][1]["geometry"]["coordinates"]),
        (&events[1], &json!([9.125, 47.375]))
    );
    let folder = Folder::new().with("in.csv", input).with("yard.json", YARD);
    let packed = folder.spawn("run in.csv --queries yard.json --output msgpack").wait_with_output().unwrap().stdout;
    assert_eq!(rmp_serde::from_slice::<Json>(&packed).unwrap(), events[0]);
}

/// Records that are written alike are read by a template of the first. An escape in a key keeps one from being that.
#[test]
fn records_that_are_written_alike_are_read_as_any_others() {
    let forms = [
        r#"{"@ehicle":$ID,"timestamp":$T,"lng":$X,"lat":$Y,"note":$V}"#,
        r#"{"@ehicle": $ID, "pos": {"lat": $Y, "lng": $X}, "timestamp": $T, "type": $K, "note": $V, "empty": {}}"#,
        r#"{"@ehicle":$ID,"timestamp":$T,"lng":$X,"lat":$Y,"class":$K,"note":$V,"note":$V}"#,
        r#"{"@ehicle":$ID,"timestamp":$T,"lng":$X,"lat":$Y,"attrs":{"note":null}}"#,
    ];
    let values = [
        "1",
        "-0",
        "0.10",
        "-7",
        "1e2",
        "9007199254740993",
        "9999999999999999999",
        "0.1234567890123456789",
        "true",
        "null",
        r#""Zoë""#,
        r#""""#,
        r#""a\"b""#,
        r#""12""#,
        "[1]",
        r#"{"a":1}"#,
        "01",
        "tru",
    ];
    let world =
        serde_json::json!({"op": "query", "id": "w", "rect": [10, 50, 11, 51], "attrs": ["note", "type", "class"]});
    for seed in crate::common::seeds(12) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut records = Vec::new();
        for n in 0..600 {
            let mut record = forms[if random.u8(..4) == 0 { random.usize(..4) } else { seed as usize % 4 }].to_owned();
            let x = (10.999 + random.f64() / 500.0) as f32;
            let kind = random.choice(["bus", "bus", "Feature", "TPV", "SKY", "trip"]).unwrap();
            let usual = [
                format!("\"van-{}\"", n % 7),
                (1_700_000_000 + 60 * n).to_string(),
                x.to_string(),
                "50.5".into(),
                format!("{kind:?}"),
            ];
            for (slot, value) in ["$ID", "$T", "$X", "$Y", "$K"].into_iter().zip(usual) {
                let is_odd = n > 300 && slot != "$T" && random.u8(..30) == 0;
                record = record.replace(slot, if is_odd { random.choice(values).unwrap() } else { &value });
            }
            while record.contains("$V") {
                record = record.replacen("$V", random.choice(&values[..16]).unwrap(), 1);
            }
            records.push(record);
        }
        let text = match seed / 4 % 3 {
            0 => records.join("\n"),
            1 => format!("[{}]", records.join(",\n")),
            _ => records
                .chunks(50)
                .enumerate()
                .map(|(n, part)| format!("{{\"fleet\":{n},\"data\":[{}]}}\n", part.join(",")))
                .collect(),
        };
        let [alike, apart] = ["v", "\\u0076"].map(|letter| {
            let folder = Folder::new().with("in", text.replace('@', letter)).with("w", world.to_string());
            let run = folder.run("run in --queries w --reorder off --stats stats").exits(0);
            (run.stdout, ["positions", "rejected", "no_position"].map(|key| folder.json("stats")[key].clone()))
        });
        assert!(alike == apart && alike.0.lines().count() > 100, "seed {seed}: {:?} and {:?}", alike.1, apart.1);
    }
}
