//! Rebuilds one tenant's engine, and beside it what its subscribers have been told.

use super::publisher::remember;
use super::replay::Replay;
use super::{AnswerView, CoreSetup, DEFAULT_TENANT, RetainedEvents, TenantLimits, describe_events, members_of};
use crate::dssp::{Role, Sequencer, Settings, State, StateCommand};
use crate::history::{Arrival, History, TenantHistory};
use crate::model::{EventBatch, Id, Time};
use crate::runtime::{Outputs, Pool, RestorePoint, WorkerError, Workers};
use crate::schemes::SharedObjects;
use crate::storage::{
    Checkpoint, CheckpointHeader, CheckpointPart, Commit, Lineage, StorageError, TenantChange, TenantKey, TenantRecord,
    TenantStream,
};
use hashbrown::HashSet;
use std::{mem, sync::Arc, time::Duration};

/// A pipeline that is ready for new records, and all that was published before.
pub(super) struct RecoveredTenant {
    pub key: TenantKey,
    pub record: TenantRecord,
    pub lineage: Lineage,
    pub has_stored_state: bool,
    pub workers: Workers,
    pub outputs: Outputs,
    pub sequencer: Sequencer,
    pub view: AnswerView,
    pub retained: RetainedEvents,
    pub history: Option<Arc<TenantHistory>>,
    pub objects: Option<SharedObjects>,
    /// Of a standby: the events that would lead from the published answers to the engine's.
    pub corrections: EventBatch,
}

/// The keys are spread evenly, and so the tenants' hosts are spread over the workers.
fn start_hosts(
    setup: &CoreSetup,
    pool: &Pool,
    settings: &Settings,
    key: TenantKey,
    count: usize,
) -> (Workers, Outputs) {
    Workers::start_on(pool.clone(), (key.0 % setup.workers as u64) as usize, &setup.topology, settings, count)
}

pub(super) fn name_of(key: TenantKey, record: &TenantRecord) -> &str {
    if key.is_default() { DEFAULT_TENANT } else { &record.name }
}

impl RecoveredTenant {
    /// It waits for no other thread.
    pub fn empty(
        setup: &CoreSetup,
        pool: &Pool,
        all: Option<&History>,
        key: TenantKey,
        record: TenantRecord,
    ) -> Result<Self, WorkerError> {
        let limits = TenantLimits::new(record.limits, key, setup);
        let (workers, outputs) = start_hosts(setup, pool, &setup.settings, key, limits.workers);
        let nothing = RestorePoint { clock: Time::NONE, queries: Vec::new(), state: State::default() };
        let (mut sequencer, epoch) = nothing.restore(&setup.settings, true);
        workers.run_to_end(epoch)?;
        let mut shared = workers.run_to_end(sequencer.command_epoch(StateCommand::Share, []))?;
        let history = all.map(|all| {
            let history = all.load(key, name_of(key, &record));
            all.adopt(&history, 0);
            history
        });
        Ok(RecoveredTenant {
            key,
            lineage: record.stream.clone().map_or_else(Lineage::new, |stream| stream.lineage),
            record,
            has_stored_state: false,
            workers,
            outputs,
            sequencer,
            view: AnswerView::default(),
            retained: RetainedEvents::new(limits.retention(), 0, history.clone()),
            history,
            objects: SharedObjects::from_output(setup.settings.space, &mut shared),
            corrections: EventBatch::default(),
        })
    }
}

pub(super) struct Restoration {
    key: TenantKey,
    record: TenantRecord,
    replay: Replay,
    view: AnswerView,
    retained: RetainedEvents,
    history: Arc<TenantHistory>,
}

impl Restoration {
    /// Loads a tenant's section of the checkpoint.
    pub fn start(
        setup: &CoreSetup,
        pool: &Pool,
        history: &History,
        settings: &Settings,
        header: CheckpointHeader,
        mut parts: impl Iterator<Item = Result<CheckpointPart, StorageError>>,
        suspects: HashSet<Id>,
    ) -> anyhow::Result<Restoration> {
        let mut queries = Vec::new();
        let mut part = parts.next().transpose()?;
        while let Some(CheckpointPart::Queries(more)) = part {
            queries.extend(more);
            part = parts.next().transpose()?;
        }
        let (key, limits) = (header.tenant, TenantLimits::new(header.record.limits, header.tenant, setup));
        let hosts = start_hosts(setup, pool, settings, key, limits.workers);
        let mut replay = Replay::start(hosts, settings, header.clock(), queries, suspects)?;
        let (mut view, mut events) = (AnswerView::default(), Vec::new());
        while let Some(next) = part {
            if !matches!(next, CheckpointPart::Objects(_)) {
                replay.restore_nearest_queries()?;
            }
            match next {
                CheckpointPart::Queries(_) => anyhow::bail!("the checkpoint has queries after its objects"),
                CheckpointPart::Objects(objects) => replay.restore_objects(objects)?,
                CheckpointPart::Stays(stays) => replay.restore_stays(stays)?,
                CheckpointPart::Members(members) => view.load_members(members),
                CheckpointPart::Neighbours(neighbours) => view.load_neighbours(neighbours),
                CheckpointPart::Events(more) => events.push(more),
            }
            part = parts.next().transpose()?;
        }
        replay.restore_nearest_queries()?;
        // Only the log's work is spared by a new checkpoint.
        replay.work = Duration::ZERO;
        (view.seq, view.sources, view.declared) = (header.seq, header.sources, header.declared);

        // A checkpoint tells only the number of its last event.
        let before = header.seq.saturating_sub(events.iter().map(|batch| batch.rows().len() as u64).sum());
        let history = history.load(key, name_of(key, &header.record));
        let mut retained = RetainedEvents::new(limits.retention(), before, Some(history.clone()));
        for batch in events {
            retained.push(Arc::new(batch));
        }
        Ok(Restoration { key, record: header.record, replay, view, retained, history })
    }

    pub fn apply(&mut self, setup: &CoreSetup, change: TenantChange) {
        self.record.apply(change);
        self.retained.retention = TenantLimits::new(self.record.limits, self.key, setup).retention();
    }

    pub fn replay_commit(&mut self, commit: Commit) -> Result<(), WorkerError> {
        self.view.fold(&commit.events);
        self.view.sources.extend(commit.sources);
        self.view.declared = commit.declared.or(self.view.declared.take());
        let (wall, clock) = (commit.wall, self.replay.sequencer.clock());
        let mut epochs = self.replay.sequencer.feed_whole(wall, &commit.blocks);
        if let Some(object) = commit.purged.clone() {
            epochs.push(self.replay.sequencer.command_epoch(StateCommand::Forget(object), []));
        }
        let arrival = commit.arrival.map(|at| Arrival { at, wall, clock, blocks: commit.blocks });
        remember(&mut self.retained, Some(&self.history), Arc::new(commit.events), arrival, commit.purged.as_ref());
        self.replay.submit(epochs)
    }

    pub fn end_replay(&mut self, setup: &CoreSetup) -> Result<(), WorkerError> {
        self.replay.wait_until(0)?;
        if setup.topology.has(Role::Devices) {
            // A silent device's last report does not tell which answers it is in, but the events do.
            self.replay.run_command(StateCommand::Adopt(self.view.members().collect()))?;
        }
        let queries = mem::take(&mut self.replay.computed.queries);
        self.view.register(queries.into_iter().map(|(id, query)| (id, Some(query))).collect());
        Ok(())
    }

    /// A member's files may have events that its log has not, but the group's log has them.
    pub fn hand_over_history(&self, all: &History, is_member: bool) {
        all.adopt(&self.history, if is_member { u64::MAX } else { self.view.seq });
    }

    /// The workers' time that its log has taken.
    pub fn work(&self) -> Duration {
        self.replay.work
    }

    /// The queries whose answers the replay has worked out otherwise than they were published.
    pub fn disagreements(&mut self) -> HashSet<Id> {
        self.replay.disagreements(&self.view)
    }

    /// If the folder's history has forked, so does the tenant's, and this gives its new stream.
    pub fn follow_fork(&mut self, folder: &Lineage) -> Option<TenantStream> {
        let stream = self.record.stream.as_mut().filter(|stream| stream.of_folder != folder.stream)?;
        if folder.can_resume(&stream.of_folder, 0) {
            stream.lineage.fork(self.view.seq);
        } else {
            stream.lineage.fork_with_other_answers(self.view.seq);
        }
        stream.of_folder = folder.stream.clone();
        Some(stream.clone())
    }

    /// Adds events for any difference between the computed answers and the published ones, and gives their commit.
    ///
    /// Another machine may round a distance the other way, and folding the events must still give the answers.
    pub fn correct(&mut self) -> Result<Option<Vec<u8>>, WorkerError> {
        let mut events = self.replay.corrections(&self.view);
        if events.rows().is_empty() {
            return Ok(None);
        }
        let members = self.replay.run_command(StateCommand::Find(members_of(&events)))?.state.objects;
        describe_events(&mut events, &members, |query| self.view.queries.get(query));
        tracing::warn!("{} events bring the stored answers up to date", events.rows().len());
        let commit = Commit { tenant: self.key, after: self.view.seq, events, ..Commit::default() };
        let encoded = commit.encode();
        self.view.fold(&commit.events);
        self.retained.push(Arc::new(commit.events));
        Ok(Some(encoded))
    }

    fn lineage<'a>(&'a self, folder: &'a Lineage) -> &'a Lineage {
        self.record.stream.as_ref().map_or(folder, |stream| &stream.lineage)
    }

    pub fn into_checkpoint(mut self, setup: &CoreSetup, folder: &Lineage) -> Result<Checkpoint, WorkerError> {
        let state = self.replay.run_command(StateCommand::Save)?.state;
        let (stream, clock) = (self.lineage(folder).stream.clone(), self.replay.sequencer.clock());
        let mut header = CheckpointHeader::new(stream, &setup.settings, clock, self.view.seq, 0);
        (header.tenant, header.record) = (self.key, self.record);
        Ok(self.view.checkpoint(header, state, &self.retained))
    }

    pub fn finish(
        self,
        setup: &CoreSetup,
        folder: &Lineage,
        has_stored_state: bool,
    ) -> Result<RecoveredTenant, WorkerError> {
        let (lineage, corrections) = (self.lineage(folder).clone(), self.replay.corrections(&self.view));
        let Restoration { key, record, mut replay, mut view, retained, history } = self;
        let objects = SharedObjects::from_output(setup.settings.space, &mut replay.run_command(StateCommand::Share)?);
        let Replay { workers, outputs, sequencer, computed, .. } = replay;
        view.objects = computed.objects;
        view.clock = Some(sequencer.clock());
        Ok(RecoveredTenant {
            key,
            record,
            lineage,
            has_stored_state,
            workers,
            outputs,
            sequencer,
            view,
            retained,
            history: Some(history),
            objects,
            corrections,
        })
    }
}
