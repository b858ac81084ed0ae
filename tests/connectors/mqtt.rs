//! MQTT in and out, against Mosquitto.

use super::{assert_crossings, await_up, back_up_five_events, durable, metric, note, one_connector, restore, serve};
use crate::common::binary::Folder;
use crate::common::brokers::Broker;
use crate::common::server::{REPLAY, crossing, eventually, zone};
use rumqttc::{Event, MqttOptions, Packet, QoS};
use serde_json::{Value as Json, json};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::{ops::Range, time::Duration};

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
            let Ok(mut broker) = TcpStream::connect(("127.0.0.1", port)) else { continue };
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
    let brokers = ["", "max_qos 0"].map(|more| Broker::stock_mosquitto(&format!("max_packet_size 1000\n{more}")));
    for (broker, port) in brokers.iter().flat_map(|broker| [(broker, broker.port), (broker, only_version_3(broker))]) {
        let folder = one_connector("mqtt-out", port, &format!("topic = 'e{port}'"));
        let server = serve(&folder, REPLAY);
        await_up(&server, &["c"]);
        let mut watcher = Mqtt::connect(broker, &format!("w{port}")).subscribe(&format!("e{port}/#"));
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
#[ignore = "needs mosquitto"]
fn a_sink_keeps_to_what_mosquitto_allows_in_either_version() {
    for limit in ["max_qos 0", "max_qos 1", "max_inflight_messages 1", "max_keepalive 10", "retain_available false"] {
        let broker = Broker::stock_mosquitto(limit);
        for port in [broker.port, only_version_3(&broker)] {
            let server = serve(&one_connector("mqtt-out", port, &format!("topic = 'e{port}'\nbatch = 20")), REPLAY);
            let mut watcher = Mqtt::connect(&broker, &format!("w{port}")).subscribe(&format!("e{port}/#"));
            server.connect().sync([zone()].into_iter().chain((0..300).map(crossing)));
            assert_crossings(&(0..300).map(|_| watcher.receive().1).collect::<Vec<_>>(), 300);
            assert!(metric(&server, "failures_total", "c") <= 1.0, "{limit}");
            assert_eq!(server.into_log().contains("only QoS 0"), limit == "max_qos 0", "{limit}");
        }
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn at_qos_0_an_event_counts_as_delivered_only_once_the_broker_has_it() {
    let broker = Broker::stock_mosquitto("max_qos 0");
    for port in [broker.port, only_version_3(&broker)] {
        let server = serve(&one_connector("mqtt-out", port, "topic = 'e'"), REPLAY);
        let delivered = || metric(&server, "messages_total", "c");
        server.connect().sync([zone(), crossing(0)]);
        eventually("the first is delivered", || delivered() == 1.0);
        broker.signal("STOP");
        server.connect().sync((1..10).map(crossing));
        eventually("they wait", || metric(&server, "lag_events", "c") == 9.0);
        assert_eq!(delivered(), 1.0);
        broker.signal("CONT");
        eventually("all are delivered", || delivered() == 10.0);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn records_come_in_at_qos_0_and_an_absence_counts_as_a_loss_in_either_version() {
    for version in [5, 3] {
        let broker = Broker::stock_mosquitto("max_qos 0");
        let port = if version == 5 { broker.port } else { only_version_3(&broker) };
        let folder = one_connector("mqtt-in", port, "topic = 'fleet'");
        for (numbers, losses) in [(0..50, 0.0), (50..100, 1.0)] {
            let server = durable(&folder);
            await_up(&server, &["c"]);
            let fleet = Mqtt::connect(&broker, "fleet");
            for n in numbers.clone() {
                fleet.0.publish("fleet", QoS::AtMostOnce, false, crossing(n).to_string()).unwrap();
            }
            // This client sends only while it waits for a reply.
            let _fleet = fleet.subscribe("nothing");
            eventually("they have come", || server.metric("objects") == numbers.end as f64);
            assert_eq!([metric(&server, "losses_total", "c"), metric(&server, "failures_total", "c")], [losses, 0.0]);
            assert!(server.into_log().contains("only QoS 0"));
        }
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn mqtt_events_keep_their_stream_after_a_restore() {
    let mut broker = Broker::mosquitto("");
    drop(Mqtt::connect(&broker, "watcher").subscribe("e/#"));
    broker.stop();
    let folder = one_connector("mqtt-out", broker.port, "topic = 'e'");
    let (_server, expected) = restore(&folder, &back_up_five_events(&folder));
    broker.resume();
    let mut watcher = Mqtt::connect(&broker, "watcher");
    for id in expected {
        let (_, event) = watcher.receive();
        assert_eq!(format!("{}:{}", event["stream"].as_str().unwrap(), event["seq"]), id);
    }
}
