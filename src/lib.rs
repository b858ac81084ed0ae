//! Continuous spatial queries over moving objects.

mod geometry;
mod model;

pub use geometry::Space;
pub use model::{Event, EventKind, Filter, Id, Query, Reason, Record, Time, Value};
