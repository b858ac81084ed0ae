//! The page on a touch screen that is 390 pixels wide.

use super::past_routes::{PAST, morning};
use super::{becomes, canvas, find, is_on_screen, position, visit_by_phone};
use crate::common::server::{Server, eventually};
use crate::common::{binary::Folder, browser::Browser};
use serde_json::{Value as Json, json};

/// The controls that are too small for a finger, too far to the right, or covered.
fn awkward_controls(browser: &mut Browser) -> Json {
    browser.evaluate(
        "[...document.querySelectorAll('canvas, button, input, select, summary')].filter((it) => {
            if (!it.checkVisibility() || it.closest('#events')) return false;
            it.scrollIntoView({block: 'nearest'});
            const {x, y, width, height, right} = it.getBoundingClientRect();
            return Math.min(width, height) < 44 || right > 390
                || !it.contains(document.elementFromPoint(x + width / 2, y + height / 2));
        }).map((it) => it.outerHTML)",
    )
}

#[test]
#[ignore = "needs chromium"]
fn a_finger_sees_what_it_draws_and_can_finish() {
    let server = Server::start(&Folder::new(), "--space plane");
    let (mut browser, [x, y]) = visit_by_phone(&server);
    browser.tap("[data-tool=polygon]");
    browser.sees("#hint", "Tap each corner");
    browser.tap_at([x - 100.0, y]);
    eventually("the first corner shows", || canvas::is_white(&mut browser, [x - 100.0, y]));
    browser.tap_at([x, y - 100.0]);
    eventually("the first edge shows", || canvas::is_white(&mut browser, [x - 50.0, y - 50.0]));
    assert_eq!(browser.evaluate("document.querySelector('#draw-finish').disabled"), true);
    browser.tap_at([x + 150.0, y + 50.0]);
    browser.tap("#draw-back");
    eventually("the wrong corner has gone", || !canvas::is_white(&mut browser, [x + 150.0, y + 50.0]));
    browser.tap_at([x + 100.0, y]);
    browser.screenshot("phone-drawing");
    assert_eq!(awkward_controls(&mut browser), json!([]));
    browser.tap("#draw-finish");
    browser.tap("#name-save");
    let rounded = |id: &str, pointer: &str| {
        eventually(id, || server.ask(&format!("GET /v1/queries/{id}"), "").0 == 200);
        let line = server.ok(&format!("GET /v1/queries/{id}"), "").pointer(pointer).unwrap().clone();
        let line: Vec<[f64; 2]> = serde_json::from_value(line).unwrap();
        line.into_iter().map(|point| point.map(|value| value.round() as i32)).collect::<Vec<_>>()
    };
    assert_eq!(rounded("zone-1", "/geometry/coordinates/0"), [[-100, 0], [0, 100], [100, 0], [-100, 0]]);

    // The line stays while the map is dragged under it.
    canvas::place_of(&mut browser, "zone-1");
    browser.sees("#time-bar .no-past", "");
    browser.tap("[data-tool=corridor]");
    browser.tap_at([x - 100.0, y + 60.0]);
    browser.tap_at([x, y + 60.0]);
    browser.touch(&[&[[x + 100.0, y - 100.0]], &[[x + 50.0, y - 100.0]]]);
    eventually("the line has moved", || canvas::is_white(&mut browser, [x - 125.0, y + 60.0]));
    browser.tap_at([x + 50.0, y + 100.0]);
    browser.tap("#draw-finish");
    browser.fill("#width", "15");
    browser.tap("#name-save");
    assert_eq!(rounded("zone-2", "/geometry/coordinates"), [[-100, -60], [0, -60], [100, -100]]);
    becomes(&server, "zone-2", "/radius", json!(15.0));

    // A pinch zooms, and draws nothing.
    browser.sees("#time-bar .no-past", "");
    browser.tap("[data-tool=circle]");
    browser.touch(&[&[[x - 30.0, y], [x + 30.0, y]], &[[x - 90.0, y], [x + 90.0, y]]]);
    browser.awaits("Number(location.hash.split(',')[2]) < 200");
    assert_eq!(browser.text("#naming"), None);
    browser.tap("#draw-cancel");
    browser.sees("#time-bar .no-past", "");
}

#[test]
#[ignore = "needs chromium"]
fn a_chosen_card_comes_into_view() {
    let server = Server::start(&Folder::new(), "--space plane --clock event --data data");
    let zones = (0..9).map(|n| json!({"op": "query", "id": format!("zone-{n}"), "center": [n * 9, 0], "radius": 99}));
    server.connect().sync(zones.chain([position("van", 1, [0, 0])]));
    let (mut browser, [x, y]) = visit_by_phone(&server);
    browser.sees("#queries", "zone-8");
    browser.tap_at([x + 15.0, y]);
    browser.sees("#card-zones", "zone-8");
    assert!(is_on_screen(&mut browser, "#card-id"));

    // The object's card fills the panel, and the zone's is below it.
    browser.tap("#card-zones li:nth-child(3) button");
    browser.sees("#members", "van");
    assert!(is_on_screen(&mut browser, "#zone-id"));
    browser.screenshot("phone-zone");
    browser.tap("#queries li:last-child button");
    browser.sees("#zone-id", "zone-8");
    browser.sees("#zone-facts", "circle");
    assert!(is_on_screen(&mut browser, "#zone-id"));
    browser.tap("#members button");
    eventually("the object's card is back", || is_on_screen(&mut browser, "#card-id"));
    browser.tap_at([x + 50.0, y + 40.0]);
    eventually("the zone's card is back", || is_on_screen(&mut browser, "#zone-id"));
}

#[test]
#[ignore = "needs chromium"]
fn a_reader_sees_no_control_that_writes_and_each_control_suits_a_finger() {
    let folder = Folder::new().with("full", "a token that may write").with("read", "a token that may read");
    let server = Server::start(&folder, &format!("{PAST} --token-file full --read-token-file read"));
    server.login("a token that may write").sync(morning(0));
    let mut browser = Browser::open("about:blank");
    for (token, can_write) in [("a token that may read", false), ("a token that may write", true)] {
        browser.open_tab(&format!("http://{}/", server.address("http")));
        browser.become_phone();
        browser.fill("#token", token);
        browser.tap("#login-save");
        find(&mut browser, "van");
        browser.sees("#track-note", "13 reports");
        browser.sees("#card-facts", "position");
        browser.evaluate("document.querySelector('#nearest button').click()");
        browser.sees("#probe-note", "2 near it");
        browser.screenshot(if can_write { "phone" } else { "phone-reader" });
        find(&mut browser, "depot");
        browser.sees("#visits-note", "2 visits");
        for control in ["#tools", "#undo", "#import", "#editing", "#queries .quiet"] {
            eventually(control, || browser.text(control).is_some() == can_write);
        }
        browser.evaluate("editing.open = true");
        browser.tap("#slider");
        browser.sees("#moment", "Replay of");
        assert_eq!(awkward_controls(&mut browser), json!([]));
        browser.call("Page.navigate", json!({"url": "about:blank"}));
    }
}
