//! What a successor has besides objects and queries, whether it has followed the log or fetched a snapshot.

use super::{Group, LOG, await_lead};
use crate::common::brokers::{free_port, with_nats};
use crate::common::receiver::{Receiver, SECRET};
use crate::common::server::{OPERATOR, REPLAY, Server, crossing, eventually, report, zone};
use async_nats::jetstream::stream;
use serde_json::json;
use std::path::Path;

fn mentions(folder: &Path, text: &str) -> bool {
    std::fs::read_dir(folder).into_iter().flatten().flatten().any(|entry| {
        let has_it = |bytes: Vec<u8>| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        mentions(&entry.path(), text) || std::fs::read(entry.path()).is_ok_and(has_it)
    })
}

#[test]
#[ignore = "needs nats-server"]
fn tenants_tokens_history_erasures_and_undelivered_events_carry_over() {
    for follows_all_along in [true, false] {
        let port = free_port();
        let mut group =
            Group::new(&format!("{REPLAY} --lease 1s --token-file tokens --retain 3 --allow-webhook 127.0.0.1:{port}"));
        group.folder = group.folder.with("tokens", OPERATOR);
        let leader = group.start_leader("a");
        let standby = follows_all_along.then(|| group.start("b"));

        let [acme, doomed] = ["acme", "doomed-tenant"].map(|name| leader.add_tenant(name, json!({"max_objects": 500})));
        let revoked = leader.ask_as(OPERATOR, "POST /v1/tenants/acme/tokens", r#"{"role": "read"}"#).1;
        let hook = json!({"url": format!("http://127.0.0.1:{port}/"), "secret": SECRET});
        assert_eq!(leader.ask_as(&acme, "PUT /v1/webhooks/billing", &hook.to_string()).0, 200);
        let mut client = leader.login(&acme);
        client.sync([zone(), crossing(0), crossing(1)]);
        Receiver::on(port).take_ids(2);
        eventually("it is delivered", || leader.ask_as(&acme, "GET /v1/webhooks/billing", "").1["delivered"] == 2);
        for n in 2..20 {
            client.sync([crossing(n)]);
        }
        client.sync([report("0", 30, 6), report("secret-van", 31, 20)]);
        leader.login(&doomed).sync([report("secret-bus", 1, 5)]);
        let [_, last, _] = group.extent(LOG);
        assert_eq!(leader.ask_as(&acme, "DELETE /v1/objects/secret-van?purge=true", "").0, 200);
        let revocation = format!("DELETE /v1/tenants/acme/tokens/{}", revoked["id"].as_str().unwrap());
        for head in ["DELETE /v1/tenants/doomed-tenant", &revocation] {
            assert_eq!(leader.ask_as(OPERATOR, head, "").0, 200);
        }
        group.await_cut_past(last);
        drop(leader);

        let next = standby.unwrap_or_else(|| group.start("b"));
        await_lead(&next);
        for token in [&doomed, revoked["token"].as_str().unwrap()] {
            assert_eq!(next.ask_as(token, "GET /v1/objects", "").0, 401);
        }
        assert_eq!(next.ask_as(OPERATOR, "GET /v1/tenants/acme", "").1["limits"]["max_objects"], 500);
        let points = |id: &str| {
            next.ask_as(&acme, &format!("GET /v1/objects/{id}/track"), "").1["points"].as_array().map_or(0, Vec::len)
        };
        assert_eq!([points("0"), points("secret-van")], [2, 0]);
        let stream = next.login(&acme).subscribe(json!({})).1["stream"].as_str().unwrap().to_owned();
        assert_eq!(Receiver::on(port).take_ids(18), (3..=20).map(|seq| format!("{stream}:{seq}")).collect::<Vec<_>>());
        eventually("no trace is left", || !mentions(&group.folder.path("b"), "secret-"));
    }
}

#[test]
#[ignore = "needs nats-server"]
fn only_the_leader_runs_connectors_and_the_next_goes_on_from_their_places() {
    let mut group = Group::new(&format!("{REPLAY} --lease 1s --config config.toml --queries zone.ndjson"));
    let (port, nats) = (free_port(), group.broker.port);
    let config = format!(
        "[connectors.in]\nkind = 'nats-in'\nurl = 'nats://127.0.0.1:{nats}'\nstream = 'fleet'\nsubject = 'fleet'\n\
        [connectors.out]\nkind = 'webhook'\nurl = 'http://127.0.0.1:{port}/'\nsecret_file = 'secret'"
    );
    group.folder =
        group.folder.with("config.toml", config).with("secret", SECRET).with("zone.ndjson", zone().to_string());
    let publish = |reports: std::ops::Range<u64>| {
        with_nats(&group.broker, async |nats| {
            nats.get_or_create_stream(stream::Config { name: "fleet".into(), ..Default::default() }).await.unwrap();
            for n in reports {
                // With no time, a report that was applied twice would not be stale.
                let undated = json!({"id": "van", "x": 5 + n % 2 * 20, "y": 5});
                nats.publish("fleet", undated.to_string().into()).await.unwrap().await.unwrap();
            }
        })
    };
    let receiver = Receiver::on(port);
    let seqs = |count| receiver.take_ids(count).iter().map(|id| id[17..].parse().unwrap()).collect::<Vec<u64>>();
    publish(0..5);
    let mut leader: Server = group.start_leader("a");
    for (turn, data) in (1..4).zip(["b", "a", "c"]) {
        let standby = group.start(data);
        assert_eq!(seqs(5), (5 * turn - 4..=5 * turn).collect::<Vec<_>>());
        eventually("it is delivered", || leader.metric("connector_messages_total{connector=\"out\"}") == 5.0);
        assert!(!standby.ok("GET /metrics", "").as_str().unwrap().contains("connector=\""));
        assert_eq!(leader.terminate(), Some(0));
        publish(5 * turn..5 * turn + 5);
        leader = standby;
    }
    assert_eq!(seqs(5), [16, 17, 18, 19, 20]);
    assert_eq!(leader.connect().sync([]), 20);
}
