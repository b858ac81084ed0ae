//! Speaks HTTP/1 on one connection.

use super::bounded_stream::BoundedStream;
use crate::server::limits::ConnectionPermit;
use crate::server::protocol::{Duplex, GREETING_TIME, ReadAllowance};
use crate::server::state::Server;
use axum::{Extension, Router};
use hyper_util::{rt::TokioIo, rt::TokioTimer, service::TowerToHyperService};
use std::{io, pin::pin, sync::Arc, time::Duration};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;
use tower_layer::Layer;

/// How the requests begin that are answered even when all seats are taken.
const MONITORING: [&[u8]; 6] =
    [b"GET /healthz", b"GET /readyz ", b"GET /metrics", b"HEAD /health", b"HEAD /readyz", b"HEAD /metric"];
/// How long a connection without a seat has to begin its request, and then to finish it and read the reply.
const SEATLESS_TIME: Duration = Duration::from_secs(1);

/// Answers one request for the health or the metrics, on a connection that has no seat. Gives any other back.
pub(crate) async fn serve_monitoring<S: Duplex>(routes: Router, mut stream: S) -> Option<S> {
    let mut opening = [0; MONITORING[0].len()];
    let has_opened = matches!(timeout(SEATLESS_TIME, stream.read_exact(&mut opening)).await, Ok(Ok(_)));
    if !has_opened || !MONITORING.contains(&&opening[..]) {
        return Some(stream);
    }
    let (reader, writer) = tokio::io::split(stream);
    let whole = tokio::io::join(io::Cursor::new(opening).chain(reader), writer);
    let connection = hyper::server::conn::http1::Builder::new()
        .keep_alive(false)
        .serve_connection(TokioIo::new(whole), TowerToHyperService::new(routes));
    let _ = timeout(SEATLESS_TIME, connection).await;
    None
}

pub(crate) async fn serve_http(server: Arc<Server>, routes: Router, stream: impl Duplex, permit: ConnectionPermit) {
    // A WebSocket outlives this connection's future, and takes the permit along.
    let allowance = ReadAllowance::unlimited();
    let service = TowerToHyperService::new(Extension((Arc::new(permit), allowance.clone())).layer(routes));
    let stream = BoundedStream::new(stream, server.options.max_idle, allowance);
    let mut builder = hyper::server::conn::http1::Builder::new();
    // The same timer ends a kept connection on which no further request begins.
    builder.timer(TokioTimer::new()).header_read_timeout((6 * GREETING_TIME).min(server.options.max_idle));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    tokio::select! {
        _ = connection.as_mut() => return,
        () = server.draining.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
