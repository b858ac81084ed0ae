//! Continuous spatial queries over moving objects.
//!
//! An [`Engine`] takes [`Record`]s: positions, and standing [`Query`]s such as geofences, "who is near me" and
//! the k nearest. It gives [`Event`]s, the exact changes of their answers.

#![warn(missing_docs)]

mod brokers;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod dssp;
mod engine;
mod formats;
mod geometry;
mod lab;
mod logging;
mod model;
mod process;
mod runtime;
mod schemes;
mod server;
mod storage;
mod telemetry;

pub use engine::{Engine, EngineBuilder, Error};
pub use geometry::Space;
pub use model::{Downlink, Event, EventKind, Filter, Id, Query, Reason, Record, Time, Uplink, Value};
pub use schemes::Device;
