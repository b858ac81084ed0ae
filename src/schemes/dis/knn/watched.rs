//! Nearest answers whose circles the cells watch. Each is taken through an epoch's steps, and asks the cells for a
//! search when its circle of candidates may no longer hold its whole list.
//!
//! Answers are independent, so each goes as far as it can in a round, and waits only for its own search.

use super::answer::KnnAnswer;
use super::state::{AnswerState, Publisher};
use crate::dssp::{Firing, Outbox, QueryNo, ShardSet};
use crate::geometry::Space;
use crate::model::Id;
use crate::schemes::dis::counting_sort::counting_sort;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::{AnswerAddress, CandidateCircle, KnnCandidate, KnnCenter, KnnInput, KnnRequest};
use hashbrown::HashMap;
use std::{collections::VecDeque, mem, sync::Arc};

/// Bounds the replies of one round, when a million answers begin at once.
const SEARCHES_PER_ROUND: usize = 4096;
/// Where the lists are long, a round has fewer searches, which together ask for about this many objects.
const CANDIDATES_PER_ROUND: usize = 1 << 18;

type Slot = u32;

#[derive(Default)]
struct Entry {
    answer: KnnAnswer,
    /// The shards that watch its circle, or a former one.
    watchers: ShardSet,
    /// Whether it has changed in the open step, and so is in `pending`.
    is_pending: bool,
}

/// An answer on its way through an epoch.
struct AnswerCursor {
    slot: Slot,
    /// The step that it must be evaluated for, if it is in the middle of one.
    step: Option<usize>,
    /// The index of its next centre among those of the epoch.
    next_center: usize,
    tries: u32,
}

/// Where a round's messages go.
struct Outboxes<'a> {
    requests: &'a mut Outbox<KnnRequest>,
    publisher: &'a mut Publisher,
}

pub(super) struct WatchedAnswers {
    space: Space,
    layout: Arc<Layout>,
    slots: HashMap<(QueryNo, Id), Slot>,
    entries: Vec<Entry>,
    free: Vec<Slot>,
    pending: Vec<Slot>,
    /// The epoch's moves of centres, by answer and then in order of time.
    centers: Vec<(Slot, KnnCenter)>,
    /// The answers that need a search, and have yet to ask for it.
    need_search: VecDeque<AnswerCursor>,
    /// The answers that wait for the replies to their search.
    searching: Vec<(AnswerCursor, CandidateCircle)>,
}

/// Sorts updates by answer, and then in order of time. It sorts references, since the updates themselves are large.
fn by_answer(batches: Vec<Vec<KnnCandidate>>, slots: usize) -> Vec<KnnCandidate> {
    let mut all: Vec<&KnnCandidate> = batches.iter().flatten().collect();
    if all.len() < slots / 4 {
        all.sort_by_key(|update| update.slot);
    } else {
        all = counting_sort(&all, slots, |update| update.slot as usize);
    }
    let mut sorted: Vec<KnnCandidate> = all.into_iter().cloned().collect();
    for of_answer in sorted.chunk_by_mut(|a, b| a.slot == b.slot).filter(|of_answer| of_answer.len() > 1) {
        of_answer.sort_by_key(|update| (update.when, update.kind));
    }
    sorted
}

#[inline]
fn take_while<'a>(
    candidate_updates: &mut &'a [KnnCandidate],
    belongs: impl Fn(&KnnCandidate) -> bool,
) -> &'a [KnnCandidate] {
    candidate_updates
        .split_off(..candidate_updates.iter().take_while(|update| belongs(update)).count())
        .unwrap_or_default()
}

impl WatchedAnswers {
    pub fn new(space: Space, layout: Arc<Layout>, states: Vec<AnswerState>) -> WatchedAnswers {
        let slots = states.iter().map(|state| (state.no, state.focal.clone())).zip(0..).collect();
        let pending = (0..states.len() as Slot).collect();
        let entry = |state| Entry { answer: KnnAnswer::new(state), watchers: ShardSet::default(), is_pending: true };
        WatchedAnswers {
            space,
            layout,
            slots,
            entries: states.into_iter().map(entry).collect(),
            free: Vec::new(),
            pending,
            centers: Vec::new(),
            need_search: VecDeque::new(),
            searching: Vec::new(),
        }
    }

    pub fn take_states(&mut self) -> Vec<AnswerState> {
        self.slots.drain().map(|(_, slot)| mem::take(&mut self.entries[slot as usize].answer.state)).collect()
    }

    pub fn fire(&mut self, firing: &mut Firing, requests: &mut Outbox<KnnRequest>, publisher: &mut Publisher) {
        let out = &mut Outboxes { requests, publisher };
        let candidate_updates = by_answer(firing.take(), self.entries.len());
        let closed = firing.timeline.closed;
        if firing.round.number == 0 {
            self.begin_epoch(out, firing.take_joined(), &candidate_updates, closed);
        } else {
            self.resume(out, &candidate_updates, closed);
        }
        let mut candidates = 0;
        while self.searching.len() < SEARCHES_PER_ROUND
            && candidates < CANDIDATES_PER_ROUND
            && let Some(cursor) = self.need_search.pop_front()
        {
            if out.publisher.growth.is_abandoned(self.entries[cursor.slot as usize].answer.state.no) {
                self.advance(out, cursor, &[], closed);
            } else {
                candidates += self.search(out, cursor);
                firing.request_round();
            }
        }
    }

    fn slot_of(&mut self, center: &KnnCenter) -> Slot {
        *self.slots.entry((center.no, center.focal.clone())).or_insert_with(|| {
            let slot = self.free.pop().unwrap_or(self.entries.len() as Slot);
            self.entries.resize_with(self.entries.len().max(slot as usize + 1), Entry::default);
            self.entries[slot as usize].answer.state.focal = center.focal.clone();
            slot
        })
    }

    /// Starts every answer that has news, or was left in the middle of a step that ends now.
    fn begin_epoch(
        &mut self,
        out: &mut Outboxes,
        inputs: Vec<KnnInput>,
        mut candidate_updates: &[KnnCandidate],
        closed: usize,
    ) {
        self.centers.clear();
        for input in inputs {
            let KnnInput::Center(center) = input else { unreachable!("only replicas are told of moves") };
            let slot = self.slot_of(&center);
            self.centers.push((slot, center));
        }
        self.centers.sort_by_key(|(slot, center_move)| (*slot, center_move.when));
        let mut waiting = if closed > 0 { mem::take(&mut self.pending) } else { Vec::new() };
        waiting.sort_unstable();
        let (mut waiting, mut next_center) = (waiting.into_iter().peekable(), 0);
        loop {
            let heads = [
                self.centers.get(next_center).map(|center_move| center_move.0),
                candidate_updates.first().map(|s| s.slot),
                waiting.peek().copied(),
            ];
            let Some(slot) = heads.into_iter().flatten().min() else { break };
            let step = waiting.next_if_eq(&slot).map(|_| 0);
            self.entries[slot as usize].is_pending &= step.is_none();
            let cursor = AnswerCursor { slot, step, next_center, tries: 0 };
            next_center += self.centers[next_center..].iter().take_while(|center_move| center_move.0 == slot).count();
            let own = take_while(&mut candidate_updates, |update| update.slot == slot);
            if let Some(next) = candidate_updates.first() {
                self.entries[next.slot as usize].answer.prefetch();
            }
            self.advance(out, cursor, own, closed);
        }
    }

    /// Goes on with the answers whose search has been answered.
    fn resume(&mut self, out: &mut Outboxes, mut candidate_updates: &[KnnCandidate], closed: usize) {
        let (mut searching, mut replies) = (mem::take(&mut self.searching), Vec::new());
        searching.sort_unstable_by_key(|(cursor, _)| cursor.slot);
        for (cursor, circle) in searching {
            replies.clear();
            replies.extend_from_slice(take_while(&mut candidate_updates, |update| update.slot == cursor.slot));
            self.entries[cursor.slot as usize].answer.take_search_results(self.space, circle, &mut replies);
            self.advance(out, cursor, &replies, closed);
        }
    }

    /// Takes an answer from step to step, until it needs a search or has no more updates.
    #[inline]
    fn advance(
        &mut self,
        out: &mut Outboxes,
        mut cursor: AnswerCursor,
        mut candidate_updates: &[KnnCandidate],
        closed: usize,
    ) {
        let slot = cursor.slot;
        let entry = &mut self.entries[slot as usize];
        loop {
            let center_move = |index: usize| {
                self.centers.get(index).filter(|center_move| center_move.0 == slot).map(|center_move| &center_move.1)
            };
            let news = [
                center_move(cursor.next_center).map(|center_move| center_move.when),
                candidate_updates.first().map(|update| update.when),
            ];
            let Some(step) = cursor.step.take().or(news.into_iter().flatten().min().map(|when| when.step())) else {
                break;
            };
            while let Some(center_move) =
                center_move(cursor.next_center).filter(|center_move| center_move.when.step() == step)
            {
                entry.answer.set_center(center_move);
                cursor.next_center += 1;
            }
            entry.answer.observe(self.space, take_while(&mut candidate_updates, |update| update.when.step() == step));
            if step == closed {
                if !mem::replace(&mut entry.is_pending, true) {
                    self.pending.push(slot);
                }
                break;
            }
            if out.publisher.growth.is_abandoned(entry.answer.state.no) {
                entry.answer.state.query_and_center = None;
            }
            if !entry.answer.evaluate(self.space, step, out.publisher) {
                return self.need_search.push_back(AnswerCursor { step: Some(step), ..cursor });
            }
        }
        if cursor.tries > 0 || entry.answer.circle().is_none() {
            self.rewatch(out, slot);
        }
    }

    fn shards_of(&self, circle: &CandidateCircle) -> ShardSet {
        self.layout.shards_near(&self.layout.cell_layers(circle.query.filter()), &circle.shape(self.space).bounds())
    }

    /// Gives how many objects it asks for.
    fn search(&mut self, out: &mut Outboxes, cursor: AnswerCursor) -> usize {
        let entry = &mut self.entries[cursor.slot as usize];
        let (circle, count) = entry.answer.search(self.space, cursor.tries);
        let (from, step) =
            (AnswerAddress { hash: entry.answer.state.hash, slot: cursor.slot }, cursor.step.unwrap_or_default());
        out.requests
            .multicast(self.shards_of(&circle), KnnRequest::Search { from, circle: circle.clone(), count, step });
        self.searching.push((AnswerCursor { tries: cursor.tries + 1, ..cursor }, circle));
        count
    }

    /// Tells the cells which circle an answer has at the end of the epoch, and forgets one that has ended.
    fn rewatch(&mut self, out: &mut Outboxes, slot: Slot) {
        let entry = &self.entries[slot as usize];
        let (from, mut watchers) = (AnswerAddress { hash: entry.answer.state.hash, slot }, ShardSet::default());
        if let Some(circle) = entry.answer.circle() {
            watchers = self.shards_of(circle);
            out.requests
                .multicast(watchers, KnnRequest::Watch { from, circle: circle.clone(), budget: entry.answer.budget() });
        }
        let entry = &mut self.entries[slot as usize];
        out.requests
            .multicast(mem::replace(&mut entry.watchers, watchers).without(watchers), KnnRequest::Unwatch { from });
        if entry.answer.state.query_and_center.is_none() && !entry.is_pending {
            let AnswerState { no, focal, .. } = mem::take(entry).answer.state;
            self.slots.remove(&(no, focal));
            self.free.push(slot);
        }
    }
}
