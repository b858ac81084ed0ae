//! Look-ups, searches, pages and prefixes, on sockets and over HTTP.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::io::{BufRead, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

fn ids_of_pages(server: &Server, path: &str, key: &str) -> Vec<String> {
    let (mut ids, mut after) = (Vec::new(), String::new());
    loop {
        let page = server.ok(&format!("GET {path}&after={after}"), "");
        ids.extend(page[key].as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().to_owned()));
        let Some(next) = page["next"].as_str() else { return ids };
        after = next.into();
    }
}

#[test]
fn replies_come_in_order_and_see_all_that_was_sent_before() {
    for pipeline in ["dis", "spqi"] {
        let server = Server::start(&Folder::new(), &format!("{REPLAY} --pipeline {pipeline}"));
        let search = json!({"op": "search", "center": [0, 5], "radius": 100, "details": true});
        let requests = (0..50).flat_map(|x| [report("a", x, x), json!({"op": "get", "id": "a"}), search.clone()]);
        let last = [json!({"op": "search", "k": 1}), json!({"op": "get", "id": 7}), json!({"op": "get"})];
        let mut client = server.connect().send([zone()].into_iter().chain(requests).chain(last));
        for x in 0..50 {
            let (queries, seq) = if x <= 10 { (json!(["zone"]), 1) } else { (json!([]), 2) };
            let a = json!({"id": "a", "x": x as f64, "y": 5.0, "t": x, "attrs": {}});
            let (object, found) = (client.read(), client.read());
            assert_eq!(
                [&object["event"], &object["queries"], &object["seq"]],
                [&json!("object"), &queries, &json!(seq)]
            );
            assert_eq!(without(&without(&without(&object, "event"), "queries"), "seq"), a);
            assert_eq!([&found["event"], &found["details"][0]["distance"]], [&json!("found"), &json!(x as f64)]);
            assert_eq!(without(&found["details"][0], "distance"), a);
        }
        let [bad_search, missing, bad_get] = <[Json; 3]>::try_from(client.take(3)).unwrap();
        assert_eq!([&bad_search["line"], &bad_get["line"]], [152, 154]);
        assert_eq!(missing, json!({"event": "missing", "id": "7"}));
    }
}

#[test]
fn reads_are_answered_in_messagepack_too() {
    let server = Server::start(&Folder::new(), REPLAY);
    let mut socket = server.socket("tcp");
    let search = json!({"op": "search", "center": [0, 5], "k": 1, "details": true});
    for record in [report("a", 1, 3), json!({"op": "get", "id": "a"}), search] {
        socket.write_all(&rmp_serde::to_vec(&record).unwrap()).unwrap();
    }
    let [object, found] = [(); 2].map(|()| rmp_serde::from_read::<_, Json>(&socket).unwrap());
    assert_eq!([&object["x"], &found["details"][0]["distance"]], [3.0, 3.0]);
}

/// Such a batch begins on the driver's thread, and is far too much work to end there.
#[test]
fn one_record_that_is_much_work_gives_all_its_events_and_the_server_goes_on() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --workers 3"));
    let mut client = server.connect();
    assert_eq!(client.sync((0..40_000).map(|n| report(n, 1, n % 10))), 0);
    assert_eq!(client.sync([zone()]), 40_000);
    assert_eq!(client.sync([report(7, 2, 50)]), 40_001);
    let found = client.send([json!({"op": "search", "rect": [0, 0, 10, 10]})]).read();
    assert_eq!(found["objects"].as_array().unwrap().len(), 39_999);
}

/// A convoy moves in steps that span shards. Each step gives one event, so `seq` tells where the convoy must be.
#[test]
fn a_read_under_load_sees_whole_steps_as_of_its_seq() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --data data --workers 3"));
    let step = |t: u64| (0..40).map(move |n| report(n, t, 1000 + t)).chain([report("pacer", t, 5 + t % 2 * 20)]);
    server.connect().sync([zone()].into_iter().chain(step(0)));
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = server.connect();
            for t in (1..3000).step_by(3).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                client.sync((t..t + 3).flat_map(step));
            }
        });
        let mut client = server.connect();
        for _ in 0..300 {
            let search = json!({"op": "search", "rect": [100, 0, 1e6, 10], "details": true});
            client = client.send([search, json!({"op": "get", "id": "pacer"})]);
            let (found, pacer) = (client.read(), client.read());
            let places: Vec<f64> =
                found["details"].as_array().unwrap().iter().map(|it| it["x"].as_f64().unwrap()).collect();
            assert_eq!(places, [999.0 + found["seq"].as_f64().unwrap(); 40]);
            assert_eq!(pacer["x"] == 5.0, pacer["queries"] == json!(["zone"]));
        }
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_search_of_any_size_is_answered() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --workers 2"));
    let rows: String = (0..140_000).map(|n| format!("{n},{n},5,{}\n", n == 7)).collect();
    server.ok("POST /v1/records", &format!("id,x,y,rare\n{rows}"));
    for (last, count) in [(9, 10), (19_999, 20_000), (1_000_000, 140_000)] {
        let found = server.ok("POST /v1/search", &json!({"rect": [0, 0, last, 10]}).to_string());
        assert_eq!(found["objects"].as_array().unwrap().len(), count);
    }
    let found =
        server.ok("POST /v1/search", r#"{"follow": "139999", "k": 3, "where": {"rare": true}, "details": true}"#);
    assert_eq!([&found["objects"], &found["details"][0]["distance"]], [&json!(["7"]), &json!(139_992.0)]);
    assert_eq!(server.ok("GET /v1/objects?prefix=13999&limit=2", "")["next"], "139990");
}

#[test]
fn a_result_has_details_on_request() {
    let server = Server::start(&Folder::new(), REPLAY);
    let near = json!({"op": "query", "id": "near", "follow": "a", "k": 2});
    server.connect().sync([near, report("a", 1, 0), report("c", 1, 2), report("b", 1, 7)]);
    let details = server.ok("GET /v1/queries/near/result?details=true", "")["details"].clone();
    assert_eq!([&details[0]["id"], &details[1]["id"]], ["c", "b"]);
    assert_eq!([&details[0]["distance"], &details[1]["distance"]], [2.0, 7.0]);
}

#[test]
fn pages_follow_objects_and_queries_that_come_and_go() {
    for pipeline in ["dis", "spqi"] {
        let server = Server::start(&Folder::new(), &format!("{REPLAY} --pipeline {pipeline} --workers 2"));
        let (mut rng, mut present) = (fastrand::Rng::with_seed(1), std::collections::BTreeSet::new());
        for t in 0..4 {
            let mut records = Vec::new();
            for _ in 0..40 {
                let id = format!("{}{}", ["a", "ab", "b"][rng.usize(..3)], rng.u8(..15));
                if present.remove(&id) {
                    records.extend([json!({"op": "remove", "id": id, "t": t}), json!({"op": "cancel", "id": id})]);
                } else {
                    records.extend([report(&id, t, 50), json!({"op": "query", "id": id, "rect": [0, 0, 1, 1]})]);
                    present.insert(id);
                }
            }
            server.connect().sync(records);
            for prefix in ["", "a", "ab", "b1", "c"] {
                let expected: Vec<String> = present.iter().filter(|id| id.starts_with(prefix)).cloned().collect();
                assert_eq!(ids_of_pages(&server, &format!("/v1/objects?limit=4&prefix={prefix}"), "details"), expected);
                assert_eq!(ids_of_pages(&server, &format!("/v1/queries?limit=4&prefix={prefix}"), "queries"), expected);
            }
        }
        for head in ["GET /v1/objects?limit=0", "DELETE /v1/queries", "DELETE /v1/queries?prefix="] {
            assert_eq!(server.ask(head, "").0, 400);
        }
        let cancelled = server.ok("DELETE /v1/queries?prefix=a", "")["cancelled"].clone();
        assert_eq!(cancelled, present.extract_if(.., |id| id.starts_with('a')).count());
        assert_eq!(ids_of_pages(&server, "/v1/queries?limit=100", "queries"), Vec::from_iter(present));
    }
}

#[test]
fn objects_are_put_patched_and_deleted() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --columns id=vin"));
    server.ok("PUT /v1/queries/free", r#"{"rect": [0, 0, 10, 10], "where": {"free": true}}"#);
    let path = "/v1/objects/van%2F1";
    assert_eq!(server.ok(&format!("PATCH {path}"), r#"{"attrs": {"free": true}}"#)["found"], false);
    assert_eq!(server.ok(&format!("PUT {path}"), r#"{"t": 5, "x": 1, "y": 1}"#)["seq"], 0);
    assert_eq!(server.ok(&format!("PUT {path}"), r#"{"t": 4, "x": 2, "y": 2}"#)["stale"], 1);
    assert_eq!(server.ok(&format!("PATCH {path}"), r#"{"attrs": {"free": true}}"#)["seq"], 1);
    for (method, body) in
        [("PUT", r#"{"x": 1}"#), ("PUT", r#"{"id": "b", "x": 1, "y": 1}"#), ("PATCH", r#"{"free": 1}"#)]
    {
        assert_eq!(server.ask(&format!("{method} {path}"), body).0, 400, "{body}");
    }
    assert_eq!(server.ok(&format!("DELETE {path}"), "")["seq"], 2);
    let (status, reply) = server.ask(&format!("POST {path}"), "");
    assert!(status == 405 && reply["error"].as_str().unwrap().contains("POST"), "{reply}");
}

#[test]
fn a_subscription_goes_by_prefix_and_names_the_ids_that_it_does_not_know() {
    let server = Server::start(&Folder::new(), REPLAY);
    let fence = |id: &str| json!({"op": "query", "id": id, "rect": [0, 0, 10, 10]});
    server.connect().sync([fence("acme-1"), fence("zed-1"), fence("other"), report("a", 1, 5)]);
    let mut client = server.connect();
    let (snapshot, live) = client.subscribe(json!({"prefix": "acme-", "queries": ["other", "typo"]}));
    assert_eq!((snapshot.len(), &live["unknown"]), (2, &json!(["typo"])));
    server.connect().sync([fence("zed-2"), fence("acme-2")]);
    assert_eq!(client.read()["query"], "acme-2");
    let mut lines = server.open("GET /v1/events?prefix=acme-2&after=0", "").1.lines().map(Result::unwrap);
    assert!(lines.find(|line| line.contains("\"enter\"")).unwrap().contains("acme-2"));
}

#[test]
fn synced_never_overtakes_the_events_that_it_covers() {
    let server = Server::start(&Folder::new(), REPLAY);
    let mut client = server.connect().send([zone()]);
    client.subscribe(json!({}));
    for first in (0..3000).step_by(15) {
        client = client.send((first..first + 15).map(crossing).chain([json!({"op": "sync"})]));
        assert_eq!(client.until("synced").0.len(), 15);
    }
}

#[test]
fn meta_and_attrs_are_in_snapshots_and_last_through_restarts() {
    let folder = Folder::new();
    let start = || Server::start(&folder, &format!("{REPLAY} --data data"));
    let zone = json!({"op": "query", "id": "zone", "rect": [0, 0, 10, 10], "meta": {"n": 1}, "attrs": ["driver"]});
    let set = |driver: &str| json!({"op": "set", "id": "a", "attrs": {"driver": driver, "secret": 1}});
    start().connect().sync([report("a", 1, 5), set("Ann"), zone, set("Bo")]);
    // The first start reads the log, and the second a checkpoint.
    assert_eq!(start().terminate(), Some(0));
    let server = start();
    let mut events = server.connect().subscribe(json!({})).0;
    server.connect().sync([json!({"op": "remove", "id": "a"})]);
    events.extend(server.events(0, 2));
    let carried: Vec<Json> = events.iter().map(|event| json!([event["meta"], event["attrs"]])).collect();
    assert_eq!(carried, ["Bo", "Ann", "Bo"].map(|driver| json!([{"n": 1}, {"driver": driver}])));
}

/// Names that no query asks for are dropped once there are many, and their values then go unwatched.
#[test]
fn an_attribute_that_was_deleted_while_no_query_asked_for_it_stays_deleted() {
    let server = Server::start(&Folder::new(), REPLAY);
    let fence = |name: &str| json!({"op": "query", "id": "q", "rect": [0, 0, 9, 9], "attrs": [name]});
    let mut client = server.connect();
    client.sync([json!({"id": "van", "x": 1, "y": 1, "attrs": {"driver": "Ann"}}), fence("driver")]);
    for name in 0..80 {
        client.sync([fence(&name.to_string())]);
    }
    client.sync([json!({"op": "set", "id": "van", "attrs": {"driver": null}})]);
    client.sync([fence("driver"), json!({"id": "van", "x": 20, "y": 1})]);
    let carried: Vec<Json> = server.events(0, 2).iter().map(|event| event["attrs"].clone()).collect();
    assert_eq!(carried, [json!({"driver": "Ann"}), json!({})]);
}

/// Such searches go by an index of the attribute, which must follow every way in which a value can change.
#[test]
fn searches_for_rare_kinds_agree_with_a_scan_while_the_kinds_change() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --workers 2"));
    let (mut client, mut rng) = (server.connect(), fastrand::Rng::with_seed(1));
    // For each object that is present: its x, and its `n` if it has one.
    let mut fleet = std::collections::BTreeMap::<String, (u32, Option<i32>)>::new();
    for round in 0..60 {
        let mut records = Vec::new();
        for turn in 0..if round == 0 { 5000 } else { 100 } {
            let id = if round == 0 { turn } else { rng.u32(..5000) }.to_string();
            let (x, n) = (rng.u32(..100_000), Some(rng.i32(-500..500)).filter(|n| n % 50 != 7));
            let attrs = json!({"n": n.map(|n| if n % 3 == 0 { json!(n) } else { json!(f64::from(n)) })});
            match rng.u8(..8) {
                0 if fleet.remove(&id).is_some() => records.push(json!({"op": "remove", "id": id})),
                1 | 2 if fleet.contains_key(&id) => {
                    records.push(json!({"op": "set", "id": id, "attrs": attrs}));
                    fleet.get_mut(&id).unwrap().1 = n;
                }
                _ => {
                    records.push(json!({"id": id, "x": x, "y": 0, "attrs": attrs}));
                    fleet.insert(id, (x, n));
                }
            }
        }
        client.sync(records);
        let (at, n) = (rng.u32(..100_000), rng.i32(-500..500));
        let filters = [
            (json!({"n": n}), n..n + 1),
            (json!({"n": {"in": [n.to_string(), n + 1]}}), n..n + 2),
            (json!({"n": {"gt": n, "lte": n + 3}}), n + 1..n + 4),
            (json!({"n": {"lt": -497}}), -500..-497),
            (json!({"n": {"gte": 0}}), 0..500),
            (json!({"kind": "crane"}), 0..0),
        ];
        for (filter, range) in filters {
            let matching = fleet.iter().filter(|(_, (_, n))| n.is_some_and(|n| range.contains(&n)));
            let mut wanted: Vec<_> = matching.map(|(id, (x, _))| (x.abs_diff(at), id)).collect();
            wanted.sort();
            let wanted: Vec<_> = wanted.iter().take(5).map(|(_, id)| id).collect();
            client = client.send([json!({"op": "search", "center": [at, 0], "k": 5, "where": filter})]);
            assert_eq!(client.read()["objects"], json!(wanted), "round {round}, {filter}");
        }
    }
}
