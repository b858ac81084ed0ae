//! `POST /v1/records`, and the reading of bodies.

use super::{Problem, Shared};
use crate::server::feed::{Feed, Piece};
use crate::server::{Server, steps::Steps};
use crate::telemetry::REFUSED;
use axum::body::{Body, BodyDataStream, HttpBody};
use axum::response::{IntoResponse, Response};
use axum::{Json, extract::State, http::StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Serialize;
use std::time::{Duration, Instant};

const LISTED_ERRORS: usize = 100;

/// A body that is read within limits of size and time.
pub(super) struct Upload {
    data: BodyDataStream,
    room: u64,
    limit: u64,
    max_idle: Duration,
}

impl Upload {
    /// A body that says it is too large is refused unread.
    pub fn new(server: &Server, body: Body, limit: u64) -> Result<Upload, Problem> {
        let (declared, limit) = (body.size_hint().lower(), limit.min(server.options.max_body));
        let upload = Upload { data: body.into_data_stream(), room: limit, limit, max_idle: server.options.max_idle };
        if declared > limit { Err(upload.too_large()) } else { Ok(upload) }
    }

    fn too_large(&self) -> Problem {
        REFUSED.add_to("body", 1);
        Problem(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than the limit of {} bytes", self.limit))
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        let silent = |_| Problem(StatusCode::REQUEST_TIMEOUT, "the body stopped coming; see --max-idle".into());
        let next = tokio::time::timeout(self.max_idle, self.data.next()).await.map_err(silent)?;
        let bytes = next.transpose().map_err(Problem::bad_request)?;
        self.room =
            self.room.checked_sub(bytes.as_ref().map_or(0, Bytes::len) as u64).ok_or_else(|| self.too_large())?;
        Ok(bytes)
    }
}

#[derive(Default, Serialize)]
struct Receipt {
    accepted: u64,
    rejected: u64,
    seq: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<BadRecord>,
    /// Why the rest of the body was not read.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct BadRecord {
    line: u64,
    message: String,
}

/// The body streams through, so whatever came before a failure is applied, and the reply says how much that was.
pub(super) async fn post(State(server): Shared, body: Body) -> Result<Response, Problem> {
    let _feeding = server.feeders.token();
    let (upload, mut steps, mut receipt) = (Upload::new(&server, body, u64::MAX)?, server.steps(), Receipt::default());
    let failure = read(&server, upload, &mut steps, &mut receipt).await?;
    steps.flush(Instant::now());
    submit(&server, &mut steps).await?;
    receipt.seq = server.core.sync().await?;
    let (status, error) = failure.map(|Problem(status, error)| (status, error)).unzip();
    Ok((status.unwrap_or(StatusCode::OK), Json(Receipt { error, ..receipt })).into_response())
}

/// Fails if the server refuses the records, and gives a problem if the body is at fault.
async fn read(
    server: &Server,
    mut upload: Upload,
    steps: &mut Steps,
    receipt: &mut Receipt,
) -> Result<Option<Problem>, Problem> {
    let (mut feed, mut is_whole) = (Feed::new(&server.intake), false);
    while !is_whole {
        let pushed = match upload.next().await {
            Ok(Some(bytes)) => feed.push(&bytes).map_err(Problem::bad_request),
            Ok(None) => {
                is_whole = true;
                feed.finish();
                Ok(())
            }
            Err(problem) => Err(problem),
        };
        if let Err(problem) = pushed {
            return Ok(Some(problem));
        }
        while let Some(pieces) = feed.next().transpose() {
            match pieces {
                Ok(pieces) => pieces.into_iter().for_each(|piece| receipt.take(piece, steps)),
                Err(error) => return Ok(Some(Problem::bad_request(error))),
            }
            submit(server, steps).await?;
        }
    }
    Ok(None)
}

impl Receipt {
    fn take(&mut self, piece: Piece, steps: &mut Steps) {
        let (line, message) = match piece {
            Piece::Records(block) => {
                self.accepted += block.len() as u64;
                return steps.push(block, Instant::now());
            }
            Piece::Reject { line, cause } => (line, cause),
            Piece::Request { line, .. } => (line, "this \"op\" is for TCP and WebSocket connections".into()),
        };
        self.rejected += 1;
        if self.errors.len() < LISTED_ERRORS {
            self.errors.push(BadRecord { line, message });
        }
    }
}

async fn submit(server: &Server, steps: &mut Steps) -> Result<(), Problem> {
    if let Some((blocks, arrived)) = steps.take() {
        server.core.submit(blocks, arrived).await?;
    }
    Ok(())
}
