//! The objects of a scene as they were at a past moment, and what today's queries would have held then.

use super::fleet::{DrawnAnswer, FleetInView, SelectedObject, Viewport, index_by_id, queries_in_view};
use super::fleet::{MOST_NEIGHBOURS, MOST_OBJECTS, MOST_PAIRS};
use crate::dssp::{DensityCount, ObjectState, StateCommand};
use crate::geometry::Rect;
use crate::model::{CompiledQuery, Id, Time};
use crate::reads::search_copy;
use crate::server::http::error::HttpError;
use crate::server::search::PastFleet;
use crate::server::service::{CommandError, Service};
use hashbrown::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// An answer with more members is neither drawn nor counted.
const LARGEST_ANSWER: usize = 1_000_000;
/// Each query with no fixed shape needs an index of all objects. Once so many have been indexed, the rest get no answer.
const MOST_INDEXED: usize = 1_000_000;

pub(super) async fn past_fleet(service: &Service, viewport: Viewport, moment: Time) -> Result<FleetInView, HttpError> {
    let (core, reads) = (service.tenant.core.clone(), service.reads()?);
    let queries = queries_in_view(&core.view.read(), &viewport, &HashMap::new());
    // One object's attributes cost much less to read than those of all.
    let selected = match &viewport.selected {
        Some(id) => reads.object_at(id.clone(), moment).await.map_err(CommandError::from)?,
        None => None,
    };
    let needs_attrs =
        !viewport.filter.is_empty() || queries.iter().any(|query| query.filtered_names().next().is_some());
    let wanted = PastFleet { moment, within: area_of(&viewport, &queries), needs_attrs };
    let work = move |objects: &[ObjectState], is_abandoned: &AtomicBool| {
        let mut fleet = FleetInView { queries, ..thinned(objects, &viewport) };
        let mut drawing = Drawing::of(std::mem::take(&mut fleet.objects));
        let selected_place = selected.as_ref().map(|object| drawing.add(object));
        let mut holders = Vec::new();
        for query in fleet.queries.iter().take_while(|_| !is_abandoned.load(Ordering::Relaxed)) {
            let answer = drawing.answer(query, objects, &viewport, moment, is_abandoned);
            let mut members = answer.members.iter().chain(answer.pairs.iter().map(|(_, member)| member));
            if query.fence().is_none() && members.any(|&member| Some(member) == selected_place) {
                holders.push(query.id.clone());
            }
            fleet.answers.push(answer);
        }
        if let Some(object) = &selected {
            // The object may be out of view, and its zones with it.
            holders.extend(
                core.view
                    .read()
                    .queries
                    .values()
                    .filter(|zone| holds(zone, object, moment))
                    .map(|zone| zone.id.clone()),
            );
            holders.sort_unstable();
            fleet.selected = Some(SelectedObject::new(object, holders));
        }
        FleetInView { objects: drawing.objects, ..fleet }
    };
    Ok(reads.with_past_fleet(wanted, work).await.map_err(CommandError::from)?)
}

/// A box around all objects that matter. There is none if a query has no fixed shape.
fn area_of(viewport: &Viewport, queries: &[Arc<CompiledQuery>]) -> Option<Rect> {
    let mut area = viewport.boxes.iter().fold(Rect::EMPTY, |all, next| all.union(next));
    for query in queries {
        area = area.union(&query.fence()?.bounds());
    }
    Some(area)
}

fn holds(zone: &CompiledQuery, object: &ObjectState, moment: Time) -> bool {
    zone.fence().is_some_and(|shape| shape.holds(object.at))
        && object.matches(zone.filter())
        && zone.is_active_at(moment)
}

fn thinned(objects: &[ObjectState], viewport: &Viewport) -> FleetInView {
    let mut fleet = FleetInView::default();
    for &within in &viewport.boxes {
        let inside: Vec<&ObjectState> =
            objects.iter().filter(|object| within.contains(object.at) && object.matches(&viewport.filter)).collect();
        let density = DensityCount::new(within, viewport.filter.clone());
        density.add(inside.iter().map(|object| object.at));
        let most = MOST_OBJECTS / viewport.boxes.len();
        let sample = inside.iter().filter(|object| StateCommand::is_sampled(most, inside.len(), 1, &object.id));
        fleet.add_box(sample.map(|&object| object.clone()), &density);
    }
    fleet.choose_form(viewport);
    fleet
}

/// The objects that are drawn, and the place of each among them.
struct Drawing {
    objects: Vec<ObjectState>,
    places: HashMap<Id, usize>,
    indexed: usize,
}

impl Drawing {
    fn of(objects: Vec<ObjectState>) -> Drawing {
        let places = index_by_id(&objects).into_iter().map(|(id, place)| (id.clone(), place)).collect();
        Drawing { objects, places, indexed: 0 }
    }

    fn add(&mut self, object: &ObjectState) -> usize {
        *self.places.entry(object.id.clone()).or_insert_with(|| {
            self.objects.push(object.clone());
            self.objects.len() - 1
        })
    }

    /// Also adds the objects without which the query cannot be drawn.
    fn answer(
        &mut self,
        query: &CompiledQuery,
        all: &[ObjectState],
        viewport: &Viewport,
        moment: Time,
        is_abandoned: &AtomicBool,
    ) -> DrawnAnswer {
        let mut answer = DrawnAnswer { is_active: query.is_active_at(moment), ..DrawnAnswer::default() };
        if let Some(id) = &query.options().follow
            && let Some(focal) = all.iter().find(|object| object.id == *id)
        {
            self.add(focal);
        }
        let among = if answer.is_active { all } else { &[] };
        if query.fence().is_none() {
            if self.indexed >= MOST_INDEXED {
                return answer;
            }
            self.indexed += among.len();
        }
        let Ok(found) = search_copy(viewport.space, among, query, LARGEST_ANSWER, is_abandoned) else { return answer };
        answer.size = Some(found.pairs.len());
        for (rank, (focal, member)) in found.pairs.into_iter().enumerate() {
            let place = self.places.get(&member.id).copied();
            match focal {
                Some(_) if rank == MOST_PAIRS => break,
                Some(focal) => answer.pairs.extend(self.places.get(&focal.id).copied().zip(place)),
                None if query.is_nearest() && rank < MOST_NEIGHBOURS => answer.members.push(self.add(member)),
                None => answer.members.extend(place),
            }
        }
        answer
    }
}
