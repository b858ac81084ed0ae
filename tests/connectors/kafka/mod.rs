//! Kafka in and out, against the mock in `kcat`, and against a simulated cluster for what that mock does not have.

mod cluster;
mod inbound;
mod kcat;
mod login;
mod outbound;
mod partition_log;
mod session;

use super::one_connector;
use crate::common::binary::Folder;
use crate::common::server::{Server, eventually, zone};

/// A folder whose config has the connector `c` on the topic `t`, and the query of [`zone`].
fn folder(kind: &str, port: u16, more: &str) -> Folder {
    let connector = one_connector(kind, port, &format!("topic = 't'\n{more}"));
    let table = std::fs::read_to_string(connector.path("config.toml")).unwrap();
    connector.with("zone.json", zone().to_string()).with("config.toml", format!("queries = ['zone.json']\n{table}"))
}

/// Waits for that many events, and fails if there are more.
#[track_caller]
fn await_events(server: &Server, count: u64) {
    let mut client = server.connect();
    eventually("the events have come", || client.sync([]) >= count);
    assert_eq!(client.sync([]), count);
}
