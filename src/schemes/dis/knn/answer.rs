//! One nearest answer: a circle of candidates that is kept a little wider than its list.

use super::state::{AnswerState, Publisher, k_and_radius};
use crate::geometry::{Point, Space, prefetch};
use crate::model::{CompiledQuery, Focus, Id};
use crate::schemes::dis::index::Neighbour;
use crate::schemes::dis::messages::{CandidateCircle, CircleBound, KnnCandidate, KnnCenter, UpdateKind};
use hashbrown::HashMap;

/// Updates go through a hash map once a scan would take more comparisons than this.
const SCAN_LIMIT: usize = 4096;

#[derive(Default)]
pub(super) struct KnnAnswer {
    pub state: AnswerState,
    /// While this is set, `candidates` are exactly the objects that count in it.
    circle: Option<CandidateCircle>,
    /// Their measures are from the current centre, unless `remeasure` is set.
    candidates: Vec<Neighbour>,
    remeasure: bool,
    /// The measure of the last circle, as a guess at the next.
    last_reach: Option<f64>,
}

impl KnnAnswer {
    pub fn new(state: AnswerState) -> KnnAnswer {
        KnnAnswer { state, ..KnnAnswer::default() }
    }

    pub fn circle(&self) -> Option<&CandidateCircle> {
        self.circle.as_ref()
    }

    #[inline]
    pub fn prefetch(&self) {
        for candidate in self.candidates.iter().take(32) {
            prefetch(candidate);
        }
        for id in self.state.list.iter().step_by(4).take(8) {
            prefetch(id);
        }
        if let Some((query, _)) = &self.state.query_and_center {
            prefetch(&query.form);
        }
    }

    /// How many more objects may come into the circle before a new search is better.
    pub fn budget(&self) -> i32 {
        self.candidates.len().min(1 << 30) as i32 + 4
    }

    pub fn set_center(&mut self, center: &KnnCenter) {
        let alike =
            |a: &CompiledQuery, b: &CompiledQuery| a.filter() == b.filter() && a.options().follow == b.options().follow;
        if center.query.as_ref().zip(self.circle.as_ref()).is_some_and(|(query, circle)| !alike(query, &circle.query)) {
            self.lose_circle();
        }
        self.state.set_center(center);
        self.remeasure = true;
    }

    pub fn lose_circle(&mut self) {
        self.circle = None;
        self.candidates.clear();
    }

    /// Applies the cells' updates to its candidates. They must be in order.
    #[inline]
    pub fn observe(&mut self, space: Space, candidate_updates: &[KnnCandidate]) {
        if candidate_updates.iter().any(|update| update.kind == UpdateKind::Lost) {
            self.lose_circle();
        } else if self.circle.is_some() {
            self.update(
                space,
                candidate_updates.iter().map(|seen| (&seen.id, (seen.kind == UpdateKind::Came).then_some(seen.at))),
            );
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
        let center = self.state.query_and_center.as_ref().map(|(_, center)| *center).filter(|_| !self.remeasure);
        let measure = |at| center.map_or(0.0, |center| space.measure(center, at));
        for (id, at) in moves {
            match (self.candidates.iter().position(|candidate| candidate.id == *id), at) {
                (Some(index), Some(at)) => {
                    self.candidates[index].at = at;
                    self.candidates[index].measure = measure(at);
                }
                (Some(index), None) => drop(self.candidates.remove(index)),
                (None, Some(at)) => self.candidates.push(Neighbour { measure: measure(at), id: id.clone(), at }),
                (None, None) => {}
            }
        }
    }

    /// Publishes the list at the end of a step. False if it needs a search first, as the circle may not hold it all.
    #[inline]
    pub fn evaluate(&mut self, space: Space, step: usize, publisher: &mut Publisher) -> bool {
        let Some((query, center)) = &self.state.query_and_center else {
            self.lose_circle();
            publisher.publish(step, &mut self.state, [].iter());
            return true;
        };
        let Some(circle) = &self.circle else { return false };
        if std::mem::take(&mut self.remeasure) {
            for candidate in &mut self.candidates {
                candidate.measure = space.measure(*center, candidate.at);
            }
        }
        // They are nearly in order already, and the stable sort is fast on such input.
        self.candidates.sort_by(Neighbour::order);
        let (k, radius) = k_and_radius(query);
        let cap = space.measure_of(radius);
        let count =
            self.candidates[..k.min(self.candidates.len())].partition_point(|candidate| candidate.measure <= cap);
        let CircleBound { measure: reach, last } = &circle.bound;
        let is_whole = if circle.center == *center || *reach == f64::INFINITY && last.is_none() {
            count == k || cap < *reach || cap == *reach && last.is_none()
        } else {
            // The centre has moved. The triangle inequality tells whether the circle still holds the whole list.
            let needed = if count == k { space.distance_of(self.candidates[k - 1].measure) } else { radius };
            let slack = if space == Space::Geo { 1e-5 } else { 1e-150 };
            (needed + space.distance(circle.center, *center)) * (1.0 + 1e-7) + slack < space.distance_of(*reach)
        };
        if is_whole {
            publisher.publish(step, &mut self.state, self.candidates[..count].iter().map(|candidate| &candidate.id));
        }
        is_whole
    }

    /// The circle to search in and the number of objects to ask for, after `tries` searches in this epoch.
    ///
    /// Each try asks for twice as many, so that even a centre that jumps about needs only a few.
    pub fn search(&mut self, space: Space, tries: u32) -> (CandidateCircle, usize) {
        self.lose_circle();
        let (query, center) = self.state.query_and_center.clone().expect("only a live answer searches");
        let ((k, radius), widening) = (k_and_radius(&query), 1usize << tries.min(32));
        let except = self.state.except(&query).clone();
        // A centre that moves needs room to do so.
        let (room, spares) = if query.focus() == Focus::Fixed { (1.25, (k / 4).max(3)) } else { (1.5, (k / 2).max(6)) };
        // A guess keeps shards that are far away out of the search.
        let guess = self.last_reach.filter(|_| tries < 2).map_or(f64::INFINITY, |reach| space.distance_of(reach) * 1.5);
        let bound = CircleBound { measure: space.measure_of((guess * widening as f64).min(radius * room)), last: None };
        (CandidateCircle { center, bound, query, except }, (k + spares) * widening)
    }

    /// Takes the replies to a search, and winds them back to the step that asked. Leaves in `replies` only the
    /// later moves that are within the new circle.
    pub fn take_search_results(&mut self, space: Space, mut circle: CandidateCircle, replies: &mut Vec<KnnCandidate>) {
        for reply in replies.iter().take_while(|reply| reply.kind == UpdateKind::Reached) {
            let reached = CircleBound { measure: reply.at.x, last: Some(reply.id.clone()).filter(|id| !id.is_empty()) };
            if reached.is_tighter_than(&circle.bound) {
                circle.bound = reached;
            }
        }
        self.remeasure = false;
        replies.retain(|KnnCandidate { kind, id, at, .. }| {
            let measure = space.measure(circle.center, *at);
            let counts = *kind != UpdateKind::Reached && circle.bound.admits(measure, id);
            if counts && *kind == UpdateKind::Present {
                self.candidates.push(Neighbour { measure, id: id.clone(), at: *at });
            }
            counts && *kind != UpdateKind::Present
        });
        self.update(
            space,
            replies.iter().rev().map(|seen| (&seen.id, (seen.kind == UpdateKind::Left).then_some(seen.at))),
        );
        self.last_reach = Some(circle.bound.measure);
        self.circle = Some(circle);
    }
}
