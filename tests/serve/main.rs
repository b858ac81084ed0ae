//! `rangewatch serve`, through its sockets. Every server listens on loopback, and is killed when its test ends.

#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod devices;
mod durability;
mod logging;
mod monitoring;
mod protocol;
mod routes;
mod security;
mod sources;
