//! The routes for objects.

use super::body::BodyReader;
use super::error::HttpError;
use super::pages::PageParams;
use super::reports::OwnRecords;
use crate::model::{Feature, Id, from_json};
use crate::server::search::for_answer_of;
use crate::server::service::Service;
use crate::server::state::Server;
use axum::extract::{self, Extension, Path, rejection::QueryRejection};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body, http::StatusCode};
use serde_json::{Map, Value, json};

/// The limit of any record but a query.
const RECORD_BYTES: u64 = 1 << 20;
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
    let fields = read_fields(&service.server, body).await?;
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
    let fields = read_fields(&service.server, body).await?;
    let mut reply = write(&service, "set", &id, fields).await?;
    // An object's own token may not read, and is still told this much.
    reply["found"] = service.server.searches.object(id.into()).await?.is_some().into();
    Ok(reply)
}

/// Removing something unknown does nothing, so a retry after a lost reply succeeds.
pub(super) async fn delete(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
) -> Result<Json<Value>, HttpError> {
    write(&service, "remove", &id, Map::new()).await
}

async fn read_fields(server: &Server, body: Body) -> Result<Map<String, Value>, HttpError> {
    let bytes = BodyReader::new(server, body, RECORD_BYTES)?.read_to_end().await?;
    let text = str::from_utf8(&bytes).map_err(|_| HttpError::bad_request("the body is not text in UTF-8"))?;
    from_json(text.trim_start_matches('\u{feff}'))
        .map_err(|error| HttpError::bad_request(format!("the body is not one JSON object: {error}")))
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
    let records = OwnRecords::decode(&service.server, &[Value::Object(fields)]).await?;
    if let Some(fault) = records.first_fault {
        return Err(HttpError::bad_request(fault));
    }
    let accepted = records.block.len();
    let (seq, omissions) = service.report(records.block).await?;
    if let Some(refusal) = omissions.take_refusals().pop() {
        return Err(HttpError(StatusCode::UNPROCESSABLE_ENTITY, refusal));
    }
    Ok(Json(json!({"seq": seq, "accepted": accepted, "stale": omissions.stale()})))
}
