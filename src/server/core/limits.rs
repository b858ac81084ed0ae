//! What one tenant may take of the server.

use super::{CoreSetup, Retention};
use crate::dssp::MemberLimits;
use crate::storage::{GivenLimits, TenantKey};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Of each kind of buffer, all tenants together may take this many times what one may.
pub(crate) const SUM_FACTOR: usize = 4;

const DEFAULT_OBJECTS: u64 = 1_000_000;
const DEFAULT_QUERIES: u64 = 100_000;
/// A tenant may be this far ahead of its rate.
const BURST: Duration = Duration::from_secs(1);

/// The limits in force, under the names by which they are given.
#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct TenantLimits {
    pub max_objects: Option<u64>,
    pub max_queries: Option<u64>,
    pub max_members: usize,
    /// In records a second.
    pub max_rate: Option<u32>,
    pub max_connections: u16,
    pub retain: u64,
    pub retain_bytes: u64,
    pub workers: usize,
    #[serde(skip)]
    pub max_answer: usize,
    /// How messages name the setting that `max_members` comes from.
    #[serde(skip)]
    pub source_of_members: &'static str,
}

impl TenantLimits {
    /// The default tenant may have the whole server, unless it is given limits.
    pub fn new(given: GivenLimits, tenant: TenantKey, setup: &CoreSetup) -> TenantLimits {
        let is_guest = !tenant.is_default();
        let seats = if is_guest { setup.max_connections.div_ceil(2) } else { setup.max_connections };
        // Each host adds to the cost of a small batch, and to the memory of a small tenant.
        let workers = if is_guest { 1 } else { setup.workers };
        TenantLimits {
            max_objects: given.max_objects.or(is_guest.then_some(DEFAULT_OBJECTS)),
            max_queries: given.max_queries.or(is_guest.then_some(DEFAULT_QUERIES)),
            max_members: given.max_members.map_or(setup.member_limits.all_answers, |most| most as usize),
            max_rate: given.max_rate.map(Into::into),
            max_connections: given.max_connections.map_or(seats, Into::into),
            retain: given.retain.map_or(setup.retention.events, Into::into),
            retain_bytes: given.retain_bytes.map_or(setup.retention.bytes, Into::into),
            workers: given.workers.map_or(workers, |count| setup.workers.min(count.get().into())),
            max_answer: setup.member_limits.one_answer,
            source_of_members: if given.max_members.is_some() { "the tenant's max_members" } else { "--max-members" },
        }
    }

    pub fn members(&self) -> MemberLimits {
        MemberLimits { one_answer: self.max_answer, all_answers: self.max_members }
    }

    pub fn retention(&self) -> Retention {
        Retention { events: self.retain, bytes: self.retain_bytes }
    }
}

/// Holds a tenant to its rate. Records are paid for after they are taken, so that any step can get through.
pub(super) struct RateMeter {
    paid_until: Instant,
}

impl RateMeter {
    pub fn new(now: Instant) -> RateMeter {
        RateMeter { paid_until: now }
    }

    /// How long it is until further records may come.
    pub fn delay(&self, now: Instant) -> Duration {
        self.paid_until.saturating_duration_since(now + BURST)
    }

    pub fn charge(&mut self, records: usize, rate: u32, now: Instant) {
        self.paid_until = self.paid_until.max(now) + Duration::from_secs_f64(records as f64 / f64::from(rate));
    }
}

/// One tenant's share of something that all tenants wait for. It queues for its own share first, so it cannot fill
/// the queue of all.
pub(crate) struct Quota {
    own: Arc<Semaphore>,
    all: Arc<Semaphore>,
}

pub(crate) type QuotaPermit = [OwnedSemaphorePermit; 2];

impl Quota {
    pub fn new(own: usize, all: &Arc<Semaphore>) -> Quota {
        Quota { own: Arc::new(Semaphore::new(own)), all: all.clone() }
    }

    pub fn available(&self) -> usize {
        self.own.available_permits()
    }

    pub fn try_take(&self, amount: u32) -> Option<QuotaPermit> {
        let own = self.own.clone().try_acquire_many_owned(amount).ok()?;
        Some([own, self.all.clone().try_acquire_many_owned(amount).ok()?])
    }

    pub async fn take(&self, amount: u32) -> QuotaPermit {
        let own = self.own.clone().acquire_many_owned(amount).await.expect("it is never closed");
        [own, self.all.clone().acquire_many_owned(amount).await.expect("it is never closed")]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_that_waits_as_told_gets_its_rate_and_one_burst_however_long_it_was_idle() {
        let start = Instant::now();
        let (mut meter, mut now) = (RateMeter::new(start), start + Duration::from_secs(3600));
        let resumed = now;
        for _ in 0..101 {
            now += meter.delay(now);
            meter.charge(10, 100, now);
        }
        assert!(((now - resumed).as_secs_f64() - 9.0).abs() < 1e-6);
    }
}
