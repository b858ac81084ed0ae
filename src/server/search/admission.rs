//! Counts what new queries would hold before they are registered, so that a slip is refused and changes nothing.
//!
//! An exact count needs a copy of the objects. Most queries are cleared without one: by the size of the fleet, or by a
//! sample of it. What a sample misses is ended afterwards, like any query that outgrows the limits.

use super::replies::for_answer_of;
use super::service::{Running, SearchError, Searches, refusal};
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::Rect;
use crate::model::{Block, CompiledQuery, Control, Form, Id};
use crate::reads::ObjectIndex;
use crate::server::core::{TenantLimits, Unavailable};
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A fleet of this size is counted exactly, and a larger one gives a sample of this size.
const SAMPLE_SIZE: usize = 4096;
const SAMPLE_LIFETIME: Duration = Duration::from_secs(5);
/// Queries are counted exactly if the sample says that they take more than one part in this many of the room.
const SAFETY_FACTOR: usize = 8;

pub(super) struct FleetSample {
    index: ObjectIndex<'static>,
    /// How many objects it stands for.
    fleet: usize,
    taken: Instant,
}

/// The members that a query adds to all answers, or why it is refused.
pub(crate) type Admission = Result<usize, SearchError>;

/// The most members that a query can have among so many objects.
fn greatest_size(query: &CompiledQuery, objects: usize) -> usize {
    let one_answer = if let Form::Nearest { k, .. } = query.form { k.min(objects) } else { objects };
    if query.options().each.is_some() { one_answer.saturating_mul(objects) } else { one_answer }
}

impl FleetSample {
    /// For an `each` range query, that of one answer. In a fleet that has a sample, those are always counted exactly.
    fn likely_size(&self, query: &CompiledQuery) -> usize {
        if query.is_nearest() {
            return greatest_size(query, self.fleet);
        }
        self.index.typical_size(query) * self.fleet / self.index.len().max(1)
    }
}

impl Searches {
    fn room_among_all(&self) -> usize {
        self.core.limits().max_members.saturating_sub(self.core.view.read().total_size())
    }

    /// Those of a block's queries that must be counted exactly, with their rows. `more_reports` may be applied before
    /// the block.
    pub async fn doubtful(
        &self,
        block: &Block,
        more_reports: usize,
    ) -> Result<Vec<(usize, Arc<CompiledQuery>)>, Unavailable> {
        let Some((last_control, _)) = block.controls().last() else { return Ok(Vec::new()) };
        let more_reports = more_reports + (*last_control as usize + 1 - block.controls().len());
        let objects = self.core.most_objects().saturating_add(more_reports);
        let room = self.room_among_all().min(self.max_answer);
        if block.queries().map(|query| greatest_size(query, objects)).fold(0, usize::saturating_add) <= room {
            return Ok(Vec::new());
        }
        let mut are_all_doubtful = true;
        if let Some(sample) = self.fleet_sample().await? {
            let gained =
                for_answer_of(block.len(), || block.queries().map(|query| sample.likely_size(query)).sum::<usize>());
            let view = self.core.view.read();
            let replaced: usize = block.queries().map(|query| view.size_of(&query.id)).sum();
            are_all_doubtful = gained.saturating_sub(replaced) >= room / SAFETY_FACTOR;
        }
        let mut doubtful = Vec::new();
        for (row, control) in block.controls() {
            if let Control::Query(query) = control
                && (are_all_doubtful || greatest_size(query, objects) > self.max_answer)
            {
                doubtful.push((*row as usize, query.clone()));
            }
        }
        Ok(doubtful)
    }

    /// `None` for a small fleet.
    async fn fleet_sample(&self) -> Result<Option<Arc<FleetSample>>, Unavailable> {
        let fleet = self.core.view.read().objects as usize;
        if fleet <= SAMPLE_SIZE {
            return Ok(None);
        }
        let is_current = |sample: &Arc<FleetSample>| {
            sample.taken.elapsed() < SAMPLE_LIFETIME && sample.fleet.abs_diff(fleet) < fleet / 4
        };
        let kept = self.sample.lock().clone().filter(is_current);
        if kept.is_some() {
            return Ok(kept);
        }
        let command = StateCommand::Sample { within: Rect::EVERYWHERE, most: SAMPLE_SIZE, density: None };
        let (_, objects) = self.core.inspect(command).await?;
        let index = ObjectIndex::new(self.space, objects.into(), |_| true);
        let fleet = self.core.view.read().objects as usize;
        Ok(Some(self.sample.lock().insert(Arc::new(FleetSample { index, fleet, taken: Instant::now() })).clone()))
    }

    /// Counts queries in turn, among the objects as they are now. Each has the room that those before it have left.
    ///
    /// If they are a part of one request, which has `added_before` members so far, they are refused together.
    pub async fn admit(
        &self,
        queries: Vec<Arc<CompiledQuery>>,
        added_before: Option<usize>,
    ) -> Result<Vec<Admission>, Unavailable> {
        let running = Running::begin();
        let (space, limits, is_abandoned) = (self.space, self.core.limits().members(), running.is_abandoned.clone());
        let (core, counted) = (self.core.clone(), queries.clone());
        // The objects in a closed fence take memory too.
        let are_active: Vec<bool> =
            queries.iter().map(|query| query.fence().is_some() || self.is_active(query)).collect();
        let work = move |objects: &[ObjectState]| {
            let index = ObjectIndex::new(space, objects.into(), |_| true);
            let view = core.view.read();
            let mut sizes: HashMap<&Id, usize> = counted.iter().map(|it| (&it.id, view.size_of(&it.id))).collect();
            let mut total = view.total_size();
            drop(view);
            let most_in_all =
                added_before.map_or(usize::MAX, |added| total.saturating_add(limits.one_answer.saturating_sub(added)));
            let mut verdicts = Vec::new();
            for (query, is_active) in counted.iter().zip(are_active) {
                let size = if is_active { index.size(query, limits.one_answer, &is_abandoned).ok() } else { Some(0) };
                let old_size = sizes[&query.id];
                let new_total = size.map(|size| total - old_size + size);
                verdicts.push(match size.zip(new_total) {
                    None => Err(Limit::OneAnswer),
                    Some((size, new_total)) if size > old_size && new_total > limits.all_answers => {
                        Err(Limit::AllAnswers)
                    }
                    Some((_, new_total)) if new_total > most_in_all => Err(Limit::OneRequest),
                    Some((size, new_total)) => {
                        total = new_total;
                        sizes.insert(&query.id, size);
                        Ok(size.saturating_sub(old_size))
                    }
                });
                if let (Some(_), Some(&Err(limit @ (Limit::AllAnswers | Limit::OneRequest)))) =
                    (added_before, verdicts.last())
                {
                    return vec![Err(limit); counted.len()];
                }
            }
            verdicts
        };
        let (_, verdicts) = running.end(self.with_copy(Rect::EVERYWHERE, work).await)?;
        let describe = |(query, verdict): (&Arc<CompiledQuery>, Result<usize, Limit>)| {
            verdict.map_err(|limit| self.describe_refusal(&query.id, limit))
        };
        Ok(queries.iter().zip(verdicts).map(describe).collect())
    }

    fn describe_refusal(&self, id: &Id, limit: Limit) -> SearchError {
        let TenantLimits { max_answer: one, max_members: all, source_of_members, .. } = self.core.limits();
        match limit {
            Limit::OneAnswer => self.too_large(format!("query {id:?}")),
            Limit::OneRequest => refusal(format!(
                "query {id:?} and the others of its request would add more than {one} members; see --max-answer"
            )),
            Limit::AllAnswers => refusal(format!(
                "with query {id:?}, all answers would have more than {all} members; see {source_of_members}"
            )),
        }
    }

    /// Fails unless all the queries of one request fit.
    pub async fn check_request(&self, block: &Block) -> Result<(), SearchError> {
        let doubtful = self.doubtful(block, 0).await?;
        if !doubtful.is_empty() {
            for admission in self.admit(doubtful.into_iter().map(|(_, query)| query).collect(), Some(0)).await? {
                admission?;
            }
        }
        Ok(())
    }
}

/// What a query would have passed.
#[derive(Clone, Copy)]
enum Limit {
    OneAnswer,
    OneRequest,
    AllAnswers,
}
