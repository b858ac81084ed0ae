//! What the map shows of one query: its whole definition, and its present members.

use super::members::{Members, present_members};
use crate::model::{Id, Query};
use crate::server::http::{conditions::entity_tag, error::HttpError, queries::registered};
use crate::server::service::Service;
use axum::Json;
use axum::extract::{self, Extension, rejection::QueryRejection};
use serde::{Deserialize, Serialize};

/// The id is no part of the path, where a browser would take one such as `..` for a folder.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::server::http) struct ZoneRequest {
    id: Id,
}

#[derive(Serialize)]
pub(in crate::server::http) struct Zone {
    query: Query,
    /// The query's `meta` as text. The page writes that back as it is, since a browser would change some numbers.
    meta: Option<String>,
    /// Its `ETag`, with which the page replaces only what it has read.
    tag: String,
    #[serde(flatten)]
    members: Members,
}

pub(in crate::server::http) async fn zone(
    Extension(service): Extension<Service>,
    request: Result<extract::Query<ZoneRequest>, QueryRejection>,
) -> Result<Json<Zone>, HttpError> {
    let extract::Query(ZoneRequest { id }) = request.map_err(HttpError::bad_request)?;
    let compiled = registered(&*service.queries()?, &id)?;
    let members = present_members(&service, compiled.clone()).await?;
    let describe = move || {
        let query = compiled.definition().into_owned();
        Zone { tag: entity_tag(&query), meta: query.meta.as_ref().map(|meta| meta.as_json().into()), query, members }
    };
    Ok(Json(tokio::task::spawn_blocking(describe).await.map_err(HttpError::bad_request)?))
}
