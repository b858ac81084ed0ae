//! Gathers a checkpoint of all tenants, while they go on writing.
//!
//! The default tenant is asked first, and a new log begins where its state arrives. The others are asked then. So each
//! of them may have commits in the new log that its state has already, and its section says how many.

use super::batch::Collected;
use super::command::UrgentCommand;
use super::store::DurableStore;
use super::{Core, Cores};
use crate::dssp::State;
use crate::model::Time;
use crate::storage::{Checkpoint, CheckpointHeader, GroupPlace, TenantKey};
use hashbrown::HashMap;
use std::time::{Duration, Instant};
use std::{mem, sync::Arc};

/// A checkpoint that is wanted soon waits this long, so that many deletions share one.
const SOON: Duration = Duration::from_secs(5);

enum Stage {
    Idle,
    /// The default tenant has been asked.
    Asked,
    Gathering(Gathering),
    /// A change to a tenant holds before it is logged, so the sections may know of some that are not, and never will be.
    AwaitingChanges(Gathering),
}

struct Gathering {
    started: Instant,
    next_log: u64,
    group: Option<GroupPlace>,
    sections: Vec<Checkpoint>,
    /// The cores that have yet to answer, each with its commits in the new log. One that is deleted still answers.
    awaited: HashMap<TenantKey, (Arc<Core>, u64)>,
}

pub(super) struct Checkpointer {
    cores: Arc<Cores>,
    stage: Stage,
    /// Whether one is needed however short the log is, and none that is under way will do.
    is_wanted: bool,
    /// When to see to that, or to see whether the checkpoint that should have done so was written.
    next_look: Option<Instant>,
}

impl Checkpointer {
    pub fn new(cores: Arc<Cores>) -> Checkpointer {
        Checkpointer { cores, stage: Stage::Idle, is_wanted: false, next_look: None }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub fn next_look(&self) -> Option<Instant> {
        self.next_look
    }

    /// For what must not stay in the log: a deleted tenant, a purged object, or what a group's broker holds of them.
    pub fn write_soon(&mut self) {
        self.is_wanted = true;
        self.next_look.get_or_insert(Instant::now() + SOON);
    }

    pub fn begin_if_due(&mut self, store: &mut DurableStore) {
        let is_free = !store.is_writing_checkpoint() && self.is_idle();
        if self.next_look.is_some_and(|due| Instant::now() >= due) {
            self.next_look = Some(Instant::now() + SOON);
            if is_free && (self.is_wanted || store.has_failed_checkpoint) {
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
        self.is_wanted = self.next_look.is_some();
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
        header.group = gathering.group.take();
        gathering.sections.push(view.checkpoint(header, state, &core.retained.read()));
        if gathering.awaited.is_empty()
            && let Stage::Gathering(gathering) = mem::replace(&mut self.stage, Stage::Idle)
        {
            self.stage = Stage::AwaitingChanges(gathering);
            core.pass_on(Collected::Gathered);
        }
    }

    /// All changes that the sections know of are in the log now.
    pub fn write(&mut self, store: &mut DurableStore) {
        match mem::replace(&mut self.stage, Stage::Idle) {
            Stage::AwaitingChanges(Gathering { sections, started, .. }) => store.write_in_background(sections, started),
            other => self.stage = other,
        }
    }

    fn begin_gathering(&mut self, store: &mut DurableStore) -> Option<Gathering> {
        let started = Instant::now();
        let next_log = store.begin_checkpoint()?;
        self.is_wanted = false;
        let mut awaited = HashMap::new();
        for core in self.cores.all() {
            if !core.key.is_default() {
                core.send_urgent(UrgentCommand::Checkpoint);
            }
            awaited.insert(core.key, (core, 0));
        }
        Some(Gathering { started, next_log, group: store.group.clone(), sections: Vec::new(), awaited })
    }
}
