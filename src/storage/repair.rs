//! Finds out what of a damaged data folder is sound, and cuts the folder down to that.

use super::acknowledged::ACKNOWLEDGED;
use super::folder::{CHECKPOINT, log_name, log_numbers, private_file, private_folder, sync};
use super::frames::{FrameReader, NextFrame};
use super::lineage::LINEAGE;
use super::log::{self, LogPosition};
use super::{
    AcknowledgedMark, Checkpoint, CheckpointPart, CheckpointReader, Commit, DataFolder, LogPlaces, StorageError,
    StoredLineage,
};
use crate::model::{RecordRules, Time};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{io, sync::Arc};

/// What is wrong with a folder, and how it would be mended. The folder stays locked meanwhile.
pub(crate) struct Repair {
    folder: DataFolder,
    stream: String,
    /// The sound parts of the checkpoint, if it has others.
    salvaged: Option<Vec<Checkpoint>>,
    /// Where the logs must be cut, if they must.
    cut: Option<LogPosition>,
    /// Files of history that cannot be read.
    unreadable: Vec<PathBuf>,
    /// The `seq` of the default tenant's last event that is kept.
    pub seq: u64,
    /// A line for each damage, and for what mending it loses.
    pub findings: Vec<String>,
}

impl Repair {
    /// Reads the whole folder, and changes nothing.
    pub fn examine(path: &Path) -> Result<Repair, StorageError> {
        let checkpoint = path.join(CHECKPOINT);
        if !checkpoint.is_file() {
            return Err(StorageError::at(
                &checkpoint,
                "there is no such file, and logs mean nothing without it; restore a backup",
            ));
        }
        let folder = DataFolder::lock(path)?;
        let reader = CheckpointReader::new(FrameReader::open(&checkpoint)?).map_err(|error| {
            if error.is_damage {
                StorageError::at(
                    &checkpoint,
                    "its first frame is damaged, and nothing can be read without that; restore a backup",
                )
            } else {
                error
            }
        })?;
        let header = reader.header.clone();
        let rules = RecordRules::new(header.space, Arc::default());
        let mut repair = Repair {
            folder,
            stream: header.stream,
            salvaged: None,
            cut: None,
            unreadable: Vec::new(),
            seq: header.seq,
            findings: Vec::new(),
        };
        let places = repair.examine_checkpoint(reader, &rules)?;
        repair.examine_logs(header.next_log, places, &rules)?;
        Ok(repair)
    }

    /// Adds a damaged file of history to what is mended.
    pub fn set_aside(&mut self, path: PathBuf, cause: String) {
        self.findings.push(format!("{cause}; its reports will be lost"));
        self.unreadable.push(path);
    }

    fn examine_checkpoint(
        &mut self,
        mut reader: CheckpointReader,
        rules: &RecordRules,
    ) -> Result<LogPlaces, StorageError> {
        let mut places = LogPlaces::default();
        let mut sections = Vec::new();
        loop {
            places.add(&reader.header);
            sections.push(self.salvage_section(&mut reader, rules)?);
            if !reader.next_section() {
                break;
            }
        }
        if !self.findings.is_empty() {
            if sections.len() > 1 {
                let tenants = sections.len();
                self.findings
                    .push(format!("{tenants} tenants are kept; any whose first frame is damaged is lost whole"));
            }
            self.salvaged = Some(sections);
        }
        Ok(places)
    }

    fn salvage_section(
        &mut self,
        reader: &mut CheckpointReader,
        rules: &RecordRules,
    ) -> Result<Checkpoint, StorageError> {
        let mut checkpoint = Checkpoint::empty(reader.header.clone());
        let name = &checkpoint.header.record.name;
        let whose = if name.is_empty() { "its".into() } else { format!("the tenant {name}'s") };
        let mut kind = 0;
        let mut is_damaged = false;
        loop {
            match reader.next_part(rules) {
                Ok(Some(part)) => {
                    kind = kind_of(&part);
                    checkpoint.add(part);
                }
                Ok(None) => break,
                Err(error) if error.is_damage => {
                    is_damaged = true;
                    let start = reader.frames.offset;
                    let goes_on = reader.frames.skip_damage()?;
                    let extent = if goes_on { "up to 8,192 items for each frame" } else { "all from there to its end" };
                    let lost = format!(
                        "{CHECKPOINT} is damaged at byte {start}, in or just after {whose} {}: {extent} will be lost",
                        KINDS_OF_PART[kind]
                    );
                    self.findings.push(lost);
                    if !goes_on {
                        break;
                    }
                }
                Err(error) => return Err(error),
            }
        }
        if is_damaged {
            // The retained events are numbered back from the last, so they are of no use with a hole among them.
            checkpoint.events.clear();
            let (queries, objects) = (checkpoint.queries.len(), checkpoint.state.objects.len());
            self.findings.push(format!(
                "{queries} queries and {objects} objects of it are sound; subscribers will get a gap and a snapshot"
            ));
        }
        Ok(checkpoint)
    }

    fn examine_logs(&mut self, first: u64, mut places: LogPlaces, rules: &RecordRules) -> Result<(), StorageError> {
        let last = log_numbers(&self.folder.path)?.pop().unwrap_or(0).max(first);
        let mut end = LogPosition { number: first, offset: 0 };
        for number in first..=last {
            let name = log_name(number);
            end = LogPosition { number, offset: 0 };
            if !self.folder.log_path(number).exists() {
                self.findings.push(format!("{name} is missing"));
                self.cut = Some(end);
                break;
            }
            let mut frames = FrameReader::open(&self.folder.log_path(number))?;
            if let Err(error) = log::replay(&mut frames, &mut places, rules, &mut |_| Ok(()))
                && !error.is_damage
            {
                return Err(error);
            }
            end.offset = frames.offset;
            if end.offset < frames.size {
                self.findings.push(format!("{name} is damaged or torn at byte {} of {}", end.offset, frames.size));
                self.cut = Some(end);
                break;
            }
        }
        self.seq = places.seq();
        if self.cut.is_none() && AcknowledgedMark::new(&self.folder.path).read().is_some_and(|mark| mark > end) {
            self.findings.push(format!(
                "{} ends at byte {}, before all that was acknowledged",
                log_name(end.number),
                end.offset
            ));
            self.cut = Some(end);
        }
        if let Some(cut) = self.cut {
            let [records, events, changes] = self.count_after(cut, last, rules)?;
            self.findings.push(format!(
                "all after event {} will be lost: the damaged part, and {records} records with {events} events that follow it",
                self.seq
            ));
            if changes > 0 {
                self.findings.push(format!(
                    "so will {changes} changes to tenants, tokens and webhooks; revoke and delete again what comes back"
                ));
            }
        }
        Ok(())
    }

    /// The records, events and changes to tenants that can still be read after a cut. They build on what is lost, so
    /// they cannot be kept.
    fn count_after(&self, cut: LogPosition, last: u64, rules: &RecordRules) -> Result<[usize; 3], StorageError> {
        let [mut records, mut events, mut changes] = [0; 3];
        for number in (cut.number..=last).filter(|&number| self.folder.log_path(number).exists()) {
            let mut frames = FrameReader::open(&self.folder.log_path(number))?;
            loop {
                match frames.next() {
                    Ok(NextFrame::End) => break,
                    Ok(NextFrame::Frame(payload)) => {
                        let mut rest = &payload[..];
                        let is_lost = LogPosition { number, offset: frames.offset } >= cut;
                        while is_lost
                            && !rest.is_empty()
                            && let Ok(commit) = Commit::decode(&mut rest, rules)
                        {
                            for block in &commit.blocks {
                                records += block.len() - block.controls().len() + block.queries().count();
                            }
                            events += commit.events.rows().len();
                            changes += usize::from(commit.change.is_some());
                        }
                    }
                    Ok(NextFrame::Torn) | Err(_) if frames.skip_damage()? => {}
                    Ok(NextFrame::Torn) | Err(_) => break,
                }
            }
        }
        Ok([records, events, changes])
    }

    /// Copies the files as they are into a folder within, whose path it gives, and then mends them.
    pub fn apply(self) -> Result<PathBuf, StorageError> {
        let path = &self.folder.path;
        let logs = log_numbers(path)?;
        let copy = path.join(format!("before-repair-{}", Time::now().micros() / 1_000));
        let names =
            logs.iter().map(|&number| log_name(number)).chain([CHECKPOINT, LINEAGE, ACKNOWLEDGED].map(String::from));
        copy_files(path, names, &copy)
            .map_err(|error| StorageError::at(&copy, format_args!("{error}; nothing was changed")))?;
        for file in &self.unreadable {
            fs::rename(file, copy.join(file.file_name().unwrap_or_default()))
                .map_err(|error| StorageError::at(file, error))?;
        }
        sync(&copy)?;

        // A salvaged checkpoint may lack members that subscribers have, so none of them can resume.
        let mut lineage = StoredLineage::read(path, &self.stream).into_inner();
        if self.salvaged.is_some() {
            lineage.fork_with_other_answers(self.seq);
        }
        lineage.store_with(path, None)?;
        if let Some(cut) = self.cut {
            for &number in logs.iter().rev().filter(|&&number| number > cut.number) {
                let later = self.folder.log_path(number);
                fs::remove_file(&later).map_err(|error| StorageError::at(&later, error))?;
            }
            let log = self.folder.log_path(cut.number);
            let shorten = || {
                let file = private_file().open(&log)?;
                file.set_len(cut.offset)?;
                file.sync_all()?;
                AcknowledgedMark::new(path).write(cut)
            };
            shorten().map_err(|error| StorageError::at(&log, error))?;
        }
        if let Some(sections) = &self.salvaged {
            self.folder.write_checkpoint(sections)?;
        }
        sync(path)?;
        Ok(copy)
    }
}

const KINDS_OF_PART: [&str; 6] = ["queries", "objects", "dwell timers", "members", "nearest lists", "retained events"];

fn kind_of(part: &CheckpointPart) -> usize {
    match part {
        CheckpointPart::Queries(_) => 0,
        CheckpointPart::Objects(_) => 1,
        CheckpointPart::Stays(_) => 2,
        CheckpointPart::Members(_) => 3,
        CheckpointPart::Neighbours(_) => 4,
        CheckpointPart::Events(_) => 5,
    }
}

fn copy_files(from: &Path, names: impl Iterator<Item = String>, to: &Path) -> io::Result<()> {
    private_folder().recursive(false).create(to)?;
    for name in names.filter(|name| from.join(name).exists()) {
        fs::copy(from.join(&name), to.join(&name))?;
        File::open(to.join(&name))?.sync_all()?;
    }
    Ok(())
}
