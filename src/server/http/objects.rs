//! The routes for objects.

use super::body::read_json;
use super::error::HttpError;
use super::pages::PageParams;
use crate::model::{Feature, Id, check_id};
use crate::server::ingest::{ConditionalSet, OwnRecords};
use crate::server::search::for_answer_of;
use crate::server::service::Service;
use crate::server::state::Server;
use axum::extract::{self, Extension, Path, rejection::QueryRejection};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body, http::StatusCode};
use serde_json::{Map, Value, json};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 10_000;

pub(super) async fn get(Extension(service): Extension<Service>, Path(id): Path<String>) -> Result<Response, HttpError> {
    match service.reads()?.object(Id::new(&id)).await? {
        Some(object) => Ok(Json(object).into_response()),
        None => Err(HttpError(StatusCode::NOT_FOUND, format!("there is no object {id:?}"))),
    }
}

pub(super) async fn list(
    Extension(service): Extension<Service>,
    params: Result<extract::Query<PageParams>, QueryRejection>,
) -> Result<Response, HttpError> {
    let mut page = params.map_err(HttpError::bad_request)?.0.into_request(DEFAULT_PAGE);
    page.limit = page.limit.min(LARGEST_PAGE);
    let page = service.reads()?.page(page).await?;
    Ok(for_answer_of(8 * page.details.len(), || Json(page).into_response()))
}

pub(super) async fn put(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    body: Body,
) -> Result<Json<Value>, HttpError> {
    let fields = read_json(&service.server, body).await?;
    write(&service, "position", &id, fields).await
}

pub(super) async fn patch(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    body: Body,
) -> Result<Json<Value>, HttpError> {
    let abilities = &service.server.ingest.context.abilities;
    if abilities.lacks.contains(&Feature::Where) {
        return Err(HttpError::bad_request(format!("the pipeline {} keeps no attributes", abilities.pipeline)));
    }
    let fields = read_json(&service.server, body).await?;
    let mut reply = write(&service, "set", &id, fields).await?;
    // An object's own token may not read, and is still told this much.
    reply["found"] = service.tenant.searches.object(id.into()).await?.is_some().into();
    Ok(reply)
}

#[derive(serde::Deserialize)]
pub(super) struct DeleteParams {
    #[serde(default)]
    purge: bool,
}

/// Removing something unknown does nothing, so a retry after a lost reply succeeds.
pub(super) async fn delete(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    params: Result<extract::Query<DeleteParams>, QueryRejection>,
) -> Result<Json<Value>, HttpError> {
    if params.map_err(HttpError::bad_request)?.purge {
        let id = Id::from(id);
        check_id(&id).map_err(HttpError::bad_request)?;
        return Ok(Json(json!({"seq": service.purge(id).await?, "accepted": 1, "stale": 0})));
    }
    write(&service, "remove", &id, Map::new()).await
}

async fn write(
    service: &Service,
    op: &str,
    id: &str,
    mut fields: Map<String, Value>,
) -> Result<Json<Value>, HttpError> {
    for (key, value) in [("op", op), ("id", id)] {
        let given = fields.insert(key.into(), value.into());
        if given.is_some_and(|given| given != value && given.as_number().is_none_or(|it| it.to_string() != value)) {
            return Err(HttpError::bad_request(format!("the route says that {key:?} is {value:?}; leave it out")));
        }
    }
    let Server { ingest, decoders, .. } = &*service.server;
    let (accepted, (seq, omissions)) = if !fields.contains_key("if") {
        let records = OwnRecords::decode(ingest, decoders, &[fields.into()]).await.map_err(HttpError::bad_request)?;
        if let Some(fault) = records.first_fault {
            return Err(HttpError::bad_request(fault));
        }
        (records.block.len(), service.report(records.block).await?)
    } else if op == "set" {
        let request = ConditionalSet::decode(ingest, decoders, fields.into()).await.map_err(HttpError::bad_request)?;
        (1, service.set_if(request.set, request.filter).await?)
    } else {
        return Err(HttpError::bad_request("only a PATCH takes \"if\""));
    };
    if let Some(refusal) = omissions.take_refusals().pop() {
        return Err(HttpError(StatusCode::UNPROCESSABLE_ENTITY, refusal));
    }
    Ok(Json(json!({"seq": seq, "accepted": accepted, "stale": omissions.stale()})))
}
