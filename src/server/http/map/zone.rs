//! What the map shows of one query: its whole definition, and its members with the times at which they entered.

use crate::model::{EventKind, Id, Query, Time};
use crate::server::http::{conditions::entity_tag, error::HttpError};
use crate::server::{core::Core, service::Service};
use axum::Json;
use axum::extract::{self, Extension, rejection::QueryRejection};
use axum::http::StatusCode;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

const MOST_MEMBERS: usize = 200;
/// The search for the members' enters gives up after about this many events.
const MOST_EVENTS: usize = 2_000_000;

/// The id is no part of the path, where a browser would take one such as `..` for a folder.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::server::http) struct ZoneRequest {
    id: Id,
}

#[derive(Serialize)]
pub(in crate::server::http) struct Zone {
    query: Query,
    /// Its `ETag`, with which the page replaces only what it has read.
    tag: String,
    size: usize,
    members: Vec<Member>,
    /// A member with no `since` entered before this, unless it is in a nearest list.
    known_since: Option<Time>,
}

#[derive(Serialize)]
struct Member {
    id: Id,
    #[serde(skip_serializing_if = "Id::is_empty")]
    focal: Id,
    since: Option<Time>,
}

pub(in crate::server::http) async fn zone(
    Extension(service): Extension<Service>,
    request: Result<extract::Query<ZoneRequest>, QueryRejection>,
) -> Result<Json<Zone>, HttpError> {
    let extract::Query(ZoneRequest { id }) = request.map_err(HttpError::bad_request)?;
    let missing = HttpError(StatusCode::NOT_FOUND, format!("there is no query {id:?}"));
    let zone = tokio::task::spawn_blocking(move || describe(&service.tenant.core, &id))
        .await
        .map_err(HttpError::bad_request)?;
    zone.map(Json).ok_or(missing)
}

fn describe(core: &Core, id: &Id) -> Option<Zone> {
    let view = core.view.read();
    let (query, size) = (view.queries.get(id)?.clone(), view.size_of(id));
    let pairs = view.answers(id).into_iter().flat_map(|answers| answers.iter()).take(MOST_MEMBERS);
    let mut members: Vec<Member> =
        pairs.map(|(focal, object)| Member { id: object.clone(), focal: focal.clone(), since: None }).collect();
    drop(view);
    let known_since = if query.is_nearest() { None } else { find_enters(core, id, &mut members) };
    if !query.is_nearest() {
        members.sort_by(|a, b| (a.since, &a.id).cmp(&(b.since, &b.id)));
    }
    let query = query.definition().into_owned();
    Some(Zone { tag: entity_tag(&query), query, size, members, known_since })
}

/// The engine keeps a stay's start only where a query asks for it, so this reads the recent events backwards.
/// It gives the time of the oldest event that it has read.
fn find_enters(core: &Core, query: &Id, members: &mut [Member]) -> Option<Time> {
    let mut wanted: HashMap<(Id, Id), usize> =
        members.iter().map(|member| (member.focal.clone(), member.id.clone())).zip(0..).collect();
    let batches = core.retained.read().batches();
    let mut oldest = None;
    for row in batches.iter().rev().flat_map(|batch| batch.rows().iter().rev()).take(MOST_EVENTS) {
        if wanted.is_empty() {
            break;
        }
        oldest = row.t.known().or(oldest);
        if row.kind == EventKind::Enter
            && row.query == *query
            && let Some(index) = wanted.remove(&(row.focal.clone(), row.object.clone()))
        {
            members[index].since = row.t.known();
        }
    }
    oldest
}
