//! Brings the engine back to where the folder's checkpoint and logs left it.
//!
//! The records are replayed to rebuild the state, but the events are read back as they were published. So no
//! event changes, even if a later release would order them differently.

use super::handle::StartingState;
use super::replay::Replay;
use super::store::DurableStore;
use super::{AnswerView, CoreSetup, EventHistory, describe_events, members_of};
use crate::dssp::{Limits, Role, Sequencer, Settings, StateCommand};
use crate::model::{Id, RecordRules, Time};
use crate::runtime::{Outputs, Workers};
use crate::schemes::SharedObjects;
use crate::storage::{Checkpoint, CheckpointHeader, CheckpointPart, Commit, DataFolder, Lineage, LogEnd, StorageError};
use crate::telemetry::{OBJECTS, QUERIES};
use hashbrown::HashSet;
use std::{mem, path::Path, sync::Arc, time::Duration};

/// A pipeline that is ready for new records, and all that was published before.
pub(super) struct Recovered {
    pub workers: Workers,
    pub outputs: Outputs,
    pub sequencer: Sequencer,
    pub store: Option<DurableStore>,
    pub state: StartingState,
}

/// The replay, and beside it what subscribers have been told.
struct Recovery {
    replay: Replay,
    view: AnswerView,
    history: EventHistory,
}

pub(super) fn recover(setup: &CoreSetup) -> anyhow::Result<Recovered> {
    let Some(path) = &setup.data else {
        let mut replay = Replay::start(setup, &setup.settings, Time::NONE, Vec::new(), HashSet::new())?;
        replay.wait_until(0)?;
        let recovery = Recovery { replay, view: AnswerView::default(), history: EventHistory::new(setup.retention, 0) };
        return recovery.finish(setup, Lineage::new(), None);
    };
    recover_folder(setup, path).map_err(|error| {
        if error.downcast_ref::<StorageError>().is_some_and(|error| error.is_damage) {
            return anyhow::anyhow!("{error}; `rangewatch repair {}` tells what can be saved", path.display());
        }
        error
    })
}

fn recover_folder(setup: &CoreSetup, path: &Path) -> anyhow::Result<Recovered> {
    let folder = DataFolder::lock(path)?;
    let is_new = folder.is_new()?;
    if is_new {
        folder.start_log(1)?;
        folder.write_checkpoint(&Checkpoint::empty(CheckpointHeader::new(
            Lineage::new().stream,
            &setup.settings,
            Time::NONE,
            0,
            1,
        )))?;
    }

    // Nearly always the replay agrees with what was published, and digests are enough to show that. Where it does not,
    // a second one keeps the whole answers of those queries.
    let mut loaded = Recovery::load(setup, &folder, HashSet::new())?;
    let suspects = loaded.0.replay.disagreements(&loaded.0.view);
    if !suspects.is_empty() {
        drop(loaded);
        loaded = Recovery::load(setup, &folder, suspects)?;
    }
    let (mut recovery, header, end) = loaded;
    let (mut store, lineage) = DurableStore::open(folder, setup, &header, &end, recovery.view.seq, is_new)?;
    store.add_work(recovery.replay.work);
    recovery.publish_corrections(&mut store)?;

    if !header.agrees_with(&setup.settings) || header.is_of_earlier_format() {
        recovery.write_checkpoint(setup, &lineage, store)?;
        return recover_folder(setup, path);
    }
    recovery.finish(setup, lineage, Some(store))
}

impl Recovery {
    /// Reads the checkpoint and the logs, and changes neither.
    fn load(
        setup: &CoreSetup,
        folder: &DataFolder,
        suspects: HashSet<Id>,
    ) -> anyhow::Result<(Recovery, CheckpointHeader, LogEnd)> {
        let abilities = Arc::new(setup.topology.abilities());
        let rules = RecordRules::new(setup.settings.space, abilities);
        let mut reader = folder.read_checkpoint(rules.space)?;
        let header = reader.header.clone();
        let mut queries = Vec::new();
        let mut part = reader.next_part(&rules)?;
        while let Some(CheckpointPart::Queries(more)) = part {
            queries.extend(more);
            part = reader.next_part(&rules)?;
        }

        // What was stored is never too large.
        let settings = Settings { limits: Limits::default(), ..header.settings_of_logs(&setup.settings) };
        let replay = Replay::start(setup, &settings, header.clock(), queries, suspects)?;
        let mut recovery =
            Recovery { replay, view: AnswerView::default(), history: EventHistory::new(setup.retention, 0) };
        while let Some(next) = part {
            recovery.restore_part(next)?;
            part = reader.next_part(&rules)?;
        }
        recovery.replay.restore_nearest_queries()?;
        recovery.view.seq = header.seq;
        recovery.view.sources = header.sources.clone();
        recovery.view.declared = header.declared.clone();
        recovery.history.renumber(header.seq);

        // Only the log's work is spared by a new checkpoint.
        recovery.replay.work = Duration::ZERO;
        let end = folder.replay(&header, &rules, |commit| recovery.replay_commit(commit))?;
        recovery.replay.wait_until(0)?;
        if setup.topology.has(Role::Devices) {
            // A silent device's last report does not tell which answers it is in, but the events do.
            recovery.replay.run_command(StateCommand::Adopt(recovery.view.members().collect()))?;
        }
        let queries = mem::take(&mut recovery.replay.computed.queries);
        recovery.view.register(queries.into_iter().map(|(id, query)| (id, Some(query))).collect());
        Ok((recovery, header, end))
    }

    fn restore_part(&mut self, part: CheckpointPart) -> anyhow::Result<()> {
        if !matches!(part, CheckpointPart::Objects(_)) {
            self.replay.restore_nearest_queries()?;
        }
        match part {
            CheckpointPart::Queries(_) => anyhow::bail!("the checkpoint has queries after its objects"),
            CheckpointPart::Objects(objects) => self.replay.restore_objects(objects)?,
            CheckpointPart::Stays(stays) => self.replay.restore_stays(stays)?,
            CheckpointPart::Members(members) => self.view.load_members(members),
            CheckpointPart::Neighbours(neighbours) => self.view.load_neighbours(neighbours),
            CheckpointPart::Events(events) => self.history.push(Arc::new(events)),
        }
        Ok(())
    }

    fn replay_commit(&mut self, commit: Commit) -> Result<(), String> {
        self.view.fold(&commit.events);
        self.view.sources.extend(commit.sources);
        self.view.declared = commit.declared.or(self.view.declared.take());
        self.history.push(Arc::new(commit.events));
        let epochs = self.replay.sequencer.feed_whole(commit.wall, &commit.blocks);
        self.replay.submit(epochs).map_err(|error| error.to_string())
    }

    /// Publishes events for any difference between the computed answers and the published ones.
    ///
    /// Another machine may round a distance the other way, and folding the events must still give the answers.
    fn publish_corrections(&mut self, store: &mut DurableStore) -> anyhow::Result<()> {
        let mut events = self.replay.corrections(&self.view);
        if !events.rows().is_empty() {
            let members = self.replay.run_command(StateCommand::Find(members_of(&events)))?.state.objects;
            describe_events(&mut events, &members, |query| self.view.queries.get(query));
            tracing::warn!("{} events bring the stored answers up to date", events.rows().len());
            let commit = Commit { after: self.view.seq, events, ..Commit::default() };
            store.append(&[&commit.encode()], Duration::ZERO)?;
            self.view.fold(&commit.events);
            self.history.push(Arc::new(commit.events));
        }
        Ok(())
    }

    /// Writes a checkpoint under the present settings, from which the server must then start anew.
    fn write_checkpoint(mut self, setup: &CoreSetup, lineage: &Lineage, mut store: DurableStore) -> anyhow::Result<()> {
        let state = self.replay.run_command(StateCommand::Save)?.state;
        let clock = self.replay.sequencer.clock();
        // A log that is followed by another must end in a whole frame.
        store.append(&[&Commit { after: self.view.seq, ..Commit::default() }.encode()], Duration::ZERO)?;
        Ok(store.write_checkpoint(|next_log| {
            let header = CheckpointHeader::new(lineage.stream.clone(), &setup.settings, clock, self.view.seq, next_log);
            self.view.checkpoint(header, state, &self.history)
        })?)
    }

    fn finish(self, setup: &CoreSetup, lineage: Lineage, store: Option<DurableStore>) -> anyhow::Result<Recovered> {
        let Recovery { mut replay, mut view, history } = self;
        let objects = SharedObjects::from_output(setup.settings.space, &mut replay.run_command(StateCommand::Share)?);
        let Replay { workers, outputs, mut sequencer, computed, .. } = replay;
        sequencer.limits = Limits { members: Some(setup.member_limits), ..setup.settings.limits };
        view.objects = computed.objects;
        view.clock = Some(sequencer.clock());
        OBJECTS.set(view.objects as f64);
        QUERIES.set(view.queries.len() as f64);
        history.publish_metrics();
        let has_stored_state = store.as_ref().is_some_and(|store| !store.is_new);
        let state = StartingState { lineage, has_stored_state, view, history, objects };
        Ok(Recovered { workers, outputs, sequencer, store, state })
    }
}
