//! Ends the standing queries that outgrow `--max-answer`, or that take all answers past `--max-members`.
//!
//! Mostly the publisher sees an answer pass the limit, and has the driver cancel its query like any other. But the
//! workers give up on a query that explodes within one batch, and their events for it then mean nothing. The collector
//! *mutes* such a query from that batch on, and its exits are made from the answer that subscribers have.

use super::describe::describe_events;
use super::limits::TenantLimits;
use super::view::AnswerView;
use crate::dssp::{ObjectState, Registration};
use crate::model::{Block, CompiledQuery, Control, EventBatch, EventKind, Id, Time};
use crate::telemetry::QUERIES_ENDED;
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The publisher's request to the driver.
pub(super) struct EndRequest {
    pub id: Id,
    /// The query that is too large. If it has been replaced meanwhile, its successor stays.
    pub query: Option<Arc<CompiledQuery>>,
    /// For a muted query: the events that empty its published answer, without times and positions.
    pub exits: Option<EventBatch>,
}

/// The publisher's side: which queries are too large, and whether all of those have ended.
pub(super) struct AnswerLimiter {
    pub limits: TenantLimits,
    /// Larger than the limit of all answers if the stored ones were past that when the server started.
    total_allowance: usize,
    /// The larger limits of stored queries that were past the limit when the server started.
    allowances: HashMap<Id, usize>,
    /// A query is listed once for each request that has not come through.
    ending: Vec<Id>,
}

impl AnswerLimiter {
    pub fn new(limits: TenantLimits, view: &AnswerView) -> AnswerLimiter {
        let mut allowances = HashMap::new();
        for id in view.queries.keys().filter(|id| view.size_of(id) > limits.max_answer) {
            let size = view.size_of(id);
            tracing::warn!(
                "the stored query {id:?} has {size} members, more than --max-answer; it is ended only if that doubles"
            );
            allowances.insert(id.clone(), 2 * size);
        }
        let (total, mut total_allowance) = (view.total_size(), limits.max_members);
        if total > limits.max_members {
            let setting = limits.source_of_members;
            tracing::warn!("the stored queries have {total} members, more than {setting}; they may double that");
            total_allowance = 2 * total;
        }
        AnswerLimiter { limits, total_allowance, allowances, ending: Vec::new() }
    }

    /// A tenant that has more members than its new limit keeps them, but gains none.
    pub fn set_limits(&mut self, limits: TenantLimits, view: &AnswerView) {
        if limits.max_members != self.limits.max_members {
            self.total_allowance = limits.max_members.max(view.total_size());
        }
        self.limits = limits;
    }

    pub fn is_idle(&self) -> bool {
        self.ending.is_empty()
    }

    pub fn follow_journal(&mut self, journal: &[Registration]) {
        if !self.allowances.is_empty() {
            for (id, _) in journal.iter().filter(|(_, query)| query.is_none()) {
                self.allowances.remove(id);
            }
        }
    }

    /// A request to end a query whose answer has grown, if it is too large now and is not being ended yet.
    pub fn check(&mut self, id: Id, view: &AnswerView) -> Option<EndRequest> {
        let limit = self.allowances.get(&id).copied().unwrap_or(self.limits.max_answer);
        if view.size_of(&id) <= limit || self.ending.contains(&id) {
            return None;
        }
        let query = view.queries.get(&id).cloned();
        let cause = format!("it has outgrown --max-answer of {} members", self.limits.max_answer);
        Some(self.request(EndRequest { id, query, exits: None }, &cause))
    }

    /// If some events have taken all answers past their limit, requests to end the largest queries that grew by them.
    pub fn check_total(&mut self, events: &EventBatch, view: &AnswerView) -> Vec<EndRequest> {
        if view.total_size() <= self.total_allowance {
            return Vec::new();
        }
        let ending: HashSet<Id> = self.ending.iter().cloned().collect();
        let mut remaining = view.total_size() - ending.iter().map(|id| view.size_of(id)).sum::<usize>();
        let gains = events.rows().iter().filter(|row| matches!(row.kind, EventKind::Enter | EventKind::Nearest));
        let grown: HashSet<&Id> = gains.map(|row| &row.query).filter(|id| !ending.contains(*id)).collect();
        let mut by_size: Vec<(usize, &Id)> = grown.into_iter().map(|id| (view.size_of(id), id)).collect();
        by_size.sort_unstable();

        let TenantLimits { max_members, source_of_members, .. } = self.limits;
        let cause = format!("all answers together have outgrown {source_of_members} of {max_members}");
        let mut requests = Vec::new();
        while remaining > self.total_allowance
            && let Some((size, id)) = by_size.pop()
        {
            remaining -= size;
            let query = view.queries.get(id).cloned();
            requests.push(self.request(EndRequest { id: id.clone(), query, exits: None }, &cause));
        }
        requests
    }

    /// A request to end a query that the collector has muted. It is no longer listed from now on.
    pub fn abandon(&mut self, id: Id, view: &mut AnswerView) -> EndRequest {
        let query = view.queries.get(&id).cloned();
        view.register(vec![(id.clone(), None)]);
        let exits = Some(view.exits_of(&id));
        let TenantLimits { max_answer, max_members, source_of_members, .. } = self.limits;
        let cause =
            format!("one step has taken it past --max-answer of {max_answer}, or {source_of_members} of {max_members}");
        self.request(EndRequest { id, query, exits }, &cause)
    }

    fn request(&mut self, request: EndRequest, cause: &str) -> EndRequest {
        QUERIES_ENDED.add(1);
        tracing::warn!("the query {:?} is ended, since {cause}", request.id);
        self.ending.push(request.id.clone());
        request
    }

    /// The batch that carries out a request has been committed.
    pub fn note_ended(&mut self, id: &Id) {
        if let Some(place) = self.ending.iter().position(|ending| ending == id) {
            self.ending.swap_remove(place);
        }
    }
}

/// The collector's side: the queries that the workers have given up on, and that are not cancelled yet.
#[derive(Default)]
pub(super) struct MutedQueries(HashSet<Id>);

impl MutedQueries {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: &Id) -> bool {
        self.0.contains(id)
    }

    /// Mutes a query from a batch on, and takes it out of that batch's records for the log. A replay then never builds
    /// its answer. False if it is muted already.
    pub fn mute(&mut self, id: &Id, blocks: &mut Vec<Arc<Block>>) -> bool {
        if !self.0.insert(id.clone()) {
            return false;
        }
        for block in blocks.iter_mut().filter(|block| block.queries().any(|query| query.id == *id)) {
            let mut rewritten = Block::default();
            for row in 0..block.len() {
                match block.control(row) {
                    Some(Control::Query(query)) if query.id == *id => {
                        rewritten.push_cancel(id.clone(), block.times()[row])
                    }
                    _ => rewritten.push_copy(block, row),
                }
            }
            *block = Arc::new(rewritten);
        }
        let mut cancel = Block::default();
        cancel.push_cancel(id.clone(), Time::NONE);
        blocks.insert(0, Arc::new(cancel));
        true
    }

    /// Appends the exits of a muted query that the workers have cancelled. `members` tells where they are.
    pub fn unmute(
        &mut self,
        request: &EndRequest,
        mut exits: EventBatch,
        members: Vec<ObjectState>,
        t: Time,
        events: &mut EventBatch,
    ) {
        self.0.remove(&request.id);
        exits.set_times(t);
        describe_events(&mut exits, &members, |_| request.query.as_ref());
        for row in exits.rows() {
            events.push_copy(&exits, row);
        }
    }
}
