//! Runs a pipeline at a start, to rebuild its state. Its events are not published, but only checked.

use super::AnswerView;
use crate::dssp::{Epoch, ObjectState, Output, Sequencer, Settings, State, StateCommand, StayDetail, StayState};
use crate::model::{CompiledQuery, Control, EventBatch, EventKind, EventRow, Form, Id, Time};
use crate::runtime::{OutputMatcher, Outputs, RestorePoint, Submitter, WorkerError, Workers};
use hashbrown::{HashMap, HashSet};
use std::{sync::Arc, time::Duration};

/// How many epochs may be under way when a further one is submitted. The workers must have room for them all.
const EPOCHS_AHEAD: usize = 1;
/// Objects are restored in pieces that give about this many events, or a small share of all so far if that is more.
const PIECE_EVENTS: u64 = 8192;
const PIECE_SHARE: u64 = 256;
/// Nearest queries that together ask for about this many neighbours share an epoch.
const PIECE_NEIGHBOURS: usize = 16_384;

/// A sum of hashes for each query's answer. It stands in for a second copy of all the answers.
#[derive(Default)]
struct AnswerDigests {
    sums: HashMap<Id, u64>,
    /// The hash of each nearest list, by query and focal.
    lists: HashMap<(Id, Id), u64>,
}

/// The hash of a range answer's member, or of a nearest list in its order.
fn hash_of<'a>(focal: &Id, objects: impl IntoIterator<Item = &'a Id>) -> u64 {
    objects.into_iter().fold(focal.stable_hash(), |hash, object| object.seeded_hash(hash))
}

impl AnswerDigests {
    fn add(&mut self, query: &Id, hash: u64) {
        let sum = self.sums.entry(query.clone()).or_default();
        *sum = sum.wrapping_add(hash);
        if *sum == 0 {
            self.sums.remove(query);
        }
    }

    fn fold(&mut self, row: &EventRow, list: &[Id]) {
        match row.kind {
            EventKind::Enter => self.add(&row.query, hash_of(&row.focal, [&row.object])),
            EventKind::Exit => self.add(&row.query, hash_of(&row.focal, [&row.object]).wrapping_neg()),
            EventKind::Dwell | EventKind::Cross => {}
            EventKind::Nearest => {
                let key = (row.query.clone(), row.focal.clone());
                let new = if list.is_empty() { 0 } else { hash_of(&row.focal, list) };
                let old = if list.is_empty() { self.lists.remove(&key) } else { self.lists.insert(key, new) };
                self.add(&row.query, new.wrapping_sub(old.unwrap_or(0)));
            }
        }
    }
}

pub(super) struct Replay {
    pub workers: Workers,
    pub outputs: Outputs,
    pub sequencer: Sequencer,
    submitter: Submitter<()>,
    matcher: OutputMatcher<()>,
    digests: AnswerDigests,
    /// The queries whose whole answers are kept in `computed`.
    suspects: HashSet<Id>,
    /// The queries, the number of objects and the suspects' answers, as the replay has worked them out.
    pub computed: AnswerView,
    /// The nearest queries of the checkpoint, until its objects are in place.
    nearest: Vec<Arc<CompiledQuery>>,
    /// How many objects the next piece has, and how many events there have been.
    piece: usize,
    events: u64,
    /// The workers' time so far.
    pub work: Duration,
}

impl Replay {
    /// Gives new hosts the queries of a checkpoint.
    pub fn start(
        (workers, outputs): (Workers, Outputs),
        settings: &Settings,
        clock: Time,
        queries: Vec<Arc<CompiledQuery>>,
        suspects: HashSet<Id>,
    ) -> Result<Replay, WorkerError> {
        let (submitter, matcher) = OutputMatcher::unbounded();
        // A range answer only grows as objects are added, but a nearest list would change again and again.
        let (nearest, queries) = queries.into_iter().partition(|query| matches!(query.form, Form::Nearest { .. }));
        let (sequencer, epoch) = RestorePoint { clock, queries, state: State::default() }.restore(settings, true);
        let mut replay = Replay {
            workers,
            outputs,
            sequencer,
            submitter,
            matcher,
            digests: AnswerDigests::default(),
            suspects,
            computed: AnswerView::default(),
            nearest,
            piece: 16,
            events: 0,
            work: Duration::ZERO,
        };
        replay.submit(vec![epoch])?;
        Ok(replay)
    }

    /// Adds objects piece by piece, so that the events of only one piece are in memory.
    pub fn restore_objects(&mut self, objects: Vec<ObjectState>) -> Result<(), WorkerError> {
        let mut objects = objects.into_iter();
        while objects.len() > 0 {
            let piece: Vec<ObjectState> = objects.by_ref().take(self.piece).collect();
            let (count, events_before) = (piece.len() as u64, self.events);
            self.run_command(StateCommand::Restore(State { objects: piece, stays: Vec::new() }))?;
            let wanted = PIECE_EVENTS.max(self.events / PIECE_SHARE);
            let fitting = count * wanted / (self.events - events_before).max(1);
            self.piece = (fitting as usize).clamp(1, self.piece.saturating_mul(2));
        }
        Ok(())
    }

    pub fn restore_stays(&mut self, stays: Vec<StayState>) -> Result<(), WorkerError> {
        // The events of a restore enter only those inside the shape, and not those that its margin holds.
        let mut enters = EventBatch::default();
        for stay in stays.iter().filter(|stay| matches!(stay.detail, StayDetail::Lingering)) {
            let (query, focal, object) = (stay.query.clone(), stay.focal.clone(), stay.object.clone());
            enters.push(EventRow::new(
                Time::NONE,
                EventKind::Enter,
                query,
                focal,
                object,
                crate::geometry::Point::NOWHERE,
            ));
        }
        self.fold(&enters, 0..enters.rows().len());
        self.run_command(StateCommand::Restore(State { objects: Vec::new(), stays })).map(drop)
    }

    /// Registers the nearest queries, if that has not been done. All objects must be in place.
    pub fn restore_nearest_queries(&mut self) -> Result<(), WorkerError> {
        while !self.nearest.is_empty() {
            let mut controls = Vec::new();
            let mut neighbours = 0;
            while neighbours < PIECE_NEIGHBOURS
                && let Some(query) = self.nearest.pop()
            {
                let is_each = query.options().each.is_some();
                neighbours += if is_each { PIECE_NEIGHBOURS } else { query.options().k.unwrap_or(1) as usize };
                controls.push(Control::Query(query));
            }
            let epoch = self.sequencer.command_epoch(StateCommand::Restore(State::default()), controls);
            self.submit(vec![epoch])?;
        }
        self.wait_until(0).map(drop)
    }

    pub fn submit(&mut self, epochs: Vec<Epoch>) -> Result<(), WorkerError> {
        self.computed.register(self.sequencer.take_journal());
        for epoch in epochs {
            self.wait_until(EPOCHS_AHEAD)?;
            self.submitter.submit(&self.workers, vec![epoch], ())?;
        }
        Ok(())
    }

    /// Folds in outputs until no more than `in_flight` epochs are under way, and gives the last of them.
    pub fn wait_until(&mut self, in_flight: usize) -> Result<Output, WorkerError> {
        let mut last = Output::default();
        while self.matcher.in_flight() > in_flight {
            let ((), mut outputs) = self.matcher.wait(&mut self.outputs)?.ok_or(WorkerError::Stopped)?;
            last = outputs.remove(0);
            for (events, rows) in last.runs() {
                self.fold(events, rows);
            }
            self.computed.objects += last.counters.objects;
            self.work += last.counters.server_time;
        }
        Ok(last)
    }

    fn fold(&mut self, events: &EventBatch, rows: std::ops::Range<usize>) {
        self.events += rows.len() as u64;
        for index in rows {
            let row = &events.rows()[index];
            self.digests.fold(row, events.objects(row));
            if !self.suspects.is_empty() && self.suspects.contains(&row.query) {
                self.computed.fold_row(events, index);
            }
        }
    }

    /// Runs a command after all that was submitted, and gives its output.
    pub fn run_command(&mut self, command: StateCommand) -> Result<Output, WorkerError> {
        let epoch = self.sequencer.command_epoch(command, []);
        self.submit(vec![epoch])?;
        self.wait_until(0)
    }

    /// The queries whose answers it has worked out otherwise than they were published.
    pub fn disagreements(&mut self, published: &AnswerView) -> HashSet<Id> {
        let mut digests = std::mem::take(&mut self.digests);
        for (query, answers) in published.all_answers() {
            let members = answers.members().map(|(focal, object)| hash_of(focal, [object]));
            let sum =
                members.chain(answers.lists().map(|(focal, list)| hash_of(focal, list))).fold(0, u64::wrapping_add);
            digests.add(query, sum.wrapping_neg());
        }
        digests.sums.into_keys().collect()
    }

    /// The events that lead from the published answers of the suspects to those that it has worked out.
    pub fn corrections(&self, published: &AnswerView) -> EventBatch {
        self.computed.changes_since(published, self.sequencer.clock(), |query| self.suspects.contains(query))
    }
}
