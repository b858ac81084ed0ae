//! The data folder of a running server: its open log, and the checkpoint that is being written.

use super::CoreSetup;
use crate::history::History;
use crate::storage::{
    AcknowledgedMark, Checkpoint, CheckpointHeader, Commit, CommitLog, DataFolder, GroupPlace, Lineage, LogEnd,
    LogPlaces, StorageError, StoredLineage,
};
use crate::telemetry::{CHECKPOINT_SIZE, CHECKPOINT_TIME, CHECKPOINTS, LOG_CUT, LOG_SIZE, LOG_WORK, LOG_WRITTEN};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tokio::sync::watch;

/// A checkpoint is due only when the log has cost this many times as much, so checkpoints add at most a quarter.
const LOG_PER_CHECKPOINT: u32 = 4;

/// An amount of log or of checkpoint: its size, and the time that it took.
#[derive(Clone, Copy, Default)]
struct Cost {
    bytes: u64,
    time: Duration,
}

pub(super) struct DurableStore {
    /// Whether the last checkpoint that was begun has come to nothing.
    pub has_failed_checkpoint: bool,
    /// Where the log ends in that of its group, if the folder is a member's.
    pub group: Option<GroupPlace>,
    /// Counts the checkpoints that have been written.
    pub checkpoints: watch::Sender<u64>,
    folder: Arc<DataFolder>,
    /// It must be written before a checkpoint deletes the log.
    pub history: Arc<History>,
    log: CommitLog,
    acknowledged: AcknowledgedMark,
    /// A lineage that must be stored before anything is appended. On a full disk a server starts without that.
    unsaved_lineage: Option<Lineage>,
    /// What was logged since a checkpoint was last begun, and the least that is worth one.
    logged: Cost,
    least_log: Cost,
    last_checkpoint: Cost,
    writer: Option<JoinHandle<Result<Cost, StorageError>>>,
}

impl DurableStore {
    /// Goes on where the logs end. If the history may have forked, this says why in the log, and
    /// the lineage that it gives has a new stream.
    pub fn open(
        folder: DataFolder,
        history: Arc<History>,
        setup: &CoreSetup,
        header: &CheckpointHeader,
        end: &LogEnd,
        places: &LogPlaces,
        is_new: bool,
    ) -> Result<(DurableStore, Lineage), StorageError> {
        let acknowledged = AcknowledgedMark::new(&folder.path);
        let stored = StoredLineage::read(&folder.path, &header.stream);
        let is_copy = matches!(stored, StoredLineage::Copy(_));
        let is_original = matches!(stored, StoredLineage::Original(_));
        let mut lineage = stored.into_inner();
        let group = places.group.clone().filter(|place| place.stream == lineage.stream);
        // A member gets whatever it lacks from its group, and so tells the same story.
        let is_member = group.is_some() && setup.is_in_group;
        let has_forked = !is_new && !is_member && (log_what_is_cut(end, &acknowledged) || is_copy || group.is_some());
        if has_forked {
            let seq = places.seq();
            lineage.fork(seq);
            let cause = match group {
                Some(_) => "the folder leaves its group",
                None if is_copy => "the folder is a copy",
                None => "the log was cut",
            };
            tracing::warn!(
                "{cause}, so the events go on as the stream {}; a subscriber that is past event {seq} gets a gap",
                lineage.stream
            );
        }

        let (checkpoint_bytes, log_bytes) = folder.sizes();
        CHECKPOINT_SIZE.set(checkpoint_bytes as f64);
        let store = DurableStore {
            has_failed_checkpoint: false,
            group: group.filter(|_| is_member),
            checkpoints: watch::Sender::new(0),
            log: folder.open_log(end.position)?,
            folder: Arc::new(folder),
            history,
            acknowledged,
            unsaved_lineage: (has_forked || !is_original).then(|| lineage.clone()),
            logged: Cost { bytes: log_bytes, time: Duration::ZERO },
            least_log: Cost { bytes: setup.checkpoint_after, time: setup.checkpoint_work },
            last_checkpoint: Cost { bytes: checkpoint_bytes, time: Duration::ZERO },
            writer: None,
        };
        Ok((store, lineage))
    }

    /// Returns once the encoded commits are on disk. `work` is the time that the workers spent on them. After an error
    /// the same call may be made again.
    pub fn append(&mut self, commits: &[&[u8]], work: Duration) -> Result<(), StorageError> {
        if let Some(lineage) = &self.unsaved_lineage {
            lineage.store(&self.folder.path)?;
            self.unsaved_lineage = None;
        }
        let size_before = self.log.size;
        self.log.append(commits)?;
        if let Err(error) = self.acknowledged.write(self.log.end()) {
            tracing::warn!("a loss of the log's end would now go unnoticed, since its length cannot be noted: {error}");
            self.acknowledged.remove();
        }
        let written = self.log.size - size_before;
        self.logged.bytes += written;
        LOG_WRITTEN.add(written);
        self.add_work(work);
        Ok(())
    }

    /// As [`append`](Self::append), for commits that end at this place in the group's log.
    pub fn append_of_group(
        &mut self,
        commits: &[&[u8]],
        place: &GroupPlace,
        work: Duration,
    ) -> Result<(), StorageError> {
        let mark = Commit { group: Some(place.clone()), ..Commit::default() }.encode();
        self.append(&[commits, &[&mark]].concat(), work)?;
        self.group = Some(place.clone());
        Ok(())
    }

    pub fn add_work(&mut self, work: Duration) {
        self.logged.time += work;
        LOG_SIZE.set(self.logged.bytes as f64);
        LOG_WORK.set(self.logged.time.as_secs_f64());
    }

    pub fn is_writing_checkpoint(&mut self) -> bool {
        if self.writer.as_ref().is_some_and(JoinHandle::is_finished) {
            self.wait_for_checkpoint();
        }
        self.writer.is_some()
    }

    /// A small log may hold much work, so either its size or the time of a replay can make a checkpoint due.
    pub fn is_checkpoint_due(&self) -> bool {
        let (logged, least, last) = (self.logged, self.least_log, self.last_checkpoint);
        let is_large = logged.bytes >= least.bytes.max(u64::from(LOG_PER_CHECKPOINT) * last.bytes);
        let is_slow = logged.time >= least.time.max(LOG_PER_CHECKPOINT * last.time);
        is_large || is_slow
    }

    fn start_next_log(&mut self) -> Result<(), StorageError> {
        self.logged = Cost::default();
        self.add_work(Duration::ZERO);
        self.log = self.folder.start_log(self.log.number + 1)?;
        Ok(())
    }

    /// Starts a new log, and writes a checkpoint that goes on in it.
    pub fn write_checkpoint(&mut self, mut sections: Vec<Checkpoint>) -> Result<(), StorageError> {
        self.start_next_log()?;
        for section in &mut sections {
            section.header.next_log = self.log.number;
        }
        sections[0].header.group.clone_from(&self.group);
        self.history.write_all()?;
        self.folder.write_checkpoint(&sections).map(drop)
    }

    /// Starts a new log for a checkpoint that is yet to be gathered, and gives its number.
    pub fn begin_checkpoint(&mut self) -> Option<u64> {
        self.wait_for_checkpoint();
        self.has_failed_checkpoint = true;
        self.start_next_log().inspect_err(warn_of_failed_checkpoint).ok()?;
        Some(self.log.number)
    }

    pub fn write_in_background(&mut self, sections: Vec<Checkpoint>, started: Instant) {
        let (folder, history, checkpoints) = (self.folder.clone(), self.history.clone(), self.checkpoints.clone());
        self.writer = Some(thread::spawn(move || {
            history.write_all()?;
            let cost = Cost { bytes: folder.write_checkpoint(&sections)?, time: started.elapsed() };
            CHECKPOINTS.add_to("written", 1);
            CHECKPOINT_SIZE.set(cost.bytes as f64);
            CHECKPOINT_TIME.set(cost.time.as_secs_f64());
            tracing::debug!(bytes = cost.bytes, seq = sections[0].header.seq, "wrote a checkpoint");
            checkpoints.send_modify(|count| *count += 1);
            Ok(cost)
        }));
    }

    /// Waits for the checkpoint that is being written, if any. One that fails loses nothing, since the logs stay.
    pub fn wait_for_checkpoint(&mut self) {
        let Some(writer) = self.writer.take() else { return };
        match writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(cost) => (self.last_checkpoint, self.has_failed_checkpoint) = (cost, false),
            Err(error) => warn_of_failed_checkpoint(&error),
        }
    }
}

/// Says what the last log has lost, or is about to. False if it is whole.
fn log_what_is_cut(end: &LogEnd, acknowledged: &AcknowledgedMark) -> bool {
    let (path, offset) = (end.path.display(), end.position.offset);
    let lost = acknowledged.read().filter(|mark| *mark > end.position);
    if let Some(mark) = lost {
        let bytes = if mark.number == end.position.number { mark.offset - offset } else { mark.offset };
        tracing::error!(
            "{path} is sound only up to byte {offset}, and at least {bytes} bytes of acknowledged records after that are lost"
        );
        LOG_CUT.set(bytes.max(end.torn_bytes) as f64);
    } else if end.torn_bytes > 0 {
        tracing::warn!("{path}: {} bytes of a write that never finished are cut off at byte {offset}", end.torn_bytes);
        LOG_CUT.set(end.torn_bytes as f64);
    }
    lost.is_some() || end.torn_bytes > 0
}

fn warn_of_failed_checkpoint(error: &StorageError) {
    CHECKPOINTS.add_to("failed", 1);
    tracing::warn!("no checkpoint was written, so the log goes on growing: {error}");
}
