//! The registered queries, and which of them are active.

use super::{QueryChange, QueryNo};
use crate::model::{CompiledQuery, Control, Form, Id, Time};
use hashbrown::HashMap;
use std::{collections::BTreeSet, mem, sync::Arc};

/// A query's id and what it is now; `None` if it is deleted.
pub(crate) type Registration = (Id, Option<Arc<CompiledQuery>>);

#[derive(Default)]
struct Entry {
    /// The query as the latest record left it.
    registered: Option<Arc<CompiledQuery>>,
    /// The query as the PEs know it, with its number, while it is active.
    active: Option<(QueryNo, Arc<CompiledQuery>)>,
    alarm: Option<Time>,
    touched: bool,
}

impl Entry {
    /// Sets its alarm to the next time at which it begins or ends by itself.
    fn reset_alarm(&mut self, id: &Id, clock: Time, alarms: &mut BTreeSet<(Time, Id)>) {
        if let Some(due) = self.alarm.take() {
            alarms.remove(&(due, id.clone()));
        }
        let Some(query) = &self.registered else { return };
        let due = if query.from > clock { query.from } else { query.until };
        if due < Time::NEVER {
            self.alarm = Some(due);
            alarms.insert((due, id.clone()));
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
    entries: HashMap<Id, Entry>,
    /// The queries that may have changed in the open step.
    touched: Vec<Id>,
    /// The next `from` or `until` of each query that has one.
    alarms: BTreeSet<(Time, Id)>,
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
        let entry = self.entries.entry(id.clone()).or_default();
        entry.registered = registered;
        if !mem::replace(&mut entry.touched, true) {
            self.touched.push(id.clone());
        }
    }

    /// Appends the net changes of a step.
    #[inline(always)]
    pub fn close(&mut self, step: usize, clock: Time, changes: &mut Vec<QueryChange>) {
        if !self.alarms.is_empty() || !self.touched.is_empty() {
            self.push_net_changes(step, clock, changes);
        }
    }

    fn push_net_changes(&mut self, step: usize, clock: Time, changes: &mut Vec<QueryChange>) {
        while self.alarms.first().is_some_and(|(due, _)| *due <= clock) {
            if let Some((_, id)) = self.alarms.pop_first() {
                self.touched.push(id);
            }
        }
        let mut touched = mem::take(&mut self.touched);
        for id in touched.drain(..) {
            if let Some(change) = self.net_change(id, step, clock) {
                changes.push(change);
            }
        }
        self.touched = touched;
    }

    /// Brings a query up to the end of a step. `None` if the PEs know it as it is now.
    fn net_change(&mut self, id: Id, step: usize, clock: Time) -> Option<QueryChange> {
        let entry = self.entries.get_mut(&id)?;
        entry.touched = false;
        if entry.registered.as_ref().is_some_and(|query| query.until <= clock) {
            entry.registered = None;
        }
        if let Some(journal) = &mut self.journal {
            journal.push((id.clone(), entry.registered.clone()));
        }
        entry.reset_alarm(&id, clock, &mut self.alarms);

        let new = entry.registered.clone().filter(|query| query.from <= clock);
        let (mut no, old) = entry.active.take().unzip();
        if no.is_none() && new.is_some() {
            no = Some(self.numbers.take());
        }
        entry.active = no.zip(new.clone());
        if entry.registered.is_none() {
            self.entries.remove(&id);
        }
        let no = no?;
        if new.is_none() {
            self.numbers.retired.push(no);
        }

        let is_nearest = |query: &Option<Arc<CompiledQuery>>| {
            query.as_ref().is_some_and(|query| matches!(query.form, Form::Nearest { .. }))
        };
        self.nearest = self.nearest + usize::from(is_nearest(&new)) - usize::from(is_nearest(&old));
        if old.as_ref().map(Arc::as_ptr) == new.as_ref().map(Arc::as_ptr) {
            return None;
        }
        Some(QueryChange { step, no, old, new })
    }

    /// When a query next begins or ends by itself.
    #[inline]
    pub fn next_alarm(&self) -> Time {
        self.alarms.first().map_or(Time::NEVER, |(due, _)| *due)
    }

    /// Whether a step that ends at this clock may change a query.
    pub fn may_change_by(&self, clock: Time) -> bool {
        !self.touched.is_empty() || self.next_alarm() <= clock
    }

    pub fn registered(&self) -> usize {
        self.entries.len()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.entries.values().filter_map(|entry| entry.registered.as_ref())
    }

    pub fn get(&self, id: &Id) -> Option<&Arc<CompiledQuery>> {
        self.entries.get(id)?.registered.as_ref()
    }

    pub fn has_nearest(&self) -> bool {
        self.nearest > 0
    }

    /// Lets the numbers of the queries that ended be used again.
    pub fn end_epoch(&mut self) {
        self.numbers.free.append(&mut self.numbers.retired);
    }
}
