//! `POST /v1/records`.

use super::body::BodyReader;
use super::error::HttpError;
use crate::formats::Delivery;
use crate::server::access::Access;
use crate::server::core::Unavailable;
use crate::server::ingest::{InputParser, ParsedInput, StepBuffer};
use crate::server::service::{CommandError, Service};
use axum::body::{Body, HttpBody};
use axum::extract::Extension;
use axum::response::{IntoResponse, Response};
use axum::{Json, http::StatusCode};
use serde::Serialize;
use std::{collections::BTreeMap, time::Duration, time::Instant};

const LISTED_ERRORS: usize = 100;
const LISTED_NOTES: usize = 32;
/// The positions of a body that does not say how long it is wait at most this long to be sorted, as it may be a feed.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

#[derive(Default, Serialize)]
struct RecordsReply {
    accepted: u64,
    rejected: u64,
    /// The accepted records that were older than their object's last, and were dropped.
    stale: u64,
    /// The lines of a known layout that had no position.
    no_position: u64,
    seq: u64,
    /// For each role, the field that had it in the first report.
    fields: BTreeMap<&'static str, String>,
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<BadRecord>,
    #[serde(skip)]
    has_too_large_query: bool,
    /// Why the rest of the body was not read.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct BadRecord {
    /// A query or an object that is too large has none, and is named by its id.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<u64>,
    message: String,
}

/// The body streams through, so whatever came before a failure is applied, and the reply says how much that was.
pub(super) async fn post(Extension(service): Extension<Service>, body: Body) -> Result<Response, HttpError> {
    let (server, access) = (&service.server, service.access());
    let _producing = server.producers.token();
    // A body of unknown length may be a feed that goes on for hours.
    let delivery = if body.size_hint().exact().is_some() { Delivery::Message } else { Delivery::Live };
    let mut parser = InputParser::for_peer(&server.ingest, delivery, None, access);
    let reader = BodyReader::new(server, body, u64::MAX)?;
    let mut steps = service.step_buffer().for_one_request();
    let mut reply = RecordsReply::default();
    let mut status = StatusCode::OK;
    match read(&service, reader, delivery, &mut parser, &mut steps, &mut reply).await {
        Ok(()) => {}
        Err(IngestError::Body(HttpError(of_error, message))) => {
            let is_forbidden = *access != Access::Full && parser.is_bulk();
            status = if is_forbidden { StatusCode::FORBIDDEN } else { of_error };
            reply.error = Some(message);
        }
        Err(IngestError::Core(error)) => return Err(error.into()),
    }
    reply.seq = steps.sync(&service.tenant.core).await?;
    let over_limit = steps.omissions.over_limit();
    (reply.accepted, reply.rejected) = (reply.accepted - over_limit, reply.rejected + over_limit);
    if (reply.has_too_large_query || over_limit > 0) && status == StatusCode::OK {
        status = StatusCode::UNPROCESSABLE_ENTITY;
    }
    reply.stale = steps.omissions.stale();
    reply.errors.extend(steps.omissions.take_refusals().into_iter().map(|message| BadRecord { line: None, message }));
    reply.no_position = parser.no_position;
    reply.fields = parser.fields(server.ingest.context.space).into_iter().collect();
    // A stranger's field names do not belong in the log.
    if !reply.notes.is_empty() && *access == Access::Full {
        service.tenant.notes.lock().log(&reply.notes);
    }
    if reply.stale > 0 {
        reply.notes.push(format!(
            "{} of {} records were older than their object's last, and were dropped; send each object's reports in order of \
             time or in one body, or start the server with --reorder",
            reply.stale, reply.accepted
        ));
    }
    Ok((status, Json(reply)).into_response())
}

enum IngestError {
    /// The rest of the body cannot be read, but the records before it still count.
    Body(HttpError),
    Core(Unavailable),
}

async fn read(
    service: &Service,
    mut reader: BodyReader,
    delivery: Delivery,
    parser: &mut InputParser,
    steps: &mut StepBuffer,
    reply: &mut RecordsReply,
) -> Result<(), IngestError> {
    let unreadable = |error| IngestError::Body(HttpError::bad_request(error));
    let mut release_at = None;
    loop {
        let is_waiting = delivery == Delivery::Live && steps.has_backlog();
        release_at = is_waiting.then(|| release_at.unwrap_or_else(|| Instant::now() + LONGEST_WAIT));
        let bytes = tokio::select! {
            biased;
            () = tokio::time::sleep_until(release_at.unwrap_or_else(Instant::now).into()), if is_waiting => {
                steps.release_backlog(false, Instant::now());
                steps.submit(&service.tenant.core).await.map_err(IngestError::Core)?;
                continue;
            }
            bytes = reader.next() => bytes.map_err(IngestError::Body)?,
        };
        match &bytes {
            Some(bytes) => parser.push(bytes).map_err(unreadable)?,
            None => parser.finish(),
        }
        while let Some(inputs) = parser.next_off_thread(&service.server.decoders).await.map_err(unreadable)? {
            for input in inputs {
                reply.add(input, steps, service).await.map_err(|error| match error {
                    CommandError::Unavailable(refusal) => IngestError::Core(refusal),
                    other => IngestError::Body(other.into()),
                })?;
            }
            for note in parser.take_notes() {
                if reply.notes.len() < LISTED_NOTES && !reply.notes.contains(&note) {
                    reply.notes.push(note);
                }
            }
            steps.submit(&service.tenant.core).await.map_err(IngestError::Core)?;
        }
        if bytes.is_none() {
            return Ok(());
        }
    }
}

impl RecordsReply {
    async fn add(&mut self, input: ParsedInput, steps: &mut StepBuffer, service: &Service) -> Result<(), CommandError> {
        match input {
            ParsedInput::Records(block) => {
                let count = block.len();
                let reasons = service.write(steps, block, Instant::now()).await?;
                self.accepted += (count - reasons.len()) as u64;
                for reason in reasons {
                    self.has_too_large_query = true;
                    self.reject(None, reason);
                }
            }
            ParsedInput::Reject { line, cause } => self.reject(Some(line), cause),
            ParsedInput::Request { line, .. } => self.reject(Some(line), ParsedInput::NEEDS_CONNECTION.into()),
        }
        Ok(())
    }

    fn reject(&mut self, line: Option<u64>, message: String) {
        self.rejected += 1;
        if self.errors.len() < LISTED_ERRORS {
            self.errors.push(BadRecord { line, message });
        }
    }
}
