//! Webhooks, against a receiver that checks their signatures.

use super::{assert_crossings, back_up_five_events, durable, metric, note, restore, serve, stream_of};
use crate::common::binary::Folder;
use crate::common::brokers::free_port;
use crate::common::receiver::{Receiver, SECRET};
use crate::common::server::{OPERATOR, REPLAY, Server, crossing, eventually, zone};
use serde_json::{Value as Json, json};
use std::io::Write;

fn webhook_config(port: u16, more: &str) -> Folder {
    let config = format!(
        "[connectors.hook]\nkind = 'webhook'\nurl = 'http://127.0.0.1:{port}/in'\nsecret_file = 'secret'\n{more}"
    );
    Folder::new().with("secret", format!("# for the billing service\n{SECRET}\n")).with("config.toml", config)
}

#[test]
fn a_webhook_is_retried_in_order_and_goes_on_after_a_restart() {
    let port = free_port();
    let (folder, receiver, mut seen) = (webhook_config(port, "batch = 40"), Receiver::on(port), Vec::new());
    let server = durable(&folder);
    server.connect().sync([zone()].into_iter().chain((0..100).map(crossing)));
    let refused = receiver.answer("500 Oops");
    assert_eq!(receiver.answer("302 Found\r\nlocation: /elsewhere"), refused);
    assert_eq!(receiver.answer("204 No Content"), refused);
    refused.into_iter().for_each(|event| note(&mut seen, event));
    eventually("the cursor is stored", || {
        std::fs::read_to_string(folder.path("data/cursors/hook")).unwrap().ends_with(&format!(":{}\n", seen.len()))
    });

    drop(receiver);
    assert_eq!(server.connect().sync((100..300).map(crossing)), 300, "a sink that is down holds nobody up");
    eventually("the lag shows", || metric(&server, "lag_events", "hook") == (300 - seen.len()) as f64);
    drop(server);
    let (receiver, _server) = (Receiver::on(port), durable(&folder));
    while seen.len() < 300 {
        let batch = receiver.answer("200 OK");
        assert!(batch.len() <= 40 && batch[0]["seq"] == seen.len() + 1);
        seen.extend(batch);
    }
    assert_crossings(&seen, 300);
}

#[test]
fn a_webhook_that_finds_a_body_too_large_gets_halves_and_then_a_gap() {
    let port = free_port();
    let (folder, receiver) = (webhook_config(port, ""), Receiver::on(port));
    let server = durable(&folder);
    server.connect().sync([zone()]);
    server.connect().sync((0..4).map(|id| json!({"id": id, "t": 1, "x": 5, "y": 5})));
    let sizes = ["413 Too Large"; 3].map(|status| receiver.answer(status).len());
    assert_eq!(sizes, [4, 2, 1]);
    assert_eq!(receiver.answer("200 OK"), [json!({"event": "gap", "from": 1, "to": 1, "cause": "too_large"})]);
    assert_eq!(receiver.answer("200 OK")[0]["seq"], 2);
}

#[test]
fn a_sink_with_a_prefix_gets_only_the_events_of_those_queries() {
    let port = free_port();
    let (folder, receiver) = (webhook_config(port, "prefix = 'acme-'"), Receiver::on(port));
    let server = durable(&folder);
    let zones = ["acme", "acme-yard", "other-acme-yard"].map(|id| {
        let mut zone = zone();
        zone["id"] = id.into();
        zone
    });
    assert_eq!(server.connect().sync(zones.into_iter().chain((0..10).map(crossing))), 30);
    let mut seen = Vec::new();
    while seen.len() < 10 {
        seen.extend(receiver.answer("200 OK"));
    }
    assert!(seen.len() == 10 && seen.iter().all(|event| event["query"] == "acme-yard"), "{seen:?}");
}

#[test]
fn a_webhook_that_was_down_too_long_is_told_of_the_gap() {
    let port = free_port();
    let folder = webhook_config(port, "queries = ['zone']");
    let server = serve(&folder, &format!("{REPLAY} --retain 20"));
    let mut sender = server.connect();
    sender.sync([zone(), crossing(0)]);
    eventually("it has failed", || metric(&server, "failures_total", "hook") > 0.0);
    (0..10).for_each(|burst| assert!(sender.sync((1..=10).map(|n| crossing(burst * 10 + n))) > 0));
    let receiver = Receiver::on(port);
    assert_eq!(receiver.answer("200 OK").len(), 1);
    let rest = receiver.answer("200 OK");
    assert_eq!(rest[0], json!({"event": "gap", "from": 2, "to": 81}));
    assert!(rest[1..].iter().map(|event| event["seq"].as_u64().unwrap()).eq(82..=101));
    eventually("the gap is counted", || metric(&server, "gap_events_total", "hook") == 80.0);

    let last =
        sender.sync([json!({"op": "query", "id": "other", "rect": [0, 0, 10, 3]}), json!({"id": "a", "x": 1, "y": 1})]);
    let batch = receiver.answer("200 OK");
    assert!(last == 103 && batch.len() == 1 && batch[0]["query"] == "zone", "{batch:?}");
}

#[test]
fn an_event_keeps_its_stream_after_a_restore() {
    let port = free_port();
    let folder = webhook_config(port, "");
    let earlier = back_up_five_events(&folder);
    let (server, ids) = restore(&folder, &earlier);
    // After a restart all eight wait at once, and would fit in one batch.
    assert_eq!(server.terminate(), Some(0));
    let (receiver, _server) = (Receiver::on(port), serve(&folder, &format!("{REPLAY} --data copy")));
    assert_eq!(receiver.take_ids(8), ids);
}

#[test]
fn a_sink_keeps_its_place_if_a_restored_server_is_killed_before_its_first_record() {
    let port = free_port();
    let folder = webhook_config(port, "");
    let earlier = back_up_five_events(&folder);
    let (receiver, server) = (Receiver::on(port), serve(&folder, &format!("{REPLAY} --data copy")));
    receiver.take_ids(5);
    eventually("the cursor is stored", || {
        std::fs::read_to_string(folder.path("copy/cursors/hook")).unwrap().ends_with(":5\n")
    });
    drop(server);
    let (_server, ids) = restore(&folder, &earlier);
    assert_eq!(receiver.take_ids(3), ids[5..]);
}

#[test]
fn a_gap_ends_at_a_fork() {
    let port = free_port();
    let folder = webhook_config(port, "");
    let earlier = back_up_five_events(&folder);
    let (server, _) = restore(&folder, &earlier);
    let later = stream_of(&server);
    server.connect().sync([crossing(8)]);
    drop(server);
    let (receiver, _server) =
        (Receiver::on(port), serve(&folder, &format!("{REPLAY} --data copy --retain 1 --history off")));
    assert_eq!(receiver.take_ids(3), [format!("{earlier}:1-5"), format!("{later}:6-8"), format!("{later}:9")]);
}

#[test]
fn an_event_keeps_its_stream_after_a_torn_write() {
    let port = free_port();
    let folder = webhook_config(port, "");
    let earlier = back_up_five_events(&folder);
    let mut log = std::fs::File::options().append(true).open(folder.path("data/log-00000001")).unwrap();
    log.write_all(&[7; 3]).unwrap();
    let (receiver, server) = (Receiver::on(port), durable(&folder));
    assert_ne!(stream_of(&server), earlier);
    assert_eq!(receiver.take_ids(5), [1, 2, 3, 4, 5].map(|seq| format!("{earlier}:{seq}")));
}

#[test]
fn a_sink_keeps_its_place_when_a_checkpoint_is_repaired() {
    let port = free_port();
    let (folder, receiver) = (webhook_config(port, ""), Receiver::on(port));
    let server = durable(&folder);
    server.connect().sync([zone(), crossing(0)]);
    receiver.take_ids(1);
    assert_eq!(server.terminate(), Some(0));
    let server = durable(&folder);
    let earlier = stream_of(&server);
    drop(receiver);
    server.connect().sync([crossing(1)]);
    drop(server);

    let mut checkpoint = std::fs::read(folder.path("data/checkpoint")).unwrap();
    *checkpoint.last_mut().unwrap() ^= 1;
    let folder = folder.with("data/checkpoint", checkpoint);
    assert!(folder.run("repair data --yes").exits(0).stdout.contains("checkpoint is damaged"));
    let (receiver, server) = (Receiver::on(port), durable(&folder));
    assert_eq!(receiver.take_ids(1), [format!("{earlier}:2")]);
    let mut subscriber = server.connect().send([json!({"op": "subscribe", "after": 1, "stream": earlier})]);
    assert_eq!(subscriber.read()["event"], "gap", "its answers may be wrong");
}

fn hosting(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("{REPLAY} --data data --token-file token {flags}"))
}

#[test]
fn a_tenants_webhook_shows_its_state_and_keeps_its_place_through_changes_and_kills() {
    let (port, folder) = (free_port(), Folder::new().with("token", OPERATOR));
    let (receiver, flags) = (Receiver::on(port), format!("--retain 50 --allow-webhook 127.0.0.1:{port}"));
    let server = hosting(&folder, &flags);
    let [acme, beta] = ["acme", "beta"].map(|name| server.add_tenant(name, json!({})));
    let settings = |batch: u64| {
        json!({"url": format!("http://127.0.0.1:{port}/in"), "secret": SECRET, "batch": batch}).to_string()
    };
    let state = |server: &Server| server.ask_as(&acme, "GET /v1/webhooks/billing", "").1;
    let times = |events: Vec<Json>| events.iter().map(|event| event["t"].as_u64().unwrap()).collect::<Vec<_>>();

    server.login(&acme).sync([zone(), crossing(0)]);
    let (status, made) = server.ask_as(&acme, "PUT /v1/webhooks/billing", &settings(1));
    assert!(status == 200 && made["delivered"] == 1 && !made.to_string().contains(SECRET), "{made}");
    assert_eq!(server.ask_as(&beta, "GET /v1/webhooks", "").1, json!({"webhooks": []}));
    server.login(&acme).sync((1..5).map(crossing));
    assert_eq!(times(receiver.answer("200 OK")), [1]);
    receiver.answer("503 Service Unavailable");
    drop(receiver);
    eventually("the failure shows", || state(&server)["failing"] == true);
    let failing = state(&server);
    assert!(failing["delivered"] == 2 && failing["waiting"] == 3 && failing["last_error"].is_string(), "{failing}");

    let mut neighbour = server.login(&beta).send([zone()]);
    (0..200).for_each(|n| assert_eq!(neighbour.sync([crossing(n)]), n + 1));
    assert_eq!(server.ask_as(&acme, "PUT /v1/webhooks/billing", &settings(9)).1["delivered"], 2);
    drop(server);
    let (receiver, server) = (Receiver::on(port), hosting(&folder, &flags));
    assert_eq!(times(receiver.answer("200 OK")), [2, 3, 4]);
    eventually("it has caught up", || state(&server)["waiting"] == 0);

    assert_eq!(server.terminate(), Some(0));
    let server = hosting(&folder, "");
    eventually("it may no longer call", || {
        state(&server)["last_error"].as_str().is_some_and(|it| it.contains("not a public"))
    });
    assert_eq!(server.ask_as(&beta, "DELETE /v1/webhooks/billing", "").0, 200);
    assert_eq!(state(&server)["id"], "billing");
    assert_eq!(server.ask_as(OPERATOR, "DELETE /v1/tenants/acme", "").0, 200);
    eventually("its cursor is gone", || std::fs::read_dir(folder.path("data/cursors")).unwrap().count() == 0);
}

#[test]
fn a_tenant_can_neither_call_this_machine_nor_name_its_files() {
    let (port, folder) = (free_port(), Folder::new().with("token", OPERATOR));
    let server = hosting(&folder, &format!("--allow-webhook 127.0.0.1:{port}"));
    let acme = server.add_tenant("acme", json!({}));
    let (allowed, own) = (format!("http://127.0.0.1:{port}/"), format!("http://{}/", server.address("http")));
    for (settings, cause) in [
        (json!({"url": own, "secret": SECRET}), "not a public"),
        (json!({"url": format!("http://localhost:{port}/"), "secret": SECRET}), "not a public"),
        (
            json!({"url": format!("http://127.0.0.1:{port}@{}/", server.address("http")), "secret": SECRET}),
            "not a public",
        ),
        (json!({"url": "file:///token", "secret": SECRET}), "url"),
        (json!({"url": allowed, "secret_file": "token"}), "secret_file"),
        (json!({"url": allowed, "secret": SECRET, "ca_file": "token"}), "ca_file"),
        (json!({"url": allowed, "secret": SECRET, "ca": "token"}), "PEM"),
        (json!({"url": allowed, "secret": "short"}), "16 bytes"),
    ] {
        let (status, reply) = server.ask_as(&acme, "PUT /v1/webhooks/w", &settings.to_string());
        assert!(status == 400 && reply["error"].as_str().unwrap().contains(cause), "{settings}: {reply}");
    }
    let settings = json!({"url": allowed, "secret": SECRET}).to_string();
    assert_eq!(server.ask_as(&acme, "PUT /v1/webhooks/..%2Fcheckpoint", &settings).0, 400);
    let statuses: Vec<u16> =
        (0..33).map(|n| server.ask_as(&acme, &format!("PUT /v1/webhooks/w{n}"), &settings).0).collect();
    assert_eq!(statuses[31..], [200, 422]);
}

#[test]
fn a_connector_serves_the_tenant_that_it_names() {
    let port = free_port();
    let (folder, receiver) = (webhook_config(port, "tenant = 'acme'").with("token", OPERATOR), Receiver::on(port));
    folder.run("serve --config config.toml --tcp 0 --http 0").exits(1).says(&["needs --token-file"]);
    let server = hosting(&folder, "--config config.toml");
    server.login(OPERATOR).sync([zone(), crossing(1)]);
    server.login(&server.add_tenant("acme", json!({}))).sync([zone(), crossing(2)]);
    assert!(receiver.answer("200 OK").iter().map(|event| &event["t"]).eq([2].map(Json::from).iter()));
    assert_eq!(server.ask_as(OPERATOR, "DELETE /v1/tenants/acme", "").0, 409);
}

#[test]
#[cfg(feature = "columnar")]
fn undelivered_events_wait_on_disk_through_kills_and_a_purge_reaches_them_there() {
    let port = free_port();
    let (folder, flags) = (webhook_config(port, ""), format!("{REPLAY} --data data --retain 5 --checkpoint-after 2KB"));
    for part in 0..4 {
        let server = serve(&folder, &flags);
        let mut client = server.connect().send([zone()]);
        (60 * part..60 * part + 60).for_each(|n| assert_eq!(client.sync([crossing(n)]), n + 1));
        if part == 2 {
            assert_eq!(server.terminate(), Some(0));
        }
    }
    let server = serve(&folder, &flags);
    assert_eq!(server.ok("DELETE /v1/objects/7?purge=true", "")["seq"], 241);
    let (receiver, mut seen) = (Receiver::on(port), Vec::new());
    while seen.len() < 241 {
        receiver.answer("200 OK").into_iter().for_each(|event| note(&mut seen, event));
    }
    for (n, event) in (0..).zip(&seen) {
        let expected = if n % 101 == 7 || n == 240 { json!("erased") } else { json!(n) };
        assert_eq!(*event.get("t").unwrap_or(&event["event"]), expected);
    }
    eventually("the files are gone", || std::fs::read_dir(folder.path("data/undelivered")).unwrap().count() == 0);
}
