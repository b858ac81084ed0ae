//! The benchmarks count rightly, and their figures agree with each other. How fast anything is, is not judged here.

#![cfg(feature = "cli")]

use crate::common::binary::Folder;
use serde_json::{Value as Json, json};
use std::{collections::HashMap, fs};

/// Gives the cells of a Markdown table's rows, without its head.
fn rows(table: &str) -> Vec<Vec<&str>> {
    let lines = table.lines().filter(|line| line.starts_with('|')).skip(2);
    lines.map(|line| line.trim_matches('|').split('|').map(str::trim).collect()).collect()
}

fn column(table: &str, index: usize) -> Vec<f64> {
    rows(table).iter().map(|row| row[index].parse().unwrap()).collect()
}

#[test]
fn a_saturation_trial_gives_its_rate_and_latency() {
    let folder = Folder::new();
    for load in ["reports", "queries"] {
        let command = format!(
            "bench saturation --objects 500 --queries 20 --load {load} --rate 400 --duration 200ms --json --chart chart.svg"
        );
        let summary = folder.run(&command).exits(0).lines().remove(0);
        let [trial] = &summary["trials"].as_array().unwrap()[..] else { panic!("{summary}") };
        assert_eq!(
            [&summary["objects"], &summary["queries"], &trial["rate"]],
            [&json!(500), &json!(20), &json!(400.0)]
        );
        // Only 80 records are offered.
        assert!((1..=80).contains(&trial["greatest_queue"].as_u64().unwrap()), "{trial}");
        let [median, p99, greatest]: [f64; 3] = serde_json::from_value(trial["latency"].clone()).unwrap();
        assert!(0.0 < median && median <= p99 && p99 <= greatest, "{trial}");
        // Whether the rate is held depends on the machine, but the summary must say what the trial does.
        let key = if load == "reports" { "objects_per_second" } else { "queries_per_second" };
        assert_eq!(summary[key], if trial["is_sustained"].as_bool().unwrap() { 400.0 } else { 0.0 });
    }
    assert_eq!(fs::read_to_string(folder.path("chart.svg")).unwrap().matches("<polyline").count(), 3);
    folder.run("bench saturation --objects 10 --pipeline spqi --kinds nearest").exits(2).says(&["spqi", "\"k\""]);
}

#[test]
fn a_burst_that_overflows_the_queue_is_not_held() {
    // All 120,000 reports come in one burst, so no machine is fast enough.
    let command = "bench saturation --objects 500 --queries 20 --rate 4000000000 --duration 30us --json";
    let summary = Folder::new().run(command).exits(0).lines().remove(0);
    assert_eq!(summary["trials"][0]["greatest_queue"], 120_000);
    assert_eq!(summary["trials"][0]["is_sustained"], false);
    assert_eq!(summary["objects_per_second"], 0.0);
}

#[test]
fn rounds_are_timed() {
    let command = "bench rounds --objects 300 --size 500 --rounds 2 --kinds each --radius 20 --pipeline";
    let table = Folder::new().run(&format!("{command} mcq-mr")).exits(0).stdout;
    assert!(table.starts_with("2 rounds of 300 reports"), "{table}");
    let nanos_a_report = column(&table, 2);
    let [first, median, slowest, mean] = nanos_a_report[..] else { panic!("{table}") };
    assert!(first > 0.0 && median > 0.0 && slowest == median, "{table}");
    // Whatever the times are, they agree but for rounding.
    assert!((mean - (first + median) / 2.0).abs() <= 1.0, "{table}");
    for (millis, nanos) in column(&table, 1).iter().zip(&nanos_a_report) {
        assert!((nanos * 300.0 / 1e6 - millis).abs() < 0.051, "{table}");
    }

    Folder::new().run(&format!("{command} spqi")).exits(2).says(&["spqi", "\"each\""]);
}

#[test]
fn the_baseline_agrees_with_the_engine() {
    let table = Folder::new().run("bench baseline --scale 0.004").exits(0).stdout;
    assert_eq!(column(&table, 1), [24_000.0, 20_000.0, 20_000.0, 12_000.0, 16_000.0], "{table}");
    assert_eq!(column(&table, 2), [15.0, 4.0, 7.0, 16.0, 236.0], "{table}");
}

#[test]
fn a_papers_experiments_give_tables_and_charts() {
    let folder = Folder::new();
    let tables = folder.run("bench paper mcq --scale 0.005 --charts charts").exits(0).stdout;
    assert!(tables.starts_with("Setup:"), "{tables}");
    assert_eq!(fs::read_dir(folder.path("charts")).unwrap().count(), 8);
    // These columns all have the same case: ten clients with a radius of 20.
    let of = |title: &str, index: usize| {
        let (_, rest) = tables.split_once(&format!("{title}\n\n")).unwrap();
        column(rest.split("\n\n").next().unwrap(), index)
    };
    let up = of("Clients: messages from devices per 100 fixes", 3);
    let down = of("Clients: messages to devices per 100 fixes", 3);
    assert_eq!((&up[..], &down[..]), (&[100.0, 71.7, 52.7][..], &[37.4, 114.0, 48.0][..]), "{tables}");
    assert_eq!(of("Radius: messages per 100 fixes", 2), [137.0, 186.0, 101.0], "{tables}");
    assert_eq!(of("Clients: neighbours of a client", 3), [0.2; 3], "{tables}");
}

#[test]
fn the_fleets_table_counts_what_the_kept_files_hold_and_give() {
    let folder = Folder::new();
    let table = folder.run("bench fleets --scale 0.002 --workers 2 --keep kept").exits(0).stdout;
    assert_eq!(rows(&table).len(), 22, "{table}");
    for row in rows(&table) {
        let [records, queries] = ["ndjson", "queries.ndjson"].map(|end| format!("kept/{}.{end}", row[0]));
        let text = [&records, &queries].map(|name| fs::read_to_string(folder.path(name)).unwrap()).concat();
        let events = folder.run(&format!("run {records} --queries {queries}")).exits(0).stdout.lines().count();
        let counts = [text.matches("\"lon\"").count(), text.matches("\"op\":\"query\"").count(), events];
        assert_eq!(row[1..4], counts.map(|count| count.to_string()), "{table}");
    }
    assert_eq!(rows(&table)[0][6..], ["1.0", "1.0"], "{table}");
    assert!(column(&table, 5).iter().all(|megabytes| *megabytes >= 1.0), "{table}");
}

#[test]
fn a_fleet_follows_its_seed_and_is_as_lopsided_as_it_says() {
    let folder = Folder::new();
    let write = |seed: u32| {
        let command = format!("bench fleets one-spot --scale 0.002 --seed {seed} --keep .");
        let table = folder.run(&command).exits(0).stdout;
        assert_eq!(rows(&table).iter().map(|row| row[0]).collect::<Vec<_>>(), ["even", "one-spot"]);
        fs::read_to_string(folder.path("one-spot.ndjson")).unwrap()
    };
    let text = write(1);
    assert!(text == write(1) && text != write(2));
    let mut at_spot = HashMap::new();
    for line in text.lines().take(48) {
        let report: Json = serde_json::from_str(line).unwrap();
        *at_spot.entry(format!("{} {}", report["lon"], report["lat"])).or_insert(0) += 1;
    }
    assert_eq!((at_spot.len(), at_spot.values().max()), (1 + 16, Some(&32)));
}

#[test]
fn fleets_that_cannot_be_run_are_refused_with_the_cause() {
    let folder = Folder::new().with("taken", "");
    folder.run("bench fleets one-spat").exits(2).says(&["one-spot"]);
    folder.run("bench fleets --pipeline nothing").exits(2).says(&["nothing"]);
    folder.run("bench fleets --keep taken").exits(1).says(&["cannot write", "taken"]);
    folder.run("bench fleets pairs --scale 0.0001 --pipeline spqi").exits(1).says(&["pairs", "spqi", "\"each\""]);
}

#[test]
#[cfg(feature = "columnar")]
fn the_benchmark_of_history_has_every_figure() {
    let figures = column(&Folder::new().run("bench history --scale 0.0002").exits(0).stdout, 1);
    assert!(figures.len() == 7 && figures[2] == 20_000.0 && figures[4..].iter().all(|time| *time > 0.0), "{figures:?}");
}

#[test]
#[cfg(unix)]
#[ignore = "needs nats-server"]
fn the_benchmark_of_failover_has_every_figure_and_leaves_no_stream() {
    let broker = crate::common::brokers::Broker::nats();
    let command = format!("bench failover --scale 0.001 --nats nats://127.0.0.1:{}", broker.port);
    let figures = column(&Folder::new().run(&command).exits(0).stdout, 1);
    assert!(figures.len() == 5 && figures.iter().all(|figure| *figure > 0.0), "{figures:?}");
    assert_eq!(crate::common::brokers::with_nats(&broker, async |nats| nats.query_account().await.unwrap().streams), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn the_race_against_redis_has_every_figure() {
    let table = Folder::new().run("bench redis --scale 0.01").exits(0).stdout;
    assert!(rows(&table).len() == 4 && column(&table, 1).iter().all(|rate| *rate > 0.0), "{table}");
}
