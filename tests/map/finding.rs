//! The search field, and the keyboard's way to a zone's form.

use super::{find, position, visit_origin};
use crate::common::{binary::Folder, browser::Browser, server::Server};
use serde_json::json;

fn focused(browser: &mut Browser) -> String {
    browser.evaluate("document.activeElement.id || document.activeElement.textContent").as_str().unwrap().into()
}

#[test]
#[ignore = "needs chromium"]
fn a_search_forgives_spaces_and_case_tells_of_more_and_zooms() {
    let server = Server::start(&Folder::new(), "");
    let buses = (0..120).map(|n| json!({"id": format!("bus-{n}"), "lon": 10.0 + f64::from(n) / 10.0, "lat": 50}));
    let zone = json!({"op": "query", "id": "Old Town", "rect": [12, 48, 12.1, 48.1]});
    server.connect().sync(buses.chain([zone, json!({"id": " odd", "lon": 11, "lat": 51})]));
    let mut browser = Browser::open(&format!("http://{}/", server.address("http")));
    browser.sees("#object-count", "121");

    for (typed, id) in [("bus-1 ", "bus-1"), ("  bus-20", "bus-20"), ("Bus-3", "bus-3"), (" odd", " odd")] {
        find(&mut browser, typed);
        browser.awaits(&format!("document.querySelector('#card-id').textContent === {id:?}"));
    }
    // That is two kilometres.
    browser.awaits("location.hash.startsWith('#11,51,0.02')");
    find(&mut browser, "old town ");
    browser.sees("#zone-id", "Old Town");
    browser.awaits("/^#12.05,48.05[0-9]*,0.3/.test(location.hash)");

    browser.fill("#find", "bus");
    browser.sees("#found li:nth-child(7)", "There are more");
    browser.click("#found li:nth-child(7) button");
    browser.sees("#found-note", "still more");
    assert_eq!(browser.evaluate("document.querySelectorAll('#found li').length"), 100);
    browser.fill("#find", "tram");
    browser.sees("#found-note", "No id begins so");
}

#[test]
#[ignore = "needs chromium"]
fn edit_is_a_few_keys_away_however_long_the_lists_are() {
    let server = Server::start(&Folder::new(), "--space plane --clock event");
    let zones = (10..50).map(|n| json!({"op": "query", "id": format!("zone-{n}"), "center": [0, 0], "radius": 90 + n}));
    server.connect().sync(zones.chain((0..60).map(|n| position(&format!("van-{n}"), 1, [n + 20, 0]))));
    let (mut browser, _) = visit_origin(&server);
    browser.sees("#queries", "zone-49");
    browser.evaluate("document.querySelector('#export').focus()");
    browser.press("Tab ArrowDown ArrowDown Enter");
    browser.sees("#members", "van-59");
    assert_eq!(browser.text("#zone-id").unwrap(), "zone-12");
    browser.press("Tab Tab");
    assert_eq!(focused(&mut browser), "Edit");
    // The sixty members are one stop.
    browser.press("Tab Tab");
    assert_eq!(focused(&mut browser), "filter");

    browser.evaluate("document.querySelector('#zone-close').focus()");
    browser.press("Enter");
    assert!(focused(&mut browser).starts_with("zone-12"), "the focus goes back to its row");
    browser.evaluate("map.focus()");
    browser.press("Space");
    browser.sees("#zone-facts", "radius100");
    browser.press("e");
    assert_eq!(focused(&mut browser), "zone-name");

    // The plane has no metres, so there a search zooms to the object's neighbours.
    find(&mut browser, "van-30");
    browser.awaits("location.hash === '#50,0,16'");
}
