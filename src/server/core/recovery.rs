//! Brings the engine back to where the folder's checkpoint and logs left it.
//!
//! The records are replayed to rebuild the state, but the events are read back as they were published. So no
//! event changes, even if a later release would order them differently.

use super::committer::Disk;
use super::{CoreSetup, History, View};
use crate::dssp::{Epoch, Output, Role, Sequencer, Settings, State, StateCommand, StayDetail};
use crate::model::{CompiledQuery, Control, EventBatch, RecordRules, Time};
use crate::runtime::{Failure, Outputs, Workers};
use crate::storage::{Checkpoint, Commit, Folder, Header};
use crate::telemetry::{OBJECTS, QUERIES, RETAINED};
use std::hash::{BuildHasher, RandomState};
use std::{mem, sync::Arc};

/// Epochs that are submitted before the first is waited for. The workers must have room for them.
const AHEAD: usize = 2;

pub(super) struct Engine {
    pub workers: Workers,
    pub outputs: Outputs,
    pub sequencer: Sequencer,
    under_way: usize,
    objects: i64,
    /// The answers as this engine has worked them out.
    view: View,
}

pub(super) struct Recovered {
    pub stream: String,
    pub engine: Engine,
    pub view: View,
    pub history: History,
    pub disk: Option<Disk>,
}

impl Engine {
    fn restore(
        setup: &CoreSetup,
        settings: &Settings,
        clock: Time,
        queries: Vec<Arc<CompiledQuery>>,
        state: State,
    ) -> anyhow::Result<Engine> {
        let (workers, outputs) = Workers::start(&setup.topology, settings, setup.workers)?;
        let mut sequencer = Sequencer::starting_at(settings, clock);
        sequencer.take_journal();
        // The events of a restore enter only those inside the shape, and not those that its margin holds.
        let lingering = state.stays.iter().filter(|stay| matches!(stay.detail, StayDetail::Lingering));
        let members = lingering.map(|stay| (stay.query.clone(), stay.focal.clone(), stay.object.clone()));
        let view = View::load(0, members.collect(), Vec::new());
        let epoch = sequencer.command_epoch(StateCommand::Restore(state), queries.into_iter().map(Control::Query));
        let mut engine = Engine { workers, outputs, sequencer, under_way: 0, objects: 0, view };
        engine.run(vec![epoch])?;
        Ok(engine)
    }

    fn run(&mut self, epochs: Vec<Epoch>) -> Result<(), Failure> {
        self.view.register(self.sequencer.take_journal());
        for epoch in epochs {
            self.wait_until(AHEAD)?;
            self.workers.submit(epoch)?;
            self.under_way += 1;
        }
        Ok(())
    }

    /// Gives the last output that it waited for.
    fn wait_until(&mut self, under_way: usize) -> Result<Output, Failure> {
        let mut output = Output::default();
        while self.under_way > under_way {
            output = self.outputs.next().ok_or(Failure::Stopped)??;
            let mut events = EventBatch::default();
            output.copy_events(&mut events);
            self.view.fold(&events);
            (self.under_way, self.objects) = (self.under_way - 1, self.objects + output.counters.objects);
        }
        Ok(output)
    }

    fn save(&mut self) -> Result<State, Failure> {
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        self.run(vec![epoch])?;
        Ok(self.wait_until(0)?.state)
    }
}

pub(super) fn recover(setup: &CoreSetup) -> anyhow::Result<Recovered> {
    let rules = RecordRules {
        space: setup.settings.space,
        horizon: Time::NEVER,
        abilities: Arc::new(setup.topology.abilities()),
    };
    let folder = setup.data.as_deref().map(Folder::lock).transpose()?;
    let checkpoint = match folder.as_ref().map(|folder| folder.checkpoint(&rules)).transpose()?.flatten() {
        Some(checkpoint) => checkpoint,
        None => {
            let stream = format!("{:016x}", RandomState::new().hash_one(Time::now()));
            let checkpoint = Checkpoint::empty(Header::new(stream, &setup.settings, Time::NONE, 0, 1));
            folder.as_ref().map(|folder| folder.start_log(1).and_then(|_| folder.store(&checkpoint))).transpose()?;
            checkpoint
        }
    };
    let Checkpoint { header, queries, state, members, neighbours, events } = checkpoint;
    let retained: usize = events.iter().map(|batch| batch.rows().len()).sum();
    let mut history = History::new(setup.retain, header.seq.saturating_sub(retained as u64));
    events.into_iter().for_each(|batch| history.push(batch));
    let mut view = View::load(header.seq, members, neighbours);

    // The logs mean what they meant under the settings of their time.
    let former = Settings { ttl: header.ttl(), ..setup.settings.clone() };
    let mut engine = Engine::restore(setup, &former, header.clock(), queries, state)?;
    let replay = |commit: Commit| {
        if commit.after != view.seq {
            return Err(format!(
                "it goes on from event {}, but event {} was the last before it",
                commit.after, view.seq
            ));
        }
        view.fold(&commit.events);
        history.push(Arc::new(commit.events));
        let epochs = engine.sequencer.feed_whole(commit.wall, &commit.blocks);
        engine.run(epochs).map_err(|failure| failure.to_string())
    };
    let mut log = folder.as_ref().map(|folder| folder.replay(header.next_log, &rules, replay)).transpose()?;
    engine.wait_until(0)?;
    view.queries = mem::take(&mut engine.view.queries);

    if let Some((folder, log)) = folder.as_ref().zip(log.as_mut()) {
        let clock = engine.sequencer.clock();
        if former.ttl != setup.settings.ttl {
            *log = folder.start_log(log.number + 1)?;
            let header = Header::new(header.stream.clone(), &setup.settings, clock, view.seq, log.number);
            let checkpoint = view.checkpoint(header, engine.save()?, &history);
            folder.store(&checkpoint)?;
            engine = Engine::restore(setup, &setup.settings, clock, checkpoint.queries, checkpoint.state)?;
            engine.wait_until(0)?;
        }
        if setup.topology.has(Role::Devices) {
            // A silent device's last report does not tell which answers it is in, but the events do.
            let epoch = engine.sequencer.command_epoch(StateCommand::Adopt(view.members().collect()), []);
            engine.run(vec![epoch])?;
            engine.wait_until(0)?;
        }
        // Another machine may round a distance the other way. Folding the events must still give the answers.
        let amends =
            Commit { after: view.seq, events: engine.view.changes_since(&view, clock, |_| true), ..Commit::default() };
        if !amends.events.rows().is_empty() {
            log.append(&[&amends.encode()])?;
            view.fold(&amends.events);
            history.push(Arc::new(amends.events));
        }
    }
    (engine.view, view.objects) = (View::default(), engine.objects);
    OBJECTS.set(engine.objects as f64);
    QUERIES.set(view.queries.len() as f64);
    RETAINED.set(history.retained() as f64);
    let disk = folder.zip(log).map(|(folder, log)| Disk::new(folder, log));
    Ok(Recovered { stream: header.stream, engine, view, history, disk })
}
