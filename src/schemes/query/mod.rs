//! QueryPE, the last PE of every scheme: it nets each step's signed changes into events.
//!
//! It keeps no list of members. An object entered exactly if its changes add up to +1.

mod inbox;
mod messages;
mod stays;

pub(crate) use messages::{Change, Notice, Ranking, answer_hash};

use crate::dssp::{EventSections, Key, Kind, Message, NoParams, Outlet, Pe, QueryChange, QueryNo, Role, Turn, params};
use crate::dssp::{Setup, State, StateCommand, StayState, shard_of};
use crate::geometry::{Point, prefetch, prefetch_all};
use crate::model::{EventKind, EventRow, Focus, Form, Id, Reason, Span, Time};
use hashbrown::HashMap;
use inbox::{Inbox, Pages, SortKey};
use messages::Delta;
use stays::Stays;
use std::mem;

pub(super) static QUERY: Kind = Kind {
    name: "query",
    role: Role::Server,
    keys: &[Key::Query],
    needs: &[Change::STREAM, Notice::STREAM],
    accepts: &[Ranking::STREAM],
    gives: &[EventSections::STREAM],
    honours: &[],
    wakes: |_| true,
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| Box::new(QueryPe::new(setup))))
    },
};

/// How many changes ahead are prefetched.
const AHEAD: usize = 8;

/// The sections of a step's events, in order.
enum Phase {
    Exits,
    Enters,
    Dwells,
    Lists,
}

/// What events need to know of a query. It outlives the query, for the exits at its end.
#[derive(Clone, Default)]
struct Known {
    id: Id,
    hash: u64,
    dwell: Option<Span>,
    /// Whether its range answers have a focal; `None` if it has no range answers now.
    per_focal: Option<bool>,
}

struct QueryPe {
    shard: usize,
    shards: usize,
    queries: Vec<Known>,
    stays: Stays,
    inbox: Inbox,
    /// Why objects are gone, or answers have ended, in the step at hand.
    reasons: HashMap<(Option<QueryNo>, Id), Reason>,
    /// All events but the enters, which are found along with the exits and come after them.
    report: EventSections,
    enters: EventSections,
    reports: Outlet<EventSections>,
}

impl Pe for QueryPe {
    fn fire(&mut self, turn: &mut Turn) {
        let epoch = turn.epoch;
        turn.take().into_iter().for_each(|batch| self.inbox.add(batch));
        if epoch.closed == 0 {
            return;
        }
        let inbox = mem::take(&mut self.inbox);
        let (mut keys, changes) = inbox.sorted();
        [&mut self.report, &mut self.enters].into_iter().for_each(|report| report.events.reserve(keys.len()));
        let mut notices: Vec<Notice> = turn.take_joined();
        notices.sort_unstable_by_key(|notice| notice.step);
        let mut rankings: Vec<Ranking> = turn.take_joined();
        rankings.sort_unstable_by_key(|ranking| ranking.step);

        let (mut keys, mut rankings) = (&mut keys[..], &mut rankings[..]);
        let (mut notices, mut queries) = (notices.into_iter().peekable(), &epoch.changes[..]);
        let mut step = 0;
        while let Some(times) = epoch.steps[..epoch.closed].get(step) {
            let changed = QueryChange::take_step(&mut queries, step);
            changed.iter().for_each(|change| self.learn(change));
            if let Some(command) = &epoch.command {
                self.run_command(command, turn.state);
            }
            while let Some(notice) = notices.next_if(|notice| notice.step == step) {
                self.reasons.insert((notice.no, notice.id), notice.reason);
            }
            let own = split_front(&mut keys, |key| key.step() == step);
            for &ahead in keys.iter().skip(AHEAD).take(own.len().min(AHEAD)) {
                epoch.steps.get(ahead.step()).inspect(|step| prefetch(*step));
                prefetch_all(changes.get(ahead));
            }
            if !own.is_empty() {
                self.net(step, own, &changes, times.t, times.clock);
            }
            if !self.reasons.is_empty() {
                self.reasons = HashMap::new();
            }
            changed.iter().for_each(|change| self.retime(change, times.clock));
            self.fire_timers(step, times.t, times.clock);
            self.list(step, split_front(&mut rankings, |ranking| ranking.step == step), times.t);
            // In a feed each record is a step, and most change nothing.
            let heads = [
                keys.first().map(|key| key.step()),
                notices.peek().map(|notice| notice.step),
                rankings.first().map(|ranking| ranking.step),
                queries.first().map(|change| change.step),
            ];
            let (busy, due) = (heads.into_iter().flatten().fold(epoch.closed, usize::min), self.stays.next_due());
            let idle = &epoch.steps[step + 1..busy];
            let has_timer = due < Time::NEVER && idle.last().is_some_and(|last| last.clock >= due);
            step += 1 + if has_timer { idle.partition_point(|later| later.clock < due) } else { idle.len() };
        }
        self.inbox = inbox.carry(epoch.closed);
        self.reports.push(self.shard, mem::take(&mut self.report));
        self.reports.push(self.shard, mem::take(&mut self.enters));
        turn.send(&mut self.reports);
    }
}

#[inline]
fn split_front<'a, T>(items: &mut &'a mut [T], belongs: impl Fn(&T) -> bool) -> &'a mut [T] {
    let count = items.iter().take_while(|item| belongs(item)).count();
    items.split_off_mut(..count).unwrap_or_default()
}

impl QueryPe {
    fn new(setup @ &Setup { shard, shards, .. }: &Setup) -> QueryPe {
        QueryPe {
            shard,
            shards,
            queries: Vec::new(),
            stays: Stays::default(),
            inbox: Inbox::default(),
            reasons: HashMap::new(),
            enters: EventSections::default(),
            report: EventSections::default(),
            reports: setup.outlet(),
        }
    }

    fn learn(&mut self, change: &QueryChange) {
        let no = change.no as usize;
        self.queries.resize_with(self.queries.len().max(no + 1), Known::default);
        let known = &mut self.queries[no];
        (known.dwell, known.per_focal) = (None, None);
        if let Some(query) = &change.new {
            let is_range = !matches!(query.form, Form::Nearest { .. });
            let per_focal = is_range.then(|| matches!(query.focus(), Focus::Each(_)));
            *known = Known { id: query.id.clone(), hash: query.hash, dwell: query.dwell, per_focal };
        }
    }

    fn run_command(&mut self, command: &StateCommand, found: &mut State) {
        match command {
            StateCommand::Save => found.stays.extend(self.stays.details().map(|(no, (focal, object), detail)| {
                let query = self.queries[no as usize].id.clone();
                StayState { query, focal: focal.clone(), object: object.clone(), detail }
            })),
            StateCommand::Restore(state) => {
                let numbers: HashMap<&Id, QueryNo> = self.queries.iter().map(|known| &known.id).zip(0..).collect();
                for StayState { query, focal, object, detail } in &state.stays {
                    let Some(&no) = numbers.get(query) else { continue };
                    let Known { hash, dwell, .. } = self.queries[no as usize];
                    if shard_of(answer_hash(hash, focal), self.shards) == self.shard {
                        self.stays.restore(no, (focal.clone(), object.clone()), *detail, dwell);
                    }
                }
            }
            StateCommand::Find(_) | StateCommand::Sample { .. } | StateCommand::Adopt(_) => {}
        }
    }

    fn retime(&mut self, change: &QueryChange, clock: Time) {
        match (&change.old, &change.new) {
            (_, None) => self.stays.forget(change.no),
            (Some(old), Some(new)) if old.dwell != new.dwell => self.stays.retime(change.no, clock, new.dwell),
            _ => {}
        }
    }

    fn net(&mut self, step: usize, keys: &mut [SortKey], changes: &Pages, t: Time, clock: Time) {
        let change = |key: &SortKey| changes.get(*key);
        let mut rest = keys;
        while let Some(&first) = rest.first() {
            let alike = split_front(&mut rest, |key| key.is_like(first));
            for ahead in rest.iter().skip(AHEAD).take(alike.len()).map(change) {
                prefetch(&ahead.focal);
                prefetch(&ahead.levels);
            }
            if let [only] = alike {
                self.settle(change(only), change(only).delta(), change(only).at, t, clock);
                continue;
            }
            let pair =
                |key: &SortKey| (&self.queries[change(key).no as usize].id, &change(key).focal, &change(key).object);
            alike.sort_unstable_by(|a, b| pair(a).cmp(&pair(b)).then(change(a).when.cmp(&change(b).when)));
            let same_pair = |a: &Change, b: &Change| a.no == b.no && a.focal == b.focal && a.object == b.object;
            for of_pair in alike.chunk_by(|a, b| same_pair(change(a), change(b))) {
                // Halves of one record cancel first, so that the position never depends on where cells end.
                let (mut total, mut at) = (Delta::default(), Point::NOWHERE);
                for of_record in of_pair.chunk_by(|a, b| change(a).when == change(b).when) {
                    let before = total;
                    of_record.iter().for_each(|key| total += change(key).delta());
                    if total != before {
                        at = change(&of_record[0]).at;
                    }
                }
                if total != Delta::default() {
                    self.settle(change(&of_pair[0]), total, at, t, clock);
                }
            }
        }
        self.report.end_section(step, Phase::Exits as u8);
        self.enters.end_section(step, Phase::Enters as u8);
    }

    /// Acts on the net change of one object in one answer.
    #[inline]
    fn settle(&mut self, Change { no, focal, object, .. }: &Change, net: Delta, at: Point, t: Time, clock: Time) {
        debug_assert!([net.inner, net.outer, net.timed].iter().all(|sum| sum.abs() <= 1), "{object}: {net:?}");
        let (no, query) = (*no, &self.queries[*no as usize]);
        let (pair, blank) = (|| (focal.clone(), object.clone()), self.stays.is_blank(no));
        let event = |kind| EventRow::new(t, kind, query.id.clone(), focal.clone(), object.clone(), at);
        let lingered = !blank && (net.inner > 0 || net.outer < 0) && self.stays.stop_lingering(no, &pair());
        if net.outer < 0 && (net.inner < 0 || lingered) {
            let noticed = |no, id: &Id| self.reasons.get(&(no, id.clone())).copied();
            let mut exit = event(EventKind::Exit);
            if query.per_focal != Some(!focal.is_empty()) {
                exit.reason = Some(Reason::Ended);
            } else if !self.reasons.is_empty() {
                exit.reason = noticed(Some(no), focal).or_else(|| noticed(None, object));
            }
            self.report.events.push(exit);
            if !blank {
                self.stays.stop_timer(no, pair());
            }
        } else if net.inner < 0 {
            self.stays.linger(no, pair());
        } else if net.inner > 0 && !lingered {
            self.enters.events.push(event(EventKind::Enter));
        }
        if let Some(dwell) = query.dwell.filter(|_| net.timed > 0) {
            self.stays.start_timer(no, pair(), clock, dwell);
        }
    }

    #[inline]
    fn fire_timers(&mut self, step: usize, t: Time, clock: Time) {
        let mut due = Vec::new();
        while let Some((no, (focal, object), since)) = self.stays.pop_due(clock) {
            let Known { id, hash, .. } = &self.queries[no as usize];
            due.push((answer_hash(*hash, &focal), id.clone(), focal, object, since));
        }
        if !due.is_empty() {
            due.sort_unstable();
            for (_, query, focal, object, since) in due {
                self.report.events.push_dwell(t, query, focal, object, since);
            }
            self.report.end_section(step, Phase::Dwells as u8);
        }
    }

    #[inline]
    fn list(&mut self, step: usize, rankings: &mut [Ranking], t: Time) {
        if rankings.is_empty() {
            return;
        }
        let query = |ranking: &Ranking| &self.queries[ranking.no as usize].id;
        rankings
            .sort_unstable_by(|a, b| a.hash.cmp(&b.hash).then_with(|| (query(a), &a.focal).cmp(&(query(b), &b.focal))));
        for ranking in rankings {
            self.report.events.push_nearest(t, query(ranking).clone(), ranking.focal.clone(), &ranking.objects);
        }
        self.report.end_section(step, Phase::Lists as u8);
    }
}
