//! One nearest answer in a replica: the objects of its ball, in the order of its list.

use super::descent::Visitor;
use super::pile::{BallEdge, Pile};
use super::tree::{LeafNo, Listed, Member, MemberNo};
use super::vector::{NOWHERE, Vector, gap, gap_of, surely_beyond, vector_of};
use crate::geometry::{Point, Space, prefetch};
use crate::model::{Attrs, CompiledQuery, Id};
use crate::schemes::dis::cells::Layer;
use crate::schemes::dis::knn::state::{AnswerState, k_and_radius};
use crate::schemes::dis::layers::Layers;
use std::cmp::Ordering;
use std::sync::Arc;

/// After this many moves in its ball in one step, a search costs an answer less than to follow any more.
const MOST_UPDATES: usize = 256;
/// A search for at most this many keeps them in order as it goes, so that its reach shrinks with each.
const SHORT_LIST: usize = 32;
/// So many candidates can be sorted by counting.
const MOST_RANKED: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub gap: f64,
    pub member: MemberNo,
}

/// The objects of a replica.
#[derive(Clone, Copy)]
pub(super) struct MemberView<'a> {
    pub space: Space,
    pub members: &'a [Member],
    pub attrs: &'a [Attrs],
}

impl MemberView<'_> {
    /// The order of a nearest list, if the gaps alone decide it.
    #[inline(always)]
    fn order_of_gaps(&self, a: f64, b: f64) -> Option<Ordering> {
        if b > surely_beyond(self.space, a) {
            Some(Ordering::Less)
        } else {
            (a > surely_beyond(self.space, b)).then_some(Ordering::Greater)
        }
    }

    #[cold]
    fn exact_order(&self, center: Point, (a, a_id): (Point, &Id), (b, b_id): (Point, &Id)) -> Ordering {
        let by_measure = || self.space.measure(center, a).total_cmp(&self.space.measure(center, b));
        if a == b { a_id.cmp(b_id) } else { by_measure().then_with(|| a_id.cmp(b_id)) }
    }

    #[inline(always)]
    fn order(&self, center: Point, a: &Candidate, b: &Candidate) -> Ordering {
        self.order_of_gaps(a.gap, b.gap).unwrap_or_else(|| {
            let [a, b] = [a, b].map(|candidate| &self.members[candidate.member as usize]);
            self.exact_order(center, (a.at, &a.id), (b.at, &b.id))
        })
    }
}

/// What an answer needs of its query and its centre. It is at hand here, where the query would be more cache misses.
pub(super) struct Question {
    at: Point,
    pub center: Vector,
    pub k: usize,
    radius: f64,
    /// The gap at the radius.
    pub limit: f64,
    /// The focal object, which does not count.
    except: Id,
    /// The query, if it has a filter.
    filtered: Option<Arc<CompiledQuery>>,
}

impl Question {
    fn none() -> Question {
        Question {
            at: Point::NOWHERE,
            center: NOWHERE,
            k: 0,
            radius: 0.0,
            limit: 0.0,
            except: Id::default(),
            filtered: None,
        }
    }

    /// Whether an object can be in the list at all.
    #[inline]
    fn admits(&self, view: MemberView, Candidate { gap, member }: Candidate) -> bool {
        let (space, object) = (view.space, &view.members[member as usize]);
        let is_within = match view.order_of_gaps(gap, self.limit) {
            Some(order) => order.is_lt(),
            None => space.measure(self.at, object.at) <= space.measure_of(self.radius),
        };
        is_within
            && (self.except.is_empty() || object.id != self.except)
            && self.filtered.as_ref().is_none_or(|query| query.filter().matches(&view.attrs[member as usize]))
    }
}

/// Where a ball ends.
#[derive(Default)]
enum Edge {
    /// The answer has no ball, and must search.
    #[default]
    Lost,
    /// At the query's radius, so the ball holds all that can ever be in the list.
    Radius,
    /// At the place in the order that this object had. The id keeps a pile of objects on the edge out.
    Object(Point, Id),
    /// It has no ball either, but its candidates hold its list as of the end of this step.
    Swept,
}

pub(super) struct Answer {
    pub state: AnswerState,
    pub layers: Layers,
    /// Its `k` is 0 unless the answer is live.
    pub question: Question,
    edge: Edge,
    edge_gap: f64,
    /// Unless it is lost, these are all the objects that count in its ball. Otherwise they only hint at them.
    candidates: Vec<Candidate>,
    /// A gap within which its whole list is likely to lie after the next step. It is NaN if there is no telling.
    pub likely_gap: f64,
    /// The moves in its ball in the open step.
    updates: usize,
    /// Whether it is on the list of those to evaluate at the end of that step.
    pub is_listed: bool,
    /// Whether its first `k` candidates may differ from its list.
    is_reordered: bool,
}

/// How many objects a search asks for. The spare ones take the places of those that leave.
fn with_spares(k: usize) -> usize {
    k + (k / 2).max(3)
}

impl Answer {
    pub fn new(state: AnswerState) -> Answer {
        Answer {
            state,
            layers: Layers::new(),
            question: Question::none(),
            edge: Edge::Lost,
            edge_gap: 0.0,
            candidates: Vec::new(),
            likely_gap: f64::NAN,
            updates: 0,
            is_listed: false,
            is_reordered: false,
        }
    }

    /// Takes up the centre that its state has now, and if it `has_new_query` that too.
    pub fn follow_state(&mut self, space: Space, has_new_query: bool) {
        self.lose_ball();
        let Some((query, at)) = &self.state.query_and_center else {
            self.question = Question::none();
            self.likely_gap = f64::NAN;
            return;
        };
        (self.question.at, self.question.center) = (*at, vector_of(space, *at));
        if has_new_query {
            (self.question.k, self.question.radius) = k_and_radius(query);
            self.question.limit = gap_of(space, self.question.radius);
            self.likely_gap = f64::NAN;
            self.question.except = self.state.except(query).clone();
            self.question.filtered = (!query.filter().is_empty()).then(|| query.clone());
        }
    }

    pub fn lose_ball(&mut self) {
        self.edge = Edge::Lost;
    }

    /// Follows a member that may have come into its ball, moved in it, or left it. False if it has given up its ball.
    #[inline]
    pub fn follow(&mut self, view: MemberView, no: MemberNo, distances_matter: bool) -> bool {
        let (&Question { at: center, k, .. }, member) = (&self.question, &view.members[no as usize]);
        let old_place = self.candidates.iter().position(|candidate| candidate.member == no);
        if let Some(place) = old_place {
            self.candidates.remove(place);
        }
        let candidate = Candidate { gap: gap(self.question.center, member.vector), member: no };
        let is_inside = member.at.is_somewhere()
            && match &self.edge {
                Edge::Object(at, id) => view
                    .order_of_gaps(candidate.gap, self.edge_gap)
                    .unwrap_or_else(|| view.exact_order(center, (member.at, &member.id), (*at, id)))
                    .is_le(),
                _ => true,
            };
        let mut new_place = None;
        if is_inside && self.question.admits(view, candidate) {
            let place = self.candidates.partition_point(|other| view.order(center, other, &candidate).is_lt());
            self.candidates.insert(place, candidate);
            new_place = Some(place);
        }
        let matters = old_place != new_place || distances_matter;
        self.is_reordered |= matters && old_place.into_iter().chain(new_place).any(|place| place < k);
        self.updates += 1;
        let most = 2 * with_spares(k);
        if self.candidates.len() > most || self.updates > most.min(MOST_UPDATES) {
            self.lose_ball();
            return false;
        }
        true
    }

    #[inline]
    pub fn ball_edge(&self) -> BallEdge<'_> {
        if let Edge::Object(at, id) = &self.edge { Some((*at, id)) } else { None }
    }

    /// Whether its ball may not hold its whole list.
    pub fn needs_search(&self) -> bool {
        match self.edge {
            Edge::Lost => self.question.k > 0,
            Edge::Radius | Edge::Swept => false,
            Edge::Object(..) => self.candidates.len() < self.question.k,
        }
    }

    /// Takes all objects of its layers that are not surely beyond its `likely_gap`. False if its list may not be among them.
    #[inline(always)]
    pub fn take_circle(&mut self, view: MemberView, found: &mut Vec<Candidate>) -> bool {
        let (question, sorted) = (&self.question, &mut self.candidates);
        let order = |a: &Candidate, b: &Candidate| view.order(question.at, a, b);
        if question.filtered.is_some() || !question.except.is_empty() || question.limit.is_finite() {
            found.retain(|&candidate| question.admits(view, candidate));
        }
        if found.len() > MOST_RANKED.max(question.k) {
            found.select_nth_unstable_by(question.k - 1, order);
            found.truncate(question.k);
        }
        sorted.clear();
        sorted.extend_from_slice(found);
        if found.len() <= MOST_RANKED {
            sort_roughly(found, sorted);
        }
        if !sorted.is_sorted_by(|a, b| b.gap > surely_beyond(view.space, a.gap)) {
            sorted.sort_unstable_by(order);
        }
        sorted.truncate(question.k);
        let is_full = sorted.get(question.k - 1).is_some_and(|last| last.gap <= self.likely_gap);
        if !is_full && self.likely_gap < question.limit {
            self.lose_ball();
            return false;
        }
        (self.edge, self.is_reordered) = (Edge::Swept, true);
        true
    }

    /// A gap within which a search is sure to find all that it wants, since its former candidates lie there.
    #[inline]
    fn sufficient_gap(&self, view: MemberView, layer_of: &[Layer], wanted: usize) -> Option<f64> {
        let mut furthest = 0.0;
        for &Candidate { member, .. } in self.candidates.get(..wanted)? {
            let (object, layer) = (&view.members[member as usize], layer_of[member as usize]);
            let now = Candidate { gap: gap(self.question.center, object.vector), member };
            if !object.at.is_somewhere() || !self.layers.contains(&layer) || !self.question.admits(view, now) {
                return None;
            }
            furthest = now.gap.max(furthest);
        }
        Some(furthest)
    }

    /// Starts a search, which must be shown every leaf within its reach. `layer_of` goes by member, and `leaves` is only
    /// room to work in.
    pub fn begin_search<'a>(
        &'a mut self,
        view: MemberView<'a>,
        layer_of: &[Layer],
        leaves: &'a mut Vec<(LeafNo, f64)>,
    ) -> Search<'a> {
        let wanted = with_spares(self.question.k);
        let limit = self.sufficient_gap(view, layer_of, wanted).unwrap_or(self.question.limit);
        self.candidates.clear();
        self.is_reordered = true;
        leaves.clear();
        Search {
            view,
            question: &self.question,
            wanted,
            reach: surely_beyond(view.space, limit),
            next_cut: wanted,
            found: &mut self.candidates,
            edge: (&mut self.edge, &mut self.edge_gap),
            leaves,
        }
    }

    /// Ends a step. Gives the state with the first `k` candidates, if those may differ from its list.
    #[inline]
    pub fn end_step(&mut self) -> Option<(&mut AnswerState, &[Candidate])> {
        (self.updates, self.is_listed) = (0, false);
        let k = self.question.k;
        let nearest = &self.candidates[..k.min(self.candidates.len())];
        if let Some(last) = k.checked_sub(1) {
            // Such a circle holds about five more objects than the list, or half as many again if that is more.
            let wider = |last: &Candidate| last.gap * (1.0 + (5.0 / k as f64).max(0.5));
            self.likely_gap = nearest.get(last).map_or(f64::INFINITY, wider).min(self.question.limit);
        }
        (std::mem::take(&mut self.is_reordered) || k == 0).then_some((&mut self.state, nearest))
    }

    #[inline]
    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }
}

/// Puts a few candidates in order of their rounded gaps. Each one's place is the number of those before it, and
/// counting them takes no branch that could be mispredicted.
#[inline(always)]
fn sort_roughly(found: &[Candidate], sorted: &mut [Candidate]) {
    let mut keys = [i32::MAX; MOST_RANKED];
    for (index, (key, candidate)) in keys.iter_mut().zip(found).enumerate() {
        // The index in the low bits makes the keys differ.
        *key = ((candidate.gap as f32).to_bits() as usize / MOST_RANKED * MOST_RANKED + index) as i32;
    }
    for (&candidate, &own) in found.iter().zip(&keys) {
        let place: u32 = keys.iter().map(|&other| u32::from(other < own)).sum();
        sorted[place as usize] = candidate;
    }
}

pub(super) struct Search<'a> {
    view: MemberView<'a>,
    question: &'a Question,
    wanted: usize,
    reach: f64,
    /// With this many found, the furthest are dropped and the reach shrinks.
    next_cut: usize,
    found: &'a mut Vec<Candidate>,
    edge: (&'a mut Edge, &'a mut f64),
    /// The leaves that it has been shown, each with its least gap.
    leaves: &'a mut Vec<(LeafNo, f64)>,
}

impl Visitor for Search<'_> {
    #[inline(always)]
    fn reach(&self) -> f64 {
        self.reach
    }

    fn visit(&mut self, leaf: LeafNo, least_gap: f64, members: &[Listed], pile: Option<&Pile>) {
        self.leaves.push((leaf, least_gap));
        let (view, &Question { at, center, .. }) = (self.view, self.question);
        for &(member, vector) in members {
            let candidate = Candidate { gap: gap(center, vector), member };
            if candidate.gap <= self.reach && self.question.admits(view, candidate) {
                self.keep(candidate);
            }
        }
        if let Some(pile) = pile {
            self.visit_pile(pile);
        }
        if self.wanted > SHORT_LIST && self.found.len() >= self.next_cut {
            let last = self.found.select_nth_unstable_by(self.wanted - 1, |a, b| view.order(at, a, b)).1;
            self.reach = surely_beyond(view.space, last.gap);
            self.found.truncate(self.wanted);
            self.next_cut = self.wanted + self.wanted.div_ceil(4);
        }
    }
}

impl Search<'_> {
    /// All members of a pile are equally far, so only those with the first ids can be wanted.
    #[inline(never)]
    fn visit_pile(&mut self, pile: &Pile) {
        let (view, question) = (self.view, self.question);
        let gap = gap(question.center, pile.vector);
        if gap <= self.reach {
            let candidates = pile.members().map(|member| Candidate { gap, member });
            for candidate in candidates.filter(|&candidate| question.admits(view, candidate)).take(self.wanted) {
                self.keep(candidate);
            }
        }
    }

    #[inline(always)]
    fn keep(&mut self, candidate: Candidate) {
        self.found.push(candidate);
        if self.wanted <= SHORT_LIST {
            self.keep_in_order();
        }
    }

    /// Moves the last of those found to its place, and keeps no more than are wanted.
    #[inline(always)]
    fn keep_in_order(&mut self) {
        let mut place = self.found.len() - 1;
        let last = self.found[place];
        while place > 0 && self.view.order(self.question.at, &last, &self.found[place - 1]).is_lt() {
            self.found[place] = self.found[place - 1];
            place -= 1;
        }
        self.found[place] = last;
        self.found.truncate(self.wanted);
        if let Some(furthest) = self.found.get(self.wanted - 1) {
            self.reach = surely_beyond(self.view.space, furthest.gap);
        }
    }

    /// Gives the answer its ball, and tells its reach. The leaves that are left are those that it meets.
    pub fn finish(self) -> f64 {
        let (view, (edge, edge_gap)) = (self.view, self.edge);
        if self.wanted > SHORT_LIST {
            self.found.sort_unstable_by(|a, b| view.order(self.question.at, a, b));
        }
        for candidate in self.found.iter().take(SHORT_LIST) {
            prefetch(&view.members[candidate.member as usize]);
        }
        self.found.truncate(self.wanted);
        // A pile of objects may have made the list long for a moment.
        self.found.shrink_to(4 * self.wanted + 32);
        (*edge, *edge_gap) = match self.found.get(self.wanted - 1) {
            Some(last) => {
                let Member { at, id, .. } = &view.members[last.member as usize];
                (Edge::Object(*at, id.clone()), last.gap)
            }
            None => (Edge::Radius, self.question.limit),
        };
        let reach = surely_beyond(view.space, *edge_gap).min(self.reach);
        self.leaves.retain(|(_, least_gap)| *least_gap <= reach);
        reach
    }
}
