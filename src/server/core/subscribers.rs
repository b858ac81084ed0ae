//! Tells each subscriber where in the history its events are, and wakes it only for those.
//!
//! A commit's events are looked up once, by their query's id and its prefixes. A subscriber that none concerns costs
//! nothing, and is not behind, however old its last event is.

use super::selection::QuerySelection;
use crate::model::EventRow;
use hashbrown::{HashMap, HashSet};
use std::{collections::BTreeMap, ops::Range, sync::Arc};
use tokio::sync::Notify;

/// This bounds the memory of a subscriber that does not read, and the time that a commit spends on it.
const MOST_RUNS: usize = 128;

pub(crate) type SubscriberId = u64;

/// Runs of events, in any order. The run `a..b` has those after the `seq` a, up to and with b.
#[derive(Default)]
struct Runs(Vec<Range<u64>>);

impl Runs {
    /// Once there are too many, the last one grows instead, and then also has events that were not added.
    fn add(&mut self, run: Range<u64>) {
        let is_full = self.0.len() == MOST_RUNS;
        match self.0.last_mut() {
            Some(last) if is_full || last.end == run.start => *last = last.start.min(run.start)..last.end.max(run.end),
            _ => self.0.push(run),
        }
    }
}

struct Subscriber {
    queries: Arc<QuerySelection>,
    /// They cover all its events that it has not been sent.
    unsent: Runs,
    /// It does not count as behind during its first snapshot.
    is_live: bool,
    wake: Arc<Notify>,
}

/// The subscribers of each id, or of each prefix.
#[derive(Default)]
struct Routes(HashMap<String, HashSet<SubscriberId>>);

impl Routes {
    fn add(&mut self, key: &str, id: SubscriberId) {
        self.0.entry_ref(key).or_default().insert(id);
    }

    fn remove(&mut self, key: &str, id: SubscriberId) {
        let Some(ids) = self.0.get_mut(key) else { return };
        ids.remove(&id);
        if ids.is_empty() {
            self.0.remove(key);
        }
    }
}

#[derive(Default)]
pub(crate) struct Subscribers {
    /// The `seq` of the last event that was routed.
    seq: u64,
    last_id: SubscriberId,
    all: HashMap<SubscriberId, Subscriber>,
    by_query: Routes,
    by_prefix: Routes,
    /// How many subscribers have a prefix of each length. Only these lengths of an id are looked up.
    prefix_lengths: BTreeMap<usize, usize>,
}

impl Subscribers {
    /// It goes on from `seq`.
    pub fn new(seq: u64) -> Subscribers {
        Subscribers { seq, ..Subscribers::default() }
    }

    /// Adds a subscriber of the events from now on. `wake` is notified whenever some are for it.
    pub fn add(&mut self, queries: Arc<QuerySelection>, wake: Arc<Notify>) -> SubscriberId {
        self.last_id += 1;
        for query in queries.named() {
            self.by_query.add(query.as_str(), self.last_id);
        }
        if let Some(prefix) = queries.prefix() {
            self.by_prefix.add(prefix, self.last_id);
            *self.prefix_lengths.entry(prefix.len()).or_default() += 1;
        }
        self.all.insert(self.last_id, Subscriber { queries, unsent: Runs::default(), is_live: false, wake });
        self.last_id
    }

    pub fn remove(&mut self, id: SubscriberId) {
        let Some(Subscriber { queries, .. }) = self.all.remove(&id) else { return };
        for query in queries.named() {
            self.by_query.remove(query.as_str(), id);
        }
        if let Some(prefix) = queries.prefix() {
            self.by_prefix.remove(prefix, id);
            self.prefix_lengths.entry(prefix.len()).and_modify(|count| *count -= 1);
            self.prefix_lengths.retain(|_, count| *count > 0);
        }
    }

    /// Has a subscriber also look through the events after `seq` that came before it did.
    pub fn rewind(&mut self, id: SubscriberId, seq: u64) {
        if let Some(subscriber) = self.all.get_mut(&id).filter(|_| seq < self.seq) {
            subscriber.unsent.add(seq..self.seq);
            subscriber.wake.notify_one();
        }
    }

    /// Takes the next events, which must be in the history already.
    pub(super) fn route(&mut self, events: &[EventRow]) {
        let after = self.seq;
        self.seq += events.len() as u64;

        // The runs are gathered by key first, so that many subscribers of one key do not multiply the work per event.
        let mut of_queries = HashMap::<&str, Runs>::new();
        let mut of_prefixes = HashMap::<&str, Runs>::new();
        if self.by_prefix.0.contains_key("") {
            of_prefixes.entry("").or_default().add(after..self.seq);
        }
        if !self.by_query.0.is_empty() || self.prefix_lengths.range(1..).next().is_some() {
            let mut run = after..after;
            for of_one_query in events.chunk_by(|a, b| a.query == b.query) {
                run = run.end..run.end + of_one_query.len() as u64;
                let query = of_one_query[0].query.as_str();
                if self.by_query.0.contains_key(query) {
                    of_queries.entry(query).or_default().add(run.clone());
                }
                for (&length, _) in self.prefix_lengths.range(1..query.len() + 1) {
                    if let Some(prefix) = query.get(..length).filter(|prefix| self.by_prefix.0.contains_key(*prefix)) {
                        of_prefixes.entry(prefix).or_default().add(run.clone());
                    }
                }
            }
        }

        for (routes, found) in [(&self.by_query, of_queries), (&self.by_prefix, of_prefixes)] {
            for (key, runs) in found {
                for id in &routes.0[key] {
                    let subscriber = self.all.get_mut(id).expect("a route is removed with its subscriber");
                    for run in &runs.0 {
                        subscriber.unsent.add(run.clone());
                    }
                    subscriber.wake.notify_one();
                }
            }
        }
    }

    /// Where a subscriber's events after `sent` are, in order and each once; and the `seq` up to which it has no others.
    /// The runs may have events of other queries too.
    pub fn unsent(&self, id: SubscriberId, mut sent: u64) -> (Vec<Range<u64>>, u64) {
        let mut runs = self.all[&id].unsent.0.clone();
        runs.sort_unstable_by_key(|run| run.start);
        for run in &mut runs {
            run.start = run.start.max(sent);
            sent = sent.max(run.end);
        }
        runs.retain(|run| !run.is_empty());
        (runs, sent.max(self.seq))
    }

    /// Notes that a subscriber has been sent its events up to `seq`, or a snapshot in their place.
    pub fn advance(&mut self, id: SubscriberId, seq: u64) {
        let Some(subscriber) = self.all.get_mut(&id) else { return };
        subscriber.is_live = true;
        for run in &mut subscriber.unsent.0 {
            run.start = run.start.max(seq);
        }
        subscriber.unsent.0.retain(|run| !run.is_empty());
    }

    /// The `seq` up to which every subscriber has been sent its events.
    pub fn sent_to_all(&self) -> u64 {
        self.seq - self.greatest_lag()
    }

    /// How many events have come since the oldest that waits for a subscriber, and with that one.
    pub fn greatest_lag(&self) -> u64 {
        let live = self.all.values().filter(|subscriber| subscriber.is_live);
        live.flat_map(|subscriber| &subscriber.unsent.0).map(|run| self.seq - run.start).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Point;
    use crate::model::{EventKind, Id, Time};
    use futures_util::FutureExt;

    struct Reader {
        id: SubscriberId,
        queries: Arc<QuerySelection>,
        wake: Arc<Notify>,
        sent: u64,
    }

    impl Reader {
        /// By brute force, each as its `seq` less one.
        fn wanted(&self, history: &[EventRow], among: impl Iterator<Item = u64>) -> Vec<u64> {
            among.filter(|&index| self.queries.includes(&history[index as usize].query)).collect()
        }
    }

    fn word(rng: &mut fastrand::Rng, least: usize) -> String {
        (0..rng.usize(least..4)).map(|_| ['a', 'b', 'é'][rng.usize(..3)]).collect()
    }

    fn event(query: String) -> EventRow {
        EventRow::new(Time::NONE, EventKind::Enter, query.into(), Id::default(), "o".into(), Point::NOWHERE)
    }

    #[test]
    fn each_subscriber_is_woken_for_just_its_events_and_finds_them_all() {
        for seed in 0..30 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            // Only the large commits can make more runs than are kept apart.
            let (is_exact, largest_commit) = if seed % 3 == 0 { (false, 1500) } else { (true, 2) };
            let (mut subscribers, mut history, mut readers) = (Subscribers::new(0), Vec::new(), Vec::new());
            for _ in 0..30 {
                let named = rng.bool().then(|| (0..rng.usize(..4)).map(|_| word(rng, 1).into()).collect());
                let queries = Arc::new(QuerySelection::new(named, rng.bool().then(|| word(rng, 0))));
                let (wake, before) = (Arc::new(Notify::new()), history.len() as u64);
                let id = subscribers.add(queries.clone(), wake.clone());
                let sent = if is_exact { before } else { rng.u64(..=before) };
                subscribers.rewind(id, sent);
                subscribers.advance(id, sent);
                assert_eq!(wake.notified().now_or_never().is_some(), sent < before);
                readers.push(Reader { id, queries, wake, sent });

                history.extend((0..rng.usize(1..=largest_commit)).map(|_| event(word(rng, 1))));
                subscribers.route(&history[before as usize..]);
                let (last, mut lag) = (history.len() as u64, 0);
                for reader in &mut readers {
                    let is_woken = reader.wake.notified().now_or_never().is_some();
                    assert_eq!(is_woken, !reader.wanted(&history, before..last).is_empty(), "seed {seed}");
                    let (runs, through) = subscribers.unsent(reader.id, reader.sent);
                    let found: Vec<u64> = runs.into_iter().flatten().collect();
                    let expected = reader.wanted(&history, reader.sent..last);
                    assert_eq!((&reader.wanted(&history, found.iter().copied()), through), (&expected, last));
                    assert!(!is_exact || found == expected, "seed {seed}");
                    assert!(subscribers.all[&reader.id].unsent.0.len() <= MOST_RUNS);
                    reader.sent = [reader.sent, rng.u64(reader.sent..=last), last][rng.usize(..3)];
                    subscribers.advance(reader.id, reader.sent);
                    lag = lag.max(expected.iter().find(|&&index| index >= reader.sent).map_or(0, |index| last - index));
                }
                assert!(subscribers.greatest_lag() == lag || !is_exact && subscribers.greatest_lag() > lag);
                if rng.usize(..3) == 0 {
                    subscribers.remove(readers.swap_remove(rng.usize(..readers.len())).id);
                }
            }
            for reader in readers {
                subscribers.remove(reader.id);
            }
            let Subscribers { by_query, by_prefix, prefix_lengths, .. } = subscribers;
            assert!(by_query.0.is_empty() && by_prefix.0.is_empty() && prefix_lengths.is_empty());
        }
    }
}
