//! The live map: its routes, and the page itself in a browser.

#![cfg(feature = "cli")]

mod common;

use common::server::{ANY_PORTS, Server, eventually};
use common::{binary::Folder, brokers::free_port, browser::Browser};
use serde_json::{Value as Json, json};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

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
fn a_scene_holds_what_is_in_view_and_is_thinned() {
    let server = Server::start(&Folder::new(), "--space plane");
    let crowd = (0..100_000).map(|n| json!({"id": n, "t": 1, "x": n % 400, "y": n / 400}));
    let zone = |id: &str, x: i32| json!({"op": "query", "id": id, "rect": [x, 0, x + 4, 4]});
    let follow = json!({"op": "query", "id": "tail", "follow": "50000", "k": 2});
    server.connect().sync(crowd.chain([zone("near", 0), zone("far", 300), follow]));

    let all = server.ok("GET /v1/map/scene", "");
    let objects = all["objects"].as_array().unwrap();
    assert!((2000..5500).contains(&objects.len()) && all["object_count"] == 100_000, "{}", objects.len());
    assert!(objects.iter().any(|object| object[0] == "50000"), "a focal object is never thinned away");

    let close = server.ok("GET /v1/map/scene?bbox=0,0,9,9&selected=401", "");
    let ids: Vec<&Json> = close["queries"].as_array().unwrap().iter().map(|query| &query[0]).collect();
    assert_eq!((close["objects"].as_array().unwrap().len(), json!(ids)), (100 + 3, json!(["near", "tail"])));
    assert_eq!((close["answers"][0]["members"].as_array().unwrap().len(), &close["selected"]["t"]), (25, &json!(1)));

    let again = format!("GET /v1/map/scene?bbox=0,0,9,9&digest={}", close["digest"].as_str().unwrap());
    assert!(server.ok(&again, "")["queries"].is_null());
    server.connect().sync([zone("near", 1)]);
    assert_eq!(server.ok(&again, "")["queries"][0][1], json!({"rect": [1.0, 0.0, 5.0, 4.0]}));
    assert_eq!(server.ask("GET /v1/map/scene?bbox=9,0,0,9", "").0, 400);
}

#[test]
fn a_view_may_cross_the_antimeridian() {
    let server = Server::start(&Folder::new(), "");
    server.connect().sync([179, -179, 0].map(|lon| json!({"id": lon, "lon": lon, "lat": 5})));
    assert_eq!(
        server.ok("GET /v1/map/scene?bbox=170,0,-170,9", "")["objects"],
        json!([["179", 179.0, 5.0], ["-179", -179.0, 5.0]])
    );
}

#[test]
fn the_page_needs_no_token_and_its_data_does() {
    let server = Server::start(&Folder::new().with("token", "open sesame"), "--token-file token");
    let paths = ["/", "/assets/app.js", "/assets/none.js", "/v1/map/scene", "/v1/map/settings"];
    assert_eq!(paths.map(|path| server.ask(&format!("GET {path}"), "").0), [200, 200, 404, 401, 401]);
}

#[test]
fn a_file_of_queries_is_taken_whole_or_not_at_all() {
    let server = Server::start(&Folder::new(), "");
    let (status, reply) = server.ask("POST /v1/queries", "name,lon,lat,radius\na,1,2,50\nb,1,200,50\n");
    assert!(status == 400 && reply["error"].as_str().unwrap().contains("200"), "{reply}");
    assert_eq!(server.ok("GET /v1/queries", "")["queries"], json!([]));
    assert_eq!(server.ok("POST /v1/queries", "name,lon,lat,radius\na,1,2,50\nb,1,20,50\n")["registered"], 2);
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
    browser.drag([x - 302.0, y], [x - 250.0, y]);
    browser.fill("#name", "zone-1");
    browser.click("#name-save");
    browser.sees("#name-fault", "already");
    browser.fill("#name", "west");
    browser.click("#name-save");
    assert_eq!(members(&server, "west"), json!(["3"]));

    browser.click("[data-tool=polygon]");
    for corner in [
        [x + 150.0, y - 90.0],
        [x + 400.0, y - 20.0],
        [x + 380.0, y + 340.0],
        [x + 200.0, y + 330.0],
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
    let server = Server::start(&folder, "");
    server.connect().sync(square(["lon", "lat"], 0.01));
    let mut browser = visit(&server);
    browser.sees("#object-count", "9");
    browser.click("#map");
    browser.sees("#card-id", "4");
    browser.fill("#radius", "600");
    browser.click("#follow button");
    assert_eq!(members(&server, "near-4"), json!(["1", "3", "5", "7"]));
    browser.click("#nearest button");
    assert_eq!(members(&server, "nearest-4").as_array().unwrap().len(), 3);
    browser.screenshot("follow");

    browser.click("#card-close");
    browser.drop_file(&folder.path("bad.geojson"));
    browser.sees("#toast.fault", "bad.geojson");
    browser.drop_file(&folder.path("zones.geojson"));
    browser.sees("#queries", "harbour");
    assert_eq!(members(&server, "harbour"), json!(["0", "1"]));
}

#[test]
#[ignore = "needs chromium"]
fn it_asks_for_the_token_and_reconnects() {
    let (folder, http) = (Folder::new().with("token", "sésame"), format!("--http 127.0.0.1:{}", free_port()));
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
    browser.fill("#token", "sésame");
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
