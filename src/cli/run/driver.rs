//! Takes the decoded chunks in order: logs their bad records, and hands the rest to the workers as epochs.

use super::args::Args;
use super::hints::Hints;
use super::order::Order;
use super::repeats::Repeats;
use super::source::SourceMessage;
use super::stats::InputCounts;
use crate::cli::notes::SeenNotes;
use crate::dssp::{Epoch, Sequencer};
use crate::formats::{Decoded, Delivery, Fault, RejectLog, RepeatedHours, Tracks};
use crate::geometry::Space;
use crate::model::Block;
use crate::process::say;
use crate::runtime::Workers;
use crate::telemetry::{QUERIES, REJECTED};
use anyhow::{Context, anyhow, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use indicatif::ProgressBar;
use std::{fmt::Display, ops::Range, sync::Arc, time::Duration};

/// So few queries stay in the cache on their way through the PEs, and take little memory meanwhile.
const QUERIES_PER_EPOCH: usize = 4096;

/// The records of one epoch.
pub(in crate::cli) struct EpochRows {
    pub block: Arc<Block>,
    pub rows: Range<usize>,
}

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
    /// It gets the records of each epoch, before the workers do. Their queues bound this one.
    pub epoch_rows: Sender<EpochRows>,
    /// It answers each epoch after which all events are still held back, and is closed once they are not.
    pub holding: Receiver<()>,
    pub unanswered: usize,
}

impl Outlet {
    fn send(&mut self, epoch: Epoch) -> anyhow::Result<()> {
        let rows = EpochRows { block: epoch.block.clone(), rows: epoch.rows() };
        self.epoch_rows.send(rows).ok().context("the run has ended")?;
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
    linger: Option<Duration>,
    strict: bool,
    is_on_globe: bool,
    outlet: Outlet,
    hours: RepeatedHours,
    order: Order,
    /// The tracks of an input that is sorted, once the id of a file has been guessed.
    tracks: Option<Tracks>,
    repeats: Option<Repeats>,
    sequencer: Sequencer,
    rejects: RejectLog,
    notes: SeenNotes,
    progress: ProgressBar,
    counts: InputCounts,
    hints: Hints,
}

impl Driver {
    pub fn new(
        args: &Args,
        hints: Hints,
        (outlet, order): (Outlet, Order),
        sequencer: Sequencer,
        (rejects, notes): (RejectLog, SeenNotes),
        progress: ProgressBar,
    ) -> Driver {
        Driver {
            linger: args.linger.0,
            strict: args.strict,
            is_on_globe: args.engine.space != Some(Space::Plane),
            outlet,
            hours: RepeatedHours::new(Delivery::File),
            order,
            tracks: None,
            repeats: args.parts_repeats.then(Repeats::default),
            sequencer,
            rejects,
            notes,
            progress,
            counts: InputCounts::default(),
            hints,
        }
    }

    /// Whatever was accepted before a failure still gives its events.
    pub fn run(mut self, queries: Vec<Block>, source: Receiver<SourceMessage>) -> Outcome {
        let mut result = self.read(queries, &source);
        if !result.as_ref().is_err_and(|error| error.is::<Withdrawal>()) {
            let flushed = self.release_reordered(true).and_then(|()| self.close_step());
            self.counts.steps = self.sequencer.steps;
            self.hints.has_clock = self.sequencer.clock().known().is_some();
            let summary = self.rejects.finish().context("cannot write the file of --rejects");
            if let Ok(Some(line)) = &summary {
                self.progress.suspend(|| say(line));
            }
            result = flushed.and(result).and(summary.map(drop));
        }
        match self.tracks.as_ref().map_or(Ok(None), Tracks::judge) {
            Ok(warning) => warning.iter().for_each(|it| self.progress.suspend(|| say(format_args!("warning: {it}")))),
            Err(cause) => result = result.and(Err(Withdrawal::SharedId(cause).into())),
        }
        if let Order::FirstAttempt(watch) = &self.order {
            self.counts.late_reports = if watch.is_mixed { 0 } else { watch.late_reports };
        }
        Outcome { counts: self.counts, hints: self.hints, notes: self.notes, result }
    }

    fn read(&mut self, queries: Vec<Block>, source: &Receiver<SourceMessage>) -> anyhow::Result<()> {
        for file in queries {
            self.submit_queries(file)?;
        }
        // These differ only within an archive.
        let (mut input, mut file) = (String::new(), String::new());
        let mut lines = 0;
        let (mut linger, mut is_named_file) = (None, false);
        // Once a pause has closed the step, there is nothing to time until more input comes.
        let mut is_idle = false;
        loop {
            let message = match linger {
                Some(linger) if !is_idle => source.recv_timeout(linger),
                _ => source.recv().map_err(|_| RecvTimeoutError::Disconnected),
            };
            is_idle = message.is_err();
            match message {
                Ok(SourceMessage::Begin { name, is_live, is_named, delivery }) => {
                    self.end_file(&file, is_named)?;
                    self.hours = RepeatedHours::new(delivery);
                    (input, file) = (name.clone(), name);
                    (lines, is_named_file) = (0, is_named);
                    linger = if is_live { self.linger } else { None };
                }
                Ok(SourceMessage::Chunk(pending)) => {
                    let (block, decoded) = pending.wait()?;
                    if let Some(member) = &decoded.member {
                        self.end_file(&file, is_named_file)?;
                        (file, lines) = (format!("{input}/{member}"), 0);
                    }
                    self.accept_chunk(&file, lines, block, &decoded)?;
                    lines += decoded.lines;
                }
                Ok(SourceMessage::Failed(error)) => return self.end_file(&file, false).and(Err(error)),
                Ok(SourceMessage::End) => return self.end_file(&file, false),
                Err(RecvTimeoutError::Timeout) => self.close_step()?,
                Err(RecvTimeoutError::Disconnected) => bail!("internal error while reading {file}"),
            }
        }
    }

    fn accept_chunk(
        &mut self,
        file: &str,
        lines_before: u64,
        mut block: Block,
        decoded: &Decoded,
    ) -> anyhow::Result<()> {
        for finding in &decoded.findings {
            if let Some(note) = self.notes.about(file, finding) {
                self.say(note);
            }
        }
        if decoded.is_id_guessed && self.is_on_globe && matches!(self.order, Order::Files(_)) {
            self.tracks.get_or_insert_default();
        }
        let mut failure = None;
        for reject in &decoded.rejects {
            let line = lines_before + reject.line;
            self.counts.rejected += 1;
            REJECTED.add_to(reject.fault.label(), 1);
            let example = self.rejects.record(file, line, reject).context("cannot write the file of --rejects")?;
            if self.strict || reject.fault == Fault::Fatal {
                block.truncate(reject.row);
                failure = Some(format!("{file}:{line}: {}", reject.cause));
                break;
            }
            // A second attempt finds the same ones.
            if let Some(example) = example.filter(|example| self.notes.insert(example)) {
                self.say(example);
            }
        }
        self.counts.records += block.len() as u64;
        self.counts.dropped += decoded.dropped;
        decoded.dropped.publish();
        let block = self.hours.push(block, &decoded.folds).map_err(|cause| anyhow!("{file}: {cause}"))?;
        self.put_in_order(block)?;
        if let Some(failure) = failure {
            self.end_file(file, false)?;
            bail!(failure);
        }
        Ok(())
    }

    fn end_file(&mut self, file: &str, is_next_named: bool) -> anyhow::Result<()> {
        let rest = self.hours.finish().map_err(|cause| anyhow!("{file}: {cause}"))?;
        self.put_in_order(rest)?;
        if let Order::Files(sorter) = &mut self.order {
            sorter.begin_file(is_next_named);
        }
        self.release_reordered(false)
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
        let block = self.repeats.as_mut().map(|repeats| repeats.part(&block)).unwrap_or(block);
        for epoch in self.sequencer.feed(Arc::new(block)) {
            self.outlet.send(epoch)?;
        }
        QUERIES.set(self.sequencer.registered_queries() as f64);
        if let Some(warning) = self.hints.about_order(self.sequencer.backward_steps) {
            self.say(format_args!("note: {warning}"));
        }
        Ok(())
    }

    fn close_step(&mut self) -> anyhow::Result<()> {
        if let Some(repeats) = &mut self.repeats {
            let mut rest = Block::default();
            repeats.end_time(&mut rest);
            self.sequencer.feed(Arc::new(rest)).into_iter().try_for_each(|epoch| self.outlet.send(epoch))?;
        }
        if let Some(epoch) = self.sequencer.close() {
            self.outlet.send(epoch)?;
        }
        Ok(())
    }

    /// Prints a line on stderr, clear of the progress bar.
    fn say(&self, line: impl Display) {
        self.progress.suspend(|| say(line));
    }
}
