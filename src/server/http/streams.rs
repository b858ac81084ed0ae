//! Server-sent events and WebSocket.

use super::error::HttpError;
use crate::server::access::Access;
use crate::server::protocol::{
    ConnectionPermit, QUEUED_WRITES, ServerMessage, SubscribeRequest, Subscription, WireFormat, run_session,
};
use crate::server::state::Server;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::extract::{Extension, Query, State};
use axum::http::{HeaderMap, header};
use axum::{body::Body, response::IntoResponse, response::Response};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream, stream::SplitSink};
use std::{convert::Infallible, sync::Arc, time::Duration};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// A comment this often keeps proxies from closing a quiet stream, and shows when its reader has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);
/// A message is held whole, so its limit is lower than that of a body.
const MESSAGE_BYTES: u64 = 16 << 20;

pub(super) async fn events(
    State(server): State<Arc<Server>>,
    Query(pairs): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, HttpError> {
    let mut request = SubscribeRequest::default();
    let mut resume = None;
    for (name, value) in pairs {
        match name.as_str() {
            "query" => request.queries.get_or_insert_default().push(value.into()),
            "after" => resume = Some(value),
            _ => {
                return Err(HttpError::bad_request(format!(
                    "unknown parameter {name:?}; expected \"query\" or \"after\""
                )));
            }
        }
    }
    // A browser that reconnects repeats the URL, and adds how far it got.
    let last_seen = headers.get("last-event-id").map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    if let Some(place) = last_seen.filter(|place| !place.is_empty()).or(resume) {
        let (stream, seq) = place.rsplit_once(':').map_or((None, &*place), |(stream, seq)| (Some(stream.into()), seq));
        let seq =
            seq.trim().parse().map_err(|_| HttpError::bad_request(format!("{place:?} is not STREAM:SEQ, or a seq")))?;
        request.stream = stream;
        request.after = Some(seq);
    }
    let (out, outgoing) = mpsc::channel(QUEUED_WRITES);
    let subscription = async move { Subscription::begin(server, request, WireFormat::Sse, out).await?.follow().await };
    tokio::spawn(subscription.in_current_span());
    let body = stream::unfold(outgoing, async |mut outgoing| {
        let bytes = timeout(HEARTBEAT_INTERVAL, outgoing.recv()).await.unwrap_or(Some(Bytes::from_static(b":\n\n")))?;
        Some((Ok::<_, Infallible>(bytes), outgoing))
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(body)).into_response())
}

pub(super) async fn websocket(
    State(server): State<Arc<Server>>,
    Extension(access): Extension<Access>,
    Extension(permit): Extension<Arc<ConnectionPermit>>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let limit = server.options.max_body.min(MESSAGE_BYTES) as usize;
    let upgrade = upgrade.read_buffer_size(8 << 10).max_message_size(limit).max_frame_size(limit);
    let span = tracing::error_span!("websocket", protocol = "websocket");
    upgrade.on_upgrade(move |socket| {
        server.tasks.clone().track_future(serve_websocket(server, socket, access, permit).instrument(span))
    })
}

/// A text message holds whole lines, and each reply or event is a message. MessagePack goes in binary messages.
async fn serve_websocket(server: Arc<Server>, socket: WebSocket, access: Access, _permit: Arc<ConnectionPermit>) {
    let (mut sink, messages) = socket.split();
    let (out, mut outgoing) = mpsc::channel::<Bytes>(QUEUED_WRITES);
    let max_idle = server.options.max_idle;
    let closed = CancellationToken::new();
    // The reader reports its own errors, such as a message that is too large, but must not keep the writer alive.
    let errors = out.downgrade();
    let input = stream::unfold((messages, errors, closed.clone()), |(mut messages, errors, closed)| async move {
        let bytes = match messages.next().await {
            Some(Ok(Message::Text(text))) => Bytes::from([text.as_bytes(), b"\n"].concat()),
            Some(Ok(Message::Binary(bytes))) => bytes,
            Some(Ok(Message::Ping(_) | Message::Pong(_))) => Bytes::new(),
            ending => {
                if let (Some(Err(error)), Some(out)) = (ending, errors.upgrade()) {
                    let message = &error.to_string();
                    let _ = out.try_send(WireFormat::Ndjson.encode(&ServerMessage::Error { line: None, message }));
                }
                closed.cancel();
                return None;
            }
        };
        Some((bytes, (messages, errors, closed)))
    });
    let write = async {
        loop {
            let bytes = tokio::select! {
                biased;
                bytes = outgoing.recv() => bytes,
                () = closed.cancelled() => None,
            };
            let Some(bytes) = bytes else { break };
            if !matches!(timeout(max_idle, send_messages(&mut sink, bytes)).await, Ok(Ok(()))) {
                break;
            }
        }
        drop(outgoing);
        let _ = timeout(Duration::from_secs(1), sink.close()).await;
    };
    tokio::join!(run_session(server, input, out, access, max_idle), write);
}

/// Flushes at the end, which keeps small the library's own buffer, since that has no limit.
async fn send_messages(sink: &mut SplitSink<WebSocket, Message>, bytes: Bytes) -> Result<(), axum::Error> {
    let Some(text) = str::from_utf8(&bytes).ok().filter(|text| text.starts_with('{')) else {
        return sink.send(Message::Binary(bytes)).await;
    };
    for line in text.lines() {
        sink.feed(Message::text(line)).await?;
    }
    sink.flush().await
}
