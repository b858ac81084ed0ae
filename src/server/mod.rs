//! `rangewatch serve`: the engine behind sockets and HTTP. `docs/server.md` describes it for its users.
//!
//! Each part imports only from those after it: `run`, `group`, `duties`, `declared` and `listeners`, `http` and `connectors`, `protocol`,
//! `service`, `state` and `encoding`, `lease`, `tenants`, `ingest`, `access`, `search` and `limits`, `core` and `options`.

mod access;
mod connectors;
mod core;
mod declared;
mod duties;
mod encoding;
mod group;
mod http;
mod ingest;
mod lease;
mod limits;
mod listeners;
mod options;
mod protocol;
mod run;
mod search;
mod service;
mod state;
mod tenants;

pub(crate) use self::core::{Clock, CoreSetup, Retention};
pub(crate) use access::{ObjectSecrets, read_secrets};
pub(crate) use connectors::{ConnectorConfig, parse_connectors};
pub(crate) use group::GroupOptions;
pub(crate) use http::serve_metrics;
pub(crate) use ingest::IngestSettings;
pub(crate) use options::{ServerOptions, parse_address, parse_size};
pub(crate) use run::{ServerSetup, Simulation, serve};
