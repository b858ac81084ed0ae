//! Events to the simulated cluster.

use super::{cluster::Cluster, folder};
use crate::common::server::{REPLAY, crossing, eventually, report};
use crate::connectors::{await_up, durable, metric, serve, stream_of};
use kafka_protocol::ResponseError;
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

/// The key and the value of each message, by partition.
fn stored(cluster: &Cluster) -> Vec<Vec<(String, Json)>> {
    let read = |record: kafka_protocol::records::Record| {
        let key = String::from_utf8(record.key.unwrap().into()).unwrap();
        (key, serde_json::from_slice(&record.value.unwrap()).unwrap())
    };
    cluster.with(|state| state.partitions.iter().map(|log| log.records().into_iter().map(read).collect()).collect())
}

/// What a reader has that drops each event whose `seq` is not past the last of its key, and how many it drops.
fn without_repeats(cluster: &Cluster) -> (Vec<Json>, usize) {
    let (mut events, mut repeats, mut last) = (Vec::new(), 0, BTreeMap::new());
    for (key, event) in stored(cluster).into_iter().flatten() {
        assert_eq!(event["query"], key);
        let (seq, last) = (event["seq"].as_u64().unwrap(), last.entry(key).or_insert(0));
        if seq > *last {
            *last = seq;
            events.push(event);
        } else {
            repeats += 1;
        }
    }
    events.sort_by_key(|event| event["seq"].as_u64());
    (events, repeats)
}

fn more_zones() -> impl Iterator<Item = Json> {
    (0..9).map(|n| json!({"op": "query", "id": format!("zone \"é\" {n}"), "rect": [0, 0, 10, 10]}))
}

#[test]
fn the_events_of_each_query_stay_in_order_through_lost_answers_new_leaders_and_kills() {
    let cluster = Cluster::start(4);
    let folder = folder("kafka-out", cluster.port, "batch = 70");
    durable(&folder).connect().sync(more_zones());
    for round in 0..3 {
        let server = durable(&folder);
        cluster.with(|state| state.unanswered_writes = 2);
        server.connect().sync((100 * round..100 * (round + 1)).map(crossing));
        eventually("it has gone on", || metric(&server, "messages_total", "c") > 0.0);
        cluster.with(|state| state.partitions.iter_mut().for_each(|log| log.leader ^= 1));
    }
    let server = durable(&folder);
    eventually("all is delivered", || without_repeats(&cluster).0.len() == 3000);
    let (mut expected, stream) = (server.events(0, 3000), stream_of(&server));
    expected.iter_mut().for_each(|event| event["stream"] = stream.clone().into());
    let (events, repeats) = without_repeats(&cluster);
    assert!(events == expected && repeats > 0);
}

#[test]
fn a_failing_partition_makes_the_others_repeat_nothing() {
    let cluster = Cluster::start(4);
    cluster.with(|state| state.partitions[1].error = Some(ResponseError::NotEnoughReplicas));
    let server = serve(&folder("kafka-out", cluster.port, ""), REPLAY);
    server.connect().sync(more_zones().chain((0..10).map(crossing)));
    eventually("it has tried again", || metric(&server, "failures_total", "c") >= 3.0);
    cluster.with(|state| state.partitions[1].error = None);
    eventually("all is delivered", || metric(&server, "messages_total", "c") == 100.0);
    let (events, repeats) = without_repeats(&cluster);
    assert_eq!((events.len(), repeats), (100, 0));
    assert!(server.into_log().contains("partition 1 of the topic t: the broker answers NotEnoughReplicas"));
}

#[test]
fn an_event_that_is_too_large_becomes_a_gap_in_its_place() {
    let cluster = Cluster::start(3);
    cluster.with(|state| state.max_batch = Some(1000));
    let server = serve(&folder("kafka-out", cluster.port, "queries = ['near']"), REPLAY);
    let name = |n: u64| format!("{n:0>200}");
    let near = |k: u64| json!({"op": "query", "id": "near", "center": [20, 5], "k": k});
    let mut client = server.connect();
    client.sync((0..9).map(|n| report(name(n), 1, 20 + n)));
    assert_eq!(client.sync([1, 2, 9, 1, 2, 8, 1].map(near)), 7);
    eventually("all is delivered", || metric(&server, "messages_total", "c") == 7.0);

    let (messages, stream) = (stored(&cluster).concat(), stream_of(&server));
    assert_eq!(messages.len(), 7);
    for ((key, event), seq) in messages.into_iter().zip(1..) {
        let gap = json!({"event": "gap", "from": seq, "to": seq, "cause": "too_large", "stream": stream});
        assert!(key == "near" && if seq % 3 == 0 { event == gap } else { event["seq"] == seq }, "{event}");
    }
    assert_eq!(["gap_events_total", "failures_total"].map(|name| metric(&server, name, "c")), [2.0, 0.0]);
}

#[test]
fn a_gap_is_written_and_counted_once_while_another_partition_fails() {
    for failing in 0..4 {
        let cluster = Cluster::start(4);
        cluster.with(|state| state.max_batch = Some(1000));
        let server = serve(&folder("kafka-out", cluster.port, ""), REPLAY);
        let mut client = server.connect();
        let near = |n: u64| json!({"op": "query", "id": format!("near {n}"), "center": [20, 5], "k": 9});
        let earlier = client.sync((0..12).map(near));
        eventually("the empty lists are delivered", || metric(&server, "messages_total", "c") == earlier as f64);

        // One step makes each list too large, so they all share a batch.
        cluster.with(|state| state.partitions[failing].error = Some(ResponseError::NotEnoughReplicas));
        assert_eq!(client.sync((0..9).map(|n| report(format!("{n:0>200}"), 1, 20 + n))), earlier + 12);
        let gaps = || stored(&cluster).concat().iter().filter(|(_, event)| event["event"] == "gap").count();
        eventually("the other partitions go on", || gaps() > 0);
        cluster.with(|state| state.partitions[failing].error = None);
        eventually("all is delivered", || metric(&server, "messages_total", "c") == (earlier + 12) as f64);
        assert_eq!((gaps(), metric(&server, "gap_events_total", "c")), (12, 12.0));
    }
}

#[test]
fn every_partition_is_told_of_missed_events() {
    let cluster = Cluster::start(3);
    let set_error = |error| cluster.with(|state| state.partitions.iter_mut().for_each(|log| log.error = error));
    set_error(Some(ResponseError::NotEnoughReplicas));
    let server = serve(&folder("kafka-out", cluster.port, "batch = 1"), &format!("{REPLAY} --retain 10"));
    await_up(&server, &["c"]);
    let mut client = server.connect();
    (0..50).for_each(|round| assert!(client.sync((100 * round..100 * (round + 1)).map(crossing)) > 0));
    set_error(None);
    eventually("the last is delivered", || stored(&cluster).concat().iter().any(|(_, event)| event["seq"] == 5000));
    let missed = metric(&server, "gap_events_total", "c");
    for messages in stored(&cluster) {
        let gaps = messages.iter().filter(|(key, event)| key == "%gap" && event["event"] == "gap");
        let told: f64 = gaps.map(|(_, gap)| gap["to"].as_f64().unwrap() - gap["from"].as_f64().unwrap() + 1.0).sum();
        assert!(missed > 0.0 && told == missed, "{told} of {missed}");
    }
}
