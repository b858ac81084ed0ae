//! QueryPE, the last PE of every scheme: it nets each step's signed changes into events.
//!
//! It keeps no list of members. An object entered exactly if its changes add up to +1.

mod extras;
mod holders;
mod inbox;
mod lists;
mod messages;
mod netting;
mod stays;
mod timers;

pub(crate) use messages::{AnswerOverflow, AttrNotice, ExitCause, LevelChange, ListPart, Notice, Passage, Ranking};
pub(crate) use messages::{Sighting, answer_hash, shards_of_new_queries};

use crate::dssp::{
    AnyPe, EventSections, Firing, Message, NoParams, Outbox, PartitionKey, Pe, PeKind, QueryChange, QueryNo, Role,
    params,
};
use crate::dssp::{MemberLimits, PIECE, Rank, ShardSetup, State, StateCommand, StayState, Timeline, shard_of};
use crate::geometry::{Point, prefetch, prefetch_all};
use crate::model::{CompiledQuery, EventKind, EventRow, Id, Reason, Span, Time};
use crate::schemes::counters::SWITCHES;
use crate::schemes::id_table::Slot;
use extras::KnownAttrs;
use hashbrown::{HashMap, HashSet};
use inbox::{Inbox, Pages, Parts, SortKey};
use lists::MergedLists;
use stays::{Fired, Stays};
use std::{mem, sync::Arc};

pub(super) static QUERY: PeKind = PeKind {
    name: "query",
    role: Role::Server,
    keys: &[PartitionKey::QUERY],
    needs: &[LevelChange::STREAM, Notice::STREAM],
    accepts: &[Ranking::STREAM],
    gives: &[EventSections::STREAM],
    honours: &[],
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| AnyPe::new(QueryPe::new(setup))))
    },
};

/// A step with this many changes on one shard is netted in [`Parts`].
const LARGE_STEP: usize = 1 << 15;
/// How many changes ahead are prefetched.
const AHEAD: usize = 8;
/// Exits and enters go out in pieces of this many, each of which fits where a batch of changes has been.
const EVENT_PIECE: usize = PIECE * size_of::<LevelChange>() / size_of::<EventRow>();

/// The sections of a moment's events, in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Exits,
    Closings,
    Enters,
    Openings,
    Dwells,
    Lists,
    Crossings,
}

/// What has events in a step, in order.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// The timers that the clock has passed since the last step.
    Between,
    /// The timers that late reports take their objects past.
    CatchUp,
    Records,
}

/// The changes of one moment are netted together.
#[derive(Clone, Copy)]
struct Moment {
    step: usize,
    pass: Pass,
    /// The clock, but the objects' own time while they catch up.
    time: Time,
}

impl Moment {
    #[inline]
    fn rank(self, phase: Phase) -> Rank {
        Rank { step: self.step as u32, pass: self.pass as u8, moment: self.time.micros(), phase: phase as u8 }
    }
}

/// The queries whose answers may be this shard's, by number. They outlive their ends, for the exits of that step.
#[derive(Default)]
struct KnownQueries {
    queries: Vec<Option<Arc<CompiledQuery>>>,
    ended: HashSet<QueryNo>,
    /// Those that the step at hand has given other timers. Each object in their shapes has left and entered.
    retimed: HashSet<QueryNo>,
}

impl KnownQueries {
    #[inline]
    fn is_retimed(&self, no: QueryNo) -> bool {
        !self.retimed.is_empty() && self.retimed.contains(&no)
    }

    /// Whether a query has range answers with a focal object, or without; `None` if it has no range answers now.
    #[inline]
    fn is_per_focal(&self, no: QueryNo) -> Option<bool> {
        (!self.ended.contains(&no) && !self[no].is_nearest()).then(|| self[no].options().each.is_some())
    }
}

impl std::ops::Index<QueryNo> for KnownQueries {
    type Output = CompiledQuery;

    #[inline]
    fn index(&self, no: QueryNo) -> &CompiledQuery {
        self.queries[no as usize].as_deref().expect("a shard knows the queries of its answers")
    }
}

struct QueryPe {
    shard: usize,
    shards: usize,
    queries: KnownQueries,
    stays: Stays,
    lists: MergedLists,
    attrs: KnownAttrs,
    /// Whether the PEs before it may give up on a query, whose changes then no longer add up.
    may_be_abandoned: bool,
    inbox: Inbox,
    first_step: Parts,
    large_step: usize,
    /// Between epochs it has those of the step that has not ended.
    notices: Vec<Notice>,
    /// Room to work in: the sightings that wait for timers, each as its holder and its place, and the events of timers.
    late_sightings: Vec<(Slot, usize)>,
    fired: Vec<Fired>,
    /// Why objects are gone, or answers have ended, in the step at hand.
    reasons: HashMap<(Option<QueryNo>, Id), Reason>,
    /// The objects that have touched a fence in the step at hand, less those that have been found to exit it.
    passages: HashMap<(QueryNo, Id), (Point, Span)>,
    /// All events but the enters, which are found along with the exits and come after them.
    others: EventSections,
    enters: EventSections,
    events: Outbox<EventSections>,
}

/// An epoch's messages and changes of query, each sorted by step, from which the steps are taken in turn.
struct Unread<'a> {
    keys: &'a mut [SortKey],
    notices: &'a mut [Notice],
    rankings: &'a mut [Ranking],
    queries: &'a [QueryChange],
}

impl Unread<'_> {
    /// The first step that any of them has; `limit`, if none comes before that.
    #[inline]
    fn next_step(&self, limit: usize) -> usize {
        let heads = [
            self.keys.first().map(|key| key.step()),
            self.notices.first().map(|notice| notice.when().step()),
            self.rankings.first().map(|ranking| ranking.step),
            self.queries.first().map(|change| change.step),
        ];
        heads.into_iter().flatten().fold(limit, usize::min)
    }
}

impl Pe for QueryPe {
    fn fire(&mut self, firing: &mut Firing) {
        let timeline = firing.timeline;
        self.may_be_abandoned = timeline.limits.members.is_some();
        for batch in firing.take() {
            self.inbox.add(batch);
        }
        for mut batch in firing.take() {
            self.notices.append(&mut batch);
        }
        self.first_step.fill_from(&mut self.inbox, self.large_step, self.shards);
        if timeline.closed == 0 {
            return;
        }
        if !self.first_step.0.is_empty() {
            firing.counters.add(SWITCHES, "step netted in parts", 1);
        }
        let inbox = mem::take(&mut self.inbox);
        let (mut keys, changes) = inbox.sorted();
        self.others.events.reserve(keys.len().min(EVENT_PIECE));
        self.enters.events.reserve(keys.len().min(EVENT_PIECE));
        let mut notices = mem::take(&mut self.notices);
        // Within a moment they keep the order of their sender, whose last sighting of an object is the one that holds.
        notices.sort_by_key(|notice| notice.when().moment());
        let mut rankings: Vec<Ranking> = firing.take_joined();
        rankings.sort_unstable_by_key(|ranking| ranking.step);

        let mut unread =
            Unread { keys: &mut keys, notices: &mut notices, rankings: &mut rankings, queries: timeline.changes };
        let mut step = 0;
        while step < timeline.closed {
            self.take_step(timeline, step, &mut unread, &changes, firing.state);
            step = self.next_step_with_work(timeline, step, unread.next_step(timeline.closed));
        }
        self.inbox = inbox.carry(timeline.closed);
        notices.drain(..notices.partition_point(|notice| notice.when().step() < timeline.closed));
        notices.iter_mut().for_each(Notice::carry);
        self.notices = notices;
        self.check_waiting_stays(firing);
        self.events.push(self.shard, mem::take(&mut self.others));
        self.events.push(self.shard, mem::take(&mut self.enters));
        firing.send(&mut self.events);
    }
}

#[inline]
fn split_front<'a, T>(items: &mut &'a mut [T], belongs: impl Fn(&T) -> bool) -> &'a mut [T] {
    let count = items.iter().take_while(|item| belongs(item)).count();
    items.split_off_mut(..count).unwrap_or_default()
}

impl QueryPe {
    fn new(setup @ &ShardSetup { shard, shards, .. }: &ShardSetup) -> QueryPe {
        QueryPe {
            shard,
            shards,
            queries: KnownQueries::default(),
            stays: Stays::default(),
            lists: MergedLists::default(),
            attrs: KnownAttrs::default(),
            may_be_abandoned: false,
            inbox: Inbox::default(),
            first_step: Parts::default(),
            large_step: if setup.settings.random_plans.is_some() { 8 } else { LARGE_STEP },
            notices: Vec::new(),
            late_sightings: Vec::new(),
            fired: Vec::new(),
            reasons: HashMap::new(),
            passages: HashMap::new(),
            enters: EventSections::default(),
            others: EventSections::default(),
            events: setup.outbox(),
        }
    }

    /// Makes the events of one step, and of the timers before it.
    #[inline(always)]
    fn take_step(&mut self, timeline: Timeline, step: usize, unread: &mut Unread, changes: &Pages, state: &mut State) {
        let clock = timeline.steps[step].clock;
        let mut notices = split_front(&mut unread.notices, |notice| notice.when().step() == step);
        let mut keys = split_front(&mut unread.keys, |key| key.step() == step);
        let mut of_timers = split_front(&mut keys, |key| key.is_timer());
        if !of_timers.is_empty() || !notices.is_empty() || self.stays.next_due() < clock {
            timers::sort_by_moment(of_timers, changes);
            if let Some(last) = timeline.clock_before(step) {
                self.pass_time(step, [last, clock], &mut of_timers, &mut notices, changes);
            }
            self.catch_up(step, clock, of_timers, [notices, unread.notices], changes);
            self.take_notices(notices);
        }

        let moment = Moment { step, pass: Pass::Records, time: clock };
        // Events tell nothing of a fence but its id and its options.
        let changed = QueryChange::take_step(&mut unread.queries, step);
        for change in changed.iter().filter(|change| !change.is_plain_move()) {
            self.follow_change(change);
        }
        for &ahead in unread.keys.iter().skip(AHEAD).take(keys.len().min(AHEAD)) {
            if let Some(later_step) = timeline.steps.get(ahead.step()) {
                prefetch(later_step);
            }
            prefetch_all(changes.get(ahead));
        }
        if step == 0 {
            for part in mem::take(&mut self.first_step).0 {
                let (mut keys, changes) = part.sorted();
                self.net_changes(moment, &mut keys, &changes);
            }
        }
        if !keys.is_empty() {
            self.net_changes(moment, keys, changes);
        }
        for ended in changed.iter().filter(|change| change.new.is_none()) {
            self.stays.forget(ended.no);
        }
        if let Some(command) = timeline.command {
            self.run_command(command, clock, state);
        }
        self.fire_timers(moment);
        self.push_lists(moment, split_front(&mut unread.rankings, |ranking| ranking.step == step));
        if !self.passages.is_empty() {
            self.push_crossings(moment);
        }
        self.end_moment();
        // A restore brings the objects first, and in later steps the stays of those that a margin holds.
        if timeline.command.is_none() {
            self.stays.holders.drop_idle();
        }
    }

    fn take_notices(&mut self, notices: &mut [Notice]) {
        for notice in notices {
            match notice {
                Notice::Exit(ExitCause { no, id, reason, .. }) => {
                    if no.is_none() {
                        self.stays.holders.note_gone(id);
                    }
                    self.reasons.insert((*no, mem::take(id)), *reason);
                }
                Notice::Attrs(notice) => self.attrs.update(notice),
                Notice::Passage(Passage { no, object, at, lag, .. }) => {
                    self.passages.insert((*no, mem::take(object)), (*at, *lag));
                }
                Notice::Sighting(_) => {}
            }
        }
    }

    #[inline(always)]
    fn end_moment(&mut self) {
        // The maps are replaced, since clearing one takes time by its capacity, which the largest step has set.
        if !self.reasons.is_empty() {
            self.reasons = HashMap::new();
        }
        if !self.queries.retimed.is_empty() {
            self.queries.retimed = HashSet::new();
        }
        self.attrs.end_step();
    }

    /// The objects that wait in closed fences are in no answer, so nobody else could hold them to the limit on members.
    fn check_waiting_stays(&mut self, firing: &mut Firing) {
        if let Some(no) = self.stays.last_to_wait.take()
            && let Some(MemberLimits { one_answer, all_answers }) = firing.timeline.limits.members
            && self.stays.waiting > one_answer.max(all_answers / self.shards)
        {
            firing.emit(vec![AnswerOverflow(self.queries[no].id.clone())]);
        }
    }

    /// In a feed each record is a step, and most change nothing. This skips to `next_busy`, the next step that has
    /// messages, unless a timer is due before that.
    #[inline(always)]
    fn next_step_with_work(&self, timeline: Timeline, step: usize, next_busy: usize) -> usize {
        let due = self.stays.next_due();
        let idle = &timeline.steps[step + 1..next_busy];
        if due < Time::NEVER && idle.last().is_some_and(|last| last.clock >= due) {
            return step + 1 + idle.partition_point(|later| later.clock < due);
        }
        next_busy
    }

    fn follow_change(&mut self, QueryChange { no, old, new, .. }: &QueryChange) {
        let (no, KnownQueries { queries, ended, retimed }) = (*no as usize, &mut self.queries);
        let may_be_own = |query: &CompiledQuery| {
            query.options().each.is_some() || shard_of(answer_hash(query.hash, Id::EMPTY), self.shards) == self.shard
        };
        if queries.get(no).is_none_or(Option::is_none) && !new.as_deref().is_some_and(may_be_own) {
            return;
        }
        queries.resize(queries.len().max(no + 1), None);
        if old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| !old.keeps_stays_like(new)) {
            retimed.insert(no as QueryNo);
        }
        if new.is_some() {
            queries[no].clone_from(new);
            ended.remove(&(no as QueryNo));
        } else {
            ended.insert(no as QueryNo);
        }
    }

    fn run_command(&mut self, command: &StateCommand, clock: Time, found: &mut State) {
        match command {
            StateCommand::Save => found.stays.extend(self.stays.details(clock).map(|(no, focal, object, detail)| {
                let query = self.queries[no].id.clone();
                StayState { query, focal: focal.clone(), object: object.clone(), detail }
            })),
            StateCommand::ShiftClock(by) if *by < Span::ZERO => self.stays.follow_clock_back(clock, *by, &self.queries),
            StateCommand::Restore(state) if state.stays.is_empty() => {}
            StateCommand::Restore(state) => {
                let known = self.queries.queries.iter().zip(0..);
                let numbers: HashMap<&Id, QueryNo> =
                    known.filter_map(|(known, no)| Some((&known.as_ref()?.id, no))).collect();
                for StayState { query, focal, object, detail } in &state.stays {
                    let Some(&no) = numbers.get(query) else { continue };
                    let query = &self.queries[no];
                    if shard_of(answer_hash(query.hash, focal), self.shards) == self.shard
                        && let Some(outcome) = self.stays.restore((no, focal, object), *detail, query, clock)
                    {
                        let (hash, focal, object) = (answer_hash(query.hash, focal), focal.clone(), object.clone());
                        self.fired.push(Fired { no, hash, focal, object, at: Point::NOWHERE, outcome });
                    }
                }
            }
            StateCommand::ShiftClock(_)
            | StateCommand::Find(_)
            | StateCommand::Sample { .. }
            | StateCommand::Forget(_)
            | StateCommand::Share
            | StateCommand::Adopt(_) => {}
        }
    }

    /// A passage is a crossing unless its object was a member before the step. Such a one has left, or lingers.
    fn push_crossings(&mut self, moment: Moment) {
        let mut crossings = Vec::with_capacity(self.passages.len());
        for ((no, object), at) in mem::take(&mut self.passages) {
            if !self.stays.is_lingering(no, &object) {
                crossings.push((answer_hash(self.queries[no].hash, Id::EMPTY), no, object, at));
            }
        }
        let query_id = |no: QueryNo| &self.queries[no].id;
        crossings
            .sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| (query_id(a.1), &a.2).cmp(&(query_id(b.1), &b.2))));
        for (_, no, object, (at, lag)) in crossings {
            let (query, t) = (&self.queries[no], moment.time.minus(lag));
            self.others.events.push(EventRow::new(t, EventKind::Cross, query.id.clone(), Id::default(), object, at));
            self.attrs.add_to_last(&mut self.others.events, query);
        }
        self.others.end_section(moment.rank(Phase::Crossings));
    }

    #[inline]
    fn push_lists(&mut self, moment: Moment, rankings: &mut [Ranking]) {
        if rankings.is_empty() {
            return;
        }
        let query = |ranking: &Ranking| &self.queries[ranking.no].id;
        rankings
            .sort_unstable_by(|a, b| a.hash.cmp(&b.hash).then_with(|| (query(a), &a.focal).cmp(&(query(b), &b.focal))));
        let mut rest = rankings;
        while let Some(first) = rest.first() {
            let (no, focal) = (first.no, first.focal.clone());
            let of_answer = split_front(&mut rest, |ranking| ranking.no == no && ranking.focal == focal);
            if let Some(ahead) = rest.get(2) {
                self.queries[ahead.no].prefetch_id();
                prefetch_all(&ahead.objects[..]);
            }
            let query = &self.queries[no];
            if let Some(objects) = self.lists.merge(of_answer, || query.options().k.unwrap_or(0) as usize) {
                self.others.events.push_nearest(moment.time, query.id.clone(), focal, &objects);
                self.attrs.add_to_last(&mut self.others.events, query);
            }
        }
        self.others.end_section(moment.rank(Phase::Lists));
    }
}
