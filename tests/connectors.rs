//! MQTT, NATS and webhooks, against real brokers and a real receiver. Each is restarted in mid-stream.

#![cfg(feature = "cli")]

mod common;

use async_nats::jetstream::{self, stream};
use common::binary::Folder;
use common::brokers::{Broker, free_port, with_nats};
use common::server::{ANY_PORTS, REPLAY, Server, crossing, eventually, zone};
use rumqttc::{Event, MqttOptions, Packet, QoS};
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::{collections::HashMap, ops::Range, time::Duration};

const SECRET: &str = "shared secret";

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

struct Mqtt(rumqttc::Client, rumqttc::Connection);

impl Mqtt {
    /// The broker keeps the session of that name.
    fn connect(broker: &Broker, name: &str) -> Mqtt {
        let mut options = MqttOptions::new(name, "127.0.0.1", broker.port);
        options.set_clean_session(false);
        let (client, connection) = rumqttc::Client::new(options, 10_000);
        Mqtt(client, connection)
    }

    fn next<T>(&mut self, wanted: impl Fn(Packet) -> Option<T>) -> T {
        loop {
            if let Event::Incoming(packet) = self.1.recv_timeout(Duration::from_secs(60)).unwrap().unwrap()
                && let Some(found) = wanted(packet)
            {
                return found;
            }
        }
    }

    fn subscribe(mut self, filter: &str) -> Mqtt {
        self.0.subscribe(filter, QoS::AtLeastOnce).unwrap();
        self.next(|packet| matches!(packet, Packet::SubAck(_)).then_some(()));
        self
    }

    fn publish(&mut self, messages: impl IntoIterator<Item = (&'static str, Json)>) {
        let send = |(topic, message): (&str, Json)| {
            self.0.publish(topic, QoS::AtLeastOnce, false, message.to_string()).unwrap()
        };
        for () in messages.into_iter().map(send).collect::<Vec<_>>() {
            self.next(|packet| matches!(packet, Packet::PubAck(_)).then_some(()));
        }
    }

    fn receive(&mut self) -> (String, Json) {
        let message = self.next(|packet| if let Packet::Publish(message) = packet { Some(message) } else { None });
        (message.topic, serde_json::from_slice(&message.payload).unwrap())
    }
}

fn mqtt_config(broker: &Broker, inbound: &str) -> Folder {
    let url = format!("url = 'mqtt://127.0.0.1:{}'", broker.port);
    let outbound = "kind = 'mqtt-out'\ntopic = 'events'\nbatch = 20";
    Folder::new().with(
        "config.toml",
        format!("[connectors.in]\nkind = 'mqtt-in'\n{url}\n{inbound}\n[connectors.out]\n{url}\n{outbound}"),
    )
}

#[test]
#[ignore = "needs mosquitto"]
fn mqtt_loses_nothing_when_the_broker_or_the_server_restarts() {
    let mut broker = Broker::mosquitto("");
    let folder = mqtt_config(&broker, "topic = 'fleet'");
    let server = durable(&folder);
    server.connect().sync([zone()]);
    await_up(&server, &["in", "out"]);
    drop(Mqtt::connect(&broker, "watcher").subscribe("events/#"));
    let publish = |broker: &Broker, range: Range<u64>| {
        Mqtt::connect(broker, "fleet").publish(range.map(|n| ("fleet", crossing(n))))
    };

    publish(&broker, 0..400);
    broker.restart();
    publish(&broker, 400..800);
    eventually("it has noticed", || metric(&server, "failures_total", "in") > 0.0 && server.connect().sync([]) > 400);
    drop(server);
    publish(&broker, 800..1200);
    let server = durable(&folder);

    let (mut watcher, mut seen) = (Mqtt::connect(&broker, "watcher"), Vec::new());
    while seen.len() < 1200 {
        let (topic, event) = watcher.receive();
        assert_eq!(topic, "events/zone");
        note(&mut seen, event);
    }
    assert_crossings(&seen, 1200);
    assert_eq!(server.terminate(), Some(0));
}

#[test]
#[ignore = "needs mosquitto"]
fn mqtt_takes_ids_from_topics_and_understands_owntracks() {
    let broker = Broker::mosquitto("");
    let server = serve(&mqtt_config(&broker, "topic = 'owntracks/+/+'\nid_from_topic = true"), "--max-accuracy 100");
    server.ok("PUT /v1/queries/home%2F%23", r#"{"center": [13, 52], "radius": 500}"#);
    await_up(&server, &["in", "out"]);
    let mut watcher = Mqtt::connect(&broker, "watcher").subscribe("events/+");
    let location = |acc: u32| json!({"_type": "location", "lon": 13, "lat": 52, "tst": 1_700_000_000, "t": "u", "acc": acc, "batt": 80, "inregions": []});
    Mqtt::connect(&broker, "phones").publish([
        ("owntracks/ward/vague", location(900)),
        ("owntracks/ward/phone", json!({"_type": "lwt", "tst": 1})),
        ("owntracks/ward/phone", json!({"op": "cancel"})),
        ("owntracks/ward/phone", json!([1])),
        ("owntracks/ward/phone", location(12)),
        ("owntracks/van/7", json!({"vehicle_id": "other", "longitude": 13, "latitude": 52})),
    ]);
    let [(topic, first), (_, second)] = [watcher.receive(), watcher.receive()];
    assert_eq!((&*topic, &first["t"]), ("events/home%2F%23", &json!(1_700_000_000)));
    assert_eq!([&first["object"], &second["object"]], ["ward/phone", "van/7"]);
    assert_eq!(server.ok("GET /v1/objects/ward%2Fphone", "")["attrs"]["batt"], 80.0);
    assert_eq!(metric(&server, "rejected_total", "in"), 2.0);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_small_message_that_unpacks_to_much_is_committed_in_parts() {
    let broker = Broker::mosquitto("");
    let server = durable(&mqtt_config(&broker, "topic = 'fleet'"));
    await_up(&server, &["in"]);
    let commits_before = server.metric("latency_seconds_count");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    write!(packer, "id,x,y\n{}", "a,1,1\n".repeat(400_000)).unwrap();
    let packed = packer.finish().unwrap();
    assert!(packed.len() <= 4096);
    let mut sender = Mqtt::connect(&broker, "fleet");
    sender.0.publish("fleet", QoS::AtLeastOnce, false, packed).unwrap();
    sender.next(|packet| matches!(packet, Packet::PubAck(_)).then_some(()));
    eventually("it is applied", || server.metric("reports_total") == 400_000.0);
    assert!(server.metric("latency_seconds_count") > commits_before + 1.0);
}

#[test]
#[ignore = "needs mosquitto"]
fn mqtt_speaks_tls_and_checks_the_certificate() {
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let folder = Folder::new()
        .with("own.pem", own.cert.pem())
        .with("key.pem", own.signing_key.serialize_pem())
        .with("other.pem", other.cert.pem());
    let broker = Broker::mosquitto(&format!(
        "certfile {}\nkeyfile {}\n",
        folder.path("own.pem").display(),
        folder.path("key.pem").display()
    ));
    let table = |name| {
        format!(
            "[connectors.{name}]\nkind = 'mqtt-in'\nurl = 'mqtts://127.0.0.1:{}'\ntopic = 't'\nca_file = '{name}.pem'\n",
            broker.port
        )
    };
    let folder = folder.with("config.toml", table("own") + &table("other"));
    let server = serve(&folder, "");
    await_up(&server, &["own"]);
    eventually("the other is refused", || metric(&server, "failures_total", "other") > 0.0);
    assert_eq!(metric(&server, "up", "other"), 0.0);
}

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

/// Passes connections on to a broker, but hangs up on MQTT 5 as an older broker does. It gives its own port.
fn only_version_3(broker: &Broker) -> u16 {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), broker.port);
    let own = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in listener.incoming().take(200).flatten() {
            let mut hello = [0; 9];
            if client.read_exact(&mut hello).is_err() || hello.ends_with(b"MQTT\x05") {
                continue;
            }
            let mut broker = TcpStream::connect(("127.0.0.1", port)).unwrap();
            broker.write_all(&hello).unwrap();
            for (mut from, mut to) in [(client.try_clone().unwrap(), broker.try_clone().unwrap()), (broker, client)] {
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    let _ = std::io::copy(&mut from, &mut to);
                    let _ = to.shutdown(std::net::Shutdown::Both);
                });
            }
        }
    });
    own
}

fn one_connector(kind: &str, port: u16, more: &str) -> Folder {
    let scheme = &kind[..4];
    Folder::new()
        .with("config.toml", format!("[connectors.c]\nkind = '{kind}'\nurl = '{scheme}://127.0.0.1:{port}'\n{more}"))
}

#[test]
#[ignore = "needs mosquitto"]
fn a_burst_survives_a_stock_mosquitto() {
    const BURST: u64 = 30_000;
    let broker = Broker::stock_mosquitto("");
    let server = durable(&one_connector("mqtt-in", broker.port, "topic = 'fleet'"));
    await_up(&server, &["c"]);
    let mut packets = b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01p".to_vec();
    for n in 0..BURST {
        let payload = crossing(n).to_string();
        packets
            .extend([0x32, 9 + payload.len() as u8, 0, 5].iter().chain(b"fleet").chain(&(n as u16 + 1).to_be_bytes()));
        packets.extend(payload.bytes());
    }
    let mut publisher = TcpStream::connect(("127.0.0.1", broker.port)).unwrap();
    publisher.write_all(&packets).unwrap();
    publisher.read_exact(&mut vec![0; 4 + 4 * BURST as usize]).unwrap();
    eventually("all has come", || server.metric("reports_total") == BURST as f64);
}

#[test]
#[ignore = "needs mosquitto"]
fn an_event_too_large_for_mosquitto_becomes_a_gap_in_either_version() {
    let broker = Broker::stock_mosquitto("max_packet_size 1000");
    for port in [broker.port, only_version_3(&broker)] {
        let folder = one_connector("mqtt-out", port, &format!("topic = 'e{port}'"));
        let server = serve(&folder, REPLAY);
        await_up(&server, &["c"]);
        let mut watcher = Mqtt::connect(&broker, &format!("w{port}")).subscribe(&format!("e{port}/#"));
        let large = json!({"op": "query", "id": "large", "rect": [0, 0, 10, 10], "meta": {"text": "x".repeat(2000)}});
        server.connect().sync([zone(), crossing(0), large, json!({"op": "cancel", "id": "large"}), crossing(1)]);
        let mut seen: Vec<Json> = Vec::new();
        while seen.last().is_none_or(|last| last["seq"] != 4) {
            seen.push(watcher.receive().1);
            seen.dedup();
        }
        let stream = seen[0]["stream"].as_str().unwrap();
        let gap = |seq| json!({"event": "gap", "from": seq, "to": seq, "cause": "too_large", "stream": stream});
        assert_eq!(seen[1..3], [gap(2), gap(3)]);
        assert_eq!(server.connect().subscribe(json!({"op": "subscribe"})).1["stream"], stream);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn retained_messages_count_once_and_odd_ones_are_counted_in_either_version() {
    let mut broker = Broker::stock_mosquitto("");
    for port in [broker.port, only_version_3(&broker)] {
        let retain = |broker: &Broker| {
            let mut phone = Mqtt::connect(broker, "phone");
            phone.0.publish("fleet/a", QoS::AtLeastOnce, true, r#"{"id":"a","x":5,"y":5}"#).unwrap();
            phone.next(|packet| matches!(packet, Packet::PubAck(_)).then_some(()));
        };
        retain(&broker);
        let folder = one_connector("mqtt-in", port, "topic = 'fleet/+'");
        let server = durable(&folder);
        eventually("the last known place has come", || server.metric("reports_total") == 1.0);
        server.connect().sync([json!({"op": "remove", "id": "a"})]);
        drop(server);

        let server = durable(&folder);
        await_up(&server, &["c"]);
        Mqtt::connect(&broker, "phone").publish([("fleet/a", json!({"_type": "teleport"}))]);
        eventually("it is counted", || metric(&server, "rejected_total", "c") == 1.0);
        assert_eq!((server.metric("objects"), metric(&server, "losses_total", "c")), (0.0, 0.0));
        drop(server);

        broker.restart();
        retain(&broker);
        let server = durable(&folder);
        await_up(&server, &["c"]);
        assert_eq!((server.metric("objects"), metric(&server, "losses_total", "c")), (0.0, 1.0));
        drop(server);
        broker.restart();
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn reorder_never_waits_for_a_broker_whose_window_is_full() {
    let broker = Broker::stock_mosquitto("");
    let folder = one_connector("mqtt-in", only_version_3(&broker), "topic = 'fleet'");
    let server = serve(&folder, &format!("{REPLAY} --reorder 1h"));
    await_up(&server, &["c"]);
    Mqtt::connect(&broker, "fleet").publish((0..200).map(|n| ("fleet", crossing(n))));
    eventually("all but a few are applied", || server.metric("reports_total") > 190.0);
    assert!(server.into_log().contains("--reorder sorts only among"));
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

/// Takes a request at a time, and checks its signature.
struct Receiver(TcpListener);

impl Receiver {
    fn on(port: u16) -> Receiver {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Receiver(listener)
    }

    fn answer(&self, status: &str) -> Vec<Json> {
        let mut accepted = None::<TcpStream>;
        eventually("a request comes", || {
            accepted = self.0.accept().ok().map(|(stream, _)| stream);
            accepted.is_some()
        });
        let mut stream = BufReader::new(accepted.unwrap());
        stream.get_ref().set_nonblocking(false).unwrap();
        let lines = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let headers: HashMap<String, String> =
            lines.filter_map(|line| line.split_once(": ").map(|(a, b)| (a.into(), b.into()))).collect();
        let mut body = vec![0; headers["content-length"].parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, SECRET.as_bytes());
        let tag = ring::hmac::sign(&key, &[headers["rangewatch-timestamp"].as_bytes(), b".", &body].concat());
        let hex: String = tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(headers["rangewatch-signature"], format!("sha256={hex}"));
        write!(stream.get_mut(), "HTTP/1.1 {status}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").unwrap();
        serde_json::from_slice::<Json>(&body).unwrap()["events"].as_array().unwrap().clone()
    }
}

fn webhook_config(port: u16, more: &str) -> Folder {
    let config = format!(
        "[connectors.hook]\nkind = 'webhook'\nurl = 'http://127.0.0.1:{port}/in'\nsecret_file = 'secret'\n{more}"
    );
    Folder::new().with("secret", format!("{SECRET}\n")).with("config.toml", config)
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
fn every_faulty_connector_is_named() {
    let config = "[connectors]\na = {kind = 'mqtt'}\nb = {kind = 'mqtt-in', url = 'mqtt://127.0.0.1', topik = 't'}\n\
        c = {kind = 'mqtt-out', url = 'mqtt://127.0.0.1', topic = 't/#'}\n'd\"' = {kind = 'webhook'}\n\
        e = {kind = 'webhook', url = 'http://127.0.0.1', secret_file = 'none'}\nf = {kind = 'nats-in', url = 'nats://127.0.0.1'}";
    let run =
        Folder::new().with("config.toml", config).run(&format!("serve {ANY_PORTS} --config config.toml")).exits(1);
    let run = run.says(&["\"a\"", "mqtt-in"]).says(&["\"b\"", "topik", "\"topic\""]).says(&["\"c\"", "wildcards"]);
    run.says(&["\"d", "letters"]).says(&["\"e\"", "none"]).says(&["\"f\"", "\"stream\" is missing"]);
}
