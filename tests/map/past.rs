//! Tracks, visits and the replay, in a browser.

use super::past_routes::{PAST, morning};
use super::{MARKUP, becomes, canvas, find, link, origin_of, position, put, visit_origin};
use crate::common::server::{OPERATOR, Server, eventually};
use crate::common::{binary::Folder, browser::Browser};
use serde_json::json;
use std::time::Duration;

fn server_with_morning() -> (Folder, Server) {
    let folder = Folder::new();
    let server = Server::start(&folder, PAST);
    server.connect().sync(morning(0));
    (folder, server)
}

/// The slider has 900 steps, and the span is the hour from zero.
fn slide_to(browser: &mut Browser, t: u32) {
    browser.set("#slider", &(t / 4).to_string());
}

#[test]
#[ignore = "needs chromium"]
fn a_track_has_its_stops_and_breaks_for_the_span_that_is_picked() {
    let (_folder, server) = server_with_morning();
    let (mut browser, [x, y]) = visit_origin(&server);
    canvas::place_of(&mut browser, "van (12 min)");
    browser.click_at([x + 300.0, y - 150.0]);
    browser.sees("#track-note", "0 s to 3600 s: 13 reports, 1 stop, 1 break.");
    browser.sees("#pauses", "No reports for 20 min1600 sStopped for 7 min1120 s");
    assert_eq!(canvas::place_of(&mut browser, "7 min")[0].round(), x - 100.0);
    canvas::place_of(&mut browser, "no reports, 20 min");
    let drawn = [[x - 300.0, y], [x + 100.0, y], [x + 250.0, y], [x + 300.0, y - 50.0]];
    assert_eq!(drawn.map(|at| canvas::is_white(&mut browser, at)), [true, false, false, true]);
    browser.screenshot("track");

    browser.set("#card .span", "900");
    browser.sees("#track-note", "2700 s to 3600 s: 2 reports.");
    assert!(!canvas::is_white(&mut browser, [x - 300.0, y]));
    server.connect().sync([position("van", 3601, [100, 150])]);
    browser.sees("#track-note", "3 reports");
    eventually("the track has grown", || canvas::is_white(&mut browser, [x + 250.0, y - 150.0]));

    browser.set("#span", "3600");
    browser.click("#pauses li:nth-child(2) button");
    browser.sees("#moment", "Replay of 1120 s");
    browser.sees("#card-zones", "depotwas in it");
    server.ok("DELETE /v1/objects/van?purge=true", "");
    browser.sees("#track-note", "no reports.");
    browser.sees("#card-note", "Not on the map at this moment");

    // An object that has been removed still has its past.
    browser.click("#go-live");
    server.connect().sync([json!({"op": "remove", "id": "=1+1", "t": 3602})]);
    browser.fill("#find", "=1+1");
    browser.sees("#found", "look for its past");
    browser.click("#found button");
    browser.sees("#card-note", "Not on the map now");
    browser.sees("#track-note", "2 reports");
}

#[test]
#[ignore = "needs chromium"]
fn a_tenants_reader_lists_and_downloads_the_visits_of_a_span() {
    // That is 09:00 in Tokyo, on 3 March 2025.
    let start = 1_740_960_000;
    let folder = Folder::new().with("token", OPERATOR);
    let server = Server::start(&folder, &format!("{PAST} --token-file token"));
    let writer = server.add_tenant("acme", json!({}));
    let reader = server.ask_as(OPERATOR, "POST /v1/tenants/acme/tokens", r#"{"role": "read"}"#).1["token"].clone();
    server.login(OPERATOR).sync([position("stranger", start + 3000, [-100, 0])]);
    server.login(&writer).sync(morning(start).into_iter().chain([position(MARKUP, start + 3600, [-100, 0])]));
    let mut browser = Browser::open(&origin_of(&server));
    browser.call("Emulation.setTimezoneOverride", json!({"timezoneId": "Asia/Tokyo"}));
    browser.call("Page.setDownloadBehavior", json!({"behavior": "allow", "downloadPath": folder.path("")}));
    browser.fill("#token", reader.as_str().unwrap());
    browser.click("#login-save");
    find(&mut browser, "depot");
    browser.sees("#visits-note", "09:00:00 to 10:00:00: 3 visits.");
    browser.sees(
        "#visits",
        &format!("{MARKUP}there by 10:00:00, 0 s so far=1+1there by 09:33:20, 60 svan09:18:40, 8 min"),
    );
    assert_eq!(browser.evaluate("document.images.length"), 0);

    browser.set("#zone .span", "other");
    assert_eq!(browser.value("#span-from"), "2025-03-03T09:00");
    for (from, until, fault) in
        [("09:40", "09:10", "earlier than Until"), ("11:00", "12:00", "before the server's clock")]
    {
        browser.set("#span-from", &format!("2025-03-03T{from}"));
        browser.set("#span-until", &format!("2025-03-03T{until}"));
        browser.click("#span-save");
        browser.sees("#span-fault", fault);
    }
    browser.set("#span-from", "2025-03-03T09:10");
    browser.set("#span-until", "2025-03-03T09:40");
    browser.click("#span-save");
    browser.sees("#visits-note", "09:10:00 to 09:40:00: 2 visits.");
    browser.sees("#zone-facts", "members0 at 09:40:00");
    browser.click("#visits-csv");
    eventually("the file is there", || folder.path("visits-depot.csv").exists());
    let csv = std::fs::read_to_string(folder.path("visits-depot.csv")).unwrap();
    let rows: Vec<String> = csv.lines().map(|line| line.split(',').take(3).collect::<Vec<_>>().join(" ")).collect();
    let expected =
        ["query object entered", "depot van 2025-03-03T09:18:40+09:00", "depot '=1+1 2025-03-03T09:33:20+09:00"];
    assert_eq!(rows, expected);

    browser.click("#visits li:last-child button");
    browser.sees("#moment", "Replay of 3 Mar 2025 09:18:40");
    browser.sees("#card-id", "van");
    browser.sees("#members", "vanfor 0 s");
    browser.screenshot("visits");
}

#[test]
#[ignore = "needs chromium"]
fn the_slider_replays_the_fleet_and_it_is_plain_which_time_is_shown() {
    let (_folder, server) = server_with_morning();
    let (mut browser, [x, y]) = visit_origin(&server);
    browser.sees("#queries", "depotcircle0");
    link::install(&mut browser);

    // Until the past has come, the picture is neither live nor that of the wanted moment.
    link::hold(&mut browser, "at=");
    slide_to(&mut browser, 1300);
    browser.sees("#moment-note", "Loading 1300 s");
    assert_eq!(browser.text("#moment").unwrap(), "Replay");
    browser.sees("#status", "replay");
    assert_eq!(browser.text("#events"), None);
    link::release(&mut browser);
    browser.sees("#moment", "Replay of 1300 s");
    browser.sees("#queries", "depotcircle1");
    assert!(canvas::is_lit(&mut browser, [x - 100.0, y], 0) && canvas::box_of(&mut browser, "bus").is_none());

    link::hold(&mut browser, "at=");
    slide_to(&mut browser, 2400);
    browser.sees("#moment-note", "Loading 2400 s");
    assert_eq!(browser.text("#moment").unwrap(), "Replay of 1300 s");
    link::release(&mut browser);
    canvas::place_of(&mut browser, "van (13 min)");
    browser.screenshot("replay");

    link::lose_requests(&mut browser, "at=");
    slide_to(&mut browser, 2800);
    browser.sees("#outage", "The past could not be read: The server did not answer.");
    link::mend(&mut browser);

    // A past scene that comes after the user has gone live is not shown.
    link::hold(&mut browser, "scene");
    link::await_held(&mut browser);
    browser.click("#go-live");
    assert_ne!(browser.text("#status").unwrap(), "live");
    link::release(&mut browser);
    browser.sees("#status", "live");
    canvas::place_of(&mut browser, "bus");

    // A replay that plays catches up with the present.
    slide_to(&mut browser, 2600);
    browser.sees("#moment", "Replay of 2600 s");
    browser.set("#speed", "600");
    browser.evaluate("window.times = new Set(); new MutationObserver(() => times.add(moment.textContent)).observe(moment, {childList: true})");
    browser.click("#play");
    browser.sees("#status", "live");
    assert_eq!(browser.evaluate("times.size > 0"), true);
    assert_eq!(browser.text("#replay"), None);
}

#[test]
#[ignore = "needs chromium"]
fn a_replay_on_a_slow_link_follows_what_another_tab_does_to_its_zone() {
    let (_folder, server) = server_with_morning();
    let (mut browser, _) = visit_origin(&server);
    browser.set_network(Duration::from_millis(300), false);
    find(&mut browser, "depot");
    for t in [400, 3000, 2000, 1600] {
        slide_to(&mut browser, t);
    }
    browser.sees("#moment", "Replay of 1600 s");
    browser.sees("#zone-facts", "members0 at 1600 s");
    browser.sees("#visits-note", "2 visits");

    let replaying = browser.open_tab(&origin_of(&server));
    browser.sees("#status", "live");
    find(&mut browser, "depot");
    browser.click("#editing summary");
    browser.fill("#zone-radius", "155");
    browser.fill("#zone-where", "kind = van");
    browser.click("#zone-save");
    becomes(&server, "depot", "/radius", json!(155.0));
    browser.sees("#status", "live");

    browser.switch_to(replaying);
    browser.sees("#zone-facts", "onlykind = van");
    browser.sees("#members", "vanfor 9 min");
    browser.sees("#visits-note", "1 visit.");
    browser.sees("#queries", "depotcircle1");
    browser.sees("#moment", "Replay of 1600 s");
}

#[test]
#[ignore = "needs chromium"]
fn a_members_time_comes_from_the_history_and_a_server_with_none_says_so() {
    let mut browser = Browser::open("about:blank");
    let cases = [
        ("--data data", ["bikefor 50 min, since first seen", "vanfor 40 min"]),
        ("--data data --history off", ["bikeentry time unknown", "vanentry time unknown"]),
        ("", ["bikeentry time unknown", "vanentry time unknown"]),
    ];
    for (flags, stays) in cases {
        let folder = Folder::new();
        let server = Server::start(&folder, &format!("--space plane --clock event --retain 1 {flags}"));
        put(&server, "yard", json!({"rect": [-50, -50, 50, 50]}));
        let mut client = server.connect();
        client.sync([position("van", 0, [99, 0]), position("bike", 600, [0, 0]), position("van", 1200, [9, 0])]);
        // The enters of these push the others out of the retained events.
        for t in 3590..=3600 {
            client.sync([position("taxi", t, [if t % 2 == 0 { 0 } else { 99 }, 9])]);
        }
        browser.open_tab(&origin_of(&server));
        find(&mut browser, "yard");
        for stay in stays {
            browser.sees("#members", stay);
        }
        if flags == "--data data" {
            // A zone that is drawn today has stays from before that.
            put(&server, "new", json!({"rect": [5, -5, 15, 5]}));
            find(&mut browser, "new");
            browser.sees("#zone-id", "new");
            browser.sees("#members", "vanfor 40 min");
            assert_eq!(browser.text("#time-bar .no-past"), None);
        } else {
            browser.click("#members button");
            for place in ["#time-bar", "#zone", "#card"] {
                browser.sees(&format!("{place} .no-past"), "keeps no past");
            }
            assert_eq!([browser.text("#slider"), browser.text("#visits-csv")], [None, None]);
            browser.screenshot("no-past");
        }
        browser.call("Page.navigate", json!({"url": "about:blank"}));
    }
}
