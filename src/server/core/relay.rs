//! Takes a driver's epochs through the hosts to the collector: on the workers' threads, or on the driver's own.

use super::Core;
use super::batch::OutputPurpose;
use super::collector::Collector;
use crate::dssp::{Epoch, Output};
use crate::runtime::{OutputMatcher, Outputs, Submitter, WorkerError, Workers};
use std::{collections::VecDeque, sync::Arc, time::Duration};

/// How many submissions may be under way before the driver takes no more commands.
const SUBMISSIONS_AT_ONCE: usize = 3;
/// More records than this are worth the workers' own threads.
const SMALL_BATCH: usize = 1024;
/// A few records can be much work, so the workers take over after this long.
const OWN_TIME: Duration = Duration::from_millis(3);

pub(super) struct Relay {
    workers: Workers,
    outputs: Outputs,
    /// The epochs that the workers have had no room for.
    waiting: VecDeque<Epoch>,
    /// Each purpose goes with the number of its rows.
    submitter: Submitter<(OutputPurpose, usize)>,
    matcher: OutputMatcher<(OutputPurpose, usize)>,
    rows_under_way: usize,
    collector: Collector,
}

impl Relay {
    pub fn new(workers: Workers, outputs: Outputs, collector: Collector) -> Relay {
        let (submitter, matcher) = OutputMatcher::unbounded();
        Relay { workers, outputs, waiting: VecDeque::new(), submitter, matcher, rows_under_way: 0, collector }
    }

    /// Whether all that was submitted has been collected.
    pub fn is_idle(&self) -> bool {
        self.matcher.in_flight() == 0
    }

    pub fn has_room(&self) -> bool {
        self.matcher.in_flight() < SUBMISSIONS_AT_ONCE
    }

    /// An upper bound on the objects, once all that was submitted is applied. It is exact if the relay is idle.
    pub fn most_objects(&self) -> usize {
        self.collector.objects as usize + self.rows_under_way
    }

    pub fn submit(&mut self, core: &Arc<Core>, epochs: Vec<Epoch>, purpose: OutputPurpose) -> Result<(), WorkerError> {
        let (count, rows) = (epochs.len(), epochs.iter().map(|epoch| epoch.rows().len()).sum());
        let is_small =
            rows <= SMALL_BATCH && count <= Workers::EPOCHS_HERE && epochs.iter().all(|epoch| epoch.command.is_none());
        if !is_small || !self.is_idle() {
            self.waiting.extend(epochs);
        } else if let Some(outputs) = self.workers.run_here(epochs, OWN_TIME)? {
            core.pass_on(self.collector.collect(purpose, outputs));
            return Ok(());
        }
        self.rows_under_way += rows;
        self.submitter.state_purpose(count, (purpose, rows));
        self.feed_workers()
    }

    /// Runs an epoch that gives no events, at once. The relay must be idle.
    pub fn run_now(&self, epoch: Epoch) -> Result<Output, WorkerError> {
        self.workers.run_to_end(epoch)
    }

    fn feed_workers(&mut self) -> Result<(), WorkerError> {
        while self.workers.has_room()
            && let Some(epoch) = self.waiting.pop_front()
        {
            self.workers.submit(epoch)?;
        }
        Ok(())
    }

    /// Collects what the workers have finished. They get their next epochs first, so that they are busy meanwhile.
    pub fn advance(&mut self, core: &Arc<Core>) -> Result<(), WorkerError> {
        while !self.is_idle() {
            let mut outcome = Ok(());
            let finished = self.matcher.poll(|| self.outputs.poll().map_err(|error| outcome = Err(error)).ok()?);
            outcome?;
            self.feed_workers()?;
            let Some(((purpose, rows), outputs)) = finished else { break };
            self.rows_under_way -= rows;
            core.pass_on(self.collector.collect(purpose, outputs));
        }
        Ok(())
    }
}
