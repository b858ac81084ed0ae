//! The bytes of one connection, body or datagram, as records, bad records and requests in their order.

use super::{Intake, wire::Wire};
use crate::formats::{Decoded, Fault, Format, Framer, InputError};
use crate::model::Block;
use crate::telemetry::{DROPPED, REFUSED, REJECTED};

pub(super) enum Piece {
    Records(Block),
    Reject { line: u64, cause: String },
    Request { line: u64, body: serde_json::Value },
}

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
pub(super) enum FeedError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("line {0}: {1}")]
    Fatal(u64, String),
    #[error("this is not the HTTP port")]
    Http,
}

pub(super) struct Feed {
    framer: Framer,
    lines: u64,
    /// The first bytes of a connection, until they are known not to be HTTP.
    opening: Option<Vec<u8>>,
    fatal: Option<FeedError>,
}

impl Feed {
    pub fn new(intake: &Intake) -> Feed {
        Feed { framer: Framer::new("track", &intake.options, &intake.context), lines: 0, opening: None, fatal: None }
    }

    /// Any web page can make a browser post text to any port. Its records must not be taken.
    pub fn of_socket(intake: &Intake) -> Feed {
        Feed { opening: Some(Vec::new()), ..Feed::new(intake) }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<(), FeedError> {
        if let Some(opening) = &mut self.opening {
            opening.extend(bytes.iter().take(16));
            let methods = ["GET /", "POST /", "PUT /", "HEAD /", "OPTIONS ", "DELETE /", "PATCH /"].map(str::as_bytes);
            if methods.iter().any(|method| opening.starts_with(method)) {
                REFUSED.add_to("origin", 1);
                return Err(FeedError::Http);
            }
            self.opening.take_if(|opening| !methods.iter().any(|method| method.starts_with(opening)));
        }
        self.framer.push(bytes);
        Ok(())
    }

    pub fn finish(&mut self) {
        self.framer.finish();
    }

    /// Replies are in MessagePack if the input is.
    pub fn wire(&self) -> Wire {
        if self.framer.format() == Some(Format::Msgpack) { Wire::Msgpack } else { Wire::Ndjson }
    }

    /// Those of the next chunk.
    pub fn next(&mut self) -> Result<Option<Vec<Piece>>, FeedError> {
        self.fatal.take().map_or(Ok(()), Err)?;
        let Some(chunk) = self.framer.next_chunk()? else { return Ok(None) };
        let mut block = Block::default();
        let Decoded { lines, rejects, requests, inaccurate, null_island, .. } = chunk.decode(&mut block);
        if inaccurate + null_island > 0 {
            DROPPED.add_to("inaccurate", inaccurate);
            DROPPED.add_to("null_island", null_island);
        }
        let (mut pieces, mut requests, mut start, mut end) =
            (Vec::new(), requests.into_iter().peekable(), 0, block.len());
        for (index, reject) in rejects.into_iter().enumerate() {
            let line = self.lines + reject.line;
            if let Some((_, body)) = requests.next_if(|(place, _)| *place == index) {
                pieces.extend(rows(&mut block, std::mem::replace(&mut start, reject.row)..reject.row));
                pieces.push(Piece::Request { line, body });
            } else if reject.fault == Fault::Fatal {
                (self.fatal, end) = (Some(FeedError::Fatal(line, reject.cause)), reject.row);
                break;
            } else {
                REJECTED.add_to(reject.fault.label(), 1);
                pieces.push(Piece::Reject { line, cause: reject.cause });
            }
        }
        pieces.extend(rows(&mut block, start..end));
        self.lines += lines;
        Ok(Some(pieces))
    }
}

/// Some rows as a piece. If they are all the rows, they are moved and not copied.
fn rows(block: &mut Block, range: std::ops::Range<usize>) -> Option<Piece> {
    let mut part = Block::default();
    if range.len() == block.len() {
        std::mem::swap(&mut part, block)
    } else {
        part.extend_from(block, range)
    }
    (!part.is_empty()).then_some(Piece::Records(part))
}
