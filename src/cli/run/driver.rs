//! Puts the accepted records in order, and hands them to the workers as epochs.

use super::args::Args;
use super::hints::Hints;
use super::intake::{Arrival, Intake};
use super::order::Order;
use super::source::SourceMessage;
use super::stats::InputCounts;
use crate::cli::front::{Front, Remark};
use crate::cli::notes::SeenNotes;
use crate::dssp::{Epoch, Sequencer};
use crate::formats::Tracks;
use crate::geometry::Space;
use crate::model::Block;
use crate::runtime::Workers;
use crate::telemetry::QUERIES;
use anyhow::bail;
use crossbeam_channel::Receiver;
use indicatif::ProgressBar;
use std::{fmt::Display, sync::Arc};

/// So few queries stay in the cache on their way through the PEs, and take little memory meanwhile.
const QUERIES_PER_EPOCH: usize = 4096;

/// Why a run has no events to give, and must discard those that it holds back.
#[derive(Debug, thiserror::Error)]
pub(super) enum Withdrawal {
    #[error("the input is not in order")]
    Unsorted,
    #[error("{0}")]
    SharedId(String),
}

/// What the driver has found by the end.
pub(super) struct Outcome {
    pub counts: InputCounts,
    pub hints: Hints,
    pub notes: SeenNotes,
    pub result: anyhow::Result<()>,
}

/// The way to the workers, and to the thread that takes their outputs.
pub(super) struct Outlet {
    pub workers: Workers,
    /// It answers each epoch after which all events are still held back, and is closed once they are not.
    pub holding: Receiver<()>,
    pub unanswered: usize,
}

impl Outlet {
    fn send(&mut self, epoch: Epoch) -> anyhow::Result<()> {
        self.unanswered = self.unanswered + 1 - self.holding.try_iter().count();
        Ok(self.workers.submit(epoch)?)
    }

    /// It waits for the events of all epochs so far, so that its answer does not depend on timing.
    fn can_withdraw(&mut self) -> bool {
        while self.unanswered > 0 && self.holding.recv().is_ok() {
            self.unanswered -= 1;
        }
        self.unanswered == 0
    }
}

pub(super) struct Driver {
    is_on_globe: bool,
    outlet: Outlet,
    order: Order,
    /// The tracks of an input that is sorted, once the id of a file has been guessed.
    tracks: Option<Tracks>,
    sequencer: Sequencer,
    front: Front,
    progress: ProgressBar,
    hints: Hints,
}

impl Driver {
    pub fn new(
        args: &Args,
        hints: Hints,
        (outlet, order): (Outlet, Order),
        sequencer: Sequencer,
        progress: ProgressBar,
    ) -> Driver {
        let (is_on_globe, front) = (args.engine.space != Some(Space::Plane), args.engine.front.clone());
        Driver { is_on_globe, outlet, order, tracks: None, sequencer, front, progress, hints }
    }

    /// Whatever was accepted before a failure still gives its events.
    pub fn run(mut self, queries: Vec<Block>, mut intake: Intake, source: Receiver<SourceMessage>) -> Outcome {
        let submitted = queries.into_iter().try_for_each(|file| self.submit_queries(file));
        let mut result = submitted.and_then(|()| intake.read(&source, &mut |arrival| self.take(arrival)));
        if !result.as_ref().is_err_and(|error| error.is::<Withdrawal>()) && self.front.progress.check().is_ok() {
            let flushed = self.release_reordered(true).and_then(|()| self.close_step());
            intake.counts.steps = self.sequencer.steps;
            self.hints.has_clock = self.sequencer.clock().known().is_some();
            result = flushed.and(result).and(intake.finish());
        }
        match self.tracks.as_ref().map_or(Ok(None), Tracks::judge) {
            Ok(warning) => warning.iter().for_each(|warning| self.tell(Remark::Warning, warning)),
            Err(cause) => result = result.and(Err(Withdrawal::SharedId(cause).into())),
        }
        if let Order::FirstAttempt(watch) = &self.order {
            intake.counts.late_reports = if watch.is_mixed { 0 } else { watch.late_reports };
        }
        Outcome { counts: intake.counts, hints: self.hints, notes: intake.notes, result }
    }

    fn take(&mut self, arrival: Arrival) -> anyhow::Result<()> {
        match arrival {
            Arrival::Records(block) => self.put_in_order(block),
            Arrival::GuessedIds => {
                if self.is_on_globe && matches!(self.order, Order::Files(_)) {
                    self.tracks.get_or_insert_default();
                }
                Ok(())
            }
            Arrival::EndOfFile { is_next_named } => {
                if let Order::Files(sorter) = &mut self.order {
                    sorter.begin_file(is_next_named);
                }
                self.release_reordered(false)
            }
            Arrival::Pause => self.close_step(),
        }
    }

    fn put_in_order(&mut self, block: Block) -> anyhow::Result<()> {
        match &mut self.order {
            _ if block.is_empty() => return Ok(()),
            Order::AsGiven => return self.submit(block),
            Order::FirstAttempt(watch) => {
                let was_in_order = watch.late_reports == 0;
                watch.observe(&block);
                if was_in_order && watch.late_reports > 0 && self.outlet.can_withdraw() {
                    bail!(Withdrawal::Unsorted);
                }
                return self.submit(block);
            }
            Order::Window(reorder) => reorder.push(block),
            Order::Files(sorter) => sorter.push(block),
        }
        self.release_reordered(false)
    }

    /// Submits the records that nothing can precede any more, or with `flush` all that are held.
    fn release_reordered(&mut self, flush: bool) -> anyhow::Result<()> {
        loop {
            let block = match &mut self.order {
                Order::Window(reorder) => reorder.pop(flush),
                Order::Files(sorter) => sorter.pop(flush),
                _ => None,
            };
            let Some(block) = block else { return Ok(()) };
            if let Some(tracks) = &mut self.tracks {
                tracks.observe(&block);
            }
            self.submit(block)?;
        }
    }

    /// Each query with no time is a step of its own. But there is no object yet, so many can be taken as one.
    fn submit_queries(&mut self, file: Block) -> anyhow::Result<()> {
        if self.sequencer.has_open_step() || file.times().iter().any(|t| t.known().is_some()) {
            return self.submit(file);
        }
        self.hints.observe(&file);
        let steps = self.sequencer.steps + file.len() as u64;
        let mut controls = file.into_controls().peekable();
        while controls.peek().is_some() {
            let epoch = self.sequencer.epoch_of_controls(controls.by_ref().take(QUERIES_PER_EPOCH));
            self.outlet.send(epoch)?;
        }
        self.sequencer.steps = steps;
        QUERIES.set(self.sequencer.registered_queries() as f64);
        Ok(())
    }

    fn submit(&mut self, block: Block) -> anyhow::Result<()> {
        self.hints.observe(&block);
        for epoch in self.sequencer.feed(Arc::new(block)) {
            self.outlet.send(epoch)?;
        }
        QUERIES.set(self.sequencer.registered_queries() as f64);
        if let Some(warning) = self.hints.about_order(self.sequencer.backward_steps) {
            self.tell(Remark::Note, warning);
        }
        Ok(())
    }

    fn close_step(&mut self) -> anyhow::Result<()> {
        if let Some(epoch) = self.sequencer.close() {
            self.outlet.send(epoch)?;
        }
        Ok(())
    }

    /// It stays clear of the progress bar.
    fn tell(&self, remark: Remark, text: impl Display) {
        self.progress.suspend(|| self.front.tell(remark, text));
    }
}
