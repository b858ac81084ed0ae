//! `rangewatch generate`, and what `run` makes of its output.

#![cfg(feature = "cli")]

use crate::common::binary::{Folder, Run};
use crate::common::check::{Positions, compare};
use crate::common::scenario::Scenario;
use rangewatch::Space;
use std::io::{BufRead, BufReader, Read, Write};
use std::{net::TcpListener, thread};

const WORLD: &str = "generate --objects 60 --size 1500 --rounds 5 --queries 12 --owners 2 --dwell 2s \
                     --kinds rect,circle,polygon,follow,each,nearest,follow-nearest,each-nearest";

#[test]
fn a_workload_gives_the_oracles_events() {
    let folder =
        Folder::new().with("nodes", "0 0 0\n1 9 0\n2 9 7\n3 2 6\n").with("edges", "0 0 1\n1 1 2\n2 2 3\n3 3 1\n");
    for (space, flags) in [("plane", "--nodes nodes --edges edges --ticks"), ("geo", "--center 180,0 --timing feed")] {
        let workload = folder.run(&format!("{WORLD} --churn 0.2 --space {space} {flags}")).exits(0);
        let run = folder.pipe(&format!("run --strict --linger off --space {space}"), &workload.stdout).exits(0);
        let space = if space == "geo" { Space::Geo } else { Space::Plane };
        let Scenario { records, outcome, .. } = Scenario::of(space, None, workload.lines());
        assert!(outcome.positions == 300 && outcome.facts().count() > 100);
        assert_eq!(compare(&records, &outcome, &run.events(space), Positions::Checked), Ok(()));
    }
}

#[test]
fn every_format_gives_the_same_events() {
    let folder = Folder::new();
    let events = |file: &str, generate_flags: &str, run_flags: &str| {
        folder.run(&format!("{WORLD} --to {file} {generate_flags}")).exits(0);
        folder.run(&format!("run --strict {file} {run_flags}")).exits(0).stdout
    };
    let reference = events("all.ndjson", "", "--format ndjson");
    assert!(reference.lines().count() > 100);
    assert!(events("all.msgpack", "", "--format msgpack") == reference);
    assert!(events("some.csv", "--queries-to queries.ndjson", "--format csv --queries queries.ndjson") == reference);
}

#[test]
fn a_socket_gets_the_same_bytes_and_its_reply_is_shown() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap();
    let server = thread::spawn(move || {
        let (mut socket, mut received) = (listener.accept().unwrap().0, String::new());
        socket.write_all(b"a complaint\n").unwrap();
        socket.read_to_string(&mut received).unwrap();
        received
    });
    folder.run(&format!("{WORLD} --connect {address} --rate 5000")).exits(0).says(&["a complaint"]);
    assert_eq!(server.join().unwrap(), folder.run(WORLD).stdout);
}

#[test]
fn an_endless_workload_ends_with_its_reader_but_a_lost_server_is_a_failure() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut child = folder.spawn("generate --rounds 0");
    assert_eq!(BufReader::new(child.stdout.take().unwrap()).lines().take(500).count(), 500);
    assert_eq!(Run::wait_for(child).exits(0).stderr, "");

    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || drop(listener.accept()));
    folder.run(&format!("generate --rounds 0 --connect {address}")).exits(1).says(&[&address]);
}

#[test]
fn what_cannot_be_written_is_refused_or_mentioned() {
    let folder = Folder::new().with("nodes", "0 0 0\n1 1\n").with("edges", "");
    folder.run("generate --format csv --churn 0.5").exits(2).says(&["CSV", "--churn"]);
    folder.run("generate --format csv --objects 1").exits(0).says(&["--queries-to"]);
    folder.run("generate --nodes nodes --edges edges").exits(1).says(&["nodes:2"]);
    folder.run("generate --to no/such/folder").exits(1).says(&["no/such/folder"]);
}
