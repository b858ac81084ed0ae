//! One frame of the map: what is in view, thinned, so that its cost does not follow the fleet's size.

use super::fleet::{DensityGrid, DrawnAnswer, FleetInView, SelectedObject, Viewport, live_fleet};
use super::past_fleet::past_fleet;
use super::simplify::simplified;
use super::tables::time_of;
use crate::dssp::ObjectState;
use crate::geometry::{Rect, Space};
use crate::model::{CompiledQuery, Filter, Id, Query, Time};
use crate::server::encoding::{EventWriter, WireFormat};
use crate::server::http::{conditions::entity_tag, error::HttpError};
use crate::server::service::Service;
use axum::Json;
use axum::extract::{self, Extension};
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, atomic::Ordering};

const MOST_EVENTS: u64 = 100;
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
    selected: Option<Id>,
    /// A filter that the objects must match, as JSON.
    #[serde(rename = "where")]
    filter: Option<String>,
    /// Whether objects that are too many to draw come as a grid of counts, and not as a sample.
    #[serde(default)]
    density: bool,
    /// A moment at which the objects are shown, among the queries as they are now.
    at: Option<f64>,
}

#[derive(Serialize)]
pub(in crate::server::http) struct MapScene {
    stream: String,
    seq: u64,
    /// When it changes, the page forgets the events and tracks that it holds.
    purges: u64,
    /// When it changes, so has a query, and the page reads a past scene again.
    revision: u64,
    reports: u64,
    object_count: i64,
    query_count: usize,
    /// How many objects are in view and match the filter.
    in_view: u64,
    clock: Option<Time>,
    at: Option<Time>,
    /// Each has its id, its position, and the seconds since its last report.
    objects: Vec<(Id, f64, f64, u64)>,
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

pub(in crate::server::http) async fn scene(
    Extension(service): Extension<Service>,
    request: Result<extract::Query<SceneRequest>, extract::rejection::QueryRejection>,
) -> Result<Json<MapScene>, HttpError> {
    let extract::Query(request) = request.map_err(HttpError::bad_request)?;
    let space = service.server.ingest.context.space;
    let filter = match &request.filter {
        Some(text) => text.parse().map_err(|error| HttpError::bad_request(format!("where: {error}")))?,
        None => Filter::default(),
    };
    let boxes = boxes(request.bbox.as_deref(), space)?;
    let width = boxes.iter().map(|rect| rect.max.x - rect.min.x).sum();
    let wants_density = request.density && request.bbox.is_some();
    let viewport = Viewport { space, boxes, filter, wants_density, selected: request.selected.clone() };
    let at = request.at.map(|at| time_of("at", at)).transpose()?;
    // It is read before the queries are. Otherwise one that changes meanwhile would keep its old shape on the page.
    let revision = service.tenant.core.view.read().revision;
    let fleet = match at {
        Some(moment) => past_fleet(&service, viewport, moment).await?,
        None => live_fleet(&service, viewport).await?,
    };
    let compose = move || MapScene { at, ..compose(&service, &request, width, revision, fleet) };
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

fn compose(service: &Service, request: &SceneRequest, width: f64, revision: u64, fleet: FleetInView) -> MapScene {
    let FleetInView { objects, in_view, density, queries, answers, selected } = fleet;
    let core = &service.tenant.core;
    let purges = core.purges.load(Ordering::SeqCst);
    let view = core.view.read();
    let (seq, reports, object_count, query_count) = (view.seq, view.reports, view.objects, view.queries.len());
    let clock = if core.is_wall { Some(Time::now()) } else { view.clock };
    drop(view);
    let zoom = if width.is_finite() { width.log2().floor() } else { f64::NEG_INFINITY };
    // The digest changes whenever the page needs the shapes of its queries again.
    let mut hasher = DefaultHasher::new();
    (&core.stream, service.server.started, revision, zoom.to_bits()).hash(&mut hasher);
    for query in &queries {
        query.hash.hash(&mut hasher);
    }
    let digest = format!("{:x}", hasher.finish());
    let shape_of = |query: &Arc<CompiledQuery>| {
        let definition = query.definition();
        (query.id.clone(), simplified(&definition, zoom.exp2() / SCREEN_PIXELS), entity_tag(&definition))
    };
    let dot_of = |object: ObjectState| (object.id, object.at.x, object.at.y, object.age.seconds() as u64);
    let after = request.after.unwrap_or(0).max(seq.saturating_sub(MOST_EVENTS));
    MapScene {
        stream: core.stream.clone(),
        seq,
        purges,
        revision,
        reports,
        object_count,
        query_count,
        in_view,
        clock,
        at: None,
        density,
        objects: objects.into_iter().map(dot_of).collect(),
        queries: (request.digest.as_ref() != Some(&digest)).then(|| queries.iter().map(shape_of).collect()),
        digest,
        answers,
        events: if request.at.is_some() { Vec::new() } else { last_events(service, after, seq) },
        selected,
    }
}

/// Those that are still kept, without the `meta` and `attrs` that the page does not show.
fn last_events(service: &Service, after: u64, seq: u64) -> Vec<serde_json::Value> {
    let writer = EventWriter::new(WireFormat::Ndjson, service.server.ingest.context.space, String::new());
    let retained = &service.tenant.core.retained;
    let (mut text, mut after) = (Vec::new(), after.max(retained.read().forgotten()));
    while after < seq
        && let Some((page, _)) = retained.read().page_after(after)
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
    let trim = |mut event: serde_json::Map<String, serde_json::Value>| {
        event.retain(|key, _| key != "meta" && key != "attrs");
        event.into()
    };
    serde_json::Deserializer::from_slice(&text).into_iter().flatten().map(trim).collect()
}
