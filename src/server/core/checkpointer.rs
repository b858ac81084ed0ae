//! Gathers a checkpoint of all tenants, while they go on writing.
//!
//! The default tenant is asked first, and a new log begins where its state arrives. The others are asked then. So each
//! of them may have commits in the new log that its state has already, and its section says how many.

use super::command::UrgentCommand;
use super::store::DurableStore;
use super::{Core, Cores};
use crate::dssp::State;
use crate::model::Time;
use crate::storage::{Checkpoint, CheckpointHeader, TenantKey};
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The checkpoint that erases a deleted tenant or a purged object waits this long, so that many deletions share one.
const ERASE_DELAY: Duration = Duration::from_secs(5);

enum Stage {
    Idle,
    /// The default tenant has been asked.
    Asked,
    Gathering(Gathering),
}

struct Gathering {
    started: Instant,
    next_log: u64,
    sections: Vec<Checkpoint>,
    /// The cores that have yet to answer, each with its commits in the new log. One that is deleted still answers.
    awaited: HashMap<TenantKey, (Arc<Core>, u64)>,
}

pub(super) struct Checkpointer {
    cores: Arc<Cores>,
    stage: Stage,
    /// Whether the folder holds something of either that no checkpoint under way will erase.
    has_traces: bool,
    /// When to see to that, or to see whether the checkpoint that should have done so was written.
    next_look: Option<Instant>,
}

impl Checkpointer {
    pub fn new(cores: Arc<Cores>) -> Checkpointer {
        Checkpointer { cores, stage: Stage::Idle, has_traces: false, next_look: None }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub fn next_look(&self) -> Option<Instant> {
        self.next_look
    }

    pub fn erase_soon(&mut self) {
        self.has_traces = true;
        self.next_look.get_or_insert(Instant::now() + ERASE_DELAY);
    }

    pub fn begin_if_due(&mut self, store: &mut DurableStore) {
        let is_free = !store.is_writing_checkpoint() && self.is_idle();
        if self.next_look.is_some_and(|due| Instant::now() >= due) {
            self.next_look = Some(Instant::now() + ERASE_DELAY);
            if is_free && (self.has_traces || store.has_failed_checkpoint) {
                return self.begin();
            } else if is_free {
                self.next_look = None;
            }
        }
        if is_free && store.is_checkpoint_due() {
            self.begin();
        }
    }

    /// Gives up any that is being gathered.
    pub fn begin(&mut self) {
        self.stage = Stage::Asked;
        self.cores.default_core().send_urgent(UrgentCommand::Checkpoint);
    }

    pub fn abandon(&mut self) {
        self.stage = Stage::Idle;
        self.has_traces = self.next_look.is_some();
    }

    pub fn count_commit(&mut self, tenant: TenantKey) {
        if let Stage::Gathering(gathering) = &mut self.stage
            && let Some((_, covered)) = gathering.awaited.get_mut(&tenant)
        {
            *covered += 1;
        }
    }

    /// Takes a tenant's state, which is that after all its commits so far.
    pub fn add(&mut self, store: &mut DurableStore, core: &Arc<Core>, state: State, clock: Time) {
        if core.key.is_default() && matches!(self.stage, Stage::Asked) {
            self.stage = self.begin_gathering(store).map_or(Stage::Idle, Stage::Gathering);
        }
        let Stage::Gathering(gathering) = &mut self.stage else { return };
        let Some((_, covered)) = gathering.awaited.remove(&core.key) else { return };
        let record = core.record.lock().clone();
        let view = core.view.read();
        let settings = &self.cores.setup.settings;
        let mut header = CheckpointHeader::new(core.stream.clone(), settings, clock, view.seq, gathering.next_log);
        (header.tenant, header.record, header.covered) = (core.key, record, covered);
        gathering.sections.push(view.checkpoint(header, state, &core.retained.read()));
        if gathering.awaited.is_empty() {
            store.write_in_background(std::mem::take(&mut gathering.sections), gathering.started);
            self.stage = Stage::Idle;
        }
    }

    fn begin_gathering(&mut self, store: &mut DurableStore) -> Option<Gathering> {
        let started = Instant::now();
        let next_log = store.begin_checkpoint()?;
        self.has_traces = false;
        let mut awaited = HashMap::new();
        for core in self.cores.all() {
            if !core.key.is_default() {
                core.send_urgent(UrgentCommand::Checkpoint);
            }
            awaited.insert(core.key, (core, 0));
        }
        Some(Gathering { started, next_log, sections: Vec::new(), awaited })
    }
}
