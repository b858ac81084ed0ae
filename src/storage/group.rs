//! How far a folder has followed the log of its group. Each frame of a member's log ends with this.

use serde::{Deserialize, Serialize};

/// A message of a group's log in JetStream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupPlace {
    /// The name of the group's history of events. A folder that has forked from that is no longer a member.
    pub stream: String,
    /// The random id of the term in which the message was written.
    pub term: u64,
    pub sequence: u64,
}
