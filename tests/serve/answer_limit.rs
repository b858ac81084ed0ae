//! `--max-answer`: requests that would pass it are refused, and standing queries that outgrow it are ended.

use crate::common::binary::Folder;
use crate::common::seeds;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

/// Objects in a row, one unit apart.
fn row_of_objects(count: u64, t: u64) -> impl Iterator<Item = Json> {
    (0..count).map(move |n| report(n, t, n))
}

/// The members of each query that has any, after some events. No enter or exit may come twice.
fn fold(events: &[Json]) -> BTreeMap<String, usize> {
    let mut members = BTreeSet::new();
    let mut lists = BTreeMap::new();
    for event in events {
        let [query, focal, object] = ["query", "focal", "object"].map(|key| event[key].as_str().unwrap_or_default());
        match event["event"].as_str().unwrap() {
            "enter" => assert!(members.insert((query, focal, object)), "{event}"),
            "exit" => assert!(members.remove(&(query, focal, object)), "{event}"),
            _ => drop(lists.insert((query, focal), event["objects"].as_array().unwrap().len())),
        }
    }
    let mut sizes = BTreeMap::new();
    let lists = lists.into_iter().map(|((query, _), size)| (query, size));
    for (query, size) in members.into_iter().map(|(query, ..)| (query, 1)).chain(lists) {
        *sizes.entry(query.to_owned()).or_default() += size;
    }
    sizes.retain(|_, size| *size > 0);
    sizes
}

#[track_caller]
fn assert_refused((status, reply): (u16, Json)) {
    assert!(status == 422 && reply.to_string().contains("--max-answer"), "{status} {reply}");
}

#[test]
fn a_request_at_the_limit_is_served_and_one_past_it_changes_nothing() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-answer 100"));
    let mut client = server.connect();
    client.sync(row_of_objects(101, 1));
    server.ok("PUT /v1/queries/q", r#"{"rect": [0, 0, 99, 10]}"#);
    assert_eq!(server.ok("POST /v1/search", r#"{"center": [0, 5], "k": 100}"#)["objects"][99], "99");

    for too_large in [
        json!({"rect": [0, 0, 100, 10]}),
        json!({"center": [0, 5], "k": 101}),
        json!({"each": {}, "radius": 1}),
        json!({"each": {}, "k": 1}),
    ] {
        assert_refused(server.ask("POST /v1/search", &too_large.to_string()));
        assert_refused(server.ask("PUT /v1/queries/q", &too_large.to_string()));
        let mut record = too_large.clone();
        record["op"] = "query".into();
        record["id"] = "q".into();
        assert_refused(server.ask("POST /v1/queries", &format!("{}\n{record}", zone())));
        assert_refused(server.ask("POST /v1/records", &record.to_string()));
        client = client.send([record]);
        assert!(client.read()["message"].as_str().unwrap().contains("--max-answer"));
    }
    assert_eq!(client.sync([]), 100, "no refused query gave an event");
    assert_eq!(server.ok("GET /v1/queries", "")["queries"].as_array().unwrap().len(), 1);
    assert_eq!(server.metric("refused_total{cause=\"answer\"}"), 20.0);
}

#[test]
fn a_search_on_a_copy_gives_what_the_standing_query_has() {
    for seed in seeds(4) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let is_geo = rng.bool();
        let (space, x, y, unit) = if is_geo { ("geo", "lon", "lat", 50_000) } else { ("plane", "x", "y", 1) };
        let server = Server::start(&Folder::new(), &format!("--space {space} --clock event --linger off"));
        // Whole coordinates make ties, and on the sphere they lie on both sides of the antimeridian.
        let reports = (0..150).map(|n| {
            let east = (rng.i32(170..190) + 180) % 360 - 180;
            json!({"id": format!("o{n}"), x: east, y: rng.i32(60..70), "attrs": {"kind": rng.u8(..3)}})
        });
        server.connect().sync(reports.collect::<Vec<_>>());
        for query in [
            json!({"each": {}, "radius": 2 * unit}),
            json!({"each": {"kind": 1}, "radius": 5 * unit, "where": {"kind": 2}}),
            json!({"each": {}, "k": 4}),
            json!({"each": {"kind": 0}, "k": 200, "where": {"kind": 1}}),
        ] {
            server.ok("PUT /v1/queries/q", &query.to_string());
            let standing = server.ok("GET /v1/queries/q/result", "");
            assert!(!standing["objects"].as_array().unwrap().is_empty());
            assert_eq!(server.ok("POST /v1/search", &query.to_string()), standing, "seed {seed}: {query}");
        }
    }
}

/// The query is ended, the other is untouched, and a restart after a kill or a stop agrees with what was published.
fn assert_ended_for_good(query: Json, objects: u64, grow: impl Fn(&Server)) {
    let folder = Folder::new();
    let flags = format!("{REPLAY} --data data --max-answer 2000 --workers 2");
    let server = Server::start(&folder, &flags);
    server.connect().sync([query, json!({"op": "query", "id": "other", "rect": [0, 0, 1e6, 10]})]);
    grow(&server);
    let last = server.connect().sync([]);
    let events = server.events(0, last);
    assert_eq!(fold(&events), BTreeMap::from([("other".into(), objects as usize)]));
    assert_eq!(server.ask("GET /v1/queries/near", "").0, 404);
    assert_eq!(server.metric("oversized_queries_total"), 1.0);
    drop(server);

    for _ in 0..2 {
        let server = Server::start(&folder, &flags);
        assert_eq!((server.connect().sync([]), server.ask("GET /v1/queries/near", "").0), (last, 404));
        assert_eq!(server.events(0, last), events);
        assert_eq!(server.terminate(), Some(0));
    }
}

#[test]
fn a_query_that_grows_step_by_step_is_ended() {
    for query in [json!({"radius": 1000}), json!({"k": 50})] {
        let mut query = query;
        for (key, value) in [("op", json!("query")), ("id", json!("near")), ("each", json!({}))] {
            query[key] = value;
        }
        assert_ended_for_good(query, 60, |server| {
            let mut client = server.connect();
            for n in 0..60 {
                client.sync([report(n, n, n)]);
            }
        });
    }
}

#[test]
fn a_query_that_explodes_in_one_upload_is_ended() {
    for (key, value) in [("radius", 10_000), ("k", 1000)] {
        let query = json!({"op": "query", "id": "near", "each": {}, key: value});
        assert_ended_for_good(query, 1500, |server| {
            let mut client = server.connect();
            client.sync(row_of_objects(10, 1));
            client.sync(row_of_objects(1500, 2));
        });
    }
}

#[test]
fn a_folder_that_is_already_past_the_limit_opens_whole() {
    let folder = Folder::new();
    let server = Server::start(&folder, &format!("{REPLAY} --data data"));
    let near = json!({"op": "query", "id": "near", "each": {}, "radius": 100});
    let last = server.connect().sync(row_of_objects(30, 1).chain([near]));
    let answer = server.ok("GET /v1/queries/near/result", "");
    drop(server);
    // The first start reads the log, and the second a checkpoint.
    for _ in 0..2 {
        let server = Server::start(&folder, &format!("{REPLAY} --data data --max-answer 50"));
        assert_eq!(server.connect().sync([report(0, 2, 1)]), last);
        assert_eq!(server.ok("GET /v1/queries/near/result", ""), answer);
        assert!(server.into_log().contains("--max-answer"));
    }
}

#[test]
fn searches_whose_clients_have_gone_are_dropped() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-answer 1000000000"));
    server.connect().sync(row_of_objects(20_000, 1));
    let body = r#"{"each": {}, "radius": 100000}"#;
    let head = format!("POST /v1/search HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    let clients: Vec<_> = (0..6).map(|_| server.socket("http")).collect();
    for mut client in &clients {
        write!(client, "{head}{body}").unwrap();
    }
    eventually("all have arrived", || server.metric("searches") == 6.0);
    assert_eq!(server.connect().sync([zone()]), 11, "records are taken meanwhile");
    drop(clients);
    eventually("all are dropped", || server.metric("searches_abandoned_total") == 6.0);
    let few = server.ok("POST /v1/search", r#"{"each": {"kind": "none"}, "radius": 1}"#);
    assert_eq!((&few["objects"], server.metric("searches")), (&json!([]), 0.0));
}

/// Each holds the first `members` of a [`row_of_objects`].
fn strips(prefix: &str, count: u64, members: u64) -> impl Iterator<Item = Json> {
    (0..count).map(move |n| json!({"op": "query", "id": format!("{prefix}{n}"), "rect": [0, 0, members - 1, 10]}))
}

fn as_body(records: impl Iterator<Item = Json>) -> String {
    records.map(|record| format!("{record}\n")).collect()
}

fn count_queries(server: &Server) -> usize {
    server.ok("GET /v1/queries", "")["queries"].as_array().unwrap().len()
}

/// A small fleet is counted at once, and a large one only if a sample of it gives cause.
#[test]
fn one_request_adds_no_more_members_than_one_query_may_have() {
    for fleet in [100, 6000] {
        let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-answer {}", 2 * fleet));
        server.connect().sync(row_of_objects(fleet, 1));
        for route in ["POST /v1/queries", "POST /v1/records"] {
            assert_refused(server.ask(route, &as_body(strips("q", 3, fleet))));
            assert_eq!(count_queries(&server), 0, "{route}");
        }
        server.ok("POST /v1/queries", &as_body(strips("q", 2, fleet)));
        // Only what it adds counts, and not what it keeps.
        server.ok("POST /v1/queries", &as_body(strips("q", 4, fleet)));
        server.ok("POST /v1/queries", &as_body(strips("small", 50, 2)));
    }
}

#[test]
fn all_answers_together_have_a_limit() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-members 250"));
    let mut client = server.connect();
    client.sync(row_of_objects(100, 1));
    let errors = client.errors_of(strips("q", 4, 100).chain(strips("small", 1, 10)));
    assert!(errors.len() == 2 && errors.iter().all(|error| error.contains("--max-members")), "{errors:?}");
    assert_eq!(server.ask("PUT /v1/queries/more", r#"{"rect": [0, 0, 40, 10]}"#).0, 422);
    server.ok("PUT /v1/queries/more", r#"{"rect": [0, 0, 39, 10]}"#);

    // One more object takes them past it, and the largest of those that it has entered gives way.
    let seq = client.sync([report("late", 2, 5)]);
    let sizes = fold(&server.events(0, seq));
    assert_eq!(json!(sizes), json!({"q0": 101, "small0": 11, "more": 41}));
}

#[test]
fn fences_that_explode_together_in_one_step_are_ended_and_a_small_one_stays() {
    let (folder, flags) = (Folder::new(), format!("{REPLAY} --data data --workers 1 --max-members 1000"));
    let server = Server::start(&folder, &flags);
    server.connect().sync(strips("wide", 300, 3000).chain(strips("small", 1, 10)));
    let seq = server.connect().sync(row_of_objects(3000, 1));
    assert_eq!((seq, count_queries(&server)), (10, 1), "no event of the others has been made known");
    drop(server);
    assert_eq!(json!(fold(&Server::start(&folder, &flags).events(0, seq))), json!({"small0": 10}));
}

#[test]
fn queries_on_the_device_socket_are_counted_first() {
    use rangewatch::{ClientFrame, Device, ServerFrame, Space, Time};
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --pipeline spqi --max-answer 10"));
    let mut socket = server.socket("devices");
    let hello = |n: u32| Device::new(n.to_string(), Space::Plane).fix(Time::from_seconds(1.0), [f64::from(n), 5.0]);
    let query = |id: &str| (id.into(), Some(r#"{"rect": [0, 0, 7, 10]}"#.to_owned()));
    let fleet = ClientFrame::Batch(Some(1_000_000), Vec::new(), (0..20).filter_map(hello).collect());
    let both = ClientFrame::Batch(Some(2_000_000), vec![query("a"), query("b")], Vec::new());
    for frame in [ClientFrame::Open(None), fleet, both, ClientFrame::Sync] {
        frame.write_to(&mut socket).unwrap();
    }
    let mut refusals = Vec::new();
    loop {
        match ServerFrame::read_from(&mut socket).unwrap() {
            ServerFrame::Rejected(cause) => refusals.push(cause),
            ServerFrame::Synced(_) => break,
            _ => {}
        }
    }
    assert!(refusals.len() == 1 && refusals[0].contains("--max-answer"), "{refusals:?}");
    assert_eq!(count_queries(&server), 0);
}
