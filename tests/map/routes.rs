//! The routes that feed the page.

use crate::common::{binary::Folder, server::Server};
use serde_json::{Value as Json, json};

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
fn a_crowd_is_counted_exactly_and_may_be_filtered() {
    let server = Server::start(&Folder::new(), "--space plane");
    let crowd = (0..20_000).map(|n| json!({"id": n, "x": 0.5, "y": 0.5, "attrs": {"kind": n % 100}}));
    server.connect().sync(crowd.chain([json!({"id": "lone", "x": 127.5, "y": 95.5})]));
    let scene = server.ok("GET /v1/map/scene?bbox=0,0,128,96&density=true", "");
    let counts = scene["density"][0]["counts"].as_array().unwrap();
    assert_eq!(json!([scene["objects"], counts[0], counts.last(), scene["in_view"]]), json!([[], 20_000, 1, 20_001]));
    let some = server.ok("GET /v1/map/scene?bbox=0,0,128,96&density=true&where=%7B%22kind%22:7%7D", "");
    assert_eq!((some["objects"].as_array().unwrap().len(), &some["density"]), (200, &json!([])));
    assert_eq!(server.ask("GET /v1/map/scene?where=bus", "").0, 400);
}

#[test]
fn a_zone_tells_when_each_member_last_entered() {
    let server = Server::start(&Folder::new(), "--space plane --clock event");
    let at = |id: &str, t: u32, x: u32| json!({"id": id, "t": t, "x": x, "y": 0});
    let zone = json!({"op": "query", "id": "..", "rect": [0, 0, 1, 1]});
    server.connect().sync([zone, at("a", 1, 0), at("b", 2, 0), at("a", 3, 9), at("a", 4, 0), at("b", 5, 1)]);
    assert_eq!(
        server.ok("GET /v1/map/zone?id=..", "")["members"],
        json!([{"id": "b", "since": 2, "age": 0}, {"id": "a", "since": 4, "age": 1}])
    );
    assert_eq!(server.ask("GET /v1/map/zone?id=none", "").0, 404);
}

#[test]
fn a_view_may_cross_the_antimeridian() {
    let server = Server::start(&Folder::new(), "--clock event");
    server.connect().sync([179, -179, 0].map(|lon| json!({"id": lon, "lon": lon, "lat": 5})));
    assert_eq!(
        server.ok("GET /v1/map/scene?bbox=170,0,-170,9", "")["objects"],
        json!([["179", 179.0, 5.0, 0], ["-179", -179.0, 5.0, 0]])
    );
}

#[test]
fn the_page_needs_no_token_and_its_data_does() {
    let server = Server::start(&Folder::new().with("token", "open sesame, please"), "--token-file token");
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
fn a_scene_and_a_zone_give_the_tag_that_a_write_needs() {
    let server = Server::start(&Folder::new(), "--space plane");
    let ring: Vec<[f64; 2]> =
        (0..=500).map(|n| f64::from(n % 500) / 80.0).map(|turn| [turn.cos(), turn.sin()]).collect();
    let disc = json!({"geometry": {"type": "Polygon", "coordinates": [ring]}});
    server.ok("PUT /v1/queries/disc", &disc.to_string());
    let (scene, zone) =
        (server.ok("GET /v1/map/scene?bbox=-99,-99,99,99", ""), server.ok("GET /v1/map/zone?id=disc", ""));
    assert_ne!(scene["queries"][0][1], zone["query"], "the scene's shape is simplified");
    assert_eq!(scene["queries"][0][2], zone["tag"]);
    server.ok(&format!("DELETE /v1/queries/disc|If-Match: {}", zone["tag"].as_str().unwrap()), "");
}
