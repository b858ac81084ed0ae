//! Against librdkafka, which is another implementation of the protocol: its mock broker, and its client `kcat`.

use super::login::guarded_cluster;
use super::session::{Login, PASSWORD, USER};
use super::{await_events, folder};
use crate::common::binary::Folder;
use crate::common::server::{Process, REPLAY, crossing, eventually};
use crate::connectors::{assert_crossings, durable, metric, serve};
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

/// It has three brokers, and gives each topic four partitions.
struct MockKafka {
    port: u16,
    _process: Process,
}

impl MockKafka {
    fn start() -> MockKafka {
        // The brokers listen on loopback, in place of the one that `-b` names, while this producer waits for input.
        let mut command = Command::new("kcat");
        command.args(["-b", "127.0.0.1:1", "-X", "test.mock.num.brokers=3", "-P", "-t", "unused"]);
        let mut process = Process(command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("kcat starts"));
        let mut notice = String::new();
        BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut notice).unwrap();
        let port = notice.trim().rsplit_once("127.0.0.1:").and_then(|(_, port)| port.parse().ok());
        MockKafka { port: port.unwrap_or_else(|| panic!("{notice}")), _process: process }
    }
}

/// Runs `kcat` to its end, and gives what it printed. `flags` has `|` between its words.
fn kcat(port: u16, flags: &str, input: &str) -> String {
    let mut command = Command::new("kcat");
    command.args(["-b", &format!("127.0.0.1:{port}")]).args(flags.split('|'));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("kcat starts");
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "kcat {flags}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs kcat"]
fn every_compression_is_read_and_merged() {
    let mock = MockKafka::start();
    for (index, codec) in ["none", "gzip", "snappy", "lz4", "zstd"].into_iter().enumerate() {
        let numbers = if index < 4 { (index as u64..4000).step_by(4) } else { (4000..5000).step_by(1) };
        let lines: String = numbers.map(|n| format!("{}\n", crossing(n))).collect();
        kcat(mock.port, &format!("-P|-t|t|-p|{}|-z|{codec}|-H|name=value", index % 4), &lines);
    }
    let server = durable(&folder("kafka-in", mock.port, ""));
    await_events(&server, 5000);
    assert_crossings(&server.events(0, 5000), 5000);
    assert_eq!(metric(&server, "rejected_total", "c"), 0.0);
}

#[test]
#[ignore = "needs kcat"]
fn events_go_to_the_partitions_that_other_producers_give_their_keys() {
    let mock = MockKafka::start();
    let server = serve(&folder("kafka-out", mock.port, ""), REPLAY);
    let ids: Vec<String> = (1..30).map(|length| "zoné".chars().cycle().skip(1).take(length).collect()).collect();
    let zones = ids.iter().map(|id| json!({"op": "query", "id": id, "rect": [0, 0, 10, 10]}));
    assert_eq!(server.connect().sync(zones.chain([crossing(0)])), 30);
    eventually("all is delivered", || metric(&server, "messages_total", "c") == 30.0);

    let read = |topic| kcat(mock.port, &format!("-C|-t|{topic}|-e|-q|-X|check.crcs=true|-f|%p %k %s\n"), "");
    let (ours, mut keyed) = (read("t"), String::new());
    for line in ours.lines() {
        let [_, key, value] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        assert_eq!(value.parse::<Json>().unwrap()["query"], key);
        keyed += &format!("{key}~{value}\n");
    }
    kcat(mock.port, "-P|-t|theirs|-K|~|-X|partitioner=murmur2", &keyed);
    let sorted = |text: &str| text.lines().map(String::from).collect::<std::collections::BTreeSet<_>>();
    assert_eq!((sorted(&ours).len(), sorted(&ours)), (30, sorted(&read("theirs"))));
}

#[test]
#[ignore = "needs kcat"]
fn the_simulated_cluster_has_the_logins_and_transactions_that_kcat_expects() {
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        let (cluster, folder) = guarded_cluster(Login { mechanism, lifetime: None });
        cluster.with(|state| {
            let log = &mut state.partitions[0];
            for (value, commits) in [("aborted", false), ("committed", true), ("aborted", false)] {
                log.write_in_transaction(7, [value]);
                log.write(["plain"]);
                log.end_transaction(7, commits);
            }
        });
        let flags = format!(
            "-C|-t|t|-p|0|-e|-q|-X|security.protocol=sasl_ssl|-X|ssl.ca.location={}|-X|sasl.mechanism={mechanism}|\
             -X|sasl.username={USER}|-X|sasl.password={PASSWORD}|-X|ssl.endpoint.identification.algorithm=none",
            folder.path("own.pem").display()
        );
        assert_eq!(kcat(cluster.port, &flags, ""), "plain\ncommitted\nplain\nplain\n");
    }
}

#[test]
#[ignore = "needs kcat"]
fn the_benchmark_finds_the_same_events_both_ways() {
    let run = Folder::new().run("bench kafka --reports 3000 --trials 1").exits(0);
    assert_eq!(run.stdout.lines().filter(|line| line.contains("| 4 |")).count(), 3, "{}", run.stdout);
}
