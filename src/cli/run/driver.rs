//! Takes the decoded chunks in order: reports their bad records, and hands the rest to the workers as epochs.

use super::hints::Hints;
use super::source::Item;
use crate::dssp::{Reorder, Sequencer};
use crate::formats::{Decoded, Fault, RejectLog};
use crate::model::Block;
use crate::runtime::Workers;
use crate::telemetry::{DROPPED, QUERIES, REJECTED};
use anyhow::{Context, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use indicatif::ProgressBar;
use std::{collections::HashSet, sync::Arc, time::Duration};

/// What the driver has counted.
#[derive(Default)]
pub(super) struct Intake {
    /// Those of the input that were accepted.
    pub records: u64,
    pub rejected: u64,
    pub inaccurate: u64,
    pub null_island: u64,
    pub steps: u64,
    pub hints: Hints,
}

pub(super) struct Driver {
    linger: Option<Duration>,
    strict: bool,
    workers: Workers,
    reorder: Option<Reorder>,
    sequencer: Sequencer,
    rejects: RejectLog,
    notes: HashSet<String>,
    progress: ProgressBar,
    intake: Intake,
}

impl Driver {
    pub fn new(
        args: &super::Args,
        has_devices: bool,
        workers: Workers,
        sequencer: Sequencer,
        rejects: RejectLog,
        progress: ProgressBar,
    ) -> Driver {
        Driver {
            linger: args.linger.0,
            strict: args.strict,
            workers,
            reorder: args.engine.reorder.map(Reorder::new),
            sequencer,
            rejects,
            notes: HashSet::new(),
            progress,
            intake: Intake { hints: Hints::new(&args.engine, has_devices), ..Intake::default() },
        }
    }

    /// Whatever was accepted before a failure still gives its events.
    pub fn run(mut self, queries: Vec<Block>, items: Receiver<Item>) -> (Intake, anyhow::Result<()>) {
        let read = queries.into_iter().try_for_each(|block| self.submit(block)).and_then(|()| self.read(&items));
        let outcome = self.release(true).and_then(|()| self.close_step()).and(read);
        let Driver { mut intake, rejects, sequencer, progress, .. } = self;
        (intake.steps, intake.hints.backward_steps) = (sequencer.steps, sequencer.backward_steps);
        let summary = rejects.finish().context("cannot write the file of --rejects");
        progress.suspend(|| summary.iter().flatten().for_each(crate::process::say));
        (intake, outcome.and(summary.map(drop)))
    }

    fn read(&mut self, items: &Receiver<Item>) -> anyhow::Result<()> {
        let (mut file, mut lines, mut linger, mut is_idle) = (String::new(), 0, None, false);
        loop {
            let item = match linger.filter(|_| !is_idle) {
                Some(linger) => items.recv_timeout(linger),
                None => items.recv().map_err(|_| RecvTimeoutError::Disconnected),
            };
            is_idle = item.is_err();
            match item {
                Ok(Item::Begin { name, is_live }) => (file, lines, linger) = (name, 0, self.linger.filter(|_| is_live)),
                Ok(Item::Chunk(pending)) => {
                    let (block, decoded) = pending.wait()?;
                    self.take(&file, lines, block, &decoded)?;
                    lines += decoded.lines;
                }
                Ok(Item::Failed(error)) => return Err(error),
                Ok(Item::End) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => self.close_step()?,
                Err(RecvTimeoutError::Disconnected) => bail!("internal error while reading {file}"),
            }
        }
    }

    fn take(&mut self, file: &str, lines_before: u64, mut block: Block, decoded: &Decoded) -> anyhow::Result<()> {
        decoded.notes.iter().for_each(|note| self.note(format!("{file}: {note}")));
        let stop = decoded.rejects.iter().position(|reject| self.strict || reject.fault == Fault::Fatal);
        let fatal = stop.map(|stop| &decoded.rejects[stop]);
        for (index, reject) in decoded.rejects.iter().enumerate().take(stop.map_or(usize::MAX, |stop| stop + 1)) {
            self.intake.rejected += 1;
            REJECTED.add_to(reject.fault.label(), 1);
            let example = self.rejects.record(file, lines_before + reject.line, reject);
            if let Some(example) =
                example.context("cannot write the file of --rejects")?.filter(|_| Some(index) != stop)
            {
                self.progress.suspend(|| crate::process::say(example));
            }
        }
        fatal.inspect(|reject| block.truncate(reject.row));
        self.intake.records += block.len() as u64;
        self.intake.inaccurate += decoded.inaccurate;
        self.intake.null_island += decoded.null_island;
        DROPPED.add_to("inaccurate", decoded.inaccurate);
        DROPPED.add_to("null_island", decoded.null_island);
        match &mut self.reorder {
            Some(reorder) => {
                reorder.push(block);
                self.release(false)?;
            }
            None => self.submit(block)?,
        }
        fatal.map_or(Ok(()), |reject| bail!("{file}:{}: {}", lines_before + reject.line, reject.cause))
    }

    fn release(&mut self, flush: bool) -> anyhow::Result<()> {
        while let Some(block) = self.reorder.as_mut().and_then(|reorder| reorder.pop(flush)) {
            self.submit(block)?;
        }
        Ok(())
    }

    fn submit(&mut self, block: Block) -> anyhow::Result<()> {
        self.intake.hints.observe(&block);
        self.sequencer.feed(Arc::new(block)).try_for_each(|epoch| self.workers.submit(epoch))?;
        QUERIES.set(self.sequencer.registered_queries() as f64);
        if let Some(warning) = self.intake.hints.about_order(self.sequencer.backward_steps) {
            self.note(warning);
        }
        Ok(())
    }

    fn close_step(&mut self) -> anyhow::Result<()> {
        Ok(self.sequencer.close().into_iter().try_for_each(|epoch| self.workers.submit(epoch))?)
    }

    fn note(&mut self, note: String) {
        if self.notes.len() < crate::cli::MOST_NOTES && self.notes.insert(note.clone()) {
            self.progress.suspend(|| crate::process::say(format_args!("note: {note}")));
        }
    }
}
