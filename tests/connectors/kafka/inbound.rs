//! Records from the simulated cluster.

use super::cluster::Cluster;
use super::partition_log::message;
use super::{await_events, folder};
use crate::common::server::{REPLAY, Server, crossing, eventually, report};
use crate::connectors::{assert_crossings, await_up, durable, metric, serve};
use kafka_protocol::ResponseError;
use kafka_protocol::records::{Compression, Record};
use serde_json::{Value as Json, json};
use std::ops::Range;

/// Each enters the zone, and has no time.
fn arrivals(ids: Range<u64>) -> impl Iterator<Item = Json> {
    ids.map(|id| json!({"id": id, "x": 5, "y": 5}))
}

/// Whom the first events are of.
fn objects(server: &Server, count: u64) -> Vec<String> {
    await_events(server, count);
    server.events(0, count).iter().map(|event| event["object"].as_str().unwrap().into()).collect()
}

/// Spreads crossings over some partitions, in batches and messages of any size.
fn spread(cluster: &Cluster, partitions: usize, numbers: Range<u64>, rng: &mut fastrand::Rng) {
    let mut messages = vec![Vec::<String>::new(); partitions];
    for n in numbers {
        let own = &mut messages[rng.usize(..partitions)];
        match own.last_mut() {
            Some(last) if rng.u8(..3) == 0 => *last += &format!("\n{}", crossing(n)),
            _ => own.push(crossing(n).to_string()),
        }
    }
    cluster.with(|state| {
        for (log, messages) in state.partitions.iter_mut().zip(messages) {
            messages.chunks(rng.usize(1..400)).for_each(|batch| log.write(batch));
        }
    });
}

#[test]
fn partitions_are_merged_by_time_beside_an_idle_one_however_little_memory_there_is() {
    for (flags, partitions) in [("", 4), ("--max-step 64KB", 6), ("", 150)] {
        let (cluster, mut rng) = (Cluster::start(partitions), fastrand::Rng::with_seed(1));
        spread(&cluster, partitions - 1, 0..20_000, &mut rng);
        cluster.with(|state| state.throttled_fetches = 3);
        let server = serve(&folder("kafka-in", cluster.port, ""), &format!("{REPLAY} {flags}"));
        await_events(&server, 20_000);
        // These reach the two brokers while they are being fetched from.
        for n in 20_000..20_300 {
            cluster.write(rng.usize(..partitions - 1), [crossing(n)]);
            std::thread::yield_now();
        }
        await_events(&server, 20_300);
        assert_crossings(&server.events(0, 20_300), 20_300);
        assert_eq!(metric(&server, "failures_total", "c"), 0.0);
    }
}

#[test]
fn each_record_is_applied_once_through_kills_with_and_without_reorder() {
    for flags in ["", "--reorder 1s"] {
        let cluster = Cluster::start(3);
        let folder = folder("kafka-in", cluster.port, "");
        let start = || serve(&folder, &format!("{REPLAY} --data data --max-step 256KB {flags}"));
        // An object goes in and out within one time, as two steps. So a repeat is never stale, and always shows.
        let visit = |n: u64| {
            let t = n / 500;
            format!("{}\n{}\n{}\n", report(n, t, 5), json!({"op": "tick", "t": t}), report(n, t, 50))
        };
        for round in 0..5 {
            let visits: Vec<String> = (3000 * round..3000 * (round + 1)).map(visit).collect();
            for (index, visits) in visits.chunks(100).enumerate() {
                cluster.write(index % 3, visits.chunks(1 + index % 4 * 20).map(<[String]>::concat));
            }
            let server = start();
            let mut client = server.connect();
            let earlier = client.sync([]);
            while client.sync([]) == earlier {}
        }
        let server = start();
        eventually("all has come", || server.connect().sync([]) >= 30_000);
        (0..3).for_each(|partition| cluster.write(partition, [report(format!("last {partition}"), 99, 5)]));
        eventually("the last have come", || server.metric("objects") == 15_003.0);
        assert_eq!((server.connect().sync([]), metric(&server, "losses_total", "c")), (30_003, 0.0), "{flags}");
    }
}

#[test]
fn reorder_sorts_within_a_partition_and_a_stop_applies_what_it_holds() {
    let cluster = Cluster::start(2);
    cluster.write(0, (0..300).rev().map(crossing));
    let folder = folder("kafka-in", cluster.port, "");
    let server = serve(&folder, &format!("{REPLAY} --data data --reorder 1h"));
    eventually("all is read", || metric(&server, "messages_total", "c") == 300.0);
    assert_eq!((server.connect().sync([]), server.terminate()), (0, Some(0)));
    cluster.write(0, [crossing(300)]);
    let server = durable(&folder);
    await_events(&server, 301);
    assert_crossings(&server.events(0, 301), 301);
}

#[test]
fn only_committed_transactions_are_applied_and_an_open_one_holds_up_no_other_partition() {
    let cluster = Cluster::start(2);
    cluster.with(|state| {
        let log = &mut state.partitions[0];
        log.write_in_transaction(1, arrivals(100..102));
        log.write_in_transaction(2, arrivals(0..1));
        log.write(arrivals(1..2));
        log.end_transaction(2, true);
        log.write_in_transaction(1, arrivals(102..103));
        log.end_transaction(1, false);
        log.write_in_transaction(1, arrivals(2..3));
        log.write_in_transaction(2, arrivals(103..104));
        log.end_transaction(1, true);
    });
    let folder = folder("kafka-in", cluster.port, "");
    let server = durable(&folder);
    await_events(&server, 3);
    cluster.write(1, arrivals(3..4));
    await_events(&server, 4);
    drop(server);

    cluster.with(|state| state.partitions[0].end_transaction(2, false));
    let server = durable(&folder);
    await_up(&server, &["c"]);
    cluster.write(0, arrivals(4..5));
    assert_eq!(objects(&server, 5), ["0", "1", "2", "3", "4"]);
    assert_eq!(metric(&server, "rejected_total", "c") + metric(&server, "losses_total", "c"), 0.0);
}

#[test]
fn a_partition_that_is_added_is_read_from_its_start_and_a_new_leader_is_followed() {
    let cluster = Cluster::start(1);
    cluster.write(0, arrivals(0..1));
    let folder = folder("kafka-in", cluster.port, "");
    let server = durable(&folder);
    await_events(&server, 1);
    cluster.with(|state| state.add_partition());
    cluster.write(1, arrivals(1..2));
    await_events(&server, 2);
    assert_eq!(metric(&server, "failures_total", "c"), 0.0);

    cluster.with(|state| state.partitions[0].leader = 1);
    cluster.write(0, arrivals(2..3));
    await_events(&server, 3);
    drop(server);
    cluster.with(|state| state.add_partition());
    cluster.write(2, arrivals(3..4));
    assert_eq!(objects(&durable(&folder), 4), ["0", "1", "2", "3"]);
}

#[test]
fn what_the_broker_has_lost_is_told_and_the_rest_is_read_once() {
    let cluster = Cluster::start(1);
    let folder = folder("kafka-in", cluster.port, "");
    // These have no time, and each is a message that is newer than the last.
    let write = |ids: Range<u64>| {
        for id in ids {
            let visit = format!("{}\n{}", json!({"id": id, "x": 5, "y": 5}), json!({"op": "remove", "id": id}));
            let record = Record { timestamp: id as i64, ..message(None, Some(visit.as_bytes())) };
            cluster.with(|state| state.partitions[0].append(vec![record], Compression::None));
        }
    };
    let read = |visits: u64, told: &str| {
        let server = durable(&folder);
        await_events(&server, 2 * visits);
        assert_eq!(metric(&server, "losses_total", "c"), f64::from(!told.is_empty()));
        let log = server.into_log();
        assert!(log.contains(told), "{log}");
    };
    write(0..10);
    cluster.with(|state| state.partitions[0].start = 5);
    read(5, "");

    write(10..30);
    cluster.with(|state| state.partitions[0].start = 25);
    read(10, "the offsets 10 to 24 of partition 0 of the topic t were removed");

    cluster.with(|state| state.partitions[0].cut(27));
    write(30..32);
    read(12, "goes on at offset 27, where it had been at 30");

    cluster.with(|state| state.make_topic(1));
    write(32..72);
    read(52, "the topic t has been made anew");

    cluster.with(|state| {
        state.make_topic(1);
        state.topic_id = 0;
    });
    write(0..3);
    read(55, "goes on at offset 0, where it had been at 40");
}

#[test]
fn a_partition_that_is_set_back_while_it_is_read_repeats_nothing() {
    let cluster = Cluster::start(2);
    (0..4).for_each(|n| cluster.write(0, [json!({"id": "van", "x": 5 + n % 2 * 20, "y": 5})]));
    let server = durable(&folder("kafka-in", cluster.port, ""));
    await_events(&server, 4);
    cluster.with(|state| state.partitions[0].cut(2));
    eventually("it is told", || metric(&server, "losses_total", "c") == 1.0);
    cluster.write(0, arrivals(0..1));
    assert_eq!(objects(&server, 5), ["van", "van", "van", "van", "0"]);
}

#[test]
fn bad_messages_are_counted_and_skipped_and_a_key_may_be_the_id() {
    let cluster = Cluster::start(1);
    let keyed = |key: &[u8], value: &str| message(Some(key), Some(value.as_bytes()));
    let inside = r#"{"x":5,"y":5}"#;
    cluster.with(|state| {
        let records = vec![
            keyed(b"a", inside),
            keyed(b"bad", "not a record"),
            keyed(b"\"{file}\\", r#"{"id":"own","x":5,"y":5}"#),
            keyed(b"bad", r#"{"x":"east","y":5}"#),
            keyed(b"{file}", "x,y\n5,5\n"),
            keyed(b"\xff", inside),
            keyed(&[b'k'; 257], inside),
            message(Some(b"a"), None),
            message(None, Some(br#"{"id":"keyless","x":5,"y":5}"#)),
            keyed(b"zone", r#"{"op":"cancel","id":"zone"}"#),
            keyed(b"a", r#"{"op":"remove"}"#),
        ];
        state.partitions[0].append(records, Compression::None);
        state.partitions[0].append(vec![keyed(b"garbage", inside)], Compression::Gzip);
        state.partitions[0].append(vec![keyed(b"z", inside)], Compression::None);
    });
    let server = serve(&folder("kafka-in", cluster.port, "id_from_key = true"), REPLAY);
    assert_eq!(objects(&server, 6), ["a", "\"{file}\\", "{file}", "keyless", "a", "z"]);
    eventually("all are counted", || metric(&server, "messages_total", "c") == 12.0);
    assert_eq!(["rejected_total", "ignored_total"].map(|name| metric(&server, name, "c")), [6.0, 1.0]);
    let log = server.into_log();
    for told in ["partition 0, offset 3", "UTF-8", "257 bytes", "allow_queries", "up to offset 11 is skipped"] {
        assert!(log.contains(told), "{told}: {log}");
    }
}

#[test]
fn a_damaged_batch_or_a_failing_partition_stops_the_reading_by_name_and_loses_nothing() {
    let cluster = Cluster::start(2);
    (0..4).for_each(|n| cluster.write(n as usize % 2, [crossing(n)]));
    let flip = || cluster.with(|state| *state.partitions[1].batches[1].1.last_mut().unwrap() ^= 1);
    flip();
    let folder = folder("kafka-in", cluster.port, "");
    let fails_with = |cause: &str| {
        let server = durable(&folder);
        eventually("it fails", || metric(&server, "failures_total", "c") >= 2.0);
        assert_eq!(server.connect().sync([]), 0);
        let log = server.into_log();
        assert!(log.matches(&format!("partition 1 of the topic t: {cause}")).count() == 1, "{log}");
    };
    fails_with("the batch at offset 1 is damaged");
    flip();
    cluster.with(|state| state.partitions[1].error = Some(ResponseError::KafkaStorageError));
    fails_with("the broker answers KafkaStorageError");

    let server = durable(&folder);
    cluster.with(|state| state.partitions[1].error = None);
    await_events(&server, 4);
    assert_crossings(&server.events(0, 4), 4);
}
