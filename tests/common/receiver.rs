//! The receiver of a webhook.

use super::server::eventually;
use serde_json::Value as Json;
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

pub const SECRET: &str = "a secret that both share";

/// Takes a request at a time, and checks its signature.
pub struct Receiver(pub TcpListener);

impl Receiver {
    pub fn on(port: u16) -> Receiver {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Receiver(listener)
    }

    pub fn answer(&self, status: &str) -> Vec<Json> {
        self.answer_for_body(status)["events"].as_array().unwrap().clone()
    }

    /// Takes so many events, and gives `STREAM:SEQ` of each, or `STREAM:FROM-TO` of a gap.
    pub fn take_ids(&self, count: usize) -> Vec<String> {
        let mut ids = Vec::new();
        while ids.len() < count {
            let body = self.answer_for_body("200 OK");
            let stream = body["stream"].as_str().unwrap();
            ids.extend(body["events"].as_array().unwrap().iter().map(|event| match event.get("seq") {
                Some(seq) => format!("{stream}:{seq}"),
                None => format!("{stream}:{}-{}", event["from"], event["to"]),
            }));
        }
        ids
    }

    pub fn answer_for_body(&self, status: &str) -> Json {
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
        serde_json::from_slice(&body).unwrap()
    }
}
