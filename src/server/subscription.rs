//! Takes one subscriber through a snapshot and then the history, at its own pace.

use super::Server;
use super::core::{Page, View};
use super::wire::{EventWriter, Signal, Wire};
use crate::dssp::StateCommand;
use crate::model::{Id, Time};
use crate::telemetry::{SUBSCRIBER_GAPS, SUBSCRIBERS};
use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use tokio::sync::mpsc;

/// Events in one write. With the queue to the socket, this bounds what a stalled subscriber holds.
const SLICE: usize = 1024;

#[derive(Debug, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wish {
    pub queries: Option<Vec<Id>>,
    pub after: Option<u64>,
    pub stream: Option<String>,
}

/// The `seq` that each subscriber has been sent up to.
#[derive(Default)]
pub(super) struct Cursors(Mutex<Vec<Weak<AtomicU64>>>);

impl Cursors {
    /// Also forgets those who have left.
    pub fn greatest_lag(&self, seq: u64) -> u64 {
        let mut cursors = self.0.lock();
        cursors.retain(|cursor| cursor.strong_count() > 0);
        let sent = cursors.iter().filter_map(Weak::upgrade).map(|cursor| cursor.load(Ordering::Relaxed));
        seq.saturating_sub(sent.min().unwrap_or(seq))
    }
}

pub(super) struct Subscription {
    server: Arc<Server>,
    queries: Option<HashSet<Id>>,
    writer: EventWriter,
    out: mpsc::Sender<Bytes>,
    cursor: Arc<AtomicU64>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        SUBSCRIBERS.shift(-1.0);
    }
}

impl Subscription {
    /// Sends the snapshot, or the mark that it resumes at. `None` if the subscriber has gone.
    pub async fn begin(server: Arc<Server>, wish: Wish, wire: Wire, out: mpsc::Sender<Bytes>) -> Option<Subscription> {
        let core = server.core.clone();
        let (writer, cursor) =
            (EventWriter::new(wire, server.intake.context.space, core.stream.clone()), Arc::new(u64::MAX.into()));
        server.cursors.0.lock().push(Arc::downgrade(&cursor));
        SUBSCRIBERS.shift(1.0);
        let subscription = Subscription { server, queries: wish.queries.map(HashSet::from_iter), writer, out, cursor };
        let is_kept = |after: u64| after <= core.view.read().seq && core.history.read().reaches(after);
        match wish.after {
            None => subscription.snapshot().await?,
            Some(after) if wish.stream.is_none_or(|stream| stream == core.stream) && is_kept(after) => {
                subscription.go_live(after).await?
            }
            Some(_) => subscription.skip_gap().await?,
        }
        Some(subscription)
    }

    /// Runs until the subscriber has gone, or has had all that a stopping server published.
    pub async fn follow(self) -> Option<()> {
        let (core, ending) = (&self.server.core, &self.server.ending);
        let mut published = core.published.subscribe();
        loop {
            let sent = self.cursor.load(Ordering::Relaxed);
            tokio::select! {
                biased;
                () = self.out.closed() => return None,
                _ = async { published.wait_for(|&seq| seq > sent).await.is_ok() } => {}
                () = ending.cancelled() => return Some(()),
            }
            let page = core.history.read().page_after(sent);
            match page {
                Some((page, is_recent)) => self.send_page(&page, is_recent, sent).await?,
                None => self.skip_gap().await?,
            }
        }
    }

    fn wants(&self, query: &Id) -> bool {
        self.queries.as_ref().is_none_or(|queries| queries.contains(query))
    }

    async fn send(&self, bytes: impl Into<Bytes>) -> Option<()> {
        let bytes: Bytes = bytes.into();
        if bytes.is_empty() { Some(()) } else { self.out.send(bytes).await.ok() }
    }

    async fn send_page(&self, page: &Page, is_recent: bool, sent: u64) -> Option<()> {
        let (rows, after, out) = (page.events.rows(), Some(page.after), &mut Vec::new());
        let is_common = self.queries.is_none() && self.writer.wire == Wire::Ndjson && sent == page.after;
        if is_common && is_recent && rows.len() <= 8 * SLICE {
            let encode = || {
                self.writer.write(&page.events, 0..rows.len(), after, out);
                std::mem::take(out).into()
            };
            let encoded = page.encoded.lock().get_or_insert_with(encode).clone();
            self.send(encoded).await?;
        } else {
            for start in ((sent - page.after) as usize..rows.len()).step_by(SLICE) {
                let mut first = start;
                for run in rows[start..rows.len().min(start + SLICE)]
                    .chunk_by(|a, b| self.queries.is_none() || a.query == b.query)
                {
                    if self.wants(&run[0].query) {
                        self.writer.write(&page.events, first..first + run.len(), after, out);
                    }
                    first += run.len();
                }
                self.send(std::mem::take(out)).await?;
                self.cursor.store(page.after + first as u64, Ordering::Relaxed);
                tokio::task::consume_budget().await;
            }
        }
        self.cursor.store(page.last(), Ordering::Relaxed);
        Some(())
    }

    async fn skip_gap(&self) -> Option<()> {
        SUBSCRIBER_GAPS.add(1);
        self.send(self.writer.wire.signal_bytes(&Signal::Gap)).await?;
        self.snapshot().await
    }

    async fn snapshot(&self) -> Option<()> {
        let core = &self.server.core;
        let (seq, mut events) = {
            let view = core.view.read();
            (view.seq, view.changes_since(&View::default(), Time::NONE, |query| self.wants(query)))
        };
        let members: HashSet<&Id> = events.rows().iter().map(|row| &row.object).filter(|id| !id.is_empty()).collect();
        let members: Vec<Id> = members.into_iter().cloned().collect();
        // Positions are a courtesy. The answers are right without them, as when the disk is full.
        if !members.is_empty()
            && let Ok((_, objects)) = core.inspect(StateCommand::Find(members)).await
        {
            let positions: HashMap<Id, _> = objects.into_iter().map(|object| (object.id, object.at)).collect();
            events.locate(|id| positions.get(id).copied());
        }
        for start in (0..events.rows().len()).step_by(SLICE) {
            let mut out = Vec::new();
            self.writer.write(&events, start..events.rows().len().min(start + SLICE), None, &mut out);
            self.send(out).await?;
        }
        self.go_live(seq).await
    }

    async fn go_live(&self, seq: u64) -> Option<()> {
        self.cursor.store(seq, Ordering::Relaxed);
        self.send(self.writer.wire.signal_bytes(&Signal::Live { seq, stream: &self.server.core.stream })).await
    }
}
