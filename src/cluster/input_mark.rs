//! Notices that the stream of records is no longer the one that was read.
//!
//! A stream that is made anew, or restored from a backup, gives old numbers to new messages. Going on by number would
//! pass over those in silence.

use super::Streams;
use super::retry::retry_forever;
use crate::brokers::{MessageRequest, nanoseconds};
use serde::{Deserialize, Serialize};

/// The times are in nanoseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct InputMark {
    /// When the stream was made.
    pub created: i64,
    pub sequence: u64,
    /// When the message of that number was stored, if the stream had it.
    pub time: Option<i64>,
}

impl Streams {
    /// The stream counts as the one that this process found at its start.
    pub(super) async fn mark_input(&self, sequence: u64) -> InputMark {
        let read = || self.read(&self.records, MessageRequest::Numbered(sequence));
        let message = if sequence == 0 { None } else { retry_forever("read the records", read).await };
        let created = nanoseconds(self.records.cached_info().created);
        InputMark { created, sequence, time: message.map(|message| nanoseconds(message.time)) }
    }

    /// A restore may change when the stream was made, so that counts only if the message itself is gone.
    pub(super) async fn has_same_input(&self, mark: InputMark) -> bool {
        let now = self.mark_input(mark.sequence).await;
        if now.time.is_some() { now.time == mark.time } else { now.created == mark.created }
    }
}
