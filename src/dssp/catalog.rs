//! The registered queries, and which of them are active.

use super::{QueryChange, QueryNo};
use crate::model::{CompiledQuery, Control, Form, Id, Time};
use hashbrown::HashMap;
use std::{collections::BTreeSet, mem, sync::Arc};

pub(crate) type Registration = (Id, Option<Arc<CompiledQuery>>);

#[derive(Default)]
struct Entry {
    /// As the latest record left it.
    registered: Option<Arc<CompiledQuery>>,
    /// As the PEs know it.
    active: Option<(QueryNo, Arc<CompiledQuery>)>,
    alarm: Option<Time>,
    touched: bool,
}

#[derive(Default)]
pub(super) struct Catalog {
    entries: HashMap<Id, Entry>,
    /// Those to look at when the step ends.
    touched: Vec<Id>,
    /// The next `from` or `until` of each query that has one.
    alarms: BTreeSet<(Time, Id)>,
    numbers: QueryNo,
    free: Vec<QueryNo>,
    retired: Vec<QueryNo>,
    nearest: usize,
    /// If it is kept: each query that was registered, replaced or deleted, and what it is now.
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
            self.settle_all(step, clock, changes);
        }
    }

    fn settle_all(&mut self, step: usize, clock: Time, changes: &mut Vec<QueryChange>) {
        while self.alarms.first().is_some_and(|(due, _)| *due <= clock) {
            self.touched.extend(self.alarms.pop_first().map(|(_, id)| id));
        }
        if !self.touched.is_empty() {
            let mut touched = mem::take(&mut self.touched);
            changes.extend(touched.drain(..).filter_map(|id| self.settle(id, step, clock)));
            self.touched = touched;
        }
    }

    fn settle(&mut self, id: Id, step: usize, clock: Time) -> Option<QueryChange> {
        let entry = self.entries.get_mut(&id)?;
        entry.touched = false;
        entry.registered.take_if(|query| query.until <= clock);
        if let Some(journal) = &mut self.journal {
            journal.push((id.clone(), entry.registered.clone()));
        }
        let next = entry.registered.as_ref().map(|query| if query.from > clock { query.from } else { query.until });
        if let Some(due) = mem::replace(&mut entry.alarm, next.filter(|&due| due < Time::NEVER)) {
            self.alarms.remove(&(due, id.clone()));
        }
        self.alarms.extend(entry.alarm.map(|due| (due, id.clone())));

        let new = entry.registered.clone().filter(|query| query.from <= clock);
        let (no, old) = entry.active.take().unzip();
        let no = no.or_else(|| {
            new.as_ref()?;
            self.free.pop().or_else(|| {
                self.numbers += 1;
                Some(self.numbers - 1)
            })
        });
        entry.active = no.zip(new.clone());
        if entry.registered.is_none() {
            self.entries.remove(&id);
        }
        let no = no?;
        if new.is_none() {
            self.retired.push(no);
        }
        let is_nearest =
            |query: &Option<Arc<CompiledQuery>>| query.iter().any(|q| matches!(q.form, Form::Nearest { .. }));
        self.nearest = self.nearest + usize::from(is_nearest(&new)) - usize::from(is_nearest(&old));
        (old.as_ref().map(Arc::as_ptr) != new.as_ref().map(Arc::as_ptr)).then_some(QueryChange { step, no, old, new })
    }

    /// When a query next begins or ends by itself.
    #[inline]
    pub fn next_alarm(&self) -> Time {
        self.alarms.first().map_or(Time::NEVER, |(due, _)| *due)
    }

    /// Whether a step that ends at this clock may change a query.
    pub fn has_news_by(&self, clock: Time) -> bool {
        !self.touched.is_empty() || self.next_alarm() <= clock
    }

    pub fn registered(&self) -> usize {
        self.entries.len()
    }

    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.entries.values().filter_map(|entry| entry.registered.as_ref())
    }

    pub fn has_nearest(&self) -> bool {
        self.nearest > 0
    }

    /// Lets the numbers of the queries that ended be used again.
    pub fn end_epoch(&mut self) {
        self.free.append(&mut self.retired);
    }
}
