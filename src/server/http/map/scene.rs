//! One frame of the map: what is in view, thinned, so that its cost does not follow the fleet's size.

use super::simplify::simplified;
use crate::dssp::{DensityCount, ObjectState, StateCommand};
use crate::geometry::{Rect, Space};
use crate::model::{CompiledQuery, Filter, Focus, Id, Query, Time, Value};
use crate::reads::QueryAnswers;
use crate::server::core::AnswerView;
use crate::server::encoding::{EventWriter, WireFormat};
use crate::server::http::{conditions::entity_tag, error::HttpError};
use crate::server::service::Service;
use axum::Json;
use axum::extract::{self, Extension};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::{collections::BTreeMap, sync::Arc};

const MOST_OBJECTS: usize = 5000;
const MOST_QUERIES: usize = 300;
/// Of one nearest list, this many are drawn even if thinning would drop them.
const MOST_NEIGHBOURS: usize = 16;
/// Of one answer, this many pairs are looked at.
const MOST_PAIRS: usize = 20_000;
const MOST_EVENTS: u64 = 12;
/// Shapes are simplified for a screen of about this many pixels across.
const SCREEN_PIXELS: f64 = 2048.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::server::http) struct SceneRequest {
    /// West, south, east and north. Without it, everything is in view.
    bbox: Option<String>,
    /// The `digest` of the queries that the page has already.
    digest: Option<String>,
    /// The `seq` of its last scene.
    after: Option<u64>,
    selected: Option<String>,
    /// A filter that the objects must match, as JSON.
    #[serde(rename = "where")]
    filter: Option<String>,
    /// Whether objects that are too many to draw come as a grid of counts, and not as a sample.
    #[serde(default)]
    density: bool,
}

#[derive(Serialize)]
pub(in crate::server::http) struct MapScene {
    stream: String,
    seq: u64,
    reports: u64,
    object_count: i64,
    query_count: usize,
    /// How many objects are in view and match the filter.
    in_view: u64,
    clock: Option<Time>,
    objects: Vec<(Id, f64, f64)>,
    density: Vec<DensityGrid>,
    digest: String,
    /// Each has a simplified shape, and the `ETag` of the whole query.
    #[serde(skip_serializing_if = "Option::is_none")]
    queries: Option<Vec<(Id, Query, String)>>,
    /// There is one for each query, in the same order.
    answers: Vec<DrawnAnswer>,
    events: Vec<serde_json::Value>,
    selected: Option<SelectedObject>,
}

#[derive(Serialize)]
struct DensityGrid {
    bbox: [f64; 4],
    columns: usize,
    /// Row by row, from the south.
    counts: Vec<u32>,
}

/// The objects of a scene.
#[derive(Default)]
struct FleetInView {
    objects: Vec<ObjectState>,
    in_view: u64,
    density: Vec<DensityGrid>,
}

async fn survey(service: &Service, request: &SceneRequest, boxes: &[Rect]) -> Result<FleetInView, HttpError> {
    let filter = match &request.filter {
        Some(text) => text.parse().map_err(|error| HttpError::bad_request(format!("where: {error}")))?,
        None => Filter::default(),
    };
    let mut fleet = FleetInView::default();
    for &within in boxes {
        let density = Arc::new(DensityCount::new(within, filter.clone()));
        let sample = StateCommand::Sample { within, most: MOST_OBJECTS / boxes.len(), density: Some(density.clone()) };
        fleet.objects.extend(service.tenant.core.inspect(sample).await?.1);
        let (counts, Rect { min, max }) = (density.take_counts(), within);
        fleet.in_view += counts.iter().copied().map(u64::from).sum::<u64>();
        fleet.density.push(DensityGrid { bbox: [min.x, min.y, max.x, max.y], columns: DensityCount::COLUMNS, counts });
    }
    if request.density && request.bbox.is_some() && fleet.in_view > fleet.objects.len() as u64 {
        fleet.objects.clear();
    } else {
        fleet.density.clear();
    }
    Ok(fleet)
}

/// An answer, as indexes into the scene's `objects`.
#[derive(Default, Serialize)]
struct DrawnAnswer {
    size: usize,
    members: Vec<usize>,
    /// For an `each` query: focal and member.
    pairs: Vec<(usize, usize)>,
}

#[derive(Serialize)]
struct SelectedObject {
    t: Option<Time>,
    attrs: BTreeMap<Id, Value>,
    /// The first of the queries that it is in.
    queries: Vec<Id>,
}

pub(in crate::server::http) async fn scene(
    Extension(service): Extension<Service>,
    request: Result<extract::Query<SceneRequest>, extract::rejection::QueryRejection>,
) -> Result<Json<MapScene>, HttpError> {
    let extract::Query(request) = request.map_err(HttpError::bad_request)?;
    let space = service.server.ingest.context.space;
    let boxes = boxes(request.bbox.as_deref(), space)?;
    let mut fleet = survey(&service, &request, &boxes).await?;
    let objects = &mut fleet.objects;
    let (queries, mut needed) = queries_in_view(&service.tenant.core.view.read(), &boxes, space, &index_by_id(objects));
    if let Some(selected) = &request.selected {
        needed.push(Id::new(selected));
    }
    let drawn = index_by_id(objects);
    needed.retain(|id| !drawn.contains_key(id));
    drop(drawn);
    needed.sort_unstable();
    needed.dedup();
    if !needed.is_empty() {
        objects.extend(service.tenant.core.inspect(StateCommand::Find(needed)).await?.1);
    }
    let compose = move || compose(&service, &request, &boxes, fleet, &queries);
    Ok(Json(tokio::task::spawn_blocking(compose).await.map_err(HttpError::bad_request)?))
}

/// One box, or the two on either side of the antimeridian.
fn boxes(text: Option<&str>, space: Space) -> Result<Vec<Rect>, HttpError> {
    let Some(text) = text else { return Ok(vec![Rect::EVERYWHERE]) };
    let numbers: Option<Vec<f64>> =
        text.split(',').map(|part| part.parse().ok().filter(|n: &f64| n.is_finite())).collect();
    match numbers.as_deref() {
        Some(&[west, south, east, north]) if south <= north && west <= east => {
            Ok(vec![Rect::new(west, south, east, north)])
        }
        Some(&[west, south, east, north]) if south <= north && space == Space::Geo => {
            Ok(vec![Rect::new(west, south, 180.0, north), Rect::new(-180.0, south, east, north)])
        }
        _ => Err(HttpError::bad_request(format!("bbox is west,south,east,north, not {text:?}"))),
    }
}

fn index_by_id(objects: &[ObjectState]) -> HashMap<&Id, usize> {
    objects.iter().map(|object| &object.id).zip(0..).collect()
}

/// Gives the queries in order of id, and the objects without which they cannot be drawn.
fn queries_in_view(
    view: &AnswerView,
    boxes: &[Rect],
    space: Space,
    drawn: &HashMap<&Id, usize>,
) -> (Vec<Arc<CompiledQuery>>, Vec<Id>) {
    let is_in_view = |query: &&Arc<CompiledQuery>| match (query.fence(), query.center(space)) {
        (Some(shape), _) => boxes.iter().any(|rect| rect.intersects(&shape.bounds())),
        (_, Some(center)) => boxes.iter().any(|rect| rect.contains(center)),
        _ => true,
    };
    let mut queries: Vec<&Arc<CompiledQuery>> = view.queries.values().filter(is_in_view).collect();
    if queries.len() > MOST_QUERIES {
        // They are picked by hash, so that the same ones stay from frame to frame.
        let has_hidden_focal =
            |query: &CompiledQuery| matches!(query.focus(), Focus::Object(focal) if !drawn.contains_key(focal));
        queries.select_nth_unstable_by_key(MOST_QUERIES, |query| (has_hidden_focal(query), query.hash));
        queries.truncate(MOST_QUERIES);
    }
    queries.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    let mut needed = Vec::new();
    for query in queries.iter().filter(|query| query.options().each.is_none()) {
        if let Some(focal) = &query.options().follow {
            needed.push(focal.clone());
        }
        if let Some(list) = view.answers(&query.id).filter(|answers| answers.is_ordered()) {
            needed.extend(list.iter().take(MOST_NEIGHBOURS).map(|(_, object)| object.clone()));
        }
    }
    (queries.into_iter().cloned().collect(), needed)
}

fn compose(
    service: &Service,
    request: &SceneRequest,
    boxes: &[Rect],
    FleetInView { objects, in_view, density }: FleetInView,
    queries: &[Arc<CompiledQuery>],
) -> MapScene {
    let (core, objects) = (&service.tenant.core, &objects[..]);
    let drawn = index_by_id(objects);
    // The view is locked anew for each answer, so that the committer never waits long.
    let answer = |query: &Arc<CompiledQuery>| core.view.read().answers(&query.id).map(|all| draw(query, all, &drawn));
    let answers = queries.iter().map(|query| answer(query).unwrap_or_default()).collect();
    let view = core.view.read();
    let (seq, reports, object_count, query_count) = (view.seq, view.reports, view.objects, view.queries.len());
    let width: f64 = boxes.iter().map(|rect| rect.max.x - rect.min.x).sum();
    let zoom = if width.is_finite() { width.log2().floor() } else { f64::NEG_INFINITY };
    // The digest changes whenever the page needs the shapes of its queries again.
    let mut hasher = DefaultHasher::new();
    (&core.stream, service.server.started, view.revision, zoom.to_bits()).hash(&mut hasher);
    let clock = if core.is_wall { Some(Time::now()) } else { view.clock };
    drop(view);
    for query in queries {
        query.hash.hash(&mut hasher);
    }
    let digest = format!("{:x}", hasher.finish());
    let shape_of = |query: &Arc<CompiledQuery>| {
        let definition = query.definition();
        (query.id.clone(), simplified(&definition, zoom.exp2() / SCREEN_PIXELS), entity_tag(&definition))
    };
    let selected = request.selected.as_deref().and_then(|id| drawn.get(&Id::new(id))).map(|&place| &objects[place]);
    MapScene {
        stream: core.stream.clone(),
        seq,
        reports,
        object_count,
        query_count,
        in_view,
        clock,
        density,
        objects: objects.iter().map(|object| (object.id.clone(), object.at.x, object.at.y)).collect(),
        queries: (request.digest.as_ref() != Some(&digest)).then(|| queries.iter().map(shape_of).collect()),
        digest,
        answers,
        events: last_events(service, request.after.unwrap_or(0).max(seq.saturating_sub(MOST_EVENTS)), seq),
        selected: selected.map(|object| SelectedObject {
            t: object.last_report(),
            attrs: object.attrs.entries().iter().cloned().collect(),
            queries: core.view.read().queries_holding(&object.id).into_iter().take(MOST_QUERIES).collect(),
        }),
    }
}

fn draw(query: &CompiledQuery, answers: QueryAnswers, drawn: &HashMap<&Id, usize>) -> DrawnAnswer {
    let mut answer = DrawnAnswer { size: answers.size(), ..DrawnAnswer::default() };
    let pairs = answers.iter().take(MOST_PAIRS);
    if query.options().each.is_some() {
        answer.pairs.extend(pairs.filter_map(|(focal, object)| Some((*drawn.get(focal)?, *drawn.get(object)?))));
    } else if answers.is_ordered() || answer.size <= drawn.len() {
        answer.members.extend(pairs.filter_map(|(_, object)| drawn.get(object)));
    } else {
        answer
            .members
            .extend(drawn.iter().filter(|(object, _)| answers.has_member(Id::EMPTY, object)).map(|(_, place)| place));
    }
    answer
}

fn last_events(service: &Service, mut after: u64, seq: u64) -> Vec<serde_json::Value> {
    let writer = EventWriter::new(WireFormat::Ndjson, service.server.ingest.context.space, String::new());
    let mut text = Vec::new();
    while after < seq
        && let Some((page, _)) = service.tenant.core.retained.read().page_after(after)
    {
        let end = page.last().min(seq);
        writer.write(
            &page.events,
            (after - page.after) as usize..(end - page.after) as usize,
            Some(page.after),
            &mut text,
        );
        after = end;
    }
    serde_json::Deserializer::from_slice(&text)
        .into_iter()
        .flatten()
        .filter(|event: &serde_json::Value| event["event"] != "erased")
        .collect()
}
