//! The little that must be remembered about members: who is held by a margin, the dwell timers, and the entries of
//! timed queries.

use crate::dssp::{QueryNo, StayDetail};
use crate::model::{Id, Span, Time};
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeSet;

/// A focal object, if any, and a member.
pub(super) type Pair = (Id, Id);

#[derive(Default)]
struct QueryStays {
    /// Members that are outside the shape but within its margin.
    lingering: HashSet<Pair>,
    /// When each stay's timer started, and when it is due unless it has fired.
    timers: HashMap<Pair, (Time, Option<Time>)>,
    /// In a `timed` query, when each stay began. That is not when its timer did, if one option came before the other.
    entered: HashMap<Pair, Time>,
}

#[derive(Default)]
pub(super) struct Stays {
    queries: HashMap<QueryNo, QueryStays>,
    due: BTreeSet<(Time, QueryNo, Pair)>,
}

impl Stays {
    /// Whether nothing is remembered about a query's members.
    #[inline]
    pub fn has_none(&self, no: QueryNo) -> bool {
        self.queries.is_empty() || !self.queries.contains_key(&no)
    }

    pub fn linger(&mut self, no: QueryNo, pair: Pair) {
        self.queries.entry(no).or_default().lingering.insert(pair);
    }

    /// Whether only the margin of a fence holds an object.
    pub fn is_lingering(&self, no: QueryNo, object: &Id) -> bool {
        self.queries.get(&no).is_some_and(|query| query.lingering.contains(&(Id::default(), object.clone())))
    }

    /// Notes that a member has left the margin, inwards or outwards. False if it was not in the margin.
    pub fn stop_lingering(&mut self, no: QueryNo, pair: &Pair) -> bool {
        self.queries.get_mut(&no).is_some_and(|query| query.lingering.remove(pair))
    }

    /// A timer that runs, or has fired, is left alone.
    pub fn start_timer(&mut self, no: QueryNo, pair: Pair, clock: Time, dwell: Span) {
        self.queries.entry(no).or_default().timers.entry(pair).or_insert_with_key(|pair| {
            self.due.insert((clock.plus(dwell), no, pair.clone()));
            (clock, Some(clock.plus(dwell)))
        });
    }

    pub fn stop_timer(&mut self, no: QueryNo, pair: Pair) {
        if let Some((_, Some(due))) = self.queries.get_mut(&no).and_then(|query| query.timers.remove(&pair)) {
            self.due.remove(&(due, no, pair));
        }
    }

    /// A stay that has begun already is left alone.
    pub fn note_entry(&mut self, no: QueryNo, pair: Pair, clock: Time) {
        self.queries.entry(no).or_default().entered.entry(pair).or_insert(clock);
    }

    /// Forgets a stay, and tells when it began if that is known.
    pub fn end_stay(&mut self, no: QueryNo, pair: Pair) -> Option<Time> {
        let entered = self.queries.get_mut(&no)?.entered.remove(&pair);
        self.stop_timer(no, pair);
        entered?.known()
    }

    /// Follows a change of a query's `dwell` or `timed`, once the step's enters and exits have been applied.
    pub fn retime(&mut self, no: QueryNo, clock: Time, dwell: Option<Span>, is_timed: bool) {
        let Some(query) = self.queries.get_mut(&no) else { return };
        let members: Vec<Pair> =
            query.lingering.iter().chain(query.timers.keys()).chain(query.entered.keys()).cloned().collect();
        for (pair, (since, due)) in &mut query.timers {
            if let Some(old) = due.take() {
                self.due.remove(&(old, no, pair.clone()));
                if let Some(dwell) = dwell {
                    *due = Some(since.plus(dwell));
                    self.due.insert((since.plus(dwell), no, pair.clone()));
                }
            }
        }
        if dwell.is_none() {
            query.timers = HashMap::new();
        }
        if !is_timed {
            query.entered = HashMap::new();
        }
        for pair in members {
            if is_timed {
                self.note_entry(no, pair.clone(), clock);
            }
            if let Some(dwell) = dwell {
                self.start_timer(no, pair, clock, dwell);
            }
        }
    }

    /// All that is remembered, with the number of its query.
    pub fn details(&self) -> impl Iterator<Item = (QueryNo, &Pair, StayDetail)> {
        self.queries.iter().flat_map(|(&no, query)| {
            let timer = |&(since, due): &(Time, Option<Time>)| StayDetail::Timer { since, has_fired: due.is_none() };
            let timers = query.timers.iter().map(move |(pair, state)| (no, pair, timer(state)));
            let entries = query.entered.iter().map(move |(pair, &since)| (no, pair, StayDetail::Entered(since)));
            query.lingering.iter().map(move |pair| (no, pair, StayDetail::Lingering)).chain(timers).chain(entries)
        })
    }

    /// After the clock has been set back, this moves the timers that would now start in the future.
    pub fn follow_clock_back(&mut self, clock: Time, by: Span) {
        for (&no, query) in &mut self.queries {
            for since in query.entered.values_mut().filter(|since| **since > clock) {
                *since = since.plus(by);
            }
            for (pair, (since, due)) in query.timers.iter_mut().filter(|(_, (since, _))| *since > clock) {
                *since = since.plus(by);
                if let Some(due) = due {
                    self.due.remove(&(*due, no, pair.clone()));
                    *due = due.plus(by);
                    self.due.insert((*due, no, pair.clone()));
                }
            }
        }
    }

    /// A stored timer replaces the one that began when its object was restored.
    pub fn restore(&mut self, no: QueryNo, pair: Pair, detail: StayDetail, dwell: Option<Span>) {
        if matches!(detail, StayDetail::Timer { .. }) {
            self.stop_timer(no, pair.clone());
        }
        match (detail, dwell) {
            (StayDetail::Lingering, _) => self.linger(no, pair),
            (StayDetail::Entered(since), _) => {
                self.queries.entry(no).or_default().entered.insert(pair, since);
            }
            (StayDetail::Timer { since, has_fired: false }, Some(dwell)) => self.start_timer(no, pair, since, dwell),
            (StayDetail::Timer { since, .. }, _) => {
                self.queries.entry(no).or_default().timers.insert(pair, (since, None));
            }
        }
    }

    /// Forgets a query that has ended, once its members have left.
    pub fn forget(&mut self, no: QueryNo) {
        self.queries.remove(&no);
    }

    pub fn next_due(&self) -> Time {
        self.due.first().map_or(Time::NEVER, |(due, ..)| *due)
    }

    /// Fires a timer that is due, and tells when it started.
    #[inline]
    pub fn pop_due(&mut self, clock: Time) -> Option<(QueryNo, Pair, Time)> {
        self.due.first().filter(|(due, ..)| *due <= clock)?;
        let (_, no, pair) = self.due.pop_first()?;
        let timer = self.queries.get_mut(&no).and_then(|query| query.timers.get_mut(&pair));
        let (since, due) = timer.expect("only running timers are queued");
        *due = None;
        Some((no, pair, *since))
    }
}
