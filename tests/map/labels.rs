//! Each zone's name stands inside that zone.

use super::{canvas, put, visit_origin};
use crate::common::binary::Folder;
use crate::common::server::{Server, eventually};
use serde_json::{Value as Json, json};

fn polygon(rings: Json) -> Json {
    json!({"geometry": {"type": "Polygon", "coordinates": rings}})
}

#[test]
#[ignore = "needs chromium"]
fn a_name_is_inside_its_own_zone_and_no_other() {
    let server = Server::start(&Folder::new(), "--space plane");
    let horseshoe =
        json!([[[-200, 0], [-200, 250], [100, 250], [100, 0], [20, 0], [20, 200], [-120, 200], [-120, 0], [-200, 0]]]);
    let ring = json!([
        [[150, 50], [400, 50], [400, 250], [150, 250], [150, 50]],
        [[180, 80], [370, 80], [370, 220], [180, 220], [180, 80]]
    ]);
    let zones = [
        ("north", json!({"rect": [-440, 100, -250, 200]})),
        ("south", json!({"rect": [-440, 0, -250, 100]})),
        ("horseshoe", polygon(horseshoe)),
        ("ring", polygon(ring)),
        ("outer", json!({"rect": [-440, -250, -150, -50]})),
        ("inner", json!({"center": [-295, -150], "radius": 60})),
        ("afar", json!({"rect": [380, -200, 9000, -100]})),
        (
            "road",
            json!({"geometry": {"type": "LineString", "coordinates": [[0, -250], [0, -50], [300, -50]]}, "radius": 45}),
        ),
    ];
    for (id, zone) in &zones {
        put(&server, id, zone.clone());
    }
    put(&server, "an_overlong_name", json!({"rect": [-120, 0, -90, 200]}));
    let (mut browser, [x, y]) = visit_origin(&server);
    canvas::place_of(&mut browser, "north");
    browser.screenshot("labels");

    // The server is the judge of what lies in which zone.
    let zones_at = |[left, top]: [f64; 2]| {
        server.ok("PUT /v1/objects/probe", &json!({"x": left - x, "y": y - top}).to_string());
        server.ok("GET /v1/objects/probe", "")["queries"].clone()
    };
    for (id, _) in zones {
        let [left, top, right, bottom] = canvas::box_of(&mut browser, id).expect(id);
        assert!(left >= 0.0 && right <= 920.0, "{id} is cut off");
        for corner in [[left, top], [right, top], [left, bottom], [right, bottom]] {
            assert_eq!(zones_at(corner), if id == "inner" { json!(["inner", "outer"]) } else { json!([id]) });
        }
    }
    assert_eq!(canvas::box_of(&mut browser, "an_overlong_name"), None, "it would reach into the horseshoe");

    // Now the view lies wholly in one zone.
    browser.evaluate("location.hash = '#-430,190,10'");
    eventually("only its name is left", || canvas::box_of(&mut browser, "south").is_none());
    eventually("that is in view", || {
        canvas::box_of(&mut browser, "north").is_some_and(|[left, top, ..]| (0.0..900.0).contains(&left) && top > 44.0)
    });
}
