//! Server-sent events and WebSocket.

use super::{Problem, Shared};
use crate::server::access::Access;
use crate::server::listen::Seat;
use crate::server::session::{self, QUEUED_WRITES};
use crate::server::subscription::{Subscription, Wish};
use crate::server::{Server, wire::Wire};
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::extract::{Extension, Query, State};
use axum::http::{HeaderMap, header};
use axum::{body::Body, response::IntoResponse, response::Response};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream};
use std::{convert::Infallible, sync::Arc, time::Duration};
use tokio::{sync::mpsc, time::timeout};

/// Keeps proxies from closing a quiet stream, and shows when its reader has gone.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// A message is held whole, so its limit is lower than that of a body.
const MESSAGE_BYTES: u64 = 16 << 20;

pub(super) async fn events(
    State(server): Shared,
    Query(pairs): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (mut wish, mut resume) = (Wish::default(), None);
    for (name, value) in pairs {
        match name.as_str() {
            "query" => wish.queries.get_or_insert_default().push(value.into()),
            "after" => resume = Some(value),
            _ => {
                return Err(Problem::bad_request(format!(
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
            seq.trim().parse().map_err(|_| Problem::bad_request(format!("{place:?} is not STREAM:SEQ, or a seq")))?;
        (wish.stream, wish.after) = (stream, Some(seq));
    }
    let (out, outgoing) = mpsc::channel(QUEUED_WRITES);
    tokio::spawn(async move { Subscription::begin(server, wish, Wire::Sse, out).await?.follow().await });
    let body = stream::unfold(outgoing, async |mut outgoing| {
        let bytes = timeout(HEARTBEAT, outgoing.recv()).await.unwrap_or(Some(Bytes::from_static(b":\n\n")))?;
        Some((Ok::<_, Infallible>(bytes), outgoing))
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(body)).into_response())
}

pub(super) async fn websocket(
    State(server): Shared,
    Extension(access): Extension<Access>,
    Extension(seat): Extension<Arc<Seat>>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let limit = server.options.max_body.min(MESSAGE_BYTES) as usize;
    let upgrade = upgrade.read_buffer_size(8 << 10).max_message_size(limit).max_frame_size(limit);
    upgrade.on_upgrade(move |socket| server.tasks.clone().track_future(converse(server, socket, access, seat)))
}

/// A text message holds whole lines, and each reply or event is a message. MessagePack goes in binary messages.
async fn converse(server: Arc<Server>, socket: WebSocket, access: Access, _seat: Arc<Seat>) {
    let ((mut sink, messages), (out, mut outgoing)) = (socket.split(), mpsc::channel::<Bytes>(QUEUED_WRITES));
    let (max_idle, closed) = (server.options.max_idle, tokio_util::sync::CancellationToken::new());
    let too_large = out.downgrade();
    let input = stream::unfold((messages, too_large, closed.clone()), |(mut messages, too_large, closed)| async move {
        let bytes = match messages.next().await {
            Some(Ok(Message::Text(text))) => Bytes::from([text.as_bytes(), b"\n"].concat()),
            Some(Ok(Message::Binary(bytes))) => bytes,
            Some(Ok(Message::Ping(_) | Message::Pong(_))) => Bytes::new(),
            ending => {
                if let (Some(Err(error)), Some(out)) = (ending, too_large.upgrade()) {
                    let message = &error.to_string();
                    let _ = out.try_send(
                        Wire::Ndjson.signal_bytes(&crate::server::wire::Signal::Error { line: None, message }),
                    );
                }
                closed.cancel();
                return None;
            }
        };
        Some((bytes, (messages, too_large, closed)))
    });
    let write = async {
        loop {
            let bytes = tokio::select! {
                biased;
                bytes = outgoing.recv() => bytes,
                () = closed.cancelled() => None,
            };
            let Some(bytes) = bytes else { break };
            // Flushing each batch keeps the library's own buffer, which has no limit, small.
            let send = async {
                match str::from_utf8(&bytes).ok().filter(|text| text.starts_with('{')) {
                    Some(text) => {
                        for line in text.lines() {
                            sink.feed(Message::text(line)).await?;
                        }
                        sink.flush().await
                    }
                    None => sink.send(Message::Binary(bytes.clone())).await,
                }
            };
            if !matches!(timeout(max_idle, send).await, Ok(Ok(()))) {
                break;
            }
        }
        drop(outgoing);
        let _ = timeout(Duration::from_secs(1), sink.close()).await;
    };
    tokio::join!(session::run(server, input, out, access, max_idle), write);
}
