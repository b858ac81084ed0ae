//! The objects and the answers that a scene shows.

use crate::dssp::{DensityCount, ObjectState, StateCommand};
use crate::geometry::{Rect, Space};
use crate::model::{CompiledQuery, Filter, Focus, Id, Time, Value};
use crate::reads::QueryAnswers;
use crate::server::core::{AnswerView, Core};
use crate::server::http::error::HttpError;
use crate::server::service::Service;
use hashbrown::HashMap;
use serde::Serialize;
use std::{collections::BTreeMap, sync::Arc};

pub(super) const MOST_OBJECTS: usize = 5000;
pub(super) const MOST_QUERIES: usize = 300;
/// Of one nearest list, this many are drawn even if thinning would drop them.
pub(super) const MOST_NEIGHBOURS: usize = 16;
/// Of one answer, this many pairs are looked at.
pub(super) const MOST_PAIRS: usize = 20_000;

/// What the page looks at.
pub(super) struct Viewport {
    pub space: Space,
    pub boxes: Vec<Rect>,
    pub filter: Filter,
    pub wants_density: bool,
    pub selected: Option<Id>,
}

#[derive(Default)]
pub(super) struct FleetInView {
    pub objects: Vec<ObjectState>,
    pub in_view: u64,
    pub density: Vec<DensityGrid>,
    pub queries: Vec<Arc<CompiledQuery>>,
    /// There is one for each of the queries.
    pub answers: Vec<DrawnAnswer>,
    pub selected: Option<SelectedObject>,
}

#[derive(Serialize)]
pub(super) struct DensityGrid {
    bbox: [f64; 4],
    columns: usize,
    /// Row by row, from the south.
    counts: Vec<u32>,
}

/// An answer, as indexes into the scene's `objects`.
#[derive(Default, Serialize)]
pub(super) struct DrawnAnswer {
    /// There is none for a past answer that is too costly to work out.
    pub size: Option<usize>,
    /// It is false outside the query's schedule and dates.
    pub is_active: bool,
    pub members: Vec<usize>,
    /// For an `each` query: focal and member.
    pub pairs: Vec<(usize, usize)>,
}

#[derive(Serialize)]
pub(super) struct SelectedObject {
    t: Option<Time>,
    attrs: BTreeMap<Id, Value>,
    /// The first of the queries that it is in.
    queries: Vec<Id>,
}

impl SelectedObject {
    pub fn new(object: &ObjectState, mut queries: Vec<Id>) -> SelectedObject {
        queries.truncate(MOST_QUERIES);
        SelectedObject { t: object.last_report(), attrs: object.attrs.entries().iter().cloned().collect(), queries }
    }
}

impl FleetInView {
    pub fn add_box(&mut self, sample: impl IntoIterator<Item = ObjectState>, density: &DensityCount) {
        let (counts, Rect { min, max }) = (density.take_counts(), density.within);
        self.objects.extend(sample);
        self.in_view += counts.iter().copied().map(u64::from).sum::<u64>();
        self.density.push(DensityGrid { bbox: [min.x, min.y, max.x, max.y], columns: DensityCount::COLUMNS, counts });
    }

    /// Keeps either the objects or their density.
    pub fn choose_form(&mut self, viewport: &Viewport) {
        if viewport.wants_density && self.in_view > self.objects.len() as u64 {
            self.objects.clear();
        } else {
            self.density.clear();
        }
    }
}

pub(super) fn index_by_id(objects: &[ObjectState]) -> HashMap<&Id, usize> {
    objects.iter().map(|object| &object.id).zip(0..).collect()
}

/// They are in order of id. If they are too many, those that follow an object which is not drawn go first.
pub(super) fn queries_in_view(
    view: &AnswerView,
    Viewport { boxes, space, .. }: &Viewport,
    drawn: &HashMap<&Id, usize>,
) -> Vec<Arc<CompiledQuery>> {
    let is_in_view = |query: &&Arc<CompiledQuery>| match (query.fence(), query.center(*space)) {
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
    queries.into_iter().cloned().collect()
}

pub(super) async fn live_fleet(service: &Service, viewport: Viewport) -> Result<FleetInView, HttpError> {
    let core = service.tenant.core.clone();
    let mut fleet = FleetInView::default();
    for &within in &viewport.boxes {
        let (density, most) =
            (Arc::new(DensityCount::new(within, viewport.filter.clone())), MOST_OBJECTS / viewport.boxes.len());
        let (_, sample) = core.inspect(StateCommand::Sample { within, most, density: Some(density.clone()) }).await?;
        fleet.add_box(sample, &density);
    }
    fleet.choose_form(&viewport);
    fleet.queries = queries_in_view(&core.view.read(), &viewport, &index_by_id(&fleet.objects));
    let missing = missing_objects(&core.view.read(), &fleet, &viewport);
    if !missing.is_empty() {
        fleet.objects.extend(core.inspect(StateCommand::Find(missing)).await?.1);
    }
    tokio::task::spawn_blocking(move || with_answers(&core, fleet, &viewport)).await.map_err(HttpError::bad_request)
}

/// Those that are not drawn, although they are selected or a query cannot be drawn without them.
fn missing_objects(view: &AnswerView, fleet: &FleetInView, viewport: &Viewport) -> Vec<Id> {
    let mut needed = Vec::from_iter(viewport.selected.clone());
    for query in fleet.queries.iter().filter(|query| query.options().each.is_none()) {
        needed.extend(query.options().follow.clone());
        if let Some(list) = view.answers(&query.id).filter(|answers| answers.is_ordered()) {
            needed.extend(list.iter().take(MOST_NEIGHBOURS).map(|(_, object)| object.clone()));
        }
    }
    let drawn = index_by_id(&fleet.objects);
    needed.retain(|id| !drawn.contains_key(id));
    needed.sort_unstable();
    needed.dedup();
    needed
}

fn with_answers(core: &Core, mut fleet: FleetInView, viewport: &Viewport) -> FleetInView {
    let drawn = index_by_id(&fleet.objects);
    let clock = if core.is_wall { Time::now() } else { core.view.read().clock.unwrap_or(Time::NONE) };
    for query in &fleet.queries {
        let mut answer = DrawnAnswer { size: Some(0), is_active: query.is_active_at(clock), ..DrawnAnswer::default() };
        // The view is locked anew for each answer, so that the committer never waits long.
        if let Some(answers) = core.view.read().answers(&query.id) {
            draw(query, answers, &drawn, &mut answer);
        }
        fleet.answers.push(answer);
    }
    if let Some(&place) = viewport.selected.as_ref().and_then(|id| drawn.get(id)) {
        let object = &fleet.objects[place];
        fleet.selected = Some(SelectedObject::new(object, core.view.read().queries_holding(&object.id)));
    }
    drop(drawn);
    fleet
}

fn draw(query: &CompiledQuery, answers: QueryAnswers, drawn: &HashMap<&Id, usize>, answer: &mut DrawnAnswer) {
    answer.size = Some(answers.size());
    let pairs = answers.iter().take(MOST_PAIRS);
    if query.options().each.is_some() {
        answer.pairs.extend(pairs.filter_map(|(focal, object)| Some((*drawn.get(focal)?, *drawn.get(object)?))));
    } else if answers.is_ordered() || answers.size() <= drawn.len() {
        answer.members.extend(pairs.filter_map(|(_, object)| drawn.get(object)));
    } else {
        answer
            .members
            .extend(drawn.iter().filter(|(object, _)| answers.has_member(Id::EMPTY, object)).map(|(_, place)| place));
    }
}
