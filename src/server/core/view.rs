//! The registered queries, and the answers that folding the published events gives.

use super::EventHistory;
use crate::dssp::{Registration, State};
use crate::geometry::Point;
use crate::model::{CompiledQuery, EventBatch, EventKind, EventRow, Id, Reason, Time};
use crate::storage::{AnswerMember, Checkpoint, CheckpointHeader};
use hashbrown::{HashMap, HashSet};
use std::{collections::BTreeMap, sync::Arc};

/// The answers of one query. A focal is empty unless it is an `each` query.
#[derive(Default)]
pub(crate) struct QueryAnswers {
    /// Of a range query, each focal with each of its members.
    members: HashSet<(Id, Id)>,
    /// Of a nearest query, each focal's list.
    lists: HashMap<Id, Vec<Id>>,
    /// The sum of the lists' lengths.
    listed: usize,
}

impl QueryAnswers {
    /// Gives each focal with each of its members. A nearest list comes in its order.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.members().chain(self.neighbours())
    }

    pub fn members(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.members.iter().map(|(focal, object)| (focal, object))
    }

    pub fn lists(&self) -> impl Iterator<Item = (&Id, &Vec<Id>)> {
        self.lists.iter()
    }

    fn set_list(&mut self, focal: &Id, list: &[Id]) {
        self.listed += list.len();
        if list.is_empty() {
            self.listed -= self.lists.remove(focal).map_or(0, |old| old.len());
        } else {
            let held = self.lists.entry(focal.clone()).or_default();
            self.listed -= held.len();
            list.clone_into(held);
        }
    }

    fn neighbours(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.lists.iter().flat_map(|(focal, list)| list.iter().map(move |object| (focal, object)))
    }

    pub fn is_ordered(&self) -> bool {
        !self.lists.is_empty()
    }

    pub fn size(&self) -> usize {
        self.members.len() + self.listed
    }

    pub fn holds(&self, object: &Id) -> bool {
        let is_per_focal = self.members.iter().next().is_some_and(|(focal, _)| !focal.is_empty());
        if is_per_focal || self.is_ordered() {
            self.iter().any(|(_, member)| member == object)
        } else {
            self.members.contains(&(Id::default(), object.clone()))
        }
    }
}

#[derive(Default)]
pub(crate) struct AnswerView {
    /// The `seq` of the last event that was folded in.
    pub seq: u64,
    pub queries: HashMap<Id, Arc<CompiledQuery>>,
    /// Counts the changes to `queries`.
    pub revision: u64,
    /// The position reports that were applied since the server started.
    pub reports: u64,
    pub objects: i64,
    /// The engine's clock as of `seq`.
    pub clock: Option<Time>,
    /// How many of the queries ask for each `k`.
    list_lengths: BTreeMap<u32, usize>,
    /// The answers by query. Empty ones are left out.
    answers: HashMap<Id, QueryAnswers>,
}

impl AnswerView {
    pub fn register(&mut self, journal: Vec<Registration>) {
        self.revision += journal.len() as u64;
        for (id, query) in journal {
            if let Some(k) = query.as_ref().and_then(|query| query.definition.k) {
                *self.list_lengths.entry(k).or_default() += 1;
            }
            let old = match query {
                Some(query) => self.queries.insert(id, query),
                None => self.queries.remove(&id),
            };
            if let Some(k) = old.and_then(|query| query.definition.k)
                && let Some(count) = self.list_lengths.get_mut(&k)
            {
                *count -= 1;
                if *count == 0 {
                    self.list_lengths.remove(&k);
                }
            }
        }
    }

    /// The greatest `k` of any query, or 0.
    pub fn longest_list(&self) -> u32 {
        self.list_lengths.last_key_value().map_or(0, |(k, _)| *k)
    }

    pub fn fold(&mut self, batch: &EventBatch) {
        self.fold_and_find_larger(batch, usize::MAX);
    }

    /// Also gives the queries that had more than `limit` members after one of the events.
    pub fn fold_and_find_larger(&mut self, batch: &EventBatch, limit: usize) -> HashSet<Id> {
        let mut larger = HashSet::new();
        for row in batch.rows() {
            if self.fold_row(row, batch.objects(row)) > limit {
                larger.insert(row.query.clone());
            }
        }
        self.seq += batch.rows().len() as u64;
        larger
    }

    /// Gives the size of the event's query after it.
    pub fn fold_row(&mut self, row: &EventRow, list: &[Id]) -> usize {
        let answers = self.answers.entry(row.query.clone()).or_default();
        let pair = || (row.focal.clone(), row.object.clone());
        match row.kind {
            EventKind::Enter => drop(answers.members.insert(pair())),
            EventKind::Exit => drop(answers.members.remove(&pair())),
            EventKind::Nearest => answers.set_list(&row.focal, list),
            EventKind::Dwell => {}
        }
        let size = answers.size();
        if size == 0 {
            self.answers.remove(&row.query);
        }
        size
    }

    pub fn size_of(&self, query: &Id) -> usize {
        self.answers.get(query).map_or(0, QueryAnswers::size)
    }

    pub fn all_answers(&self) -> impl Iterator<Item = (&Id, &QueryAnswers)> {
        self.answers.iter()
    }

    /// The events with which a query would end now, without times and positions, in order of id.
    pub fn exits_of(&self, query: &Id) -> EventBatch {
        let mut exits = EventBatch::default();
        let Some(answers) = self.answers.get(query) else { return exits };
        let mut members: Vec<(&Id, &Id)> = answers.members().collect();
        members.sort_unstable();
        for (focal, object) in members {
            let mut exit = EventRow::new(
                Time::NONE,
                EventKind::Exit,
                query.clone(),
                focal.clone(),
                object.clone(),
                Point::NOWHERE,
            );
            exit.reason = Some(Reason::Ended);
            exits.push(exit);
        }
        let mut focals: Vec<&Id> = answers.lists.keys().collect();
        focals.sort_unstable();
        for focal in focals {
            exits.push_nearest(Time::NONE, query.clone(), focal.clone(), &[]);
        }
        exits
    }

    pub fn answers(&self, query: &Id) -> Option<&QueryAnswers> {
        self.answers.get(query)
    }

    /// The queries whose answers hold an object, in order of id.
    pub fn queries_holding(&self, object: &Id) -> Vec<Id> {
        let holding = self.answers.iter().filter(|(_, answers)| answers.holds(object));
        let mut queries: Vec<Id> = holding.map(|(query, _)| query.clone()).collect();
        queries.sort_unstable();
        queries
    }

    /// The members of all range answers.
    pub fn members(&self) -> impl Iterator<Item = AnswerMember> {
        let answers = self.answers.iter();
        answers.flat_map(|(query, answers)| {
            answers.members.iter().map(|(focal, object)| (query.clone(), focal.clone(), object.clone()))
        })
    }

    pub fn checkpoint(&self, header: CheckpointHeader, state: State, history: &EventHistory) -> Checkpoint {
        let members = self.members().collect();
        let mut neighbours = Vec::new();
        for (query, answers) in &self.answers {
            neighbours
                .extend(answers.neighbours().map(|(focal, object)| (query.clone(), focal.clone(), object.clone())));
        }
        let queries = self.queries.values().cloned().collect();
        Checkpoint { header, queries, state, members, neighbours, events: history.batches() }
    }

    pub fn load_members(&mut self, members: Vec<AnswerMember>) {
        for (query, focal, object) in members {
            self.answers.entry(query).or_default().members.insert((focal, object));
        }
    }

    pub fn load_neighbours(&mut self, neighbours: Vec<AnswerMember>) {
        for list in neighbours.chunk_by(|a, b| (&a.0, &a.1) == (&b.0, &b.1)) {
            let answers = self.answers.entry(list[0].0.clone()).or_default();
            answers.listed += list.len();
            answers.lists.entry(list[0].1.clone()).or_default().extend(list.iter().map(|(.., object)| object.clone()));
        }
    }

    /// Events without positions that lead from the answers of `known` to these, for the queries that are wanted.
    pub fn changes_since(&self, known: &AnswerView, t: Time, wanted: impl Fn(&Id) -> bool) -> EventBatch {
        let (mut batch, none) = (EventBatch::default(), QueryAnswers::default());
        for (kind, holder, other) in [(EventKind::Exit, known, self), (EventKind::Enter, self, known)] {
            for (query, answers) in holder.answers.iter().filter(|(query, _)| wanted(query)) {
                let others = other.answers.get(query).unwrap_or(&none);
                for (focal, object) in answers.members.difference(&others.members) {
                    batch.push(EventRow::new(t, kind, query.clone(), focal.clone(), object.clone(), Point::NOWHERE));
                }
                for (focal, list) in &answers.lists {
                    match (kind, others.lists.get(focal)) {
                        (EventKind::Exit, None) => batch.push_nearest(t, query.clone(), focal.clone(), &[]),
                        (EventKind::Enter, old) if old != Some(list) => {
                            batch.push_nearest(t, query.clone(), focal.clone(), list)
                        }
                        _ => {}
                    }
                }
            }
        }
        batch
    }
}
