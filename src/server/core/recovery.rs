//! Brings the engine back to where the folder's checkpoint and logs left it.
//!
//! The records are replayed to rebuild the state, but the events are read back as they were published. So no
//! event changes, even if a later release would order them differently.

use super::store::DurableStore;
use super::{AnswerView, CoreSetup, EventHistory};
use crate::dssp::{Epoch, Output, Role, Sequencer, Settings, State, StateCommand, StayDetail};
use crate::model::{EventBatch, RecordRules, Time};
use crate::runtime::{OutputMatcher, Outputs, RestorePoint, Submitter, WorkerError, Workers};
use crate::storage::{Checkpoint, CheckpointHeader, Commit, CommitLog, DataFolder};
use crate::telemetry::{OBJECTS, QUERIES, RETAINED};
use std::hash::{BuildHasher, RandomState};
use std::{mem, sync::Arc};

/// How many epochs may be under way when a further one is submitted. The workers must have room for them all.
const EPOCHS_AHEAD: usize = 2;

/// A pipeline that is ready for new records, and all that was published before.
pub(super) struct Recovered {
    pub stream: String,
    pub workers: Workers,
    pub outputs: Outputs,
    pub sequencer: Sequencer,
    pub view: AnswerView,
    pub history: EventHistory,
    pub store: Option<DurableStore>,
}

/// A pipeline that is run from this thread alone, and whose events are not published.
struct Replay {
    workers: Workers,
    outputs: Outputs,
    submitter: Submitter<()>,
    matcher: OutputMatcher<()>,
    sequencer: Sequencer,
    /// The queries, the answers and the number of objects, as the replay has worked them out.
    computed: AnswerView,
}

impl Replay {
    fn start(setup: &CoreSetup, settings: &Settings, point: RestorePoint) -> anyhow::Result<Replay> {
        let (workers, outputs) = Workers::start(&setup.topology, settings, setup.workers)?;
        let (submitter, matcher) = OutputMatcher::unbounded();
        // The events of a restore enter only those inside the shape, and not those that its margin holds.
        let lingering = point.state.stays.iter().filter(|stay| matches!(stay.detail, StayDetail::Lingering));
        let members = lingering.map(|stay| (stay.query.clone(), stay.focal.clone(), stay.object.clone()));
        let computed = AnswerView::load(0, members.collect(), Vec::new());
        let (sequencer, epoch) = point.restore(settings, true);
        let mut replay = Replay { workers, outputs, submitter, matcher, sequencer, computed };
        replay.submit(vec![epoch])?;
        Ok(replay)
    }

    fn submit(&mut self, epochs: Vec<Epoch>) -> Result<(), WorkerError> {
        self.computed.register(self.sequencer.take_journal());
        for epoch in epochs {
            self.wait_until(EPOCHS_AHEAD)?;
            self.submitter.submit(&self.workers, vec![epoch], ())?;
        }
        Ok(())
    }

    /// Folds in outputs until no more than `in_flight` epochs are under way, and gives the last of them.
    fn wait_until(&mut self, in_flight: usize) -> Result<Output, WorkerError> {
        let mut last = Output::default();
        while self.matcher.in_flight() > in_flight {
            let ((), mut outputs) = self.matcher.wait(&mut self.outputs)?.ok_or(WorkerError::Stopped)?;
            last = outputs.remove(0);
            let mut events = EventBatch::default();
            last.copy_events(&mut events);
            self.computed.fold(&events);
            self.computed.objects += last.counters.objects;
        }
        Ok(last)
    }

    /// Runs a command after all that was submitted, and gives the state that it asked for.
    fn run_command(&mut self, command: StateCommand) -> Result<State, WorkerError> {
        let epoch = self.sequencer.command_epoch(command, []);
        self.submit(vec![epoch])?;
        Ok(self.wait_until(0)?.state)
    }
}

/// The replay, and beside it what subscribers have been told.
struct Recovery<'a> {
    setup: &'a CoreSetup,
    header: CheckpointHeader,
    replay: Replay,
    view: AnswerView,
    history: EventHistory,
}

pub(super) fn recover(setup: &CoreSetup) -> anyhow::Result<Recovered> {
    let rules = RecordRules {
        space: setup.settings.space,
        horizon: Time::NEVER,
        abilities: Arc::new(setup.topology.abilities()),
    };
    let Some(path) = &setup.data else {
        let mut recovery = Recovery::from_checkpoint(setup, first_checkpoint(&setup.settings))?;
        recovery.replay.wait_until(0)?;
        return Ok(recovery.finish(None));
    };
    let folder = DataFolder::lock(path)?;
    let checkpoint = match folder.read_checkpoint(&rules)? {
        Some(checkpoint) => checkpoint,
        None => {
            let checkpoint = first_checkpoint(&setup.settings);
            folder.start_log(checkpoint.header.next_log)?;
            folder.write_checkpoint(&checkpoint)?;
            checkpoint
        }
    };
    let mut recovery = Recovery::from_checkpoint(setup, checkpoint)?;
    let mut log = folder.replay(recovery.header.next_log, &rules, |commit| recovery.replay_commit(commit))?;
    recovery.replay.wait_until(0)?;
    recovery.view.queries = mem::take(&mut recovery.replay.computed.queries);

    if recovery.header.ttl() != setup.settings.ttl {
        log = folder.start_log(log.number + 1)?;
        recovery.switch_settings(&folder, log.number)?;
    }
    if setup.topology.has(Role::Devices) {
        // A silent device's last report does not tell which answers it is in, but the events do.
        recovery.replay.run_command(StateCommand::Adopt(recovery.view.members().collect()))?;
    }
    recovery.publish_corrections(&mut log)?;
    Ok(recovery.finish(Some(DurableStore::new(folder, log))))
}

/// The checkpoint of a server that has done nothing yet. It gives the history of events its random name.
fn first_checkpoint(settings: &Settings) -> Checkpoint {
    let stream = format!("{:016x}", RandomState::new().hash_one(Time::now()));
    Checkpoint::empty(CheckpointHeader::new(stream, settings, Time::NONE, 0, 1))
}

impl<'a> Recovery<'a> {
    fn from_checkpoint(setup: &'a CoreSetup, checkpoint: Checkpoint) -> anyhow::Result<Recovery<'a>> {
        let Checkpoint { header, queries, state, members, neighbours, events } = checkpoint;
        let retained: usize = events.iter().map(|batch| batch.rows().len()).sum();
        let mut history = EventHistory::new(setup.retain, header.seq.saturating_sub(retained as u64));
        for batch in events {
            history.push(batch);
        }
        let view = AnswerView::load(header.seq, members, neighbours);
        // The logs are replayed under the `--ttl` that they were written under.
        let settings = Settings { ttl: header.ttl(), ..setup.settings.clone() };
        let replay = Replay::start(setup, &settings, RestorePoint { clock: header.clock(), queries, state })?;
        Ok(Recovery { setup, header, replay, view, history })
    }

    fn replay_commit(&mut self, commit: Commit) -> Result<(), String> {
        if commit.after != self.view.seq {
            return Err(format!(
                "it goes on from event {}, but event {} was the last before it",
                commit.after, self.view.seq
            ));
        }
        self.view.fold(&commit.events);
        self.history.push(Arc::new(commit.events));
        let epochs = self.replay.sequencer.feed_whole(commit.wall, &commit.blocks);
        self.replay.submit(epochs).map_err(|error| error.to_string())
    }

    /// Writes a checkpoint under the present settings, and starts the pipeline anew from it.
    fn switch_settings(&mut self, folder: &DataFolder, next_log: u64) -> anyhow::Result<()> {
        let settings = &self.setup.settings;
        let clock = self.replay.sequencer.clock();
        let header = CheckpointHeader::new(self.header.stream.clone(), settings, clock, self.view.seq, next_log);
        let checkpoint = self.view.checkpoint(header, self.replay.run_command(StateCommand::Save)?, &self.history);
        folder.write_checkpoint(&checkpoint)?;
        let point = RestorePoint { clock, queries: checkpoint.queries, state: checkpoint.state };
        self.replay = Replay::start(self.setup, settings, point)?;
        self.replay.wait_until(0)?;
        Ok(())
    }

    /// Publishes events for any difference between the computed answers and the published ones.
    ///
    /// Another machine may round a distance the other way, and folding the events must still give the answers.
    fn publish_corrections(&mut self, log: &mut CommitLog) -> anyhow::Result<()> {
        let events = self.replay.computed.changes_since(&self.view, self.replay.sequencer.clock(), |_| true);
        if !events.rows().is_empty() {
            let commit = Commit { after: self.view.seq, events, ..Commit::default() };
            log.append(&[&commit.encode()])?;
            self.view.fold(&commit.events);
            self.history.push(Arc::new(commit.events));
        }
        Ok(())
    }

    fn finish(self, store: Option<DurableStore>) -> Recovered {
        let Recovery { header, replay, mut view, history, .. } = self;
        let Replay { workers, outputs, sequencer, computed, .. } = replay;
        view.objects = computed.objects;
        OBJECTS.set(view.objects as f64);
        QUERIES.set(view.queries.len() as f64);
        RETAINED.set(history.retained() as f64);
        Recovered { stream: header.stream, workers, outputs, sequencer, view, history, store }
    }
}
