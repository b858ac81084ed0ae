//! Parses the bytes of one connection, body or datagram into records, bad records and requests, in order.

use super::settings::IngestSettings;
use crate::formats::{ChosenFields, Decoded, Delivery, Fault, Format, Framer, InputError, Limits, RepeatedHours};
use crate::geometry::Space;
use crate::model::{Block, Time};
use crate::server::access::Access;
use crate::telemetry::{REFUSED, REJECTED};
use std::{collections::BTreeMap, mem, net::SocketAddr, ops::Range};
use tokio::sync::Semaphore;

/// How an HTTP request can begin.
const HTTP_OPENINGS: [&[u8]; 7] = [b"GET /", b"POST /", b"PUT /", b"HEAD /", b"OPTIONS ", b"DELETE /", b"PATCH /"];

/// The first bytes of gzip and zstd, of zip and Parquet, and of Arrow's two formats.
const PACKED_OPENINGS: [u8; 5] = [0x1f, 0x28, b'P', b'A', 0xff];

/// This many bytes are decoded within about a millisecond, even if every record in them is bad.
const QUICK_BYTES: usize = 16 << 10;

/// At most this many notes wait to be taken.
const MAX_NOTES: usize = 32;

pub(crate) enum ParsedInput {
    Records(Block),
    Reject { line: u64, cause: String },
    Request { line: u64, body: serde_json::Value },
}

impl ParsedInput {
    /// Why a request is a bad record where nothing can be answered.
    pub const NEEDS_CONNECTION: &str = "this \"op\", like a \"set\" with \"if\", is for TCP and WebSocket connections";
}

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ParseError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("line {0}: {1}")]
    Fatal(u64, String),
    #[error("this is not the HTTP port")]
    Http,
}

pub(crate) struct InputParser {
    framer: Framer,
    hours: RepeatedHours,
    has_ended: bool,
    /// Within an archive, the name of the file at hand and a colon.
    member: String,
    /// The lines of the chunks so far.
    lines: u64,
    /// The first bytes of a connection, until they are known not to be HTTP.
    opening: Option<Vec<u8>>,
    /// An error that is held back until the records before it have been taken.
    fatal: Option<ParseError>,
    notes: Vec<String>,
    fields: Option<FirstFields>,
    /// The lines of a known layout that had no position.
    pub no_position: u64,
    /// The bytes that have come since it last gave a chunk.
    undecoded: usize,
    /// Whether the input may be compressed, so that a few bytes can be much work. `None` before its first byte.
    is_packed: Option<bool>,
}

/// The fields of an input's first report.
enum FirstFields {
    /// Rangewatch's own names. Few callers ask for them, so they are not spelt out for each message.
    Own {
        has_time: bool,
        has_xy: bool,
    },
    Chosen(ChosenFields),
}

impl InputParser {
    pub fn new(ingest: &IngestSettings, delivery: Delivery) -> InputParser {
        InputParser::for_peer(ingest, delivery, None, &Access::Full)
    }

    /// The peer's address is the id of the fixes in a format that names no device.
    pub fn for_peer(
        ingest: &IngestSettings,
        delivery: Delivery,
        peer: Option<SocketAddr>,
        access: &Access,
    ) -> InputParser {
        let limits = if matches!(access, Access::Object(_)) { Limits::DEVICE } else { Limits::SERVER };
        let sender = peer.map(|peer| SocketAddr::new(peer.ip().to_canonical(), peer.port()).to_string());
        InputParser {
            framer: Framer::for_sender(sender, delivery, limits, &ingest.options, &ingest.context),
            hours: RepeatedHours::new(delivery),
            has_ended: false,
            member: String::new(),
            lines: 0,
            opening: None,
            fatal: None,
            notes: Vec::new(),
            fields: None,
            no_position: 0,
            undecoded: 0,
            is_packed: None,
        }
    }

    /// Also refuses HTTP, since any web page can make a browser post records to any port.
    pub fn for_socket(ingest: &IngestSettings, peer: Option<SocketAddr>, access: &Access) -> InputParser {
        InputParser { opening: Some(Vec::new()), ..InputParser::for_peer(ingest, Delivery::Live, peer, access) }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<(), ParseError> {
        if let Some(opening) = &mut self.opening {
            opening.extend(bytes.iter().take(16));
            if HTTP_OPENINGS.iter().any(|http| opening.starts_with(http)) {
                REFUSED.add_to("origin", 1);
                return Err(ParseError::Http);
            }
            if !HTTP_OPENINGS.iter().any(|http| http.starts_with(opening)) {
                self.opening = None;
            }
        }
        self.undecoded += bytes.len();
        self.is_packed = self.is_packed.or(bytes.first().map(|byte| PACKED_OPENINGS.contains(byte)));
        self.framer.push(bytes);
        Ok(())
    }

    pub fn finish(&mut self) {
        self.has_ended = true;
        self.framer.finish();
    }

    pub fn is_msgpack(&self) -> bool {
        self.framer.format() == Some(Format::Msgpack)
    }

    pub fn is_bulk(&self) -> bool {
        self.framer.format().is_some_and(Format::is_bulk)
    }

    /// What `run` would have printed about the input since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        mem::take(&mut self.notes)
    }

    /// Each role that has a field, with the name of that field in the first report.
    pub fn fields(&self, space: Space) -> Vec<(&'static str, String)> {
        match self.fields {
            None => Vec::new(),
            Some(FirstFields::Chosen(ref fields)) => fields.to_vec(),
            Some(FirstFields::Own { has_time, has_xy }) => {
                let ([x, y], [x_name, y_name]) = (space.axes(), if has_xy { ["x", "y"] } else { ["lon", "lat"] });
                let own = [("id", "id"), ("t", "t"), (x, x_name), (y, y_name)].into_iter();
                own.filter(|(role, _)| has_time || *role != "t").map(|(role, name)| (role, name.into())).collect()
            }
        }
    }

    /// Keeps what a chunk says about the input, and counts what it left out.
    fn keep_summary(&mut self, decoded: &Decoded, block: &Block) {
        for note in decoded.findings.iter().map(ToString::to_string) {
            if self.notes.len() < MAX_NOTES && !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
        if self.fields.is_none() {
            let own = || {
                let report = block.rows().iter().position(|row| row.at.is_somewhere())?;
                Some(FirstFields::Own { has_time: block.times()[report] != Time::NONE, has_xy: decoded.has_xy })
            };
            self.fields = decoded.fields.clone().map(FirstFields::Chosen).or_else(own);
        }
        self.no_position += decoded.dropped.no_position;
        decoded.dropped.publish();
    }

    /// As [`next`](Self::next). Unless that is quick, the other tasks of this thread move to another meanwhile.
    /// `decoders` bounds how many inputs are decoded in that way at once.
    pub async fn next_off_thread(&mut self, decoders: &Semaphore) -> Result<Option<Vec<ParsedInput>>, ParseError> {
        let lines_before = self.lines;
        let inputs = if self.undecoded <= QUICK_BYTES && self.is_packed != Some(true) {
            self.next()
        } else {
            let _permit = decoders.acquire().await;
            tokio::task::block_in_place(|| self.next())
        }?;
        if inputs.is_some() && (self.lines > lines_before || self.is_msgpack()) {
            self.undecoded = 0;
        }
        Ok(inputs)
    }

    /// Parses the next chunk. Gives `None` if more bytes are needed, or the input has ended.
    pub fn next(&mut self) -> Result<Option<Vec<ParsedInput>>, ParseError> {
        if let Some(error) = self.fatal.take() {
            return Err(error);
        }
        let Some(chunk) = self.framer.next_chunk()? else {
            let rest = if self.has_ended { self.hours.finish().map_err(InputError::from)? } else { Block::default() };
            return Ok((!rest.is_empty()).then(|| vec![ParsedInput::Records(rest)]));
        };
        let mut block = Block::default();
        let decoded = chunk.decode(&mut block);
        self.keep_summary(&decoded, &block);
        let Decoded { lines, rejects, requests, member, folds, .. } = decoded;
        if let Some(member) = member {
            (self.member, self.lines) = (format!("{member}: "), 0);
        }
        // The decoder lists each request among the rejects, which gives its place between the rows.
        let mut requests = requests.into_iter().peekable();
        let mut inputs = Vec::new();
        let mut rejected = BTreeMap::new();
        let mut rows = 0..block.len();
        for (index, reject) in rejects.into_iter().enumerate() {
            let line = self.lines + reject.line;
            if let Some((_, body)) = requests.next_if(|(place, _)| *place == index) {
                push_records(&mut inputs, &mut block, rows.start..reject.row);
                rows.start = reject.row;
                inputs.push(ParsedInput::Request { line, body });
            } else if reject.fault == Fault::Fatal {
                self.fatal = Some(ParseError::Fatal(line, reject.cause));
                rows.end = reject.row;
                break;
            } else {
                *rejected.entry(reject.fault.label()).or_insert(0) += 1;
                // The cause may quote a mistyped `auth`, so only its label is logged.
                tracing::debug!(line, cause = reject.fault.label(), "skipped a bad record");
                inputs.push(ParsedInput::Reject { line, cause: format!("{}{}", self.member, reject.cause) });
            }
        }
        push_records(&mut inputs, &mut block, rows);
        for input in &mut inputs {
            if let ParsedInput::Records(records) = input {
                *records = self.hours.push(mem::take(records), &folds).map_err(InputError::from)?;
            }
        }
        inputs.retain(|input| !matches!(input, ParsedInput::Records(records) if records.is_empty()));
        for (cause, count) in rejected {
            REJECTED.add_to(cause, count);
        }
        self.lines += lines;
        Ok(Some(inputs))
    }
}

/// Appends some rows of a block. If they are all its rows, they are moved and not copied.
fn push_records(inputs: &mut Vec<ParsedInput>, block: &mut Block, rows: Range<usize>) {
    let mut records = Block::default();
    if rows.len() == block.len() {
        mem::swap(&mut records, block)
    } else {
        records.extend_from(block, rows)
    }
    if !records.is_empty() {
        inputs.push(ParsedInput::Records(records));
    }
}
