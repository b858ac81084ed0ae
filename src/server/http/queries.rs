//! The routes for queries, their answers, and objects.

use super::records::Upload;
use super::{Problem, Shared};
use crate::dssp::{Settings, StateCommand};
use crate::formats::{parse_queries, unpacked};
use crate::geometry::Rect;
use crate::model::{Block, CompiledQuery, EventBatch, Focus, Id, Query, RecordRules, Time};
use crate::server::Server;
use crate::server::core::{Answers, View};
use crate::{runtime::InlineRuntime, schemes};
use axum::extract::{self, Path, State, rejection::QueryRejection};
use axum::{Json, body::Body, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{collections::BTreeMap, sync::Arc, time::Instant};

type Reply = Result<Json<Value>, Problem>;

/// A query's body is read whole, so its limit is lower than that of a stream of records.
const QUERY_BYTES: u64 = 64 << 20;
const LISTED_FAULTS: usize = 10;

async fn read_whole(server: &Server, body: Body) -> Result<Vec<u8>, Problem> {
    let (mut upload, mut text) = (Upload::new(server, body, QUERY_BYTES)?, Vec::new());
    while let Some(bytes) = upload.next().await? {
        text.extend_from_slice(&bytes);
    }
    Ok(text)
}

async fn read_query(server: &Server, id: Id, body: Body) -> Result<Arc<CompiledQuery>, Problem> {
    let (text, context) = (read_whole(server, body).await?, &server.intake.context);
    let rules = RecordRules { space: context.space, horizon: Time::NEVER, abilities: context.abilities.clone() };
    // A large polygon takes long enough to stall the other connections of this thread.
    let checked = tokio::task::spawn_blocking(move || {
        let query: Query = serde_json::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text))
            .map_err(|error| format!("query {id:?}: {error}"))?;
        rules.query(id, query)
    });
    checked.await.map_err(Problem::bad_request)?.map_err(Problem::bad_request)
}

fn registered(view: &View, id: &Id) -> Result<Arc<CompiledQuery>, Problem> {
    view.queries.get(id).cloned().ok_or_else(|| Problem(StatusCode::NOT_FOUND, format!("there is no query {id:?}")))
}

async fn commit(server: &Server, block: Block) -> Result<u64, Problem> {
    let _feeding = server.feeders.token();
    server.core.submit(vec![block], Instant::now()).await?;
    Ok(server.core.sync().await?)
}

pub(super) async fn put(State(server): Shared, Path(id): Path<String>, body: Body) -> Reply {
    let (query, mut block) = (read_query(&server, id.into(), body).await?, Block::default());
    let warning = query.warning(server.intake.context.space);
    block.push_query(query, Time::NONE);
    let mut reply = json!({"seq": commit(&server, block).await?});
    if let Some(warning) = warning {
        reply["warning"] = warning.into();
    }
    Ok(Json(reply))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Naming {
    query_id: Option<String>,
}

/// A file such as `--queries` takes. If any of it is bad, none of it is registered.
pub(super) async fn upload(
    State(server): Shared,
    naming: Result<extract::Query<Naming>, QueryRejection>,
    body: Body,
) -> Reply {
    let (extract::Query(Naming { query_id }), intake) = (naming.map_err(Problem::bad_request)?, server.intake.clone());
    let bytes = read_whole(&server, body).await?;
    let read = move || {
        let text = unpacked(&bytes, QUERY_BYTES as usize);
        parse_queries("the file", text, query_id.as_deref(), &intake.options, &intake.context)
    };
    let mut file = tokio::task::spawn_blocking(read).await.map_err(Problem::bad_request)?;
    if !file.errors.is_empty() || file.block.is_empty() {
        let faults = file.errors.iter().chain(&file.warnings).take(LISTED_FAULTS);
        return Err(Problem::bad_request(faults.cloned().collect::<Vec<_>>().join("\n")));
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
pub(super) async fn delete(State(server): Shared, Path(id): Path<String>) -> Reply {
    let mut block = Block::default();
    crate::model::check_id(&id.as_str().into()).map_err(Problem::bad_request)?;
    block.push_cancel(id.into(), Time::NONE);
    Ok(Json(json!({"seq": commit(&server, block).await?})))
}

/// As it was put, so that it can be changed and put again.
pub(super) async fn get(State(server): Shared, Path(id): Path<String>) -> Result<Json<Query>, Problem> {
    let query = registered(&server.core.view.read(), &id.into())?;
    Ok(Json(query.definition.clone()))
}

pub(super) async fn list(State(server): Shared) -> Json<impl Serialize> {
    struct Listed(Arc<CompiledQuery>);
    impl Serialize for Listed {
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
    struct Listing {
        seq: u64,
        queries: Vec<Listed>,
    }
    let view = server.core.view.read();
    let (seq, mut queries) = (view.seq, view.queries.values().cloned().map(Listed).collect::<Vec<_>>());
    drop(view);
    queries.sort_unstable_by(|a, b| a.0.id.cmp(&b.0.id));
    Json(Listing { seq, queries })
}

#[derive(Serialize)]
pub(super) struct Outcome {
    seq: u64,
    /// For an `each` query, those that are in any of its answers.
    objects: Vec<Id>,
    /// For an `each` query, by focal object.
    #[serde(skip_serializing_if = "Option::is_none")]
    answers: Option<BTreeMap<Id, Vec<Id>>>,
}

impl Outcome {
    /// Copies what it needs, so that the view is not locked while it sorts.
    fn copy(answers: Option<&Answers>) -> (Vec<(Id, Id)>, bool) {
        let pairs =
            answers.iter().flat_map(|answers| answers.iter()).map(|(focal, object)| (focal.clone(), object.clone()));
        (pairs.collect(), answers.is_some_and(Answers::is_ordered))
    }

    fn new(seq: u64, query: &CompiledQuery, (mut pairs, is_ordered): (Vec<(Id, Id)>, bool)) -> Outcome {
        if !is_ordered {
            pairs.sort_unstable();
        }
        let mut objects: Vec<Id> = pairs.iter().map(|(_, object)| object.clone()).collect();
        let answers = matches!(query.focus(), Focus::Each(_)).then(|| {
            objects.sort_unstable();
            objects.dedup();
            let mut answers = BTreeMap::<Id, Vec<Id>>::new();
            pairs.into_iter().for_each(|(focal, object)| answers.entry(focal).or_default().push(object));
            answers
        });
        Outcome { seq, objects, answers }
    }
}

pub(super) async fn result(State(server): Shared, Path(id): Path<String>) -> Result<Json<Outcome>, Problem> {
    let view = server.core.view.read();
    let query = registered(&view, &id.into())?;
    let (seq, copied) = (view.seq, Outcome::copy(view.answers(&query.id)));
    drop(view);
    Ok(Json(Outcome::new(seq, &query, copied)))
}

pub(super) async fn search(State(server): Shared, body: Body) -> Result<Json<Outcome>, Problem> {
    let mut query = read_query(&server, "search".into(), body).await?;
    // Longer than any id that a user can give, so that it replaces no query.
    let unnamed = Arc::get_mut(&mut query).expect("the query is new");
    unnamed.id = Id::new(&"?".repeat(crate::model::MAX_ID_BYTES + 1));
    let found = if server.options.devices.is_some() {
        search_last_reports(&server, &query).await?
    } else {
        server.core.search(query.clone()).await?
    };
    let ((seq, events), mut view) = (found, View::default());
    view.fold(&events);
    Ok(Json(Outcome::new(seq, &query, Outcome::copy(view.answers(&query.id)))))
}

/// In a device pipeline a query would wake the devices, so a search goes by where they were last heard of.
async fn search_last_reports(server: &Server, query: &Arc<CompiledQuery>) -> Result<(u64, EventBatch), Problem> {
    let (seq, objects) =
        server.core.inspect(StateCommand::Sample { within: Rect::EVERYWHERE, most: usize::MAX }).await?;
    let (mut block, settings) =
        (Block::default(), Settings { space: server.intake.context.space, ..Settings::default() });
    objects.into_iter().for_each(|object| block.push_position(object.id, Time::from_micros(0), object.at));
    block.push_query(query.clone(), Time::from_micros(0));
    let topology =
        schemes::pipeline(schemes::DEFAULT_PIPELINE).map_err(|faults| Problem::bad_request(faults.concat()))?;
    let events = tokio::task::spawn_blocking(move || InlineRuntime::replay(&topology, &settings, &[Arc::new(block)]).0);
    Ok((seq, events.await.map_err(Problem::bad_request)?))
}

pub(super) async fn object(State(server): Shared, Path(id): Path<String>) -> Reply {
    let id = Id::from(id);
    let (seq, mut found) = server.core.inspect(StateCommand::Find(vec![id.clone()])).await?;
    let object = found.pop().ok_or_else(|| Problem(StatusCode::NOT_FOUND, format!("there is no object {id:?}")))?;
    let (attrs, [x, y]) =
        (BTreeMap::from_iter(object.attrs.entries().iter().cloned()), server.intake.context.space.axes());
    let queries = server.core.view.read().queries_holding(&id);
    let mut reply = json!({"seq": seq, "id": id, x: object.at.x, y: object.at.y, "attrs": attrs, "queries": queries});
    if let Some(t) = object.t.known() {
        reply["t"] = json!(t);
    }
    Ok(Json(reply))
}
