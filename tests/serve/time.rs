//! Late, early and silent devices, with the machine's clock and through restarts.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn zone_with(options: Json) -> Json {
    let mut zone = zone();
    zone.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
    zone
}

/// Each event's kind, and its time in whole seconds after `start`.
fn story(server: &Server, start: u64) -> Vec<String> {
    let brief = |event: &Json| {
        format!("{} {}", event["event"].as_str().unwrap(), (event["t"].as_f64().unwrap() - start as f64).floor())
    };
    server.events(0, server.connect().sync([])).iter().map(brief).collect()
}

#[test]
fn a_backlog_in_one_body_gives_the_same_stay_in_any_order() {
    let start = now() - 1200;
    let line = |minute: u64| {
        format!("{}\n", report("phone", start + 60 * minute, if (1..16).contains(&minute) { 5 } else { 50 }))
    };
    let mut minutes: Vec<u64> = (0..20).collect();
    for turn in 0..4 {
        let server = Server::start(&Folder::new(), "--space plane --ttl 2m");
        server.connect().sync([zone_with(json!({"dwell": 300})), report("live", now(), 50)]);
        let body: String = minutes.iter().copied().map(line).collect();
        if turn < 3 {
            assert_eq!(server.ok("POST /v1/records", &body)["stale"], 0);
        } else {
            let mut socket = server.socket("http");
            let head =
                format!("POST /v1/records HTTP/1.1\r\nHost: {}\r\nTransfer-Encoding: chunked", server.address("http"));
            let chunks: String =
                body.split_inclusive('\n').map(|line| format!("{:x}\r\n{line}\r\n", line.len())).collect();
            socket.write_all(format!("{head}\r\nConnection: close\r\n\r\n{chunks}0\r\n\r\n").as_bytes()).unwrap();
            assert!(std::io::read_to_string(socket).unwrap().contains("\"stale\":0"));
        }
        assert_eq!(story(&server, start), ["enter 60", "dwell 360", "exit 960"], "{minutes:?}");
        if turn == 0 { minutes.reverse() } else { fastrand::Rng::with_seed(turn).shuffle(&mut minutes) }
    }
}

#[test]
fn a_body_that_goes_on_is_a_feed_and_its_reports_do_not_wait_for_its_end() {
    let server = Server::start(&Folder::new(), "--space plane");
    server.connect().sync([zone()]);
    let (mut socket, lines) = (server.socket("http"), format!("{}\n{}\n", report("a", 1, 5), report("a", 2, 6)));
    let head = format!("POST /v1/records HTTP/1.1\r\nHost: {}\r\nTransfer-Encoding: chunked", server.address("http"));
    write!(socket, "{head}\r\n\r\n{:x}\r\n{lines}\r\n", lines.len()).unwrap();
    assert_eq!(server.events(0, 1)[0]["event"], "enter");
}

#[test]
fn a_report_from_the_future_neither_blinds_nor_expires_its_object() {
    let (folder, start) = (Folder::new(), now());
    let flags = "--space plane --ttl 1m --data data";
    let server = Server::start(&folder, flags);
    let first = json!({"id": "van", "t": start - 9, "x": 5, "y": 5, "attrs": {"driver": "Ada"}});
    assert_eq!(server.connect().sync([zone(), first, report("van", start + 540, 6)]), 1);
    assert_eq!(server.terminate(), Some(0));

    let server = Server::start(&folder, flags);
    server.connect().sync([report("van", start - 10, 70), report("van", start - 8, 7)]);
    let van = server.ok("GET /v1/objects/van", "");
    assert_eq!(json!([van["x"], van["t"], van["attrs"], van["seq"]]), json!([7.0, start - 8, {"driver": "Ada"}, 1]));
}

#[test]
fn a_device_whose_clock_is_fast_has_true_stays_and_its_own_stale_reports() {
    let (server, start) = (Server::start(&Folder::new(), "--space plane"), now() + 300);
    let reports = [report("a", start, 5), report("a", start + 20, 50), report("a", start + 10, 5)];
    server.connect().sync([zone_with(json!({"dwell": 7}))].into_iter().chain(reports));
    assert_eq!(story(&server, start), ["enter 0", "dwell 7", "exit 20"]);
}

#[test]
fn neither_a_delete_nor_a_patch_is_undone_by_an_older_report_even_after_a_restart() {
    let (folder, start) = (Folder::new(), now());
    let free = |id: &str, t: u64| json!({"id": id, "t": t, "x": 5, "y": 5, "attrs": {"free": true}});
    let server = Server::start(&folder, "--space plane --data data");
    server.connect().sync([free("sold", start - 60), free("claimed", start - 60)]);
    server.ok("DELETE /v1/objects/sold", "");
    server.connect().sync([json!({"op": "set", "id": "claimed", "t": start, "attrs": {"free": false}})]);
    assert_eq!(server.terminate(), Some(0));

    let server = Server::start(&folder, "--space plane --data data");
    server.connect().sync([free("sold", start - 30), free("claimed", start - 30)]);
    assert_eq!(server.ask("GET /v1/objects/sold", "").0, 404);
    assert_eq!(server.ok("GET /v1/objects/claimed", "")["attrs"], json!({"free": false}));
}

#[test]
fn while_the_server_is_down_dwell_timers_and_windows_run_on_and_nobody_ages() {
    let folder = Folder::new();
    let start_server = || Server::start(&folder, "--space plane --data data");
    let server = start_server();
    let (start, van) = (now(), json!({"id": "van", "x": 5, "y": 5}));
    let offline = json!({"op": "query", "id": "offline", "everywhere": true, "where": {"@age": {"gte": 3}}});
    server.connect().sync([zone_with(json!({"dwell": 2, "until": start + 4})), offline, van]);
    drop(server);
    std::thread::sleep(Duration::from_millis(4200));

    let events = start_server().events(0, 4);
    let [enter, dwell, exit, silent] = [0, 1, 2, 3].map(|index| events[index]["t"].as_f64().unwrap());
    assert!((dwell - enter - 2.0).abs() < 1e-5 && exit == (start + 4) as f64, "{events:?}");
    assert!(events[3]["query"] == "offline" && silent > enter + 7.0, "{events:?}");
}

#[test]
fn local_times_in_a_query_keep_the_zone_in_which_it_was_given() {
    let folder = Folder::new();
    let server = Server::start(&folder, &format!("{REPLAY} --data data --timezone +02:00"));
    server.ok("PUT /v1/queries/nights", r#"{"everywhere": true, "schedule": [{"from": "22:00", "until": "05:00"}]}"#);
    server.ok(
        "PUT /v1/queries/once",
        r#"{"everywhere": true, "from": "1970-01-01 23:00", "until": "1970-01-01T21:30Z"}"#,
    );
    drop(server);

    let server = Server::start(&folder, &format!("{REPLAY} --data data"));
    server.connect().sync([report("van", 50_000, 5), json!({"op": "tick", "t": 100_000})]);
    assert_eq!(story(&server, 0), ["enter 72000", "enter 75600", "exit 77400", "exit 97200"]);
}

#[test]
fn those_who_wait_in_closed_fences_are_held_to_the_limit_on_members() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --workers 1 --max-answer 100 --max-members 100"));
    let mut client = server.connect();
    client.sync([json!({"op": "query", "id": "later", "everywhere": true, "from": 9000})]);
    client.sync((0..100).map(|n| report(n, 1, 5)));
    assert_eq!(server.ask("GET /v1/queries/later", "").0, 200);
    client.sync([report("one more", 1, 5)]);
    eventually("it is ended", || server.ask("GET /v1/queries/later", "").0 == 404);
}
