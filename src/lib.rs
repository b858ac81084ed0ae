//! Continuous spatial queries over moving objects.
//!
//! An [`Engine`] takes [`Record`]s: positions, and standing [`Query`]s such as geofences, "who is near me" and
//! the k nearest. It gives [`Event`]s, the exact changes of their answers.
//!
//! The default feature `cli` builds the `rangewatch` command. With `default-features = false` the library needs no
//! async runtime, no network and no TLS.

#![warn(missing_docs)]
// The engine has parts that only the command calls, such as checkpoints. The full build reports what nobody calls.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "cli")]
mod brokers;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod cluster;
mod dssp;
mod engine;
#[cfg(feature = "cli")]
mod formats;
mod geometry;
#[cfg(feature = "cli")]
mod gis;
#[cfg(feature = "cli")]
mod history;
#[cfg(feature = "cli")]
mod lab;
#[cfg(feature = "cli")]
mod logging;
mod model;
#[cfg(feature = "cli")]
mod process;
mod reads;
mod runtime;
mod schemes;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "cli")]
mod storage;
#[cfg(feature = "cli")]
mod tables;
#[cfg(feature = "cli")]
mod telemetry;
mod text;

pub use engine::{Dropped, Engine, EngineBuilder, Error, Member, Object};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use formats::fuzzing::read_anything;
pub use geometry::Space;
pub use model::{
    ClientFrame, Downlink, Event, EventKind, Filter, Id, Meta, Query, Reason, Record, Schedule, ServerFrame, Time,
    Uplink, Value,
};
pub use schemes::Device;
