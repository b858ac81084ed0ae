//! Parses the bytes of one connection, body or datagram into records, bad records and requests, in order.

use super::settings::IngestSettings;
use crate::formats::{Decoded, Fault, Format, Framer, InputError};
use crate::model::Block;
use crate::telemetry::{DROPPED, REFUSED, REJECTED};
use std::{mem, ops::Range};

/// How an HTTP request can begin.
const HTTP_OPENINGS: [&[u8]; 7] = [b"GET /", b"POST /", b"PUT /", b"HEAD /", b"OPTIONS ", b"DELETE /", b"PATCH /"];

pub(crate) enum ParsedInput {
    Records(Block),
    Reject { line: u64, cause: String },
    Request { line: u64, body: serde_json::Value },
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
    /// The lines of the chunks so far.
    lines: u64,
    /// The first bytes of a connection, until they are known not to be HTTP.
    opening: Option<Vec<u8>>,
    /// An error that is held back until the records before it have been taken.
    fatal: Option<ParseError>,
}

impl InputParser {
    pub fn new(ingest: &IngestSettings) -> InputParser {
        InputParser {
            framer: Framer::new("track", &ingest.options, &ingest.context),
            lines: 0,
            opening: None,
            fatal: None,
        }
    }

    /// Also refuses HTTP, since any web page can make a browser post records to any port.
    pub fn for_socket(ingest: &IngestSettings) -> InputParser {
        InputParser { opening: Some(Vec::new()), ..InputParser::new(ingest) }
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
        self.framer.push(bytes);
        Ok(())
    }

    pub fn finish(&mut self) {
        self.framer.finish();
    }

    pub fn is_msgpack(&self) -> bool {
        self.framer.format() == Some(Format::Msgpack)
    }

    /// Parses the next chunk. Gives `None` if more bytes are needed, or the input has ended.
    pub fn next(&mut self) -> Result<Option<Vec<ParsedInput>>, ParseError> {
        if let Some(error) = self.fatal.take() {
            return Err(error);
        }
        let Some(chunk) = self.framer.next_chunk()? else { return Ok(None) };
        let mut block = Block::default();
        let Decoded { lines, rejects, requests, inaccurate, null_island, .. } = chunk.decode(&mut block);
        if inaccurate + null_island > 0 {
            DROPPED.add_to("inaccurate", inaccurate);
            DROPPED.add_to("null_island", null_island);
        }
        // The decoder lists each request among the rejects, which gives its place between the rows.
        let mut requests = requests.into_iter().peekable();
        let mut inputs = Vec::new();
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
                REJECTED.add_to(reject.fault.label(), 1);
                // The cause may quote a mistyped `auth`, so only its label is logged.
                tracing::debug!(line, cause = reject.fault.label(), "skipped a bad record");
                inputs.push(ParsedInput::Reject { line, cause: reject.cause });
            }
        }
        push_records(&mut inputs, &mut block, rows);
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
