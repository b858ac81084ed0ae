//! The metrics, and the dashboards and rules that are built on them.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn panel_queries() -> Vec<String> {
    let files = std::fs::read_dir(format!("{ROOT}/dashboards")).unwrap();
    let boards =
        files.map(|entry| serde_json::from_slice::<Json>(&std::fs::read(entry.unwrap().path()).unwrap()).unwrap());
    let targets = boards
        .flat_map(|board| board["panels"].as_array().unwrap().clone())
        .flat_map(|panel| panel["targets"].as_array().unwrap().clone());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn the_metrics_count_what_happened() {
    let started = std::time::Instant::now();
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --skip-null-island"));
    let records = [
        zone(),
        report("a", 5, 5),
        report("a", 4, 5),
        report("", 5, 5),
        json!({"id": "b", "x": 0, "y": 0}),
        json!({"op": "sync"}),
    ];
    server.connect().send(records).until("synced");
    let names = [
        "reports_total",
        "events_total",
        "objects",
        "queries",
        "dropped_total{cause=\"stale\"}",
        "dropped_total{cause=\"null_island\"}",
        "rejected_total{cause=\"id\"}",
    ];
    assert_eq!(names.map(|name| server.metric(name)), [1.0; 7]);
    let text = fetch(server.address("http"), "/metrics").unwrap();
    let busy = metric_in(&text, "worker_busy_seconds_total{worker=\"0\"}");
    assert!(busy <= started.elapsed().as_secs_f64(), "a worker cannot have worked for longer than it has lived");
    assert!(
        text.contains("# TYPE rangewatch_blocked_seconds_total counter") && !text.contains("microseconds"),
        "{text}"
    );
}

#[test]
fn run_serves_metrics_too() {
    let folder = Folder::new();
    let mut run = Process(folder.spawn("run - --space plane --metrics 127.0.0.1:0"));
    let note = BufReader::new(run.0.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let address = note.split('/').nth(2).unwrap();
    writeln!(run.0.stdin.as_mut().unwrap(), "{}\n{}", zone(), report("a", 1, 5)).unwrap();
    eventually("the event is counted", || fetch(address, "/metrics").unwrap().contains("rangewatch_events_total 1\n"));
}

#[test]
#[ignore = "needs prometheus and promtool"]
fn prometheus_has_data_for_every_panel_and_accepts_the_rules() {
    let checked = Command::new("promtool")
        .args(["check", "config", &format!("{ROOT}/config/prometheus.yml")])
        .output()
        .expect("promtool");
    assert!(
        checked.status.success() && String::from_utf8_lossy(&checked.stdout).contains("rules found"),
        "{checked:?}"
    );

    let folder = Folder::new().with("alerts.yml", include_str!("../../config/alerts.yml"));
    folder.run("generate --space plane --objects 100 --size 300 --queries 1 --kinds each --radius 20 --rounds 5 --to trace.ndjson").exits(0);
    let nowhere = "url = 'mqtt://127.0.0.1:1'\ntopic = 't'";
    let connectors =
        format!("[connectors.in]\nkind = 'mqtt-in'\n{nowhere}\n[connectors.out]\nkind = 'mqtt-out'\n{nowhere}");
    let folder = folder.with("config.toml", connectors);
    let server = Server::start(&folder, &format!("{REPLAY} --data data --pipeline rmd --config config.toml"));
    folder.run(&format!("devices --connect {} trace.ndjson", server.address("devices"))).exits(0);
    let config = include_str!("../../config/prometheus.yml")
        .replace("127.0.0.1:7451", server.address("http"))
        .replace("5s", "250ms");
    let folder = folder.with("prometheus.yml", config);
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Process(command.current_dir(folder.path(".")).stderr(Stdio::null()).spawn().expect("prometheus"));

    // An alert's condition need not hold, but the series that it is about must exist.
    let alerts = include_str!("../../config/alerts.yml")
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("rangewatch_"));
    let (queries, mut sender, mut t) = (panel_queries(), server.connect(), 1_735_700_000);
    assert!(queries.len() > 20);
    for query in queries.into_iter().chain(alerts.map(Into::into)) {
        let encoded: String =
            query.replace("$__rate_interval", "1m").bytes().map(|byte| format!("%{byte:02x}")).collect();
        eventually(&query, || {
            t += 1;
            sender.sync([report("probe", t, t % 100)]);
            let reply =
                fetch(&address, &format!("/api/v1/query?query={encoded}")).and_then(|body| body.parse::<Json>().ok());
            reply.is_some_and(|reply| {
                reply["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
            })
        });
    }
}

/// Whether an alert fires at a minute. Each series is a name, labels, and a value for each minute as promtool reads them.
fn rule_test(alert: &str, series: &[(&str, &str, &str)], minute: u32, fires: bool) -> Json {
    let input = series.iter().map(|(name, labels, values)| {
        json!({"series": format!("rangewatch_{name}{{job='rangewatch',instance='a',{labels}}}"), "values": values})
    });
    let check = json!({
        "expr": format!("count(ALERTS{{alertname='Rangewatch{alert}',alertstate='firing'}}) or vector(0)"),
        "eval_time": format!("{minute}m"),
        "exp_samples": [{"labels": "{}", "value": u8::from(fires)}],
    });
    json!({"name": format!("{series:?}"), "interval": "1m", "input_series": input.collect::<Json>(), "promql_expr_test": [check]})
}

#[test]
#[ignore = "needs promtool"]
fn an_alert_fires_for_each_new_fault_however_long_the_server_was_away() {
    let mut tests = Vec::new();
    for (alert, counter, labels) in [
        ("ConnectorLostData", "connector_losses_total", "connector='c'"),
        ("ConnectorLostData", "connector_gap_events_total", "connector='c'"),
        ("CheckpointFailed", "checkpoints_total", "outcome='failed'"),
    ] {
        // Whatever is new shows first in minute 60.
        for (counts, starts, fires) in [
            ("0x59 1x30", "1x90", true),
            // The server is away for long, or has never been seen.
            ("0x19 stale _x39 1x30", "1x19 stale _x39 2x30", true),
            ("_x60 1x30", "_x60 1x30", true),
            // The count is the same as before the restart.
            ("1x19 stale _x39 1x30", "1x19 stale _x39 2x30", true),
            ("1x90", "1x59 2x30", true),
            // It is Prometheus that is away.
            ("1x19 _x40 2x30", "1x19 _x40 1x30", true),
            ("1x19 _x40 1x30", "1x19 _x40 1x30", false),
            // One scrape fails.
            ("1x45 stale 1x43", "1x45 stale 1x43", false),
            ("1x19 stale _x39 0x30", "1x19 stale _x39 2x30", false),
        ] {
            let series = [(counter, labels, counts), ("start_time_seconds", "", starts)];
            tests.extend(
                [(61, fires), (72, fires), (77, false)].map(|(at, fires)| rule_test(alert, &series, at, fires)),
            );
        }
    }
    let cut = [("log_cut_bytes", "", "9x90"), ("start_time_seconds", "", "1x59 2x30")];
    tests.extend([(59, false), (61, true), (77, false)].map(|(at, fires)| rule_test("LogCut", &cut, at, fires)));
    for (starts, fires) in [("1x9 2x9", false), ("1x9 2 3 4x9", true)] {
        tests.push(rule_test("Restarting", &[("start_time_seconds", "", starts)], 15, fires));
    }
    for (member, leader, fires) in
        [("1x9", "0x9", true), ("1x9", "1x9", false), ("0x9", "0x9", false), ("1x9", "1x4 0 1x4", false)]
    {
        tests.push(rule_test("NoLeader", &[("group_member", "", member), ("group_leader", "", leader)], 5, fires));
    }
    for (lag, fires) in [("1x9", false), ("0+60x9", true)] {
        tests.push(rule_test("StandbyBehind", &[("group_lag_seconds", "", lag)], 5, fires));
    }
    let file = json!({"rule_files": [format!("{ROOT}/config/alerts.yml")], "tests": tests});
    let folder = Folder::new().with("tests.yml", file.to_string());
    let run =
        Command::new("promtool").args(["test", "rules"]).arg(folder.path("tests.yml")).output().expect("promtool");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&[run.stdout, run.stderr].concat()));
}
