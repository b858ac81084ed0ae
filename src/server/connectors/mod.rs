//! Brokers and webhooks. An inbound connector brings records, and an outbound one takes events away.

mod ack_window;
mod config;
mod health;
mod inbound;
#[cfg(feature = "kafka")]
mod kafka;
mod message_order;
mod mqtt;
mod nats;
mod outbound;
mod public_addresses;
mod shape;
mod supervisor;
mod tenant_webhooks;
mod trackers;
mod webhook;

pub(crate) use config::{ConnectorConfig, parse_connectors};
pub(super) use supervisor::start;
pub(super) use tenant_webhooks::{TenantWebhooks, WebhookState};
