//! The log on stderr.

use crate::common::binary::Folder;
use crate::common::brokers::free_port;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::io::{Read, Write};
use std::net::{Shutdown, UdpSocket};

const TOKEN: &str = "open-sesame-4711";

fn guarded(folder: Folder, flags: &str) -> (Server, Folder) {
    let folder = folder.with("token", TOKEN);
    (Server::start(&folder, &format!("{REPLAY} --token-file token {flags}")), folder)
}

fn json_lines(server: Server) -> Vec<Json> {
    let parse = |line: &str| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
    server.into_log().lines().map(parse).collect()
}

fn saying<'a>(lines: &'a [Json], words: &str) -> Vec<&'a Json> {
    lines.iter().filter(|line| line["message"].as_str().unwrap().contains(words)).collect()
}

/// Sends text on the TCP socket, and waits until the server closes the connection. Gives the client's address.
fn send_and_hang_up(server: &Server, text: &str) -> String {
    let mut socket = server.socket("tcp");
    let address = socket.local_addr().unwrap().to_string();
    socket.write_all(text.as_bytes()).unwrap();
    let _ = socket.shutdown(Shutdown::Write);
    let _ = socket.read_to_end(&mut Vec::new());
    address
}

/// A webhook that fails at its first event, since nothing listens on its port.
fn with_failing_webhook(settings: &str) -> Folder {
    let url = format!("http://me:hunter2@127.0.0.1:{}/in?key=hunter2", free_port());
    let config = format!("{settings}\n[connectors.hook]\nkind = 'webhook'\nurl = '{url}'\nsecret_file = 'secret'\n");
    Folder::new().with("secret", "hunter2-and-then-some").with("config.toml", config)
}

fn make_webhook_fail(server: &Server) {
    server.connect().sync([json!({"op": "auth", "token": TOKEN}), zone(), report("a", 1, 5)]);
    eventually("the webhook fails", || {
        let metrics = server.ok(&format!("GET /metrics|Authorization: Bearer {TOKEN}"), "");
        metric_in(metrics.as_str().unwrap(), "connector_failures_total{connector=\"hook\"}") > 1.0
    });
}

#[test]
fn json_lines_carry_the_time_the_level_and_the_connection_or_connector() {
    let (server, _folder) = guarded(with_failing_webhook("log_format = 'json'"), "--config config.toml");
    let peer = send_and_hang_up(&server, "{\"op\":\"sync\"}\n");
    make_webhook_fail(&server);
    let lines = json_lines(server);
    for line in &lines {
        assert!(line["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{line}");
    }
    let refusal = saying(&lines, "valid token")[0];
    assert_eq!([&refusal["level"], &refusal["protocol"], &refusal["peer"]], ["warn", "tcp", &peer]);
    let failure = saying(&lines, "it keeps trying")[0];
    assert_eq!([&failure["level"], &failure["connector"]], ["warn", "hook"]);
}

#[test]
fn the_level_decides_what_is_logged() {
    for (flags, expected) in [
        ("--log-level error", [false, false, false]),
        ("--log-level warn", [true, false, false]),
        ("", [true, true, false]),
        ("--log-level debug", [true, true, true]),
    ] {
        let (server, _folder) = guarded(Folder::new(), flags);
        assert_eq!(server.ask("GET /v1/queries", "").0, 401);
        let log = server.into_log();
        let lines = [
            r#"Z  WARN connection{protocol="http" peer=127.0.0.1:"#,
            "Z  INFO the live map is at",
            "Z DEBUG connection{",
        ];
        assert_eq!(lines.map(|line| log.contains(line)), expected, "{flags}:\n{log}");
    }
}

#[test]
fn repeats_are_limited_and_counted() {
    let (server, _folder) = guarded(Folder::new(), "--log-format json");
    for _ in 0..100 {
        assert_eq!(server.ask("GET /v1/queries", "").0, 401);
    }
    let lines = json_lines(server);
    let refusals = saying(&lines, "no valid token");
    assert!(refusals.len() < 50, "{} lines", refusals.len());
    assert_eq!(refusals.iter().map(|line| line["suppressed"].as_u64().unwrap_or(1)).sum::<u64>(), 100);
}

#[test]
fn no_secret_is_logged_at_any_level() {
    let (server, _folder) =
        guarded(with_failing_webhook(""), "--config config.toml --log-level trace --udp 127.0.0.1:0");
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    // Right, wrong, mistyped, and cut short.
    for opening in [
        format!(r#"{{"op":"auth","token":"{TOKEN}"}}"#),
        format!(r#"{{"op":"auth","token":"{TOKEN}!"}}"#),
        format!(r#"{{"op":"auth","token":["{TOKEN}"]}}"#),
        format!(r#"{{"op":"{TOKEN}"}}"#),
        format!(r#"{{"op":"auth","token":"{TOKEN}"#),
        format!("{TOKEN},{TOKEN}"),
    ] {
        let text = format!("{opening}\n{}\n", report("b", 1, 50));
        udp.send_to(text.as_bytes(), server.address("udp")).unwrap();
        send_and_hang_up(&server, &text);
    }
    server.ask(&format!("GET /v1/queries?token={TOKEN}|Authorization: Basic {TOKEN}"), "");
    server.ask(&format!("GET /v1/queries|Origin: https://me:{TOKEN}@other.test"), "");
    make_webhook_fail(&server);
    let log = server.into_log();
    assert!(log.contains(" TRACE ") && log.contains(r#"{connector="hook"}"#) && log.contains("https://***@"), "{log}");
    assert!(!log.contains(TOKEN) && !log.contains("hunter2"), "{log}");
}

#[test]
#[cfg(unix)]
fn notes_of_shared_code_are_log_lines_that_no_text_can_break() {
    let forgery = "x\n2026-01-01T00:00:00.000Z ERROR forged\u{1b}[2J";
    let features = json!([{"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}}]);
    let folder = Folder::new().with(forgery, json!({"type": "FeatureCollection", "features": features}).to_string());
    let folder = folder.with("config.toml", format!("queries = [{}]", json!(forgery)));
    let log = Server::start(&folder, "--config config.toml").into_log();
    let warning = log.lines().find(|line| line.contains("forged")).expect(&log);
    assert!(warning[26..].starts_with("Z  WARN x\\u000a2026") && !log.contains('\u{1b}'), "{log}");
}

#[test]
fn the_error_that_ends_the_server_is_a_log_line() {
    let run = Folder::new().run(&format!("serve {ANY_PORTS} --log-format json --token-file none")).exits(1);
    let line: Json = serde_json::from_str(&run.stderr).unwrap();
    assert!(line["level"] == "error" && line["message"].as_str().unwrap().starts_with("none: "), "{line}");
}
