//! Continuous spatial queries over moving objects.
//!
//! An [`Engine`] takes [`Record`]s: positions, and standing [`Query`]s such as geofences, "who is near me" and
//! the k nearest. It gives [`Event`]s, the exact changes of their answers.

mod dssp;
mod engine;
mod geometry;
mod model;
mod runtime;
mod schemes;
mod server;
mod storage;
mod telemetry;

pub use engine::{Engine, EngineBuilder, Error};
pub use geometry::Space;
pub use schemes::Device;
pub use model::{Downlink, Uplink, Event, EventKind, Filter, Id, Query, Reason, Record, Time, Value};
