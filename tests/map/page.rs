//! What the page shows and does, in a browser.

use super::{MARKUP, becomes, canvas, position, visit_origin};
use crate::common::server::{ANY_PORTS, Server, eventually};
use crate::common::{binary::Folder, brokers::free_port, browser::Browser};
use serde_json::{Value as Json, json};

fn visit(server: &Server) -> Browser {
    Browser::open(&format!("http://{}/", server.address("http")))
}

/// Nine objects in a square. The map opens with `4` in its middle.
fn square([x, y]: [&str; 2], side: f64) -> impl Iterator<Item = Json> {
    (0..9).map(move |n| json!({"id": n, x: f64::from(n % 3) * side / 2.0, y: f64::from(n / 3) * side / 2.0}))
}

fn members(server: &Server, query: &str) -> Json {
    let path = format!("GET /v1/queries/{query}/result");
    eventually(query, || server.ask(&path, "").0 == 200);
    server.ok(&path, "")["objects"].clone()
}

#[test]
#[ignore = "needs chromium"]
fn zones_are_drawn_fire_events_and_are_deleted() {
    let server = Server::start(&Folder::new(), "--space plane");
    server.connect().sync(square(["x", "y"], 100.0));
    let mut browser = visit(&server);
    browser.sees("#object-count", "9");
    let [x, y] = browser.middle_of("#map");

    browser.click("[data-tool=rect]");
    browser.drag([x - 60.0, y - 60.0], [x + 60.0, y + 60.0]);
    browser.click("#name-save");
    assert_eq!(members(&server, "zone-1"), json!(["4"]));
    server.connect().sync([json!({"id": MARKUP, "x": 52, "y": 52})]);
    browser.sees("#events li", &format!("enter{MARKUP} zone-1"));
    assert_eq!(browser.evaluate("document.images.length"), 0);

    browser.click("[data-tool=circle]");
    browser.drag([x - 262.0, y], [x - 210.0, y]);
    browser.fill("#name", "zone-1");
    browser.click("#name-save");
    browser.sees("#name-fault", "already");
    browser.fill("#name", "west");
    browser.click("#name-save");
    assert_eq!(members(&server, "west"), json!(["3"]));
    eventually("the page has heard of it", || browser.text("#naming").is_none());

    browser.click("[data-tool=polygon]");
    for corner in [
        [x + 150.0, y - 90.0],
        [x + 400.0, y - 20.0],
        [x + 380.0, y + 290.0],
        [x + 200.0, y + 285.0],
        [x + 150.0, y - 90.0],
    ] {
        browser.click_at(corner);
    }
    browser.fill("#name", "east");
    browser.click("#name-save");
    assert_eq!(members(&server, "east"), json!(["2", "5"]));
    browser.sees("#queries", "east");
    browser.screenshot("plane");

    browser.click("[aria-label='Delete west']");
    browser.sees("#events li", "exit3 west (ended)");
    assert_eq!(server.ask("GET /v1/queries/west", "").0, 404);
    browser.sees("#toast", "Undo");
    browser.click("#undo");
    assert_eq!(members(&server, "west"), json!(["3"]));
    browser.sees("#toast", "Undid");
    browser.click("[aria-label='Delete west']");

    // Far to the side, no zone is in view.
    (0..2).for_each(|_| browser.drag([x - 400.0, y + 150.0], [x + 400.0, y + 150.0]));
    browser.sees("#query-note", "0 of 2");
    browser.click("#fit");
    browser.sees("#queries", "zone-1");
    (0..2).for_each(|_| browser.click("#zoom-in"));
    browser.sees("#object-note", "2 shown");
}

#[test]
#[ignore = "needs chromium"]
fn an_object_is_followed_and_a_file_is_dropped() {
    let ring = json!([[[-0.001, -0.001], [0.006, -0.001], [0.003, 0.003], [-0.001, 0.001], [-0.001, -0.001]]]);
    let feature = json!({"type": "Feature", "properties": {"name": "harbour"}, "geometry": {"type": "Polygon", "coordinates": ring}});
    let folder =
        Folder::new().with("zones.geojson", feature.to_string()).with("bad.geojson", "{\"type\": \"Polygon\"}");
    let server = Server::start(&folder, "--skip-null-island=false");
    server.connect().sync(square(["lon", "lat"], 0.01));
    let mut browser = visit(&server);
    browser.sees("#object-count", "9");
    browser.click("#map");
    browser.sees("#card-id", "4");
    browser.fill("#radius", "600");
    browser.click("#follow button");
    browser.sees("#probe-note", "4 near it");
    browser.click("#nearest button");
    browser.sees("#probe-note", "3 near it");
    assert_eq!(server.ok("GET /v1/queries", "")["queries"], json!([]), "nothing stays unless it is kept");
    browser.click("#keep");
    browser.click("#name-save");
    assert_eq!(members(&server, "nearest-4").as_array().unwrap().len(), 3);
    browser.screenshot("follow");

    browser.click("#card-close");
    browser.drop_file(&folder.path("bad.geojson"));
    browser.sees("#toast.fault", "bad.geojson");
    browser.drop_file(&folder.path("zones.geojson"));
    browser.sees("#queries", "harbour");
    assert_eq!(members(&server, "harbour"), json!(["0", "1"]));

    server.ok("PUT /v1/queries/harbour", r#"{"rect":[5,5,6,6]}"#);
    for (answer, is_replaced) in [("#ask-no", false), ("#ask-yes", true)] {
        browser.drop_file(&folder.path("zones.geojson"));
        browser.sees("#question", "would replace \"harbour\"");
        browser.click(answer);
        eventually("the answer counts", || server.ok("GET /v1/queries/harbour", "")["rect"].is_null() == is_replaced);
    }
}

#[test]
#[ignore = "needs chromium"]
fn objects_and_zones_are_found_shown_and_filtered() {
    let server = Server::start(&Folder::new(), "--space plane --clock event");
    let van = |t: u32, x: u32| json!({"id": "van-7", "t": t, "x": x, "y": 0, "attrs": {"kind": "van"}});
    let depot = json!({"op": "query", "id": "depot", "center": [0, 0], "radius": 100, "meta": {"owner": MARKUP}});
    let others =
        (0..2000).map(|n| json!({"op": "query", "id": format!("far-{n}"), "center": [9e4, n * 50], "radius": 9}));
    let later = json!({"id": "bus-1", "t": 400, "x": 300, "y": 0, "attrs": {"kind": "bus"}});
    server.connect().sync(others.chain([depot, van(100, 10), van(340, 40), later]));
    let (mut browser, [x, y]) = visit_origin(&server);

    browser.sees("#queries", "depot");
    browser.click_at([x - 50.0, y + 50.0]);
    browser.sees("#members", "van-7for 5 min");
    browser.sees("#zone-facts", "onerror");
    browser.click("#members button");
    browser.sees("#card-facts", "60 s agokindvan");
    browser.sees("#card-zones", "depot");
    server.connect().sync([van(401, 80)]);
    browser.screenshot("selected");

    browser.fill("#filter", "kind=bus");
    browser.press("Enter");
    browser.sees("#object-note", "1 shown");
    browser.fill("#find", "far-1999");
    browser.press("Enter");
    browser.sees("#zone-id", "far-1999");
    eventually("the address has the view", || {
        browser.evaluate("location.hash").as_str().unwrap().starts_with("#90000,99950,")
    });
    browser.click("#events button");
    browser.sees("#zone-id", "depot");
    eventually("the view has followed", || browser.evaluate("location.hash").as_str().unwrap().starts_with("#80,0,"));
    assert_eq!(browser.evaluate("document.images.length"), 0);
}

#[test]
#[ignore = "needs chromium"]
fn an_object_that_has_fallen_silent_looks_so_until_it_reports() {
    let server = Server::start(&Folder::new(), "--space plane --clock event");
    let yard = json!({"op": "query", "id": "yard", "rect": [50, -90, 250, 20]});
    let quiet = [position("stray", 100, [-100, 0]), position("parked", 400, [100, 0])];
    server.connect().sync([yard].into_iter().chain(quiet).chain([position("busy", 1000, [0, 0])]));
    let (mut browser, [x, y]) = visit_origin(&server);
    browser.sees("#silent-count", "2 silent");
    canvas::place_of(&mut browser, "stray (15 min)");
    assert_eq!([-100.0, 0.0, 100.0].map(|dx| canvas::is_lit(&mut browser, [x + dx, y], 0)), [false, true, false]);
    browser.click_at([x + 200.0, y + 60.0]);
    browser.sees("#members", "parkedfor 10 min, silent");
    browser.click("#members button");
    browser.sees("#card-note", "Silent for 10 min");
    browser.screenshot("silent");

    browser.set("#silence", "900");
    browser.sees("#silent-count", "1 silent");
    assert_eq!(browser.text("#card-note"), None);
    server.connect().sync([position("stray", 1001, [-100, 0])]);
    eventually("it is filled again", || canvas::is_lit(&mut browser, [x - 100.0, y], 0));
}

#[test]
#[ignore = "needs chromium"]
fn zones_are_edited_by_mouse_and_by_keyboard() {
    let server = Server::start(&Folder::new(), "--space plane");
    server.ok("PUT /v1/queries/yard", r#"{"center":[0,0],"radius":50,"meta":{"kept":1}}"#);
    server.ok(
        "PUT /v1/queries/field",
        r#"{"geometry":{"type":"Polygon","coordinates":[[[200,0],[300,0],[300,100],[200,0]]]}}"#,
    );
    let (mut browser, [x, y]) = visit_origin(&server);
    browser.sees("#queries", "yard");
    browser.click_at([x + 10.0, y + 10.0]);
    browser.click("#editing summary");
    browser.sees("#hint", "handle");
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.sees("#zone-facts", "radius80");
    browser.drag([x, y], [x - 100.0, y - 20.0]);
    becomes(&server, "yard", "/center", json!([-100.0, 20.0]));
    browser.screenshot("editing");
    for (field, text) in [("name", "lot"), ("dwell", "60"), ("margin", "5"), ("where", "speed<3")] {
        browser.fill(&format!("#zone-{field}"), text);
    }
    browser.click("#zone-save");
    browser.sees("#zone-id", "lot");
    let saved = json!({"center": [-100.0, 20.0], "radius": 80.0, "dwell": 60.0, "margin": 5.0,
        "where": {"speed": {"lt": 3.0}}, "meta": {"kept": 1}});
    assert_eq!((server.ok("GET /v1/queries/lot", ""), server.ask("GET /v1/queries/yard", "").0), (saved, 404));

    browser.click_at([x + 280.0, y - 10.0]);
    browser.sees("#zone-facts", "polygon");
    browser.press("h h Shift+ArrowLeft");
    becomes(&server, "field", "/geometry/coordinates/0/3", json!([188.0, 0.0]));

    browser.evaluate("document.querySelector('[data-tool=corridor]').focus()");
    browser.press("Enter Space ArrowUp Space ArrowRight Space Enter");
    browser.fill("#width", "15");
    browser.press("Enter");
    becomes(&server, "zone-1", "/geometry/coordinates", json!([[0.0, 0.0], [0.0, 60.0], [60.0, 60.0]]));
    becomes(&server, "zone-1", "/radius", json!(15.0));
}

#[test]
#[ignore = "needs chromium"]
fn exported_zones_read_back_as_the_same_queries() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let triangle = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1.5], [0, 0]]]});
    let zones = [
        json!({"rect": [170, -5, -170, 5], "dwell": 90.5, "until": 4e9, "meta": {"a": [1]}, "attrs": ["kind"]}),
        json!({"center": [1, 2], "radius": 1.125, "margin": 1.5, "where": {"kind": "bus"}, "timed": true}),
        json!({"geometry": triangle, "radius": 20, "cross": true}),
        json!({"geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, "radius": 30}),
        json!({"union": [{"rect": [0, 0, 1, 1]}, {"center": [3, 3], "radius": 5}], "meta": {"b": 2}}),
    ];
    for (zone, number) in zones.iter().zip(0..) {
        server.ok(&format!("PUT /v1/queries/00{number}"), &zone.to_string());
    }
    let before = server.ok("GET /v1/queries", "")["queries"].clone();
    server.ok("PUT /v1/queries/nearest", r#"{"center":[0,0],"k":1}"#);
    let mut browser = visit(&server);
    browser.sees("#status", "live");
    browser.call("Page.setDownloadBehavior", json!({"behavior": "allow", "downloadPath": folder.path("")}));
    browser.click("#export");
    browser.sees("#toast", "Exported 5 zones");
    eventually("the file is there", || folder.path("zones.geojson").exists());
    assert_eq!(Server::start(&folder, "--queries zones.geojson").ok("GET /v1/queries", "")["queries"], before);
}

/// Serves one blank tile at any path, and tells the paths that were asked for.
fn serve_tiles() -> (u16, std::sync::mpsc::Receiver<String>) {
    use std::io::{BufRead, BufReader, Write};
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, (paths, asked)) = (listener.local_addr().unwrap().port(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(500).flatten() {
            let head: Vec<String> =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|l| !l.is_empty()).collect();
            let _ = paths.send(head.first().cloned().unwrap_or_default());
            let tile = r##"<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"><rect width="254" height="254" fill="#789"/></svg>"##;
            let _ = write!(stream, "HTTP/1.0 200 OK\r\nContent-Type: image/svg+xml\r\n\r\n{tile}");
        }
    });
    (port, asked)
}

#[test]
#[ignore = "needs chromium"]
fn the_first_sight_helps_ignores_outliers_and_has_tiles() {
    let (port, asked) = serve_tiles();
    let server = Server::start(&Folder::new(), &format!("--map-tiles http://127.0.0.1:{port}/{{z}}/{{x}}/{{y}}"));
    let mut browser = visit(&server);
    browser.sees("#first-report", "/v1/records -d");
    browser.screenshot("empty");
    let buses = (0..8).map(|n| json!({"id": n, "lon": -97.75 + f64::from(n) / 100.0, "lat": 30.25}));
    server.connect().sync(buses.chain([json!({"id": "lost", "lon": 0.1, "lat": 0.1})]));
    browser.sees("#object-note", "8 shown");
    assert!(
        browser.text("#welcome").is_none()
            && browser.evaluate("location.hash").as_str().unwrap().starts_with("#-97.715,30.25,0.08")
    );
    eventually("the tile under the buses is fetched", || {
        asked.try_iter().any(|line| line.starts_with("GET /14/3744/6746 "))
    });
}

#[test]
#[ignore = "needs chromium"]
fn it_asks_for_the_token_and_reconnects() {
    let (folder, http) =
        (Folder::new().with("token", "sésame, ouvre-toi"), format!("--http 127.0.0.1:{}", free_port()));
    let start = || {
        Server::adopt(
            folder
                .spawn(&format!("serve --demo --token-file token {}", ANY_PORTS.replace("--http 127.0.0.1:0", &http))),
        )
    };
    let server = start();
    let mut browser = visit(&server);
    browser.fill("#token", "wrong");
    browser.click("#login-save");
    browser.sees("#login-fault", "not accepted");
    browser.fill("#token", "sésame, ouvre-toi");
    browser.click("#login-save");
    browser.sees("#status", "live");
    drop(server);
    browser.sees("#status", "reconnecting");
    let _server = start();
    browser.sees("#status", "live");
    browser.sees("#object-count", "36");
    ["old-town", "near-ambulance", "taxis-for-station"].iter().for_each(|query| browser.sees("#queries", query));
    browser.sees("#events", "enter");
    eventually("the gauge shows the town's rate", || {
        browser.text("#report-rate").unwrap().parse().is_ok_and(|rate: f64| rate > 0.0)
    });
    browser.screenshot("town");
}
