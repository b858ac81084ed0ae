//! What a server remembers: tracks, past answers and tables, their bounds, and erasure.

use crate::common::binary::Folder;
use crate::common::seeds;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::path::{Path, PathBuf};
use std::{fs, thread};

fn durable(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("{REPLAY} --data data {flags}"))
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

fn segments(folder: &Folder) -> Vec<PathBuf> {
    files_below(&folder.path("data/history"))
}

/// All pages of a track.
fn track(server: &Server, id: &str, parameters: &str) -> Vec<Json> {
    let (mut points, mut after) = (Vec::new(), String::new());
    loop {
        let page = server.ok(&format!("GET /v1/objects/{id}/track?{parameters}{after}"), "");
        points.extend(page["points"].as_array().unwrap().iter().cloned());
        let Some(next) = page["next"].as_str() else { return points };
        after = format!("&after={next}");
    }
}

fn times(points: Vec<Json>) -> Vec<u64> {
    points.iter().map(|point| point["t"].as_u64().unwrap()).collect()
}

/// Reports, sets and removes of a few objects, in order of time. Some share a time.
fn fleet(rng: &mut fastrand::Rng, count: usize) -> Vec<Json> {
    let (mut t, mut exists, mut records) = (1000, [false; 8], Vec::new());
    for _ in 0..count {
        t += rng.u64(0..40);
        let (object, [x, y]) = (rng.usize(..8), [(); 2].map(|()| f64::from(rng.u8(..30)) + rng.f64()));
        let kind = [json!("van"), json!("bus \"7\""), Json::Null][rng.usize(..3)].clone();
        let (id, choice) = (format!("o{object}"), rng.u8(..20));
        records.push(match choice {
            0 => json!({"op": "remove", "id": id, "t": t}),
            1 | 2 if exists[object] => json!({"op": "set", "id": id, "t": t, "attrs": {"kind": kind}}),
            3..6 => json!({"id": id, "t": t, "x": x, "y": y, "attrs": {"kind": kind, "load": rng.f64()}}),
            _ => json!({"id": id, "t": t, "x": x, "y": y}),
        });
        exists[object] = choice != 0;
    }
    records
}

/// Sends records in parts, with kills, stops and checkpoints between them, and gives the last server.
fn fill(folder: &Folder, flags: &str, records: &[Json], rng: &mut fastrand::Rng) -> Server {
    let mut parts = records.chunks(records.len().div_ceil(5)).peekable();
    loop {
        let server = durable(folder, &format!("{flags} --checkpoint-after {}", ["1", "1GB"][rng.usize(..2)]));
        let mut client = server.connect();
        for batch in parts.next().unwrap().chunks(20) {
            client.sync(batch.iter().cloned());
        }
        if parts.peek().is_none() {
            return server;
        } else if rng.bool() {
            assert_eq!(server.terminate(), Some(0));
        }
    }
}

#[test]
fn a_track_has_every_report_once_in_order_of_time_however_they_came() {
    for seed in seeds(4) {
        let (folder, mut rng) = (Folder::new(), fastrand::Rng::with_seed(seed));
        let mut records = fleet(&mut rng, 400);
        for record in &mut records {
            record["t"] = (record["t"].as_u64().unwrap() / 500).into();
        }
        rng.shuffle(&mut records);
        let server = fill(&folder, "", &records, &mut rng);
        records.sort_by_key(|record| record["t"].as_u64());
        for object in 0..8 {
            let (id, from, until) = (format!("o{object}"), rng.u64(0..6), rng.u64(6..25));
            let is_wanted = |record: &&Json| {
                record["id"] == id && record["op"].is_null() && (from..until).contains(&record["t"].as_u64().unwrap())
            };
            let point = |record: &Json| json!({"t": record["t"], "x": record["x"], "y": record["y"], "attrs": record.get("attrs").unwrap_or(&json!({}))});
            let expected: Vec<Json> = records.iter().filter(is_wanted).map(point).collect();
            assert_eq!(
                track(&server, &id, &format!("from={from}&until={until}&limit={}", object + 1)),
                expected,
                "seed {seed}"
            );
        }
    }
}

/// The brute force is a server that is stopped at each moment.
#[test]
fn a_search_at_a_past_time_gives_what_it_would_have_given_then() {
    let searches = [
        json!({"rect": [0, 0, 18, 18]}),
        json!({"rect": [5, 5, 25, 25], "details": true}),
        json!({"everywhere": true, "where": {"kind": "van"}}),
        json!({"everywhere": true, "where": {"@age": {"gte": 100}}}),
        json!({"everywhere": true, "where": {"@speed": {"lt": 0.1}}}),
        json!({"center": [9, 9], "k": 3}),
        json!({"follow": "o1", "radius": 12}),
        json!({"each": {"kind": "van"}, "k": 2}),
    ];
    for seed in seeds(4) {
        let (folder, mut rng) = (Folder::new(), fastrand::Rng::with_seed(seed));
        let (records, ttl) = (fleet(&mut rng, 300), ["", "--ttl 300s"][seed as usize % 2]);
        let (server, live) =
            (fill(&folder, ttl, &records, &mut rng), Server::start(&folder, &format!("{REPLAY} {ttl}")));
        let (mut client, mut sent) = (live.connect(), 0);
        for moment in (900..7500).step_by(431) {
            let due = records.partition_point(|record| record["t"].as_u64().unwrap() <= moment);
            client.sync(records[sent..due].iter().cloned().chain([json!({"op": "tick", "t": moment})]));
            sent = due;
            for search in &searches {
                let mut past = search.clone();
                past["at"] = moment.into();
                let [got, expected] = [(&server, &past), (&live, search)]
                    .map(|(it, body)| without(&it.ok("POST /v1/search", &body.to_string()), "seq"));
                assert_eq!(got, expected, "seed {seed}: {past}");
            }
        }
    }
}

#[test]
fn the_tables_are_those_of_the_commands_on_the_same_records_and_on_the_folder() {
    let zones = [
        json!({"op": "query", "id": "west", "rect": [0, 0, 8, 30]}),
        json!({"op": "query", "id": "vans", "center": [15, 15], "radius": 10, "where": {"kind": "van"}}),
    ];
    let lines = |records: &[Json]| records.iter().map(|record| format!("{record}\n")).collect::<String>();
    for seed in seeds(2) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let records = fleet(&mut rng, 500);
        let folder = Folder::new().with("all.ndjson", lines(&records)).with("zones.ndjson", lines(&zones));
        let server = fill(&folder, "", &records, &mut rng);
        server.connect().sync(zones.clone());
        let tables = [
            ("visits", "visits --queries zones.ndjson"),
            ("visits?interpolate=true&by=query,kind", "visits --queries zones.ndjson --interpolate --by query,kind"),
            (
                "stops?stop_radius=12&min_stay=1m&query=west&query=vans",
                "stops --stop-radius 12 --min-stay 1m --queries zones.ndjson",
            ),
            (
                "trips?stop_radius=9&max_gap=5m&timezone=Asia/Tokyo",
                "trips --stop-radius 9 --max-gap 5m --timezone Asia/Tokyo",
            ),
            ("encounters?within=3&attrs=kind", "encounters --within 3 --attrs kind"),
        ];
        let of_route = |route: &str| server.ok(&format!("GET /v1/{route}"), "").as_str().unwrap().to_owned();
        let of_command =
            |command: &str, input: &str| folder.run(&format!("{command} --space plane {input}")).exits(0).stdout;
        let expected = tables.map(|(_, command)| of_command(command, "all.ndjson"));
        assert!(expected.iter().all(|table| table.lines().count() > 2), "{expected:?}");
        assert_eq!(tables.map(|(route, _)| of_route(route)), expected);

        let rows = |table: String, word: &str| {
            table.lines().skip(1).filter(|row| row.contains(word)).map(String::from).collect::<Vec<_>>()
        };
        assert_eq!(rows(of_route("visits?query=vans"), ""), rows(expected[0].clone(), "vans,"));
        assert_eq!(rows(of_route("visits?object=o3"), ""), rows(expected[0].clone(), "o3,"));
        assert_eq!(rows(of_route("encounters?within=3&attrs=kind&object=o3"), ""), rows(expected[4].clone(), "o3,"));
        assert_eq!(server.terminate(), Some(0));
        assert_eq!(tables.map(|(_, command)| of_command(command, "data/history/tenant=default")), expected);
    }
}

#[test]
fn attributes_and_positions_from_before_a_span_or_before_all_history_still_count() {
    let folder = Folder::new();
    let server = durable(&folder, "--history off");
    let van = |id: &str| json!({"id": id, "t": 1, "x": 5, "y": 5, "attrs": {"kind": "van"}});
    server.connect().sync([
        json!({"op": "query", "id": "vans", "rect": [0, 0, 10, 10], "where": {"kind": "van"}}),
        van("old"),
        van("parked"),
    ]);
    let (status, reply) = server.ask("GET /v1/visits", "");
    assert!(status == 400 && reply["error"].as_str().unwrap().contains("--history"), "{reply}");
    drop(server);
    let server = durable(&folder, "");
    let set = |id: &str, t: u64, kind: &str| json!({"op": "set", "id": id, "t": t, "attrs": {"kind": kind}});
    server.connect().sync([van("new"), report("turned", 2, 5), set("turned", 55, "van")]);
    server
        .connect()
        .sync([60, 90].into_iter().flat_map(|t| ["old", "new", "turned"].map(|id| report(id, t, t / 10 * 2 - 5))));
    server.connect().sync([set("new", 100, "bus")]);
    let table = server.ok("GET /v1/visits?from=50&until=1970-01-01T00:01:31Z&by=object", "");
    let objects: Vec<&str> =
        table.as_str().unwrap().lines().skip(1).map(|row| row.split(',').next().unwrap()).collect();
    assert_eq!(objects, ["new", "old", "turned"]);
    let found = server.ok("POST /v1/search", r#"{"rect": [0, 0, 10, 10], "where": {"kind": "van"}, "at": 70}"#);
    assert_eq!(found["objects"], json!(["new", "old", "parked", "turned"]));
}

#[test]
fn a_read_while_reports_are_written_out_has_each_once() {
    let folder = Folder::new();
    let server = durable(&folder, "--checkpoint-after 1 --checkpoint-work 1ms --retain 1");
    thread::scope(|scope| {
        let mut client = server.connect();
        let writer = scope.spawn(move || (0..400).for_each(|t| _ = client.sync([report("a", t, 5)])));
        while !writer.is_finished() {
            let seen = times(track(&server, "a", ""));
            assert!(seen.iter().copied().eq(0..seen.len() as u64), "{seen:?}");
        }
    });
    assert_eq!(track(&server, "a", "").len(), 400);
    assert_eq!(server.terminate(), Some(0));
    assert_eq!(segments(&folder).len(), 1, "a trickle goes into one file");
}

#[test]
fn a_purge_leaves_no_trace_and_spares_the_others_and_a_later_life() {
    const NAME: &str = "someone-to-be-forgotten";
    for is_killed in [false, true] {
        let folder = Folder::new();
        let mut server = durable(&folder, "");
        let nearest = json!({"op": "query", "id": "near", "center": [0, 0], "k": 2});
        let others = (0..20_000).map(|n| report(n % 500, n / 500, 100 + n % 500));
        server.connect().sync([zone(), nearest, report(NAME, 0, 5)].into_iter().chain(others));
        assert_eq!(server.terminate(), Some(0));
        server = durable(&folder, "");
        let mut live = server.connect();
        let before = live.subscribe(json!({"queries": ["zone"]})).1["seq"].as_u64().unwrap();
        server.connect().sync([report(NAME, 50, 6)]);
        let last = server.ok(&format!("DELETE /v1/objects/{NAME}?purge=true"), "")["seq"].as_u64().unwrap();
        assert_eq!(live.read()["reason"], "removed");
        if is_killed {
            drop(server);
            server = durable(&folder, "");
        }

        let events = server.events(0, last);
        assert!(
            events[0] == json!({"event": "erased", "seq": 1}) && !json!(events).to_string().contains(NAME),
            "{events:?}"
        );
        let mut resumed = server.connect();
        resumed.subscribe(json!({"after": before, "queries": ["zone"]}));
        assert!(resumed.take(3).iter().map(|event| &event["event"]).eq(&["erased", "gap", "live"].map(Json::from)));
        assert_eq!(track(&server, NAME, ""), [] as [Json; 0]);
        let is_stored = || {
            files_below(&folder.path("data"))
                .iter()
                .flat_map(fs::read)
                .any(|bytes| String::from_utf8_lossy(&bytes).contains(NAME))
        };
        eventually("the log has no trace", || !is_stored());
        let stops = folder.run("stops data/history --space plane --min-stay 0 --by object").exits(0).stdout;
        assert!(stops.lines().count() == 501 && !stops.contains(NAME), "{stops}");
        assert!((0..500).step_by(37).all(|id| track(&server, &id.to_string(), "").len() == 40));

        server.connect().sync([report(NAME, 20, 7)]);
        drop(server);
        let server = durable(&folder, "");
        assert_eq!(
            (times(track(&server, NAME, "")), &server.ok(&format!("GET /v1/objects/{NAME}"), "")["t"]),
            (vec![20], &json!(20))
        );
    }
}

#[test]
fn a_tenants_history_is_its_own_and_goes_with_it() {
    let folder = Folder::new().with("token", OPERATOR);
    let start = || durable(&folder, "--token-file token --history-bytes 200KB");
    let server = start();
    let [acme, busy] = ["acme", "busy"].map(|name| server.add_tenant(name, json!({})));
    server.login(&acme).sync([report("van", 1, 1)]);
    assert_eq!(server.terminate(), Some(0));

    let (server, mut rng) = (start(), fastrand::Rng::with_seed(1));
    let mut client = server.login(&busy);
    for round in 0..100 {
        client.sync((0..300).map(|n| json!({"id": "van", "t": 300 * round + n, "x": rng.f64(), "y": rng.f64()})));
    }
    assert_eq!(server.terminate(), Some(0));
    let bytes: u64 = segments(&folder).iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((100 << 10..=200 << 10).contains(&bytes), "{bytes}");
    let server = start();
    let first = |token: &str| server.ask_as(token, "GET /v1/objects/van/track?limit=1", "").1["points"][0]["t"].clone();
    assert!(
        first(&acme) == 1 && first(&busy).as_u64().unwrap() > 10_000 && first(OPERATOR).is_null(),
        "the largest gives way"
    );

    let phone = server.ask_as(OPERATOR, "POST /v1/tenants/acme/tokens", r#"{"role": "object", "object": "van"}"#).1;
    for route in ["DELETE /v1/objects/van?purge=true", "GET /v1/objects/van/track"] {
        assert_eq!(server.ask_as(phone["token"].as_str().unwrap(), route, "").0, 403);
    }
    server.ask_as(OPERATOR, "DELETE /v1/tenants/busy", "");
    assert!(first(&server.add_tenant("busy", json!({}))).is_null());
    eventually("its files are gone", || segments(&folder).len() == 1);
}

#[test]
fn reports_are_kept_for_their_time_and_off_deletes_them() {
    let folder = Folder::new();
    let server = durable(&folder, "--history 2s");
    server.connect().sync([report("a", 1, 5)]);
    eventually("it has expired", || track(&server, "a", "").is_empty() && segments(&folder).is_empty());
    drop(server);
    let server = durable(&folder, "--history 2s");
    eventually("the log does not bring it back for good", || track(&server, "a", "").is_empty());
    drop(server);
    let server = durable(&folder, "");
    server.connect().sync([report("a", 2, 5)]);
    assert_eq!((server.terminate(), segments(&folder).len()), (Some(0), 1));
    assert_eq!((durable(&folder, "--history off").terminate(), segments(&folder).len()), (Some(0), 0));
}

#[test]
fn a_backup_has_the_history_and_a_repair_sets_a_damaged_file_aside() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    server.connect().sync([report("a", 1, 5)]);
    assert_eq!(server.terminate(), Some(0));
    let server = durable(&folder, "");
    server.connect().sync([report("a", 2, 5)]);
    folder.run("backup data copy").exits(0);
    drop(server);
    assert_eq!(times(track(&Server::start(&folder, &format!("{REPLAY} --data copy")), "a", "")), [1, 2]);

    let segment = &segments(&folder)[0];
    fs::write(segment, &fs::read(segment).unwrap()[..100]).unwrap();
    let (status, reply) = durable(&folder, "").ask("GET /v1/objects/a/track", "");
    assert!(status == 500 && reply["error"].as_str().unwrap().contains("damaged"), "{reply}");
    assert!(folder.run("repair data").exits(1).stdout.contains(".parquet"));
    folder.run("repair data --yes").exits(0);
    assert_eq!(times(track(&durable(&folder, ""), "a", "")), [2]);
}

#[test]
fn a_parameter_that_is_unknown_or_wrong_is_named() {
    let folder = Folder::new();
    let server = durable(&folder, "");
    for (route, status, cause) in [
        ("GET /v1/objects/a?at=5", 400, "unknown parameter \"at\""),
        ("POST /v1/search?at=5", 400, "unknown parameter \"at\""),
        ("GET /v1/objects?limt=5", 400, "limit"),
        ("DELETE /v1/objects/a?purg=true", 400, "purge"),
        ("PUT /v1/queries/a?dwell=5", 400, "takes none"),
        ("GET /v1/stops?within=5", 400, "within"),
        ("GET /v1/encounters", 400, "within"),
        ("GET /v1/visits?from=yesterday", 400, "from: "),
        ("GET /v1/visits?from=9&until=8", 400, "later"),
        ("GET /v1/trips?stop_radius=-1", 400, "stop-radius"),
        ("GET /v1/visits?query=none", 404, "none"),
        ("GET /v1/objects/a/track?after=x", 400, "after: "),
    ] {
        let (given, reply) = server.ask(route, "{}");
        assert!(given == status && reply["error"].as_str().unwrap().contains(cause), "{route}: {given} {reply}");
    }
    assert_eq!(server.ask("GET /v1/track?id=a&lon=1&lat=1&anything=1", "").0, 200);
}
