//! Kafka: each record once on the way in, and each query's events in order on the way out.
//!
//! The source joins no consumer group. Each `partition` turns fetched batches into records, `merge` puts those of all
//! partitions into runs in order of time, and `progress` says which offsets the applied runs amount to.

mod json_lines;
mod merge;
mod partition;
mod progress;
mod receive;
mod resume;
mod send;
#[cfg(test)]
mod tests;

pub(super) use receive::KafkaSource;
pub(super) use send::KafkaSink;
