//! NATS JetStream, in order and once in both directions.

mod place;
mod receive;
mod resume;
mod send;
mod subjects;

pub(super) use receive::NatsSource;
pub(super) use send::NatsSink;
