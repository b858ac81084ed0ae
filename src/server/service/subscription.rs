//! Takes one subscriber through a snapshot and then the history, at its own pace.

use super::commands::Service;
use crate::dssp::StateCommand;
use crate::model::{EventRow, Id, Time};
use crate::server::core::{AnswerView, EventPage, QuerySelection, SubscriberId, describe_events, members_of};
use crate::server::encoding::{EventWriter, ServerMessage, WireFormat};
use crate::server::limits::SMALL_SNAPSHOT;
use crate::telemetry::{REFUSED, SUBSCRIBER_GAPS, SUBSCRIBERS};
use bytes::Bytes;
use std::sync::atomic::Ordering;
use std::{mem, ops::Range, pin::pin, sync::Arc, time::Duration};
use tokio::sync::{Notify, mpsc, watch};

/// About how much memory the events of one write take. With the queue to the socket, this bounds what a stalled
/// subscriber holds.
const WRITE_BYTES: usize = 96 << 10;
/// A subscriber that reads none of its snapshot for this long is ended, if another waits for the memory.
const SNAPSHOT_STALL: Duration = Duration::from_secs(3);
const STANDBY_LAG: Duration = Duration::from_secs(2);

#[derive(Debug, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SubscribeRequest {
    pub queries: Option<Vec<Id>>,
    pub prefix: Option<String>,
    pub after: Option<u64>,
    pub stream: Option<String>,
}

pub(crate) struct Subscription {
    service: Service,
    id: SubscriberId,
    queries: Arc<QuerySelection>,
    writer: EventWriter,
    out: mpsc::Sender<Bytes>,
    /// The `seq` up to which the subscriber has been sent its events.
    sent: watch::Sender<u64>,
    wake: Arc<Notify>,
    /// If it has begun with the very first event: how many purges there had been by then.
    purges_at_first_event: Option<u64>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.service.tenant.core.subscribers.lock().remove(self.id);
        SUBSCRIBERS.shift(-1.0);
    }
}

/// For a session whose replies must not overtake the events.
pub(crate) struct Progress {
    sent: watch::Receiver<u64>,
    wake: Arc<Notify>,
}

impl Progress {
    /// Waits until the subscription has sent its events up to a `seq` that is published, or has ended.
    pub async fn reach(&mut self, seq: u64) {
        // A subscription sleeps through the events of others, and notes that it is past them only when it is woken.
        self.wake.notify_one();
        let _ = self.sent.wait_for(|&sent| sent >= seq).await;
    }
}

impl Subscription {
    /// Sends a snapshot unless the subscriber can resume, and then `live`. Gives `None` if the subscriber has gone.
    pub(super) async fn begin(
        service: Service,
        request: SubscribeRequest,
        wire: WireFormat,
        out: mpsc::Sender<Bytes>,
    ) -> Option<Subscription> {
        let core = service.tenant.core.clone();
        let writer = EventWriter::new(wire, service.server.ingest.context.space, core.stream.clone());
        tracing::debug!(after = request.after, "subscribed");
        SUBSCRIBERS.shift(1.0);
        let queries = Arc::new(QuerySelection::new(request.queries, request.prefix));
        let wake = Arc::new(Notify::new());
        // It is added before the answers are copied, so that every later event is routed to it.
        let id = core.subscribers.lock().add(queries.clone(), wake.clone());
        let purges_at_first_event = (request.after == Some(0)).then(|| core.purges.load(Ordering::SeqCst));
        let subscription = Subscription {
            service,
            id,
            queries,
            writer,
            out,
            sent: watch::Sender::new(0),
            wake,
            purges_at_first_event,
        };
        // A subscriber that comes from the leader may be a little ahead of a standby.
        if let Some(after) = request.after.filter(|_| core.cores.is_following()) {
            let _ = tokio::time::timeout(STANDBY_LAG, core.published.subscribe().wait_for(|&seq| seq >= after)).await;
        }
        let is_kept = |after: u64| after <= core.view.read().seq && core.retained.read().reaches(after);
        let is_shared = |after: u64| request.stream.is_none_or(|stream| core.lineage.can_resume(&stream, after));
        match request.after {
            None => subscription.snapshot().await?,
            Some(after) if is_shared(after) && is_kept(after) => {
                core.subscribers.lock().rewind(id, after);
                subscription.go_live(after).await?;
            }
            Some(_) => subscription.skip_gap().await?,
        }
        Some(subscription)
    }

    /// Runs until the subscriber has gone, or has had all that a stopping server published.
    pub async fn follow(self) -> Option<()> {
        let mut stopped = pin!(self.service.server.stopped.cancelled());
        loop {
            tokio::select! {
                biased;
                () = self.out.closed() => return None,
                () = self.wake.notified() => self.catch_up().await?,
                () = &mut stopped => return Some(()),
            }
        }
    }

    pub fn progress(&self) -> Progress {
        Progress { sent: self.sent.subscribe(), wake: self.wake.clone() }
    }

    fn advance(&self, seq: u64) {
        self.service.tenant.core.subscribers.lock().advance(self.id, seq);
        self.sent.send_replace(seq);
    }

    fn wants(&self, query: &Id) -> bool {
        self.queries.includes(query)
    }

    async fn send(&self, bytes: impl Into<Bytes>) -> Option<()> {
        let bytes: Bytes = bytes.into();
        if bytes.is_empty() { Some(()) } else { self.out.send(bytes).await.ok() }
    }

    /// Sends the events that have been routed to the subscriber so far.
    async fn catch_up(&self) -> Option<()> {
        let core = &self.service.tenant.core;
        let sent = *self.sent.borrow();
        let (runs, through) = core.subscribers.lock().unsent(self.id, sent);
        let (mut encoded, mut has_erased) = (Vec::new(), false);
        for mut run in runs {
            while !run.is_empty() {
                let page = core.retained.read().page_after(run.start);
                let Some((page, is_recent)) = page else {
                    self.send(encoded).await?;
                    return self.skip_gap().await;
                };
                let end = run.end.min(page.last());
                let rows = (run.start - page.after) as usize..(end - page.after) as usize;
                let is_erased = |row: &EventRow| row.is_erased() && self.wants(&row.query);
                has_erased |= page.has_erased && page.events.rows()[rows.clone()].iter().any(is_erased);
                self.send_rows(&page, rows, is_recent, &mut encoded).await?;
                run.start = end;
            }
        }
        self.send(encoded).await?;
        self.advance(through);
        // The subscriber may have heard of a purged object before, and would then never hear of its exit.
        if has_erased && self.purges_at_first_event != Some(core.purges.load(Ordering::SeqCst)) {
            return self.skip_gap().await;
        }
        Some(())
    }

    /// Events gather in `encoded` until they are worth a write, and the caller sends what is left there.
    async fn send_rows(
        &self,
        page: &EventPage,
        rows: Range<usize>,
        is_recent: bool,
        encoded: &mut Vec<u8>,
    ) -> Option<()> {
        let wants_whole_page = self.queries.is_all() && rows.len() == page.events.rows().len();
        if wants_whole_page
            && self.writer.wire == WireFormat::Ndjson
            && is_recent
            && page.bytes <= 8 * WRITE_BYTES as u64
        {
            // Most subscribers want just this, so the first to get here encodes it for all.
            let encode = || {
                let mut out = Vec::new();
                self.writer.write(&page.events, rows, Some(page.after), &mut out);
                out.into()
            };
            let shared = page.encoded.lock().get_or_insert_with(encode).clone();
            self.send(mem::take(encoded)).await?;
            self.send(shared).await?;
            self.advance(page.last());
            return Some(());
        }
        for rows in page.events.pieces(rows, WRITE_BYTES / 2) {
            let end = page.after + rows.end as u64;
            self.encode_wanted(page, rows, encoded);
            if encoded.len() >= WRITE_BYTES / 2 {
                self.send(mem::take(encoded)).await?;
                self.advance(end);
            }
            tokio::task::consume_budget().await;
        }
        Some(())
    }

    /// Encodes those of some rows that belong to the subscriber's queries.
    fn encode_wanted(&self, page: &EventPage, rows: Range<usize>, out: &mut Vec<u8>) {
        let mut first = rows.start;
        for run in page.events.rows()[rows].chunk_by(|a, b| self.queries.is_all() || a.query == b.query) {
            if self.wants(&run[0].query) {
                self.writer.write(&page.events, first..first + run.len(), Some(page.after), out);
            }
            first += run.len();
        }
    }

    async fn skip_gap(&self) -> Option<()> {
        SUBSCRIBER_GAPS.add(1);
        tracing::info!("a subscriber cannot go on from its place, and gets a gap and a snapshot");
        self.send(self.writer.wire.encode(&ServerMessage::Gap)).await?;
        self.snapshot().await
    }

    async fn snapshot(&self) -> Option<()> {
        let core = &self.service.tenant.core;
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
        let _memory = if is_large { self.service.server.snapshots.reserve(size).await } else { None };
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
            if holds_memory && self.service.server.snapshots.is_wanted() {
                REFUSED.add_to("idle", 1);
                tracing::warn!("ending a subscriber that does not read its snapshot, since others wait for theirs");
                return None;
            }
        }
    }

    async fn go_live(&self, seq: u64) -> Option<()> {
        let core = &self.service.tenant.core;
        let mut unknown: Vec<Id> =
            self.queries.named().filter(|id| !core.view.read().queries.contains_key(*id)).cloned().collect();
        unknown.sort_unstable();
        self.send(self.writer.wire.encode(&ServerMessage::Live { seq, stream: &core.stream, unknown })).await?;
        self.advance(seq);
        Some(())
    }
}
