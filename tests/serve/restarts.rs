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
fn each_change_that_the_query_files_override_is_logged() {
    let fences: String =
        (0..30).map(|n| format!("{}\n", json!({"op": "query", "id": format!("q{n}"), "rect": [0, 0, 1, 1]}))).collect();
    let folder = Folder::new().with("fences.ndjson", fences);
    let start = || Server::start(&folder, &format!("{REPLAY} --data data --queries fences.ndjson"));
    let server = start();
    for n in 0..20 {
        server.ok(&format!("PUT /v1/queries/q{n}"), r#"{"rect": [0, 0, 2, 2]}"#);
    }
    server.ok("DELETE /v1/queries/q20", "");
    assert!(!server.into_log().contains("--queries"));

    let log = start().into_log();
    assert_eq!(log.matches("--queries replaces").count(), 20, "{log}");
    assert_eq!(log.matches("--queries adds the query \"q20\"").count(), 1, "{log}");
    assert!(!start().into_log().contains("--queries"));
}
