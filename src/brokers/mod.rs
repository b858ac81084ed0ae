//! What the connectors and the cluster share: reaching a broker, naming things there, and trying again.

mod backoff;
#[cfg(feature = "kafka")]
pub(crate) mod kafka;
mod login;
mod names;
mod nats;

pub(crate) use backoff::Backoff;
pub(crate) use login::{BrokerLogin, one_line_error, read_secret, tls_client_config};
pub(crate) use names::{is_plain_name, topic_level};
pub(crate) use nats::{MessageRequest, NatsConnection, nanoseconds};
