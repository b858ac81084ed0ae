//! The page never passes off an old or partial picture as the present.

use super::{edit_yard, is_on_screen, link, position, put, visit_by_phone, visit_origin};
use crate::common::server::{ANY_PORTS, Server, eventually};
use crate::common::{binary::Folder, brokers::free_port, browser::Browser};
use serde_json::json;
use std::time::Duration;

#[test]
#[ignore = "needs chromium"]
fn a_hung_server_is_told_within_seconds_where_a_phone_shows_it() {
    let server = Server::start(&Folder::new(), "--demo");
    let (mut browser, _) = visit_by_phone(&server);
    browser.sees("#events li", "");
    browser.evaluate("document.querySelector('aside').scrollTo(0, 9999)");
    server.process.signal("STOP");
    // After half a minute the request would fail, and the page would say something else.
    browser.sees("#outage", "The server is not answering. The map has not been updated for ");
    browser.sees("#status", "no answer");
    assert!(is_on_screen(&mut browser, "#outage") && is_on_screen(&mut browser, "#status"));
    let first_notice = browser.text("#outage");
    eventually("the notice counts the seconds", || browser.text("#outage") != first_notice);
    browser.screenshot("phone-hung");
    browser.evaluate(
        "const label = document.querySelector('#status'); window.words = []; \
        new MutationObserver(() => words.push(label.textContent)).observe(label, {childList: true})",
    );
    server.process.signal("CONT");
    browser.sees("#status", "live");
    assert_eq!(browser.evaluate("words[0]"), "delayed", "a scene that took so long is not live");
    assert_eq!(browser.text("#outage"), None);
}

#[test]
#[ignore = "needs chromium"]
fn each_way_in_which_a_request_fails_is_told_in_plain_words() {
    let (_server, mut browser, _) = edit_yard();
    let answers = [
        (
            "new Response(new ReadableStream({pull: (it) => it.error(new TypeError('Failed to fetch'))}))",
            "did not answer",
        ),
        ("new Response('<h1>Welcome to the hotel</h1>')", "login page"),
        ("new Response('<h1>Bad gateway</h1>', {status: 502})", "status 502"),
    ];
    for (answer, words) in answers {
        link::forge_answers(&mut browser, "GET", answer);
        browser.evaluate("dispatchEvent(new Event('online'))");
        browser.sees("#outage", words);
        browser.sees("#status", "reconnecting");
    }
    link::mend(&mut browser);
    browser.set_network(Duration::ZERO, true);
    browser.click("#export");
    browser.sees("#toast.fault", "This device is offline");
    browser.set_network(Duration::ZERO, false);
    browser.sees("#status", "live");

    let refusal = "Response.json({error: 'this server is a standby', leader: 'the other'}, {status: 503})";
    link::forge_answers(&mut browser, "PUT", refusal);
    browser.fill("#zone-dwell", "60");
    browser.click("#zone-save");
    browser.sees("#toast.fault", "this server is a standby");
    link::mend(&mut browser);
    link::lose_answers(&mut browser, "PUT");
    browser.click("#zone-save");
    browser.sees("#toast.fault", "Check whether the change was made");
}

#[test]
#[ignore = "needs chromium"]
fn the_list_of_events_marks_what_it_lacks_and_forgets_what_is_gone() {
    let (folder, http) = (Folder::new(), format!("--http 127.0.0.1:{}", free_port()));
    let start = || {
        let ports = ANY_PORTS.replace("--http 127.0.0.1:0", &http);
        let server = Server::adopt(folder.spawn(&format!("serve --space plane --clock event {ports}")));
        put(&server, "yard", json!({"rect": [0, 0, 9, 9]}));
        server
    };
    let crowd = |name: &'static str, count: u32| (0..count).map(move |n| position(&format!("{name}-{n}"), 1, [1, 1]));
    let marks = |browser: &mut Browser| {
        browser.evaluate("[...document.querySelectorAll('#events .mark')].map((mark) => mark.textContent)")
    };
    let server = start();
    server.connect().sync(crowd("first", 2));
    let (mut browser, _) = visit_origin(&server);
    browser.sees("#events", "first-1");
    assert_eq!(marks(&mut browser), json!([]));

    // These are more than one scene brings.
    link::install(&mut browser);
    link::hold(&mut browser, "scene");
    link::await_held(&mut browser);
    server.connect().sync(crowd("burst", 130));
    link::release(&mut browser);
    browser.sees("#events .mark", "30 events are not shown");
    browser.sees("#events-end", "Earlier events are not listed");

    // These are more than wait while the list stands still.
    browser.evaluate("document.querySelector('#export').focus()");
    browser.press("Tab Tab");
    browser.sees("#event-note", "paused");
    for (name, total) in [("held", "192"), ("later", "252")] {
        server.connect().sync(crowd(name, 60));
        browser.sees("#object-count", total);
    }
    browser.evaluate("document.activeElement.blur()");
    browser.sees("#events", "later-59");
    assert_eq!(marks(&mut browser), json!(["20 events are not shown."]));

    server.ok("DELETE /v1/objects/later-59?purge=true", "");
    browser.sees("#events", "An event was erased");
    assert!(!browser.text("#events").unwrap().contains("later-59"));

    drop(server);
    let server = start();
    server.connect().sync(crowd("anew", 1));
    browser.sees("#events", "anew-0");
    assert_eq!(marks(&mut browser), json!(["The server has begun a new stream of events."]));
    assert_eq!(browser.evaluate("document.querySelectorAll('#events button').length"), 1);
}
