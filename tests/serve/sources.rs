//! What the server says about the records that it is sent.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::json;
use std::net::UdpSocket;
use std::thread;

#[test]
fn the_reply_names_the_fields_and_the_doubts() {
    let server = Server::start(&Folder::new(), REPLAY);
    server.connect().sync([json!({"id": "b", "t": 15, "x": 0, "y": 0})]);
    let reply = server.ok("POST /v1/records", "id,bus_id,time,x,y\n1,b,20,1,1\n2,b,10,2,2\n");
    assert_eq!(reply["fields"], json!({"id": "bus_id", "t": "time", "x": "x", "y": "y"}));
    assert!(reply["stale"] == 1 && reply["notes"][0].as_str().unwrap().contains("id=bus_id"), "{reply}");
    let reply = server.ok("POST /v1/records", "{\"id\":\"a\",\"lon\":1,\"lat\":1}\n");
    assert_eq!([&reply["fields"], &reply["notes"]], [&json!({"id": "id", "x": "lon", "y": "lat"}), &json!([])]);
    assert_eq!(server.ok("POST /v1/records", r#"{"class":"SKY"}"#)["no_position"], 1);
    assert_eq!(server.metric("dropped_total{cause=\"no_position\"}"), 1.0);
}

#[test]
fn each_request_hears_of_its_own_stale_records() {
    for pipeline in ["dis", "spqi", "periodic"] {
        let server = Server::start(&Folder::new(), &format!("{REPLAY} --workers 2 --pipeline {pipeline}"));
        let address = server.address("http").to_owned();
        thread::scope(|scope| {
            for sender in 0..6 {
                let address = &address;
                scope.spawn(move || {
                    for round in 0..8 {
                        // Some requests are large enough to keep blocks of their own, and the others are joined.
                        let (fresh, stale) = (if round == sender { 3000 } else { 20 }, sender * round);
                        let times = (100..100 + fresh).chain(0..stale);
                        let rows: String = times.map(|t| format!("{sender}-{round},{t},1,1\n")).collect();
                        post(address, &format!("id,t,x,y\n{sender}-{round},100,1,1\n"));
                        assert_eq!(post(address, &format!("id,t,x,y\n{rows}"))["stale"], stale, "{pipeline}");
                    }
                });
            }
        });
    }
}

fn post(address: &str, body: &str) -> serde_json::Value {
    use std::io::Write;
    let mut socket = std::net::TcpStream::connect(address).unwrap();
    write!(socket, "POST /v1/records HTTP/1.0\r\nHost: {address}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
        .unwrap();
    std::io::read_to_string(socket).unwrap().split_once("\r\n\r\n").unwrap().1.parse().unwrap()
}

#[test]
fn the_usual_slips_with_curl_are_named() {
    let server = Server::start(&Folder::new(), REPLAY);
    assert_eq!(server.ask("POST /v1/records?id=a&x=1&y=1", "").0, 400);
    assert_eq!(server.ask("POST /v1/records", "").0, 200);
    for body in
        ["id,t,x,ya,1,2,3b,1,4,5", "x;y;id1,5;2,5;a3,5;4,5;b", r#"{"id":"a","x":1,"y":1}{"id":"b","x":1,"y":1}"#]
    {
        let reply = server.ask("POST /v1/records", body).1;
        assert!(reply.to_string().contains("--data-binary"), "{reply}");
    }
}

#[test]
fn each_source_has_its_notes_logged_once() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --udp 127.0.0.1:0"));
    let (mut client, udp) = (server.connect(), UdpSocket::bind("127.0.0.1:0").unwrap());
    for t in [3, 2, 1] {
        let report = |key: &str| json!({key: key, "t": t, "x": 1, "y": 1});
        client.sync([report("taxi_id")]);
        server.ok("POST /v1/records", &report("bus_id").to_string());
        udp.send_to(report("car_id").to_string().as_bytes(), server.address("udp")).unwrap();
    }
    eventually("all are applied", || server.metric("dropped_total{cause=\"stale\"}") == 6.0);
    let log = server.into_log();
    let count = |parts: [&str; 2]| log.lines().filter(|line| parts.iter().all(|part| line.contains(part))).count();
    let expected = [
        ["\"tcp\"", "id=taxi_id"],
        ["\"http\"", "id=bus_id"],
        ["\"udp\"", "id=car_id"],
        ["\"tcp\"", "older"],
        ["\"udp\"", "older"],
    ];
    assert_eq!(expected.map(count), [1; 5], "{log}");
}
