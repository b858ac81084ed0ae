//! NATS JetStream in and out, against its server.

use super::{assert_crossings, await_up, back_up_five_events, durable, metric, one_connector, restore, serve};
use crate::common::binary::Folder;
use crate::common::brokers::{Broker, with_nats};
use crate::common::server::{REPLAY, crossing, eventually, zone};
use async_nats::jetstream::{self, stream};
use serde_json::{Value as Json, json};
use std::{ops::Range, time::Duration};

#[test]
#[ignore = "needs nats-server"]
fn nats_loses_and_doubles_nothing_when_the_broker_or_the_server_restarts() {
    let mut broker = Broker::nats();
    // So short that it is not JetStream that keeps repeats out.
    let (name, duplicate_window) = ("OUT".to_owned(), Duration::from_millis(100));
    let config = stream::Config { name, subjects: vec!["events.>".into()], duplicate_window, ..Default::default() };
    with_nats(&broker, async |nats| drop(nats.create_stream(config).await.unwrap()));
    let table = |way: &str, subject: &str| {
        let (stream, port) = (way.to_uppercase(), broker.port);
        format!(
            "[connectors.{way}]\nkind = 'nats-{way}'\nurl = 'nats://127.0.0.1:{port}'\nstream = '{stream}'\nsubject = '{subject}'\n"
        )
    };
    let folder =
        Folder::new().with("config.toml", table("out", "events") + &table("in", "fleet.*") + "allow_queries = true");
    let server = durable(&folder);
    await_up(&server, &["in", "out"]);
    let publish = |broker: &Broker, records: Vec<Json>| {
        with_nats(broker, async |nats| {
            for record in records {
                nats.publish("fleet.a", record.to_string().into()).await.unwrap().await.unwrap();
            }
        })
    };
    publish(&broker, [zone()].into_iter().chain((0..400).map(crossing)).collect());
    broker.restart();
    publish(&broker, (400..800).map(crossing).collect());
    eventually("it goes on", || server.connect().sync([]) > 400);
    drop(server);
    publish(&broker, (800..1200).map(crossing).collect());

    // As if the server had taken these and died, and its cursor had not reached the disk.
    with_nats(&broker, async |nats| {
        let consumer: jetstream::consumer::PullConsumer =
            nats.get_consumer_from_stream("rangewatch-in", "IN").await.unwrap();
        let taken = consumer.fetch().max_messages(150).messages().await.unwrap();
        assert_eq!(futures_util::StreamExt::count(taken).await, 150);
    });
    let cursor = std::fs::read_to_string(folder.path("data/cursors/out")).unwrap();
    let history = cursor.split(':').next().unwrap();
    std::fs::write(folder.path("data/cursors/out"), format!("{history}:0")).unwrap();

    let server = durable(&folder);
    eventually("all has come in", || server.connect().sync([]) == 1200);
    assert_eq!(server.terminate(), Some(0));
    let events = with_nats(&broker, async |nats| {
        let (stream, mut events) = (nats.get_stream("OUT").await.unwrap(), Vec::new());
        for seq in 1..=stream.cached_info().state.last_sequence {
            let message = stream.get_raw_message(seq).await.unwrap();
            let id = message.headers.get("Nats-Msg-Id").unwrap().as_str();
            assert_eq!((message.subject.as_str(), id), ("events.zone", &*format!("{history}:{seq}")));
            events.push(serde_json::from_slice(&message.payload).unwrap());
        }
        events
    });
    assert_crossings(&events, 1200);
}

fn publish_to_nats(broker: &Broker, subject: &'static str, payloads: impl Iterator<Item = String>) {
    with_nats(broker, async |nats| {
        let mut acks = Vec::new();
        for payload in payloads {
            acks.push(nats.publish(subject, payload.into()).await.unwrap());
        }
        for ack in acks {
            ack.await.unwrap();
        }
    });
}

#[test]
#[ignore = "needs nats-server"]
fn nats_applies_each_record_once_through_kills_with_and_without_reorder() {
    for (flags, retention) in
        [("", stream::RetentionPolicy::WorkQueue), ("--reorder 2s", stream::RetentionPolicy::Limits)]
    {
        let broker = Broker::nats();
        let config = stream::Config { name: "P".into(), subjects: vec!["p".into()], retention, ..Default::default() };
        with_nats(&broker, async |nats| drop(nats.create_stream(config).await.unwrap()));
        let folder = one_connector("nats-in", broker.port, "stream = 'P'\nsubject = 'p'");
        let start = || serve(&folder, &format!("{REPLAY} --data data {flags}"));
        let mut server = start();
        server.connect().sync([zone()]);
        // An object goes in and out within one time, as two steps. So a repeat is never stale, and always shows.
        let visit = |n: u64| {
            let (enter, exit) =
                (json!({"id": n, "t": n / 500, "x": 5, "y": 5}), json!({"id": n, "t": n / 500, "x": 50, "y": 5}));
            format!("{enter}\n{}\n{exit}\n", json!({"op": "tick", "t": n / 500}))
        };
        for round in 0..4 {
            publish_to_nats(&broker, "p", (1500 * round..1500 * (round + 1)).map(visit));
            drop(server);
            server = start();
        }
        eventually("all has come", || server.connect().sync([]) >= 12_000);
        eventually("all is acknowledged", || {
            let info = with_nats(&broker, async |nats| {
                nats.get_stream("P").await.unwrap().consumer_info("rangewatch-c").await.unwrap()
            });
            info.num_pending == 0 && info.num_ack_pending == 0
        });
        assert_eq!((server.connect().sync([]), metric(&server, "losses_total", "c")), (12_000, 0.0), "{flags}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn nats_tells_of_messages_that_limits_have_removed_and_reads_a_new_stream_from_its_start() {
    let broker = Broker::nats();
    let config =
        stream::Config { name: "P".into(), subjects: vec!["p".into()], max_messages: 10, ..Default::default() };
    with_nats(&broker, async |nats| drop(nats.create_stream(config.clone()).await.unwrap()));
    let folder = one_connector("nats-in", broker.port, "stream = 'P'\nsubject = 'p'");
    let read = |numbers: Range<u64>, objects: f64| {
        publish_to_nats(&broker, "p", numbers.map(|n| json!({"id": n, "x": 5, "y": 5}).to_string()));
        let server = durable(&folder);
        eventually("they have come", || server.metric("objects") == objects);
        (metric(&server, "losses_total", "c"), server.into_log())
    };
    assert_eq!(read(0..5, 5.0).0, 0.0);
    let (losses, log) = read(5..30, 15.0);
    assert!(losses == 1.0 && log.contains("messages 6 to 20 of the stream P were removed"), "{log}");
    with_nats(&broker, async |nats| {
        nats.delete_stream("P").await.unwrap();
        nats.create_stream(config).await.unwrap();
    });
    let (losses, log) = read(30..33, 18.0);
    assert!(losses == 1.0 && log.contains("made anew"), "{log}");
}

#[test]
#[ignore = "needs nats-server"]
fn nats_takes_a_backlog_that_is_larger_than_a_client_may_have_waiting() {
    let broker = Broker::nats();
    let config = stream::Config { name: "P".into(), subjects: vec!["p".into()], ..Default::default() };
    with_nats(&broker, async |nats| drop(nats.create_stream(config).await.unwrap()));
    for burst in 0..10 {
        let padded = |n| format!("{}{}", json!({"id": 10 * burst + n, "x": 5, "y": 5}), " ".repeat(900_000));
        publish_to_nats(&broker, "p", (0..10).map(padded));
    }
    let server = serve(&one_connector("nats-in", broker.port, "stream = 'P'\nsubject = 'p'"), REPLAY);
    eventually("all has come", || server.metric("objects") == 100.0);
    assert_eq!(metric(&server, "failures_total", "c"), 0.0);
}

#[test]
#[ignore = "needs nats-server"]
fn nats_ids_keep_their_stream_after_a_restore() {
    let mut broker = Broker::nats();
    broker.stop();
    let folder = one_connector("nats-out", broker.port, "stream = 'E'\nsubject = 'e'");
    let (server, expected) = restore(&folder, &back_up_five_events(&folder));
    broker.resume();
    eventually("all is delivered", || metric(&server, "messages_total", "c") == 8.0);
    with_nats(&broker, async |nats| {
        let stream = nats.get_stream("E").await.unwrap();
        for (seq, id) in (1..).zip(expected) {
            assert_eq!(stream.get_raw_message(seq).await.unwrap().headers.get("Nats-Msg-Id").unwrap().as_str(), id);
        }
    });
}
