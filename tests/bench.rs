//! That the benchmarks run and print their results. What they measure is not judged here.

#![cfg(feature = "cli")]

use crate::common::binary::Folder;

#[test]
fn a_saturation_trial_gives_its_rate_and_latency() {
    let folder = Folder::new();
    for (load, key) in [("reports", "objects_per_second"), ("queries", "queries_per_second")] {
        let command = format!(
            "bench saturation --objects 500 --queries 20 --load {load} --rate 400 --duration 200ms --json --chart chart.svg"
        );
        let summary = folder.run(&command).exits(0).lines().remove(0);
        let trial = &summary["trials"][0];
        assert_eq!(summary[key], if trial["is_sustained"] == true { 400.0 } else { 0.0 });
        assert!(
            trial["latency"][0].as_f64() > Some(0.0) && trial["latency"][2].as_f64() >= trial["latency"][1].as_f64(),
            "{trial}"
        );
    }
    assert_eq!(std::fs::read_to_string(folder.path("chart.svg")).unwrap().matches("<polyline").count(), 3);
    folder.run("bench saturation --objects 10 --pipeline spqi --kinds nearest").exits(2).says(&["spqi", "\"k\""]);
}

#[test]
fn rounds_are_timed() {
    let command = "bench rounds --objects 300 --size 500 --rounds 3 --kinds each --radius 20 --pipeline";
    let table = Folder::new().run(&format!("{command} mcq-mr")).exits(0).stdout;
    assert!(table.starts_with("3 rounds of 300 reports"), "{table}");
    let column = |index: usize| -> Vec<f64> {
        table.lines().filter_map(|line| line.split('|').nth(index)?.trim().parse().ok()).collect()
    };
    let (millis, nanos_a_report) = (column(2), column(3));
    assert_eq!((millis.len(), nanos_a_report.len()), (4, 4), "{table}");
    // Whatever the times are, the two columns agree but for rounding.
    for (millis, nanos) in millis.iter().zip(&nanos_a_report) {
        assert!((nanos * 300.0 / 1e6 - millis).abs() < 0.051, "{table}");
    }

    Folder::new().run(&format!("{command} spqi")).exits(2).says(&["spqi", "\"each\""]);
}

#[test]
fn the_baseline_agrees_with_the_engine() {
    let table = Folder::new().run("bench baseline --scale 0.004").exits(0).stdout;
    assert!(table.lines().count() == 2 + 5 && !table.contains("| 0 |"), "{table}");
}

#[test]
fn a_papers_experiments_give_tables_and_charts() {
    let folder = Folder::new();
    let tables = folder.run("bench paper mcq --scale 0.005 --charts charts").exits(0).stdout;
    assert!(tables.starts_with("Setup:") && tables.contains("| mcq-mr |"), "{tables}");
    assert_eq!(std::fs::read_dir(folder.path("charts")).unwrap().count(), tables.matches("| --- |").count());
}
