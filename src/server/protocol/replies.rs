//! Gathers a session's replies into writes.

use crate::server::encoding::{ServerMessage, WireFormat};
use bytes::Bytes;
use std::{mem, time::Duration};
use tokio::{sync::mpsc, time::timeout};

/// A sender that never reads holds up its own records for this long, and is then told no more of its errors.
const ERROR_SEND_TIMEOUT: Duration = Duration::from_secs(1);
/// The replies to requests that came together share a write, up to about this many bytes.
const JOINED_REPLY_BYTES: usize = 64 << 10;

pub(super) struct Replies {
    pub out: mpsc::Sender<Bytes>,
    pub wire: WireFormat,
    unsent: Vec<u8>,
    /// Whether the client has asked for any of them. They are then never dropped, as mere errors may be.
    pub are_awaited: bool,
    /// Whether the last errors could not be sent in time, because the client does not read.
    is_not_reading: bool,
}

impl Replies {
    pub fn new(out: mpsc::Sender<Bytes>) -> Replies {
        Replies { out, wire: WireFormat::Ndjson, unsent: Vec::new(), are_awaited: false, is_not_reading: false }
    }

    pub fn push(&mut self, message: &ServerMessage) {
        self.wire.write(message, &mut self.unsent);
    }

    pub fn push_error(&mut self, line: Option<u64>, message: &str) {
        self.push(&ServerMessage::Error { line, message });
    }

    /// For the reasons why queries or attributes were refused, which name an id and no line.
    pub fn push_refusals(&mut self, reasons: Vec<String>) {
        for reason in reasons {
            self.push_error(None, &reason);
        }
    }

    /// A client that has closed its socket unread misses the reply, but the records after it still count.
    pub async fn send(&mut self) {
        self.are_awaited = false;
        if !self.unsent.is_empty() {
            let _ = self.out.send(mem::take(&mut self.unsent).into()).await;
        }
    }

    pub async fn send_if_many(&mut self) {
        if self.are_awaited && self.unsent.len() >= JOINED_REPLY_BYTES {
            self.send().await;
        }
    }

    /// As [`send`](Self::send), but errors that nobody waits for are dropped if the client does not read.
    pub async fn send_or_drop(&mut self) {
        if self.are_awaited {
            self.send().await;
        } else if !self.unsent.is_empty() {
            let limit = if self.is_not_reading { Duration::ZERO } else { ERROR_SEND_TIMEOUT };
            self.is_not_reading = timeout(limit, self.out.send(mem::take(&mut self.unsent).into())).await.is_err();
        }
    }
}
