//! What a start does about the time that has passed, and about the queries that it is given.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::json;
use std::{thread, time::Duration};

#[test]
fn downtime_does_not_count_towards_the_ttl() {
    let folder = Folder::new();
    let start = || Server::start(&folder, "--space plane --data data --ttl 4s");
    let mut servers = Vec::from([start()]);
    assert_eq!(servers[0].connect().sync([zone(), json!({"id": "van", "x": 5, "y": 5})]), 1);
    servers.clear();
    thread::sleep(Duration::from_millis(4200));

    // The second start replays the first one's reset of the clock.
    for _ in 0..2 {
        servers.clear();
        servers.push(start());
        assert_eq!(servers[0].connect().sync([json!({"op": "tick", "t": 0})]), 1);
    }
    assert_eq!(servers[0].events(1, 2)[0]["reason"], "expired", "the time to live goes on running");
}

#[test]
fn timers_run_after_a_clock_that_was_far_ahead_is_corrected() {
    let folder = Folder::new();
    // A folder whose clock is in the year 2096 is what a machine leaves whose clock had leapt there.
    let server = Server::start(&folder, &format!("{REPLAY} --data data --ttl 1s --max-ahead off"));
    assert_eq!(server.connect().sync([zone(), report("early", 4_000_000_000, 5)]), 1);
    drop(server);

    let server = Server::start(&folder, "--space plane --data data --ttl 1s");
    server.connect().sync([json!({"id": "late", "x": 5, "y": 5})]);
    let events = server.events(1, 4);
    assert_eq!(events.iter().filter(|event| event["reason"] == "expired").count(), 2, "{events:?}");
}

#[test]
fn a_pause_expires_only_those_who_stay_silent_after_it() {
    let server = Server::start(&Folder::new(), "--space plane --ttl 3s");
    let at = |id: &str| json!({"id": id, "x": 5, "y": 5});
    let mut client = server.connect();
    assert_eq!(client.sync([zone(), at("talks"), at("silent")]), 2);
    server.process.signal("STOP");
    thread::sleep(Duration::from_millis(3500));
    server.process.signal("CONT");
    assert_eq!(client.sync([json!({"op": "tick", "t": 0})]), 2);
    eventually("one expires", || client.sync([at("talks")]) > 2);
    assert_eq!(client.sync([]), 3);
    assert_eq!(server.events(2, 3)[0]["object"], "silent");
}

fn radii(server: &Server) -> String {
    let listed = server.ok("GET /v1/queries", "");
    let words =
        listed["queries"].as_array().unwrap().iter().map(|query| format!("{}={}", query["id"], query["radius"]));
    words.collect::<Vec<_>>().join(" ").replace('"', "").replace(".0", "")
}

#[test]
fn a_start_applies_only_what_the_query_files_have_changed() {
    let folder = Folder::new();
    let start_with = |zones: &[(&str, u32)]| {
        let rows: String = zones.iter().map(|(name, radius)| format!("{name},0,0,{radius}\n")).collect();
        std::fs::write(folder.path("zones.csv"), format!("name,x,y,radius\n{rows}")).unwrap();
        let flag = if zones.is_empty() { "" } else { "--queries zones.csv" };
        Server::start(&folder, &format!("{REPLAY} --data data {flag}"))
    };
    let first = [("a", 1), ("b", 2), ("c", 3), ("d", 4)];
    let server = start_with(&first);
    for name in ["a", "b"] {
        server.ok(&format!("PUT /v1/queries/{name}"), r#"{"center": [0, 0], "radius": 9}"#);
    }
    for name in ["c", "d"] {
        server.ok(&format!("DELETE /v1/queries/{name}"), "");
    }
    drop(server);

    // The folder remembers the file in its log, in a checkpoint, and over a start without it.
    for zones in [&first[..], &[], &first] {
        let server = start_with(zones);
        assert_eq!(radii(&server), "a=9 b=9");
        assert!(!server.into_log().contains("--queries"));
    }
    let server = start_with(&[("e", 5), ("a", 1), ("b", 20), ("c", 3), ("d", 40)]);
    assert_eq!(radii(&server), "a=9 b=20 d=40 e=5");
    assert_eq!(server.into_log().matches("--queries replaces the stored query \"b\"").count(), 1);
}

#[test]
fn a_folder_that_does_not_know_what_the_files_said_keeps_its_queries() {
    let folder = Folder::new().with("zones.csv", "name,x,y,radius\ngate,0,0,7\ndeleted,0,0,8\n");
    std::fs::create_dir(folder.path("data")).unwrap();
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/format-1")).unwrap() {
        let file = file.unwrap();
        std::fs::copy(file.path(), folder.path("data").join(file.file_name())).unwrap();
    }
    for start in 0..2 {
        let server = Server::start(&folder, &format!("{REPLAY} --data data --queries zones.csv"));
        assert!(radii(&server).contains("gate=null") && !radii(&server).contains("deleted"), "{}", radii(&server));
        assert_eq!(server.into_log().matches("--queries leaves").count(), [2, 0][start]);
    }
}
