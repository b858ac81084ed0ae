//! Tenants: each as if alone, with its own tokens and limits.

use crate::common::binary::Folder;
use crate::common::recipe::{Feature, Recipe};
use crate::common::server::*;
use crate::common::{check::Positions, scenario::Scenario, seeds};
use serde_json::{Value as Json, json};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, net::UdpSocket, thread};

fn folder() -> Folder {
    Folder::new().with("token", OPERATOR)
}

fn hosting(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("--token-file token {flags}"))
}

fn durable(folder: &Folder, data: &str) -> Server {
    hosting(folder, &format!("{REPLAY} --data {data}"))
}

fn history(server: &Server, token: &str) -> Vec<Json> {
    let mut client = server.login(token);
    let last = client.sync([]);
    assert_eq!(client.subscribe(json!({"after": 0})).0, [] as [Json; 0]);
    client.take(last)
}

fn stream_of(server: &Server, token: &str) -> Json {
    server.login(token).send([json!({"op": "sync"})]).read()["stream"].clone()
}

fn stored_bytes(folder: &Folder) -> String {
    let files = fs::read_dir(folder.path("data")).unwrap().filter_map(|entry| fs::read(entry.ok()?.path()).ok());
    String::from_utf8_lossy(&files.flatten().collect::<Vec<u8>>()).into_owned()
}

#[test]
fn tenants_with_the_same_ids_each_match_the_oracle_through_checkpoints_and_kills() {
    for seed in seeds(4) {
        let recipe = Recipe::everything().without(&[Feature::BadRecords, Feature::Ttl]);
        let first = Scenario::generate(&recipe, seed);
        let others = (1..).map(|other| Scenario::generate(&recipe, 1000 * seed + other));
        let mut scenarios: Vec<Scenario> = others.filter(|other| other.space == first.space).take(3).collect();
        scenarios.push(first);
        let (folder, mut rng, mut tokens) = (folder(), fastrand::Rng::with_seed(seed), vec![OPERATOR.to_owned()]);
        let flags = format!("--clock event --linger off --data data --checkpoint-after 1 {}", scenarios[0].flags()[0]);
        for part in 0..5 {
            let server = hosting(&folder, &format!("{flags} --workers {}", rng.u8(1..4)));
            while tokens.len() < scenarios.len() {
                tokens.push(server.add_tenant(&format!("t{}", tokens.len()), json!({"workers": tokens.len()})));
            }
            thread::scope(|scope| {
                for (scenario, token) in scenarios.iter().zip(&tokens) {
                    let (steps, mut client) = (&scenario.outcome.steps, server.login(token));
                    scope.spawn(move || {
                        for steps in steps[part * steps.len() / 5..(part + 1) * steps.len() / 5].chunks(3) {
                            client.sync(
                                steps.iter().flat_map(|step| &step.records).map(|&at| scenario.records[at].clone()),
                            );
                        }
                    });
                }
            });
            if rng.bool() {
                assert_eq!(server.terminate(), Some(0));
            }
        }
        let server = hosting(&folder, &flags);
        for (scenario, token) in scenarios.iter().zip(&tokens) {
            assert_events(scenario, &history(&server, token), Positions::Checked);
        }
    }
}

/// A checkpoint takes each tenant's state at another place in the log.
#[test]
fn kills_among_checkpoints_lose_and_double_nothing_of_any_tenant() {
    let (folder, mut rng) = (folder(), fastrand::Rng::with_seed(1));
    let flags = format!("{REPLAY} --data data --checkpoint-after 1 --checkpoint-work 1ms --retain 1000000");
    let (mut tokens, mut acknowledged) = (Vec::new(), [0; 6]);
    for _ in 0..12 {
        let server = hosting(&folder, &flags);
        while tokens.len() < acknowledged.len() {
            tokens.push(server.add_tenant(&format!("t{}", tokens.len()), json!({})));
        }
        let clients: Vec<Client> = tokens.iter().map(|token| server.login(token)).collect();
        thread::scope(|scope| {
            let mut ready = Vec::new();
            for (mut client, acknowledged) in clients.into_iter().zip(&mut acknowledged) {
                let stored = client.sync([zone()]);
                assert!(stored >= *acknowledged, "{stored} events are left of {acknowledged}");
                ready.push((client, acknowledged, stored));
            }
            for (mut client, acknowledged, stored) in ready {
                scope.spawn(move || {
                    for n in stored..stored + 2000 {
                        let _ = client.try_send([crossing(n), json!({"op": "sync"})]);
                        let Some(reply) = client.try_read() else { return };
                        assert_eq!(reply["seq"], n + 1);
                        *acknowledged = n + 1;
                    }
                });
            }
            thread::sleep(std::time::Duration::from_millis(rng.u64(20..150)));
            drop(server);
        });
    }
    let server = hosting(&folder, &flags);
    for token in &tokens {
        let events = history(&server, token);
        assert!(events.len() > 10 && events.iter().zip(0..).all(|(event, n)| event["t"] == n && event["seq"] == n + 1));
    }
}

#[test]
fn no_way_in_reaches_another_tenant() {
    let server = hosting(&folder(), "--space plane --udp 127.0.0.1:0");
    let [acme, beta] = ["acme", "beta"].map(|name| server.add_tenant(name, json!({})));
    let auth = |token: &str| json!({"op": "auth", "token": token});
    server.login(&acme).sync([json!({"op": "query", "id": "secret-yard", "rect": [0, 0, 10, 10]})]);
    assert_eq!(server.ask_as(&acme, "PUT /v1/objects/secret-1", r#"{"x": 1, "y": 1}"#).0, 200);
    assert_eq!(server.ask_as(&acme, "POST /v1/records", "id,x,y\nsecret-2,1,1\n").0, 200);
    assert_eq!(server.ask(&format!("GET /v1/track?id=secret-3&lon=1&lat=1&token={acme}"), "").0, 200);
    let datagram = format!("{}\n{}\n", auth(&acme), json!({"id": "secret-4", "x": 1, "y": 1}));
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(datagram.as_bytes(), server.address("udp")).unwrap();
    eventually("the datagram counts", || server.login(&acme).sync([]) == 4);

    // The step that is open when a connection is refused stays with its own tenant.
    for (other, id) in [(beta.as_str(), "secret-5"), ("no token at all", "secret-6")] {
        let refusal = server.login(&acme).send([report(id, 1, 1), auth(other)]).read();
        assert_eq!(refusal["event"], "error", "{refusal}");
    }
    assert_eq!(server.login(&acme).sync([]), 6);

    for token in [beta.as_str(), OPERATOR] {
        let mut seen = vec![json!(server.login(token).subscribe(json!({})).0)];
        seen.extend(history(&server, token));
        for route in ["GET /v1/queries", "GET /v1/objects", "GET /v1/map/scene", "POST /v1/search"] {
            let (status, reply) = server.ask_as(token, route, r#"{"center": [0, 0], "k": 9}"#);
            assert!(status == 200 && reply["seq"] == 0, "{route}: {reply}");
            seen.push(reply);
        }
        assert!(!json!(seen).to_string().contains("secret"), "{seen:?}");
        for route in ["/v1/objects/secret-1", "/v1/queries/secret-yard/result", "/v1/map/zone?id=secret-yard"] {
            assert_eq!(server.ask_as(token, &format!("GET {route}"), "").0, 404, "{route}");
        }
        assert_ne!(stream_of(&server, token), stream_of(&server, &acme));
        assert_eq!(server.ask_as(token, "GET /v1/queries|rangewatch-tenant: acme", "").0, 409);
    }
    for route in
        ["GET /metrics", "GET /v1/tenants", "GET /v1/tenants/acme", "PUT /v1/tenants/acme", "DELETE /v1/tenants/beta"]
    {
        assert_eq!(server.ask_as(&acme, route, "{}").0, 403, "{route}");
    }
    let log = server.into_log();
    assert!(log.contains("tenant=\"acme\"") && !log.contains(&acme), "{log}");
}

#[test]
fn each_tenant_has_its_own_clock_and_its_timers_fire_among_many() {
    let server = hosting(&folder(), "--space plane");
    let tokens: Vec<String> = (0..210).map(|n| server.add_tenant(&format!("t{n}"), json!({}))).collect();
    let zone = json!({"op": "query", "id": "zone", "rect": [0, 0, 10, 10], "dwell": 0.2});
    let clients = [0, 100, 209].map(|n| {
        server.login(&tokens[n]).send([json!({"op": "subscribe"}), zone.clone(), json!({"id": "van", "x": 1, "y": 1})])
    });
    for mut client in clients {
        let dwell = client.until("dwell").1;
        assert!((dwell["t"].as_f64().unwrap() - dwell["since"].as_f64().unwrap() - 0.2).abs() < 1e-5, "{dwell}");
    }
    let metrics = server.ask_as(OPERATOR, "GET /metrics", "").1;
    let metrics = metrics.as_str().unwrap();
    assert_eq!(metrics.matches("rangewatch_tenant_objects{").count(), 101);
    let names = ["tenants", "objects", "tenant_objects{tenant=\"t0\"}", "tenant_objects{tenant=\"(others)\"}"];
    assert_eq!(names.map(|name| metric_in(metrics, name)), [211.0, 3.0, 1.0, 2.0]);

    let server = hosting(&folder(), &format!("{REPLAY} --ttl 10s"));
    let [acme, beta] = ["acme", "beta"].map(|name| server.add_tenant(name, json!({})));
    assert_eq!(server.login(&acme).sync([zone.clone(), report("van", 1, 5)]), 1);
    server.login(&beta).sync([report("van", 1000, 5)]);
    assert_eq!(server.login(&acme).sync([]), 1, "neither has its van expired, nor has it dwelt");
}

#[test]
fn a_token_has_its_role_and_is_revoked_for_good() {
    let folder = folder();
    let server = durable(&folder, "data");
    let writer = server.add_tenant("acme", json!({}));
    let issue = |body: Json| server.ask_as(OPERATOR, "POST /v1/tenants/acme/tokens", &body.to_string());
    let [reader, phone] =
        [json!({"role": "read"}), json!({"role": "object", "object": "van"})].map(|body| issue(body).1);
    let secret = |issued: &Json| issued["token"].as_str().unwrap().to_owned();
    for wrong in [json!({"role": "admin"}), json!({"role": "object"}), json!({"role": "write", "object": "van"})] {
        assert_eq!(issue(wrong).0, 400);
    }
    let put = |server: &Server, token: &str, id: &str| {
        server.ask_as(token, &format!("PUT /v1/objects/{id}"), r#"{"x": 1, "y": 1}"#).0
    };
    assert_eq!(
        [
            put(&server, &secret(&reader), "van"),
            put(&server, &secret(&phone), "bus"),
            put(&server, &secret(&phone), "van")
        ],
        [403, 403, 200]
    );
    assert_eq!(server.ask_as(&secret(&reader), "GET /v1/webhooks", "").0, 403);
    assert_eq!(
        server.ask_as(&secret(&phone), "PATCH /v1/objects/van", r#"{"if": {}, "attrs": {}}"#).0,
        403,
        "it may not read"
    );
    let listed = server.ask_as(OPERATOR, "GET /v1/tenants/acme/tokens", "").1;
    assert!(
        listed["tokens"].as_array().unwrap().contains(&json!({"id": phone["id"], "role": "object", "object": "van"}))
    );

    let mut subscriber = server.login(&secret(&reader));
    subscriber.subscribe(json!({}));
    for (issued, status) in [(&reader, 200), (&phone, 200), (&phone, 404)] {
        let route = format!("DELETE /v1/tenants/acme/tokens/{}", issued["id"].as_str().unwrap());
        assert_eq!(server.ask_as(OPERATOR, &route, "").0, status);
    }
    assert!(subscriber.read()["message"].as_str().unwrap().contains("withdrawn") && subscriber.try_read().is_none());
    assert!(!stored_bytes(&folder).contains(&writer));
    drop(server);
    // The first start reads the log, and the second a checkpoint.
    for _ in 0..2 {
        let server = durable(&folder, "data");
        assert_eq!([put(&server, &secret(&phone), "van"), put(&server, &writer, "van")], [401, 200]);
        assert_eq!(server.terminate(), Some(0));
    }
    folder.run(&format!("serve {ANY_PORTS} {REPLAY} --data data")).exits(1).says(&["needs --token-file"]);
    assert_eq!(Server::start(&folder, "").ask("PUT /v1/tenants/acme", "{}").0, 403);
}

#[test]
fn a_deleted_tenant_leaves_no_trace_and_its_name_starts_anew() {
    let folder = folder();
    for is_killed in [false, true] {
        let mut server = durable(&folder, "data");
        let old = server.add_tenant("acme", json!({}));
        let mut client = server.login(&old);
        assert_eq!(client.sync([zone(), report("secret-van", 1, 5)]), 1);
        assert_eq!(server.ask_as(OPERATOR, "PUT /v1/tenants/acme", "{}").1["usage"]["objects"], 1);
        assert!(stored_bytes(&folder).contains("secret-van"));
        for (name, status) in [("acme", 200), ("acme", 200), ("default", 409)] {
            assert_eq!(server.ask_as(OPERATOR, &format!("DELETE /v1/tenants/{name}"), "").0, status);
        }
        assert_eq!(client.read()["event"], "error");
        let new = server.add_tenant("acme", json!({}));
        if is_killed {
            drop(server);
            server = durable(&folder, "data");
        }
        assert_eq!((server.ask_as(&old, "GET /v1/objects", "").0, server.login(&new).sync([zone()])), (401, 0));
        eventually("the folder has no trace", || !stored_bytes(&folder).contains("secret-van"));
        assert_eq!(metric_in(server.ask_as(OPERATOR, "GET /metrics", "").1.as_str().unwrap(), "objects"), 0.0);
    }
}

#[test]
fn a_copy_of_the_folder_forks_the_stream_of_every_tenant() {
    let folder = folder();
    let server = durable(&folder, "data");
    let acme = server.add_tenant("acme", json!({}));
    server.login(&acme).sync([zone(), crossing(0), crossing(1)]);
    let original = stream_of(&server, &acme);
    folder.run("backup data copy").exits(0);
    drop(server);
    assert_eq!(stream_of(&durable(&folder, "data"), &acme), original);

    let server = durable(&folder, "copy");
    let forked = stream_of(&server, &acme);
    assert_eq!(server.login(&acme).sync([crossing(7)]), 3);
    drop(server);
    let server = durable(&folder, "copy");
    assert!(forked != original && stream_of(&server, &acme) == forked);
    let resume =
        |after: u64| server.login(&acme).send([json!({"op": "subscribe", "stream": original, "after": after})]).read();
    assert_eq!([2, 3].map(|after| resume(after)["event"].clone()), ["live", "gap"]);
}

#[test]
fn a_repair_gives_no_tenant_what_was_anothers() {
    let folder = folder();
    let server = durable(&folder, "data");
    let tokens = ["first", "second", "third"].map(|name| {
        let token = server.add_tenant(name, json!({}));
        server.login(&token).sync([zone(), report(format!("van of {}", &name[1..]), 1, 5)]);
        token
    });
    assert_eq!(server.terminate(), Some(0));
    let mut bytes = fs::read(folder.path("data/checkpoint")).unwrap();
    let name = bytes.windows(6).position(|window| window == b"second").unwrap();
    bytes[name] ^= 1;
    fs::write(folder.path("data/checkpoint"), bytes).unwrap();
    assert!(folder.run("repair data --yes").exits(0).stdout.contains("3 tenants are kept"));
    let server = durable(&folder, "data");
    let members =
        tokens.map(|token| server.ask_as(&token, "POST /v1/search", r#"{"everywhere": true}"#).1["objects"].clone());
    assert_eq!(members, [json!(["van of irst"]), Json::Null, json!(["van of hird"])]);
}

#[test]
fn limits_on_objects_and_queries_hold_exactly_against_a_model() {
    for seed in seeds(6) {
        let (folder, mut rng) = (folder(), fastrand::Rng::with_seed(seed));
        let server = durable(&folder, "data");
        let token = server.add_tenant("acme", json!({"max_objects": 5, "max_queries": 3, "workers": 2}));
        let mut client = server.login(&token);
        let mut model = [(); 2].map(|()| BTreeSet::new());
        for _ in 0..40 {
            let (mut records, mut refused) = (Vec::new(), BTreeSet::new());
            for _ in 0..rng.usize(1..12) {
                let (is_query, adds, id) = (rng.u8(..3) == 0, rng.u8(..3) > 0, rng.u8(..9).to_string());
                let (present, most) = (&mut model[usize::from(is_query)], if is_query { 3 } else { 5 });
                if !adds {
                    present.remove(&id);
                } else if present.len() < most {
                    present.insert(id.clone());
                } else if !present.contains(&id) {
                    let (kind, limit) = if is_query { ("query", "max_queries") } else { ("object", "max_objects") };
                    refused.insert(format!(
                        "the {kind} {id:?} is refused, since it would pass the tenant's {limit} of {most}"
                    ));
                }
                records.push(match (is_query, adds) {
                    (true, true) => json!({"op": "query", "id": id, "everywhere": true}),
                    (true, false) => json!({"op": "cancel", "id": id}),
                    (false, true) => json!({"id": id, "x": 1, "y": 1}),
                    (false, false) => json!({"op": "remove", "id": id}),
                });
            }
            assert_eq!(client.errors_of(records).into_iter().collect::<BTreeSet<_>>(), refused);
        }
        drop(server);
        let server = durable(&folder, "data");
        for ((route, key), expected) in [("objects", "details"), ("queries", "queries")].into_iter().zip(model) {
            let page = server.ask_as(&token, &format!("GET /v1/{route}"), "").1;
            assert!(
                page[key].as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap()).eq(&expected),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn each_limit_has_a_refusal_that_names_it() {
    let server = hosting(&folder(), REPLAY);
    let set_limits = |limits: Json| server.ask_as(OPERATOR, "PUT /v1/tenants/acme", &limits.to_string());
    let token = server.add_tenant("acme", json!({"max_objects": 3, "max_queries": 2, "max_members": 4}));
    let refused = |route: &str, body: &str, status: u16, cause: &str| {
        let (given, reply) = server.ask_as(&token, route, body);
        assert!(given == status && reply.to_string().contains(cause), "{route}: {given} {reply}");
        reply
    };
    thread::scope(|scope| {
        for sender in 0..4 {
            let mut client = server.login(&token);
            scope.spawn(move || client.errors_of((0..50).map(|n| report(format!("{sender}-{n}"), 1, 5))));
        }
    });
    assert_eq!(server.ask_as(OPERATOR, "GET /v1/tenants/acme", "").1["usage"]["objects"], 3);
    let receipt = refused("POST /v1/records", "id,x,y\na,1,1\nb,1,1\n", 422, "max_objects of 3");
    assert_eq!((&receipt["accepted"], &receipt["rejected"]), (&json!(0), &json!(2)));
    refused("PUT /v1/objects/a", r#"{"x": 1, "y": 1}"#, 422, "max_objects");
    refused("GET /v1/track?id=a&lon=1&lat=1", "", 422, "max_objects");
    let three: String =
        (0..3).map(|id| format!("{}\n", json!({"op": "query", "id": id, "rect": [90, 90, 91, 91]}))).collect();
    refused("POST /v1/queries", &three, 422, "max_queries of 2");
    assert_eq!(server.ask_as(&token, "GET /v1/queries", "").1["queries"], json!([]));
    server.login(&token).sync([zone()]);
    refused("PUT /v1/queries/all", r#"{"everywhere": true}"#, 422, "the tenant's max_members");

    assert_eq!(set_limits(json!({"max_rate": 1})).1["limits"]["max_objects"], 1_000_000);
    server.login(&token).sync((0..100).map(|n| report(n, 2, 50)));
    refused("PUT /v1/objects/a", r#"{"x": 1, "y": 1}"#, 429, "max_rate of 1");
    assert_eq!(server.ask_as(&token, "GET /v1/objects", "").0, 200);
    let mut waiting = server.login(&token).send([report("late", 3, 5), json!({"op": "sync"})]);
    assert_eq!(server.ask_as(&token, "GET /v1/objects/late", "").0, 404);
    eventually("only the waiting sender is left", || {
        server.ask_as(OPERATOR, "GET /v1/tenants/acme", "").1["usage"]["connections"] == 1
    });
    set_limits(json!({"max_connections": 1}));
    assert_eq!(waiting.read()["seq"], 4, "a sender on a socket is slowed, and loses nothing");
    refused("GET /v1/objects", "", 429, "max_connections");
    assert!(server.login(&token).read()["message"].as_str().unwrap().contains("max_connections"));

    for (limits, cause) in [(json!({"max_object": 1}), "max_objects"), (json!({"max_rate": 0}), "max_rate")] {
        let (status, reply) = set_limits(limits);
        assert!(status == 400 && reply["error"].as_str().unwrap().contains(cause), "{reply}");
    }
    assert_eq!(server.ask_as(OPERATOR, "PUT /v1/tenants/a%22b", "{}").0, 400);
}

#[test]
fn a_device_pipeline_keeps_its_tenants_apart_and_within_their_limits() {
    let trace: String =
        [zone(), report("a", 1, 5), report("b", 2, 5), report("c", 3, 5)].map(|line| format!("{line}\n")).concat();
    let folder = folder().with("trace.ndjson", trace);
    let server = hosting(&folder, "--pipeline spqi --space plane --clock event");
    let token = server.add_tenant("acme", json!({"max_objects": 2}));
    fs::write(folder.path("acme"), &token).unwrap();
    folder.run(&format!("devices --connect {} --token-file acme trace.ndjson", server.address("devices")));
    let objects = |token: &str| history(&server, token).iter().map(|event| event["object"].clone()).collect::<Vec<_>>();
    assert_eq!((objects(&token), objects(OPERATOR)), (vec![json!("a"), json!("b")], Vec::new()));
}

#[test]
fn a_tenant_is_answered_while_others_flood_the_server() {
    let (folder, is_done) = (folder(), AtomicBool::new(false));
    let server = durable(&folder, "data");
    let quiet = server.add_tenant("quiet", json!({}));
    thread::scope(|scope| {
        for name in ["loud", "louder", "loudest"] {
            let (mut client, is_done) = (server.login(&server.add_tenant(name, json!({}))), &is_done);
            let flood: String = (0..5000).map(|n| format!("{}\n", json!({"id": n, "x": n % 20, "y": 5}))).collect();
            scope.spawn(move || {
                for _ in (0..2000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    std::io::Write::write_all(client.0.get_mut(), flood.as_bytes()).unwrap();
                }
                assert!(is_done.load(Ordering::Relaxed), "the flood was taken first");
            });
        }
        let mut client = server.login(&quiet).send([zone()]);
        let answers: Vec<u64> = (0..10).map(|n| client.sync([crossing(n)])).collect();
        is_done.store(true, Ordering::Relaxed);
        assert!(answers.into_iter().eq(1..=10));
    });
}

#[test]
fn where_all_retained_events_pass_their_bound_the_largest_keepers_give_way() {
    let server = hosting(&folder(), &format!("{REPLAY} --retain-bytes 20KB"));
    let send = |name: &str, limits: Json, events: u64| {
        let token = server.add_tenant(name, limits);
        let mut client = server.login(&token).send([zone()]);
        (0..events).for_each(|n| assert_eq!(client.sync([crossing(n)]), n + 1));
        token
    };
    let (small, own) = (send("small", json!({}), 5), send("own", json!({"retain_bytes": 1 << 20}), 200));
    for n in 0..8 {
        send(&format!("large{n}"), json!({}), 100);
    }
    let retained = || metric_in(server.ask_as(OPERATOR, "GET /metrics", "").1.as_str().unwrap(), "retained_events");
    let at_first = retained();
    eventually("some are dropped", || retained() < at_first || retained() < 205.0 + 8.0 * 30.0);
    assert_eq!([small, own].map(|token| history(&server, &token).len()), [5, 200]);
}

#[test]
fn of_dispatchers_who_claim_one_courier_just_one_wins() {
    let server = Server::start(&Folder::new(), "--space plane --workers 2");
    for round in 0..20 {
        let id = format!("c{round}");
        server.connect().sync([json!({"id": id, "x": 1, "y": 1, "attrs": {"free": true}})]);
        let claim = |by: usize| {
            let body = json!({"if": {"free": true}, "attrs": {"free": false, "by": by}});
            if by.is_multiple_of(2) {
                let (status, reply) = server.ask(&format!("PATCH /v1/objects/{id}"), &body.to_string());
                assert!([200, 412].contains(&status), "{reply}");
                return status == 200;
            }
            let request = json!({"op": "set", "id": id, "if": body["if"], "attrs": body["attrs"]});
            let reply = server.connect().send([request]).read();
            assert_eq!(without(&reply, "applied"), json!({"event": "set", "id": id}));
            reply["applied"] == true
        };
        let outcomes =
            thread::scope(|scope| [0, 1, 2, 3].map(|by| scope.spawn(move || claim(by))).map(|it| it.join().unwrap()));
        let winners: Vec<f64> = (0..4).filter(|&by| outcomes[by]).map(|by| by as f64).collect();
        assert_eq!(json!(winners), json!([server.ok(&format!("GET /v1/objects/{id}"), "")["attrs"]["by"]]));
    }
}

#[test]
fn a_condition_sees_the_open_step_and_is_never_ignored() {
    let server = Server::start(&Folder::new(), REPLAY);
    let claim = |id: &str, condition: Json| json!({"op": "set", "id": id, "if": condition, "attrs": {"by": 1}});
    let mut client = server.connect().send([
        json!({"id": "a", "t": 1, "x": 1, "y": 1, "attrs": {"load": 3}}),
        claim("a", json!({"load": {"gt": 3}})),
        claim("unknown", json!({})),
        claim("a", json!({"load": {"lte": 3}, "@age": {"lt": 5}})),
    ]);
    assert!(client.take(3).iter().map(|reply| &reply["applied"]).eq(&[json!(false), json!(false), json!(true)]));
    let removal = json!({"op": "remove", "id": "a", "if": {"load": 9}});
    let errors = client.errors_of([claim("a", Json::Null), claim("a", json!({"load": {"over": 1}})), removal]);
    assert!(errors.len() == 3 && errors.iter().all(|error| error.contains("\"if\"")), "{errors:?}");
    assert_eq!(server.ok("POST /v1/records", &claim("a", json!({})).to_string())["rejected"], 1);
    assert_eq!(server.ask("PUT /v1/objects/a", r#"{"if": {}, "x": 2, "y": 2}"#).0, 400);
    assert_eq!(server.ask("PATCH /v1/objects/unknown", r#"{"if": {}, "attrs": {}}"#).0, 412);
    assert_eq!(server.ok("GET /v1/objects/a", "")["attrs"], json!({"load": 3.0, "by": 1.0}));
    Folder::new().pipe("run --strict", &format!("{}\n", claim("a", json!({})))).exits(1).says(&["\"if\""]);
}
