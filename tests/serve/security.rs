//! Tokens, TLS, foreign pages and limits.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::json;
use std::io::{BufReader, Write};
use std::{net::UdpSocket, sync::Arc};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

#[test]
fn tokens_are_full_or_read_only() {
    let folder = Folder::new()
        .with("full", "the-first-of-two-tokens\r\nthe-second-of-two-tokens\r\n")
        .with("read", "the-token-of-a-reader\n");
    let server =
        Server::start(&folder, &format!("{REPLAY} --token-file full --read-token-file read --udp 127.0.0.1:0"));
    let status = |head: &str, token: &str| {
        server.ask(&format!("{head}|Authorization: Bearer {token}"), r#"{"rect":[0,0,9,9]}"#).0
    };
    assert_eq!(
        ["the-second-of-two-tokens", "the-token-of-a-reader", "the-second-of-two-token", ""]
            .map(|token| status("PUT /v1/queries/zone", token)),
        [200, 403, 401, 401]
    );
    assert_eq!(
        ["GET /v1/queries", "POST /v1/search", "GET /metrics"]
            .map(|head| [status(head, "the-token-of-a-reader"), server.ask(head, "").0]),
        [[200, 401]; 3]
    );
    assert_eq!(server.ask("GET /healthz", "").0, 200);

    let auth = |token: &str| json!({"op": "auth", "token": token});
    for opening in [
        vec![report("a", 1, 5)],
        vec![json!({"op": "subscribe"})],
        vec![auth("wrong"), zone()],
        vec![auth("the-token-of-a-reader"), report("a", 1, 5)],
    ] {
        let mut client = server.connect().send(opening).send([json!({"op": "sync"})]);
        assert_eq!((client.read()["event"].clone(), client.try_read()), (json!("error"), None));
    }
    let mut reader = server.connect().send([auth("the-token-of-a-reader")]);
    assert_eq!(reader.subscribe(json!({})).1["seq"], 0, "nothing that was refused got in");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in [
        report("stranger", 1, 5).to_string(),
        format!("{}\n{}", auth("the-first-of-two-tokens"), report("friend", 1, 5)),
    ] {
        socket.send_to(datagram.as_bytes(), server.address("udp")).unwrap();
    }
    assert_eq!(reader.read()["object"], "friend");
    let metrics = server.ok("GET /metrics|Authorization: Bearer the-token-of-a-reader", "").to_string();
    assert!(metrics.contains(r#"udp_dropped_total{cause=\"token\"} 1"#) && !metrics.contains("two-tokens"));
}

#[test]
fn listening_beyond_loopback_needs_a_token() {
    // It is refused before anything is bound.
    for flag in ["--tcp", "--http", "--udp"] {
        Folder::new()
            .run(&format!("serve {flag} 0.0.0.0:0"))
            .exits(1)
            .says(&["--token-file", "--allow-unauthenticated"]);
    }
    Folder::new()
        .with("empty", "\n")
        .run(&format!("serve {ANY_PORTS} --token-file empty"))
        .exits(1)
        .says(&["empty", "no token"]);
}

#[test]
fn a_foreign_page_can_neither_read_nor_write() {
    let server =
        Server::start(&Folder::new(), &format!("{REPLAY} --allow-host maps.test --allow-origin https://ops.test"));
    server.connect().sync([zone()]);
    let (own, body) = (format!("Origin: http://{}", server.address("http")), report("a", 1, 5).to_string());
    for header in ["Origin: https://other.test", "Origin: null", "Host: rebound.test", "Origin: http://127.0.0.1:1"] {
        assert_eq!(
            ["POST /v1/records", "GET /v1/queries", "GET /v1/ws"]
                .map(|head| server.ask(&format!("{head}|{header}"), &body).0),
            [403; 3]
        );
    }
    for header in [&own, "Origin: https://ops.test", "Host: maps.test:80", "Host: localhost:7451", "Host: [::1]:7451"] {
        assert_eq!(server.ask(&format!("GET /v1/queries|{header}"), "").0, 200, "{header}");
    }
    let mut posted = server.connect();
    write!(posted.0.get_mut(), "POST / HTTP/1.1\r\nContent-Type: text/plain\r\n\r\n{body}\n").unwrap();
    assert_eq!((posted.read()["event"].clone(), posted.try_read()), (json!("error"), None));
    assert_eq!(server.connect().sync([]), 0);
}

#[test]
fn tls_carries_both_protocols() {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let folder = Folder::new().with("cert.pem", made.cert.pem()).with("key.pem", made.signing_key.serialize_pem());
    let server = Server::start(&folder, &format!("{REPLAY} --tls-cert cert.pem --tls-key key.pem"));
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "ring is the provider that the server has")]
    let config = Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth());
    let secure = |name| {
        StreamOwned::new(
            ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap(),
            server.socket(name),
        )
    };

    assert_eq!(Client(BufReader::new(secure("tcp"))).sync([zone(), report("a", 1, 5)]), 1);
    let mut http = secure("http");
    http.write_all(b"GET /v1/queries/zone/result HTTP/1.0\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(http).unwrap().ends_with(r#"{"seq":1,"objects":["a"]}"#));
    assert_eq!(server.connect().send([json!({"op": "sync"})]).try_read(), None, "plain text gets no answer");
}

#[test]
fn each_limit_has_a_clear_refusal() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --max-body 1KB --max-step 4KB"));
    let (status, problem) = server.ask("POST /v1/records", &"\n".repeat(2000));
    assert!(status == 413 && problem["error"].as_str().unwrap().contains("1024"));
    let mut client = server.connect().send([zone()]);
    writeln!(client.0.get_mut(), "{{\"id\":\"a\",\"x\":1,\"y\":1,\"attrs\":{}{}}}", "[".repeat(500), "]".repeat(500))
        .unwrap();
    assert!(client.read()["message"].as_str().unwrap().contains("recursion limit"));
    client.subscribe(json!({}));
    assert_eq!(
        client.send((0..100).map(|n| report(n, 1, 5))).read()["event"],
        "enter",
        "a step that is too large ends"
    );
    assert!(server.metric("split_steps_total") > 0.0);

    let server = Server::start(&Folder::new(), "--max-connections 2 --max-idle 2s");
    let (mut idle, mut watcher) = (server.connect(), server.connect());
    idle.sync([]);
    watcher.subscribe(json!({}));
    assert!(server.connect().read()["message"].as_str().unwrap().contains("--max-connections"));
    assert!(idle.read()["message"].as_str().unwrap().contains("--max-idle"));
    assert_eq!(watcher.sync([]), 0, "a subscriber may be silent");
}

/// The files below a folder that any user of the machine could read.
#[cfg(unix)]
fn readable_by_all(folder: &std::path::Path) -> Vec<String> {
    use std::os::unix::fs::PermissionsExt;
    let mut names = Vec::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        match path.metadata().unwrap() {
            facts if facts.permissions().mode() & 0o005 == 0 => {}
            facts if facts.is_dir() => names.extend(readable_by_all(&path)),
            _ => names.push(path.file_name().unwrap().to_str().unwrap().to_owned()),
        }
    }
    names
}

#[test]
#[cfg(unix)]
fn other_users_cannot_read_what_is_stored_even_in_a_folder_that_is_open_to_them() {
    let folder = Folder::new();
    for name in ["open", "open-copy"] {
        std::fs::create_dir(folder.path(name)).unwrap();
    }
    for data in ["open", "new"] {
        let server = Server::start(&folder, &format!("{REPLAY} --data {data}"));
        server.connect().sync([zone(), report("van", 1, 5)]);
        assert_eq!(server.terminate(), Some(0));
        folder.run(&format!("backup {data} {data}-copy")).exits(0);
    }
    let mut readable = readable_by_all(&folder.path("."));
    readable.retain(|name| !["lock", "acknowledged", "identity", "lineage"].contains(&name.as_str()));
    assert_eq!(readable, [""; 0]);
}
