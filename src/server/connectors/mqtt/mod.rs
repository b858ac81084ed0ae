//! MQTT in both directions, at least once where the broker allows that.

mod link;
mod receive;
mod send;
mod topics;

pub(super) use receive::MqttSource;
pub(super) use send::MqttSink;
