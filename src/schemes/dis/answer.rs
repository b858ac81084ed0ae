//! One nearest answer: a circle of candidates that is kept a little wider than its list.

use super::index::Neighbour;
use super::messages::{Bound, Circle, Seen, Sighting};
use crate::geometry::{Point, Space, prefetch};
use crate::model::{CompiledQuery, Focus, Form, Id};
use hashbrown::HashMap;
use std::sync::Arc;

/// More sightings times candidates than this are applied through a map.
const SCAN_LIMIT: usize = 4096;

#[derive(Default)]
pub(super) struct Answer {
    /// The query and its centre, while the answer is live.
    aim: Option<(Arc<CompiledQuery>, Point)>,
    /// While this is set, `candidates` are exactly the objects that count in it.
    circle: Option<Circle>,
    /// Measured from the centre of `aim`, unless `remeasure` is set.
    candidates: Vec<Neighbour>,
    remeasure: bool,
    /// The measure of the last circle, as a guess at the next.
    last_reach: Option<f64>,
    list: Vec<Id>,
}

/// What an answer comes to at the end of a step.
pub(super) enum Outcome<'a> {
    Same,
    Changed(&'a [Id]),
    /// The circle may not hold the whole list.
    Short,
}

fn k_and_radius(query: &CompiledQuery) -> (usize, f64) {
    let Form::Nearest { k, radius } = query.form else { unreachable!("only a nearest query is aimed") };
    (k, radius)
}

impl Answer {
    pub fn is_live(&self) -> bool {
        self.aim.is_some()
    }

    pub fn circle(&self) -> Option<&Circle> {
        self.circle.as_ref()
    }

    #[inline]
    pub fn prefetch(&self) {
        self.candidates.iter().take(32).for_each(prefetch);
        self.list.iter().step_by(4).take(8).for_each(prefetch);
        self.aim.iter().for_each(|(query, _)| prefetch(&query.form));
    }

    /// How many more objects may come into the circle before a new search is better.
    pub fn budget(&self) -> i32 {
        self.candidates.len().min(1 << 30) as i32 + 4
    }

    pub fn aim(&mut self, at: Point, query: Option<Arc<CompiledQuery>>) {
        let alike = |a: &CompiledQuery, b: &CompiledQuery| {
            a.filter() == b.filter() && a.definition.follow == b.definition.follow
        };
        if query.as_ref().zip(self.circle.as_ref()).is_some_and(|(query, circle)| !alike(query, &circle.query)) {
            self.lose_circle();
        }
        let query = query.or(self.aim.take().map(|(query, _)| query));
        self.aim = query.filter(|_| at.is_somewhere()).map(|query| (query, at));
        self.remeasure = true;
    }

    pub fn lose_circle(&mut self) {
        self.circle = None;
        self.candidates.clear();
    }

    /// Applies sightings, which are in order.
    #[inline]
    pub fn observe(&mut self, space: Space, sightings: &[Sighting]) {
        if sightings.iter().any(|sighting| sighting.kind == Seen::Lost) {
            self.lose_circle();
        } else if self.circle.is_some() {
            self.update(space, sightings.iter().map(|seen| (&seen.id, (seen.kind == Seen::Came).then_some(seen.at))));
        }
    }

    /// Puts objects somewhere in the circle, or takes them out.
    #[inline]
    fn update<'a>(&mut self, space: Space, moves: impl ExactSizeIterator<Item = (&'a Id, Option<Point>)>) {
        if moves.len() > 8 && moves.len() * (self.candidates.len() + moves.len()) > SCAN_LIMIT {
            let mut all: HashMap<Id, Option<Point>> = self.candidates.drain(..).map(|c| (c.id, Some(c.at))).collect();
            all.extend(moves.map(|(id, at)| (id.clone(), at)));
            self.candidates
                .extend(all.into_iter().filter_map(|(id, at)| Some(Neighbour { measure: 0.0, id, at: at? })));
            self.remeasure = true;
            return;
        }
        let center = self.aim.as_ref().map(|(_, center)| *center).filter(|_| !self.remeasure);
        let measure = |at| center.map_or(0.0, |center| space.measure(center, at));
        for (id, at) in moves {
            match (self.candidates.iter().position(|candidate| candidate.id == *id), at) {
                (Some(index), Some(at)) => {
                    (self.candidates[index].at, self.candidates[index].measure) = (at, measure(at))
                }
                (Some(index), None) => drop(self.candidates.remove(index)),
                (None, Some(at)) => self.candidates.push(Neighbour { measure: measure(at), id: id.clone(), at }),
                (None, None) => {}
            }
        }
    }

    #[inline]
    pub fn settle(&mut self, space: Space) -> Outcome<'_> {
        let Some((query, center)) = &self.aim else {
            self.lose_circle();
            return if std::mem::take(&mut self.list).is_empty() { Outcome::Same } else { Outcome::Changed(&[]) };
        };
        let Some(circle) = &self.circle else { return Outcome::Short };
        if std::mem::take(&mut self.remeasure) {
            self.candidates.iter_mut().for_each(|candidate| candidate.measure = space.measure(*center, candidate.at));
        }
        // They are nearly in order already, which the stable sort turns to account.
        self.candidates.sort_by(Neighbour::order);
        let (k, radius) = k_and_radius(query);
        let cap = space.measure_of(radius);
        let count =
            self.candidates[..k.min(self.candidates.len())].partition_point(|candidate| candidate.measure <= cap);
        let Bound { measure: reach, last } = &circle.bound;
        let is_whole = if circle.center == *center || *reach == f64::INFINITY && last.is_none() {
            count == k || cap < *reach || cap == *reach && last.is_none()
        } else {
            // By the triangle inequality, with room for rounding.
            let needed = if count == k { space.distance_of(self.candidates[k - 1].measure) } else { radius };
            let slack = if space == Space::Geo { 1e-5 } else { 1e-150 };
            (needed + space.distance(circle.center, *center)) * (1.0 + 1e-7) + slack < space.distance_of(*reach)
        };
        let nearest = self.candidates[..count].iter().map(|candidate| &candidate.id);
        if !is_whole {
            Outcome::Short
        } else if nearest.clone().eq(&self.list) {
            Outcome::Same
        } else {
            self.list.clear();
            self.list.extend(nearest.cloned());
            Outcome::Changed(&self.list)
        }
    }

    /// The circle to search in and the number of objects to ask for, after `tries` searches in this epoch.
    ///
    /// Each try asks for twice as many, so that even a centre that jumps about needs only a few.
    pub fn search(&mut self, space: Space, focal: &Id, tries: u32) -> (Circle, usize) {
        self.lose_circle();
        let (query, center) = self.aim.clone().expect("only a live answer runs short");
        let ((k, radius), widening) = (k_and_radius(&query), 1usize << tries.min(32));
        let (except, room) = match query.focus() {
            Focus::Fixed => (Id::default(), 1.25),
            Focus::Object(focal) => (focal.clone(), 1.5),
            Focus::Each(_) => (focal.clone(), 1.5),
        };
        // A guess keeps shards that are far away out of the search.
        let guess = self.last_reach.filter(|_| tries < 2).map_or(f64::INFINITY, |reach| space.distance_of(reach) * 1.5);
        let bound = Bound { measure: space.measure_of((guess * widening as f64).min(radius * room)), last: None };
        (Circle { center, bound, query, except }, (k + (k / 2).max(6)) * widening)
    }

    /// Takes the replies to a search, and winds them back to the step that asked. Leaves in `replies` only the
    /// later moves that are within the new circle.
    pub fn adopt(&mut self, space: Space, mut circle: Circle, replies: &mut Vec<Sighting>) {
        for reply in replies.iter().take_while(|reply| reply.kind == Seen::Reached) {
            let reached = Bound { measure: reply.at.x, last: Some(reply.id.clone()).filter(|id| !id.is_empty()) };
            if reached.is_tighter_than(&circle.bound) {
                circle.bound = reached;
            }
        }
        self.remeasure = false;
        replies.retain(|Sighting { kind, id, at, .. }| {
            let measure = space.measure(circle.center, *at);
            let counts = *kind != Seen::Reached && circle.bound.admits(measure, id);
            if counts && *kind == Seen::Present {
                self.candidates.push(Neighbour { measure, id: id.clone(), at: *at });
            }
            counts && *kind != Seen::Present
        });
        self.update(space, replies.iter().rev().map(|seen| (&seen.id, (seen.kind == Seen::Left).then_some(seen.at))));
        self.last_reach = Some(circle.bound.measure);
        self.circle = Some(circle);
    }
}
