//! Groups of servers, against real NATS servers.

#![cfg(all(feature = "cli", unix))]

mod broker_faults;
#[cfg(feature = "columnar")]
mod carried_over;
mod chaos;
mod link;
mod takeovers;

use crate::common::binary::Folder;
use crate::common::brokers::{Broker, with_nats};
use crate::common::server::{ANY_PORTS, REPLAY, Server, eventually, fetch};
use serde_json::{Value as Json, json};

const LOG: &str = "rangewatch-group-default-log";
const FILES: &str = "rangewatch-group-default-files";

/// The servers' folders lie side by side.
struct Group {
    broker: Broker,
    folder: Folder,
    flags: String,
}

impl Group {
    fn new(flags: &str) -> Group {
        Group { broker: Broker::nats(), folder: Folder::new(), flags: flags.into() }
    }

    fn replaying() -> Group {
        Group::new(&format!("{REPLAY} --lease 1s"))
    }

    fn flags_of(&self, data: &str) -> String {
        format!("--replicate nats://127.0.0.1:{} {} --data {data}", self.broker.port, self.flags)
    }

    /// Further flags may follow the name of the folder.
    fn start(&self, data: &str) -> Server {
        Server::start(&self.folder, &self.flags_of(data))
    }

    fn start_leader(&self, data: &str) -> Server {
        let server = self.start(data);
        await_lead(&server);
        server
    }

    /// The numbers of a stream's first and last message, and its bytes.
    fn extent(&self, stream: &str) -> [u64; 3] {
        let state =
            with_nats(&self.broker, async |nats| nats.get_stream(stream).await.unwrap().cached_info().state.clone());
        [state.first_sequence, state.last_sequence, state.bytes]
    }

    /// Waits until the log no longer has a message.
    fn await_cut_past(&self, sequence: u64) {
        eventually("the log is cut short", || self.extent(LOG)[0] > sequence);
    }
}

fn is_leading(http: &str) -> bool {
    fetch(http, "/readyz").is_some_and(|body| body.contains("ok"))
}

#[track_caller]
fn await_lead(server: &Server) {
    eventually("the server leads", || is_leading(server.address("http")));
}

fn stream_of(server: &Server) -> Json {
    server.connect().subscribe(json!({})).1["stream"].clone()
}

#[track_caller]
fn await_object(server: &Server, id: &str) {
    eventually("the object is there", || server.ask(&format!("GET /v1/objects/{id}"), "").0 == 200);
}

#[test]
fn flags_that_make_no_sense_in_a_group_are_refused() {
    let (folder, url) = (Folder::new(), "--replicate nats://127.0.0.1:1");
    for (flags, code, cause) in [
        (url.to_owned(), 2, "--data"),
        ("--data d --lease 2s".into(), 2, "--replicate"),
        (format!("{url} --data d --stdin"), 2, "--stdin"),
        (format!("{url} --data d --group a.b"), 2, "letters"),
        (format!("{url} --data d --lease 0s"), 2, "100ms"),
        ("--data d --replicate nats://me:secret@127.0.0.1:1".into(), 2, "--nats-password-file"),
        (format!("{url} --data d --nats-token-file none"), 1, "none"),
        (format!("{url} --data d --pipeline spqi"), 1, "without devices"),
    ] {
        folder.run(&format!("serve {ANY_PORTS} {flags}")).exits(code).says(&[cause]);
    }
}
