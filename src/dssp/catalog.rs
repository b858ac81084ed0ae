//! The registered queries, and which of them are active.

use super::{QueryChange, QueryNo};
use crate::model::{CompiledQuery, Control, Id, Time};
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use std::{collections::BTreeSet, hash::BuildHasher, mem, sync::Arc};

/// A query's id and what it is now; `None` if it is deleted.
pub(crate) type Registration = (Id, Option<Arc<CompiledQuery>>);

/// The place of an entry.
type Slot = u32;

#[derive(Default)]
struct Entry {
    id: Id,
    /// The query as the latest record left it.
    registered: Option<Arc<CompiledQuery>>,
    /// The query as the PEs know it, while it is active.
    active: Option<Arc<CompiledQuery>>,
    /// The number by which they know it.
    no: QueryNo,
    touched: bool,
}

/// When queries next begin or end by themselves.
#[derive(Default)]
struct Alarms {
    in_order: BTreeSet<(Time, Id, Slot)>,
    by_slot: HashMap<Slot, Time>,
}

impl Alarms {
    fn reset(&mut self, entry: &Entry, slot: Slot, clock: Time) {
        if let Some(due) = self.by_slot.remove(&slot) {
            self.in_order.remove(&(due, entry.id.clone(), slot));
        }
        let Some(query) = &entry.registered else { return };
        let due = if query.from() > clock { query.from() } else { query.until() };
        if due < Time::NEVER {
            self.by_slot.insert(slot, due);
            self.in_order.insert((due, entry.id.clone(), slot));
        }
    }
}

/// Entries by id. The table has only their hashes and slots, so its spare room and its growth cost little.
#[derive(Default)]
struct Entries {
    hasher: DefaultHashBuilder,
    table: HashTable<(u32, Slot)>,
    list: Vec<Entry>,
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
        let is_it = |&(own, slot): &(u32, Slot)| own == hash && self.list[slot as usize].id == *id;
        self.table.find(widened(hash), is_it).map(|&(_, slot)| slot)
    }

    fn find_or_add(&mut self, id: &Id) -> Slot {
        let hash = self.hash(id);
        if let Some(slot) = self.find(hash, id) {
            return slot;
        }
        let slot = self.free.pop().unwrap_or(self.list.len() as Slot);
        if slot as usize == self.list.len() {
            self.list.push(Entry::default());
        }
        self.list[slot as usize].id = id.clone();
        self.table.insert_unique(widened(hash), (hash, slot), |&(hash, _)| widened(hash));
        slot
    }

    fn remove(&mut self, slot: Slot) {
        let Entry { id, .. } = mem::take(&mut self.list[slot as usize]);
        if let Ok(found) = self.table.find_entry(widened(self.hash(&id)), |&(_, own)| own == slot) {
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

#[derive(Default)]
pub(super) struct Catalog {
    entries: Entries,
    /// The queries that may have changed in the open step.
    touched: Vec<Slot>,
    alarms: Alarms,
    numbers: QueryNumbers,
    /// How many of the active queries are nearest queries.
    nearest: usize,
    /// Each query that was registered, replaced or deleted, and what it is now. `None` until someone asks for it.
    pub journal: Option<Vec<Registration>>,
}

impl Catalog {
    pub fn apply(&mut self, control: &Control) {
        let (id, registered) = match control {
            Control::Query(query) => (&query.id, Some(query.clone())),
            Control::Cancel(id) => (id, None),
            Control::Tick => return,
        };
        let slot = self.entries.find_or_add(id);
        self.entries.list[slot as usize].registered = registered;
        self.touch(slot);
    }

    fn touch(&mut self, slot: Slot) {
        if !mem::replace(&mut self.entries.list[slot as usize].touched, true) {
            self.touched.push(slot);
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
        for slot in touched.drain(..) {
            if let Some(change) = self.net_change(slot, step, clock) {
                changes.push(change);
            }
        }
        self.touched = touched;
    }

    /// Brings a query up to the end of a step. `None` if the PEs know it as it is now.
    fn net_change(&mut self, slot: Slot, step: usize, clock: Time) -> Option<QueryChange> {
        let entry = &mut self.entries.list[slot as usize];
        entry.touched = false;
        entry.registered.take_if(|query| query.until() <= clock);
        if let Some(journal) = &mut self.journal {
            journal.push((entry.id.clone(), entry.registered.clone()));
        }
        self.alarms.reset(entry, slot, clock);

        let new = entry.registered.clone().filter(|query| query.from() <= clock);
        let old = mem::replace(&mut entry.active, new.clone());
        match (&old, &new) {
            (None, Some(_)) => entry.no = self.numbers.take(),
            (Some(_), None) => self.numbers.retired.push(entry.no),
            _ => {}
        }
        let no = entry.no;
        if entry.registered.is_none() {
            self.entries.remove(slot);
        }

        let is_nearest = |query: &Option<Arc<CompiledQuery>>| query.as_ref().is_some_and(|query| query.is_nearest());
        self.nearest = self.nearest + usize::from(is_nearest(&new)) - usize::from(is_nearest(&old));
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

    /// Whether a step that ends at this clock may change a query.
    pub fn may_change_by(&self, clock: Time) -> bool {
        !self.touched.is_empty() || self.next_alarm() <= clock
    }

    pub fn registered(&self) -> usize {
        self.entries.table.len()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.entries.list.iter().filter_map(|entry| entry.registered.as_ref())
    }

    pub fn get(&self, id: &Id) -> Option<&Arc<CompiledQuery>> {
        let slot = self.entries.find(self.entries.hash(id), id)?;
        self.entries.list[slot as usize].registered.as_ref()
    }

    pub fn has_nearest(&self) -> bool {
        self.nearest > 0
    }

    /// Lets the numbers of the queries that ended be used again.
    pub fn end_epoch(&mut self) {
        self.numbers.free.append(&mut self.numbers.retired);
    }
}
