//! The registered queries, and the answers that folding the published events gives.

use super::EventHistory;
use crate::dssp::{Registration, State};
use crate::geometry::Point;
use crate::model::{CompiledQuery, EventBatch, EventKind, EventRow, Id, Time};
use crate::storage::{AnswerMember, Checkpoint, CheckpointHeader};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The answers of one query. A focal is empty unless it is an `each` query.
#[derive(Default)]
pub(crate) struct QueryAnswers {
    /// Of a range query, each focal with each of its members.
    members: HashSet<(Id, Id)>,
    /// Of a nearest query, each focal's list.
    lists: HashMap<Id, Vec<Id>>,
}

impl QueryAnswers {
    /// Gives each focal with each of its members. A nearest list comes in its order.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.members.iter().map(|(focal, object)| (focal, object)).chain(self.neighbours())
    }

    fn neighbours(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.lists.iter().flat_map(|(focal, list)| list.iter().map(move |object| (focal, object)))
    }

    pub fn is_ordered(&self) -> bool {
        !self.lists.is_empty()
    }

    pub fn size(&self) -> usize {
        self.members.len() + self.lists.values().map(Vec::len).sum::<usize>()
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
    /// The answers by query. Empty ones are left out.
    answers: HashMap<Id, QueryAnswers>,
}

impl AnswerView {
    pub fn register(&mut self, journal: Vec<Registration>) {
        self.revision += journal.len() as u64;
        for (id, query) in journal {
            match query {
                Some(query) => self.queries.insert(id, query),
                None => self.queries.remove(&id),
            };
        }
    }

    pub fn fold(&mut self, batch: &EventBatch) {
        for row in batch.rows().iter().filter(|row| row.kind != EventKind::Dwell) {
            let answers = self.answers.entry(row.query.clone()).or_default();
            let pair = || (row.focal.clone(), row.object.clone());
            match (row.kind, batch.objects(row)) {
                (EventKind::Enter, _) => drop(answers.members.insert(pair())),
                (EventKind::Exit, _) => drop(answers.members.remove(&pair())),
                (_, []) => drop(answers.lists.remove(&row.focal)),
                (_, objects) => objects.clone_into(answers.lists.entry(row.focal.clone()).or_default()),
            }
            if answers.members.is_empty() && answers.lists.is_empty() {
                self.answers.remove(&row.query);
            }
        }
        self.seq += batch.rows().len() as u64;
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

    pub fn load(seq: u64, members: Vec<AnswerMember>, neighbours: Vec<AnswerMember>) -> AnswerView {
        let mut view = AnswerView { seq, ..AnswerView::default() };
        for (query, focal, object) in members {
            view.answers.entry(query).or_default().members.insert((focal, object));
        }
        for (query, focal, object) in neighbours {
            view.answers.entry(query).or_default().lists.entry(focal).or_default().push(object);
        }
        view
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
