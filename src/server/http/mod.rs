//! The HTTP routes. `openapi.json` beside this file describes them, and a test holds it to them.

mod guard;
mod map;
mod queries;
mod records;
mod streams;

use super::Server;
use super::access::Sites;
use super::core::Refusal;
use super::listen::{Duplex, GREETING_TIME, Seat};
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router, middleware};
use hyper_util::{rt::TokioIo, rt::TokioTimer, service::TowerToHyperService};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;
use std::{pin::pin, sync::Arc};

type Shared = State<Arc<Server>>;

/// A reply of `{"error": …}`.
struct Problem(StatusCode, String);

impl Problem {
    fn bad_request(cause: impl ToString) -> Problem {
        Problem(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let status = match refusal {
            Refusal::Storage(_) => StatusCode::INSUFFICIENT_STORAGE,
            Refusal::Stopping => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem(status, refusal.to_string())
    }
}

pub(super) fn routes(server: &Arc<Server>) -> Router {
    let spec = async || ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    Router::new()
        .route("/v1/records", post(records::post))
        .route("/v1/queries", get(queries::list).post(queries::upload))
        .route("/v1/queries/{id}", get(queries::get).put(queries::put).delete(queries::delete))
        .route("/v1/queries/{id}/result", get(queries::result))
        .route("/v1/objects/{id}", get(queries::object))
        .route("/v1/search", post(queries::search))
        .route("/v1/events", get(streams::events))
        .route("/v1/ws", get(streams::websocket))
        .route("/v1/openapi.json", get(spec))
        .route("/v1/map/settings", get(map::settings))
        .route("/v1/map/scene", get(map::scene))
        .route("/", get(map::page))
        .route("/assets/{name}", get(map::asset))
        .route("/metrics", get(async |State(server): Shared| metrics(&server.metrics)))
        .route("/healthz", get(health))
        .fallback(async || Problem(StatusCode::NOT_FOUND, "there is no such route; see /v1/openapi.json".into()))
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn_with_state(server.clone(), guard::check_token))
        .layer(middleware::from_fn_with_state(Arc::new(server.gate.sites.clone()), guard::check_site))
        .with_state(server.clone())
}

pub(super) fn metrics_only(
    handle: PrometheusHandle,
    health: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
    is_loopback: bool,
) -> Router {
    let sites = Sites { hosts: is_loopback.then(Vec::new), origins: Vec::new() };
    let routes = Router::new()
        .route("/metrics", get(async move || metrics(&handle)))
        .route("/healthz", get(async move || verdict(health())));
    routes.layer(middleware::from_fn_with_state(Arc::new(sites), guard::check_site))
}

fn metrics(handle: &PrometheusHandle) -> Response {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], handle.render()).into_response()
}

/// It needs no token, so it does not say why.
async fn health(State(server): Shared) -> Response {
    verdict(match (server.draining.is_cancelled(), server.core.storage_fault.borrow().is_some()) {
        (true, _) => Err("stopping"),
        (_, true) => Err("storage failing"),
        _ => Ok(()),
    })
}

fn verdict(health: Result<(), &str>) -> Response {
    let status = if health.is_ok() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"status": health.err().unwrap_or("ok")}))).into_response()
}

pub(super) async fn over_stream(server: Arc<Server>, routes: Router, stream: impl Duplex, seat: Seat) {
    // A WebSocket outlives this connection's future, and takes the seat along.
    let service = TowerToHyperService::new(tower_layer::Layer::layer(&Extension(Arc::new(seat)), routes));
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
