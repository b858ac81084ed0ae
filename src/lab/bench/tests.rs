//! What makes each baseline the one that its paper describes, and what the experiments count.

use super::case::{Case, Measure};
use crate::schemes::{BUILT_IN, DeviceCounters};

fn messages(pipeline: &str, words: &str, kind: &str) -> u64 {
    let (_, counters) = Case::new(pipeline, words, 1.0).unwrap().replay();
    DeviceCounters::of(&counters).traffic.get(kind).map_or(0, |traffic| traffic.messages)
}

#[test]
fn sv_dis_and_naive_search_their_cells_and_have_no_local_index() {
    let words = "space=plane objects=50 queries=10 churn=1 query-step=5 rounds=4 objects-first";
    for pipeline in ["sv-dis", "naive"] {
        let file: toml::Table = BUILT_IN.iter().find(|(name, _)| *name == pipeline).unwrap().1.parse().unwrap();
        assert_eq!(file["pe"][2]["params"]["index"].as_str(), Some("none"));
        let (_, counters) = Case::new(pipeline, words, 1.0).unwrap().replay();
        let switches: Vec<_> = counters.labelled("switches").map(|(switch, _)| switch).collect();
        assert!(switches.contains(&"fences in the cells") && !switches.contains(&"fences at the entrance"));
    }
}

#[test]
fn the_bp_tree_reports_more_crossings_than_spqi() {
    let words = "space=plane size=2000 objects=100 queries=60 kinds=rect rounds=40 pe.room=0 pe.split_threshold=8 \
                 pe.greatest_capability=5000 pe.least_capability=5000";
    let [whole, pieces] = ["spqi", "bp-tree"].map(|pipeline| messages(pipeline, words, "crossed"));
    assert!(whole > 100 && pieces > whole + whole / 20, "{whole} and {pieces}");
}

#[test]
fn rmd_sends_a_client_its_answer_whenever_that_changes() {
    let words = "space=plane size=300 objects=60 queries=1 kinds=each radius=30 rounds=10";
    let (events, _) = Case::new("rmd", words, 1.0).unwrap().replay();
    let changed: hashbrown::HashSet<_> = events.rows().iter().map(|row| (row.t.micros(), &row.focal)).collect();
    assert!(changed.len() > 100);
    assert_eq!(messages("rmd", words, "candidates"), changed.len() as u64);
}

#[test]
fn a_misspelt_parameter_fails() {
    assert!(Case::new("rmd", "objects=1 pe.lamda=5", 1.0).is_err());
    assert!(Case::new("safe-rect", "objects=1 pe.lambda=5", 1.0).is_ok());
}

#[test]
fn objects_that_do_not_report_are_no_fixes() {
    let case = Case::new("periodic", "objects=200 mobility=0.3 pe.interval=0.001", 1.0).unwrap();
    assert_eq!(case.measure(&[Measure::Uplink]).unwrap(), [100.0]);
}
