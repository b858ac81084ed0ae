//! The recent events. Subscribers read them at their own pace, so a slow one holds nobody up.

use crate::model::EventBatch;
use bytes::Bytes;
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

/// Only this many of the newest pages keep their encoded form.
const ENCODED_PAGES: usize = 64;

/// The events of one commit.
pub(crate) struct HistoryPage {
    /// The `seq` of the last event before these.
    pub after: u64,
    pub events: Arc<EventBatch>,
    /// All its events as NDJSON, which most subscribers want.
    pub encoded: Mutex<Option<Bytes>>,
}

impl HistoryPage {
    /// The `seq` of its last event.
    pub fn last(&self) -> u64 {
        self.after + self.events.rows().len() as u64
    }
}

pub(crate) struct EventHistory {
    retain: u64,
    /// The `seq` of the last event.
    seq: u64,
    pages: VecDeque<Arc<HistoryPage>>,
}

impl EventHistory {
    /// Keeps at least `retain` events, and goes on from `seq`.
    pub fn new(retain: u64, seq: u64) -> EventHistory {
        EventHistory { retain, seq, pages: VecDeque::new() }
    }

    pub fn push(&mut self, events: Arc<EventBatch>) {
        if events.rows().is_empty() {
            return;
        }
        let page = HistoryPage { after: self.seq, events, encoded: Mutex::new(None) };
        self.seq = page.last();
        self.pages.push_back(Arc::new(page));
        while self.pages.pop_front_if(|page| self.seq - page.last() >= self.retain.max(1)).is_some() {}
        if let Some(older) = self.pages.len().checked_sub(ENCODED_PAGES + 1) {
            self.pages[older].encoded.lock().take();
        }
    }

    pub fn retained(&self) -> u64 {
        self.pages.front().map_or(0, |page| self.seq - page.after)
    }

    /// The `seq` of the last event that is no longer kept.
    pub fn forgotten(&self) -> u64 {
        self.seq - self.retained()
    }

    /// Whether every event after `seq` is still kept.
    pub fn reaches(&self, seq: u64) -> bool {
        seq >= self.forgotten()
    }

    /// The page with the event after `seq`, if that has come and is still kept; and whether it is a recent one.
    pub fn page_after(&self, seq: u64) -> Option<(Arc<HistoryPage>, bool)> {
        let index = self.pages.partition_point(|page| page.last() <= seq);
        let page = self.pages.get(index).filter(|page| page.after <= seq)?;
        Some((page.clone(), index + ENCODED_PAGES >= self.pages.len()))
    }

    pub fn batches(&self) -> Vec<Arc<EventBatch>> {
        self.pages.iter().map(|page| page.events.clone()).collect()
    }
}
