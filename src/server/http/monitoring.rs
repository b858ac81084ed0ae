//! `/metrics`, `/healthz` and `/readyz`, of a server or of another command.

use super::guard;
use crate::server::{access::SitePolicy, core::Obstacle, core::Unavailable, state::Server};
use crate::{process::runtime, telemetry};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, extract::State, middleware, routing::get};
use serde_json::json;
use std::{net::SocketAddr, sync::Arc};

pub(super) async fn metrics(State(server): State<Arc<Server>>) -> Response {
    server.lease.update_metrics();
    let of_tenants = server.tenants.render_metrics();
    metrics_reply(telemetry::render(&server.metrics) + &of_tenants)
}

/// Whether the server works as far as that is up to it. These two need no token, so they give no details.
pub(super) async fn health(State(server): State<Arc<Server>>) -> Response {
    health_reply(check_health(&server))
}

/// Whether the server takes writes.
pub(super) async fn readiness(State(server): State<Arc<Server>>) -> Response {
    health_reply(check_health(&server).and_then(|()| {
        match server.tenants.cores.check_writable().as_ref().map_err(Unavailable::obstacle) {
            Err(Some(Obstacle::Group(_))) => Err("group failing"),
            Ok(()) if server.lease.is_leading() => Ok(()),
            _ => Err("standby"),
        }
    }))
}

fn check_health(server: &Server) -> Result<(), &'static str> {
    if server.draining.is_cancelled() {
        Err("stopping")
    } else if server.tenants.cores.is_disk_failing() {
        Err("storage failing")
    } else {
        Ok(())
    }
}

/// Serves only these two routes, for as long as the runtime that it gives is kept. For commands other than `serve`.
pub(crate) fn serve_metrics(
    address: SocketAddr,
    health: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> anyhow::Result<(SocketAddr, tokio::runtime::Runtime)> {
    let runtime = runtime(1)?;
    let handle = telemetry::install()?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind(address))?;
    let address = listener.local_addr()?;
    let sites = SitePolicy { hosts: address.ip().is_loopback().then(Vec::new), origins: Vec::new() };
    let routes = Router::new()
        .route("/metrics", get(async move || metrics_reply(telemetry::render(&handle))))
        .route("/healthz", get(async move || health_reply(health())))
        .layer(middleware::from_fn_with_state(Arc::new(sites), guard::check_site));
    runtime.spawn(axum::serve(listener, routes).into_future());
    Ok((address, runtime))
}

fn metrics_reply(text: String) -> Response {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response()
}

fn health_reply(health: Result<(), &str>) -> Response {
    let status = if health.is_ok() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"status": health.err().unwrap_or("ok")}))).into_response()
}
