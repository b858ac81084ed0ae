//! `POST /v1/records`.

use super::body::BodyReader;
use super::error::HttpError;
use crate::server::core::Unavailable;
use crate::server::ingest::{InputParser, ParsedInput, StepBuffer};
use crate::server::state::Server;
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body, extract::State, http::StatusCode};
use serde::Serialize;
use std::{sync::Arc, time::Instant};

const LISTED_ERRORS: usize = 100;

#[derive(Default, Serialize)]
struct RecordsReply {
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
pub(super) async fn post(State(server): State<Arc<Server>>, body: Body) -> Result<Response, HttpError> {
    let _producing = server.producers.token();
    let reader = BodyReader::new(&server, body, u64::MAX)?;
    let mut steps = server.step_buffer();
    let mut reply = RecordsReply::default();
    let mut status = StatusCode::OK;
    match read(&server, reader, &mut steps, &mut reply).await {
        Ok(()) => {}
        Err(IngestError::Body(HttpError(of_error, message))) => {
            status = of_error;
            reply.error = Some(message);
        }
        Err(IngestError::Core(error)) => return Err(error.into()),
    }
    steps.flush(Instant::now());
    steps.submit(&server.core).await?;
    reply.seq = server.core.sync().await?;
    Ok((status, Json(reply)).into_response())
}

enum IngestError {
    /// The rest of the body cannot be read, but the records before it still count.
    Body(HttpError),
    Core(Unavailable),
}

async fn read(
    server: &Server,
    mut reader: BodyReader,
    steps: &mut StepBuffer,
    reply: &mut RecordsReply,
) -> Result<(), IngestError> {
    let unreadable = |error| IngestError::Body(HttpError::bad_request(error));
    let mut parser = InputParser::new(&server.ingest);
    loop {
        let bytes = reader.next().await.map_err(IngestError::Body)?;
        match &bytes {
            Some(bytes) => parser.push(bytes).map_err(unreadable)?,
            None => parser.finish(),
        }
        while let Some(inputs) = parser.next().map_err(unreadable)? {
            for input in inputs {
                reply.add(input, steps);
            }
            steps.submit(&server.core).await.map_err(IngestError::Core)?;
        }
        if bytes.is_none() {
            return Ok(());
        }
    }
}

impl RecordsReply {
    fn add(&mut self, input: ParsedInput, steps: &mut StepBuffer) {
        let (line, message) = match input {
            ParsedInput::Records(block) => {
                self.accepted += block.len() as u64;
                return steps.push(block, Instant::now());
            }
            ParsedInput::Reject { line, cause } => (line, cause),
            ParsedInput::Request { line, .. } => (line, "this \"op\" is for TCP and WebSocket connections".into()),
        };
        self.rejected += 1;
        if self.errors.len() < LISTED_ERRORS {
            self.errors.push(BadRecord { line, message });
        }
    }
}
