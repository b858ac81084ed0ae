//! The HTTP API and the live map.

mod body;
mod connection;
mod error;
mod guard;
mod map;
mod monitoring;
mod queries;
mod records;
mod routes;
mod streams;

pub(super) use connection::serve_http;
pub(crate) use monitoring::serve_metrics;
pub(super) use routes::routes;
