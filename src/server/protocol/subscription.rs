//! Takes one subscriber through a snapshot and then the history, at its own pace.

use super::encoding::{EventWriter, ServerMessage, WireFormat};
use super::selection::QuerySelection;
use crate::dssp::StateCommand;
use crate::model::{Id, Time};
use crate::server::core::{AnswerView, HistoryPage, describe_events, members_of};
use crate::server::limits::SMALL_SNAPSHOT;
use crate::server::state::Server;
use crate::telemetry::{REFUSED, SUBSCRIBER_GAPS, SUBSCRIBERS};
use bytes::Bytes;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{ops::Range, sync::Arc, time::Duration};
use tokio::sync::{mpsc, watch};

/// About how much memory the events of one write take. With the queue to the socket, this bounds what a stalled
/// subscriber holds.
const WRITE_BYTES: usize = 96 << 10;
/// A subscriber that reads none of its snapshot for this long is ended, if another waits for the memory.
const SNAPSHOT_STALL: Duration = Duration::from_secs(3);

#[derive(Debug, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SubscribeRequest {
    pub queries: Option<Vec<Id>>,
    pub prefix: Option<String>,
    pub after: Option<u64>,
    pub stream: Option<String>,
}

pub(crate) struct Subscription {
    server: Arc<Server>,
    queries: QuerySelection,
    writer: EventWriter,
    out: mpsc::Sender<Bytes>,
    /// The `seq` up to which the subscriber has been sent the events.
    cursor: Arc<AtomicU64>,
    /// It has the cursor too, for a session whose replies must not overtake the events.
    progress: watch::Sender<u64>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        SUBSCRIBERS.shift(-1.0);
    }
}

impl Subscription {
    /// Sends a snapshot unless the subscriber can resume, and then `live`. Gives `None` if the subscriber has gone.
    pub async fn begin(
        server: Arc<Server>,
        request: SubscribeRequest,
        wire: WireFormat,
        out: mpsc::Sender<Bytes>,
    ) -> Option<Subscription> {
        let core = server.core.clone();
        let writer = EventWriter::new(wire, server.ingest.context.space, core.stream.clone());
        let cursor = server.cursors.add();
        tracing::debug!(after = request.after, "subscribed");
        SUBSCRIBERS.shift(1.0);
        let queries = QuerySelection::new(request.queries, request.prefix);
        let subscription = Subscription { server, queries, writer, out, cursor, progress: watch::Sender::new(0) };
        let is_kept = |after: u64| after <= core.view.read().seq && core.history.read().reaches(after);
        let is_shared = |after: u64| request.stream.is_none_or(|stream| core.lineage.can_resume(&stream, after));
        match request.after {
            None => subscription.snapshot().await?,
            Some(after) if is_shared(after) && is_kept(after) => subscription.go_live(after).await?,
            Some(_) => subscription.skip_gap().await?,
        }
        Some(subscription)
    }

    /// Runs until the subscriber has gone, or has had all that a stopping server published.
    pub async fn follow(self) -> Option<()> {
        let core = &self.server.core;
        let mut published = core.published.subscribe();
        loop {
            let sent = self.cursor.load(Ordering::Relaxed);
            tokio::select! {
                biased;
                () = self.out.closed() => return None,
                _ = async { published.wait_for(|&seq| seq > sent).await.is_ok() } => {}
                () = self.server.stopped.cancelled() => return Some(()),
            }
            let page = core.history.read().page_after(sent);
            match page {
                Some((page, is_recent)) => self.send_page(&page, is_recent, sent).await?,
                None => self.skip_gap().await?,
            }
        }
    }

    /// The `seq` up to which it has sent the events. The channel closes when the subscription ends.
    pub fn progress(&self) -> watch::Receiver<u64> {
        self.progress.subscribe()
    }

    fn advance(&self, seq: u64) {
        self.cursor.store(seq, Ordering::Relaxed);
        self.progress.send_replace(seq);
    }

    fn wants(&self, query: &Id) -> bool {
        self.queries.includes(query)
    }

    async fn send(&self, bytes: impl Into<Bytes>) -> Option<()> {
        let bytes: Bytes = bytes.into();
        if bytes.is_empty() { Some(()) } else { self.out.send(bytes).await.ok() }
    }

    async fn send_page(&self, page: &HistoryPage, is_recent: bool, sent: u64) -> Option<()> {
        let count = page.events.rows().len();
        let wants_all_as_ndjson = self.queries.is_all() && self.writer.wire == WireFormat::Ndjson && sent == page.after;
        if wants_all_as_ndjson && is_recent && page.bytes <= 8 * WRITE_BYTES as u64 {
            // Most subscribers want just this, so the first to get here encodes it for all.
            let encode = || {
                let mut out = Vec::new();
                self.writer.write(&page.events, 0..count, Some(page.after), &mut out);
                out.into()
            };
            let encoded = page.encoded.lock().get_or_insert_with(encode).clone();
            self.send(encoded).await?;
        } else {
            for rows in page.events.pieces((sent - page.after) as usize..count, WRITE_BYTES) {
                let end = rows.end;
                self.send(self.encode_wanted(page, rows)).await?;
                self.advance(page.after + end as u64);
                tokio::task::consume_budget().await;
            }
        }
        self.advance(page.last());
        Some(())
    }

    /// Encodes those of some rows that belong to the subscriber's queries.
    fn encode_wanted(&self, page: &HistoryPage, rows: Range<usize>) -> Vec<u8> {
        let mut out = Vec::new();
        let mut first = rows.start;
        for run in page.events.rows()[rows].chunk_by(|a, b| self.queries.is_all() || a.query == b.query) {
            if self.wants(&run[0].query) {
                self.writer.write(&page.events, first..first + run.len(), Some(page.after), &mut out);
            }
            first += run.len();
        }
        out
    }

    async fn skip_gap(&self) -> Option<()> {
        SUBSCRIBER_GAPS.add(1);
        tracing::info!("a subscriber cannot go on from its place, and gets a gap and a snapshot");
        self.send(self.writer.wire.encode(&ServerMessage::Gap)).await?;
        self.snapshot().await
    }

    async fn snapshot(&self) -> Option<()> {
        let core = &self.server.core;
        let size: usize = core
            .view
            .read()
            .all_answers()
            .filter(|(query, _)| self.wants(query))
            .map(|(_, answers)| answers.size())
            .sum();
        let copy_answers = || {
            let view = core.view.read();
            let (seq, events) =
                (view.seq, view.changes_since(&AnswerView::default(), Time::NONE, |query| self.wants(query)));
            let mut queries = hashbrown::HashMap::new();
            for (id, _) in view.all_answers().filter(|(query, _)| self.wants(query)) {
                if let Some(query) = view.queries.get(id).filter(|query| query.options().has_extras()) {
                    queries.insert(id.clone(), query.clone());
                }
            }
            drop(view);
            let members = members_of(&events);
            (seq, events, members, queries)
        };
        let is_large = size > SMALL_SNAPSHOT;
        let _memory = if is_large { self.server.snapshots.reserve(size).await } else { None };
        if self.out.is_closed() {
            return None;
        }
        let (seq, mut events, members, queries) =
            if is_large { tokio::task::block_in_place(copy_answers) } else { copy_answers() };
        // The answers are right without positions, so the snapshot is sent even if they cannot be read.
        let mut objects = Vec::new();
        if !members.is_empty()
            && let Ok((_, found)) = core.inspect(StateCommand::Find(members)).await
        {
            objects = found;
        }
        describe_events(&mut events, &objects, |id| queries.get(id));
        drop(objects);
        for rows in events.pieces(0..events.rows().len(), WRITE_BYTES) {
            let mut out = Vec::new();
            self.writer.write(&events, rows, None, &mut out);
            self.send_unless_in_the_way(out.into(), is_large).await?;
        }
        self.go_live(seq).await
    }

    /// Gives up on a subscriber that does not read, if it holds memory that another waits for.
    async fn send_unless_in_the_way(&self, bytes: Bytes, holds_memory: bool) -> Option<()> {
        loop {
            if let Ok(room) = tokio::time::timeout(SNAPSHOT_STALL, self.out.reserve()).await {
                room.ok()?.send(bytes);
                return Some(());
            }
            if holds_memory && self.server.snapshots.is_wanted() {
                REFUSED.add_to("idle", 1);
                tracing::warn!("ending a subscriber that does not read its snapshot, since others wait for theirs");
                return None;
            }
        }
    }

    async fn go_live(&self, seq: u64) -> Option<()> {
        let core = &self.server.core;
        let mut unknown: Vec<Id> =
            self.queries.named().filter(|id| !core.view.read().queries.contains_key(*id)).cloned().collect();
        unknown.sort_unstable();
        self.send(self.writer.wire.encode(&ServerMessage::Live { seq, stream: &core.stream, unknown })).await?;
        self.advance(seq);
        Some(())
    }
}
