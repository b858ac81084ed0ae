//! The data folder of a running server: its open log, and the checkpoint that is being written.

use crate::storage::{Checkpoint, CommitLog, DataFolder, StorageError};
use crate::telemetry::{CHECKPOINT_SIZE, CHECKPOINT_TIME, CHECKPOINTS, LOG_SIZE, LOG_WRITTEN};
use std::thread::{self, JoinHandle};
use std::{sync::Arc, time::Instant};

/// A checkpoint is due when the log is this many times its size, so checkpoints add a quarter to the writing.
const LOG_PER_CHECKPOINT: u64 = 4;

pub(super) struct DurableStore {
    folder: Arc<DataFolder>,
    log: CommitLog,
    /// The bytes that were logged since a checkpoint was last begun.
    logged: u64,
    last_checkpoint_size: u64,
    /// The thread that writes a checkpoint, and gives its size.
    writer: Option<JoinHandle<Result<u64, StorageError>>>,
}

impl DurableStore {
    pub fn new(folder: DataFolder, log: CommitLog) -> DurableStore {
        let (last_checkpoint_size, logged) = folder.sizes();
        CHECKPOINT_SIZE.set(last_checkpoint_size as f64);
        DurableStore { folder: Arc::new(folder), log, logged, last_checkpoint_size, writer: None }
    }

    /// Returns once the encoded commits are on disk. After an error the same call may be made again.
    pub fn append(&mut self, commits: &[&[u8]]) -> Result<(), StorageError> {
        let size_before = self.log.size;
        self.log.append(commits)?;
        let written = self.log.size - size_before;
        self.logged += written;
        LOG_WRITTEN.add(written);
        LOG_SIZE.set(self.logged as f64);
        Ok(())
    }

    /// None is due while one is being written, or before the log has `least_log` bytes.
    pub fn is_checkpoint_due(&mut self, least_log: u64) -> bool {
        if self.writer.as_ref().is_some_and(JoinHandle::is_finished) {
            self.wait_for_checkpoint();
        }
        self.writer.is_none() && self.logged >= least_log.max(LOG_PER_CHECKPOINT * self.last_checkpoint_size)
    }

    /// Starts a new log, and writes in the background the checkpoint that `build` makes, given that log's number.
    pub fn begin_checkpoint(&mut self, build: impl FnOnce(u64) -> Checkpoint) {
        self.wait_for_checkpoint();
        self.logged = 0;
        match self.folder.start_log(self.log.number + 1) {
            Ok(log) => self.log = log,
            Err(error) => return warn_of_failed_checkpoint(&error),
        }
        let checkpoint = build(self.log.number);
        let folder = self.folder.clone();
        self.writer = Some(thread::spawn(move || {
            let started = Instant::now();
            let size = folder.write_checkpoint(&checkpoint)?;
            CHECKPOINTS.add_to("written", 1);
            CHECKPOINT_SIZE.set(size as f64);
            CHECKPOINT_TIME.set(started.elapsed().as_secs_f64());
            tracing::debug!(bytes = size, seq = checkpoint.header.seq, "wrote a checkpoint");
            Ok(size)
        }));
    }

    /// Waits for the checkpoint that is being written, if any. One that fails loses nothing, since the logs stay.
    pub fn wait_for_checkpoint(&mut self) {
        let Some(writer) = self.writer.take() else { return };
        match writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(size) => self.last_checkpoint_size = size,
            Err(error) => warn_of_failed_checkpoint(&error),
        }
    }
}

fn warn_of_failed_checkpoint(error: &StorageError) {
    CHECKPOINTS.add_to("failed", 1);
    tracing::warn!("no checkpoint was written, so the log goes on growing: {error}");
}
