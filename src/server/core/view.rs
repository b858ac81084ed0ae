//! The registered queries, and the answers that folding the published events gives.

use super::RetainedEvents;
use crate::dssp::{Registration, State};
use crate::geometry::Point;
use crate::model::{CompiledQuery, EventBatch, EventKind, EventRow, Id, PageRequest, Reason, Time};
use crate::reads::{Answers, QueryAnswers};
use crate::storage::{AnswerMember, Checkpoint, CheckpointHeader, DeclaredQueries, SourcePositions};
use hashbrown::HashSet;
use std::{collections::BTreeMap, ops::Bound, sync::Arc};

#[derive(Default)]
pub(crate) struct AnswerView {
    /// The `seq` of the last event that was folded in.
    pub seq: u64,
    pub queries: BTreeMap<Id, Arc<CompiledQuery>>,
    /// Counts the changes to `queries`.
    pub revision: u64,
    /// The position reports that were applied since the server started.
    pub reports: u64,
    pub objects: i64,
    /// The engine's clock as of `seq`.
    pub clock: Option<Time>,
    /// How far the inbound connectors have got as of `seq`.
    pub sources: SourcePositions,
    pub declared: Option<DeclaredQueries>,
    /// How many of the queries ask for each `k`.
    list_lengths: BTreeMap<u32, usize>,
    answers: Answers,
}

impl AnswerView {
    pub fn register(&mut self, journal: Vec<Registration>) {
        self.revision += journal.len() as u64;
        for (id, query) in journal {
            if let Some(k) = query.as_ref().and_then(|query| query.options().k) {
                *self.list_lengths.entry(k).or_default() += 1;
            }
            let old = match query {
                Some(query) => self.queries.insert(id, query),
                None => self.queries.remove(&id),
            };
            if let Some(k) = old.and_then(|query| query.options().k)
                && let Some(count) = self.list_lengths.get_mut(&k)
            {
                *count -= 1;
                if *count == 0 {
                    self.list_lengths.remove(&k);
                }
            }
        }
    }

    /// The queries from the start of a page on, in order of id, as far as they have its prefix.
    pub fn queries_from<'a>(&'a self, page: &'a PageRequest) -> impl Iterator<Item = &'a Arc<CompiledQuery>> {
        let later = self.queries.range((page.start(), Bound::Unbounded));
        later.take_while(|(id, _)| page.admits(id)).map(|(_, query)| query)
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
        self.answers.fold(batch, 0..batch.rows().len(), |query, size| {
            if size > limit {
                larger.insert(query.clone());
            }
        });
        self.seq += batch.rows().len() as u64;
        larger
    }

    /// Applies one event of a batch, and does not count it.
    pub fn fold_row(&mut self, batch: &EventBatch, row: usize) {
        self.answers.fold(batch, row..row + 1, |_, _| ());
    }

    pub fn size_of(&self, query: &Id) -> usize {
        self.answers.get(query).map_or(0, QueryAnswers::size)
    }

    /// The members of all answers together.
    pub fn total_size(&self) -> usize {
        self.answers.total_size()
    }

    pub fn all_answers(&self) -> impl Iterator<Item = (&Id, QueryAnswers<'_>)> {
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
        let mut focals: Vec<&Id> = answers.lists().map(|(focal, _)| focal).collect();
        focals.sort_unstable();
        for focal in focals {
            exits.push_nearest(Time::NONE, query.clone(), focal.clone(), &[]);
        }
        exits
    }

    pub fn answers(&self, query: &Id) -> Option<QueryAnswers<'_>> {
        self.answers.get(query)
    }

    /// The queries whose answers hold an object, in order of id.
    pub fn queries_holding(&self, object: &Id) -> Vec<Id> {
        self.answers.queries_holding(object)
    }

    /// The members of all range answers.
    pub fn members(&self) -> impl Iterator<Item = AnswerMember> {
        let answers = self.answers.iter();
        answers.flat_map(|(query, answers)| {
            answers.members().map(|(focal, object)| (query.clone(), focal.clone(), object.clone()))
        })
    }

    pub fn checkpoint(&self, mut header: CheckpointHeader, state: State, retained: &RetainedEvents) -> Checkpoint {
        header.sources = self.sources.clone();
        header.declared = self.declared.clone();
        let members = self.members().collect();
        let mut neighbours = Vec::new();
        for (query, answers) in self.answers.iter() {
            neighbours
                .extend(answers.neighbours().map(|(focal, object)| (query.clone(), focal.clone(), object.clone())));
        }
        let queries = self.queries.values().cloned().collect();
        Checkpoint { header, queries, state, members, neighbours, events: retained.batches() }
    }

    pub fn load_members(&mut self, members: Vec<AnswerMember>) {
        for (query, focal, object) in members {
            self.answers.add_member(&query, &focal, &object);
        }
    }

    pub fn load_neighbours(&mut self, neighbours: Vec<AnswerMember>) {
        for (query, focal, object) in neighbours {
            self.answers.add_neighbour(&query, focal, object);
        }
    }

    /// Events without positions that lead from the answers of `known` to these, for the queries that are wanted.
    pub fn changes_since(&self, known: &AnswerView, t: Time, wanted: impl Fn(&Id) -> bool) -> EventBatch {
        let mut batch = EventBatch::default();
        for (kind, holder, other) in [(EventKind::Exit, known, self), (EventKind::Enter, self, known)] {
            for (query, answers) in holder.answers.iter().filter(|(query, _)| wanted(query)) {
                let others = other.answers.get(query);
                for (focal, object) in answers.members() {
                    if others.is_some_and(|others| others.has_member(focal, object)) {
                        continue;
                    }
                    batch.push(EventRow::new(t, kind, query.clone(), focal.clone(), object.clone(), Point::NOWHERE));
                }
                for (focal, list) in answers.lists() {
                    match (kind, others.and_then(|others| others.list_of(focal))) {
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
