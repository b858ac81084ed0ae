//! Records in and events out, on each kind of stream.

use crate::common::binary::Folder;
use crate::common::recipe::{Feature::BadRecords, Recipe};
use crate::common::server::*;
use crate::common::{check::Positions, scenario::Scenario, seeds};
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::{net::UdpSocket, thread};

#[test]
fn a_subscriber_gets_the_oracles_events() {
    for seed in seeds(4) {
        let scenario = Scenario::generate(&Recipe::everything().without(&[BadRecords]), seed);
        let server =
            Server::start(&Folder::new(), &format!("--clock event --linger off {}", scenario.flags().join(" ")));
        let mut watcher = server.connect();
        assert!(watcher.subscribe(json!({})).0.is_empty());
        let last = server.connect().sync(scenario.records.clone());
        assert_events(&scenario, &watcher.take(last), Positions::Checked);
    }
}

#[test]
fn a_snapshot_under_load_joins_the_live_events_without_a_seam() {
    let server = Server::start(&Folder::new(), REPLAY);
    let mut sender = server.connect();
    sender.sync([zone()]);
    let sending =
        thread::spawn(move || (0..40).map(|burst| sender.sync((0..500).map(|n| crossing(burst * 500 + n)))).last());
    let watchers: Vec<_> =
        (0..8).map(|_| server.connect()).map(|mut watcher| (watcher.subscribe(json!({})), watcher)).collect();
    assert_eq!(sending.join().unwrap(), Some(20_000));
    let answer: BTreeSet<String> =
        serde_json::from_value(server.ok("GET /v1/queries/zone/result", "")["objects"].clone()).unwrap();
    for ((snapshot, live), mut watcher) in watchers {
        let mut members = BTreeSet::new();
        assert!(snapshot.iter().all(|event| event["snapshot"] == true && event["x"].is_number()));
        for event in snapshot.into_iter().chain(watcher.take(20_000 - live["seq"].as_u64().unwrap())) {
            let object = event["object"].as_str().unwrap().to_owned();
            assert!(
                if event["event"] == "enter" { members.insert(object) } else { members.remove(&object) },
                "{event}"
            );
        }
        assert_eq!(members, answer);
    }
}

#[test]
fn a_resume_that_cannot_be_served_is_told_of_the_gap() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --retain 10"));
    let mut client = server.connect();
    client.sync([zone()]);
    (0..30).for_each(|n| assert_eq!(client.sync([crossing(n)]), n + 1));
    let stream = client.subscribe(json!({"after": 20})).1["stream"].clone();
    assert_eq!(client.take(10)[0]["seq"], 21);
    for request in [json!({"after": 19}), json!({"after": 31}), json!({"after": 25, "stream": "another"})] {
        let (before, live) = server.connect().subscribe(request);
        assert_eq!(
            (&before[0], before.len(), &live["seq"], &live["stream"]),
            (&json!({"event": "gap"}), 31, &json!(30), &stream)
        );
    }
}

#[test]
fn a_stalled_subscriber_holds_nobody_up_and_learns_of_its_gap() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --retain 100"));
    let (mut stalled, mut sender, long) = (server.connect(), server.connect(), "q".repeat(250));
    stalled.subscribe(json!({}));
    sender.sync((0..100).map(|n| json!({"op": "query", "id": format!("{long}{n}"), "rect": [0, 0, 10, 10]})));
    // Each report gives 100 events of 300 bytes, far more in all than the sockets hold.
    let last = (0..12).map(|burst| sender.sync((0..101).map(|n| crossing(burst * 101 + n)))).last();
    assert_eq!(last, Some(121_200));
    eventually("the lag shows", || server.metric("subscriber_lag_events") > 0.0);
    let (seen, _) = stalled.until("gap");
    assert!(seen.iter().zip(1..).all(|(event, seq)| event["seq"] == seq));
    assert!(stalled.until("live").1["seq"].as_u64() > Some(seen.len() as u64 + 100));
}

#[test]
fn a_quiet_subscriber_is_not_behind_and_has_no_gap() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --retain 10"));
    let (mut quiet, mut sender) = (server.connect(), server.connect());
    quiet.subscribe(json!({"prefix": "far-"}));
    sender.sync([zone(), json!({"op": "query", "id": "far-1", "rect": [900, 0, 910, 10]})]);
    for round in 0..2 {
        for n in 0..30 {
            sender.sync([crossing(30 * round + n)]);
        }
        let last = sender.sync([report(format!("far-{round}"), 30 * round + 29, 905)]);
        assert_eq!(quiet.read()["seq"], last);
    }
    let last = sender.sync((60..90).map(crossing));
    let (before, synced) = quiet.send([json!({"op": "sync"})]).until("synced");
    assert_eq!((before.len(), &synced["seq"], server.metric("subscriber_gaps_total")), (0, &json!(last), 0.0));
}

#[test]
fn subscribers_of_some_queries_get_just_their_share_of_all_events() {
    for seed in seeds(2) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let server = Server::start(&Folder::new(), REPLAY);
        let mut sender = server.connect();
        sender.sync((0..30).map(|n| json!({"op": "query", "id": format!("q{n}"), "rect": [3 * n, 0, 3 * n + 5, 10]})));
        let (mut watchers, mut last) = (Vec::new(), 0);
        for t in 0..12 {
            let (prefix, named) = (format!("q{}", rng.u8(..5)), format!("q{}", rng.u8(..30)));
            let (mut watcher, after) = (server.connect(), rng.u64(..=last));
            watcher.subscribe(json!({"prefix": prefix, "queries": [named], "after": after}));
            watchers.push((watcher, prefix, named, after));
            last = sender.sync((0..[2, 400][rng.usize(..2)]).map(|n| report(n, t, rng.u64(..100))));
        }
        let all = server.events(0, last);
        for (watcher, prefix, named, after) in watchers {
            let mut expected = all[after as usize..].to_vec();
            expected.retain(|event| event["query"] == named || event["query"].as_str().unwrap().starts_with(&prefix));
            assert_eq!(watcher.send([json!({"op": "sync"})]).until("synced").0, expected, "seed {seed}");
        }
    }
}

#[test]
fn steps_belong_to_one_connection() {
    let server = Server::start(&Folder::new(), REPLAY);
    let (mut one, mut other) = (server.connect(), server.connect());
    one.sync([zone()]);
    one.try_send([report("a", 1, 5)]).unwrap();
    assert_eq!(other.sync([report("b", 1, 5)]), 1);
    assert_eq!(one.sync([report("a", 1, 50)]), 1, "in and out within a step is no event");
    drop(server.connect().send([report("c", 2, 5)]));
    eventually("a disconnect ends the step", || other.sync([]) == 2);
}

#[test]
fn timers_fire_and_steps_end_in_silence() {
    let server = Server::start(&Folder::new(), "--space plane --ttl 600ms");
    let mut client = server.connect();
    client.subscribe(json!({"queries": ["stop"]}));
    let stop = json!({"op": "query", "id": "stop", "center": [5, 5], "radius": 1, "dwell": 0.001});
    let kinds: Vec<Json> =
        client.send([zone(), stop, report("a", 1, 5)]).take(3).iter().map(|event| event["event"].clone()).collect();
    assert_eq!(kinds, ["enter", "dwell", "exit"]);
}

#[test]
fn a_bad_record_is_named_and_the_connection_goes_on() {
    let server = Server::start(&Folder::new(), REPLAY);
    let bad = [
        json!({"id": "a", "x": "far"}),
        json!({"op": "subscribe", "querys": []}),
        json!({"op": "query", "id": "zone", "center": [0, 0], "k": 100_001}),
    ];
    let mut client = server.connect().send([zone()]).send(bad).send([report("a", 1, 5), json!({"op": "sync"})]);
    let (errors, synced) = client.until("synced");
    assert_eq!(
        (errors.iter().map(|error| error["line"].clone()).collect::<Vec<_>>(), &synced["seq"]),
        (vec![json!(2), json!(3), json!(4)], &json!(1))
    );
}

#[test]
fn messagepack_is_answered_in_kind() {
    let server = Server::start(&Folder::new(), REPLAY);
    let (mut socket, records) = (
        server.socket("tcp"),
        [json!({"op": "subscribe"}), zone(), json!(["a", 1, 5, 5]), json!({"op": "tick", "t": 2})],
    );
    records.iter().for_each(|record| socket.write_all(&rmp_serde::to_vec(record).unwrap()).unwrap());
    let replies: [Json; 2] = [(); 2].map(|()| rmp_serde::from_read(&socket).unwrap());
    assert_eq!(replies[0]["event"], "live");
    assert_eq!(
        replies[1],
        json!({"t": 1, "event": "enter", "query": "zone", "object": "a", "x": 5.0, "y": 5.0, "seq": 1})
    );
}

#[cfg(unix)]
#[test]
fn udp_unix_sockets_and_stdin_feed_the_same_engine() {
    let folder = Folder::new();
    let mut server = Server::start(&folder, &format!("{REPLAY} --udp 127.0.0.1:0 --unix socket --stdin"));
    let mut local = Client(BufReader::new(std::os::unix::net::UnixStream::connect(folder.path("socket")).unwrap()));
    local.sync([zone()]);
    local.subscribe(json!({}));
    let datagram = format!("{}\n{}", json!({"op": "cancel", "id": "zone"}), report("by-udp", 1, 5));
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(datagram.as_bytes(), server.address("udp")).unwrap();
    assert_eq!(local.read()["object"], "by-udp", "a datagram can report, but not cancel");
    writeln!(server.process.0.stdin.as_mut().unwrap(), "{}\n{}", report("by-stdin", 2, 5), json!({"op": "sync"}))
        .unwrap();
    assert_eq!(local.read()["object"], "by-stdin");
    assert!((&mut server.stdout).lines().next().unwrap().unwrap().contains("\"synced\""));
    assert_eq!((server.terminate(), folder.path("socket").exists()), (Some(0), false));
}

#[test]
fn a_websocket_speaks_the_tcp_protocol() {
    let server = Server::start(&Folder::new(), REPLAY);
    let (mut socket, _) =
        tungstenite::client(format!("ws://{}/v1/ws", server.address("http")), server.socket("http")).unwrap();
    for message in [json!({"op": "subscribe"}), zone(), report("a", 1, 5), json!({"op": "tick", "t": 2})] {
        socket.send(message.to_string().into()).unwrap();
    }
    let mut read = || serde_json::from_str::<Json>(socket.read().unwrap().to_text().unwrap()).unwrap();
    assert_eq!((read()["event"].clone(), read()["object"].clone()), (json!("live"), json!("a")));
}

#[test]
fn a_thousand_senders_and_two_hundred_subscribers_at_once() {
    rlimit::increase_nofile_limit(4096).unwrap();
    let server = Server::start(&Folder::new(), "--space plane");
    server.connect().sync([zone()]);
    let mut watchers: Vec<Client> = (0..200).map(|_| server.connect()).collect();
    watchers.iter_mut().for_each(|watcher| drop(watcher.subscribe(json!({}))));
    let mut senders: Vec<Client> =
        (0..1000).map(|n| server.connect().send([report(n, 1, 5), json!({"op": "sync"})])).collect();
    senders.iter_mut().for_each(|sender| assert_eq!(sender.read()["event"], "synced"));
    assert_eq!(server.metric("subscribers"), 200.0);
    for watcher in &mut watchers {
        let lines: Vec<String> = (&mut watcher.0).lines().take(1000).map(Result::unwrap).collect();
        assert!(lines.iter().zip(1..).all(|(line, seq)| line.ends_with(&format!("\"seq\":{seq}}}"))));
    }
}

#[test]
fn reordering_is_flushed_by_sync() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --reorder 30s"));
    let records = [zone(), report("a", 1, 5), report("a", 2, 50)];
    let last = server.connect().sync([0, 2, 1].map(|place| records[place].clone()));
    assert_events(&Scenario::of(Space::Plane, None, records.into()), &server.events(0, last), Positions::Checked);
}
