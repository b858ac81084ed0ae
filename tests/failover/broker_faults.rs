//! A NATS that is out of reach, or has lost what it was given.

use super::link::Link;
use super::{FILES, Group, LOG, await_lead, await_object, is_leading};
use crate::common::brokers::{Broker, with_nats};
use crate::common::server::{REPLAY, Server, crossing, eventually, report, zone};
use serde_json::json;
use std::process::Command;

#[track_caller]
fn await_refusal(server: &Server, cause: &str) {
    eventually(cause, || {
        let (status, reply) = server.ask("DELETE /v1/objects/nobody", "");
        status == 503 && reply["error"].as_str().unwrap().contains(cause)
    });
    assert!(!is_leading(server.address("http")));
    assert_eq!(server.metric("group_failing"), 1.0);
}

#[test]
#[ignore = "needs nats-server"]
fn without_nats_writes_are_refused_and_reads_go_on() {
    let mut group = Group::replaying();
    let servers = [group.start_leader("a"), group.start("b")];
    let mut watcher = servers[1].connect().send([json!({"op": "subscribe", "after": 1})]);
    servers[0].connect().sync([zone(), report("van", 1, 5)]);
    await_object(&servers[1], "van");
    drop(group.start("c"));

    group.broker.kill();
    let late = group.start("c");
    for server in servers.iter().chain([&late]) {
        await_refusal(server, "NATS");
        assert_eq!(server.ok("POST /v1/search", r#"{"everywhere": true}"#)["objects"], json!(["van"]));
        assert_eq!(server.ask("GET /healthz", "").0, 200);
    }
    assert_eq!(late.terminate(), Some(0));

    group.broker.resume();
    let takes_it = |server: &Server| server.ask("PUT /v1/objects/van", r#"{"t": 2, "x": 20, "y": 5}"#).0 == 200;
    eventually("a server takes writes", || servers.iter().any(takes_it));
    assert_eq!(watcher.until("exit").1["seq"], 2);
}

#[test]
#[ignore = "needs nats-server"]
fn a_commit_whose_fate_was_unknown_is_applied_once() {
    let group = Group::replaying();
    let link = Link::to(group.broker.port);
    let server = Server::start(
        &group.folder,
        &format!("{REPLAY} --lease 1s --data a --replicate nats://127.0.0.1:{}", link.port),
    );
    await_lead(&server);
    let mut client = server.connect();
    client.sync([zone()]);
    link.set_cut(true);
    let refusal = client.send([crossing(0), json!({"op": "sync"})]).read();
    assert_eq!(refusal["event"], "error");
    link.set_cut(false);
    await_lead(&server);
    // On a slow machine the server may have noticed the cut before the record came.
    let wanted = if refusal["applied"] == false { 1 } else { 2 };
    assert_eq!(server.connect().sync([crossing(1)]), wanted);
    drop(server);
    assert_eq!(group.start_leader("b").connect().sync([]), wanted);
}

#[test]
#[ignore = "needs nats-server"]
fn a_stream_that_is_gone_or_made_anew_is_named() {
    let group = Group::replaying();
    let servers = [group.start_leader("a"), group.start("b")];
    servers[0].connect().sync([zone(), report("van", 1, 5)]);
    await_object(&servers[1], "van");
    with_nats(&group.broker, async |nats| {
        for name in [LOG, FILES] {
            nats.delete_stream(name).await.unwrap();
        }
    });
    servers.iter().for_each(|server| await_refusal(server, "is gone"));

    let stranger = group.start_leader("empty");
    for n in 0..50 {
        stranger.connect().sync([crossing(n)]);
    }
    for server in &servers {
        await_refusal(server, "made anew");
        assert_eq!(server.ok("POST /v1/search", r#"{"everywhere": true}"#)["objects"], json!(["van"]));
    }
}

fn copy_store(broker: &Broker, from: &str, to: &str) {
    let _ = std::fs::remove_dir_all(broker.folder.path(to));
    assert!(Command::new("cp").args(["-r", from, to]).current_dir(broker.folder.path(".")).status().unwrap().success());
}

#[test]
#[ignore = "needs nats-server"]
fn a_restored_stream_is_named_also_once_it_has_grown_past_the_folder() {
    let mut group = Group::replaying();
    group.start_leader("a").connect().sync([zone(), report("van", 1, 5)]);
    group.broker.stop();
    copy_store(&group.broker, "jetstream", "earlier");
    group.broker.resume();
    let server = group.start_leader("a");
    for n in 0..20 {
        server.connect().sync([report("bus", 2 + n, 5)]);
    }
    let [_, last, _] = group.extent(LOG);
    group.broker.stop();
    copy_store(&group.broker, "earlier", "jetstream");
    group.broker.resume();
    await_refusal(&server, "restored");

    server.process.signal("STOP");
    let other = group.start_leader("empty");
    for n in 0..last + 50 {
        other.connect().sync([crossing(n)]);
    }
    drop((server, other));
    let server = group.start("a");
    await_refusal(&server, "restored");
    assert_eq!(server.ok("POST /v1/search", r#"{"everywhere": true}"#)["objects"], json!(["bus", "van"]));
}

#[test]
#[ignore = "needs nats-server"]
fn a_hole_in_the_log_is_never_stepped_over() {
    let group = Group::new(&format!("{REPLAY} --lease 1h"));
    let leader = group.start_leader("a");
    leader.connect().sync([report("van", 1, 5)]);
    drop(group.start("b"));
    leader.connect().sync([report("bus", 2, 5)]);
    let [_, last, _] = group.extent(LOG);
    leader.connect().sync([report("cab", 3, 5)]);
    with_nats(&group.broker, async |nats| nats.get_stream(LOG).await.unwrap().delete_message(last).await.unwrap());
    let standby = group.start("b");
    await_refusal(&standby, "has come after");
    assert_eq!(standby.ask("GET /v1/objects/cab", "").0, 404);
}

#[test]
#[ignore = "needs nats-server"]
fn a_nats_that_wants_a_login_gets_it() {
    let mut group = Group::replaying();
    group.broker = Broker::nats_with("--user fleet --pass a-long-password");
    group.folder = group.folder.with("password", "a-long-password\n");
    let server = group.start_leader("a --nats-user fleet --nats-password-file password");
    assert_eq!(server.connect().sync([zone(), crossing(0)]), 1);
}
