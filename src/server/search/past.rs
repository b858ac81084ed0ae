//! Tracks, and searches as of a past moment. Each read runs on a thread of its own, on a snapshot of the history.

use super::replies::QueryResult;
use super::request::SearchRequest;
use super::service::{Running, SearchError, Searches, answer_among};
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::Rect;
use crate::history::{HistoryError, Past, Selection, Snapshot, TrackCursor, TrackPage};
use crate::model::{Id, Span, Time};
use crate::server::core::{Core, Unavailable};
use crate::storage::StorageError;
use std::sync::Arc;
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

    pub async fn track(
        &self,
        object: Id,
        span: [Time; 2],
        after: Option<TrackCursor>,
        limit: usize,
    ) -> Result<TrackPage, SearchError> {
        let running = Running::begin();
        let read = move |reader: PastReader| Ok(reader.snapshot.track(object, span, after, limit)?);
        let page = async { outcome_of(self.begin_past_read(&running, read).await?).await }.await;
        running.end(page)
    }

    pub(super) async fn search_past(
        &self,
        request: SearchRequest,
        moment: Time,
        running: &Running,
    ) -> Result<QueryResult, SearchError> {
        let (space, limit, is_abandoned) = (self.space, self.max_answer, running.is_abandoned.clone());
        let within = request.query.fence().map(|shape| shape.bounds());
        // Their last reports may be older than all history.
        let silent_since = move |objects: &[ObjectState]| -> Vec<ObjectState> {
            objects.iter().filter(|object| object.last_report().is_some_and(|t| t <= moment)).cloned().collect()
        };
        let (seq, silent) = self.with_copy(within.unwrap_or(Rect::EVERYWHERE), silent_since).await?;
        let read = move |reader: PastReader| {
            let from = reader.core.cores.setup.settings.ttl.map_or(Time::NONE, |ttl| moment.minus(ttl));
            let needs_attrs = request.wants_details || request.query.filtered_names().next().is_some();
            let recent = Selection { from, until: moment.plus(Span::from_micros(1)), needs_attrs, ..Selection::ALL };
            let mut near = silent.iter().map(|object| object.id.clone()).collect();
            if within.is_some() {
                reader.snapshot.add_objects(&Selection { within, ..recent }, &mut near, reader.most_objects)?;
            }
            let mut past = reader.objects_at(moment, &Selection { objects: within.and(Some(&near)), ..recent })?;
            past.complete(&silent);
            let objects = if request.query.is_active_at(moment) { past.into_objects(space) } else { Vec::new() };
            Ok(answer_among(&objects, &request, space, limit, &is_abandoned))
        };
        let result = outcome_of(self.begin_past_read(running, read).await?).await?;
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
