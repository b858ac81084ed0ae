//! Brokers and webhooks. An inbound connector brings records, and an outbound one takes events away.

mod ack_window;
mod config;
mod health;
mod inbound;
mod message_order;
mod mqtt;
mod nats;
mod outbound;
mod shape;
mod supervisor;
mod trackers;
mod webhook;

pub(crate) use config::{ConnectorConfig, parse_connectors};
pub(super) use supervisor::start;
