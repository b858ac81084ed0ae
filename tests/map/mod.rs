//! The live map: its routes, and the page itself in a browser.

#![cfg(feature = "cli")]

mod edits;
mod filters;
mod link;
mod page;
mod routes;
mod undo;

use crate::common::server::{Server, eventually};
use crate::common::{binary::Folder, browser::Browser};
use serde_json::{Value as Json, json};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A view of the plane in which a unit is a pixel, and the origin is in the middle.
fn visit_origin(server: &Server) -> (Browser, [f64; 2]) {
    let mut browser = Browser::open(&format!("http://{}/#0,0,920", server.address("http")));
    browser.sees("#status", "live");
    let middle = browser.middle_of("#map");
    (browser, middle)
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
