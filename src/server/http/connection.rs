//! Speaks HTTP/1 on one connection.

use crate::server::protocol::{ConnectionPermit, Duplex, GREETING_TIME};
use crate::server::state::Server;
use axum::{Extension, Router};
use hyper_util::{rt::TokioIo, rt::TokioTimer, service::TowerToHyperService};
use std::{pin::pin, sync::Arc};

pub(crate) async fn serve_http(server: Arc<Server>, routes: Router, stream: impl Duplex, permit: ConnectionPermit) {
    // A WebSocket outlives this connection's future, and takes the permit along.
    let service = TowerToHyperService::new(tower_layer::Layer::layer(&Extension(Arc::new(permit)), routes));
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
