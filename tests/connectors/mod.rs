//! Kafka, MQTT, NATS and webhooks, against brokers and a real receiver. Each is restarted in mid-stream.

#![cfg(feature = "cli")]

#[cfg(feature = "kafka")]
mod kafka;
mod mqtt;
mod nats;
mod webhook;

use crate::common::binary::Folder;
use crate::common::server::{ANY_PORTS, REPLAY, Server, crossing, eventually, zone};
use serde_json::{Value as Json, json};

fn serve(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("--config config.toml {flags}"))
}

fn durable(folder: &Folder) -> Server {
    serve(folder, &format!("{REPLAY} --data data"))
}

fn metric(server: &Server, name: &str, connector: &str) -> f64 {
    server.metric(&format!("connector_{name}{{connector=\"{connector}\"}}"))
}

fn await_up(server: &Server, connectors: &[&str]) {
    eventually("the connectors are up", || connectors.iter().all(|name| metric(server, "up", name) == 1.0));
}

/// An event that comes again must be the same, and a new one the next.
fn note(seen: &mut Vec<Json>, event: Json) {
    let index = event["seq"].as_u64().unwrap() as usize - 1;
    if index < seen.len() {
        assert_eq!(seen[index], event);
    } else {
        assert_eq!(index, seen.len(), "{event}");
        seen.push(event);
    }
}

#[track_caller]
fn assert_crossings(events: &[Json], count: u64) {
    let found: Vec<_> = events.iter().map(|event| (event["seq"].clone(), event["t"].clone())).collect();
    assert_eq!(found, (0..count).map(|n| (json!(n + 1), json!(n))).collect::<Vec<_>>());
}

/// Leaves a folder `copy` with the events 1 to 5, which the sink has not confirmed, and gives their stream.
fn back_up_five_events(folder: &Folder) -> String {
    let server = durable(folder);
    let mut client = server.connect();
    client.sync([zone()]);
    (0..5).for_each(|n| assert_eq!(client.sync([crossing(n)]), n + 1));
    folder.run("backup data copy").exits(0);
    stream_of(&server)
}

fn stream_of(server: &Server) -> String {
    server.connect().subscribe(json!({})).1["stream"].as_str().unwrap().into()
}

/// Starts on the copy, and adds the events 6 to 8. It also gives `STREAM:SEQ` of all eight.
fn restore(folder: &Folder, earlier: &str) -> (Server, Vec<String>) {
    let server = serve(folder, &format!("{REPLAY} --data copy"));
    assert_eq!(server.connect().sync((5..8).map(crossing)), 8);
    let later = stream_of(&server);
    assert_ne!(earlier, later);
    (server, (1..=8).map(|seq| format!("{}:{seq}", if seq <= 5 { earlier } else { &later })).collect())
}

fn one_connector(kind: &str, port: u16, more: &str) -> Folder {
    let (scheme, _) = kind.split_once('-').unwrap();
    Folder::new()
        .with("config.toml", format!("[connectors.c]\nkind = '{kind}'\nurl = '{scheme}://127.0.0.1:{port}'\n{more}"))
}

#[test]
fn bad_certificates_are_an_error_that_names_them() {
    let table = "[connectors.c]\nkind = 'mqtt-in'\nurl = 'mqtts://127.0.0.1:1'\ntopic = 't'\n";
    let broken = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    for pem in ["no certificate", broken] {
        let folder = Folder::new().with("ca.pem", pem).with("config.toml", format!("{table}ca_file = 'ca.pem'"));
        folder.run(&format!("serve {ANY_PORTS} --config config.toml")).exits(1).says(&["ca.pem", "no valid PEM"]);
    }
    let folder = Folder::new().with("config.toml", table);
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_rangewatch"));
    command.arg("validate").arg(folder.path("config.toml"));
    let output = command.env("SSL_CERT_FILE", folder.path("none.pem")).env_remove("SSL_CERT_DIR").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && said.contains("no root certificates"), "{said}");
}

#[test]
fn every_faulty_connector_is_named() {
    let config = "[connectors]\na = {kind = 'mqtt'}\nb = {kind = 'mqtt-in', url = 'mqtt://127.0.0.1', topik = 't'}\n\
        c = {kind = 'mqtt-out', url = 'mqtt://127.0.0.1', topic = 't/#'}\n'd\"' = {kind = 'webhook'}\n\
        e = {kind = 'webhook', url = 'http://127.0.0.1', secret_file = 'none'}\nf = {kind = 'nats-in', url = 'nats://127.0.0.1'}\n\
        g = {kind = 'mqtt-out', url = 'mqtt://127.0.0.1', topic = 't', batch = 0}";
    let run =
        Folder::new().with("config.toml", config).run(&format!("serve {ANY_PORTS} --config config.toml")).exits(1);
    let run = run.says(&["\"a\"", "mqtt-in"]).says(&["\"b\"", "topik", "\"topic\""]).says(&["\"c\"", "wildcards"]);
    let run = run.says(&["\"g\"", "\"batch\": invalid value"]);
    run.says(&["\"d", "letters"]).says(&["\"e\"", "none"]).says(&["\"f\"", "\"stream\" is missing"]);
}

#[test]
#[cfg(not(feature = "kafka"))]
fn a_build_without_kafka_refuses_its_connectors_by_name() {
    for kind in ["kafka-in", "kafka-out"] {
        let folder = one_connector(kind, 9092, "topic = 't'");
        folder.run("validate config.toml").exits(1).says(&["\"c\"", kind, "the feature `kafka`"]);
    }
}
