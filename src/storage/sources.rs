//! How far each inbound connector has got. It is stored in the same commit as the records that it covers.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// By the name of the connector.
pub(crate) type SourcePositions = BTreeMap<String, SourcePosition>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourcePosition {
    /// What it reads: the filter of an MQTT subscription, the name of a JetStream stream, or `kafka:` and a topic.
    pub source: String,
    /// When that stream was made, in nanoseconds.
    pub created: i64,
    /// All messages up to this one are applied.
    pub done: MessageMark,
    /// What is applied of the later ones.
    pub partial: Option<PartlyApplied>,
    /// A Kafka topic has no one order of messages. This then says where it stands, with the horizon of `partial`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<TopicPosition>,
}

/// A message of a stream. Its time tells it from another that has been given the same number since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct MessageMark {
    pub sequence: u64,
    /// When the broker stored it, in nanoseconds.
    pub time: i64,
}

/// The messages had been read up to the first `rows` records of the one numbered `sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartlyApplied {
    pub sequence: u64,
    pub rows: u64,
    /// With `--reorder`, only the records up to this time were applied, in microseconds. Otherwise all that were read.
    pub horizon: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TopicPosition {
    /// They tell the topic from another that has been given the same name since, as far as the brokers have them.
    pub id: Option<String>,
    pub cluster_id: Option<String>,
    pub partitions: Vec<PartitionPosition>,
}

/// Each commit has one for every partition, so it is stored as a row of numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredPartition", into = "StoredPartition")]
pub(crate) struct PartitionPosition {
    /// All records before this one are applied.
    pub done: RecordPlace,
    /// With `--reorder`, so are those before this one whose time is not past the horizon.
    pub read: RecordPlace,
    /// With `--reorder`, so are those before this one that have no time.
    pub untimed: RecordPlace,
    /// The greatest timestamp of a message that has been read, in milliseconds.
    pub newest: i64,
}

/// A record in a partition: the offset of its message, and its number among that message's records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RecordPlace {
    pub offset: i64,
    pub row: u64,
}

type StoredPartition = ([(i64, u64); 3], i64);

impl From<PartitionPosition> for StoredPartition {
    fn from(PartitionPosition { done, read, untimed, newest }: PartitionPosition) -> StoredPartition {
        ([done, read, untimed].map(|place| (place.offset, place.row)), newest)
    }
}

impl From<StoredPartition> for PartitionPosition {
    fn from((places, newest): StoredPartition) -> PartitionPosition {
        let [done, read, untimed] = places.map(|(offset, row)| RecordPlace { offset, row });
        PartitionPosition { done, read, untimed, newest }
    }
}
