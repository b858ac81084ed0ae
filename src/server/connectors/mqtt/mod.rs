//! MQTT in both directions, at least once where the broker allows that.

mod link;
mod receive;
mod send;
mod topics;

pub(super) use link::check;
pub(super) use receive::receive;
pub(super) use send::{LimitProbe, send};
