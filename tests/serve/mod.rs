//! `rangewatch serve`, through its sockets. Every server listens on loopback, and is killed when its test ends.

#![cfg(feature = "cli")]

mod answer_limit;
mod bounds;
mod conditions;
mod damage;
mod devices;
mod durability;
#[cfg(feature = "columnar")]
mod history;
mod keys;
mod logging;
mod monitoring;
mod phones;
mod protocol;
mod reads;
mod restarts;
mod routes;
mod security;
mod sources;
mod tenants;
mod time;
