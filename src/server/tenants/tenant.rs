//! What the connections and connectors of one tenant share.

use crate::server::core::{Core, Omissions};
use crate::server::ingest::{BufferedBytes, NoteLog};
use crate::server::search::{Searches, SearchesOfAll};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use tokio::sync::Mutex;

pub(crate) struct Tenant {
    pub core: Arc<Core>,
    pub searches: Searches,
    pub buffered_bytes: BufferedBytes,
    /// Held while a file of queries is read and registered.
    pub uploads: Mutex<()>,
    /// HTTP and UDP each count as one source, since a client may come anew for every request.
    pub notes: parking_lot::Mutex<NoteLog>,
    pub udp_omissions: Arc<Omissions>,
    /// Whether a connector of the config file names it, so that it cannot be deleted.
    pub has_connector: AtomicBool,
    seats: AtomicUsize,
}

/// Counts a connection or a request against its tenant's `max_connections`, for as long as it is kept.
pub(crate) struct Seat(Arc<Tenant>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.seats.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Tenant {
    pub(super) fn new(core: Arc<Core>, searches: &SearchesOfAll, buffered_by_all: &Arc<AtomicUsize>) -> Arc<Tenant> {
        let udp_omissions = Arc::<Omissions>::default();
        tracing::error_span!(parent: &core.span, "listener", protocol = "udp").in_scope(|| udp_omissions.log_first());
        Arc::new(Tenant {
            searches: Searches::new(core.clone(), searches),
            core,
            buffered_bytes: BufferedBytes::new(buffered_by_all.clone()),
            uploads: Mutex::default(),
            notes: Default::default(),
            udp_omissions,
            has_connector: AtomicBool::new(false),
            seats: AtomicUsize::new(0),
        })
    }

    /// `None` if all its seats are taken.
    pub fn take_seat(self: &Arc<Tenant>) -> Option<Seat> {
        let (taken, seat) = (self.seats.fetch_add(1, Ordering::Relaxed), Seat(self.clone()));
        (taken < self.core.limits().max_connections.into()).then_some(seat)
    }

    pub fn seats_taken(&self) -> usize {
        self.seats.load(Ordering::Relaxed)
    }
}
