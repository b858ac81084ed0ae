//! Named files of positions give the events that they would give if sorted by time.

use super::{DOCKS, run};
use crate::common::binary::Folder;

/// Each report is its time, and whether it lies in the dock.
fn rows(reports: impl IntoIterator<Item = (i64, bool)>) -> String {
    let row = |(t, is_inside)| format!("kim,{t},{},51.875\n", if is_inside { 4.2501 } else { 4.2499 });
    "id,t,lon,lat\n".to_owned() + &reports.into_iter().map(row).collect::<String>()
}

const STAY: [&str; 2] = ["20 enter dock kim", "30 exit dock kim"];

#[test]
fn a_file_is_sorted_unless_it_is_a_pipe_or_has_other_records() {
    let file = rows([(30, false), (40, false), (10, false), (20, true)]) + "kim,soon,4,52\n";
    let sorted = run(&file, "").exits(0).says(&["4 positions", "1 rejected"]);
    assert_eq!(sorted.story(), STAY);
    assert_eq!(sorted.stderr.matches("\"soon\"").count(), 1, "{}", sorted.stderr);
    run(&file, "--reorder off").exits(0).says(&["2 stale"]);
    Folder::new().pipe("run", &file).exits(0).says(&["2 stale"]);
    let report = |t: i64| format!("{{\"id\":\"kim\",\"t\":{t},\"lon\":4.3,\"lat\":51.875}}\n");
    run(report(30) + &report(20) + "{\"op\":\"remove\",\"id\":\"lee\"}\n", "").exits(0).says(&["1 stale"]);
}

#[test]
fn files_are_sorted_together_and_each_may_run_backwards() {
    let folder = Folder::new()
        .with("new.csv", rows([(50, false), (40, false), (30, false), (30, true), (25, true)]))
        .with("old.csv", rows([(10, false), (20, true)]))
        .with("q.json", DOCKS);
    for flags in ["", "--reorder all"] {
        assert_eq!(folder.run(&format!("run new.csv old.csv --queries q.json {flags}")).exits(0).story(), STAY);
    }
}

#[test]
fn disorder_that_shows_after_events_were_written_fails_the_run() {
    let zone = serde_json::json!({"id": "d", "rect": [4.25, 51, 5, 52], "meta": {"note": "x".repeat(1000)}});
    let first = rows((10_000..22_000).map(|t| (t, t % 2 == 0)));
    let folder = Folder::new().with("q.json", zone.to_string()).with("first.csv", first);
    let folder = folder.with("few.csv", rows([(5, true)])).with("many.csv", rows((0..500).map(|t| (t, false))));
    let run = |rest: &str| folder.run(&format!("run first.csv {rest} --queries q.json"));
    run("many.csv").exits(1).says(&["500 of 12500", "--reorder all"]);
    run("few.csv").exits(0).says(&["1 stale"]);
    assert_eq!(run("many.csv --reorder all").exits(0).stdout.lines().count(), 12_000);
}

#[test]
fn a_stay_within_one_rounded_time_is_a_visit() {
    let file = rows([(0, false), (60, true), (60, false), (60, true), (120, false)]);
    let folder = Folder::new().with("in.csv", file).with("q.json", DOCKS);
    let stays = folder.run("visits in.csv --queries q.json --output ndjson").exits(0).lines();
    assert_eq!(Vec::from_iter(stays.iter().map(|stay| &stay["seconds"])), [0, 60]);
}
