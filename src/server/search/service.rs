//! Runs searches within bounds: on the size of each, and on how many run at once.

use super::evaluate::{ObjectIndex, ObjectNo, Stopped};
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::{Rect, Space};
use crate::model::{CompiledQuery, Form, Id, Time};
use crate::server::core::{AnswerView, Core, QueryAnswers, Unavailable};
use crate::telemetry::{REFUSED, SEARCHES, SEARCHES_ABANDONED};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::Semaphore;

/// The most searches that work on a copy of the objects at once.
const COPIES_AT_ONCE: usize = 2;
/// The searches in the engine share this many permits. Each takes one for every member that it could have.
const MEMBERS_AT_ONCE: usize = 1 << 20;
/// A search takes at least this many, so at most 256 are in the engine at once.
const LEAST_PERMITS: usize = MEMBERS_AT_ONCE / 256;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SearchError {
    #[error("{0} would have more than {1} members; see --max-answer")]
    TooLarge(String, usize),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// A copy of a query's answers, so that nothing has to stay locked while they are sorted.
#[derive(Default)]
pub(crate) struct AnswerPairs {
    /// Each focal with each of its members.
    pub pairs: Vec<(Id, Id)>,
    pub is_ordered: bool,
}

impl AnswerPairs {
    pub fn of(answers: Option<&QueryAnswers>) -> AnswerPairs {
        let Some(answers) = answers else { return AnswerPairs::default() };
        let pairs = answers.iter().map(|(focal, object)| (focal.clone(), object.clone())).collect();
        AnswerPairs { pairs, is_ordered: answers.is_ordered() }
    }
}

/// Counts a search while it lasts. If it is dropped before its end, its client has gone, and its work is told to stop.
struct Running {
    is_abandoned: Arc<AtomicBool>,
    has_ended: bool,
}

impl Running {
    fn begin() -> Running {
        SEARCHES.shift(1.0);
        Running { is_abandoned: Arc::default(), has_ended: false }
    }

    fn end<T>(mut self, outcome: T) -> T {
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

pub(crate) struct Searches {
    core: Arc<Core>,
    space: Space,
    max_answer: usize,
    /// In a device pipeline a query would wake the devices, so a search goes by where they were last heard of.
    has_devices: bool,
    copies: Arc<Semaphore>,
    members: Semaphore,
}

/// The most members that a query can have among so many objects.
fn greatest_size(query: &CompiledQuery, objects: usize) -> usize {
    let one_answer = if let Form::Nearest { k, .. } = query.form { k.min(objects) } else { objects };
    if query.definition.each.is_some() { one_answer.saturating_mul(objects) } else { one_answer }
}

impl Searches {
    pub fn new(core: Arc<Core>, space: Space, max_answer: usize, has_devices: bool) -> Searches {
        let (copies, members) = (Arc::new(Semaphore::new(COPIES_AT_ONCE)), Semaphore::new(MEMBERS_AT_ONCE));
        Searches { core, space, max_answer, has_devices, copies, members }
    }

    /// Whether a query could be too large, if this many more reports were applied first.
    pub fn may_be_too_large(&self, query: &CompiledQuery, more_reports: usize) -> bool {
        greatest_size(query, self.core.most_objects().saturating_add(more_reports)) > self.max_answer
    }

    fn is_active(&self, query: &CompiledQuery) -> bool {
        let clock = self.core.view.read().clock.unwrap_or(Time::NONE);
        query.from <= clock && clock < query.until
    }

    /// The answer, with the `seq` at which it holds.
    pub async fn search(&self, query: Arc<CompiledQuery>) -> Result<(u64, AnswerPairs), SearchError> {
        let running = Running::begin();
        let greatest = greatest_size(&query, self.core.most_objects());
        // The engine can neither stop a search, nor take records while it works on one.
        let fits_the_engine = query.definition.each.is_none() && greatest <= self.max_answer && !self.has_devices;
        let found = if fits_the_engine {
            self.search_in_engine(query, greatest).await
        } else {
            self.search_copy(query, &running).await
        };
        running.end(found)
    }

    async fn search_in_engine(
        &self,
        query: Arc<CompiledQuery>,
        greatest: usize,
    ) -> Result<(u64, AnswerPairs), SearchError> {
        let permits = greatest.clamp(LEAST_PERMITS, MEMBERS_AT_ONCE / 2) as u32;
        let _permits = self.members.acquire_many(permits).await.map_err(|_| Unavailable::Stopping)?;
        let (seq, events) = self.core.search(query.clone()).await?;
        let mut view = AnswerView::default();
        view.fold(&events);
        if view.size_of(&query.id) > self.max_answer {
            return Err(self.too_large("the search".into()));
        }
        Ok((seq, AnswerPairs::of(view.answers(&query.id))))
    }

    async fn search_copy(
        &self,
        query: Arc<CompiledQuery>,
        running: &Running,
    ) -> Result<(u64, AnswerPairs), SearchError> {
        if !self.is_active(&query) {
            return Ok((*self.core.published.borrow(), AnswerPairs::default()));
        }
        let (space, limit, is_abandoned) = (self.space, self.max_answer, running.is_abandoned.clone());
        let work = move |objects: &[ObjectState]| -> Result<AnswerPairs, Stopped> {
            let index = ObjectIndex::new(space, objects, |object| query.filter().matches(&object.attrs));
            index.check_size(&query, limit, &is_abandoned)?;
            let id = |no: ObjectNo| objects[no as usize].id.clone();
            let pairs = index.answer(&query, &is_abandoned)?.into_iter();
            let pairs = pairs.map(|(focal, member)| (focal.map(id).unwrap_or_default(), id(member))).collect();
            Ok(AnswerPairs { pairs, is_ordered: query.definition.k.is_some() })
        };
        let (seq, answer) = self.with_copy(work).await?;
        Ok((seq, answer.map_err(|_| self.too_large("the search".into()))?))
    }

    /// For each of some queries, the reason to refuse it if its answer would be too large now.
    pub async fn refusals(&self, queries: Vec<Arc<CompiledQuery>>) -> Result<Vec<Option<SearchError>>, Unavailable> {
        let running = Running::begin();
        let (space, limit, is_abandoned) = (self.space, self.max_answer, running.is_abandoned.clone());
        let checked: Vec<_> = queries.iter().map(|query| self.is_active(query).then(|| query.clone())).collect();
        let work = move |objects: &[ObjectState]| {
            let index = ObjectIndex::new(space, objects, |_| true);
            let is_too_large =
                |query: Arc<CompiledQuery>| index.check_size(&query, limit, &is_abandoned) == Err(Stopped::TooLarge);
            checked.into_iter().map(|query| query.is_some_and(is_too_large)).collect::<Vec<bool>>()
        };
        let (_, verdicts) = running.end(self.with_copy(work).await)?;
        let refusal = |(query, is_too_large): (&Arc<CompiledQuery>, bool)| {
            is_too_large.then(|| self.too_large(format!("query {:?}", query.id)))
        };
        Ok(queries.iter().zip(verdicts).map(refusal).collect())
    }

    /// Fails if any of some queries would be too large now.
    pub async fn check_all(&self, queries: impl Iterator<Item = &Arc<CompiledQuery>>) -> Result<(), SearchError> {
        let doubtful: Vec<_> = queries.filter(|query| self.may_be_too_large(query, 0)).cloned().collect();
        if doubtful.is_empty() {
            return Ok(());
        }
        self.refusals(doubtful).await?.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    /// Runs something on a copy of all objects, on a thread of its own.
    async fn with_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(&[ObjectState]) -> T + Send + 'static,
    ) -> Result<(u64, T), Unavailable> {
        let permit = self.copies.clone().acquire_owned().await.map_err(|_| Unavailable::Stopping)?;
        let (seq, objects) =
            self.core.inspect(StateCommand::Sample { within: Rect::EVERYWHERE, most: usize::MAX }).await?;
        // The thread keeps the permit, since it goes on for a moment after its client has gone.
        let outcome = tokio::task::spawn_blocking(move || (work(&objects), permit).0);
        Ok((seq, outcome.await.map_err(|_| Unavailable::Stopping)?))
    }

    fn too_large(&self, what: String) -> SearchError {
        REFUSED.add_to("answer", 1);
        let error = SearchError::TooLarge(what, self.max_answer);
        tracing::warn!("refused a request: {error}");
        error
    }
}
