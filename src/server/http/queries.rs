//! The routes for queries, their answers, and searches.

use super::body::BodyReader;
use super::conditions::{Conditions, entity_tag, unexpected};
use super::error::HttpError;
use super::pages::PageParams;
use crate::formats::{QueryFileOptions, QueryFileReader, check_json_size};
use crate::geometry::Rect;
use crate::model::{Block, CompiledQuery, Id, Query, RecordRules, Time, from_json};
use crate::server::core::AnswerView;
use crate::server::search::{LARGE_ANSWER, SearchRequest, for_answer_of};
use crate::server::service::{CommandError, Service};
use crate::server::state::Server;
use axum::extract::{self, Extension, Path, rejection::QueryRejection};
use axum::http::{HeaderMap, StatusCode, header::ETAG};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;

type JsonReply = Result<Json<Value>, HttpError>;

/// A query's body is read whole, so its limit is lower than that of a stream of records.
const QUERY_BYTES: u64 = 64 << 20;
const LISTED_FAULTS: usize = 10;
/// A body of this size is read within about a millisecond.
const QUICK_BYTES: usize = 16 << 10;

/// Reads the body of the query `id`, and has `parse` make something of its text.
async fn read_body<T: Send + 'static>(
    server: &Server,
    id: Id,
    body: Body,
    parse: impl FnOnce(&str, &RecordRules) -> Result<T, String> + Send + 'static,
) -> Result<T, HttpError> {
    let bytes = BodyReader::new(server, body, QUERY_BYTES)?.read_to_end().await?;
    let rules = server.ingest.context.rules();
    let is_quick = bytes.len() <= QUICK_BYTES;
    let read = move || {
        let text = str::from_utf8(&bytes).map_err(|_| format!("query {id:?}: the body is not text in UTF-8"))?;
        let text = text.trim_start_matches('\u{feff}');
        check_json_size(text).map_err(|cause| format!("query {id:?}: {cause}"))?;
        parse(text, &rules)
    };
    // A large polygon takes long enough to stall the other connections of this thread.
    let parsed =
        if is_quick { read() } else { tokio::task::spawn_blocking(read).await.map_err(HttpError::bad_request)? };
    parsed.map_err(HttpError::bad_request)
}

fn no_such_query(id: &Id) -> HttpError {
    HttpError(StatusCode::NOT_FOUND, format!("there is no query {id:?}"))
}

pub(super) fn registered(view: &AnswerView, id: &Id) -> Result<Arc<CompiledQuery>, HttpError> {
    view.queries.get(id).cloned().ok_or_else(|| no_such_query(id))
}

/// Applies changes of query, if the request's conditions hold.
async fn commit(service: &Service, block: Block, headers: &HeaderMap) -> Result<u64, HttpError> {
    let precondition = Conditions::of(headers)?.for_block(&block);
    Ok(service.change_queries(block, precondition).await?)
}

pub(super) async fn put(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, HttpError> {
    let id = Id::from(id);
    let (tag, query) = read_body(&service.server, id.clone(), body, |text, rules| {
        let query: Query = text.parse().map_err(|error| format!("query {id:?}: {error}"))?;
        let query = rules.query(id, query)?;
        Ok((entity_tag(&query.definition()), query))
    })
    .await?;
    let mut block = Block::default();
    let warning = query.warning(service.server.ingest.context.space);
    block.push_query(query, Time::NONE);
    let mut reply = json!({"seq": commit(&service, block, &headers).await?});
    if let Some(warning) = warning {
        reply["warning"] = warning.into();
    }
    Ok(([(ETAG, tag)], Json(reply)).into_response())
}

/// Registers a file such as `--queries` takes. If any of it is bad, none of it is registered.
///
/// With `If-None-Match: *`, a file that would replace or cancel a query is refused too.
pub(super) async fn upload(
    Extension(service): Extension<Service>,
    headers: HeaderMap,
    params: Result<extract::Query<QueryFileOptions>, QueryRejection>,
    body: Body,
) -> JsonReply {
    let extract::Query(options) = params.map_err(HttpError::bad_request)?;
    let ingest = service.server.ingest.clone();
    let bytes = BodyReader::new(&service.server, body, QUERY_BYTES)?.read_to_end().await?;
    // Two uploads at once would find the same ids free for their unnamed features.
    let _turn = service.tenant.uploads.lock().await;
    let taken = service.queries()?.queries.keys().cloned().collect();
    let read = move || QueryFileReader::new(&options, &ingest.options, &ingest.context).read_upload(bytes, taken);
    let mut file = tokio::task::spawn_blocking(read).await.map_err(HttpError::bad_request)?;
    if !file.errors.is_empty() || file.block.is_empty() {
        let faults = file.errors.iter().chain(&file.warnings).take(LISTED_FAULTS);
        return Err(HttpError::bad_request(faults.cloned().collect::<Vec<_>>().join("\n")));
    }
    let bounds = file
        .block
        .queries()
        .filter(|query| !query.options().is_everywhere())
        .filter_map(|query| Some(query.fence()?.bounds()))
        .reduce(|all, next| all.union(&next));
    let bbox = bounds.map(|Rect { min, max }| [min.x, min.y, max.x, max.y]);
    let registered = file.block.queries().count();
    file.warnings.truncate(LISTED_FAULTS);
    let seq = commit(&service, file.block, &headers).await?;
    Ok(Json(json!({"seq": seq, "registered": registered, "bbox": bbox, "warnings": file.warnings})))
}

/// Cancelling something unknown does nothing, so a retry after a lost reply succeeds.
pub(super) async fn delete(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> JsonReply {
    let mut block = Block::default();
    crate::model::check_id(&id.as_str().into()).map_err(HttpError::bad_request)?;
    block.push_cancel(id.into(), Time::NONE);
    Ok(Json(json!({"seq": commit(&service, block, &headers).await?})))
}

pub(super) async fn delete_by_prefix(
    Extension(service): Extension<Service>,
    headers: HeaderMap,
    params: Result<extract::Query<PageParams>, QueryRejection>,
) -> JsonReply {
    let page = params.map_err(HttpError::bad_request)?.0.into_request(usize::MAX);
    if page.prefix.is_empty() {
        return Err(HttpError::bad_request("give ?prefix=… to say which queries to cancel"));
    }
    let mut block = Block::default();
    for query in service.queries()?.queries_from(&page).take(page.limit) {
        block.push_cancel(query.id.clone(), Time::NONE);
    }
    let cancelled = block.len();
    let seq = commit(&service, block, &headers).await?;
    Ok(Json(json!({"seq": seq, "cancelled": cancelled})))
}

/// Gives the query as it was put, so that it can be changed and put again.
pub(super) async fn get(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Response, HttpError> {
    let (id, conditions) = (Id::from(id), Conditions::of(&headers)?);
    let query = registered(&*service.queries()?, &id)?;
    for_answer_of(query.options().vertices(), || {
        let definition = query.definition();
        let tag = entity_tag(&definition);
        if !conditions.is_expected(Some(&tag)) {
            Err(HttpError(StatusCode::PRECONDITION_FAILED, unexpected(&id, true)))
        } else if conditions.is_excluded(Some(&tag)) {
            Ok((StatusCode::NOT_MODIFIED, [(ETAG, tag)]).into_response())
        } else {
            Ok(([(ETAG, tag)], Json(&*definition)).into_response())
        }
    })
}

pub(super) async fn list(
    Extension(service): Extension<Service>,
    params: Result<extract::Query<PageParams>, QueryRejection>,
) -> Result<Response, HttpError> {
    struct ListedQuery(Arc<CompiledQuery>);
    impl Serialize for ListedQuery {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            #[derive(Serialize)]
            struct WithId<'a> {
                id: &'a Id,
                #[serde(flatten)]
                query: &'a Query,
            }
            WithId { id: &self.0.id, query: &self.0.definition() }.serialize(serializer)
        }
    }

    #[derive(Serialize)]
    struct QueryListing {
        seq: u64,
        queries: Vec<ListedQuery>,
        #[serde(skip_serializing_if = "Option::is_none")]
        next: Option<Id>,
    }
    let page = params.map_err(HttpError::bad_request)?.0.into_request(usize::MAX);
    let view = service.queries()?;
    let seq = view.seq;
    let mut queries: Vec<_> =
        view.queries_from(&page).take(page.limit.saturating_add(1)).cloned().map(ListedQuery).collect();
    drop(view);
    let next = page.cut(&mut queries, |query| &query.0.id);
    Ok(for_answer_of(8 * queries.len(), || Json(QueryListing { seq, queries, next }).into_response()))
}

#[derive(Deserialize)]
pub(super) struct ResultParams {
    #[serde(default)]
    details: bool,
}

pub(super) async fn result(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    params: Result<extract::Query<ResultParams>, QueryRejection>,
) -> Result<Response, HttpError> {
    let wants_details = params.map_err(HttpError::bad_request)?.details;
    let id = Id::from(id);
    let size = service.queries()?.size_of(&id);
    // Large results are built only a few at a time, since each takes several times the memory of its answer.
    let _permit = if size > LARGE_ANSWER { service.server.decoders.acquire().await.ok() } else { None };
    let result = service.reads()?.result(&id, wants_details).await?.ok_or_else(|| no_such_query(&id))?;
    Ok(for_answer_of(result.size(), || Json(result).into_response()))
}

pub(super) async fn search(
    Extension(service): Extension<Service>,
    params: Result<extract::Query<ResultParams>, QueryRejection>,
    body: Body,
) -> Result<Response, HttpError> {
    let wants_details = params.map_err(HttpError::bad_request)?.details;
    let mut request = read_body(&service.server, "search".into(), body, |text, rules| {
        SearchRequest::from_json(from_json(text).map_err(|error| format!("query \"search\": {error}"))?, rules)
    })
    .await?;
    request.wants_details |= wants_details;
    let result = service.reads()?.search(request).await.map_err(CommandError::from)?;
    Ok(for_answer_of(result.size(), || Json(result).into_response()))
}
