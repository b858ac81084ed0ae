//! MQTT, at least once in both directions.

mod link;
mod receive;
mod send;
mod topics;

pub(super) use link::check;
pub(super) use receive::receive;
pub(super) use send::{SizeProbe, send};
