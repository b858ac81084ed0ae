//! What a client can make grow has a bound, and a careless client costs the others nothing.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;
use tungstenite::{Message, WebSocket};

#[test]
fn the_history_is_bounded_by_bytes_also_when_it_is_loaded() {
    let folder = Folder::new();
    let server = Server::start(&folder, &format!("{REPLAY} --data data"));
    let mut client = server.connect();
    client.sync((0..400).map(|n| report(n, 0, n)).chain([json!({"op": "query", "id": "q", "follow": "0", "k": 300})]));
    let mut last = 0;
    for t in 1..=400 {
        last = client.sync([report(0, t, t % 2 * 400)]);
    }
    assert!(server.metric("retained_bytes") > 1e6);
    drop(server);

    // The first start reads the log, and the second a checkpoint.
    for _ in 0..2 {
        let server = Server::start(&folder, &format!("{REPLAY} --data data --retain-bytes 200KB"));
        assert!((1e5..=205e3).contains(&server.metric("retained_bytes")), "{}", server.metric("retained_bytes"));
        assert_eq!(server.events(last - 5, last).len(), 5);
        assert_eq!(server.connect().subscribe(json!({"after": 10})).0[0]["event"], "gap");
        assert_eq!(server.terminate(), Some(0));
    }
}

#[test]
fn an_object_has_at_most_1024_attributes_and_64_kb_of_them() {
    let folder = Folder::new();
    let start = || Server::start(&folder, &format!("{REPLAY} --data data"));
    let with = |id: &str, attrs: Json| json!({"id": id, "x": 1, "y": 1, "attrs": attrs});
    let attrs_of = |server: &Server, id: &str| server.ok(&format!("GET /v1/objects/{id}"), "")["attrs"].clone();

    let server = start();
    let mut client = server.connect();
    let errors = client.errors_of((0..1030).map(|n| with("many", json!({format!("a{n}"): n}))));
    assert!(errors.len() == 1 && errors[0].contains("\"a1024\" was left out"), "{errors:?}");
    assert_eq!(client.errors_of((0..80).map(|n| with("long", json!({format!("a{n}"): "x".repeat(1000)})))).len(), 1);
    let kept = attrs_of(&server, "long").as_object().unwrap().len();
    assert!((60..=65).contains(&kept), "{kept}");
    assert_eq!(server.metric("dropped_total{cause=\"attribute\"}"), (6 + 80 - kept) as f64);

    // A full object may still change what it has, and a removal makes room.
    client.sync([with("many", json!({"a0": "changed", "a1": null})), with("many", json!({"new": true}))]);
    let attrs = attrs_of(&server, "many");
    assert_eq!(attrs.as_object().unwrap().len(), 1024);
    assert_eq!([&attrs["a0"], &attrs["new"], &attrs["a1024"]], [&json!("changed"), &json!(true), &Json::Null]);
    drop(server);

    let server = start();
    assert_eq!(attrs_of(&server, "many"), attrs, "a replay leaves out the same ones");
    assert_eq!(server.connect().errors_of([with("many", json!({"one more": 1}))]).len(), 1);
    assert!(server.into_log().contains("one more"));
}

#[test]
fn a_set_past_the_limit_changes_nothing_and_its_sender_is_told() {
    let folder = Folder::new();
    let start = || Server::start(&folder, &format!("{REPLAY} --data data"));
    let (server, long) = (start(), "x".repeat(40_000));
    let attrs_of = |server: &Server| server.ok("GET /v1/objects/van", "")["attrs"].clone();
    server.ok("PUT /v1/objects/van", &json!({"x": 1, "y": 1, "attrs": {"free": true, "z": long}}).to_string());

    let too_much = json!({"free": false, "b": long});
    let (status, reply) = server.ask("PATCH /v1/objects/van", &json!({"attrs": too_much}).to_string());
    assert!(status == 422 && reply["error"].as_str().unwrap().contains("64 KB"), "{reply}");
    let set = json!({"op": "set", "id": "van", "attrs": too_much});
    assert!(server.ok("POST /v1/records", &set.to_string())["errors"][0].to_string().contains("changed nothing"));
    assert!(server.connect().errors_of([set])[0].contains("changed nothing"));
    assert_eq!(server.ask("PUT /v1/objects/van", &json!({"x": 2, "y": 2, "attrs": {"b": long}}).to_string()).0, 422);
    assert_eq!(attrs_of(&server), json!({"free": true, "z": long}));

    // The room that a set makes counts for it, whatever the order of its names.
    server.ok("PATCH /v1/objects/van", &json!({"attrs": {"b": long, "z": null}}).to_string());
    drop(server);
    assert_eq!(attrs_of(&start()), json!({"free": true, "b": long}));
}

#[test]
fn a_small_log_of_much_work_gets_a_checkpoint() {
    let folder = Folder::new();
    let server = Server::start(&folder, &format!("{REPLAY} --data data --checkpoint-work 1ms"));
    let mut client = server.connect();
    client.sync((0..500).map(|n| report(n, 0, n)).chain([json!({"op": "query", "id": "q", "each": {}, "k": 5})]));
    eventually("a checkpoint is written", || server.metric("checkpoints_total{outcome=\"written\"}") > 0.0);
    assert!(server.metric("log_written_bytes_total") < 1e6, "its size alone would not have called for one");
}

#[test]
fn subscribers_that_have_gone_give_up_their_seats_and_one_that_is_half_closed_keeps_its() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-connections 8"));
    let mut half_closed = server.connect();
    half_closed.subscribe(json!({}));
    half_closed.0.get_ref().shutdown(Shutdown::Write).unwrap();
    let mut served = 0;
    eventually("many more than the seats have come and gone", || {
        served += u32::from(server.connect().send([json!({"op": "subscribe"})]).read()["event"] == "live");
        served == 30
    });
    eventually("a sender gets in", || {
        server.connect().send([zone(), report("a", 1, 5), json!({"op": "sync"})]).read()["event"] == "synced"
    });
    assert_eq!(half_closed.read()["object"], "a");
}

#[test]
fn health_and_metrics_answer_when_all_seats_are_taken() {
    let server = Server::start(&Folder::new(), "--max-connections 2");
    let mut seated = [server.connect(), server.connect()];
    assert_eq!(seated.each_mut().map(|client| client.sync([])), [0, 0]);
    assert_eq!(server.ask("GET /v1/queries", "").0, 503);
    assert_eq!((server.ask("GET /healthz", "").0, server.metric("connections")), (200, 2.0));
}

#[test]
fn an_event_stream_that_is_never_read_is_ended() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-idle 1s"));
    // The snapshot must be larger than the sockets' buffers.
    let long_ids = (0..200).map(|n| report(format!("{n:0200}"), 1, 5));
    server.connect().sync(long_ids.chain([json!({"op": "query", "id": "q", "each": {}, "radius": 1})]));
    let ended_before = server.metric("refused_total{cause=\"idle\"}");
    let (status, _unread) = server.open("GET /v1/events", "");
    assert_eq!(status, 200);
    eventually("it is ended", || {
        server.metric("refused_total{cause=\"idle\"}") > ended_before && server.metric("subscribers") == 0.0
    });
}

#[test]
fn a_line_that_a_reset_cuts_short_is_dropped() {
    for input in
        ["id,t,x,y\nvan,1,5,52.5\nvan,2,5,5", "{\"id\":\"van\",\"t\":1,\"x\":5,\"y\":52.5}\n{\"id\":\"van\",\"t\":2"]
    {
        let server = Server::start(&Folder::new(), "--space plane --clock event");
        let mut socket = server.socket("tcp");
        socket.write_all(input.as_bytes()).unwrap();
        eventually("the whole line is applied", || server.ask("GET /v1/objects/van", "").0 == 200);
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        drop(socket);
        eventually("the connection has ended", || server.metric("connections") == 1.0);
        server.connect().sync([]);
        assert_eq!(server.ok("GET /v1/objects/van", "")["y"], 52.5);
        assert!(server.into_log().contains("the connection broke"));
    }
}

fn websocket(server: &Server) -> WebSocket<TcpStream> {
    tungstenite::client(format!("ws://{}/v1/ws", server.address("http")), server.socket("http")).unwrap().0
}

fn close_code(socket: &mut WebSocket<TcpStream>) -> u16 {
    loop {
        if let Message::Close(frame) = socket.read().unwrap() {
            return frame.expect("a close has a code").code.into();
        }
    }
}

#[test]
fn a_websocket_is_closed_with_a_code() {
    let folder = Folder::new().with("token", "a long enough secret");
    let server = Server::start(&folder, "--token-file token --max-body 100KB");
    let auth = |token: &str| Message::text(json!({"op": "auth", "token": token}).to_string());

    let mut stranger = websocket(&server);
    stranger.send(auth("wrong")).unwrap();
    assert_eq!(close_code(&mut stranger), 1008);

    let mut wordy = websocket(&server);
    wordy.send(auth("a long enough secret")).unwrap();
    wordy.send(Message::text(r#"{"op":"sync"}"#)).unwrap();
    wordy.read().unwrap();
    wordy.send(Message::text(" ".repeat(110_000))).unwrap();
    assert_eq!(close_code(&mut wordy), 1009);

    let mut subscriber = websocket(&server);
    subscriber.send(auth("a long enough secret")).unwrap();
    subscriber.send(Message::text(r#"{"op":"subscribe"}"#)).unwrap();
    subscriber.read().unwrap();
    assert_eq!(server.terminate(), Some(0));
    assert_eq!(close_code(&mut subscriber), 1001);
}

#[test]
fn a_websocket_takes_only_16_kb_before_auth() {
    let server = Server::start(&Folder::new().with("token", "a long enough secret"), "--token-file token");
    let mut socket = websocket(&server);
    // This begins a masked text frame of 1 MB, and never finishes it.
    let head = [&[0x81, 0xff][..], &(1u64 << 20).to_be_bytes(), &[0; 4]].concat();
    socket.get_mut().write_all(&[head, vec![b' '; 40_000]].concat()).unwrap();
    assert!(socket.read().unwrap().to_text().unwrap().contains("16 KB"));
    assert_eq!(close_code(&mut socket), 1008);
}

#[test]
fn every_bad_row_of_an_upload_is_counted_and_only_the_first_are_told() {
    let server = Server::start(&Folder::new(), "");
    let body = format!("id,t,lon,lat\n{}van,2,13,52\n", "van,1,391000.5,5820000.5\n".repeat(50_000));
    let (_, mut reply) = server.open("POST /v1/records", &body);
    let mut text = String::new();
    reply.read_to_string(&mut text).unwrap();
    let receipt: Json = text.parse().unwrap();
    assert_eq!([&receipt["accepted"], &receipt["rejected"]], [1, 50_000]);
    assert_eq!(receipt["errors"].as_array().unwrap().len(), 100);
}
