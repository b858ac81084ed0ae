//! A Kafka client for one topic, over the messages of `kafka-protocol`.
//!
//! The ready-made clients either need more than a C compiler, or hide what a reader must see to leave out aborted
//! transactions.

mod batches;
mod compression;
mod connection;
mod fetch;
mod login;
mod produce;
mod sasl;
mod topic;

pub(crate) use batches::{KafkaMessage, RecordBatch};
pub(crate) use fetch::{Fetched, OffsetAt, Watchers};
pub(crate) use login::KafkaLogin;
pub(crate) use produce::{OutgoingMessage, Produced, partition_of};
pub(crate) use topic::KafkaTopic;
