//! The routes that give the page the past.

use super::{position, put};
use crate::common::{binary::Folder, server::Server};
use serde_json::{Value as Json, json};

pub const PAST: &str = "--space plane --clock event --data data";

/// An hour in which a van stops at the depot, is lost for twenty minutes, and falls silent. One other calls there.
pub fn morning(start: u64) -> Vec<Json> {
    let at = |id: &str, t: u64, place| position(id, start + t, place);
    let mut records = vec![
        json!({"op": "query", "id": "depot", "center": [-100, 0], "radius": 60}),
        json!({"id": "van", "t": start + 1000, "x": -400, "y": 0, "attrs": {"kind": "van"}}),
        at("van", 1060, [-250, 0]),
    ];
    records.extend((0..8).map(|minute| at("van", 1120 + 60 * minute, [-100, 0])));
    records.extend([at("van", 1600, [50, 0]), at("=1+1", 2000, [-100, 30]), at("=1+1", 2060, [-100, 200])]);
    records.extend([at("van", 2800, [300, 0]), at("van", 2860, [300, 150]), at("bus", 3600, [0, -200])]);
    records
}

fn list(json: &Json) -> &[Json] {
    json.as_array().unwrap()
}

#[test]
fn a_track_is_cut_at_its_breaks_and_a_long_one_is_thinned() {
    let folder = Folder::new();
    let server = Server::start(&folder, PAST);
    server.connect().sync(morning(0));
    let track = server.ok("GET /v1/map/track?id=van&from=1060&until=2860", "");
    let times =
        |piece: &Json| json!([piece["points"][0][0], list(&piece["points"]).last().unwrap()[0], piece["fixes"]]);
    assert_eq!(list(&track["pieces"]).iter().map(times).collect::<Json>(), json!([[1060, 1600, 10], [2800, 2800, 1]]));
    assert_eq!(track["stops"], json!([{"arrived": 1120, "seconds": 420.0, "x": -100.0, "y": 0.0}]));

    server.connect().sync((0..30_000).map(|n| position("..", 4000 + n, [n as i32, 0])));
    let track = server.ok("GET /v1/map/track?id=..&from=0&until=99999", "");
    let points = list(&track["pieces"][0]["points"]);
    assert!((5000..=10_002).contains(&points.len()), "{}", points.len());
    assert_eq!(times(&track["pieces"][0]), json!([4000, 33_999, 30_000]));
    assert!(points.is_sorted_by_key(|point| point[0].as_u64()));
}

#[test]
fn a_past_scene_has_the_answers_of_a_search_at_its_moment() {
    let folder = Folder::new();
    let server = Server::start(&folder, PAST);
    server.connect().sync(morning(0));
    put(&server, "later", json!({"rect": [-999, -999, 999, 999], "from": 2500}));
    put(&server, "nearest", json!({"center": [0, 0], "k": 1}));
    put(&server, "tail", json!({"follow": "van", "radius": 200}));
    put(&server, "vans", json!({"everywhere": true, "where": {"kind": "van"}}));
    for at in [0, 1120, 2000, 2800, 3600] {
        let scene = server.ok(&format!("GET /v1/map/scene?at={at}&bbox=-999,-999,999,999&selected=van"), "");
        let mut holders = Vec::new();
        assert_eq!(list(&scene["queries"]).len(), 5);
        for (query, answer) in list(&scene["queries"]).iter().zip(list(&scene["answers"])) {
            let mut search = query[1].clone();
            search["at"] = at.into();
            let expected = server.ok("POST /v1/search", &search.to_string())["objects"].clone();
            let id_of = |place: &Json| scene["objects"][place.as_u64().unwrap() as usize][0].clone();
            assert_eq!(list(&answer["members"]).iter().map(id_of).collect::<Json>(), expected, "{query} at {at}");
            let members = server.ok(&format!("GET /v1/map/members?id={}&at={at}", query[0].as_str().unwrap()), "");
            let mut listed: Vec<&Json> = list(&members["members"]).iter().map(|member| &member["id"]).collect();
            listed.sort_by_key(|id| id.as_str());
            assert_eq!(json!(listed), expected);
            holders.extend(list(&expected).contains(&json!("van")).then_some(&query[0]));
        }
        assert_eq!(scene["selected"]["queries"], if at == 0 { Json::Null } else { json!(holders) });
    }
    let vans = server.ok("GET /v1/map/scene?at=2400&where=%7B%22kind%22:%22van%22%7D", "");
    assert!(vans["in_view"] == 1 && list(&vans["objects"]).contains(&json!(["van", 50.0, 0.0, 800])), "{vans}");
}

#[test]
fn the_latest_visits_are_listed_whatever_the_zones_meta_is_called() {
    let folder = Folder::new();
    let server = Server::start(&folder, PAST);
    let meta = json!({"object": 1, "entered": "x", "seconds": [], "focal": "y", "end": null});
    put(&server, "gate", json!({"rect": [0, 0, 1, 1], "meta": meta}));
    server.connect().sync((0..500).map(|t| position("van", t, [t as i32 % 2 * 9, 0])));
    let reply = server.ok("GET /v1/map/visits?id=gate&from=0&until=500", "");
    assert_eq!((&reply["count"], list(&reply["visits"]).len()), (&json!(250), 200));
    let latest = &reply["visits"][0];
    assert_eq!(
        json!([latest["object"], latest["entered"], latest["end"], latest["focal"]]),
        json!(["van", 498, "left", null])
    );
}

#[test]
fn a_bad_request_for_the_past_names_its_fault() {
    let folder = Folder::new();
    let (server, forgetful) = (Server::start(&folder, PAST), Server::start(&folder, "--space plane"));
    let cases = [
        (&server, "track?id=van&from=9&until=1", 400, "from is later"),
        (&server, "track?id=van&from=0", 400, "until"),
        (&server, "scene?at=NaN", 400, "at: NaN"),
        (&server, "scene?at=1e300", 400, "is not a time"),
        (&server, "visits?id=none&from=0&until=1", 404, "none"),
        (&server, "members?id=none", 404, "none"),
        (&forgetful, "scene?at=1", 400, "keeps no history"),
        (&forgetful, "track?id=van&from=0&until=1", 400, "keeps no history"),
    ];
    for (server, path, status, fault) in cases {
        let reply = server.ask(&format!("GET /v1/map/{path}"), "");
        assert!(reply.0 == status && reply.1["error"].as_str().unwrap().contains(fault), "{path}: {reply:?}");
    }
}
