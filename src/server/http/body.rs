//! Reads the body of a request, within limits of size and time.

use super::error::HttpError;
use crate::model::from_json;
use crate::server::state::Server;
use crate::telemetry::REFUSED;
use axum::body::{Body, BodyDataStream, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::StreamExt;
use std::time::Duration;

/// The limit of any record but a query.
const RECORD_BYTES: u64 = 1 << 20;

/// Reads a body that is one small JSON object.
pub(super) async fn read_json<T: serde::de::DeserializeOwned>(server: &Server, body: Body) -> Result<T, HttpError> {
    let bytes = BodyReader::new(server, body, RECORD_BYTES)?.read_to_end().await?;
    let text = str::from_utf8(&bytes).map_err(|_| HttpError::bad_request("the body is not text in UTF-8"))?;
    let fields: serde_json::Map<_, _> = from_json(text.trim_start_matches('\u{feff}'))
        .map_err(|error| HttpError::bad_request(format!("the body is not one JSON object: {error}")))?;
    serde_path_to_error::deserialize(serde_json::Value::Object(fields)).map_err(HttpError::bad_request)
}

pub(super) struct BodyReader {
    data: BodyDataStream,
    remaining: u64,
    limit: u64,
    max_idle: Duration,
}

impl BodyReader {
    /// A body that says it is too large is refused unread.
    pub fn new(server: &Server, body: Body, limit: u64) -> Result<BodyReader, HttpError> {
        let declared = body.size_hint().lower();
        let limit = limit.min(server.options.max_body);
        let upload =
            BodyReader { data: body.into_data_stream(), remaining: limit, limit, max_idle: server.options.max_idle };
        if declared > limit { Err(upload.too_large()) } else { Ok(upload) }
    }

    fn too_large(&self) -> HttpError {
        REFUSED.add_to("body", 1);
        tracing::warn!("refused a request: its body is larger than the limit of {} bytes", self.limit);
        HttpError(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than the limit of {} bytes", self.limit))
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, HttpError> {
        let silent = |_| HttpError(StatusCode::REQUEST_TIMEOUT, "the body stopped coming; see --max-idle".into());
        let next = tokio::time::timeout(self.max_idle, self.data.next()).await.map_err(silent)?;
        let bytes = next.transpose().map_err(HttpError::bad_request)?;
        self.remaining =
            self.remaining.checked_sub(bytes.as_ref().map_or(0, Bytes::len) as u64).ok_or_else(|| self.too_large())?;
        Ok(bytes)
    }

    pub async fn read_to_end(mut self) -> Result<Vec<u8>, HttpError> {
        let mut all = Vec::new();
        while let Some(bytes) = self.next().await? {
            all.extend_from_slice(&bytes);
        }
        Ok(all)
    }
}
