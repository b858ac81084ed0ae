//! How far each inbound connector has got. It is stored in the same commit as the records that it covers.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// By the name of the connector.
pub(crate) type SourcePositions = BTreeMap<String, SourcePosition>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourcePosition {
    /// What it reads: the filter of an MQTT subscription, or the name of a JetStream stream.
    pub source: String,
    /// When that stream was made, in nanoseconds.
    pub created: i64,
    /// All messages up to this one are applied.
    pub done: MessageMark,
    /// What is applied of the later ones.
    pub partial: Option<PartlyApplied>,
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
