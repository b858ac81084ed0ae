//! The handle through which a tenant's connections write to its engine and read from it.

use super::collector::Collector;
use super::command::{CoreCommand, UrgentCommand};
use super::downlinks::DownlinkRouter;
use super::drift::Drift;
use super::driver::CoreDriver;
use super::limits::{Quota, RateMeter, TenantLimits};
use super::oversize::AnswerLimiter;
use super::publisher::Publisher;
use super::relay::Relay;
use super::restoration::{RecoveredTenant, name_of};
use super::subscribers::Subscribers;
use super::turns::TurnState;
use super::{AnswerView, Clock, Cores, RetainedEvents};
use crate::history::{SinkPlaces, TenantHistory};
use crate::schemes::SharedObjects;
use crate::storage::{Lineage, TenantKey, TenantRecord};
use crate::telemetry::OBJECTS;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Instant;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Span;

/// Bytes of a tenant's records that may be on their way from the connections to the disk. Senders wait beyond that.
pub(super) const BUDGET_BYTES: usize = 64 << 20;
const QUEUED_COMMANDS: usize = 4096;

pub(crate) struct Core {
    pub cores: Arc<Cores>,
    pub key: TenantKey,
    pub name: String,
    /// It names the tenant in the log, unless that is the default.
    pub span: Span,
    pub record: Mutex<TenantRecord>,
    /// The random name of this history of events.
    pub stream: String,
    pub lineage: Lineage,
    pub is_wall: bool,
    /// Whether it goes on from what an earlier run has stored.
    pub has_stored_state: bool,
    pub downlinks: Mutex<DownlinkRouter>,
    pub view: RwLock<AnswerView>,
    pub retained: RwLock<RetainedEvents>,
    /// There is none without `--data`.
    pub history: Option<Arc<TenantHistory>>,
    pub sinks: Arc<SinkPlaces>,
    /// Counts the purges, so that whoever has copied events can tell that they may be out of date.
    pub purges: AtomicU64,
    pub subscribers: Mutex<Subscribers>,
    /// The `seq` of the last event in `retained`.
    pub published: watch::Sender<u64>,
    /// A device pipeline has none.
    pub objects: Option<SharedObjects>,
    /// The greatest `k` of any query.
    pub longest_list: AtomicU32,
    /// Cancelled when the tenant is deleted.
    pub deleted: CancellationToken,
    /// The batches that the workers have been given, and that the view does not have yet.
    pub(super) unpublished: AtomicUsize,
    pub(super) commands: flume::Sender<CoreCommand>,
    pub(super) urgent: Mutex<Vec<UrgentCommand>>,
    pub(super) turns: TurnState,
    pub(super) driver: Mutex<CoreDriver>,
    pub(super) publisher: Mutex<Publisher>,
    pub(super) limits: RwLock<TenantLimits>,
    pub(super) rate: Mutex<RateMeter>,
    pub(super) budget: Quota,
}

impl Drop for Core {
    fn drop(&mut self) {
        OBJECTS.shift(-self.view.get_mut().objects as f64);
    }
}

impl Core {
    pub(super) fn new(cores: &Arc<Cores>, tenant: RecoveredTenant) -> Arc<Core> {
        let RecoveredTenant {
            key,
            record,
            lineage,
            has_stored_state,
            workers,
            outputs,
            sequencer,
            view,
            retained,
            history,
            objects,
            corrections,
        } = tenant;
        let name = name_of(key, &record).to_owned();
        let span =
            if key.is_default() { Span::none() } else { tracing::error_span!(parent: None, "tenant", tenant = name) };
        let limits = TenantLimits::new(record.limits, key, &cores.setup);
        let limiter = span.in_scope(|| AnswerLimiter::new(limits, &view));
        let (commands, inbox) = flume::bounded(QUEUED_COMMANDS);
        OBJECTS.shift(view.objects as f64);
        Arc::new_cyclic(|core: &Weak<Core>| {
            let core = core.clone();
            workers.on_output(move || drop(core.upgrade().inspect(Core::wake)));
            let relay = Relay::new(workers, outputs, Collector::new(key, history.as_deref(), &view));
            Core {
                cores: cores.clone(),
                key,
                name,
                span,
                record: Mutex::new(record),
                stream: lineage.stream.clone(),
                lineage,
                is_wall: cores.setup.clock == Clock::Wall,
                has_stored_state,
                downlinks: Mutex::default(),
                subscribers: Mutex::new(Subscribers::new(view.seq)),
                published: watch::Sender::new(view.seq),
                longest_list: AtomicU32::new(view.longest_list()),
                view: RwLock::new(view),
                retained: RwLock::new(retained),
                sinks: history.as_ref().map_or_else(Arc::default, |history| history.sinks.clone()),
                history,
                purges: AtomicU64::new(0),
                objects,
                unpublished: AtomicUsize::new(0),
                commands,
                urgent: Mutex::default(),
                turns: TurnState::default(),
                driver: Mutex::new(CoreDriver::new(relay, sequencer, inbox, cores.is_following())),
                publisher: Mutex::new(Publisher::new(limiter, Drift::new(&corrections))),
                deleted: CancellationToken::new(),
                limits: RwLock::new(limits),
                rate: Mutex::new(RateMeter::new(Instant::now())),
                budget: Quota::new(BUDGET_BYTES, &cores.budget),
            }
        })
    }

    /// Adds the tenant's name to the span of the current connection, unless it is the default.
    pub fn name_in_log(&self) {
        if !self.key.is_default() {
            Span::current().record("tenant", &self.name);
        }
    }

    pub fn limits(&self) -> TenantLimits {
        *self.limits.read()
    }

    pub(super) fn set_limits(&self, limits: TenantLimits) {
        if std::mem::replace(&mut *self.limits.write(), limits).max_rate != limits.max_rate {
            *self.rate.lock() = RateMeter::new(Instant::now());
        }
        self.retained.write().retention = limits.retention();
        self.publisher.lock().limiter.set_limits(limits, &self.view.read());
    }

    pub fn is_read_only(&self) -> bool {
        self.cores.obstacles.borrow().any()
    }

    /// The commands that wait for the driver.
    pub fn queue_depth(&self) -> usize {
        self.commands.len()
    }

    pub(super) fn send_urgent(self: &Arc<Core>, command: UrgentCommand) {
        self.urgent.lock().push(command);
        self.wake();
    }
}
