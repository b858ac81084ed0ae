//! The circle queries by focal object, and how whole answers become signed changes for QueryPE.

use super::client::{Client, Members};
use crate::dssp::{Firing, LogicalTime, Outbox, QueryChange, QueryNo, ShardSetup};
use crate::geometry::Level;
use crate::model::{CompiledQuery, Focus, Form, Id, Reason};
use crate::schemes::query::{ExitCause, LevelChange, Notice, answer_hash};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::{cmp::Ordering, mem, sync::Arc};

/// A client's answers as QueryPE has them, each with the query that it was told under.
pub(in crate::schemes) type Answers = SmallVec<[(QueryNo, Arc<CompiledQuery>, Members); 1]>;

#[derive(Default)]
pub(super) struct CircleQueries {
    queries: HashMap<QueryNo, Arc<CompiledQuery>>,
    follows: HashMap<Id, SmallVec<[QueryNo; 2]>>,
    each: Vec<QueryNo>,
}

pub(super) fn radius(query: &CompiledQuery) -> f64 {
    let Form::Circle { radius, .. } = query.form else {
        unreachable!("the pipeline refuses all but circles around objects")
    };
    radius
}

impl CircleQueries {
    pub fn apply(&mut self, QueryChange { no, old, new, .. }: &QueryChange) {
        match old.as_ref().map(|old| old.focus()) {
            Some(Focus::Object(focal)) => {
                let listed = self.follows.entry(focal.clone()).or_default();
                listed.retain(|other| other != no);
                if listed.is_empty() {
                    self.follows.remove(focal);
                }
            }
            Some(_) => self.each.retain(|other| other != no),
            None => {}
        }
        self.queries.remove(no);
        let Some(query) = new else { return };
        match query.focus() {
            Focus::Object(focal) => self.follows.entry(focal.clone()).or_default().push(*no),
            _ => self.each.push(*no),
        }
        self.queries.insert(*no, query.clone());
    }

    /// The queries that an object is the focal of.
    pub fn of(&self, focal: &Id) -> impl Iterator<Item = (QueryNo, &Arc<CompiledQuery>)> + use<'_> {
        self.each.iter().chain(self.follows.get(focal).into_iter().flatten()).map(|no| (*no, &self.queries[no]))
    }

    pub fn widest(&self) -> f64 {
        self.queries.values().map(|query| radius(query)).fold(0.0, f64::max)
    }
}

/// Compares each whole answer with the last, and sends the differences to QueryPE.
pub(in crate::schemes) struct AnswerDiffer {
    pub(super) circles: CircleQueries,
    step: usize,
    /// The objects that have left in this step, and the focals of the `follow` queries that have changed in it.
    gone: Vec<Id>,
    followed: Vec<(QueryNo, Id)>,
    changes: Outbox<LevelChange>,
    notices: Outbox<Notice>,
}

impl AnswerDiffer {
    pub fn new(setup: &ShardSetup) -> AnswerDiffer {
        AnswerDiffer {
            circles: Default::default(),
            step: 0,
            gone: Default::default(),
            followed: Default::default(),
            changes: setup.outbox(),
            notices: setup.outbox(),
        }
    }

    /// Begins a step. An answer is taken back if its query no longer has that focal, and else carried over.
    pub fn open<'a>(
        &mut self,
        step: usize,
        changes: &[QueryChange],
        clients: impl Iterator<Item = (&'a Id, &'a mut Answers)>,
    ) {
        self.step = step;
        for change in changes {
            self.circles.apply(change);
        }
        let focals =
            changes.iter().filter_map(|change| Some((change.no, change.new.as_ref()?.options().follow.clone()?)));
        self.followed.extend(focals);
        if changes.iter().all(|change| change.old.is_none()) {
            return;
        }
        for (id, known_answers) in clients {
            let is_outdated = |(no, query, _): &(_, Arc<CompiledQuery>, _)| {
                self.circles.queries.get(no).is_none_or(|now| !Arc::ptr_eq(now, query))
            };
            if known_answers.iter().any(is_outdated) {
                for (no, query, members) in mem::take(known_answers) {
                    self.compare(id, no, &query, &members, &[]);
                    if self.circles.queries.get(&no).is_some_and(|now| now.focus() == query.focus()) {
                        self.take_members(id, known_answers, no, members);
                    }
                }
            }
        }
    }

    fn compare(
        &mut self,
        client: &Id,
        no: QueryNo,
        query: &CompiledQuery,
        old: &[(Id, [f64; 2])],
        new: &[(Id, [f64; 2])],
    ) {
        let focal = if matches!(query.focus(), Focus::Each(_)) { client.clone() } else { Id::default() };
        let when = LogicalTime::record(self.step, 0);
        let (mut old, mut new) = (old.iter().peekable(), new.iter().peekable());
        loop {
            let order = match (old.peek(), new.peek()) {
                (Some(a), Some(b)) => a.0.cmp(&b.0),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            let (member, levels) = match order {
                Ordering::Less => (old.next(), [Level::In, Level::Out]),
                Ordering::Greater => (new.next(), [Level::Out, Level::In]),
                Ordering::Equal => {
                    old.next();
                    new.next();
                    continue;
                }
            };
            let Some((object, at)) = member else { return };
            LevelChange::send_to_focal(&mut self.changes, when, no, query, &focal, (object, (*at).into()), levels);
        }
    }

    /// A client's whole answer to one query. It is ignored if that query is not, or no longer, the client's.
    pub fn take_answer(
        &mut self,
        client: &Id,
        known_answers: &mut Answers,
        no: QueryNo,
        mut members: Vec<(Id, [f64; 2])>,
    ) {
        members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        members.dedup_by(|a, b| a.0 == b.0);
        self.take_members(client, known_answers, no, members.into());
    }

    fn take_members(&mut self, client: &Id, known_answers: &mut Answers, no: QueryNo, members: Members) {
        let is_own = |query: &&Arc<CompiledQuery>| query.options().follow.as_ref().is_none_or(|focal| focal == client);
        let Some(query) = self.circles.queries.get(&no).filter(is_own) else { return };
        let place = known_answers.iter().position(|(other, ..)| *other == no).unwrap_or_else(|| {
            known_answers.push((no, query.clone(), Members::default()));
            known_answers.len() - 1
        });
        let (_, query, old) = &mut known_answers[place];
        self.compare(client, no, query, old, &members);
        *old = members;
    }

    pub fn take_answers(&mut self, id: &Id, known_answers: &mut Answers, client: &Client) {
        for answer in client.answers().iter().filter(|answer| answer.has_changed) {
            self.take_members(id, known_answers, answer.watch.no, answer.members.clone());
        }
    }

    /// Makes these the members of the clients' answers: query, focal and object.
    pub fn adopt<'a>(&mut self, members: &[(Id, Id, Id)], clients: impl Iterator<Item = (&'a Id, &'a mut Answers)>) {
        let mut answers = HashMap::<(&Id, &Id), Vec<_>>::new();
        for (query, focal, object) in members {
            answers.entry((query, focal)).or_default().push((object.clone(), [f64::NAN; 2]))
        }
        for (id, known_answers) in clients {
            for (no, query) in self.circles.of(id).map(|(no, query)| (no, query.clone())).collect::<Vec<_>>() {
                let focal = if query.options().each.is_some() { id.clone() } else { Id::default() };
                self.take_answer(id, known_answers, no, answers.get(&(&query.id, &focal)).cloned().unwrap_or_default());
            }
        }
    }

    /// Takes back the answers of a client that has left.
    pub fn retract(&mut self, client: &Id, known_answers: &mut Answers) {
        for (no, query, members) in &mem::take(known_answers) {
            self.compare(client, *no, query, members, &[]);
        }
    }

    pub fn remove_client(&mut self, client: &Id, known_answers: &mut Answers) {
        self.retract(client, known_answers);
        self.gone.push(client.clone());
    }

    /// Ends a step, with the reasons for its exits.
    pub fn close(&mut self, step: usize, is_present: impl Fn(&Id) -> bool, is_own: impl Fn(&Id) -> bool) {
        let (when, mut ended) = (LogicalTime::queries(step), mem::take(&mut self.followed));
        for id in mem::take(&mut self.gone).into_iter().filter(|id| !is_present(id)) {
            ended.extend(self.circles.of(&id).map(|(no, _)| (no, id.clone())));
            self.notices.broadcast(Notice::Exit(ExitCause { when, no: None, id, reason: Reason::Removed }));
        }
        for (no, focal) in ended.into_iter().filter(|(_, focal)| is_own(focal) && !is_present(focal)) {
            let Some(query) = self.circles.queries.get(&no) else { continue };
            let id = if query.options().each.is_some() { focal } else { Id::default() };
            self.notices.route(
                answer_hash(query.hash, &id),
                Notice::Exit(ExitCause { when, no: Some(no), id, reason: Reason::Ended }),
            );
        }
    }

    pub fn send(&mut self, firing: &mut Firing) {
        firing.send(&mut self.changes);
        firing.send(&mut self.notices);
    }
}
