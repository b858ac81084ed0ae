//! Files of tokens, secrets and certificates, and what a sender may do before it has shown a token.

use crate::common::binary::Folder;
use crate::common::server::*;
use rangewatch::{ClientFrame, ServerFrame};
use serde_json::{Value as Json, json};
use std::io::{BufReader, Read, Write};
use std::{fs, sync::Arc};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

const OLD: &str = "the-token-of-last-year";
const NEW: &str = "the-token-of-this-year";
const SECRET: &str = "a secret that signs the tokens of objects";

fn status(server: &Server, token: &str) -> u16 {
    server.ask(&format!("GET /v1/queries|Authorization: Bearer {token}"), "").0
}

fn auth(token: &str) -> Json {
    json!({"op": "auth", "token": token})
}

fn object_token(folder: &Folder, file: &str) -> String {
    folder.run(&format!("token van --object-secret-file {file}")).exits(0).stdout.trim().into()
}

#[test]
fn a_comment_is_no_token_and_no_secret_and_a_short_entry_is_refused() {
    let comment = "# these belong to the office";
    let folder = Folder::new()
        .with("tokens", format!("{comment}\n  #\n{OLD}\n"))
        .with("commented", format!("{comment}\n{SECRET}\n"))
        .with("plain", SECRET)
        .with("short", format!("{OLD}\n\nguess\n"));
    assert_eq!(object_token(&folder, "commented"), object_token(&folder, "plain"));
    let server = Server::start(&folder, "--token-file tokens --read-token-file tokens");
    assert_eq!([comment, "#", OLD].map(|token| status(&server, token)), [401, 401, 200]);

    for flags in ["short", "tokens --read-token-file short", "tokens --object-secret-file short"] {
        let run =
            folder.run(&format!("serve {ANY_PORTS} --token-file {flags}")).exits(1).says(&["short:3", "16 bytes"]);
        assert!(!run.stderr.contains("guess\n") && !run.stderr.contains(OLD));
    }
    folder.with("none", comment).run("token van --object-secret-file none").exits(1).says(&["no secret"]);
}

#[test]
fn a_token_that_is_withdrawn_loses_all_its_connections() {
    let folder = Folder::new().with("tokens", format!("{OLD}\n{NEW}")).with("secrets", SECRET);
    let server = Server::start(&folder, "--token-file tokens --object-secret-file secrets --pipeline spqi");
    let subscriber = |token: &str| {
        let mut client = server.connect().send([auth(token)]);
        client.subscribe(json!({}));
        client
    };
    let (mut kept, mut changed, mut lost, mut half_closed) =
        (subscriber(NEW), subscriber(OLD), subscriber(OLD), subscriber(OLD));
    changed.sync([auth(NEW)]);
    half_closed.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    let (_, events) = server.open(&format!("GET /v1/events?token={OLD}"), "");
    let (mut websocket, _) =
        tungstenite::client(format!("ws://{}/v1/ws", server.address("http")), server.socket("http")).unwrap();
    websocket.send(format!("{}\n{}", auth(OLD), json!({"op": "sync"})).into()).unwrap();
    websocket.read().unwrap();
    let mut upload = server.socket("http");
    write!(upload, "POST /v1/records HTTP/1.0\r\nAuthorization: Bearer {OLD}\r\nContent-Length: 9999\r\n\r\n").unwrap();
    let mut device = server.socket("devices");
    ClientFrame::Open(Some(object_token(&folder, "secrets"))).write_to(&mut device).unwrap();
    assert!(matches!(ServerFrame::read_from(&mut device), Ok(ServerFrame::Opened(..))));

    fs::write(folder.path("tokens"), NEW).and(fs::write(folder.path("secrets"), "# none for now")).unwrap();
    server.process.signal("HUP");
    assert!(lost.read()["message"].as_str().unwrap().contains("withdrawn"));
    assert_eq!((lost.try_read(), half_closed.try_read()), (None, None));
    std::io::read_to_string(events).expect("the stream of events ends");
    assert!(websocket.read().unwrap().to_text().unwrap().contains("withdrawn"));
    let mut reply = [0; 12];
    upload.read_exact(&mut reply).unwrap();
    assert!(reply.ends_with(b"401"));
    assert!(
        matches!(ServerFrame::read_from(&mut device), Ok(ServerFrame::Error(cause)) if cause.contains("withdrawn"))
    );
    assert_eq!([kept.sync([]), changed.sync([])], [0, 0]);
    assert_eq!([OLD, NEW].map(|token| status(&server, token)), [401, 200]);
}

#[test]
fn a_bad_file_keeps_what_it_held_and_holds_up_no_other() {
    let folder = Folder::new().with("tokens", OLD).with("readers", "");
    let server = Server::start(&folder, "--token-file tokens --read-token-file readers");
    for (round, bad) in ["", "short", "# only a comment"].into_iter().enumerate() {
        let reader = format!("the-reader-of-round-{round}");
        fs::write(folder.path("tokens"), bad).and(fs::write(folder.path("readers"), &reader)).unwrap();
        server.process.signal("HUP");
        eventually("the sound file is read", || status(&server, &reader) == 200);
        assert_eq!([OLD, "short", ""].map(|token| status(&server, token)), [200, 401, 401]);
    }
    assert_eq!(server.into_log().matches("stays in use").count(), 3);
}

#[test]
fn a_renewed_certificate_serves_new_connections() {
    let [old, new] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());
    let folder =
        Folder::new().with("cert", old.cert.pem()).with("key", old.signing_key.serialize_pem()).with("tokens", OLD);
    let server = Server::start(&folder, "--tls-cert cert --tls-key key --token-file tokens");
    let is_served = |trusted: &rcgen::Certificate, token: &str| {
        let mut roots = RootCertStore::empty();
        roots.add(trusted.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the provider that the server has")]
        let config = Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth());
        let tls = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let mut client = Client(BufReader::new(StreamOwned::new(tls, server.socket("tcp"))));
        client.try_send([auth(token), json!({"op": "sync"})]).is_ok()
            && client.try_read().is_some_and(|reply| reply["event"] == "synced")
    };

    // A renewal that has got half way leaves a certificate and a key that do not belong together.
    fs::write(folder.path("cert"), new.cert.pem()).and(fs::write(folder.path("tokens"), NEW)).unwrap();
    server.process.signal("HUP");
    eventually("the old certificate goes on beside the new token", || is_served(&old.cert, NEW));
    fs::write(folder.path("key"), new.signing_key.serialize_pem()).unwrap();
    server.process.signal("HUP");
    eventually("the new certificate is shown", || is_served(&new.cert, NEW));
    assert!(!is_served(&old.cert, NEW));
}

#[test]
fn nothing_is_unpacked_for_a_stranger_and_no_table_for_a_device() {
    let folder = Folder::new().with("tokens", OLD).with("secrets", SECRET);
    let server = Server::start(&folder, &format!("{REPLAY} --token-file tokens --object-secret-file secrets"));
    let gzipped = |text: String| {
        let mut packed = Vec::new();
        flate2::read::GzEncoder::new(text.as_bytes(), Default::default()).read_to_end(&mut packed).unwrap();
        packed
    };
    for opening in [gzipped(format!("{}\n", auth(OLD))), b"PAR1".into(), b"PK\x03\x04".into(), b"id,x,y\n".into()] {
        let mut client = server.connect();
        client.0.get_mut().write_all(&opening).unwrap();
        assert!(client.read()["message"].as_str().unwrap().contains("\"auth\""));
    }

    let head = format!("POST /v1/records|Authorization: Bearer {}", object_token(&folder, "secrets"));
    for opening in [&b"PAR1"[..], b"ARROW1\0\0", b"\xff\xff\xff\xff", b"PK\x03\x04"] {
        assert_eq!(server.open(&head, opening).0, 403);
    }
    assert_eq!(server.open(&head, gzipped(report("van", 1, 5).to_string())).0, 200);
    assert_eq!(server.open(&head, gzipped(format!("{{\"id\":\"{}", "x".repeat(3 << 20)))).0, 400);
}
