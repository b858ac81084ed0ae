//! The commands, through the binary.

#![cfg(feature = "cli")]

use crate::common::binary::{Folder, Run};
use crate::common::check::{Positions, compare};
use crate::common::event::Kind;
use crate::common::recipe::{CHURN, FORMS, Feature::*, Pace, Recipe};
use crate::common::{scenario::Scenario, seeds};
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};
use std::{collections::BTreeSet, sync::mpsc, thread, time::Duration};

const DEPOT: &str = "{\"op\":\"query\",\"id\":\"depot\",\"rect\":[0,0,1,1]}\n";
const DIS: &str = include_str!("../pipelines/dis.toml");
/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

fn inside(id: &str, t: i64) -> String {
    format!("{}\n", json!({"id": id, "t": t, "lon": 0.5, "lat": 0.5}))
}

fn outside(id: &str, t: i64) -> String {
    format!("{}\n", json!({"id": id, "t": t, "lon": 2.5, "lat": 0.5}))
}

/// With `depot.ndjson`, and these lines as `in.ndjson`.
fn depot(lines: &[String]) -> Folder {
    Folder::new().with("depot.ndjson", DEPOT).with("in.ndjson", lines.concat())
}

#[track_caller]
fn assert_matches(scenario: &Scenario, run: &Run) {
    assert!(scenario.outcome.facts().next().is_some(), "{scenario} has no events");
    if let Err(difference) =
        compare(&scenario.records, &scenario.outcome, &run.events(scenario.space), Positions::Checked)
    {
        panic!("{scenario}\n{difference}");
    }
}

fn within_patience<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(job()));
    receiver.recv_timeout(PATIENCE).expect("the binary hangs")
}

#[test]
fn events_and_counts_are_the_oracles_and_the_bytes_are_alike_with_any_workers() {
    let crowd = Recipe::of(FORMS).without(&[Each, EachNearest]).with(&[Where, Margin, Dwell, Migration]).with(CHURN);
    let recipes = [Recipe::everything().size(30, 12, 600), crowd.pace(Pace::Frames).size(3000, 8, 25_000)];
    for seed in seeds(8) {
        let scenario = Scenario::generate(&recipes[usize::from(seed % 8 == 7)], seed);
        let (input, outcome) = (scenario.ndjson(), &scenario.outcome);
        let (folder, pipeline) =
            (Folder::new().with("in.ndjson", &input), ["dis", "dis", "sv-dis", "naive"][seed as usize / 2 % 4]);
        let command =
            format!("run --pipeline {} {}", if seed % 8 == 7 { "dis" } else { pipeline }, scenario.flags().join(" "));

        let first = folder.run(&format!("{command} in.ndjson --workers 1 --stats stats.json")).exits(0);
        assert_matches(&scenario, &first);
        let counts =
            [outcome.positions, outcome.rejected.len(), outcome.stale, outcome.steps.len(), outcome.facts().count()];
        let stats = folder.json("stats.json");
        assert_eq!(
            json!(["positions", "rejected", "stale", "steps", "events"].map(|key| &stats[key])),
            json!(counts),
            "{scenario}"
        );

        let piped = folder.pipe(&format!("{command} --workers 2 --linger off"), &input).exits(0);
        assert!(piped.stdout == first.stdout, "{scenario}: 2 workers on a pipe give other bytes");
        let third = folder.run(&format!("{command} in.ndjson --workers 3")).exits(0);
        assert!(third.stdout == first.stdout, "{scenario}: 3 workers give other bytes");
    }
}

#[test]
fn events_go_to_stdout_and_one_line_of_summary_to_stderr() {
    let removal = "{\"op\":\"remove\",\"id\":7,\"t\":2.5}\n".into();
    let run = depot(&[inside("7", 1), removal]).run("run in.ndjson --queries depot.ndjson").exits(0);
    let enter = json!({"t": 1, "event": "enter", "query": "depot", "object": "7", "lon": 0.5, "lat": 0.5});
    let exit = json!({"t": 2.5, "event": "exit", "query": "depot", "object": "7", "lon": 0.5, "lat": 0.5, "reason": "removed"});
    assert_eq!(run.lines(), [enter, exit]);
    assert_eq!(run.says(&["2 events"]).stderr.lines().count(), 1);
}

#[test]
fn inputs_are_one_stream_and_a_step_may_span_them() {
    let folder = depot(&[inside("a", 1), inside("b", 2)]).with("last.ndjson", outside("a", 3));
    let run = folder.pipe("run in.ndjson - last.ndjson --queries depot.ndjson --linger off", &outside("b", 2));
    assert_eq!(run.exits(0).story(), ["1 enter depot a", "3 exit depot a"]);
}

fn with_two_bad_lines() -> Folder {
    let off_the_globe = "{\"id\":\"b\",\"t\":3,\"lon\":0,\"lat\":95}\n".into();
    depot(&[inside("a", 1), "{\"id\":\n".into(), inside("b", 2), off_the_globe, outside("a", 4)])
}

#[test]
fn a_bad_record_is_named_by_file_and_line_and_nothing_else_is_lost() {
    let folder = with_two_bad_lines().with("first.ndjson", outside("c", 0));
    let run = folder.run("run first.ndjson in.ndjson --queries depot.ndjson --stats stats.json").exits(0);
    assert_eq!(run.story(), ["1 enter depot a", "2 enter depot b", "4 exit depot a"]);
    run.says(&["in.ndjson:2:"]).says(&["in.ndjson:4:", "latitude"]);
    assert_eq!(folder.json("stats.json")["rejected"], 2);
}

#[test]
fn line_numbers_hold_deep_in_a_large_file() {
    let mut lines: Vec<String> = (0..60_000).map(|t| outside("a", t)).collect();
    lines[54_320] = "nonsense\n".into();
    depot(&lines).run("run in.ndjson --queries depot.ndjson --workers 3").exits(0).says(&["in.ndjson:54321:"]);
}

#[test]
fn strict_stops_at_the_first_bad_record() {
    let run =
        with_two_bad_lines().run("run in.ndjson --queries depot.ndjson --strict").exits(1).says(&["in.ndjson:2:"]);
    assert_eq!(run.story(), ["1 enter depot a"]);
    assert!(!run.stderr.contains("in.ndjson:4:"));
}

#[test]
fn a_failed_run_exits_with_1() {
    let folder = depot(&["{\"id\":\"a\"}\n".into()]);
    folder.run("run missing.csv").exits(1).says(&["missing.csv"]);
    folder.run("run in.ndjson --queries missing.geojson").exits(1).says(&["missing.geojson"]);
    folder.run("run in.ndjson --queries depot.ndjson").exits(1).says(&["no usable record"]);
    folder.run("run --queries depot.ndjson").exits(1).says(&["no usable record"]);
}

#[test]
fn wrong_usage_exits_with_2_and_names_the_culprit() {
    let folder = depot(&[inside("a", 1)]);
    for flag in
        ["--wokers", "--workers=0", "--space=mars", "--ttl=soon", "--reorder=some", "--linger=x", "--pipeline=dys"]
    {
        let run = folder.run(&format!("run in.ndjson {flag}")).exits(2).says(&[flag.rsplit('=').next().unwrap()]);
        assert_eq!(run.stdout, "");
    }
    folder.run("").exits(2).says(&["Usage"]);
}

#[test]
fn reordering_is_a_stable_sort_by_time() {
    let recipe = Recipe::of(FORMS).with(&[Disorder, Dwell, Ttl]).with(CHURN).size(12, 6, 600);
    for seed in seeds(4) {
        let scenario = Scenario::generate(&recipe, seed);
        let mut records = scenario.records.clone();
        records.sort_by(|one, other| one["t"].as_f64().partial_cmp(&other["t"].as_f64()).unwrap());
        assert!(records != scenario.records, "{scenario} is in order already");
        let (sorted, folder) = (scenario.with_records(records), Folder::new().with("in.ndjson", scenario.ndjson()));
        for window in ["all", "30s"] {
            let run = folder.run(&format!("run in.ndjson --reorder {window} {}", scenario.flags().join(" ")));
            assert_matches(&sorted, &run.exits(0));
        }
    }
}

#[test]
fn a_record_later_than_the_window_stays_stale() {
    let folder = depot(&[inside("a", 10), outside("a", 100), inside("a", 95), outside("a", 200), inside("a", 50)]);
    let stale = |flags: &str| {
        folder.run(&format!("run in.ndjson --queries depot.ndjson --stats stats.json {flags}")).exits(0);
        folder.json("stats.json")["stale"].as_u64().unwrap()
    };
    assert_eq!(["--reorder off", "--reorder 30s", "--reorder all", ""].map(stale), [2, 1, 0, 0]);
}

#[test]
fn time_that_runs_backwards_is_mentioned_once_and_only_if_it_matters() {
    let lines = [inside("a", 9), inside("b", 5), inside("c", 10), inside("d", 6)];
    let folder = depot(&lines).with("near.ndjson", r#"{"op":"query","id":"near","follow":"a","radius":10}"#);
    let mentions = |flags: &str| {
        let run = folder.run(&format!("run in.ndjson --queries {flags}")).exits(0);
        run.stderr.lines().filter(|line| line.contains("--reorder")).count()
    };
    assert_eq!(["near.ndjson --reorder off", "near.ndjson", "depot.ndjson --reorder off"].map(mentions), [1, 0, 0]);
}

#[test]
fn a_run_without_events_gives_a_likely_reason() {
    let folder = depot(&[r#"{"id":"a","lon":120,"lat":40}"#.into()]);
    folder.run("run in.ndjson").exits(0).says(&["no queries"]);
    folder.run("run in.ndjson --queries depot.ndjson").exits(0).says(&["far apart"]);
}

#[test]
fn a_step_on_an_open_pipe_closes_after_the_linger() {
    let folder = depot(&[]);
    let mut child = folder.spawn("run --queries depot.ndjson --linger 20ms");
    let (mut stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let events = within_patience(move || {
        let mut lines = BufReader::new(stdout).lines();
        [inside("a", 1), outside("a", 1)].map(|record| {
            stdin.write_all(record.as_bytes()).unwrap();
            serde_json::from_str::<Json>(&lines.next().unwrap().unwrap()).unwrap()["event"].clone()
        })
    });
    assert_eq!(events, ["enter", "exit"]);
    Run::wait_for(child).exits(0);
}

#[test]
fn without_a_linger_a_pause_splits_no_step() {
    let folder = depot(&[]);
    let mut child = folder.spawn("run --queries depot.ndjson --linger off");
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(inside("a", 1).as_bytes()).unwrap();
    // Longer than the default linger.
    thread::sleep(Duration::from_millis(600));
    stdin.write_all([outside("a", 1), inside("b", 2)].concat().as_bytes()).unwrap();
    drop(stdin);
    assert_eq!(Run::wait_for(child).exits(0).story(), ["2 enter depot b"]);
}

#[test]
fn a_closed_stdout_ends_the_run_quietly_though_the_input_goes_on() {
    let folder = depot(&[]);
    let mut child = folder.spawn("run --queries depot.ndjson --max-ahead off");
    let (mut stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut records = (0..).map(|t| [inside("a", 2 * t), outside("a", 2 * t + 1)].concat());
    thread::spawn(move || records.try_for_each(|lines| stdin.write_all(lines.as_bytes())));
    let run = within_patience(move || {
        assert!(BufReader::new(stdout).lines().next().unwrap().unwrap().contains("enter"));
        Run::wait_for(child)
    });
    assert_eq!(run.exits(0).stderr, "");
}

#[test]
fn a_record_far_in_the_future_cannot_expire_the_world() {
    let folder = depot(&[inside("a", 1), outside("wrong-clock", 90_000_000_000), outside("b", 2)]);
    let run = |flags: &str| folder.run(&format!("run in.ndjson --queries depot.ndjson --ttl 1h {flags}")).exits(0);
    assert_eq!(run("").says(&["in.ndjson:2:", "--max-ahead"]).story(), ["1 enter depot a"]);
    assert_eq!(run("--max-ahead off").story(), ["1 enter depot a", "3601 exit depot a"]);
}

#[test]
fn poor_fixes_are_dropped_and_counted_on_request() {
    let fix = |id: &str, at: f64, accuracy: f64| {
        format!("{}\n", json!({"id": id, "t": 1, "lon": at, "lat": at, "attrs": {"accuracy": accuracy}}))
    };
    let folder = depot(&[fix("good", 0.5, 50.0), fix("vague", 0.5, 50.5), fix("no-fix", 0.0, 1.0)]);
    let run =
        |flags: &str| folder.run(&format!("run in.ndjson --queries depot.ndjson --stats stats.json {flags}")).exits(0);
    assert_eq!(["", "--skip-null-island=false"].map(|flags| run(flags).story().len()), [2, 3]);
    assert_eq!(run("--max-accuracy 50 --skip-null-island").story(), ["1 enter depot good"]);
    let stats = folder.json("stats.json");
    assert_eq!(["positions", "inaccurate", "null_island"].map(|key| &stats[key]), [1, 1, 1]);
}

#[test]
fn a_refused_query_is_named_and_leaves_the_earlier_one() {
    for (nonsense, cause) in [
        (r#""center":[0,0],"radius":-1"#, "radius"),
        (r#""center":[0,0],"k":0"#, "\"k\""),
        (r#""rect":[0,0,9,9],"center":[0,0],"radius":1"#, "two shapes"),
        (r#""center":[0,0],"k":1,"dwell":5"#, "dwell"),
        (r#""center":[0,0],"raduis":1"#, "\"radius\""),
    ] {
        let replacement = format!("{{\"op\":\"query\",\"id\":\"depot\",{nonsense}}}\n");
        let run = depot(&[inside("a", 1), replacement, outside("a", 2)]).run("run in.ndjson --queries depot.ndjson");
        assert_eq!(run.exits(0).says(&["in.ndjson:2:", "depot", cause]).story(), ["1 enter depot a", "2 exit depot a"]);
    }
}

fn bad_queries() -> String {
    [r#"{"op":"query","id":"one","center":[0,0],"radius":-1}"#, DEPOT.trim(), r#"{"op":"query","id":"two"}"#].join("\n")
}

#[test]
fn a_bad_queries_file_stops_the_run_before_it_starts() {
    let run = depot(&[inside("a", 1)]).with("bad.ndjson", bad_queries()).run("run in.ndjson --queries bad.ndjson");
    assert_eq!(run.exits(1).says(&["bad.ndjson:1:", "one"]).stdout, "");
}

#[test]
fn a_users_own_pipeline_file_really_wires_the_graph() {
    let own = DIS.replace("\"quadtree\"", "\"vr-tree\"").replace("cell_size = \"auto\"", "cell_size = 0.25");
    let cut = DIS.replace("\"cell.changes\", ", "");
    let folder = depot(&[inside("a", 1)]).with("own.toml", own).with("cut.toml", cut);
    let run = |pipeline: &str| folder.run(&format!("run in.ndjson --queries depot.ndjson --pipeline {pipeline}"));
    assert_eq!(run("own.toml").exits(0).story(), ["1 enter depot a"]);
    run("cut.toml").exits(1).says(&["cut.toml", "query", "changes"]);
}

#[test]
fn validate_lists_every_error_of_every_file() {
    let broken = DIS.replace("entrance.moves", "entrance.mvoes").replace("\"quadtree\"", "\"octree\"");
    let folder = depot(&[]).with("good.toml", DIS).with("broken.toml", broken).with("bad.ndjson", bad_queries());
    assert_eq!(folder.run("validate good.toml depot.ndjson").exits(0).stdout.lines().count(), 2);
    folder
        .run("validate broken.toml depot.ndjson bad.ndjson missing.toml")
        .exits(1)
        .says(&["broken.toml", "mvoes", "\"moves\""])
        .says(&["broken.toml", "octree"])
        .says(&["bad.ndjson:1:", "one", "radius"])
        .says(&["bad.ndjson:3:", "two", "shape"])
        .says(&["missing.toml"]);
}

#[test]
fn graph_prints_the_wiring_as_mermaid() {
    let folder = Folder::new().with(
        "own.toml",
        DIS.replace("name = \"query\"", "name = \"netting\"").replace("query.events", "netting.events"),
    );
    for (pipeline, last_pe) in [("dis", "query"), ("sv-dis", "query"), ("naive", "query"), ("own.toml", "netting")] {
        let chart = folder.run(&format!("graph {pipeline}")).exits(0).stdout;
        assert!(chart.starts_with("flowchart") && chart.contains("-->|moves|"), "{chart}");
        assert!(chart.contains(&format!("[\"{last_pe}<br/>")), "{chart}");
    }
}

#[test]
fn the_demo_prints_events_of_every_kind_and_ends() {
    let (folder, kinds) = (Folder::new(), [Kind::Enter, Kind::Exit, Kind::Dwell, Kind::Nearest]);
    let run = folder.run("demo").exits(0);
    assert_eq!(run.events(Space::Geo).iter().map(|event| event.fact.kind).collect::<BTreeSet<_>>(), kinds.into());
    assert_eq!(folder.run("demo").stdout, run.stdout);
}

#[test]
fn the_last_line_tells_what_was_stale_and_why() {
    let rows =
        |times: &[i64]| times.iter().fold("id,t,lon,lat\n".to_owned(), |rows, t| rows + &format!("van,{t},1,1\n"));
    let cases: [(&[i64], &str, &str); 5] = [
        (&[4000, 3000, 2000, 1000], "--reorder off", "75% of the reports (3 of 4)|newest first; --reorder all"),
        (
            &[5000, 5010, 5020, 5030, 5040, 10, 20, 30, 40, 50],
            "--reorder off",
            "50% of|grouped|goes back once; --reorder all",
        ),
        (
            &[10, 20, 7230, 40, 50],
            "--reorder off",
            "40% of|the clock of \"van\" jumps, by up to 1h 59m 50s; --reorder all",
        ),
        (&[10, 30, 20, 40, 50], "--reorder off", "20% of|--reorder 10s keeps them"),
        (&[10, 500, 510, 520, 20, 530], "--reorder 5s", "later than --reorder allows; --reorder all"),
    ];
    for (times, flags, words) in cases {
        let run = Folder::new().with("in.csv", rows(times)).run(&format!("run in.csv {flags}")).exits(0);
        let last = run.stderr.lines().last().unwrap();
        assert!(words.split('|').all(|word| last.contains(word)), "{last}");
        let sorted = Folder::new().with("in.csv", rows(times)).run("run in.csv --reorder all");
        assert!(!sorted.stderr.contains("dropped"), "{}", sorted.stderr);
    }
}

#[test]
fn timers_without_times_and_flags_without_effect_are_named() {
    let folder = Folder::new()
        .with("untimed.csv", "id,lon,lat\na,1,1\n")
        .with("timed.csv", "id,t,lon,lat\na,5,1,1\n")
        .with("zone.json", r#"{"op":"query","id":"z","rect":[0,0,2,2],"dwell":60}"#);
    folder.run("run untimed.csv --queries zone.json --ttl 1m").says(&["no record has a time", "\"dwell\" and --ttl"]);
    folder.run("run timed.csv --max-speed 30").says(&["the pipeline dis does not use --max-speed"]);
    folder
        .run("run timed.csv --pipeline spqi --attrs t --query-id name")
        .says(&["not use --attrs"])
        .says(&["--query-id is not"]);
    let quiet = folder.run("run timed.csv --queries zone.json --pipeline plu --max-speed 30");
    assert!(!quiet.stderr.contains("note"), "{}", quiet.stderr);
}

#[test]
fn validate_knows_the_config_files() {
    let folder = Folder::new()
        .with("server.toml", include_str!("../config/rangewatch.toml"))
        .with("cluster.toml", include_str!("../config/cluster.toml"))
        .with("misspelt.toml", "retian = 5\nttl = \"soon\"\n")
        .with("clash.toml", "demo = true\ndata = \"state\"\n")
        .with("lacking.toml", "queries = [\"gone.geojson\"]\n")
        .with("lonely.toml", "process = []\n[nats]\nurl = \"nats://127.0.0.1\"\n");
    let run = folder.run("validate server.toml cluster.toml").exits(0);
    assert!(run.stdout.contains("the settings of a server") && run.stdout.contains("a cluster of"), "{}", run.stdout);
    folder.run("validate misspelt.toml").exits(1).says(&["did you mean \"retain\""]).says(&["ttl: ", "soon"]);
    folder.run("validate clash.toml").exits(1).says(&["clash.toml", "--demo"]);
    folder.run("validate lacking.toml").exits(1).says(&["lacking.toml", "gone.geojson"]);
    folder.run("validate lonely.toml").exits(1).says(&["lonely.toml", "processes times workers"]);
}
