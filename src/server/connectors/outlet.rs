//! A connector's place in the history of events. It reads at its own pace, and so holds nobody up.

use super::{Connector, Health};
use crate::model::Id;
use crate::process::say;
use crate::server::Server;
use crate::server::wire::{EventWriter, Wire};
use crate::storage::Cursor;
use crate::telemetry::{CONNECTOR_GAP, CONNECTOR_LAG};
use bytes::Bytes;
use hashbrown::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{path::Path, sync::Arc, time::Duration};
use tokio_util::task::AbortOnDropHandle;

const USUAL_BATCH: usize = 500;
/// A batch ends once it has this many bytes, or has passed over this many events of other queries.
const FULL_BATCH: usize = 512 << 10;

/// An event, or the notice of a gap.
#[derive(Clone)]
pub(super) struct Item {
    /// For a gap, that of the last event missed.
    pub seq: u64,
    /// `None` for a gap.
    pub query: Option<Id>,
    pub json: Bytes,
    pub missed: u64,
}

impl Item {
    pub fn gap(from: u64, to: u64) -> Item {
        let json = format!(r#"{{"event":"gap","from":{from},"to":{to}}}"#).into();
        Item { seq: to, query: None, json, missed: to + 1 - from }
    }

    /// The last level of its topic or subject. No query's id is written as `%gap`.
    pub fn level(&self) -> String {
        self.query.as_ref().map_or("%gap".into(), crate::brokers::level)
    }
}

#[derive(Clone)]
pub(super) struct Batch {
    pub items: Vec<Item>,
    /// The `seq` that it reaches to, with the events that were not wanted.
    pub last: u64,
}

pub(super) struct Outlet {
    pub server: Arc<Server>,
    pub health: Arc<Health>,
    queries: Option<HashSet<Id>>,
    most: usize,
    /// The `seq` that the sink has had.
    sent: Arc<AtomicU64>,
    cursor: Option<Cursor>,
    /// Given out and not confirmed, so that a second try sends the same.
    unconfirmed: Option<Batch>,
    _lag: AbortOnDropHandle<()>,
}

impl Outlet {
    /// A new connector starts with the next event.
    pub fn open(server: &Arc<Server>, connector: &Connector, data: Option<&Path>) -> anyhow::Result<Outlet> {
        let (core, name) = (server.core.clone(), connector.name.clone());
        let (now, cursor) = (*core.published.borrow(), data.map(|data| Cursor::new(data, &name, &core.stream)));
        let sent = Arc::new(AtomicU64::new(cursor.as_ref().map_or(Ok(now), |cursor| cursor.load_or_begin(now))?));
        let (health, watched) = (Arc::new(Health::new(&name)), sent.clone());
        CONNECTOR_GAP.add_named(&name, 0);
        let lag = tokio::spawn(async move {
            loop {
                CONNECTOR_LAG.set_named(&name, core.published.borrow().saturating_sub(watched.load(Ordering::Relaxed)));
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
        Ok(Outlet {
            server: server.clone(),
            health,
            queries: connector.queries.clone().map(HashSet::from_iter),
            most: connector.batch.map_or(USUAL_BATCH, |most| most.get().into()),
            sent,
            cursor,
            unconfirmed: None,
            _lag: AbortOnDropHandle::new(lag),
        })
    }

    /// Waits for events. `None` once a stopping server has no more.
    pub async fn next(&mut self) -> Option<Batch> {
        let mut published = self.server.core.published.subscribe();
        while self.unconfirmed.is_none() {
            let sent = self.sent.load(Ordering::Relaxed);
            tokio::select! {
                biased;
                _ = async { published.wait_for(|&seq| seq > sent).await.is_ok() } => {}
                () = self.server.ending.cancelled() => return None,
            }
            match self.gather(sent) {
                batch if batch.items.is_empty() => self.advance(batch.last).await,
                batch => self.unconfirmed = Some(batch),
            }
        }
        self.unconfirmed.clone()
    }

    fn gather(&self, sent: u64) -> Batch {
        let (mut batch, mut size) = (Batch { items: Vec::new(), last: sent }, 0);
        let writer = EventWriter::new(Wire::Ndjson, self.server.intake.context.space, String::new());
        let history = || self.server.core.history.read();
        let forgotten = history().forgotten();
        if forgotten > sent {
            batch = Batch { items: vec![Item::gap(sent + 1, forgotten)], last: forgotten };
        }
        loop {
            let Some((page, _)) = history().page_after(batch.last) else { return batch };
            for (index, row) in page.events.rows().iter().enumerate().skip((batch.last - page.after) as usize) {
                if batch.items.len() >= self.most || size >= FULL_BATCH {
                    return batch;
                }
                (batch.last, size) = (batch.last + 1, size + 1);
                if self.queries.as_ref().is_none_or(|queries| queries.contains(&row.query)) {
                    let mut json = Vec::new();
                    writer.write(&page.events, index..index + 1, Some(page.after), &mut json);
                    json.pop();
                    size += json.len();
                    let query = Some(row.query.clone());
                    batch.items.push(Item { seq: batch.last, query, json: json.into(), missed: 0 });
                }
            }
        }
    }

    /// The sink has taken the batch.
    pub async fn confirm(&mut self, batch: &Batch) {
        let (missed, name) = (batch.items.iter().map(|item| item.missed).sum(), &self.health.name);
        if missed > 0 {
            CONNECTOR_GAP.add_named(name, missed);
            say(format_args!("warning: connector {name} has missed {missed} events; see --retain"));
        }
        self.health.moved(batch.items.len());
        self.advance(batch.last).await;
    }

    /// The sink has all events up to `seq`.
    pub async fn advance(&mut self, seq: u64) {
        if self.sent.fetch_max(seq, Ordering::Relaxed) >= seq {
            return;
        }
        self.unconfirmed = None;
        // A cursor that stays behind loses nothing: after a restart some events are sent again.
        if let Some(cursor) = self.cursor.clone()
            && let Ok(Err(error)) = tokio::task::spawn_blocking(move || cursor.store(seq)).await
        {
            say(format_args!("warning: {error}"));
        }
    }
}
