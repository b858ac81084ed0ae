//! Takes the decoded chunks in order: logs their bad records, and hands the rest to the workers as epochs.

use super::args::Args;
use super::hints::Hints;
use super::source::SourceMessage;
use super::stats::InputCounts;
use crate::cli::notes::SeenNotes;
use crate::dssp::{Epoch, Reorder, Sequencer};
use crate::formats::{Decoded, Fault, RejectLog};
use crate::model::Block;
use crate::process::say;
use crate::runtime::Workers;
use crate::telemetry::{QUERIES, REJECTED};
use anyhow::{Context, bail};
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

pub(super) struct Driver {
    linger: Option<Duration>,
    strict: bool,
    workers: Workers,
    /// The workers' queues bound this one.
    epoch_rows: Sender<EpochRows>,
    reorder: Option<Reorder>,
    sequencer: Sequencer,
    rejects: RejectLog,
    notes: SeenNotes,
    progress: ProgressBar,
    counts: InputCounts,
    hints: Hints,
}

impl Driver {
    /// The receiver gets the records of each epoch, before the workers do.
    pub fn new(
        args: &Args,
        has_devices: bool,
        workers: Workers,
        sequencer: Sequencer,
        rejects: RejectLog,
        progress: ProgressBar,
    ) -> (Driver, Receiver<EpochRows>) {
        let (epoch_rows, receiver) = crossbeam_channel::unbounded();
        let driver = Driver {
            epoch_rows,
            linger: args.linger.0,
            strict: args.strict,
            workers,
            reorder: args.engine.reorder.map(Reorder::new),
            sequencer,
            rejects,
            notes: SeenNotes::default(),
            progress,
            counts: InputCounts::default(),
            hints: Hints::new(&args.engine, has_devices),
        };
        (driver, receiver)
    }

    /// Whatever was accepted before a failure still gives its events.
    pub fn run(
        mut self,
        queries: Vec<Block>,
        source: Receiver<SourceMessage>,
    ) -> (InputCounts, Hints, anyhow::Result<()>) {
        let read = self.read(queries, &source);
        let flushed = self.release_reordered(true).and_then(|()| self.close_step());
        self.counts.steps = self.sequencer.steps;
        self.hints.has_clock = self.sequencer.clock().known().is_some();
        let summary = self.rejects.finish().context("cannot write the file of --rejects");
        if let Ok(Some(line)) = &summary {
            self.progress.suspend(|| say(line));
        }
        (self.counts, self.hints, flushed.and(read).and(summary.map(drop)))
    }

    fn read(&mut self, queries: Vec<Block>, source: &Receiver<SourceMessage>) -> anyhow::Result<()> {
        for file in queries {
            self.submit_queries(file)?;
        }
        // These differ only within an archive.
        let (mut input, mut file) = (String::new(), String::new());
        let mut lines = 0;
        let mut linger = None;
        // Once a pause has closed the step, there is nothing to time until more input comes.
        let mut is_idle = false;
        loop {
            let message = match linger {
                Some(linger) if !is_idle => source.recv_timeout(linger),
                _ => source.recv().map_err(|_| RecvTimeoutError::Disconnected),
            };
            is_idle = message.is_err();
            match message {
                Ok(SourceMessage::Begin { name, is_live }) => {
                    (input, file) = (name.clone(), name);
                    lines = 0;
                    linger = if is_live { self.linger } else { None };
                }
                Ok(SourceMessage::Chunk(pending)) => {
                    let (block, decoded) = pending.wait()?;
                    if let Some(member) = &decoded.member {
                        (file, lines) = (format!("{input}/{member}"), 0);
                    }
                    self.accept_chunk(&file, lines, block, &decoded)?;
                    lines += decoded.lines;
                }
                Ok(SourceMessage::Failed(error)) => return Err(error),
                Ok(SourceMessage::End) => return Ok(()),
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
        for note in &decoded.notes {
            self.note(&format!("{file}: {note}"));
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
            if let Some(example) = example {
                self.say(example);
            }
        }
        self.counts.records += block.len() as u64;
        self.counts.dropped += decoded.dropped;
        decoded.dropped.publish();
        match &mut self.reorder {
            Some(reorder) => {
                reorder.push(block);
                self.release_reordered(false)?;
            }
            None => self.submit(block)?,
        }
        if let Some(failure) = failure {
            bail!(failure);
        }
        Ok(())
    }

    /// Submits the records that have left the window of `--reorder`, or with `flush` all that it holds.
    fn release_reordered(&mut self, flush: bool) -> anyhow::Result<()> {
        while let Some(block) = self.reorder.as_mut().and_then(|reorder| reorder.pop(flush)) {
            self.submit(block)?;
        }
        Ok(())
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
            send_epoch(epoch, &self.workers, &self.epoch_rows)?;
        }
        self.sequencer.steps = steps;
        QUERIES.set(self.sequencer.registered_queries() as f64);
        Ok(())
    }

    fn submit(&mut self, block: Block) -> anyhow::Result<()> {
        self.hints.observe(&block);
        for epoch in self.sequencer.feed(Arc::new(block)) {
            send_epoch(epoch, &self.workers, &self.epoch_rows)?;
        }
        QUERIES.set(self.sequencer.registered_queries() as f64);
        if let Some(warning) = self.hints.about_order(self.sequencer.backward_steps) {
            self.note(&warning);
        }
        Ok(())
    }

    fn close_step(&mut self) -> anyhow::Result<()> {
        if let Some(epoch) = self.sequencer.close() {
            send_epoch(epoch, &self.workers, &self.epoch_rows)?;
        }
        Ok(())
    }

    fn note(&mut self, note: &str) {
        if self.notes.insert(note) {
            self.say(format_args!("note: {note}"));
        }
    }

    /// Prints a line on stderr, clear of the progress bar.
    fn say(&self, line: impl Display) {
        self.progress.suspend(|| say(line));
    }
}

fn send_epoch(epoch: Epoch, workers: &Workers, epoch_rows: &Sender<EpochRows>) -> anyhow::Result<()> {
    epoch_rows.send(EpochRows { block: epoch.block.clone(), rows: epoch.rows() }).ok().context("the run has ended")?;
    Ok(workers.submit(epoch)?)
}
