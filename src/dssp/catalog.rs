//! The registered queries, and which of them are active.

use super::{QueryChange, QueryNo};
use crate::model::{CompiledQuery, Control, Id, Time};
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use std::{collections::BTreeSet, hash::BuildHasher, mem, sync::Arc};

/// A query's id and what it is now; `None` if it is deleted.
pub(crate) type Registration = (Id, Option<Arc<CompiledQuery>>);

/// The place of an entry.
type Slot = u32;

struct Entry {
    /// The query as the latest record left it. One that is cancelled stays until the step ends, for the sake of its id.
    latest: Arc<CompiledQuery>,
    is_registered: bool,
    /// Whether the PEs know it, and by which number.
    is_active: bool,
    no: QueryNo,
    touched: bool,
}

impl Entry {
    fn registered(&self) -> Option<&Arc<CompiledQuery>> {
        self.is_registered.then_some(&self.latest)
    }
}

/// Whether the PEs must know a query, and when that may next change. They know a fence also while it is closed, since
/// that goes by each object's own time.
#[inline]
fn activity(query: &CompiledQuery, clock: Time) -> (bool, Time) {
    if query.fence().is_some() { (true, query.timing().until) } else { query.timing().window_at(clock) }
}

/// When queries next begin or end by themselves.
#[derive(Default)]
struct Alarms {
    in_order: BTreeSet<(Time, Id, Slot)>,
    by_slot: HashMap<Slot, Time>,
}

impl Alarms {
    fn reset(&mut self, entry: &Entry, slot: Slot, due: Time) {
        if let Some(due) = self.by_slot.remove(&slot) {
            self.in_order.remove(&(due, entry.latest.id.clone(), slot));
        }
        if due < Time::NEVER {
            self.by_slot.insert(slot, due);
            self.in_order.insert((due, entry.latest.id.clone(), slot));
        }
    }
}

/// Entries by id. The table has only their hashes and slots, so its spare room and its growth cost little.
#[derive(Default)]
struct Entries {
    hasher: DefaultHashBuilder,
    table: HashTable<(u32, Slot)>,
    list: Vec<Option<Entry>>,
    free: Vec<Slot>,
}

/// The table takes some bits from the top of a hash, and others from the bottom.
fn widened(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Entries {
    fn hash(&self, id: &Id) -> u32 {
        self.hasher.hash_one(id) as u32
    }

    fn find(&self, hash: u32, id: &Id) -> Option<Slot> {
        let is_it = |&(own, slot): &(u32, Slot)| own == hash && self.at(slot).latest.id == *id;
        self.table.find(widened(hash), is_it).map(|&(_, slot)| slot)
    }

    fn at(&self, slot: Slot) -> &Entry {
        self.list[slot as usize].as_ref().expect("the slot is in use")
    }

    fn at_mut(&mut self, slot: Slot) -> &mut Entry {
        self.list[slot as usize].as_mut().expect("the slot is in use")
    }

    fn add(&mut self, hash: u32, query: &Arc<CompiledQuery>) -> Slot {
        let slot = self.free.pop().unwrap_or(self.list.len() as Slot);
        if slot as usize == self.list.len() {
            self.list.push(None);
        }
        let entry = Entry { latest: query.clone(), is_registered: true, is_active: false, no: 0, touched: false };
        self.list[slot as usize] = Some(entry);
        self.table.insert_unique(widened(hash), (hash, slot), |&(hash, _)| widened(hash));
        slot
    }

    fn remove(&mut self, slot: Slot) {
        let hash = self.hash(&self.at(slot).latest.id);
        self.list[slot as usize] = None;
        if let Ok(found) = self.table.find_entry(widened(hash), |&(_, own)| own == slot) {
            found.remove();
            self.free.push(slot);
        }
    }
}

#[derive(Default)]
struct QueryNumbers {
    /// The lowest number that has never been used.
    next: QueryNo,
    free: Vec<QueryNo>,
    /// Those of queries that ended in this epoch, whose messages may still be under way.
    retired: Vec<QueryNo>,
}

impl QueryNumbers {
    fn take(&mut self) -> QueryNo {
        if let Some(no) = self.free.pop() {
            return no;
        }
        self.next += 1;
        self.next - 1
    }
}

pub(super) struct Catalog {
    entries: Entries,
    /// The queries that may have changed in the open step, each as the PEs know it.
    touched: Vec<(Slot, Option<Arc<CompiledQuery>>)>,
    alarms: Alarms,
    numbers: QueryNumbers,
    /// The earliest `from` or `until` of the queries that came before the clock started.
    pub first_edge: Time,
    /// Each query that was registered, replaced or deleted, and what it is now. `None` until someone asks for it.
    pub journal: Option<Vec<Registration>>,
}

impl Default for Catalog {
    fn default() -> Catalog {
        let (entries, touched, alarms, numbers, journal) = Default::default();
        Catalog { entries, touched, alarms, numbers, first_edge: Time::NEVER, journal }
    }
}

impl Catalog {
    /// After the clock has been set back, has the step at hand work out each window anew.
    pub fn review_windows(&mut self) {
        for slot in 0..self.entries.list.len() as Slot {
            if self.entries.list[slot as usize].as_ref().is_some_and(|entry| entry.latest.timing().has_window()) {
                self.touch(slot);
            }
        }
    }

    pub fn apply(&mut self, control: &Control) {
        let (id, query) = match control {
            Control::Query(query) => (&query.id, Some(query)),
            Control::Cancel(id) => (id, None),
            Control::Tick => return,
        };
        let hash = self.entries.hash(id);
        match (self.entries.find(hash, id), query) {
            (Some(slot), _) => {
                self.touch(slot);
                let entry = self.entries.at_mut(slot);
                entry.is_registered = query.is_some();
                if let Some(query) = query {
                    entry.latest = query.clone();
                }
            }
            (None, Some(query)) => {
                let slot = self.entries.add(hash, query);
                self.touch(slot);
            }
            (None, None) => {}
        }
    }

    /// It must come before the entry changes.
    fn touch(&mut self, slot: Slot) {
        let entry = self.entries.at_mut(slot);
        if !mem::replace(&mut entry.touched, true) {
            self.touched.push((slot, entry.is_active.then(|| entry.latest.clone())));
        }
    }

    /// Appends the net changes of a step.
    #[inline(always)]
    pub fn close(&mut self, step: usize, clock: Time, changes: &mut Vec<QueryChange>) {
        if !self.alarms.in_order.is_empty() || !self.touched.is_empty() {
            self.push_net_changes(step, clock, changes);
        }
    }

    fn push_net_changes(&mut self, step: usize, clock: Time, changes: &mut Vec<QueryChange>) {
        while self.next_alarm() <= clock
            && let Some((.., slot)) = self.alarms.in_order.pop_first()
        {
            self.touch(slot);
        }
        let mut touched = mem::take(&mut self.touched);
        for (slot, old) in touched.drain(..) {
            if let Some(change) = self.net_change(slot, old, step, clock) {
                changes.push(change);
            }
        }
        self.touched = touched;
    }

    /// Brings a query up to the end of a step. `None` if the PEs know it as it is now.
    fn net_change(
        &mut self,
        slot: Slot,
        old: Option<Arc<CompiledQuery>>,
        step: usize,
        clock: Time,
    ) -> Option<QueryChange> {
        let entry = self.entries.at_mut(slot);
        entry.touched = false;
        entry.is_registered &= entry.latest.timing().until > clock;
        if let Some(journal) = &mut self.journal {
            journal.push((entry.latest.id.clone(), entry.registered().cloned()));
        }
        let (is_active, due) = entry.registered().map_or((false, Time::NEVER), |query| activity(query, clock));
        self.alarms.reset(entry, slot, due);
        if clock == Time::NONE && entry.is_registered {
            let timing = entry.latest.timing();
            self.first_edge = self.first_edge.min(timing.from.known().unwrap_or(timing.until));
        }

        let new = is_active.then(|| entry.latest.clone());
        entry.is_active = new.is_some();
        match (&old, &new) {
            (None, Some(_)) => entry.no = self.numbers.take(),
            (Some(_), None) => self.numbers.retired.push(entry.no),
            _ => {}
        }
        let no = entry.no;
        if !entry.is_registered {
            self.entries.remove(slot);
        }

        if old.as_ref().map(Arc::as_ptr) == new.as_ref().map(Arc::as_ptr) {
            return None;
        }
        Some(QueryChange::new(step, no, old, new))
    }

    /// When a query next begins or ends by itself.
    #[inline]
    pub fn next_alarm(&self) -> Time {
        self.alarms.in_order.first().map_or(Time::NEVER, |(due, ..)| *due)
    }

    pub fn registered(&self) -> usize {
        self.entries.table.len()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.entries.list.iter().flatten().filter_map(Entry::registered)
    }

    pub fn get(&self, id: &Id) -> Option<&Arc<CompiledQuery>> {
        let slot = self.entries.find(self.entries.hash(id), id)?;
        self.entries.at(slot).registered()
    }

    /// Lets the numbers of the queries that ended be used again.
    pub fn end_epoch(&mut self) {
        self.numbers.free.append(&mut self.numbers.retired);
    }
}
