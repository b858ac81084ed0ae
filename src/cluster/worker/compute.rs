//! The second stage of a round: the rows are cut into epochs, and run through this worker's host.

use super::input::RoundInput;
use crate::cluster::Config;
use crate::cluster::checkpoints::Manifest;
use crate::cluster::partition::StepBoundary;
use crate::dssp::{Host, Output, Sequencer, StateCommand};
use crate::model::{Block, CompiledQuery, Time};
use crate::runtime::{DataflowHost, OutputMatcher, RestorePoint, Submitter};
use crate::telemetry::QUERIES;
use std::{ops::Range, sync::Arc};

/// What the output of an epoch is for.
pub(super) enum EpochPurpose {
    /// Its events are published. The cluster had closed `steps_before` steps before it.
    Publish { steps_before: u64 },
    /// Its events only repeat the answers of the checkpoint, which were published before.
    Restore,
    /// Its state is this worker's part of a checkpoint. Only the first worker stores the queries.
    Checkpoint { manifest: Manifest, queries: Option<Vec<Arc<CompiledQuery>>> },
    /// There is no epoch: the round that ends with the message `sequence` is complete.
    EndOfRound { sequence: u64 },
}

pub(super) struct ComputeStage<'a> {
    config: &'a Config,
    index: usize,
    dataflow: DataflowHost,
    submitter: Submitter<EpochPurpose>,
    matcher: OutputMatcher<EpochPurpose>,
    sequencer: Sequencer,
    /// The steps that have been closed since the cluster first ran.
    steps: u64,
    /// The id of a checkpoint that waits for a boundary between steps.
    due_checkpoint: Option<String>,
}

impl<'a> ComputeStage<'a> {
    pub fn new(timely: &mut timely::worker::Worker, config: &'a Config) -> ComputeStage<'a> {
        let index = timely.index();
        let host = Host::new(config.topology.clone(), &config.settings, index, timely.peers());
        let (submitter, matcher) = OutputMatcher::unbounded();
        ComputeStage {
            config,
            index,
            dataflow: DataflowHost::new(timely, host, config.codecs.clone()),
            submitter,
            matcher,
            sequencer: Sequencer::new(&config.settings),
            steps: 0,
            due_checkpoint: None,
        }
    }

    pub fn restore(&mut self, point: RestorePoint, steps: u64) {
        let (sequencer, epoch) = point.restore(&self.config.settings, false);
        self.sequencer = sequencer;
        self.steps = steps;
        self.submitter.submit_to_host(&mut self.dataflow.host, vec![epoch], EpochPurpose::Restore);
    }

    /// Submits all epochs of a round. A checkpoint that is due is taken at the round's last boundary between steps.
    pub fn submit_round(&mut self, RoundInput { plan, block, mut last_boundary }: RoundInput) {
        if plan.checkpoint.is_some() {
            self.due_checkpoint = plan.checkpoint;
        }
        if last_boundary.is_none() && !self.sequencer.has_open_step() {
            last_boundary = Some(StepBoundary { sequence: plan.sequences.start - 1, row: 0 });
        }
        let block = Arc::new(block);
        let mut start = 0;
        if let Some(boundary) = last_boundary
            && let Some(id) = self.due_checkpoint.take()
        {
            self.submit_rows(&block, 0..boundary.row);
            self.submit_checkpoint(id, boundary.sequence);
            start = boundary.row;
        }
        self.submit_rows(&block, start..block.len());
        let end = EpochPurpose::EndOfRound { sequence: plan.sequences.end - 1 };
        self.submitter.submit_to_host(&mut self.dataflow.host, Vec::new(), end);
        QUERIES.set(self.sequencer.registered_queries() as f64);
    }

    fn submit_rows(&mut self, block: &Arc<Block>, rows: Range<usize>) {
        for epoch in self.sequencer.feed_rows(block.clone(), rows) {
            let purpose = EpochPurpose::Publish { steps_before: self.steps };
            self.steps += epoch.closed as u64;
            self.submitter.submit_to_host(&mut self.dataflow.host, vec![epoch], purpose);
        }
    }

    fn submit_checkpoint(&mut self, id: String, sequence: u64) {
        let mut manifest = Manifest::empty(self.config.semantics(), sequence);
        manifest.id = id;
        manifest.parts = self.config.hosts();
        manifest.steps = self.steps;
        manifest.clock = self.sequencer.clock().known().map(Time::micros);
        let queries = (self.index == 0).then(|| self.sequencer.queries().cloned().collect());
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        self.submitter.submit_to_host(
            &mut self.dataflow.host,
            vec![epoch],
            EpochPurpose::Checkpoint { manifest, queries },
        );
    }

    /// Fires one PE. Returns false if none is ready.
    pub fn fire(&mut self) -> anyhow::Result<bool> {
        Ok(self.dataflow.work()?)
    }

    /// The next output that the host has finished. That of the end of a round is empty.
    pub fn poll(&mut self) -> Option<(EpochPurpose, Output)> {
        let (purpose, mut outputs) = self.matcher.poll(|| self.dataflow.host.finished())?;
        Some((purpose, outputs.pop().unwrap_or_default()))
    }
}
