//! Runs searches within bounds: on the size of each, and on how many run at once.

use super::admission::FleetSample;
use super::replies::{ObjectDetails, QueryResult, for_answer_of};
use super::request::SearchRequest;
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::{Point, Rect, Space};
use crate::model::{CompiledQuery, Time};
use crate::reads::{Found, Stopped, search_copy, sort_members};
use crate::schemes::{ObjectCopy, ObjectReader, OverBudget, ReadBudget};
use crate::server::core::{AnswerView, Core, Quota, SUM_FACTOR, Unavailable};
use crate::telemetry::{REFUSED, SEARCHES, SEARCHES_ABANDONED};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::Semaphore;

/// The most searches of one tenant that work on a copy of the objects at once.
const COPIES_AT_ONCE: usize = 2;
/// The same for the reads of its history.
const PAST_READS_AT_ONCE: usize = 2;
/// A search gets this many turns to build the index that it needs, and then works on a copy.
const INDEXING_TURNS: usize = 16;
/// Copying this many objects holds the writes up for a few milliseconds.
const COPIED_AT_ONCE: usize = 1 << 15;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SearchError {
    #[error("{0}")]
    TooLarge(String),
    /// It cannot be answered as it is asked.
    #[error("{0}")]
    Invalid(String),
    /// The history cannot be read.
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// Counts a search while it lasts. If it is dropped before its end, its client has gone, and its work is told to stop.
pub(super) struct Running {
    pub is_abandoned: Arc<AtomicBool>,
    has_ended: bool,
}

impl Running {
    pub fn begin() -> Running {
        SEARCHES.shift(1.0);
        Running { is_abandoned: Arc::default(), has_ended: false }
    }

    pub fn end<T>(mut self, outcome: T) -> T {
        self.has_ended = true;
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        SEARCHES.shift(-1.0);
        if !self.has_ended {
            self.is_abandoned.store(true, Ordering::Relaxed);
            SEARCHES_ABANDONED.add(1);
        }
    }
}

/// What the searches of all tenants share.
pub(crate) struct SearchesOfAll {
    copies: Arc<Semaphore>,
    past_reads: Arc<Semaphore>,
}

impl Default for SearchesOfAll {
    fn default() -> SearchesOfAll {
        let [copies, past_reads] =
            [COPIES_AT_ONCE, PAST_READS_AT_ONCE].map(|own| Arc::new(Semaphore::new(SUM_FACTOR * own)));
        SearchesOfAll { copies, past_reads }
    }
}

pub(crate) struct Searches {
    pub(super) core: Arc<Core>,
    pub(super) space: Space,
    pub(super) max_answer: usize,
    pub(super) sample: Mutex<Option<Arc<FleetSample>>>,
    copies: Quota,
    pub(super) past_reads: Quota,
    /// Reads with a large budget take turns, so that writes get in between any two.
    large_read: Semaphore,
}

/// The result of a search that has one answer. The members of a nearest list must come in its order.
fn sole_answer(
    seq: u64,
    request: &SearchRequest,
    space: Space,
    center: Option<Point>,
    mut members: Vec<ObjectState>,
) -> QueryResult {
    sort_members(&request.query, &mut members);
    let objects = members.iter().map(|member| member.id.clone()).collect();
    let details = members.into_iter().map(|member| ObjectDetails::new(space, member, center));
    QueryResult { seq, objects, answers: None, details: request.wants_details.then(|| details.collect()) }
}

/// Its `seq` is yet to be set.
pub(super) fn answer_among(
    objects: &[ObjectState],
    request: &SearchRequest,
    space: Space,
    limit: usize,
    is_abandoned: &AtomicBool,
) -> Result<QueryResult, Stopped> {
    let Found { center, pairs } = search_copy(space, objects, &request.query, limit, is_abandoned)?;
    let ids = |(focal, member): (Option<&ObjectState>, &ObjectState)| {
        (focal.map(|focal| focal.id.clone()).unwrap_or_default(), member.id.clone())
    };
    let mut result = QueryResult::of_pairs(0, &request.query, pairs.into_iter().map(ids).collect());
    if request.wants_details {
        result.add_details(space, center, objects);
    }
    Ok(result)
}

impl Searches {
    pub fn new(core: Arc<Core>, all: &SearchesOfAll) -> Searches {
        let (space, max_answer) = (core.cores.setup.settings.space, core.limits().max_answer);
        let copies = Quota::new(COPIES_AT_ONCE, &all.copies);
        let past_reads = Quota::new(PAST_READS_AT_ONCE, &all.past_reads);
        Searches {
            core,
            space,
            max_answer,
            sample: Mutex::default(),
            copies,
            past_reads,
            large_read: Semaphore::new(1),
        }
    }

    pub(super) fn is_active(&self, query: &CompiledQuery) -> bool {
        let clock = self.core.view.read().clock.unwrap_or(Time::NONE);
        query.is_active_at(if self.core.is_wall { clock.max(Time::now()) } else { clock })
    }

    pub async fn search(&self, request: SearchRequest) -> Result<QueryResult, SearchError> {
        let running = Running::begin();
        let found = self.find(request, &running).await;
        running.end(found)
    }

    async fn find(&self, request: SearchRequest, running: &Running) -> Result<QueryResult, SearchError> {
        if let Some(moment) = request.at {
            return self.search_past(request, moment, running).await;
        } else if !self.is_active(&request.query) {
            let mut result = QueryResult::of_pairs(*self.core.published.borrow(), &request.query, Vec::new());
            result.details = request.wants_details.then(Vec::new);
            return Ok(result);
        }
        if request.query.options().each.is_none() {
            let query = request.query.clone();
            let look = move |objects: &ObjectReader, budget: &mut ReadBudget| objects.search(&query, budget);
            if let Some((seq, (center, members))) = self.within_budgets(look, INDEXING_TURNS).await? {
                if members.len() > self.max_answer {
                    return Err(self.too_large("the search".into()));
                }
                return Ok(for_answer_of(members.len(), || sole_answer(seq, &request, self.space, center, members)));
            }
        }
        self.search_copy(request, running).await
    }

    /// Runs a read on the workers' own objects: first with a small budget, and then with large ones for as long as
    /// those go into an index. `None` if that is not enough, or the pipeline does not share its objects.
    pub(super) async fn within_budgets<T: Send + 'static>(
        &self,
        look: impl Fn(&ObjectReader, &mut ReadBudget) -> Result<T, OverBudget> + Clone + Send + 'static,
        most_turns: usize,
    ) -> Result<Option<(u64, T)>, Unavailable> {
        if self.core.objects.is_none() {
            return Ok(None);
        }
        let with_seq = |found: Result<T, OverBudget>, view: &AnswerView| found.map(|found| (view.seq, found));
        let quick = look.clone();
        if let Ok(found) = self.core.read(move |objects| quick(objects, &mut ReadBudget::small()), with_seq).await? {
            return Ok(Some(found));
        }
        for _ in 0..most_turns {
            let _turn = self.large_read.acquire().await;
            let slow = look.clone();
            match self
                .core
                .read_between_batches(move |objects| slow(objects, &mut ReadBudget::large()), with_seq)
                .await?
            {
                Ok(found) => return Ok(Some(found)),
                Err(OverBudget { has_indexed: true }) => {}
                Err(OverBudget { has_indexed: false }) => break,
            }
        }
        Ok(None)
    }

    async fn search_copy(&self, request: SearchRequest, running: &Running) -> Result<QueryResult, SearchError> {
        let (space, limit, is_abandoned) = (self.space, self.max_answer, running.is_abandoned.clone());
        let within = request.query.fence().map_or(Rect::EVERYWHERE, |shape| shape.bounds());
        let work = move |objects: &[ObjectState]| answer_among(objects, &request, space, limit, &is_abandoned);
        let (seq, result) = self.with_copy(within, work).await?;
        Ok(QueryResult { seq, ..result.map_err(|_| self.too_large("the search".into()))? })
    }

    /// Runs something on a copy of the objects within a box, on a thread of its own.
    pub(super) async fn with_copy<T: Send + 'static>(
        &self,
        within: Rect,
        work: impl FnOnce(&[ObjectState]) -> T + Send + 'static,
    ) -> Result<(u64, T), Unavailable> {
        let permit = self.copies.take(1).await;
        // The thread keeps the permit, since it goes on for a moment after its client has gone.
        let (seq, outcome) = if self.core.objects.is_some() {
            let (seq, copy) = self.copy_in_pieces(within).await?;
            (seq, tokio::task::spawn_blocking(move || (work(&copy.into_objects()), permit).0))
        } else {
            let (seq, objects) =
                self.core.inspect(StateCommand::Sample { within, most: usize::MAX, density: None }).await?;
            (seq, tokio::task::spawn_blocking(move || (work(&objects), permit).0))
        };
        Ok((seq, outcome.await.map_err(|_| Unavailable::Stopping)?))
    }

    async fn copy_in_pieces(&self, within: Rect) -> Result<(u64, ObjectCopy), Unavailable> {
        let mut copy = ObjectCopy::new(within, COPIED_AT_ONCE);
        loop {
            let _turn = self.large_read.acquire().await;
            let look = move |objects: &ObjectReader| (objects.advance_copy(&mut copy), copy);
            let ((is_whole, advanced), seq) =
                self.core.read_between_batches(look, |seen, view| (seen, view.seq)).await?;
            if is_whole {
                return Ok((seq, advanced));
            }
            copy = advanced;
        }
    }

    pub(super) fn too_large(&self, what: String) -> SearchError {
        refusal(format!("{what} would have more than {} members; see --max-answer", self.max_answer))
    }
}

pub(super) fn refusal(cause: String) -> SearchError {
    REFUSED.add_to("answer", 1);
    tracing::warn!("refused a request: {cause}");
    SearchError::TooLarge(cause)
}
