//! Who leads, and how folders come to a group and leave it.

use super::{FILES, Group, LOG, await_lead, await_object, is_leading, stream_of};
use crate::common::server::{ANY_PORTS, REPLAY, Server, crossing, eventually, report, zone};
use serde_json::json;

#[test]
#[ignore = "needs nats-server"]
fn a_standby_reads_and_refuses_every_write_with_the_leaders_address() {
    let group = Group::replaying();
    let (leader, standby) = (group.start_leader("a --advertise leader.example"), group.start("b"));
    let mut watcher = standby.connect().send([json!({"op": "subscribe", "after": 0})]);
    leader.connect().sync([zone(), report("van", 1, 5)]);
    assert_eq!(watcher.until("enter").1, leader.events(0, 1)[0]);
    assert_eq!(standby.ok("POST /v1/search", r#"{"center": [0, 0], "k": 1}"#)["objects"], json!(["van"]));
    assert_eq!(standby.connect().sync([]), 1);
    assert_eq!([standby.ask("GET /healthz", "").0, standby.ask("GET /readyz", "").0], [200, 503]);
    assert_eq!([&leader, &standby].map(|server| server.metric("group_leader")), [1.0, 0.0]);

    let [tcp, http] = ["tcp", "http"].map(|name| leader.address(name).replace("127.0.0.1", "leader.example"));
    let addresses = json!({"tcp": tcp, "http": format!("http://{http}")});
    let writes =
        ["POST /v1/records", "PUT /v1/objects/bus", "DELETE /v1/objects/van?purge=true", "DELETE /v1/queries/zone"];
    for head in writes.into_iter().chain(["GET /v1/track?id=bus&lat=1&lon=1", "DELETE /v1/webhooks/w"]) {
        let (status, reply) = standby.ask(head, "");
        assert_eq!((status, &reply["leader"]), (503, &addresses), "{head}: {reply}");
    }
    let refusal = standby.connect().send([report("bus", 2, 5), json!({"op": "sync"})]).read();
    assert_eq!(
        [&refusal["event"], &refusal["applied"], &refusal["leader"]],
        [&json!("error"), &json!(false), &addresses]
    );
    assert!(refusal["message"].as_str().unwrap().contains(&tcp), "{refusal}");

    drop(leader);
    await_lead(&standby);
    assert_eq!(standby.connect().sync([report("van", 3, 20)]), 2);
    assert_eq!(watcher.read()["seq"], 2);
}

#[test]
#[ignore = "needs nats-server"]
fn a_leader_that_stops_hands_over_without_waiting_for_the_lease() {
    let group = Group::new(&format!("{REPLAY} --lease 1h"));
    let mut leader = group.start_leader("a");
    leader.connect().sync([zone()]);
    let stream = stream_of(&leader);
    for (n, data) in (0..4).zip(["b", "a", "b", "a"]) {
        let next = group.start(data);
        assert_eq!(leader.connect().sync([crossing(n)]), n + 1);
        assert_eq!(leader.terminate(), Some(0));
        await_lead(&next);
        leader = next;
    }
    assert_eq!((stream_of(&leader), leader.events(0, 4).len()), (stream, 4));
}

#[test]
#[ignore = "needs nats-server"]
fn a_deposed_leader_forgets_what_the_log_never_took_and_leaks_no_threads() {
    let group = Group::replaying();
    let mut servers = [group.start_leader("a"), group.start("b")];
    let threads =
        |server: &Server| std::fs::read_dir(format!("/proc/{}/task", server.process.0.id())).map_or(0, Iterator::count);
    let at_first = threads(&servers[0]);
    for turn in 0..4 {
        let [old, new] = &servers;
        let mut client = old.connect();
        client.sync([report("before", turn, 5)]);
        old.process.signal("STOP");
        await_lead(new);
        client.try_send([report("during", turn, 5), json!({"op": "sync"})]).unwrap();
        new.connect().sync([report(format!("after-{turn}"), turn, 5)]);
        old.process.signal("CONT");
        assert!(client.try_read().is_none_or(|reply| reply["event"] == "error"));
        await_object(old, &format!("after-{turn}"));
        assert_eq!([old, new].map(|server| server.ask("GET /v1/objects/during", "").0), [404, 404]);
        assert!(!is_leading(old.address("http")));
        servers.reverse();
    }
    eventually("the threads of the earlier starts have ended", || threads(&servers[0]) <= at_first + 3);
    assert_eq!(servers.map(Server::terminate), [Some(0), Some(0)]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_takeover_expires_nobody_and_the_timers_go_on() {
    let group = Group::new("--space plane --ttl 6s --lease 7s");
    let (leader, standby) = (group.start_leader("a"), group.start("b"));
    leader.connect().sync([zone(), json!({"id": "van", "x": 5, "y": 5})]);
    await_object(&standby, "van");
    let mut watcher = standby.connect().send([json!({"op": "subscribe", "after": 1})]);
    drop(leader);
    await_lead(&standby);
    assert_eq!(standby.ok("GET /v1/queries/zone/result", "")["objects"], json!(["van"]));
    assert_eq!(watcher.until("exit").1["reason"], "expired");
}

#[test]
#[ignore = "needs nats-server"]
fn a_large_commit_passes_and_the_streams_stay_bounded() {
    let group = Group::new(&format!("{REPLAY} --lease 1s --history off --retain 10 --checkpoint-after 1KB"));
    let (leader, standby) = (group.start_leader("a"), group.start("b"));
    let long = |n: u64, t: u64| report(format!("{n:0200}"), t, 5);
    for t in 0..10 {
        assert_eq!(leader.connect().sync([zone()].into_iter().chain((0..6000).map(|n| long(n, t)))), 6000);
    }
    leader.connect().sync([report("last", 10, 5)]);
    await_object(&standby, "last");
    let [_, last, _] = group.extent(LOG);
    drop(standby);

    // A purge brings a checkpoint at once, however short the log is.
    leader.connect().sync([report("later", 11, 5), report("gone", 11, 20)]);
    leader.ok("DELETE /v1/objects/gone?purge=true", "");
    group.await_cut_past(last + 1);
    let checkpoint = group.folder.path("a/checkpoint").metadata().unwrap().len();
    eventually("only one snapshot is left", || group.extent(FILES)[2] + group.extent(LOG)[2] < checkpoint * 3 / 2);
    drop(leader);
    for data in ["b", "empty"] {
        let late = group.start_leader(data);
        assert_eq!(late.ok("GET /v1/queries/zone/result", "")["objects"].as_array().unwrap().len(), 6002, "{data}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_folder_starts_a_group_and_leaves_it_again() {
    let group = Group::replaying();
    let alone = |data: &str| Server::start(&group.folder, &format!("{REPLAY} --data {data}"));
    let server = alone("a");
    server.connect().sync([zone(), crossing(0)]);
    let stream = stream_of(&server);
    drop(server);

    let (leader, standby) = (group.start_leader("a"), group.start("b"));
    assert_eq!([stream_of(&leader), stream_of(&standby)], [stream.clone(), stream.clone()]);
    leader.connect().sync([crossing(1)]);
    await_object(&standby, "1");
    group.folder.run("backup b copy").exits(0);
    drop(standby);
    assert_eq!(stream_of(&group.start("copy")), stream);

    let server = alone("b");
    let own = stream_of(&server);
    assert_ne!(own, stream);
    assert_eq!(server.connect().sync([crossing(2)]), 3);
    assert!(server.connect().subscribe(json!({"after": 2, "stream": stream})).0.is_empty(), "a gap");
    drop(server);
    assert_eq!(stream_of(&alone("b")), own);
    group
        .folder
        .run(&format!("serve {ANY_PORTS} {}", group.flags_of("b")))
        .exits(1)
        .says(&["b holds data", "empty folder"]);

    // Groups of other names share nothing.
    let other = group.start_leader("b --group other");
    assert_eq!([&leader, &other].map(|server| server.connect().sync([])), [2, 3]);
}

#[test]
#[ignore = "needs nats-server"]
fn settings_that_would_change_the_events_must_be_the_groups() {
    let group = Group::new("--lease 1s");
    let _leader = group.start_leader("a --ttl 5m");
    for (data, flags) in ["", "--ttl 6m", "--ttl 5m --clock event", "--ttl 5m --space plane"].into_iter().enumerate() {
        let run = group.folder.run(&format!("serve {ANY_PORTS} {}", group.flags_of(&format!("{data} {flags}"))));
        run.exits(1).says(&["--space geo --clock wall --ttl 300s"]);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn servers_that_start_at_once_find_one_leader() {
    let group = Group::replaying();
    let children =
        ["a", "b", "c"].map(|data| group.folder.spawn(&format!("serve {ANY_PORTS} {}", group.flags_of(data))));
    let servers = children.map(Server::adopt);
    let leaders = || servers.iter().filter(|server| is_leading(server.address("http"))).count();
    eventually("one leads", || leaders() == 1);
    assert!(servers.iter().all(|server| stream_of(server) == stream_of(&servers[0])));
}

#[test]
#[ignore = "needs nats-server"]
fn a_standby_holds_nothing_to_its_own_limits_until_it_leads() {
    let group = Group::replaying();
    let (leader, standby) = (group.start_leader("a"), group.start("b --max-answer 2"));
    assert_eq!(leader.connect().sync([zone()].into_iter().chain((0..5).map(crossing))), 5);
    await_object(&standby, "4");
    drop(leader);
    await_lead(&standby);
    assert_eq!(standby.connect().sync([crossing(5)]), 6);
}
