//! Takes the decoded chunks in order: tells their findings, logs their bad records, and settles their times.

use super::args::Args;
use super::source::{Source, SourceMessage};
use super::stats::InputCounts;
use crate::cli::front::{Front, Remark};
use crate::cli::notes::SeenNotes;
use crate::formats::{Decoded, Delivery, Fault, RejectLog, RepeatedHours};
use crate::model::Block;
use crate::telemetry::REJECTED;
use anyhow::{Context, anyhow, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use indicatif::ProgressBar;
use std::{fmt::Display, time::Duration};

/// What comes of the input, in its order.
pub(in crate::cli) enum Arrival {
    Records(Block),
    /// The reader has guessed which field of this file is the id.
    GuessedIds,
    /// It also comes before the first. The next file has a name if the user has given it one.
    EndOfFile {
        is_next_named: bool,
    },
    /// A pipe has been silent for as long as `--linger`.
    Pause,
}

pub(in crate::cli) struct Intake {
    linger: Option<Duration>,
    strict: bool,
    hours: RepeatedHours,
    rejects: Option<RejectLog>,
    front: Front,
    /// Remarks must stay clear of it.
    bar: ProgressBar,
    pub notes: SeenNotes,
    pub counts: InputCounts,
}

type Take<'a> = dyn FnMut(Arrival) -> anyhow::Result<()> + 'a;

impl Intake {
    /// `notes` are those that have been told already.
    pub fn new(args: &Args, source: &Source, notes: SeenNotes, bar: ProgressBar) -> anyhow::Result<Intake> {
        let mut intake = Intake {
            linger: args.linger.0,
            strict: args.strict,
            hours: RepeatedHours::new(Delivery::File),
            rejects: Some(RejectLog::new(args.rejects.as_deref()).context("cannot write the file of --rejects")?),
            front: args.engine.front.clone(),
            bar,
            notes,
            counts: InputCounts::default(),
        };
        for (folder, finding) in &source.findings {
            if let Some(note) = intake.notes.about(folder, finding) {
                intake.tell(Remark::Note, note);
            }
        }
        Ok(intake)
    }

    /// What was accepted before a failure is still handed on.
    pub fn read(&mut self, source: &Receiver<SourceMessage>, take: &mut Take) -> anyhow::Result<()> {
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
            self.front.progress.check()?;
            is_idle = message.is_err();
            match message {
                Ok(SourceMessage::Begin { name, is_live, is_named, delivery }) => {
                    self.end_file(&file, is_named, take)?;
                    self.hours = RepeatedHours::new(delivery);
                    (input, file) = (name.clone(), name);
                    (lines, is_named_file) = (0, is_named);
                    linger = if is_live { self.linger } else { None };
                }
                Ok(SourceMessage::Chunk(pending)) => {
                    let (block, decoded) = pending.wait()?;
                    if let Some(member) = &decoded.member {
                        self.end_file(&file, is_named_file, take)?;
                        (file, lines) = (format!("{input}/{member}"), 0);
                    }
                    self.accept_chunk(&file, lines, block, &decoded, take)?;
                    lines += decoded.lines;
                }
                Ok(SourceMessage::Failed(error)) => return self.end_file(&file, false, take).and(Err(error)),
                Ok(SourceMessage::End) => return self.end_file(&file, false, take),
                Err(RecvTimeoutError::Timeout) => take(Arrival::Pause)?,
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
        take: &mut Take,
    ) -> anyhow::Result<()> {
        for finding in &decoded.findings {
            if let Some(note) = self.notes.about(file, finding) {
                self.tell(Remark::Note, note);
            }
        }
        if decoded.is_id_guessed {
            take(Arrival::GuessedIds)?;
        }
        let mut failure = None;
        for reject in &decoded.rejects {
            let line = lines_before + reject.line;
            self.counts.rejected += 1;
            REJECTED.add_to(reject.fault.label(), 1);
            let log = self.rejects.as_mut().expect("the log is open while the input is read");
            let example = log.record(file, line, reject).context("cannot write the file of --rejects")?;
            if self.strict || reject.fault == Fault::Fatal {
                block.truncate(reject.row);
                failure = Some(format!("{file}:{line}: {}", reject.cause));
                break;
            }
            // A second attempt finds the same ones.
            if let Some(example) = example.filter(|example| self.notes.insert(example)) {
                self.tell(Remark::BadRecords, example);
            }
        }
        self.counts.records += block.len() as u64;
        self.counts.dropped += decoded.dropped;
        decoded.dropped.publish();
        take(Arrival::Records(self.hours.push(block, &decoded.folds).map_err(|cause| anyhow!("{file}: {cause}"))?))?;
        if let Some(failure) = failure {
            self.end_file(file, false, take)?;
            bail!(failure);
        }
        Ok(())
    }

    fn end_file(&mut self, file: &str, is_next_named: bool, take: &mut Take) -> anyhow::Result<()> {
        take(Arrival::Records(self.hours.finish().map_err(|cause| anyhow!("{file}: {cause}"))?))?;
        take(Arrival::EndOfFile { is_next_named })
    }

    /// Closes the log of bad records, and tells their counts if not all were shown.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        let summary = self.rejects.take().map(RejectLog::finish).transpose();
        if let Some(line) = summary.context("cannot write the file of --rejects")?.flatten() {
            self.tell(Remark::BadRecords, line);
        }
        Ok(())
    }

    fn tell(&self, remark: Remark, text: impl Display) {
        self.bar.suspend(|| self.front.tell(remark, text));
    }
}
