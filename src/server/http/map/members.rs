//! The members of a query, now or at a past moment, with the times at which they came.

use super::tables::{Visit, for_each_row, time_of, visits_to};
use crate::dssp::StateCommand;
use crate::history::Selection;
use crate::model::{CompiledQuery, EventKind, Id, Span, Time};
use crate::server::core::Core;
use crate::server::http::{error::HttpError, queries::registered};
use crate::server::search::SearchRequest;
use crate::server::service::{CommandError, Service};
use crate::tables::MaxGap;
use axum::Json;
use axum::extract::{self, Extension, rejection::QueryRejection};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const MOST_MEMBERS: usize = 200;
/// The search for the members' enters gives up after about this many events.
const MOST_EVENTS: usize = 2_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::server::http) struct MembersRequest {
    id: Id,
    at: Option<f64>,
}

#[derive(Serialize)]
pub(in crate::server::http) struct Members {
    at: Option<Time>,
    size: usize,
    members: Vec<Member>,
}

#[derive(Default, Serialize)]
struct Member {
    id: Id,
    #[serde(skip_serializing_if = "Id::is_empty")]
    focal: Id,
    /// The time of its enter, if that event is still kept.
    since: Option<Time>,
    /// The seconds since its last report.
    #[serde(skip_serializing_if = "Option::is_none")]
    age: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    arrival: Option<Arrival>,
}

/// The start of a stay by the history, which may be before the zone was drawn.
#[derive(Serialize)]
struct Arrival {
    t: Time,
    /// Whether the history has no earlier report of the object.
    is_first_seen: bool,
}

/// It reads the history, which may take long. So it is apart from the zone's route, for which each edit waits.
pub(in crate::server::http) async fn members(
    Extension(service): Extension<Service>,
    request: Result<extract::Query<MembersRequest>, QueryRejection>,
) -> Result<Json<Members>, HttpError> {
    let extract::Query(MembersRequest { id, at }) = request.map_err(HttpError::bad_request)?;
    let query = registered(&*service.queries()?, &id)?;
    let mut found = match at {
        Some(at) => past_members(&service, query.clone(), time_of("at", at)?).await?,
        None => present_members(&service, query.clone()).await?,
    };
    if !query.is_nearest() && !found.members.is_empty() {
        add_arrivals(&service, query, &mut found).await?;
        found.members.sort_by_key(|member| member.arrival.as_ref().map(|arrival| arrival.t));
    }
    Ok(Json(found))
}

fn first_members<'a>(pairs: impl Iterator<Item = (&'a Id, &'a Id)>) -> Vec<Member> {
    let member = |(focal, id): (&Id, &Id)| Member { id: id.clone(), focal: focal.clone(), ..Member::default() };
    pairs.take(MOST_MEMBERS).map(member).collect()
}

fn places_of(members: &[Member]) -> HashMap<(Id, Id), usize> {
    members.iter().map(|member| (member.focal.clone(), member.id.clone())).zip(0..).collect()
}

pub(super) async fn present_members(service: &Service, query: Arc<CompiledQuery>) -> Result<Members, HttpError> {
    let core = service.tenant.core.clone();
    let list = move || {
        let view = core.view.read();
        let size = view.size_of(&query.id);
        let mut members = first_members(view.answers(&query.id).into_iter().flat_map(|answers| answers.iter()));
        drop(view);
        if !query.is_nearest() {
            add_enters(&core, &query.id, &mut members);
            members.sort_by(|a, b| (a.since, &a.id).cmp(&(b.since, &b.id)));
        }
        Members { at: None, size, members }
    };
    let mut found = tokio::task::spawn_blocking(list).await.map_err(HttpError::bad_request)?;
    add_ages(&service.tenant.core, &mut found.members).await?;
    Ok(found)
}

async fn past_members(service: &Service, query: Arc<CompiledQuery>, moment: Time) -> Result<Members, HttpError> {
    let search = SearchRequest { query, wants_details: false, at: Some(moment) };
    let result = service.reads()?.search(search).await.map_err(CommandError::from)?;
    let answers = result.answers.unwrap_or_else(|| [(Id::default(), result.objects)].into());
    let pairs = answers.iter().flat_map(|(focal, objects)| objects.iter().map(move |object| (focal, object)));
    let size = answers.values().map(Vec::len).sum();
    Ok(Members { at: Some(moment), size, members: first_members(pairs) })
}

async fn add_ages(core: &Arc<Core>, members: &mut [Member]) -> Result<(), HttpError> {
    if members.is_empty() {
        return Ok(());
    }
    let (_, objects) = core.inspect(StateCommand::Find(members.iter().map(|it| it.id.clone()).collect())).await?;
    for member in members {
        member.age = objects.iter().find(|object| object.id == member.id).map(|object| object.age.seconds() as u64);
    }
    Ok(())
}

async fn add_arrivals(service: &Service, query: Arc<CompiledQuery>, found: &mut Members) -> Result<(), HttpError> {
    let (places, has_focals) = (places_of(&found.members), query.options().each.is_some());
    let until = found.at.map_or(Selection::END, |moment| moment.plus(Span::MICROSECOND));
    let objects = found.members.iter().map(|member| member.id.clone()).collect();
    let mut table = visits_to(service, query, objects, [Time::NONE, until]);
    // A member stays one however long it is silent.
    table.table.rules.max_gap = MaxGap::Off;
    for_each_row(service, table, |visit: Visit| {
        let focal = visit.focal.as_str().filter(|_| has_focals).map(Id::new).unwrap_or_default();
        if let Some(&place) = places.get(&(focal, visit.object)) {
            let arrival = Arrival { t: visit.entered, is_first_seen: visit.start == "first_seen" };
            found.members[place].arrival = matches!(&*visit.end, "open" | "lost").then_some(arrival);
        }
    })
    .await
}

/// The engine keeps a stay's start only where a query asks for it, so this reads the recent events backwards.
fn add_enters(core: &Core, query: &Id, members: &mut [Member]) {
    let mut wanted = places_of(members);
    let batches = core.retained.read().batches();
    for row in batches.iter().rev().flat_map(|batch| batch.rows().iter().rev()).take(MOST_EVENTS) {
        if wanted.is_empty() {
            break;
        }
        if row.kind == EventKind::Enter
            && row.query == *query
            && let Some(index) = wanted.remove(&(row.focal.clone(), row.object.clone()))
        {
            members[index].since = row.t.known();
        }
    }
}
