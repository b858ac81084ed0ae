//! One tenant's history: its files, and what waits in memory to be written.

use super::segment::{Arrival, Segment};
use crate::model::{EventBatch, Id, Time};
use crate::storage::{EventFile, NumberedEvents, StorageError, TenantKey};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

/// How far each of a tenant's sinks has stored that it has delivered.
#[derive(Default)]
pub(crate) struct SinkPlaces(Mutex<Vec<Weak<AtomicU64>>>);

impl SinkPlaces {
    /// The place counts until it is dropped.
    pub fn add(&self, seq: u64) -> Arc<AtomicU64> {
        let (place, mut places) = (Arc::new(AtomicU64::new(seq)), self.0.lock());
        places.retain(|place| place.strong_count() > 0);
        places.push(Arc::downgrade(&place));
        place
    }

    /// The `seq` up to which all have delivered.
    pub fn least(&self) -> u64 {
        self.0
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .map(|place| place.load(Ordering::Relaxed))
            .min()
            .unwrap_or(u64::MAX)
    }
}

/// What the keeper and all tenants share.
#[derive(Default)]
pub(super) struct Pending {
    /// What waits in memory, of all tenants.
    pub bytes: AtomicUsize,
    /// Until the sinks have started, any event may be one that they need.
    pub awaits_sinks: AtomicBool,
}

/// When an object was purged: the arrival of that commit, and the `seq` of its last event.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Purge {
    pub at: Time,
    pub seq: u64,
}

#[derive(Default)]
pub(super) struct Contents {
    /// All of these are in order of arrival.
    pub segments: VecDeque<Arc<Segment>>,
    pub arrivals: VecDeque<Arc<Arrival>>,
    pub event_files: VecDeque<EventFile>,
    pub events: VecDeque<NumberedEvents>,
    /// What `arrivals` and `events` take.
    pub waiting_bytes: usize,
    /// The purges that the files have yet to undergo. Reads leave out what came before them.
    pub purges: HashMap<Id, Purge>,
    pub last_arrival: Option<Time>,
}

pub(crate) struct TenantHistory {
    pub(super) key: TenantKey,
    pub(super) name: String,
    /// False with `--history off`.
    pub is_on: bool,
    pub sinks: Arc<SinkPlaces>,
    pub(super) contents: Mutex<Contents>,
    pub(super) pending: Arc<Pending>,
    pub(super) is_deleted: AtomicBool,
}

impl Drop for TenantHistory {
    fn drop(&mut self) {
        self.pending.bytes.fetch_sub(self.contents.get_mut().waiting_bytes, Ordering::Relaxed);
    }
}

impl TenantHistory {
    pub fn last_arrival(&self) -> Time {
        self.contents.lock().last_arrival.unwrap_or(Time::NONE)
    }

    fn count(&self, contents: &mut Contents, bytes: usize) {
        contents.waiting_bytes += bytes;
        self.pending.bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Takes so many of the oldest arrivals and events out of memory.
    pub(super) fn release(&self, contents: &mut Contents, arrivals: usize, events: usize) {
        let of_arrivals: usize = contents.arrivals.drain(..arrivals).map(|arrival| arrival.footprint()).sum();
        let bytes = of_arrivals + contents.events.drain(..events).map(|events| events.bytes).sum::<usize>();
        contents.waiting_bytes -= bytes;
        self.pending.bytes.fetch_sub(bytes, Ordering::Relaxed);
    }

    /// Adds the reports of a commit, unless a segment has them already.
    pub fn record(&self, arrival: Arrival) {
        self.add(&mut self.contents.lock(), arrival);
    }

    /// As [`record`](Self::record), and forgets all of an object up to and with that commit, whose last event is `seq`.
    pub fn record_with_purge(&self, arrival: Arrival, object: Id, seq: u64) {
        let mut contents = self.contents.lock();
        contents.purges.insert(object, Purge { at: arrival.at, seq });
        self.add(&mut contents, arrival);
    }

    fn add(&self, contents: &mut Contents, arrival: Arrival) {
        if self.is_on && contents.last_arrival < Some(arrival.at) {
            contents.last_arrival = Some(arrival.at);
            self.count(contents, arrival.footprint());
            contents.arrivals.push_back(Arc::new(arrival));
        }
    }

    /// Its files go at the keeper's next round.
    pub fn delete(&self) {
        self.is_deleted.store(true, Ordering::SeqCst);
    }

    /// The `seq` up to which no sink needs the events.
    pub(super) fn delivered(&self) -> u64 {
        if self.pending.awaits_sinks.load(Ordering::Relaxed) { 0 } else { self.sinks.least() }
    }

    /// Takes events that are no longer retained, if some sink has yet to deliver them.
    pub fn keep_undelivered(&self, after: u64, events: &Arc<EventBatch>, bytes: usize) {
        let events = NumberedEvents { after, events: events.clone(), bytes };
        if self.is_on && events.last() > self.delivered() {
            let mut contents = self.contents.lock();
            if contents.event_files.back().is_none_or(|file| file.last < events.last()) {
                self.count(&mut contents, bytes);
                contents.events.push_back(events);
            }
        }
    }

    /// The first few batches that it has of the events after `seq`. They may begin later, if some have given way.
    pub fn undelivered_after(&self, seq: u64) -> Result<Vec<NumberedEvents>, StorageError> {
        const BATCHES_AT_ONCE: usize = 256;
        let contents = self.contents.lock();
        let purges = contents.purges.clone();
        let Some(stored) = contents.event_files.iter().find(|file| file.last > seq).cloned() else {
            let first = contents.events.partition_point(|events| events.last() <= seq);
            let batches = contents.events.range(first..).take(BATCHES_AT_ONCE).cloned().collect();
            drop(contents);
            return Ok(with_purges(batches, &purges).0);
        };
        // The keeper renames and removes files only under the lock.
        let file = stored.open();
        drop(contents);
        match file.and_then(|file| stored.read(file)) {
            Ok(batches) => Ok(with_purges(batches, &purges).0),
            Err(error) if error.is_damage => {
                tracing::error!("{error}; the sinks get a gap for its events");
                self.undelivered_after(stored.last)
            }
            Err(error) => Err(error),
        }
    }
}

/// Also tells whether any event was erased.
pub(super) fn with_purges(
    mut batches: Vec<NumberedEvents>,
    purges: &HashMap<Id, Purge>,
) -> (Vec<NumberedEvents>, bool) {
    let mut has_changed = false;
    for batch in batches.iter_mut().filter(|_| !purges.is_empty()) {
        let is_purged = |id: &Id| purges.get(id).is_some_and(|purge| batch.after < purge.seq);
        if let Some(erased) = batch.events.with_erased(is_purged) {
            (batch.events, has_changed) = (Arc::new(erased), true);
        }
    }
    (batches, has_changed)
}
