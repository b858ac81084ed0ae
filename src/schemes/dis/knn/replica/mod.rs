//! Nearest answers that are served from this shard's own copy of the objects, step by step.
//!
//! While few objects move in a step, each answer has a *ball* around its list, and follows the moves in that. While many
//! do, the replica drops its balls and trees, and evaluates all answers afresh after each step, which is a *sweep*.

mod answer;
mod buckets;
mod costs;
mod descent;
mod pile;
mod region;
mod sweep;
mod tree;
mod vector;

use super::state::{AnswerState, Publisher};
use crate::dssp::{Firing, QueryNo};
use crate::geometry::{Kernels, Point, Space, prefetch, prefetch_all};
use crate::model::{Attrs, Id};
use crate::schemes::counters::SWITCHES;
use crate::schemes::dis::cells::Layer;
use crate::schemes::dis::layers::{MAX_SETS, set_of};
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::{KnnCenter, KnnInput, PlainMove, ReplicaMove};
use answer::{Answer, MemberView};
use costs::{Costs, Sizes};
use hashbrown::HashMap;
use std::{mem, sync::Arc};
use sweep::Sweeper;
use tree::{Ball, LeafNo, Listed, Member, MemberNo, Tree, TreeArena};
use vector::{NOWHERE, Vector, vector_of};

const ABSENT: MemberNo = MemberNo::MAX;
/// How many moves lie between the stages of prefetching.
const AHEAD: usize = 6;
/// So many moves are prefetched together for a sweep. The processor would drop some of many more.
const GROUP: usize = 12;

type Slot = u32;

pub(super) struct Replica {
    space: Space,
    layout: Arc<Layout>,
    /// For each set of layers, the member of each key.
    numbers: [Vec<MemberNo>; MAX_SETS + 1],
    arena: TreeArena,
    /// By member.
    attrs: Vec<Attrs>,
    layers: Vec<Layer>,
    free_members: Vec<MemberNo>,
    trees: HashMap<Layer, Tree>,
    /// With this many trees, the unused ones are freed.
    most_trees: usize,
    slots: HashMap<(QueryNo, Id), Slot>,
    answers: Vec<Answer>,
    free_slots: Vec<Slot>,
    /// The answers to evaluate at the end of the open step.
    changed: Vec<Slot>,
    /// Room to work in: the answers that a move concerns, and the leaves that a search has met.
    concerned: Vec<Slot>,
    leaves: Vec<(LeafNo, f64)>,
    /// How often an answer has given up its ball, since to search is cheaper than to follow so many moves.
    given_up: u64,
    /// While there is one, there are no trees and no balls.
    sweeper: Option<Box<Sweeper>>,
    costs: Costs,
    /// How often it has begun to sweep, and how often gone back to balls.
    sweeps_on: u64,
    sweeps_off: u64,
}

impl Replica {
    pub fn new(space: Space, layout: Arc<Layout>, states: Vec<AnswerState>) -> Replica {
        let mut replica = Replica {
            space,
            layout,
            numbers: Default::default(),
            arena: TreeArena::default(),
            attrs: Vec::new(),
            layers: Vec::new(),
            free_members: Vec::new(),
            trees: HashMap::new(),
            most_trees: 0,
            slots: HashMap::new(),
            answers: Vec::new(),
            free_slots: Vec::new(),
            changed: Vec::new(),
            concerned: Vec::new(),
            leaves: Vec::new(),
            given_up: 0,
            sweeper: None,
            costs: Costs::default(),
            sweeps_on: 0,
            sweeps_off: 0,
        };
        for state in states {
            let slot = replica.slot_of(state.no, &state.focal);
            replica.answers[slot as usize].state = state;
            replica.recenter(slot, true);
        }
        replica
    }

    /// The version of the layout under which it was filled.
    pub fn version(&self) -> u64 {
        self.layout.version
    }

    pub fn take_states(&mut self) -> Vec<AnswerState> {
        self.slots.drain().map(|(_, slot)| mem::take(&mut self.answers[slot as usize].state)).collect()
    }

    /// Takes all answers through an epoch.
    pub fn fire(&mut self, firing: &mut Firing, publisher: &mut Publisher) {
        let batches = firing.take::<KnnInput>();
        let mut unread: Vec<&[KnnInput]> = batches.iter().map(Vec::as_slice).collect();
        let mut centers = Vec::new();
        let mut step = 0;
        loop {
            for inputs in &mut unread {
                while let Some((input, rest)) = inputs.split_first().filter(|(input, _)| input.step() == step) {
                    *inputs = rest;
                    self.prefetch_ahead(|index| match rest.get(index)? {
                        KnnInput::Move(object) => Some((object.layer, object.key)),
                        _ => None,
                    });
                    match input {
                        KnnInput::Center(center) => centers.push(center),
                        KnnInput::Move(object) => self.apply_move(object),
                        KnnInput::PlainMoves { moves, .. } => self.apply_plain_moves(moves),
                    }
                }
            }
            // A query that is replaced may leave one shard's focal object for another's.
            centers.sort_by_key(|center| center.when);
            for center in centers.drain(..) {
                self.move_center(center);
            }
            if step < firing.timeline.closed {
                self.end_step(step, publisher);
            }
            let Some(next) = unread.iter().filter_map(|inputs| inputs.first()).map(KnnInput::step).min() else { break };
            step = next;
        }

        if self.trees.len() > self.most_trees {
            self.trees.retain(|_, tree| !self.arena.free_if_unused(tree));
            self.most_trees = 2 * self.trees.len() + 16;
        }
        let TreeArena { rebuilds, splits_for_balls, pile_skips, .. } = &mut self.arena;
        let counts = [
            ("sweeps on", &mut self.sweeps_on),
            ("sweeps off", &mut self.sweeps_off),
            ("tree rebuilt", rebuilds),
            ("leaf split for its balls", splits_for_balls),
            ("move deep in a pile", pile_skips),
            ("ball given up", &mut self.given_up),
        ];
        for (label, count) in counts {
            firing.counters.take_from(SWITCHES, label, count);
        }
    }

    /// Moves each of the next objects one stage nearer to the cache: its member, then its leaf, then the balls there.
    /// `upcoming` gives the layer and the key of the move that is so many ahead.
    #[inline(always)]
    fn prefetch_ahead(&self, upcoming: impl Fn(usize) -> Option<(Layer, u32)>) {
        let number = |stages: usize| {
            let (layer, key) = upcoming(stages * AHEAD)?;
            self.numbers[set_of(layer)].get(key as usize)
        };
        let member = |stages: usize| self.arena.members.get(*number(stages)? as usize);
        if let Some(number) = number(5) {
            prefetch(number);
        }
        if let Some(member) = member(4) {
            prefetch(member);
        }
        if self.sweeper.is_some() {
            return;
        }
        if let Some(member) = member(2) {
            self.arena.prefetch_leaf(member);
        }
        if let Some(member) = member(1) {
            self.arena.prefetch_lists(member);
        }
    }

    /// The member of an object in one set, which is made if there is none.
    #[inline]
    fn member_of(&mut self, object: &ReplicaMove) -> MemberNo {
        let numbers = &mut self.numbers[set_of(object.layer)];
        if numbers.len() <= object.key as usize {
            numbers.resize(object.key as usize + 1, ABSENT);
        }
        let number = &mut numbers[object.key as usize];
        if *number == ABSENT {
            *number = self.free_members.pop().unwrap_or_else(|| {
                self.arena.members.push(Member::default());
                self.attrs.push(Attrs::default());
                self.layers.push(0);
                self.attrs.len() as MemberNo - 1
            });
        }
        *number
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        Sizes { members: self.arena.members.len() as u64, answers: self.answers.len() as u64 }
    }

    /// Counts moves of the open step, and drops the balls if sweeps promise to cost less.
    #[inline]
    fn count_moves(&mut self, count: usize) {
        self.costs.moves += count as u64;
        if self.sweeper.is_none() && self.costs.favour_sweeps(self.sizes()) {
            self.trees.clear();
            self.arena.clear_trees();
            self.sweeper = Some(Box::default());
            self.sweeps_on += 1;
        }
    }

    /// Gives up sweeping: builds a tree for each layer, in which all answers must then search.
    #[cold]
    fn return_to_balls(&mut self) {
        let mut by_layer: HashMap<Layer, Vec<Listed>> = HashMap::new();
        for (no, member) in (0..).zip(&self.arena.members).filter(|(_, member)| member.at.is_somewhere()) {
            by_layer.entry(self.layers[no as usize]).or_default().push((no, member.vector));
        }
        for (layer, mut members) in by_layer {
            self.trees.insert(layer, self.arena.add_tree(&mut members));
        }
        for answer in &mut self.answers {
            answer.lose_ball();
        }
        self.costs.note_return_to_balls();
        self.sweeps_off += 1;
    }

    fn apply_plain_moves(&mut self, moves: &[PlainMove]) {
        self.count_moves(moves.len());
        if self.sweeper.is_some() {
            return self.place_for_sweep(moves);
        }
        for (index, plain) in moves.iter().enumerate() {
            self.prefetch_ahead(|ahead| moves.get(index + ahead).map(|later| (later.layer, later.key)));
            self.move_member(self.numbers[set_of(plain.layer)][plain.key as usize], plain.layer, plain.at);
        }
    }

    /// Moves members while there are no trees. With so little to do for each, their cache misses overlap only if they
    /// are fetched in groups.
    fn place_for_sweep(&mut self, moves: &[PlainMove]) {
        let number = |replica: &Replica, plain: &PlainMove| replica.numbers[set_of(plain.layer)][plain.key as usize];
        let group = |index: usize| moves.iter().skip(index * GROUP).take(GROUP);
        for index in 0..moves.len().div_ceil(GROUP) {
            for plain in group(index + 2) {
                prefetch(&self.numbers[set_of(plain.layer)][plain.key as usize]);
            }
            for plain in group(index + 1) {
                prefetch(&self.arena.members[number(self, plain) as usize]);
            }
            for plain in group(index) {
                self.move_member(number(self, plain), plain.layer, plain.at);
            }
        }
    }

    fn apply_move(&mut self, object: &ReplicaMove) {
        self.count_moves(1);
        let no = self.member_of(object);
        if !object.id.is_empty() {
            self.arena.members[no as usize].id = object.id.clone();
            (self.attrs[no as usize], self.layers[no as usize]) = (object.attrs.clone(), object.layer);
        }
        self.move_member(no, object.layer, object.at);
        if !object.at.is_somewhere() {
            self.arena.members[no as usize] = Member::default();
            self.attrs[no as usize] = Attrs::default();
            self.numbers[set_of(object.layer)][object.key as usize] = ABSENT;
            self.free_members.push(no);
        }
    }

    #[inline(always)]
    fn move_member(&mut self, no: MemberNo, layer: Layer, at: Point) {
        let member = &mut self.arena.members[no as usize];
        let ends = [member.vector, if at.is_somewhere() { vector_of(self.space, at) } else { NOWHERE }];
        let presence = [member.at.is_somewhere(), at.is_somewhere()];
        (member.at, member.vector) = (at, ends[1]);
        match &mut self.sweeper {
            Some(sweeper) => sweeper.buckets.place(no, ends[1]),
            None => self.follow_move(no, layer, ends, presence),
        }
    }

    /// Moves a member in its tree, and tells the answers whose balls it concerns.
    fn follow_move(&mut self, no: MemberNo, layer: Layer, mut ends: [Vector; 2], [was_listed, is_listed]: [bool; 2]) {
        let old_leaf = self.arena.members[no as usize].leaf;
        if was_listed && self.arena.move_within_leaf(no) {
            self.arena.find_answers(old_leaf, ends, |from, to| from | to, &mut self.concerned);
        } else {
            let tree = self.trees.entry(layer).or_insert_with(|| self.arena.add_tree(&mut []));
            let edge_of = |slot: Slot| self.answers[slot as usize].ball_edge();
            if was_listed {
                if self.arena.is_buried(no, edge_of) {
                    ends[0] = NOWHERE;
                } else {
                    self.arena.find_answers(old_leaf, ends, |from, _| from, &mut self.concerned);
                }
                self.arena.unlist(tree, no);
            }
            if is_listed {
                self.arena.list(tree, no);
                if !self.arena.is_buried(no, edge_of) {
                    let new_leaf = self.arena.members[no as usize].leaf;
                    self.arena.find_answers(new_leaf, ends, |from, to| !from & to, &mut self.concerned);
                }
            }
        }
        if is_listed && self.arena.has_too_many_balls(no) {
            self.arena.split_for_balls(self.trees.get_mut(&layer).expect("a member's layer has a tree"), no);
        }

        let view = MemberView { space: self.space, members: &self.arena.members, attrs: &self.attrs };
        for &slot in &self.concerned {
            prefetch_all(&self.answers[slot as usize]);
        }
        for slot in self.concerned.drain(..) {
            let answer = &mut self.answers[slot as usize];
            if !answer.follow(view, no, self.layout.plan.partitions_nearest) {
                self.arena.stamps[slot as usize] = self.arena.stamps[slot as usize].wrapping_add(1);
                self.given_up += 1;
            }
            if !mem::replace(&mut answer.is_listed, true) {
                self.changed.push(slot);
            }
        }
    }

    fn slot_of(&mut self, no: QueryNo, focal: &Id) -> Slot {
        *self.slots.entry((no, focal.clone())).or_insert_with(|| {
            let slot = self.free_slots.pop().unwrap_or_else(|| {
                self.answers.push(Answer::new(AnswerState::default()));
                self.arena.stamps.push(0);
                self.answers.len() as Slot - 1
            });
            self.answers[slot as usize].state.focal = focal.clone();
            slot
        })
    }

    fn move_center(&mut self, center: &KnnCenter) {
        let slot = self.slot_of(center.no, &center.focal);
        self.answers[slot as usize].state.set_center(center);
        self.recenter(slot, center.query.is_some());
        self.costs.centers += 1;
    }

    /// Makes an answer search at the end of the step, around the centre that its state has now.
    fn recenter(&mut self, slot: Slot, has_new_query: bool) {
        let answer = &mut self.answers[slot as usize];
        if let Some((query, _)) = answer.state.query_and_center.as_ref().filter(|_| has_new_query) {
            answer.layers = self.layout.replica_layers(query.filter());
        }
        answer.follow_state(self.space, has_new_query);

        self.arena.stamps[slot as usize] = self.arena.stamps[slot as usize].wrapping_add(1);
        if !mem::replace(&mut answer.is_listed, true) {
            self.changed.push(slot);
        }
    }

    #[inline]
    fn end_step(&mut self, step: usize, publisher: &mut Publisher) {
        let mut changed = mem::take(&mut self.changed);
        if let Some(mut sweeper) = self.sweeper.take() {
            if self.costs.moves > 0 {
                sweeper.is_sorted = false;
                self.list_all_answers(&mut changed);
            }
            let left = Kernels::detect().within(
                #[inline(always)]
                |_| self.sweep(&mut sweeper, &changed, step, publisher),
            );
            if let Some(left) = left {
                self.costs.end_step_with_sweep(self.sizes(), left);
                self.sweeper = Some(sweeper);
            } else {
                self.return_to_balls();
                self.list_all_answers(&mut changed);
            }
        }
        if self.sweeper.is_none() {
            self.evaluate_with_balls(&changed, step, publisher);
            self.costs.end_step_with_balls(self.sizes());
        }
        changed.clear();
        self.changed = changed;
    }

    /// Lists the slots of the answers that are live, or have ended in the open step.
    fn list_all_answers(&self, slots: &mut Vec<Slot>) {
        slots.clear();
        for (slot, answer) in (0..).zip(&self.answers) {
            if answer.question.k > 0 || answer.is_listed {
                slots.push(slot);
            }
        }
    }

    #[inline]
    fn evaluate_with_balls(&mut self, changed: &[Slot], step: usize, publisher: &mut Publisher) {
        for (index, &slot) in changed.iter().enumerate() {
            if let Some(&ahead) = changed.get(index + 2) {
                prefetch_all(&self.answers[ahead as usize]);
            }
            if let Some(&next) = changed.get(index + 1) {
                prefetch_all(self.answers[next as usize].candidates());
                prefetch_all(&self.answers[next as usize].state.list[..]);
            }
            self.evaluate(slot, step, publisher);
        }
    }

    fn evaluate(&mut self, slot: Slot, step: usize, publisher: &mut Publisher) {
        let answer = &mut self.answers[slot as usize];
        if publisher.growth.is_abandoned(answer.state.no) {
            answer.state.query_and_center = None;
            answer.follow_state(self.space, false);
        }
        if answer.needs_search() {
            self.search(slot);
        }
        let answer = &mut self.answers[slot as usize];
        if let Some((state, nearest)) = answer.end_step() {
            let members = nearest.iter().map(|candidate| &self.arena.members[candidate.member as usize]);
            publisher.publish(step, state, members.map(|member| (&member.id, member.at)));
        }
        if answer.state.query_and_center.is_none() {
            let AnswerState { no, focal, .. } = mem::replace(answer, Answer::new(AnswerState::default())).state;
            self.arena.stamps[slot as usize] = self.arena.stamps[slot as usize].wrapping_add(1);
            self.slots.remove(&(no, focal));
            self.free_slots.push(slot);
        }
    }

    /// Gives an answer new candidates, and lists its ball in the leaves that it meets.
    fn search(&mut self, slot: Slot) {
        let answer = &mut self.answers[slot as usize];
        let (center, layers) = (answer.question.center, &answer.layers);
        // An empty layer needs a tree too, to hold the ball.
        let trees: smallvec::SmallVec<[Tree; 2]> = layers
            .iter()
            .map(|&layer| *self.trees.entry(layer).or_insert_with(|| self.arena.add_tree(&mut [])))
            .collect();
        let view = MemberView { space: self.space, members: &self.arena.members, attrs: &self.attrs };
        let mut search = answer.begin_search(view, &self.layers, &mut self.leaves);
        for tree in &trees {
            self.arena.search(self.space, tree, center, &mut search);
        }
        let reach = search.finish();

        let stamp = self.arena.stamps[slot as usize].wrapping_add(1);
        self.arena.stamps[slot as usize] = stamp;
        for &(leaf, _) in &self.leaves {
            self.arena.add_ball(leaf, Ball { center, reach, answer: slot, stamp }, answer.ball_edge());
        }
    }
}
