//! Tracks, and searches as of a past moment. Each read runs on a thread of its own, on a snapshot of the history.

use super::replies::QueryResult;
use super::request::SearchRequest;
use super::service::{Running, SearchError, Searches, answer_among};
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::{Point, Rect};
use crate::history::{HistoryError, Past, Selection, Snapshot, TrackCursor, TrackPage};
use crate::model::{Id, Span, Time};
use crate::server::core::{Core, Unavailable};
use crate::storage::StorageError;
use hashbrown::HashSet;
use std::sync::{Arc, atomic::AtomicBool};
use tokio::{runtime::Handle, task::JoinHandle};

/// A read may hold this many objects in memory, or twice as many as there are now if that is more.
const MOST_OBJECTS: usize = 1_000_000;

impl From<HistoryError> for SearchError {
    fn from(error: HistoryError) -> SearchError {
        match error {
            HistoryError::Storage(error) => error.into(),
            other => SearchError::TooLarge(other.to_string()),
        }
    }
}

impl From<StorageError> for SearchError {
    fn from(error: StorageError) -> SearchError {
        tracing::error!("{error}");
        SearchError::Failed(format!("the history cannot be read: {error}"))
    }
}

/// Which objects a read wants, and as of when.
pub(crate) struct PastFleet {
    pub moment: Time,
    /// With this, those that were elsewhere may be left out.
    pub within: Option<Rect>,
    /// Without this, their attributes may be wrong or missing.
    pub needs_attrs: bool,
}

/// What a read has on its own thread.
pub(super) struct PastReader {
    pub snapshot: Snapshot,
    pub core: Arc<Core>,
    pub most_objects: usize,
    runtime: Handle,
}

impl PastReader {
    /// The objects of a selection as of a moment. If it needs their attributes, all their reports are read.
    pub fn objects_at(&self, moment: Time, selection: &Selection) -> Result<Past, SearchError> {
        let (from, until) =
            if selection.needs_attrs { (Time::NONE, Selection::END) } else { (selection.from, selection.until) };
        let ttl = self.core.cores.setup.settings.ttl;
        let mut past =
            Past::read(&self.snapshot, &Selection { from, until, ..*selection }, moment, ttl, self.most_objects)?;
        if selection.needs_attrs {
            past.complete(&self.runtime.block_on(self.core.inspect(StateCommand::Find(past.ids())))?.1);
        }
        Ok(past)
    }
}

impl Searches {
    /// Starts a read once it is its turn. Its scans fail when `running` is abandoned.
    pub(super) async fn begin_past_read<T: Send + 'static>(
        &self,
        running: &Running,
        read: impl FnOnce(PastReader) -> Result<T, SearchError> + Send + 'static,
    ) -> Result<JoinHandle<Result<T, SearchError>>, SearchError> {
        let history = self.core.history.clone().filter(|history| history.is_on);
        let history =
            history.ok_or(SearchError::Invalid("this server keeps no history; see --data and --history".into()))?;
        let permit = self.past_reads.take(1).await;
        let most_objects = MOST_OBJECTS.max(2 * self.core.view.read().objects as usize);
        let (core, runtime, is_abandoned) = (self.core.clone(), Handle::current(), running.is_abandoned.clone());
        Ok(tokio::task::spawn_blocking(move || {
            let (_permit, _span) = (permit, core.span.clone().entered());
            read(PastReader { snapshot: history.snapshot(is_abandoned)?, core, most_objects, runtime })
        }))
    }

    async fn read_past<T: Send + 'static>(
        &self,
        read: impl FnOnce(PastReader) -> Result<T, SearchError> + Send + 'static,
    ) -> Result<T, SearchError> {
        let running = Running::begin();
        let outcome = async { outcome_of(self.begin_past_read(&running, read).await?).await }.await;
        running.end(outcome)
    }

    pub async fn track(
        &self,
        object: Id,
        span: [Time; 2],
        after: Option<TrackCursor>,
        limit: usize,
    ) -> Result<TrackPage, SearchError> {
        self.read_past(move |reader| Ok(reader.snapshot.track(object, span, after, limit)?)).await
    }

    /// Shows each position of an object with `from` ≤ t < `until` to `add`, in any order.
    pub async fn fold_positions<T: Send + 'static>(
        &self,
        object: Id,
        [from, until]: [Time; 2],
        mut folded: T,
        add: fn(&mut T, Time, Point),
    ) -> Result<T, SearchError> {
        self.read_past(move |reader| {
            let objects = HashSet::from([object]);
            let selection = Selection { from, until, objects: Some(&objects), within: None, needs_attrs: false };
            reader.snapshot.scan(&selection, |block| {
                for (row, &t) in block.rows().iter().zip(block.times()).filter(|(row, _)| row.at.is_somewhere()) {
                    add(&mut folded, t, row.at);
                }
                Ok::<_, HistoryError>(())
            })?;
            Ok(folded)
        })
        .await
    }

    /// An object with its attributes, if it existed at a moment.
    pub async fn object_at(&self, object: Id, moment: Time) -> Result<Option<ObjectState>, SearchError> {
        let (space, (_, present)) = (self.space, self.core.inspect(StateCommand::Find(vec![object.clone()])).await?);
        self.read_past(move |reader| {
            let objects = HashSet::from([object]);
            let mut past = reader.objects_at(moment, &Selection { objects: Some(&objects), ..Selection::ALL })?;
            past.complete(&present);
            Ok(past.into_objects(space).pop())
        })
        .await
    }

    /// Runs something on the objects as they were. It is also given the flag that tells when its client has gone.
    pub async fn with_past_fleet<T: Send + 'static>(
        &self,
        fleet: PastFleet,
        work: impl FnOnce(&[ObjectState], &AtomicBool) -> T + Send + 'static,
    ) -> Result<T, SearchError> {
        let running = Running::begin();
        let outcome = self.read_fleet(fleet, &running, work).await;
        Ok(running.end(outcome)?.1)
    }

    async fn read_fleet<T: Send + 'static>(
        &self,
        PastFleet { moment, within, needs_attrs }: PastFleet,
        running: &Running,
        work: impl FnOnce(&[ObjectState], &AtomicBool) -> T + Send + 'static,
    ) -> Result<(u64, T), SearchError> {
        let (space, is_abandoned) = (self.space, running.is_abandoned.clone());
        // Their last reports may be older than all history.
        let silent_since = move |objects: &[ObjectState]| -> Vec<ObjectState> {
            objects.iter().filter(|object| object.last_report().is_some_and(|t| t <= moment)).cloned().collect()
        };
        let (seq, silent) = self.with_copy(within.unwrap_or(Rect::EVERYWHERE), silent_since).await?;
        let read = move |reader: PastReader| {
            let from = reader.core.cores.setup.settings.ttl.map_or(Time::NONE, |ttl| moment.minus(ttl));
            let recent = Selection { from, until: moment.plus(Span::from_micros(1)), needs_attrs, ..Selection::ALL };
            let mut near = silent.iter().map(|object| object.id.clone()).collect();
            if within.is_some() {
                reader.snapshot.add_objects(&Selection { within, ..recent }, &mut near, reader.most_objects)?;
            }
            let mut past = reader.objects_at(moment, &Selection { objects: within.and(Some(&near)), ..recent })?;
            past.complete(&silent);
            Ok(work(&past.into_objects(space), &is_abandoned))
        };
        Ok((seq, outcome_of(self.begin_past_read(running, read).await?).await?))
    }

    pub(super) async fn search_past(
        &self,
        request: SearchRequest,
        moment: Time,
        running: &Running,
    ) -> Result<QueryResult, SearchError> {
        let (space, limit) = (self.space, self.max_answer);
        let within = request.query.fence().map(|shape| shape.bounds());
        let needs_attrs = request.wants_details || request.query.filtered_names().next().is_some();
        let work = move |objects: &[ObjectState], is_abandoned: &AtomicBool| {
            let objects = if request.query.is_active_at(moment) { objects } else { &[] };
            answer_among(objects, &request, space, limit, is_abandoned)
        };
        let (seq, result) = self.read_fleet(PastFleet { moment, within, needs_attrs }, running, work).await?;
        Ok(QueryResult { seq, ..result.map_err(|_| self.too_large("the search".into()))? })
    }
}

pub(super) async fn outcome_of<T>(read: JoinHandle<Result<T, SearchError>>) -> Result<T, SearchError> {
    read.await.map_err(|error| {
        if error.is_panic() {
            SearchError::Failed("internal error while reading the history".into())
        } else {
            Unavailable::Stopping.into()
        }
    })?
}
