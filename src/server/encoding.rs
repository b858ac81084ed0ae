//! What the server sends on a stream, in each of its encodings.

use crate::formats::Encoder;
use crate::geometry::Space;
use crate::model::{EventBatch, EventRow, Id};
use crate::server::core::Addresses;
use crate::server::search::{ObjectDetails, QueryResult};
use bytes::Bytes;
use serde::Serialize;
use std::{io::Write, ops::Range};

/// All that is sent besides events.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(crate) enum ServerMessage<'a> {
    Live {
        seq: u64,
        stream: &'a str,
        /// The ids that the subscriber has named, and that no query has now.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        unknown: Vec<Id>,
    },
    Object(&'a ObjectDetails),
    Missing {
        id: &'a Id,
    },
    Found(&'a QueryResult),
    /// The outcome of a `set` that has an `if`.
    Set {
        id: &'a Id,
        applied: bool,
    },
    Synced {
        seq: u64,
        stream: &'a str,
    },
    /// It stands for an event of an object that has been purged.
    Erased {
        seq: u64,
    },
    Gap,
    /// It only finds out whether the client is still there.
    Ping,
    Error {
        #[serde(skip_serializing_if = "Option::is_none")]
        line: Option<u64>,
        message: &'a str,
    },
    /// The error with which a session ends if the server takes no records for now.
    #[serde(rename = "error")]
    Unavailable {
        message: &'a str,
        /// It is false if nothing since the last reply was applied, and null if some may have been.
        applied: Option<bool>,
        #[serde(skip_serializing_if = "Option::is_none")]
        leader: Option<&'a Addresses>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WireFormat {
    Ndjson,
    Msgpack,
    /// Server-sent events. Neither JSON nor an id can hold a line break, so no text can start a field.
    Sse,
}

impl WireFormat {
    pub fn write(self, message: &ServerMessage, out: &mut Vec<u8>) {
        if self == WireFormat::Msgpack {
            return rmp_serde::encode::write_named(out, message).expect("a Vec takes any bytes");
        }
        if self == WireFormat::Sse {
            if let ServerMessage::Live { seq, stream, .. } = message {
                writeln!(out, "id: {stream}:{seq}").expect("a Vec takes any bytes");
            }
            out.extend_from_slice(b"data: ");
        }
        serde_json::to_writer(&mut *out, message).expect("a message is plain data");
        out.extend_from_slice(if self == WireFormat::Sse { b"\n\n" } else { b"\n" });
    }

    /// The least that can be sent without meaning anything. In JSON that is a space before the next line.
    pub fn probe(self) -> Bytes {
        if self == WireFormat::Ndjson { Bytes::from_static(b" ") } else { self.encode(&ServerMessage::Ping) }
    }

    pub fn encode(self, message: &ServerMessage) -> Bytes {
        let mut out = Vec::new();
        self.write(message, &mut out);
        out.into()
    }
}

/// Writes the events of one subscription.
pub(crate) struct EventWriter {
    pub wire: WireFormat,
    /// Live events carry a `seq`, and those of a snapshot a mark instead.
    numbered: Encoder,
    snapshot: Encoder,
    stream: String,
}

impl EventWriter {
    pub fn new(wire: WireFormat, space: Space, stream: String) -> EventWriter {
        let [numbered, snapshot] =
            [false, true].map(|snapshot| Encoder::for_stream(wire == WireFormat::Msgpack, snapshot, space));
        EventWriter { wire, numbered, snapshot, stream }
    }

    /// `after` is the `seq` before the batch's first event; a snapshot has none.
    pub fn write(&self, batch: &EventBatch, rows: Range<usize>, after: Option<u64>, out: &mut Vec<u8>) {
        let encoder = if after.is_some() { &self.numbered } else { &self.snapshot };
        let before = |row: usize| after.unwrap_or(0) + row as u64;
        if self.wire != WireFormat::Sse && !batch.rows()[rows.clone()].iter().any(EventRow::is_erased) {
            return encoder.encode(batch, rows.clone(), before(rows.start), out);
        }
        for row in rows {
            let (is_sse, seq) = (self.wire == WireFormat::Sse, before(row) + 1);
            if is_sse && after.is_some() {
                writeln!(out, "id: {}:{seq}", self.stream).expect("a Vec takes any bytes");
            }
            if batch.rows()[row].is_erased() {
                self.wire.write(&ServerMessage::Erased { seq }, out);
                continue;
            }
            out.extend_from_slice(if is_sse { b"data: " } else { b"" });
            encoder.encode(batch, row..row + 1, before(row), out);
            out.extend_from_slice(if is_sse { b"\n" } else { b"" });
        }
    }
}
