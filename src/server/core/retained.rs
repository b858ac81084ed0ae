//! The recent events. Subscribers read them at their own pace, so a slow one holds nobody up.

use crate::history::TenantHistory;
use crate::model::{EventBatch, EventRow, Id};
use bytes::Bytes;
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

/// Only this many of the newest pages keep their encoded form.
const ENCODED_PAGES: usize = 64;

/// About what a page takes besides its events.
const PAGE_BYTES: usize = 256;

/// How many of the last events are kept, unless they take more than so many bytes.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub events: u64,
    pub bytes: u64,
}

/// The events of one commit.
pub(crate) struct EventPage {
    /// The `seq` of the last event before these.
    pub after: u64,
    pub events: Arc<EventBatch>,
    /// About how much memory it takes.
    pub bytes: u64,
    pub has_erased: bool,
    /// All its events as NDJSON, which most subscribers want.
    pub encoded: Mutex<Option<Bytes>>,
}

impl EventPage {
    fn new(after: u64, events: Arc<EventBatch>, bytes: u64) -> Arc<EventPage> {
        let has_erased = events.rows().iter().any(EventRow::is_erased);
        Arc::new(EventPage { after, events, bytes, has_erased, encoded: Mutex::new(None) })
    }

    /// The `seq` of its last event.
    pub fn last(&self) -> u64 {
        self.after + self.events.rows().len() as u64
    }
}

pub(crate) struct RetainedEvents {
    pub(super) retention: Retention,
    /// The sum of the pages' bytes.
    bytes: u64,
    /// The `seq` of the last event.
    pub(super) seq: u64,
    pages: VecDeque<Arc<EventPage>>,
    /// It is offered the events that are dropped here.
    history: Option<Arc<TenantHistory>>,
}

impl RetainedEvents {
    /// It goes on from `seq`.
    pub fn new(retention: Retention, seq: u64, history: Option<Arc<TenantHistory>>) -> RetainedEvents {
        RetainedEvents { retention, bytes: 0, seq, pages: VecDeque::new(), history }
    }

    /// Erases each event that names an object.
    pub(super) fn erase(&mut self, object: &Id) {
        for page in &mut self.pages {
            if let Some(erased) = page.events.with_erased(|id| id == object) {
                *page = EventPage::new(page.after, Arc::new(erased), page.bytes);
            }
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn push(&mut self, events: Arc<EventBatch>) {
        if events.rows().is_empty() {
            return;
        }
        let bytes = (PAGE_BYTES + events.footprint()) as u64;
        let page = EventPage::new(self.seq, events, bytes);
        self.seq = page.last();
        self.bytes += bytes;
        self.pages.push_back(page);
        self.forget_beyond(self.retention.bytes);
        if let Some(older) = self.pages.len().checked_sub(ENCODED_PAGES + 1) {
            self.pages[older].encoded.lock().take();
        }
    }

    /// Drops the oldest pages that are not needed for the number of events, or that take it past so many bytes.
    pub(super) fn forget_beyond(&mut self, bytes: u64) {
        // The newest page stays in any case, or live subscribers would miss it.
        while self.pages.len() > 1 {
            let oldest = &self.pages[0];
            if self.seq - oldest.last() < self.retention.events && self.bytes <= bytes {
                break;
            }
            if let Some(history) = &self.history {
                history.keep_undelivered(oldest.after, &oldest.events, oldest.bytes as usize);
            }
            self.bytes -= oldest.bytes;
            self.pages.pop_front();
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
    pub fn page_after(&self, seq: u64) -> Option<(Arc<EventPage>, bool)> {
        let index = self.pages.partition_point(|page| page.last() <= seq);
        let page = self.pages.get(index).filter(|page| page.after <= seq)?;
        Some((page.clone(), index + ENCODED_PAGES >= self.pages.len()))
    }

    pub fn batches(&self) -> Vec<Arc<EventBatch>> {
        self.pages.iter().map(|page| page.events.clone()).collect()
    }
}
