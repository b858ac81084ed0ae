//! The routes for a tenant's own webhooks. The guard lets only those in that may write.

use super::body::read_json;
use super::error::HttpError;
use crate::server::connectors::{TenantWebhooks, WebhookState};
use crate::server::service::Service;
use axum::extract::{Extension, Path};
use axum::{Json, body::Body, http::StatusCode};
use serde_json::{Value, json};
use std::sync::Arc;

type Running = Extension<Arc<TenantWebhooks>>;

pub(super) async fn list(Extension(service): Extension<Service>, Extension(running): Running) -> Json<Value> {
    Json(json!({"webhooks": running.states(&service.tenant.core)}))
}

pub(super) async fn get(
    Extension(service): Extension<Service>,
    Extension(running): Running,
    Path(id): Path<String>,
) -> Result<Json<WebhookState>, HttpError> {
    let state = running.states(&service.tenant.core).into_iter().find(|state| state.id == id);
    state.map(Json).ok_or_else(|| HttpError(StatusCode::NOT_FOUND, format!("there is no webhook {id:?}")))
}

pub(super) async fn put(
    service: Extension<Service>,
    running: Running,
    id: Path<String>,
    body: Body,
) -> Result<Json<WebhookState>, HttpError> {
    running.put(&service.tenant.core, &id, read_json(&service.server, body).await?).await?;
    get(service, running, id).await
}

/// Deleting something unknown does nothing, so a retry after a lost reply succeeds.
pub(super) async fn delete(
    Extension(service): Extension<Service>,
    Extension(running): Running,
    Path(id): Path<String>,
) -> Result<Json<Value>, HttpError> {
    running.delete(&service.tenant.core, &id).await?;
    Ok(Json(json!({})))
}
