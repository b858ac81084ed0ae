//! The HTTP API and the live map.

mod body;
mod bounded_stream;
mod conditions;
mod connection;
mod error;
mod guard;
mod map;
mod monitoring;
mod objects;
mod pages;
mod parameters;
mod past;
mod queries;
mod records;
mod routes;
mod streams;
mod tenants;
mod track;
mod webhooks;

pub(super) use connection::{serve_http, serve_monitoring};
pub(crate) use monitoring::serve_metrics;
pub(super) use routes::routes;
