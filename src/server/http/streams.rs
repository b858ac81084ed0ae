//! Server-sent events and WebSocket.

use super::error::HttpError;
use crate::server::access::Access;
use crate::server::encoding::{ServerMessage, WireFormat};
use crate::server::limits::ConnectionPermit;
use crate::server::protocol::{QUEUED_WRITES, ReadAllowance, SessionEnd, SessionSettings, run_session};
use crate::server::service::{Service, SubscribeRequest};
use crate::telemetry::REFUSED;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::extract::{Extension, Query};
use axum::http::{HeaderMap, header};
use axum::{body::Body, response::IntoResponse, response::Response};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream, stream::SplitSink};
use std::sync::{Arc, OnceLock};
use std::{convert::Infallible, io, time::Duration};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// A comment this often keeps proxies from closing a quiet stream, and shows when its reader has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);
/// A message is held whole, so its limit is lower than that of a body.
const MESSAGE_BYTES: u64 = 16 << 20;

pub(super) async fn events(
    Extension(service): Extension<Service>,
    Query(pairs): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, HttpError> {
    let mut request = SubscribeRequest::default();
    let mut resume = None;
    for (name, value) in pairs {
        match name.as_str() {
            "query" => request.queries.get_or_insert_default().push(value.into()),
            "prefix" => request.prefix = Some(value),
            "after" => resume = Some(value),
            // The guard has read the token, and has refused any other.
            _ => {}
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
    let revoked = service.until_revoked();
    let begin = service.subscribe(request, WireFormat::Sse, out)?;
    tokio::spawn(async move { begin.await?.follow().await }.in_current_span());
    let body = stream::unfold(outgoing, async |mut outgoing| {
        let bytes = timeout(HEARTBEAT_INTERVAL, outgoing.recv()).await.unwrap_or(Some(Bytes::from_static(b":\n\n")))?;
        Some((Ok::<_, Infallible>(bytes), outgoing))
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(body.take_until(revoked))).into_response())
}

pub(super) async fn websocket(
    Extension(service): Extension<Service>,
    Extension((permit, allowance)): Extension<(Arc<ConnectionPermit>, ReadAllowance)>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let server = service.server.clone();
    let limit = server.options.max_body.min(MESSAGE_BYTES) as usize;
    let upgrade = upgrade.read_buffer_size(8 << 10).max_message_size(limit).max_frame_size(limit);
    let span = tracing::error_span!("websocket", protocol = "websocket", tenant = tracing::field::Empty);
    if *service.access() == Access::None {
        allowance.limit_to_greeting();
    }
    let settings =
        SessionSettings { service, max_idle: server.options.max_idle, allowance, may_vanish: false, peer: None };
    upgrade
        .on_upgrade(move |socket| server.tasks.track_future(serve_websocket(socket, settings, permit).instrument(span)))
}

/// A text message holds whole lines, and each reply or event is a message. MessagePack goes in binary messages.
async fn serve_websocket(socket: WebSocket, settings: SessionSettings, _permit: Arc<ConnectionPermit>) {
    let (mut sink, messages) = socket.split();
    let (out, mut outgoing) = mpsc::channel::<Bytes>(QUEUED_WRITES);
    let max_idle = settings.max_idle;
    let allowance = settings.allowance.clone();
    let closed = CancellationToken::new();
    let read_fault = OnceLock::new();
    // The reader reports its own errors, such as a message that is too large, but must not keep the writer alive.
    let errors = out.downgrade();
    let input = stream::unfold(messages, async |mut messages| {
        let read = match messages.next().await {
            Some(Ok(Message::Text(text))) => Ok(Bytes::from([text.as_bytes(), b"\n"].concat())),
            Some(Ok(Message::Binary(bytes))) => Ok(bytes),
            Some(Ok(Message::Ping(_) | Message::Pong(_))) => Ok(Bytes::new()),
            Some(Ok(Message::Close(_))) | None => {
                closed.cancel();
                return None;
            }
            Some(Err(error)) => {
                let (code, message) = describe_read_error(&error, &allowance);
                read_fault.get_or_init(|| code);
                if let Some(out) = errors.upgrade() {
                    let _ = out
                        .try_send(WireFormat::Ndjson.encode(&ServerMessage::Error { line: None, message: &message }));
                }
                closed.cancel();
                Err(io::Error::other(message))
            }
        };
        Some((read, messages))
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
    };
    let (end, ()) = tokio::join!(run_session(input, out, settings), write);
    let code = read_fault.get().copied().unwrap_or(match end {
        SessionEnd::Normal => close_code::NORMAL,
        SessionEnd::ServerStopping => close_code::AWAY,
        SessionEnd::Refused => close_code::POLICY,
        SessionEnd::BadInput => close_code::INVALID,
        SessionEnd::TryLater => close_code::AGAIN,
    });
    let close = async {
        // If the client has closed first, this fails, and the library answers with the client's own code.
        let _ = sink.send(Message::Close(Some(CloseFrame { code, reason: Default::default() }))).await;
        sink.close().await
    };
    let _ = timeout(Duration::from_secs(1), close).await;
    if read_fault.get().is_some() {
        // Closing a socket with unread input resets it, and the client might then miss the code.
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// The close code, and the message for the client.
fn describe_read_error(error: &axum::Error, allowance: &ReadAllowance) -> (u16, String) {
    if allowance.is_spent() {
        REFUSED.add_to("token", 1);
        return (close_code::POLICY, "this server needs {\"op\":\"auth\",\"token\":…} first, within 16 KB".into());
    }
    // The library's own type of error is not part of the framework's interface, so only its text can be had.
    let message = error.to_string();
    let code = if message.contains("too long") {
        REFUSED.add_to("body", 1);
        close_code::SIZE
    } else if message.contains("UTF-8") {
        close_code::INVALID
    } else {
        close_code::PROTOCOL
    };
    (code, message)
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
