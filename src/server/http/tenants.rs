//! The routes for tenants and their tokens.

use super::body::read_json;
use super::error::HttpError;
use crate::model::{Id, check_id};
use crate::server::service::Service;
use crate::server::tenants::Tenant;
use crate::storage::TokenRole;
use axum::extract::{Extension, Path};
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use axum::{Json, body::Body};
use serde::Deserialize;
use serde_json::{Value, json};

type JsonReply = Result<Json<Value>, HttpError>;

fn describe(tenant: &Tenant) -> Value {
    let core = &tenant.core;
    let record = core.record.lock();
    let (tokens, webhooks) = (record.tokens.len(), record.webhooks.len());
    drop(record);
    let (limits, view) = (core.limits(), core.view.read());
    let usage = json!({
        "objects": view.objects,
        "queries": view.queries.len(),
        "members": view.total_size(),
        "reports": view.reports,
        "connections": tenant.seats_taken(),
        "tokens": tokens,
        "webhooks": webhooks,
    });
    json!({"name": core.name, "stream": core.stream, "seq": view.seq, "limits": limits, "usage": usage})
}

pub(super) async fn list(Extension(service): Extension<Service>) -> JsonReply {
    let tenants: Vec<Value> = service.tenants()?.all().iter().map(|tenant| describe(tenant)).collect();
    Ok(Json(json!({"tenants": tenants})))
}

pub(super) async fn get(Extension(service): Extension<Service>, Path(name): Path<String>) -> JsonReply {
    Ok(Json(describe(&*service.tenants()?.get(&name)?)))
}

pub(super) async fn put(Extension(service): Extension<Service>, Path(name): Path<String>, body: Body) -> JsonReply {
    let limits = read_json(&service.server, body).await?;
    Ok(Json(describe(&*service.tenants()?.put(&name, limits).await?)))
}

pub(super) async fn delete(Extension(service): Extension<Service>, Path(name): Path<String>) -> JsonReply {
    service.tenants()?.delete(&name).await?;
    Ok(Json(json!({})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TokenRequest {
    role: String,
    object: Option<Id>,
}

pub(super) async fn issue_token(
    Extension(service): Extension<Service>,
    Path(name): Path<String>,
    body: Body,
) -> Result<impl IntoResponse, HttpError> {
    let TokenRequest { role, object } = read_json(&service.server, body).await?;
    let role = match (role.as_str(), object) {
        ("write", None) => TokenRole::Write,
        ("read", None) => TokenRole::Read,
        ("object", Some(id)) => check_id(&id).map(|()| TokenRole::Object(id)).map_err(HttpError::bad_request)?,
        _ => {
            return Err(HttpError::bad_request("\"role\" is \"write\" or \"read\", or \"object\" with \"object\": ID"));
        }
    };
    let issued = service.tenants()?.issue_token(&name, role).await?;
    Ok(([(CACHE_CONTROL, "no-store")], Json(issued)))
}

pub(super) async fn list_tokens(Extension(service): Extension<Service>, Path(name): Path<String>) -> JsonReply {
    let tenant = service.tenants()?.get(&name)?;
    let mut tokens = Vec::new();
    for (id, token) in &tenant.core.record.lock().tokens {
        tokens.push(match &token.role {
            TokenRole::Object(object) => json!({"id": id, "role": "object", "object": object}),
            role => json!({"id": id, "role": role}),
        });
    }
    Ok(Json(json!({"tokens": tokens})))
}

pub(super) async fn revoke_token(
    Extension(service): Extension<Service>,
    Path((name, id)): Path<(String, String)>,
) -> JsonReply {
    service.tenants()?.revoke_token(&name, &id).await?;
    Ok(Json(json!({})))
}
