//! What the outbound connectors share: a place in the history of events, which each reads at its own pace.

use super::health::ConnectorHealth;
use super::shape::Sink;
use crate::brokers::topic_level;
use crate::model::Id;
use crate::server::core::{Core, QuerySelection};
use crate::server::encoding::{EventWriter, WireFormat};
use crate::server::state::Server;
use crate::storage::{ConnectorCursor, StorageError};
use bytes::Bytes;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{num::NonZeroU16, sync::Arc};
use tokio::sync::Semaphore;

const DEFAULT_BATCH: usize = 500;
/// A batch ends once it has this many bytes. Each event of a query that is not wanted counts as one byte.
const FULL_BATCH: usize = 512 << 10;

/// Each takes a thread while it waits for the disk, and there may be thousands of sinks.
static CURSOR_WRITERS: Semaphore = Semaphore::const_new(8);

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
    /// The lock is held while it is written.
    cursor: Mutex<Option<ConnectorCursor>>,
}

impl SinkPlace {
    /// A new sink starts with the next event.
    pub fn open(core: &Core, cursor: Option<ConnectorCursor>) -> Result<Arc<SinkPlace>, StorageError> {
        let published = *core.published.borrow();
        let start = cursor.as_ref().map_or(Ok(published), |cursor| cursor.load_or_create(&core.lineage, published))?;
        Ok(Arc::new(SinkPlace { sent: start.into(), cursor: Mutex::new(cursor) }))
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
        if let Some(cursor) = &*self.cursor.lock()
            && let Err(error) = cursor.store(&core.lineage, self.sent())
        {
            tracing::warn!("{error}");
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
        while self.unconfirmed.is_none() {
            let sent = self.place.sent();
            tokio::select! {
                biased;
                _ = async { published.wait_for(|&seq| seq > sent).await.is_ok() } => {}
                () = self.server.stopped.cancelled() => return None,
            }
            let batch = self.next_batch(sent);
            if batch.events.is_empty() {
                self.advance(batch.last).await;
            } else {
                self.unconfirmed = Some(batch);
            }
        }
        self.unconfirmed.clone()
    }

    /// A batch has one stream, so it ends at a fork, and so does a gap.
    fn next_batch(&self, sent: u64) -> OutboundBatch {
        let (stream, fork) = self.core.lineage.origin_of(sent + 1);
        let mut batch = OutboundBatch { stream: stream.into(), events: Vec::new(), last: sent };
        let event_end = self.event_end(sent + 1);
        let mut size = 0;
        let writer = EventWriter::new(WireFormat::Ndjson, self.server.ingest.context.space, String::new());
        let history = || self.core.history.read();
        let forgotten = history().forgotten().min(fork);
        if forgotten > sent {
            batch.events.push(self.gap(sent + 1, forgotten, ""));
            batch.last = forgotten;
        }
        loop {
            let Some((page, _)) = history().page_after(batch.last) else { return batch };
            for (index, row) in page.events.rows().iter().enumerate().skip((batch.last - page.after) as usize) {
                if batch.events.len() >= self.max_batch || size >= FULL_BATCH || batch.last == fork {
                    return batch;
                }
                batch.last += 1;
                size += 1;
                if self.queries.includes(&row.query) {
                    let mut json = Vec::new();
                    writer.write(&page.events, index..index + 1, Some(page.after), &mut json);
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
                tracing::warn!("connector {name} has missed {missed} events; see --retain and --retain-bytes");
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
            let _turn = CURSOR_WRITERS.acquire().await;
            let _ = tokio::task::spawn_blocking(move || place.store(&core)).await;
        }
    }
}
