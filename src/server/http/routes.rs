//! The HTTP routes. `openapi.json` beside this file describes them, and a test holds it to them.

use super::error::HttpError;
use super::{guard, map, monitoring, objects, parameters, past, queries, records, streams, tenants, track, webhooks};
use crate::server::connectors::TenantWebhooks;
use crate::server::state::Server;
use axum::extract::DefaultBodyLimit;
use axum::http::{Method, StatusCode, header::CONTENT_TYPE};
use axum::routing::{delete, get, post};
use axum::{Extension, Router, middleware};
use std::sync::Arc;

pub(crate) fn routes(server: &Arc<Server>, running: Arc<TenantWebhooks>) -> Router {
    let spec = async || ([(CONTENT_TYPE, "application/json")], parameters::DESCRIPTION);
    Router::new()
        .route("/v1/records", post(records::post))
        .route("/v1/queries", get(queries::list).post(queries::upload).delete(queries::delete_by_prefix))
        .route("/v1/queries/{id}", get(queries::get).put(queries::put).delete(queries::delete))
        .route("/v1/queries/{id}/result", get(queries::result))
        .route("/v1/objects", get(objects::list))
        .route("/v1/objects/{id}", get(objects::get).put(objects::put).patch(objects::patch).delete(objects::delete))
        .route("/v1/objects/{id}/track", get(past::track))
        .route("/v1/visits", get(past::table))
        .route("/v1/stops", get(past::table))
        .route("/v1/trips", get(past::table))
        .route("/v1/encounters", get(past::table))
        .route("/v1/track", get(track::track).post(track::track))
        .route("/v1/search", post(queries::search))
        .route("/v1/events", get(streams::events))
        .route("/v1/ws", get(streams::websocket))
        .route("/v1/tenants", get(tenants::list))
        .route("/v1/tenants/{name}", get(tenants::get).put(tenants::put).delete(tenants::delete))
        .route("/v1/tenants/{name}/tokens", get(tenants::list_tokens).post(tenants::issue_token))
        .route("/v1/tenants/{name}/tokens/{id}", delete(tenants::revoke_token))
        .route("/v1/webhooks", get(webhooks::list).layer(Extension(running.clone())))
        .route(
            "/v1/webhooks/{id}",
            get(webhooks::get).put(webhooks::put).delete(webhooks::delete).layer(Extension(running)),
        )
        .route("/v1/openapi.json", get(spec))
        .route("/v1/map/settings", get(map::settings))
        .route("/v1/map/scene", get(map::scene))
        .route("/v1/map/zone", get(map::zone))
        .route("/v1/map/members", get(map::members))
        .route("/v1/map/visits", get(map::visits))
        .route("/v1/map/track", get(map::track))
        .route("/", get(map::page))
        .route("/assets/{name}", get(map::asset))
        .route("/metrics", get(monitoring::metrics))
        .route("/healthz", get(monitoring::health))
        .route("/readyz", get(monitoring::readiness))
        .fallback(async || HttpError(StatusCode::NOT_FOUND, "there is no such route; see /v1/openapi.json".into()))
        .method_not_allowed_fallback(async |method: Method| {
            HttpError(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("this route does not take {method}; see /v1/openapi.json"),
            )
        })
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn_with_state(server.clone(), guard::check_token))
        .layer(middleware::from_fn_with_state(Arc::new(server.access_control.sites.clone()), guard::check_site))
        .layer(middleware::from_fn(guard::log_request))
        .with_state(server.clone())
}
