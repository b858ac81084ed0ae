//! The live map: its routes, and the page itself in a browser.

#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod page;
mod routes;

use common::browser::Browser;
use common::server::{Server, eventually};
use serde_json::Value as Json;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A view of the plane in which a unit is a pixel, and the origin is in the middle.
fn visit_origin(server: &Server) -> (Browser, [f64; 2]) {
    let mut browser = Browser::open(&format!("http://{}/#0,0,920", server.address("http")));
    browser.sees("#status", "live");
    let middle = browser.middle_of("#map");
    (browser, middle)
}

fn becomes(server: &Server, id: &str, pointer: &str, expected: Json) {
    eventually(&format!("{id} has {expected} at {pointer}"), || {
        server.ask(&format!("GET /v1/queries/{id}"), "").1.pointer(pointer) == Some(&expected)
    });
}
