//! The last stage of a round: each event goes to the worker that publishes its query, and all is stored in NATS.

use super::compute::EpochPurpose;
use crate::cluster::Config;
use crate::cluster::checkpoints::{CheckpointPart, Manifest, QUERIES_PART};
use crate::cluster::nats_io::WriteRequest;
use crate::cluster::publisher::EncodedEvent;
use crate::dssp::{Output, State, shard_of};
use crate::formats::{Encoder, OutputOptions};
use crate::model::CompiledQuery;
use crate::runtime::ExchangeLane;
use crate::storage::{Checkpoint, CheckpointHeader};
use std::{collections::VecDeque, mem, sync::Arc};

/// What a round leaves besides its events.
#[derive(Default)]
pub(super) struct RoundResult {
    /// The sequence number of its last message of records.
    pub sequence: u64,
    /// The checkpoint that was taken in it, and this worker's parts of that.
    pub manifest: Option<Manifest>,
    parts: Vec<CheckpointPart>,
}

pub(super) struct OutputStage<'a> {
    config: &'a Config,
    index: usize,
    events_lane: ExchangeLane,
    /// This lane carries nothing. A worker ends a round on it when it has stored its part of the round.
    stored_lane: ExchangeLane,
    /// The round that is being computed, and its events by the worker that publishes them.
    current: RoundResult,
    events: Vec<Vec<EncodedEvent>>,
    /// The rounds that wait for the events of other workers, and then those that wait until all have stored them.
    exchanging: VecDeque<RoundResult>,
    storing: VecDeque<RoundResult>,
    /// How many rounds all workers have stored.
    finished: u64,
}

impl<'a> OutputStage<'a> {
    pub fn new(timely: &mut timely::worker::Worker, config: &'a Config) -> OutputStage<'a> {
        OutputStage {
            config,
            index: timely.index(),
            events_lane: ExchangeLane::new(timely, "events"),
            stored_lane: ExchangeLane::new(timely, "control"),
            current: RoundResult::default(),
            events: vec![Vec::new(); timely.peers()],
            exchanging: VecDeque::new(),
            storing: VecDeque::new(),
            finished: 0,
        }
    }

    pub fn handle_output(&mut self, purpose: EpochPurpose, output: Output) {
        output.counters.publish();
        match purpose {
            EpochPurpose::Publish { steps_before } => self.add_events(&output, steps_before),
            EpochPurpose::Checkpoint { manifest, queries } => self.add_checkpoint(manifest, queries, output.state),
            EpochPurpose::EndOfRound { sequence } => self.end_round(sequence),
            EpochPurpose::Restore => {}
        }
    }

    fn add_events(&mut self, output: &Output, steps_before: u64) {
        let encoder = Encoder::new(&OutputOptions::default(), self.config.settings.space);
        for (rank, batch, rows) in output.sections() {
            for row in rows {
                let query = batch.rows()[row].query.clone();
                let mut json = Vec::new();
                encoder.encode(batch, row..row + 1, 0, &mut json);
                let publisher = shard_of(query.key(), self.events.len());
                self.events[publisher].push(EncodedEvent {
                    query,
                    step: steps_before + u64::from(rank.step),
                    rank,
                    json: json.into(),
                });
            }
        }
    }

    fn add_checkpoint(&mut self, manifest: Manifest, queries: Option<Vec<Arc<CompiledQuery>>>, state: State) {
        let header = CheckpointHeader::new(manifest.id.clone(), &self.config.settings, manifest.clock(), 0, 0);
        let part = |name: String, content: Checkpoint| CheckpointPart {
            checkpoint_id: manifest.id.clone(),
            name,
            bytes: content.to_bytes().into(),
        };
        self.current.parts =
            vec![part(self.index.to_string(), Checkpoint { state, ..Checkpoint::empty(header.clone()) })];
        if let Some(queries) = queries {
            self.current.parts.push(part(QUERIES_PART.into(), Checkpoint { queries, ..Checkpoint::empty(header) }));
        }
        self.current.manifest = Some(manifest);
    }

    fn end_round(&mut self, sequence: u64) {
        for (receiver, events) in self.events.iter_mut().map(mem::take).enumerate() {
            self.events_lane.send(receiver, rmp_serde::to_vec(&events).expect("a Vec takes any bytes"));
        }
        self.events_lane.end_round();
        self.current.sequence = sequence;
        self.exchanging.push_back(mem::take(&mut self.current));
    }

    /// What this worker has to store for the next round, once every worker has sent its events.
    pub fn poll_write(&mut self) -> anyhow::Result<Option<WriteRequest>> {
        let number = self.finished + self.storing.len() as u64;
        let Some(payloads) = self.events_lane.take_round(number) else { return Ok(None) };
        let mut events = Vec::new();
        for payload in payloads {
            events.extend(rmp_serde::from_slice::<Vec<EncodedEvent>>(&payload)?);
        }
        let mut round = self.exchanging.pop_front().expect("this worker has sent its own events");
        let parts = mem::take(&mut round.parts);
        self.storing.push_back(round);
        Ok(Some(WriteRequest { events, parts }))
    }

    /// Tells all workers that this one has stored its oldest [`WriteRequest`].
    pub fn handle_written(&mut self) {
        self.stored_lane.end_round();
    }

    /// The next round, once every worker has stored its part of it.
    pub fn poll_finished(&mut self) -> Option<RoundResult> {
        self.stored_lane.take_round(self.finished)?;
        let round = self.storing.pop_front()?;
        self.finished += 1;
        Some(round)
    }
}
