//! What the outbound connectors share: a place in the history of events, which each reads at its own pace.

use super::health::ConnectorHealth;
use super::shape::Sink;
use crate::brokers::topic_level;
use crate::model::{EventBatch, Id};
use crate::server::core::{Core, QuerySelection};
use crate::server::encoding::{EventWriter, WireFormat};
use crate::server::state::Server;
use crate::storage::{ConnectorCursor, NumberedEvents, StorageError};
use bytes::Bytes;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{num::NonZeroU16, sync::Arc, time::Duration};
use tokio::sync::Semaphore;

const READ_RETRY: Duration = Duration::from_secs(1);
const DEFAULT_BATCH: usize = 500;
/// A batch ends once it has this many bytes. Each event of a query that is not wanted counts as one byte.
const FULL_BATCH: usize = 512 << 10;

/// Each takes a thread while it waits for the disk, and there may be thousands of sinks.
static DISK_TURNS: Semaphore = Semaphore::const_new(8);

/// The settings that every sink has.
#[derive(Clone, Debug, serde::Deserialize)]
pub(super) struct SinkOptions {
    pub queries: Option<Vec<Id>>,
    pub prefix: Option<String>,
    pub batch: Option<NonZeroU16>,
}

/// An event, or the notice of a gap.
#[derive(Clone)]
pub(super) struct OutboundEvent {
    /// For a gap, this is the `seq` of the last event missed.
    pub seq: u64,
    /// `None` for a gap.
    pub query: Option<Id>,
    pub json: Bytes,
    /// How many events a gap stands for.
    missed: u64,
    /// Whether it is the gap for an event that the sink would not take.
    is_too_large: bool,
}

impl OutboundEvent {
    pub fn is_gap(&self) -> bool {
        self.query.is_none()
    }

    /// The last level of its topic or subject. No query's id is written as `%gap`.
    pub fn topic_level(&self) -> String {
        self.query.as_ref().map_or("%gap".into(), topic_level)
    }
}

#[derive(Clone)]
pub(super) struct OutboundBatch {
    /// The stream in which its events arose. After a restore that may be an earlier one than the server's.
    pub stream: String,
    pub events: Vec<OutboundEvent>,
    /// The `seq` of the last event that it covers, counting those that were not wanted.
    pub last: u64,
}

impl OutboundBatch {
    /// Leaves the later events to the next batch.
    pub fn keep_first(&mut self, count: usize) {
        if count < self.events.len() {
            self.events.truncate(count);
            self.last = self.events[count - 1].seq;
        }
    }
}

/// How far a sink has confirmed the events. It outlives a change to the sink's settings.
pub(super) struct SinkPlace {
    sent: AtomicU64,
    /// What its cursor holds. Later events are kept for it.
    stored: Arc<AtomicU64>,
    /// The lock is held while it is written.
    cursor: Mutex<Option<ConnectorCursor>>,
}

impl SinkPlace {
    /// A new sink starts with the next event.
    pub fn open(core: &Core, cursor: Option<ConnectorCursor>) -> Result<Arc<SinkPlace>, StorageError> {
        let published = *core.published.borrow();
        let start = cursor.as_ref().map_or(Ok(published), |cursor| cursor.load_or_create(&core.lineage, published))?;
        Ok(Arc::new(SinkPlace { sent: start.into(), stored: core.sinks.add(start), cursor: Mutex::new(cursor) }))
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Removes its file for good.
    pub fn forget(&self) {
        if let Some(cursor) = self.cursor.lock().take() {
            cursor.remove();
        }
    }

    /// A cursor that stays behind loses nothing: after a restart some events are sent again.
    fn store(&self, core: &Core) {
        let (cursor, sent) = (self.cursor.lock(), self.sent());
        match cursor.as_ref().map_or(Ok(()), |cursor| cursor.store(&core.lineage, sent)) {
            Ok(()) => self.stored.store(sent, Ordering::Relaxed),
            Err(error) => tracing::warn!("{error}"),
        }
    }
}

pub(super) struct OutboundConnector {
    names_stream: bool,
    pub server: Arc<Server>,
    pub core: Arc<Core>,
    pub health: Arc<ConnectorHealth>,
    queries: QuerySelection,
    max_batch: usize,
    place: Arc<SinkPlace>,
    /// The batch that the sink has not confirmed. It is kept so that a second try sends the same.
    unconfirmed: Option<OutboundBatch>,
    /// The next events, where they are no longer retained and have been read from the history.
    backlog: Vec<NumberedEvents>,
    /// How many purges there had been when those two were copied.
    purges: u64,
}

impl OutboundConnector {
    pub fn new<S: Sink>(
        server: &Arc<Server>,
        core: &Arc<Core>,
        sink: &S,
        health: Arc<ConnectorHealth>,
        place: Arc<SinkPlace>,
    ) -> OutboundConnector {
        let options = sink.options();
        OutboundConnector {
            names_stream: S::NAMES_STREAM,
            server: server.clone(),
            core: core.clone(),
            health,
            queries: QuerySelection::new(options.queries.clone(), options.prefix.clone()),
            max_batch: options.batch.map_or(DEFAULT_BATCH, |max_batch| max_batch.get().into()),
            place,
            unconfirmed: None,
            backlog: Vec::new(),
            purges: 0,
        }
    }

    /// If nothing waits for the sink, being connected is all that can be asked of it.
    pub fn record_connected(&self) {
        match self.unconfirmed {
            Some(_) => self.health.record_connected(),
            None => self.health.record_progress(0),
        }
    }

    /// What ends the JSON of the event `seq`.
    fn event_end(&self, seq: u64) -> String {
        let (stream, _) = self.core.lineage.origin_of(seq);
        if self.names_stream { format!(r#","stream":"{stream}"}}"#) } else { "}".into() }
    }

    fn gap(&self, from: u64, to: u64, more: &str) -> OutboundEvent {
        let json = format!(r#"{{"event":"gap","from":{from},"to":{to}{more}{}"#, self.event_end(to)).into();
        OutboundEvent { seq: to, query: None, json, missed: to + 1 - from, is_too_large: false }
    }

    /// The gap that stands for an event which is larger than the sink allows. A gap stands for itself.
    pub fn too_large(&self, event: &OutboundEvent) -> OutboundEvent {
        if event.is_gap() {
            return event.clone();
        }
        OutboundEvent { is_too_large: true, ..self.gap(event.seq, event.seq, r#","cause":"too_large""#) }
    }

    /// Waits for events. `None` once a stopping server has no more.
    pub async fn next(&mut self) -> Option<OutboundBatch> {
        let mut published = self.core.published.subscribe();
        while self.forget_if_purged() || self.unconfirmed.is_none() {
            let sent = self.place.sent();
            tokio::select! {
                biased;
                _ = async { published.wait_for(|&seq| seq > sent).await.is_ok() } => {}
                () = self.server.stopped.cancelled() => return None,
            }
            self.forget_if_purged();
            let forgotten = self.core.retained.read().forgotten();
            if let Err(error) = self.read_backlog(sent, forgotten).await {
                self.health.record_failure(&error);
                self.server.stopped.run_until_cancelled(tokio::time::sleep(READ_RETRY)).await?;
                continue;
            }
            let batch = self.next_batch(sent, forgotten);
            if batch.events.is_empty() {
                self.advance(batch.last).await;
            } else {
                self.unconfirmed = Some(batch);
            }
        }
        tokio::select! {
            biased;
            () = self.server.lease.held() => self.unconfirmed.clone(),
            () = self.server.stopped.cancelled() => None,
        }
    }

    /// Drops the events that it has copied, if there has been a purge since. True if so.
    fn forget_if_purged(&mut self) -> bool {
        let purges = self.core.purges.load(Ordering::SeqCst);
        let has_purged = std::mem::replace(&mut self.purges, purges) != purges;
        if has_purged {
            (self.unconfirmed, self.backlog) = (None, Vec::new());
        }
        has_purged
    }

    /// `forgotten` is the last event that is no longer retained.
    async fn read_backlog(&mut self, sent: u64, forgotten: u64) -> anyhow::Result<()> {
        if self.backlog.last().is_none_or(|events| events.last() <= sent) {
            self.backlog = match self.core.history.clone().filter(|_| forgotten > sent) {
                Some(history) => {
                    let _turn = DISK_TURNS.acquire().await;
                    tokio::task::spawn_blocking(move || history.undelivered_after(sent)).await??
                }
                None => Vec::new(),
            };
        }
        Ok(())
    }

    fn backlog_after(&self, seq: u64) -> Option<&NumberedEvents> {
        self.backlog.get(self.backlog.partition_point(|events| events.last() <= seq))
    }

    /// The batch that has the event after `seq`, with the `seq` before its first.
    fn events_after(&self, seq: u64) -> Option<(u64, Arc<EventBatch>)> {
        let stored = self
            .backlog_after(seq)
            .filter(|stored| stored.after <= seq)
            .map(|stored| (stored.after, stored.events.clone()));
        stored.or_else(|| self.core.retained.read().page_after(seq).map(|(page, _)| (page.after, page.events.clone())))
    }

    /// A batch has one stream, so it ends at a fork, and so does a gap.
    fn next_batch(&self, sent: u64, forgotten: u64) -> OutboundBatch {
        let (stream, fork) = self.core.lineage.origin_of(sent + 1);
        let mut batch = OutboundBatch { stream: stream.into(), events: Vec::new(), last: sent };
        let event_end = self.event_end(sent + 1);
        let mut size = 0;
        let writer = EventWriter::new(WireFormat::Ndjson, self.server.ingest.context.space, String::new());
        let forgotten = self.backlog_after(sent).map_or(forgotten, |stored| stored.after).min(fork);
        if forgotten > sent {
            batch.events.push(self.gap(sent + 1, forgotten, ""));
            batch.last = forgotten;
        }
        loop {
            let Some((after, events)) = self.events_after(batch.last) else { return batch };
            for (index, row) in events.rows().iter().enumerate().skip((batch.last - after) as usize) {
                if batch.events.len() >= self.max_batch || size >= FULL_BATCH || batch.last == fork {
                    return batch;
                }
                batch.last += 1;
                size += 1;
                if self.queries.includes(&row.query) {
                    let mut json = Vec::new();
                    writer.write(&events, index..index + 1, Some(after), &mut json);
                    json.truncate(json.len() - "}\n".len());
                    json.extend_from_slice(event_end.as_bytes());
                    size += json.len();
                    let query = Some(row.query.clone());
                    batch.events.push(OutboundEvent {
                        seq: batch.last,
                        query,
                        json: json.into(),
                        missed: 0,
                        is_too_large: false,
                    });
                }
            }
        }
    }

    /// Records that the sink has taken the batch.
    pub async fn confirm(&mut self, batch: &OutboundBatch) {
        let name = &self.health.name;
        for OutboundEvent { seq, missed, is_too_large, .. } in batch.events.iter().filter(|event| event.is_gap()) {
            self.health.record_gap(*missed);
            if *is_too_large {
                tracing::warn!("connector {name}: event {seq} is too large for the receiver, which gets a gap for it");
            } else {
                tracing::warn!("connector {name} has missed {missed} events; see --history and --retain");
            }
        }
        self.health.record_progress(batch.events.len());
        self.advance(batch.last).await;
    }

    /// Records that the sink has all events up to `seq`.
    pub async fn advance(&mut self, seq: u64) {
        if self.place.sent.fetch_max(seq, Ordering::Relaxed) >= seq {
            return;
        }
        if let Some(batch) = &mut self.unconfirmed {
            batch.events.retain(|event| event.seq > seq);
        }
        // A gap that the sink has passed in part must be worked out anew.
        self.unconfirmed.take_if(|batch| batch.events.first().is_none_or(OutboundEvent::is_gap));
        if self.core.cores.setup.data.is_some() {
            let (place, core) = (self.place.clone(), self.core.clone());
            let _turn = DISK_TURNS.acquire().await;
            let _ = tokio::task::spawn_blocking(move || place.store(&core)).await;
        } else {
            self.place.store(&self.core);
        }
    }
}
