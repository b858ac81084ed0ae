//! The routes for queries, their answers, and objects.

use super::body::BodyReader;
use super::error::HttpError;
use crate::dssp::StateCommand;
use crate::formats::{QueryFileOptions, QueryFileReader, unpacked};
use crate::geometry::Rect;
use crate::model::{Block, CompiledQuery, Focus, Id, Query, RecordRules, Time};
use crate::server::core::AnswerView;
use crate::server::search::AnswerPairs;
use crate::server::state::Server;
use axum::extract::{self, Path, State, rejection::QueryRejection};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body, http::StatusCode};
use serde::Serialize;
use serde_json::{Value, json};
use std::{collections::BTreeMap, sync::Arc, time::Instant};

type JsonReply = Result<Json<Value>, HttpError>;

/// A query's body is read whole, so its limit is lower than that of a stream of records.
const QUERY_BYTES: u64 = 64 << 20;
const LISTED_FAULTS: usize = 10;
/// Sorting and writing this many members takes a few milliseconds.
const LARGE_ANSWER: usize = 20_000;

async fn read_query(server: &Server, id: Id, body: Body) -> Result<Arc<CompiledQuery>, HttpError> {
    let text = BodyReader::new(server, body, QUERY_BYTES)?.read_to_end().await?;
    let context = &server.ingest.context;
    let rules = RecordRules { space: context.space, horizon: Time::NEVER, abilities: context.abilities.clone() };
    // A large polygon takes long enough to stall the other connections of this thread.
    let checked = tokio::task::spawn_blocking(move || {
        let text = str::from_utf8(&text).map_err(|_| format!("query {id:?}: the body is not text in UTF-8"))?;
        let query: Query =
            text.trim_start_matches('\u{feff}').parse().map_err(|error| format!("query {id:?}: {error}"))?;
        rules.query(id, query)
    });
    checked.await.map_err(HttpError::bad_request)?.map_err(HttpError::bad_request)
}

fn registered(view: &AnswerView, id: &Id) -> Result<Arc<CompiledQuery>, HttpError> {
    view.queries.get(id).cloned().ok_or_else(|| HttpError(StatusCode::NOT_FOUND, format!("there is no query {id:?}")))
}

async fn commit(server: &Server, block: Block) -> Result<u64, HttpError> {
    let _producing = server.producers.token();
    server.searches.check_all(block.queries()).await?;
    server.core.submit(vec![block], Instant::now()).await?;
    Ok(server.core.sync().await?)
}

pub(super) async fn put(State(server): State<Arc<Server>>, Path(id): Path<String>, body: Body) -> JsonReply {
    let query = read_query(&server, id.into(), body).await?;
    let mut block = Block::default();
    let warning = query.warning(server.ingest.context.space);
    block.push_query(query, Time::NONE);
    let mut reply = json!({"seq": commit(&server, block).await?});
    if let Some(warning) = warning {
        reply["warning"] = warning.into();
    }
    Ok(Json(reply))
}

/// Registers a file such as `--queries` takes. If any of it is bad, none of it is registered.
pub(super) async fn upload(
    State(server): State<Arc<Server>>,
    params: Result<extract::Query<QueryFileOptions>, QueryRejection>,
    body: Body,
) -> JsonReply {
    let extract::Query(options) = params.map_err(HttpError::bad_request)?;
    let ingest = server.ingest.clone();
    let bytes = BodyReader::new(&server, body, QUERY_BYTES)?.read_to_end().await?;
    // Two uploads at once would find the same ids free for their unnamed features.
    let _turn = server.uploads.lock().await;
    let taken = server.core.view.read().queries.keys().cloned().collect();
    let read = move || {
        let text = unpacked(&bytes, QUERY_BYTES as usize);
        QueryFileReader::new(&options, &ingest.options, &ingest.context).read_upload(text, taken)
    };
    let mut file = tokio::task::spawn_blocking(read).await.map_err(HttpError::bad_request)?;
    if !file.errors.is_empty() || file.block.is_empty() {
        let faults = file.errors.iter().chain(&file.warnings).take(LISTED_FAULTS);
        return Err(HttpError::bad_request(faults.cloned().collect::<Vec<_>>().join("\n")));
    }
    let bounds =
        file.block.queries().filter_map(|query| Some(query.fence()?.bounds())).reduce(|all, next| all.union(&next));
    let bbox = bounds.map(|Rect { min, max }| [min.x, min.y, max.x, max.y]);
    let registered = file.block.queries().count();
    file.warnings.truncate(LISTED_FAULTS);
    let seq = commit(&server, file.block).await?;
    Ok(Json(json!({"seq": seq, "registered": registered, "bbox": bbox, "warnings": file.warnings})))
}

/// Cancelling something unknown does nothing, so a retry after a lost reply succeeds.
pub(super) async fn delete(State(server): State<Arc<Server>>, Path(id): Path<String>) -> JsonReply {
    let mut block = Block::default();
    crate::model::check_id(&id.as_str().into()).map_err(HttpError::bad_request)?;
    block.push_cancel(id.into(), Time::NONE);
    Ok(Json(json!({"seq": commit(&server, block).await?})))
}

/// Gives the query as it was put, so that it can be changed and put again.
pub(super) async fn get(State(server): State<Arc<Server>>, Path(id): Path<String>) -> Result<Json<Query>, HttpError> {
    let query = registered(&server.core.view.read(), &id.into())?;
    Ok(Json(query.definition.clone()))
}

pub(super) async fn list(State(server): State<Arc<Server>>) -> Json<impl Serialize> {
    struct ListedQuery(Arc<CompiledQuery>);
    impl Serialize for ListedQuery {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            #[derive(Serialize)]
            struct WithId<'a> {
                id: &'a Id,
                #[serde(flatten)]
                query: &'a Query,
            }
            WithId { id: &self.0.id, query: &self.0.definition }.serialize(serializer)
        }
    }
    #[derive(Serialize)]
    struct QueryListing {
        seq: u64,
        queries: Vec<ListedQuery>,
    }
    let view = server.core.view.read();
    let seq = view.seq;
    let mut queries: Vec<ListedQuery> = view.queries.values().cloned().map(ListedQuery).collect();
    drop(view);
    queries.sort_unstable_by(|a, b| a.0.id.cmp(&b.0.id));
    Json(QueryListing { seq, queries })
}

#[derive(Serialize)]
pub(super) struct QueryResult {
    seq: u64,
    /// For an `each` query, those that are in any of its answers.
    objects: Vec<Id>,
    /// For an `each` query, by focal object.
    #[serde(skip_serializing_if = "Option::is_none")]
    answers: Option<BTreeMap<Id, Vec<Id>>>,
}

impl QueryResult {
    fn new(seq: u64, query: &CompiledQuery, AnswerPairs { mut pairs, is_ordered }: AnswerPairs) -> QueryResult {
        if !is_ordered {
            pairs.sort_unstable();
        }
        let mut objects: Vec<Id> = pairs.iter().map(|(_, object)| object.clone()).collect();
        if !matches!(query.focus(), Focus::Each(_)) {
            return QueryResult { seq, objects, answers: None };
        }
        objects.sort_unstable();
        objects.dedup();
        let mut by_focal = BTreeMap::<Id, Vec<Id>>::new();
        for (focal, object) in pairs {
            by_focal.entry(focal).or_default().push(object);
        }
        QueryResult { seq, objects, answers: Some(by_focal) }
    }
}

/// Runs something that takes time by the size of an answer. If that is large, this thread's other tasks move away.
fn for_answer_of<T>(size: usize, work: impl FnOnce() -> T) -> T {
    if size > LARGE_ANSWER { tokio::task::block_in_place(work) } else { work() }
}

pub(super) async fn result(State(server): State<Arc<Server>>, Path(id): Path<String>) -> Result<Response, HttpError> {
    let id = Id::from(id);
    let size = server.core.view.read().size_of(&id);
    // Large results are built only a few at a time, since each takes several times the memory of its answer.
    let _permit = if size > LARGE_ANSWER { server.decoders.acquire().await.ok() } else { None };
    for_answer_of(size, || {
        let view = server.core.view.read();
        let query = registered(&view, &id)?;
        let (seq, answers) = (view.seq, AnswerPairs::of(view.answers(&id)));
        drop(view);
        Ok(Json(QueryResult::new(seq, &query, answers)).into_response())
    })
}

pub(super) async fn search(State(server): State<Arc<Server>>, body: Body) -> Result<Response, HttpError> {
    let mut query = read_query(&server, "search".into(), body).await?;
    // Its id is longer than any that a user can give, so that it replaces no query.
    let unnamed = Arc::get_mut(&mut query).expect("the query is new");
    unnamed.id = Id::new(&"?".repeat(crate::model::MAX_ID_BYTES + 1));
    let (seq, answers) = server.searches.search(query.clone()).await?;
    Ok(for_answer_of(answers.pairs.len(), || Json(QueryResult::new(seq, &query, answers)).into_response()))
}

pub(super) async fn object(State(server): State<Arc<Server>>, Path(id): Path<String>) -> JsonReply {
    let id = Id::from(id);
    let (seq, mut found) = server.core.inspect(StateCommand::Find(vec![id.clone()])).await?;
    let object = found.pop().ok_or_else(|| HttpError(StatusCode::NOT_FOUND, format!("there is no object {id:?}")))?;
    let attrs = BTreeMap::from_iter(object.attrs.entries().iter().cloned());
    let [x, y] = server.ingest.context.space.axes();
    let queries = server.core.view.read().queries_holding(&id);
    let mut reply = json!({"seq": seq, "id": id, x: object.at.x, y: object.at.y, "attrs": attrs, "queries": queries});
    if let Some(t) = object.t.known() {
        reply["t"] = json!(t);
    }
    Ok(Json(reply))
}
