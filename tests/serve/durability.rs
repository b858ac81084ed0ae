//! What a server with `--data` keeps, however it ends.

use crate::common::binary::Folder;
use crate::common::recipe::{Feature::BadRecords, Recipe};
use crate::common::server::*;
use crate::common::{check::Positions, scenario::Scenario, seeds};
use serde_json::{Value as Json, json};
use std::{fs, path::Path, path::PathBuf, thread, time::Duration};

fn durable(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("{REPLAY} --data data {flags}"))
}

fn logs(folder: &Folder) -> Vec<PathBuf> {
    let files = fs::read_dir(folder.path("data")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with("log-")).collect()
}

#[test]
fn restarts_do_not_show_in_the_events() {
    for seed in seeds(5) {
        let (scenario, folder) =
            (Scenario::generate(&Recipe::everything().without(&[BadRecords]), seed), Folder::new());
        let (mut rng, mut events) = (fastrand::Rng::with_seed(seed), Vec::new());
        for steps in scenario.outcome.steps.chunks(scenario.outcome.steps.len().div_ceil(6)) {
            let flags = format!(
                "--clock event --linger off --data data --workers {} {}",
                rng.u8(1..4),
                scenario.flags().join(" ")
            );
            let server = Server::start(&folder, &flags);
            let last = server
                .connect()
                .sync(steps.iter().flat_map(|step| &step.records).map(|&index| scenario.records[index].clone()));
            events.extend(server.events(events.len() as u64, last));
            // One way leaves a checkpoint, and the other only the log.
            if rng.bool() {
                assert_eq!(server.terminate(), Some(0));
            }
        }
        assert_events(&scenario, &events, Positions::Checked);
    }
}

#[test]
fn a_member_that_only_its_margin_holds_stays_through_a_checkpoint() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    let zone = json!({"op": "query", "id": "zone", "rect": [0, 0, 10, 10], "margin": 5});
    assert_eq!(server.connect().sync([zone, report("a", 1, 5), report("a", 2, 12)]), 1);
    assert_eq!(server.terminate(), Some(0));
    let server = durable(&folder, "");
    assert_eq!(server.ok("GET /v1/queries/zone/result", ""), json!({"seq": 1, "objects": ["a"]}));
    assert_eq!(server.connect().sync([report("a", 3, 16)]), 2);
}

#[test]
fn fifty_kills_under_load_lose_nothing() {
    kill_under_load(50);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_kills_under_load_lose_and_double_nothing() {
    kill_under_load(1000);
}

fn kill_under_load(kills: u64) {
    let (folder, mut rng) = (Folder::new(), fastrand::Rng::with_seed(kills));
    let (mut acknowledged, mut seen) = (0, Vec::<Json>::new());
    for _ in 0..kills {
        let flags = format!("--checkpoint-after 8KB --retain 2000 --workers {}", rng.u8(1..4));
        if rng.u8(..5) == 0 {
            // This one is killed while it starts.
            let _starting = Process(folder.spawn(&format!("serve {ANY_PORTS} {REPLAY} --data data {flags}")));
            thread::sleep(Duration::from_micros(rng.u64(..60_000)));
            continue;
        }
        let server = durable(&folder, &flags);
        let (mut sender, mut watcher) = (server.connect(), server.connect());
        // Report n gives event n + 1, so `seq` says how many reports have lasted.
        let kept = sender.sync([zone()]);
        assert!(
            kept >= acknowledged && kept >= seen.len() as u64,
            "{kept} kept, {acknowledged} acknowledged, {} seen",
            seen.len()
        );
        let after = seen.len().saturating_sub(50);
        assert!(watcher.subscribe(json!({"after": after})).0.is_empty(), "a gap");
        assert_eq!(watcher.take((seen.len() - after) as u64), seen[after..], "events changed");
        thread::scope(|scope| {
            scope.spawn(|| {
                for first in (kept..kept + 1500).step_by(30) {
                    let sent = sender.try_send((first..first + 30).map(crossing).chain([json!({"op": "sync"})]));
                    let Some(reply) = sent.ok().and_then(|()| sender.try_read()) else { break };
                    acknowledged = reply["seq"].as_u64().unwrap();
                }
            });
            scope.spawn(|| seen.extend(std::iter::from_fn(|| watcher.try_read())));
            thread::sleep(Duration::from_micros(rng.u64(..40_000)));
            drop(server);
        });
    }
    for (event, n) in seen.iter().zip(0..) {
        let (report, kind) = (crossing(n), if n / 101 % 2 == 0 { "enter" } else { "exit" });
        assert_eq!(
            [&event["seq"], &event["object"], &event["t"], &event["event"]],
            [&json!(n + 1), &report["id"], &report["t"], &json!(kind)]
        );
    }
    assert!(acknowledged > 300, "only {acknowledged} reports got through");
}

#[test]
fn checkpoints_keep_the_folder_small_and_the_retained_events() {
    let folder = Folder::new();
    let server = durable(&folder, "--checkpoint-after 16KB --retain 100");
    let mut sender = server.connect();
    sender.sync([zone()]);
    (0..300).for_each(|burst| assert_eq!(sender.sync((0..50).map(|n| crossing(burst * 50 + n))), burst * 50 + 50));
    let size = || logs(&folder).iter().map(|path| path.metadata().map_or(0, |file| file.len())).sum::<u64>();
    assert!(server.metric("log_written_bytes_total") > 600_000.0);
    eventually("the log is compacted", || size() < 150_000);
    let retained = server.events(14_900, 15_000);
    drop(server);
    assert_eq!(durable(&folder, "--retain 100").events(14_900, 15_000), retained);
}

#[test]
fn a_torn_write_is_cut_off_and_other_damage_stops_the_start() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    let mut sender = server.connect();
    assert_eq!([zone(), crossing(0), crossing(1)].map(|record| sender.sync([record])), [0, 1, 2]);
    drop(server);
    let log = logs(&folder).remove(0);
    let whole = fs::read(&log).unwrap();
    for (path, name, place) in [
        (&log, "log-00000001", 3),
        (&log, "log-00000001", whole.len() / 2),
        (&log, "log-00000001", whole.len() - 2),
        (&folder.path("data/checkpoint"), "checkpoint", 30),
    ] {
        let sound = fs::read(path).unwrap();
        let mut damaged = sound.clone();
        damaged[place] ^= 0x40;
        fs::write(path, &damaged).unwrap();
        folder.run(&format!("serve {ANY_PORTS} {REPLAY} --data data")).exits(1).says(&[name, "damaged"]);
        assert_eq!(fs::read(path).unwrap(), damaged);
        fs::write(path, sound).unwrap();
    }
    for (bytes, kept) in [([&whole[..], &[0; 700]].concat(), 2), (whole[..whole.len() - 9].to_vec(), 1)] {
        fs::write(&log, bytes).unwrap();
        assert_eq!(durable(&folder, "").connect().sync([crossing(7)]), kept + 1);
        assert_eq!(durable(&folder, "").connect().sync([]), kept + 1);
    }
}

#[test]
fn a_folder_serves_one_server_and_one_space() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    folder.run(&format!("serve {ANY_PORTS} {REPLAY} --data data")).exits(1).says(&["data", "another server"]);
    drop(server);
    folder.run(&format!("serve {ANY_PORTS} --data data")).exits(1).says(&["checkpoint", "--space plane"]);
}

#[test]
fn sigterm_ends_open_steps_and_a_new_ttl_does_not_rewrite_the_past() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    let mut client = server.connect().send([zone(), report("a", 1, 5), report("b", 100, 5)]);
    // The reply shows that the records before it have been read. It does not end their step.
    client.subscribe(json!({"after": 0}));
    assert_eq!(server.terminate(), Some(0));
    assert_eq!(client.take(2)[1]["object"], "b");
    assert_eq!(durable(&folder, "").connect().sync([report("c", 200, 5)]), 3);
    let server = durable(&folder, "--ttl 10s");
    let exits: Vec<_> = server.events(3, 5).iter().map(|exit| json!([exit["t"], exit["reason"]])).collect();
    assert_eq!(exits, vec![json!([200, "expired"]); 2], "those that are older expire now");
    assert_eq!(server.ok("GET /v1/queries/zone/result", ""), json!({"seq": 5, "objects": ["c"]}));
    assert_eq!(server.connect().sync([json!({"op": "tick", "t": 211})]), 6);
}

/// The folders in `tests/stored` must never be written again: every later release has to open them.
fn stored_folder(name: &str) -> Folder {
    let folder = Folder::new();
    copy_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name), &folder.path("data"));
    folder
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to);
        } else {
            fs::copy(from, to).unwrap();
        }
    }
}

/// A checkpoint, a segment and a file of events have the first two reports. The log has the third, and a revocation.
#[test]
#[cfg(feature = "columnar")]
fn format_4_opens_with_its_tenants_and_their_history() {
    let folder = stored_folder("format-4-tenants").with("token", OPERATOR);
    let server = durable(&folder, "--token-file token --history 36500d");
    let tokens: Vec<&str> = include_str!("../stored/format-4-tenants.tokens").lines().collect();
    let track = server.ask_as(tokens[0], "GET /v1/objects/van/track", "").1;
    assert!(track["points"].as_array().unwrap().iter().map(|point| point["x"].as_f64().unwrap()).eq([5.0, 25.0, 6.0]));
    assert_eq!(track["points"][0]["attrs"], json!({"kind": "van"}));
    assert_eq!(server.ask_as(tokens[1], "GET /v1/objects", "").0, 401);
    let tenant = server.ask_as(OPERATOR, "GET /v1/tenants/acme", "").1;
    assert_eq!((&tenant["seq"], &tenant["limits"]["max_objects"]), (&json!(3), &json!(7)));
    assert_eq!(server.ask_as(tokens[0], "GET /v1/webhooks/billing", "").1["waiting"], 3);
}

#[test]
fn format_4_opens() {
    let folder = stored_folder("format-4");
    let server = durable(&folder, "");
    let stored: Vec<Json> =
        include_str!("../stored/format-4.events.ndjson").lines().map(|line| line.parse().unwrap()).collect();
    let last = stored.len() as u64;
    assert_eq!((server.connect().sync([]), server.events(0, last)), (last, stored));

    // The bus is 6 s behind, has passed the opening of its window, has a speed, and has been claimed.
    let found = server.ok("POST /v1/search", r#"{"everywhere": true, "where": {"@speed": 0.2, "@age": {"gte": 1}}}"#);
    assert_eq!(found["objects"], json!(["bus"]));
    let late = json!({"id": "bus", "t": 57, "x": 6, "y": 5, "attrs": {"free": true}});
    let events = server.events(last, server.connect().sync([late, json!({"op": "tick", "t": 200})]));
    let story = events.iter().map(|event| json!([event["t"], event["event"], event["since"], event["attrs"]]));
    assert!(
        story.eq([json!([80, "dwell", 60, {"free": false}]), json!([120, "exit", 60, {"free": false}])]),
        "{events:?}"
    );
}

/// By today's rules the van would have expired and lost its driver, and two of the reports would have been dropped.
#[test]
fn all_that_the_log_of_format_3_has_acknowledged_counts_as_it_did() {
    let folder = stored_folder("format-3-late");
    let server = durable(&folder, "--ttl 100s");
    assert_eq!(server.connect().sync([]), 4);
    let attrs = ["van", "back"].map(|id| server.ok(&format!("GET /v1/objects/{id}"), "")["attrs"].clone());
    assert_eq!(attrs, [json!({"driver": "Ada", "free": true}), json!({})]);
}

#[test]
fn format_3_opens() {
    let folder = stored_folder("format-3");
    let server = durable(&folder, "--skip-faster-than 1000");
    let stored: Vec<Json> =
        include_str!("../stored/format-3.events.ndjson").lines().map(|line| line.parse().unwrap()).collect();
    let last = stored.len() as u64;
    assert_eq!((server.connect().sync([]), server.events(0, last)), (last, stored));

    // The checkpoint and the log each have a connector's position, and the log has a report that was too fast.
    assert_eq!(server.connect().sync([report("bus", 9, 50)]), last + 1);
    assert_eq!(server.events(last, last + 1)[0]["event"], "cross");
}

#[test]
fn format_2_opens() {
    let folder = stored_folder("format-2");
    let server = durable(&folder, "");
    let stored: Vec<Json> =
        include_str!("../stored/format-2.events.ndjson").lines().map(|line| line.parse().unwrap()).collect();
    let last = stored.len() as u64;
    assert_eq!((server.connect().sync([]), server.events(0, last)), (last, stored));

    // The checkpoint has the stay's beginning, and the log a `set`.
    assert_eq!(server.connect().sync([report("bus", 50, 500)]), last + 1);
    let exit = &server.events(last, last + 1)[0];
    assert_eq!(json!([exit["since"], exit["meta"], exit["attrs"]]), json!([1, {"owner": 7}, {"driver": "Bo"}]));
}

#[test]
fn format_1_opens() {
    let folder = stored_folder("format-1");
    let server = durable(&folder, "--ttl 100s");
    let stored: Vec<Json> =
        include_str!("../stored/format-1.events.ndjson").lines().map(|line| line.parse().unwrap()).collect();
    let last = stored.len() as u64;
    assert_eq!((server.connect().sync([]), server.events(0, last)), (last, stored));
    assert_eq!(server.ok("GET /v1/objects/bus", "")["attrs"], json!({"kind": "bus", "seats": 40.0, "full": false}));
    assert_eq!(server.ok("GET /v1/queries", "")["queries"].as_array().unwrap().len(), 4);

    // The removal is remembered, the margin holds, the dwell timer runs, a query begins, and objects expire.
    let later = [
        report("gone", 2, 5),
        json!({"op": "tick", "t": 31}),
        json!({"op": "tick", "t": 60}),
        json!({"op": "tick", "t": 103}),
    ];
    let events = server.events(last, server.connect().sync(later));
    let story: Vec<String> = events
        .iter()
        .map(|event| {
            ["t", "event", "query", "object", "reason"].map(|key| event[key].to_string()).join(" ").replace('"', "")
        })
        .collect();
    assert_eq!(
        story,
        [
            "31 dwell depot bus null",
            "60 enter later van null",
            "103 exit depot bus expired",
            "103 nearest closest null null"
        ]
    );
}
