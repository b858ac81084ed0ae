//! The device pipelines against the oracle, and what their devices save.

#![cfg(feature = "cli")]

use crate::common::binary::Folder;
use crate::common::check::{Positions, compare};
use crate::common::library::{Setup, assert_exact, assert_identical};
use crate::common::recipe::{CHURN, FENCES, Feature, Feature::*, Pace, Recipe};
use crate::common::{scenario::Scenario, seeds};
use rangewatch::Space;
use serde_json::{Value as Json, json};

const CIRCLES: &[Feature] = &[Follow, Each];

fn recipe(forms: &[Feature]) -> Recipe {
    Recipe::of(forms).with(CHURN).with(&[Window, Dwell, Timed, Tick, OddIds]).speed_limit()
}

/// A built-in pipeline with some text of its file replaced.
fn edited(folder: Folder, name: &str, edits: &[(&str, &str)]) -> Folder {
    let text = std::fs::read_to_string(format!("{}/pipelines/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let edit = |text: String, (old, new): &(&str, &str)| {
        assert!(text.contains(old), "{name}.toml has no {old}");
        text.replace(old, new)
    };
    folder.with("edited.toml", edits.iter().fold(text, edit))
}

/// Holds a pipeline, and a variant of it, against the oracle.
fn verify(name: &str, forms: &[Feature], edits: &[(&str, &str)]) {
    let (folder, mut events) = (edited(Folder::new(), name, edits), 0);
    let variant = folder.path("edited.toml");
    for seed in seeds(16) {
        let scenario = Scenario::generate(&recipe(forms), seed);
        events += scenario.outcome.facts().count();
        for pipeline in [name, variant.to_str().unwrap()] {
            assert_exact(&scenario, Setup { pipeline, workers: 1 + seed as usize % 3, seed });
        }
    }
    assert!(events > 10 * seeds(16).count(), "only {events} events");
}

const BY_OBJECT: (&str, &str) = ("key = \"single\"", "key = \"object\"");
const WEAK_DEVICES: [(&str, &str); 4] = [
    BY_OBJECT,
    ("least_capability = 50", "least_capability = 0"),
    ("capability = 100", "capability = 4"),
    ("threshold = 50", "threshold = 2"),
];

#[test]
fn spqi_is_exact() {
    verify("spqi", FENCES, &[&WEAK_DEVICES[..], &[("room = 65536", "room = 0")]].concat());
}

#[test]
fn spqi_is_exact_with_little_room_and_coarse_outlines() {
    let edits = [BY_OBJECT, WEAK_DEVICES[3], ("room = 65536", "room = 250"), ("tolerance = 1.0", "tolerance = 1e9")];
    verify("spqi", FENCES, &edits);
}

#[test]
fn the_bp_tree_is_exact() {
    verify("bp-tree", FENCES, &WEAK_DEVICES);
}

#[test]
fn plu_is_exact() {
    verify(
        "plu",
        FENCES,
        &[BY_OBJECT, ("level = 5", "level = 12"), ("history = 128", "history = 2"), ("= 250", "= 40")],
    );
}

#[test]
fn safe_regions_are_exact() {
    verify("safe-rect", FENCES, &[BY_OBJECT]);
    verify("safe-circle", FENCES, &[BY_OBJECT]);
}

#[test]
fn dibcsr_is_exact() {
    verify("dibcsr", &[Rect, Circle, Polygon, Nearest], &[("longest_interval = 300", "longest_interval = 2")]);
}

const RESTLESS: [(&str, &str); 4] =
    [("beta = 3.0", "beta = 1.2"), ("t_d = 10", "t_d = 0"), ("t_e = 10", "t_e = 0"), ("joins = []", "joins = [1, 3]")];

#[test]
fn mcq_without_mobile_regions_is_exact() {
    verify("mcq-nmr", CIRCLES, &RESTLESS);
}

#[test]
fn mcq_with_mobile_regions_is_exact() {
    verify("mcq-mr", CIRCLES, &[&RESTLESS[..], &[("lambda = 20.0", "lambda = 0.5")]].concat());
}

#[test]
fn rmd_is_exact() {
    verify("rmd", CIRCLES, &[&RESTLESS[..], &[("lambda = 20.0", "lambda = 0.5")]].concat());
}

#[test]
fn periodic_reports_with_no_interval_to_speak_of_are_exact() {
    let folder = edited(Folder::new(), "periodic", &[("interval = 10", "interval = 0.000001")]);
    for seed in seeds(6) {
        let mut scenario =
            Scenario::generate(&Recipe::of(&[Circle, Follow, Nearest, Where, Ttl, Remove]).pace(Pace::Feed), seed);
        // A device reports once in an interval, so it needs a new time for each fix.
        let mut seen = std::collections::HashSet::new();
        let is_new = |record: &&Json| {
            record["op"].is_string() || seen.insert((record["id"].to_string(), record["t"].to_string()))
        };
        scenario = scenario.with_records(scenario.records.iter().filter(is_new).cloned().collect());
        assert_exact(&scenario, Setup { pipeline: folder.path("edited.toml").to_str().unwrap(), workers: 2, seed });
    }
}

#[test]
fn the_number_of_workers_does_not_show() {
    for (pipeline, forms) in [("plu", FENCES), ("mcq-mr", CIRCLES), ("rmd", CIRCLES)] {
        for seed in seeds(4) {
            let setups = [1, 3].map(|workers| Setup { pipeline, workers, seed: seed + workers as u64 });
            assert_identical(&Scenario::generate(&recipe(forms), seed), setups);
        }
    }
}

/// 100 clients that watch 6 units around them, and are where `place` says in each second.
fn crowd(seconds: u32, place: impl Fn(f64, f64, f64) -> [f64; 2]) -> Scenario {
    let report = |t: u32, number: u32| {
        let [x, y] = place(t.into(), f64::from(number % 10) * 10.0, f64::from(number / 10) * 10.0);
        json!({"id": format!("c{number}"), "t": t, "x": x, "y": y})
    };
    let reports = (1..=seconds).flat_map(|t| (0..100).map(move |number| report(t, number)));
    Scenario::of(
        Space::Plane,
        None,
        [json!({"op": "query", "id": "near", "each": {}, "radius": 6})].into_iter().chain(reports).collect(),
    )
}

/// The stats of a run whose events are exact.
fn run_exactly(pipeline: &str, scenario: &Scenario) -> Json {
    let edits = [("t_d = 10", "t_d = 2"), ("t_e = 10", "t_e = 2"), ("lambda = 20.0", "lambda = 1.0")];
    let folder = edited(Folder::new(), pipeline, &edits[..if pipeline == "mcq-mr" { 3 } else { 2 }])
        .with("in.ndjson", scenario.ndjson());
    let run = folder.run("run in.ndjson --space plane --pipeline edited.toml --stats stats.json --workers 2").exits(0);
    compare(&scenario.records, &scenario.outcome, &run.events(Space::Plane), Positions::Ignored).unwrap();
    folder.json("stats.json")
}

#[test]
fn regions_follow_a_crowd_into_a_corner_and_out() {
    // It gathers for ten seconds and stays for ten, spreads and stays, and then gathers in the opposite corner.
    let place = |t: f64, x: f64, y: f64| {
        let gathered = [(t / 10.0).min(1.0) - ((t - 20.0) / 10.0).clamp(0.0, 1.0), ((t - 40.0) / 10.0).clamp(0.0, 1.0)];
        [x, y].map(|home| home + 0.85 * (gathered[1] * (90.0 - home) - gathered[0] * home))
    };
    for pipeline in ["mcq-nmr", "mcq-mr"] {
        let [_, cornered, spread, last] = [2, 20, 40, 60].map(|seconds| {
            let stats = run_exactly(pipeline, &crowd(seconds, place));
            let loads: Vec<u64> = serde_json::from_value(stats["region_loads"].clone()).unwrap();
            assert_eq!((loads.len(), loads.iter().sum::<u64>()), (8, 100));
            assert!(
                seconds == 2 || *loads.iter().max().unwrap() as f64 <= 3.0 * 100.0 / 8.0,
                "{pipeline} after {seconds} s: {loads:?}"
            );
            stats
        });
        let count = |stats: &Json, name: &str| stats[name].as_u64().unwrap();
        assert!(
            count(&cornered, "splits") > 0
                && count(&cornered, "handovers") > 50
                && count(&cornered, "server_messages") > 0
        );
        assert!(count(&spread, "merges") > 0 && count(&last, "merges") > count(&cornered, "merges"), "{last}");
    }
}

#[test]
fn a_crowd_on_one_spot_ends_and_its_cells_are_restored() {
    let stats =
        run_exactly("mcq-nmr", &crowd(14, |t, x, y| if (3.0..10.0).contains(&t) { [5.0, 5.0] } else { [x, y] }));
    assert!(stats["cell_halvings"].as_u64() > Some(0) && stats["cell_restorations"].as_u64() > Some(0), "{stats}");
}

#[test]
fn clients_on_a_straight_course_need_no_messages() {
    let stats = run_exactly("mcq-nmr", &crowd(40, |t, x, y| [x * 0.5, y + t / 4.0 * f64::from(x % 20.0 == 0.0)]));
    assert!(stats["by_kind"]["moved"].as_u64() <= Some(50) && stats["events"].as_u64() > Some(500), "{stats}");
}

fn sparse_trace() -> Folder {
    let folder = Folder::new();
    folder
        .run("generate --space plane --objects 60 --queries 6 --rounds 80 --size 4000 --speed 5 --to in.ndjson")
        .exits(0);
    folder
}

#[test]
fn compare_shows_savings_and_what_a_poor_link_costs() {
    let folder = sparse_trace();
    let rows = |flags: &str| {
        folder.run(&format!("compare in.ndjson --space plane --json {flags}")).exits(0).lines()[0]["pipelines"].clone()
    };
    let (perfect, poor) = (rows("--html page.html"), rows("--delay 3s --loss 0.3"));
    let names: Vec<&str> = perfect.as_array().unwrap().iter().map(|row| row["pipeline"].as_str().unwrap()).collect();
    assert_eq!(names, ["dis", "spqi", "bp-tree", "plu", "safe-rect", "safe-circle", "dibcsr", "periodic"]);
    for place in 1..7 {
        assert!(
            perfect[place]["saved"].as_f64() > Some(0.5) && perfect[place]["precision"] == 1.0,
            "{}",
            perfect[place]
        );
        assert!(poor[place]["precision"].as_f64() < Some(1.0), "{}", poor[place]);
    }
    let page = std::fs::read_to_string(folder.path("page.html")).unwrap();
    assert!(page.matches("<svg").count() == 4 && page.contains("units a second") && page.contains("Use "));
    let hopeless = folder.run("compare in.ndjson --space plane --loss 1").exits(0).stdout;
    assert!(hopeless.lines().last().unwrap().starts_with("Report every fix"), "{hopeless}");
}

#[test]
fn dibcsr_goes_by_each_objects_own_top_speed_and_never_asks_twice_for_a_fix() {
    let uplinks = |rows: String, flags: &str| {
        let folder = Folder::new().with("in", format!("id,t,x,y\n{rows}")).with("speeds", "id,speed\na,1\nb,1\n");
        let folder = folder.with("yard", r#"{"op":"query","id":"yard","rect":[0,0,10,10]}"#);
        folder
            .run(&format!("run in --queries yard --space plane --pipeline dibcsr --max-speed 50 --stats s {flags}"))
            .exits(0);
        folder.json("s")["uplink"].as_u64().unwrap()
    };
    let far: String = (0..200).map(|t| format!("a,{t},{},0\n", 500 + t)).collect();
    assert!(uplinks(far.clone(), "--top-speeds speeds") * 5 < uplinks(far, ""));
    // The two take turns, so a poll of one always finds its old fix.
    let near: String = (0..200).map(|t| format!("{},{t},11,{}\n", ["a", "b"][t % 2], t % 3)).collect();
    assert!(uplinks(near, "") < 210);
}

#[test]
fn a_device_that_breaks_the_speed_limit_is_counted_and_right_again_later() {
    let fixes = (1..40).map(|t| format!("{}\n", json!({"id": "a", "t": t, "x": if t < 3 { 30 } else { 0 }, "y": 0})));
    let input =
        format!("{}\n{}", json!({"op": "query", "id": "q", "center": [0, 0], "radius": 10}), fixes.collect::<String>());
    let folder = Folder::new().with("in.ndjson", input);
    let run = folder.run("run in.ndjson --space plane --pipeline dibcsr --max-speed 1 --stats stats.json").exits(0);
    assert_eq!(run.says(&["1 fixes broke --max-speed"]).story(), ["21 enter q a"]);
    assert_eq!(folder.json("stats.json")["speeding"], 1);
}

#[test]
fn appearing_and_leaving_are_no_moves() {
    let input = r#"{"op":"query","id":"q","center":[10,0],"radius":50}
        {"id":"a","t":0,"lon":10,"lat":0}
        {"id":"a","t":100,"lon":10.001,"lat":0}
        {"op":"remove","id":"a","t":101}
        {"id":"a","t":102,"lon":10,"lat":0}"#;
    let folder = Folder::new().with("in.ndjson", input);
    folder.run("run in.ndjson --pipeline spqi --max-speed 2 --stats stats.json").exits(0);
    assert_eq!(folder.json("stats.json")["speeding"], 0);
    folder.run("compare in.ndjson").exits(0).says(&["taking 1.11 m/s"]);
}

#[test]
fn what_a_pipeline_cannot_honour_is_refused_by_name() {
    let folder =
        sparse_trace().with("q.ndjson", r#"{"op":"query","id":"vans","rect":[0,0,1,1],"where":{"kind":"van"}}"#);
    folder.run("run in.ndjson --pipeline plu").exits(2).says(&["plu", "--max-speed"]);
    folder.run("run in.ndjson --pipeline spqi --ttl 5m").exits(2).says(&["spqi", "--ttl"]);
    folder.run("run in.ndjson --pipeline spqi --queries q.ndjson").exits(1).says(&["vans", "spqi", "filters"]);
}
