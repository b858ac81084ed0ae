//! NearestPE, keyed by query: takes each nearest answer through an epoch's steps, and asks the cells when
//! its circle runs short.
//!
//! Answers are independent, so each goes as far as it can in a round, and waits only for its own search.

use super::answer::{Answer, Outcome};
use super::layout::Layout;
use super::messages::{Address, Aim, Circle, Request, Sighting};
use super::schedule::counting_sort;
use crate::dssp::{Key, Kind, Message, NoParams, Outlet, Pe, QueryNo, Role, Setup, Shards, Turn, params};
use crate::geometry::Space;
use crate::model::{Feature, Id};
use crate::schemes::query::Ranking;
use hashbrown::HashMap;
use std::{collections::VecDeque, mem, sync::Arc};

/// Bounds the replies of one round, when a million answers begin at once.
const SEARCHES_PER_ROUND: usize = 4096;

pub(in crate::schemes) static NEAREST: Kind = Kind {
    name: "nearest",
    role: Role::Server,
    keys: &[Key::Query],
    needs: &[<Arc<Layout>>::STREAM, Aim::STREAM, Sighting::STREAM],
    accepts: &[],
    gives: &[Request::STREAM, Ranking::STREAM],
    honours: &[Feature::Nearest, Feature::MovingNearest],
    wakes: |epoch| epoch.has_nearest,
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| Box::new(NearestPe::new(setup))))
    },
};

type Slot = u32;

#[derive(Default)]
struct Entry {
    answer: Answer,
    no: QueryNo,
    hash: u32,
    focal: Id,
    /// The shards that watch its circle, or a former one.
    watchers: Shards,
    /// Whether it has changed in the open step, and so is in `unsettled`.
    is_unsettled: bool,
}

/// An answer on its way through an epoch.
struct Journey {
    slot: Slot,
    /// The step that it must be settled for, if it is in the middle of one.
    step: Option<usize>,
    /// Where its next aim is in the epoch's.
    next_aim: usize,
    tries: u32,
}

struct NearestPe {
    space: Space,
    layout: Arc<Layout>,
    slots: HashMap<(QueryNo, Id), Slot>,
    entries: Vec<Entry>,
    free: Vec<Slot>,
    unsettled: Vec<Slot>,
    /// The epoch's, by answer and then in order.
    aims: Vec<(Slot, Aim)>,
    /// Answers that have run short, and those among them whose search is out.
    short: VecDeque<Journey>,
    searching: Vec<(Journey, Circle)>,
    requests: Outlet<Request>,
    rankings: Outlet<Ranking>,
}

impl Pe for NearestPe {
    fn fire(&mut self, turn: &mut Turn) {
        let (sightings, closed) = (by_answer(turn.take(), self.entries.len()), turn.epoch.closed);
        if turn.round == 0 {
            self.follow_layout(turn.take_joined().pop());
            self.set_out(turn.take_joined(), &sightings, closed);
        } else {
            self.resume(&sightings, closed);
        }
        while self.searching.len() < SEARCHES_PER_ROUND
            && let Some(journey) = self.short.pop_front()
        {
            self.search(journey);
            turn.again();
        }
        turn.send(&mut self.requests);
        turn.send(&mut self.rankings);
    }
}

/// Sorted by answer, and then in order. References are sorted, since the sightings themselves are large.
fn by_answer(batches: Vec<Vec<Sighting>>, slots: usize) -> Vec<Sighting> {
    let mut all: Vec<&Sighting> = batches.iter().flatten().collect();
    if all.len() < slots / 4 {
        all.sort_by_key(|sighting| sighting.slot);
    } else {
        all = counting_sort(all, slots, |sighting| sighting.slot as usize);
    }
    let mut sorted: Vec<Sighting> = all.into_iter().cloned().collect();
    for of_answer in sorted.chunk_by_mut(|a, b| a.slot == b.slot).filter(|of_answer| of_answer.len() > 1) {
        of_answer.sort_by_key(|sighting| (sighting.when, sighting.kind));
    }
    sorted
}

#[inline]
fn take_while<'a>(sightings: &mut &'a [Sighting], belongs: impl Fn(&Sighting) -> bool) -> &'a [Sighting] {
    sightings.split_off(..sightings.iter().take_while(|sighting| belongs(sighting)).count()).unwrap_or_default()
}

impl NearestPe {
    fn new(setup @ &Setup { settings, shards, keys, .. }: &Setup) -> NearestPe {
        let (slots, entries, free, unsettled, aims, short, searching) = Default::default();
        let (space, layout) = (settings.space, Arc::new(Layout::initial(keys, shards)));
        let (requests, rankings) = (setup.outlet(), setup.outlet());
        NearestPe { space, layout, slots, entries, free, unsettled, aims, short, searching, requests, rankings }
    }

    /// Under a new layout the cells have dropped every circle.
    fn follow_layout(&mut self, layout: Option<Arc<Layout>>) {
        let Some(layout) = layout.filter(|new| new.version != self.layout.version) else { return };
        self.layout = layout;
        self.unsettled = self.slots.values().copied().collect();
        for &slot in &self.unsettled {
            let entry = &mut self.entries[slot as usize];
            entry.answer.lose_circle();
            (entry.watchers, entry.is_unsettled) = (Shards::default(), true);
        }
    }

    fn slot_of(&mut self, aim: &Aim) -> Slot {
        let slot = *self.slots.entry((aim.no, aim.focal.clone())).or_insert_with(|| {
            let slot = self.free.pop().unwrap_or(self.entries.len() as Slot);
            self.entries.resize_with(self.entries.len().max(slot as usize + 1), Entry::default);
            slot
        });
        // An answer that ended in the last epoch may still be here, under a number that another query now has.
        let entry = &mut self.entries[slot as usize];
        (entry.no, entry.hash, entry.focal) = (aim.no, aim.hash, aim.focal.clone());
        slot
    }

    /// Starts every answer that has news, or was left in the middle of a step that ends now.
    fn set_out(&mut self, aims: Vec<Aim>, mut sightings: &[Sighting], closed: usize) {
        self.aims = aims.into_iter().map(|aim| (self.slot_of(&aim), aim)).collect();
        self.aims.sort_by_key(|(slot, aim)| (*slot, aim.when));
        let mut waiting = if closed > 0 { mem::take(&mut self.unsettled) } else { Vec::new() };
        waiting.sort_unstable();
        let (mut waiting, mut next_aim) = (waiting.into_iter().peekable(), 0);
        loop {
            let heads =
                [self.aims.get(next_aim).map(|aim| aim.0), sightings.first().map(|s| s.slot), waiting.peek().copied()];
            let Some(slot) = heads.into_iter().flatten().min() else { break };
            let step = waiting.next_if_eq(&slot).map(|_| 0);
            self.entries[slot as usize].is_unsettled &= step.is_none();
            let journey = Journey { slot, step, next_aim, tries: 0 };
            next_aim += self.aims[next_aim..].iter().take_while(|aim| aim.0 == slot).count();
            let own = take_while(&mut sightings, |sighting| sighting.slot == slot);
            sightings.first().inspect(|next| self.entries[next.slot as usize].answer.prefetch());
            self.travel(journey, own, closed);
        }
    }

    /// Goes on with the answers whose search has been answered.
    fn resume(&mut self, mut sightings: &[Sighting], closed: usize) {
        let (mut searching, mut replies) = (mem::take(&mut self.searching), Vec::new());
        searching.sort_unstable_by_key(|(journey, _)| journey.slot);
        for (journey, circle) in searching {
            replies.clear();
            replies.extend_from_slice(take_while(&mut sightings, |sighting| sighting.slot == journey.slot));
            self.entries[journey.slot as usize].answer.adopt(self.space, circle, &mut replies);
            self.travel(journey, &replies, closed);
        }
    }

    /// Takes an answer from step to step, until it runs short or has no more news.
    #[inline]
    fn travel(&mut self, mut journey: Journey, mut sightings: &[Sighting], closed: usize) {
        let slot = journey.slot;
        let entry = &mut self.entries[slot as usize];
        loop {
            let aim = |index: usize| self.aims.get(index).filter(|aim| aim.0 == slot).map(|aim| &aim.1);
            let news = [aim(journey.next_aim).map(|aim| aim.when), sightings.first().map(|sighting| sighting.when)];
            let Some(step) = journey.step.take().or(news.into_iter().flatten().min().map(|when| when.step())) else {
                break;
            };
            while let Some(aim) = aim(journey.next_aim).filter(|aim| aim.when.step() == step) {
                entry.answer.aim(aim.at, aim.query.clone());
                journey.next_aim += 1;
            }
            entry.answer.observe(self.space, take_while(&mut sightings, |sighting| sighting.when.step() == step));
            if step == closed {
                if !mem::replace(&mut entry.is_unsettled, true) {
                    self.unsettled.push(slot);
                }
                break;
            }
            match entry.answer.settle(self.space) {
                Outcome::Same => {}
                Outcome::Changed(list) => {
                    let (no, hash, focal) = (entry.no, entry.hash, entry.focal.clone());
                    self.rankings.route(hash, Ranking { step, no, hash, focal, objects: list.to_vec() });
                }
                Outcome::Short => return self.short.push_back(Journey { step: Some(step), ..journey }),
            }
        }
        if journey.tries > 0 || entry.answer.circle().is_none() {
            self.rewatch(slot);
        }
    }

    fn shards_of(&self, circle: &Circle) -> Shards {
        self.layout
            .shards_near(&self.layout.layers_of_filter(circle.query.filter()), &circle.shape(self.space).bounds())
    }

    fn search(&mut self, journey: Journey) {
        let entry = &mut self.entries[journey.slot as usize];
        let (circle, count) = entry.answer.search(self.space, &entry.focal, journey.tries);
        let (from, step) = (Address { hash: entry.hash, slot: journey.slot }, journey.step.unwrap_or_default());
        self.requests.multicast(self.shards_of(&circle), Request::Search { from, circle: circle.clone(), count, step });
        self.searching.push((Journey { tries: journey.tries + 1, ..journey }, circle));
    }

    /// Tells the cells which circle an answer has at the end of the epoch, and forgets one that has ended.
    fn rewatch(&mut self, slot: Slot) {
        let entry = &self.entries[slot as usize];
        let (from, mut watchers) = (Address { hash: entry.hash, slot }, Shards::default());
        if let Some(circle) = entry.answer.circle() {
            watchers = self.shards_of(circle);
            self.requests
                .multicast(watchers, Request::Watch { from, circle: circle.clone(), budget: entry.answer.budget() });
        }
        let entry = &mut self.entries[slot as usize];
        self.requests
            .multicast(mem::replace(&mut entry.watchers, watchers).without(watchers), Request::Unwatch { from });
        if !entry.answer.is_live() && !entry.is_unsettled {
            let Entry { no, focal, .. } = mem::take(entry);
            self.slots.remove(&(no, focal));
            self.free.push(slot);
        }
    }
}
