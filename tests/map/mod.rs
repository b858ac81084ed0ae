//! The live map: its routes, and the page itself in a browser.

#![cfg(feature = "cli")]

mod canvas;
mod edits;
mod filters;
mod finding;
mod labels;
mod link;
mod page;
mod past;
mod past_routes;
mod phone;
mod routes;
mod status;
mod undo;

use crate::common::server::{Server, eventually};
use crate::common::{binary::Folder, browser::Browser};
use serde_json::{Value as Json, json};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A view of the plane in which a unit is a pixel, and the origin is in the middle.
fn origin_of(server: &Server) -> String {
    format!("http://{}/#0,0,920", server.address("http"))
}

/// It also gives the pixel of the origin.
fn visit_origin(server: &Server) -> (Browser, [f64; 2]) {
    let mut browser = Browser::open(&origin_of(server));
    browser.sees("#status", "live");
    let middle = browser.middle_of("#map");
    (browser, middle)
}

/// As [`visit_origin`], on a phone.
fn visit_by_phone(server: &Server) -> (Browser, [f64; 2]) {
    let mut browser = Browser::open("about:blank");
    browser.become_phone();
    browser.call("Page.navigate", json!({"url": format!("http://{}/#0,0,390", server.address("http"))}));
    browser.sees("#status", "live");
    let middle = browser.middle_of("#map");
    (browser, middle)
}

fn find(browser: &mut Browser, id: &str) {
    browser.sees("#status", "live");
    browser.fill("#find", id);
    browser.press("Enter");
}

/// Whether the user can see the middle of an element without scrolling.
fn is_on_screen(browser: &mut Browser, selector: &str) -> bool {
    let [x, y] = browser.middle_of(selector);
    let is_in_window = format!("{x} < innerWidth && {y} > 0 && {y} < innerHeight");
    let panel = format!("document.querySelector({selector:?}).closest('aside')");
    browser.evaluate(&format!("{is_in_window} && {y} > ({panel}?.getBoundingClientRect().top ?? 0)")) == true
}

fn position(id: &str, t: u64, [x, y]: [i32; 2]) -> Json {
    json!({"id": id, "t": t, "x": x, "y": y})
}

#[track_caller]
fn becomes(server: &Server, id: &str, pointer: &str, expected: Json) {
    eventually(&format!("{id} has {expected} at {pointer}"), || {
        server.ask(&format!("GET /v1/queries/{id}"), "").1.pointer(pointer) == Some(&expected)
    });
}

/// A circle of radius 50 in the middle of the view, with some keys added or replaced.
fn yard_with(keys: Json) -> Json {
    let mut yard = json!({"center": [0.0, 0.0], "radius": 50.0});
    yard.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    yard
}

/// Writes as another tab would.
fn put(server: &Server, id: &str, query: Json) {
    server.ok(&format!("PUT /v1/queries/{id}"), &query.to_string());
}

fn stored(server: &Server, id: &str) -> Option<Json> {
    let (status, query) = server.ask(&format!("GET /v1/queries/{id}"), "");
    (status == 200).then_some(query)
}

/// The page has the form of `yard` open, and `field` lies 200 to the right. It also gives the pixel of the origin.
fn edit_yard() -> (Server, Browser, [f64; 2]) {
    let server = Server::start(&Folder::new(), "--space plane");
    put(&server, "yard", yard_with(json!({})));
    put(&server, "field", json!({"rect": [200, -50, 300, 50]}));
    let (mut browser, [x, y]) = visit_origin(&server);
    browser.sees("#queries", "yard");
    browser.click_at([x + 20.0, y + 20.0]);
    browser.click("#editing summary");
    browser.sees("#hint", "handle");
    link::install(&mut browser);
    (server, browser, [x, y])
}
