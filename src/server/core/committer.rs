//! Writes each group of batches to the log, and only then lets anyone see or hear of it.

use super::collector::Collected;
use super::{Command, Core, CoreSetup};
use crate::dssp::{Settings, State};
use crate::model::Time;
use crate::storage::{self, Folder, Header, Log};
use crate::telemetry::*;
use crossbeam_channel::Receiver;
use std::thread::{self, JoinHandle};
use std::{sync::Arc, time::Duration, time::Instant};

/// How often a log that cannot be written is tried again.
const RETRY: Duration = Duration::from_millis(250);
/// A checkpoint is due when the log is this many times its size, so checkpoints add a quarter to the writing.
const LOG_PER_CHECKPOINT: u64 = 4;
const LARGEST_GROUP: usize = 64;

pub(super) struct Disk {
    folder: Arc<Folder>,
    log: Log,
    /// Bytes logged since a checkpoint was last begun, and the size of the last one.
    logged: u64,
    checkpoint_size: u64,
    is_requested: bool,
    writer: Option<JoinHandle<Result<u64, storage::Error>>>,
}

impl Disk {
    pub fn new(folder: Folder, log: Log) -> Disk {
        let (checkpoint_size, logged) = folder.sizes();
        CHECKPOINT_SIZE.set(checkpoint_size as f64);
        Disk { folder: Arc::new(folder), log, logged, checkpoint_size, is_requested: false, writer: None }
    }

    /// Waits for the checkpoint that is being written. One that fails loses nothing, since the logs stay.
    fn join_writer(&mut self) {
        let Some(writer) = self.writer.take() else { return };
        match writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(size) => self.checkpoint_size = size,
            Err(error) => warn_of_checkpoint(&error),
        }
    }
}

fn warn_of_checkpoint(error: &storage::Error) {
    CHECKPOINTS.add_to("failed", 1);
    crate::process::say(format_args!("warning: no checkpoint was written, so the log goes on growing: {error}"));
}

pub(super) struct Committer {
    core: Arc<Core>,
    disk: Option<Disk>,
    settings: Settings,
    checkpoint_after: u64,
}

impl Committer {
    pub fn new(core: Arc<Core>, disk: Option<Disk>, setup: &CoreSetup) -> Committer {
        Committer { core, disk, settings: setup.settings.clone(), checkpoint_after: setup.checkpoint_after }
    }

    /// Gives an outcome only if it was told to stop.
    pub fn run(mut self, inbox: &Receiver<Collected>) -> Option<anyhow::Result<()>> {
        loop {
            let mut group = vec![inbox.recv().ok()?];
            // A checkpoint must come after all that is in the old log, and before all in the new.
            while group.len() < LARGEST_GROUP && !matches!(group.last(), Some(Collected::Checkpoint { .. })) {
                let Ok(next) = inbox.try_recv() else { break };
                group.push(next);
            }
            QUEUE_DEPTH.set_for("commit", inbox.len());
            self.write(&group);
            for collected in group {
                if self.publish(collected) {
                    self.disk.iter_mut().for_each(Disk::join_writer);
                    return Some(Ok(()));
                }
            }
            self.request_checkpoint();
        }
    }

    /// The workers have applied the group already, so it is held until the disk takes it.
    fn write(&mut self, group: &[Collected]) {
        fn encoded(collected: &Collected) -> Option<&[u8]> {
            let Collected::Batch { encoded, .. } = collected else { return None };
            (!encoded.is_empty()).then_some(encoded)
        }
        let commits: Vec<&[u8]> = group.iter().filter_map(encoded).collect();
        let Some(disk) = self.disk.as_mut().filter(|_| !commits.is_empty()) else { return };
        let (started, size, fault) = (Instant::now(), disk.log.size, &self.core.storage_fault);
        while let Err(error) = disk.log.append(&commits) {
            if fault.send_replace(Some(error.to_string())).is_none() {
                STORAGE_FAILING.set(1.0);
                crate::process::say(format_args!("error: {error}; records are refused until the log can be written"));
            }
            thread::sleep(RETRY);
        }
        if fault.send_if_modified(|fault| fault.take().is_some()) {
            STORAGE_FAILING.set(0.0);
            crate::process::say("the log can be written again");
        }
        disk.logged += disk.log.size - size;
        LOG_SYNC.record(started.elapsed());
        LOG_WRITTEN.add(disk.log.size - size);
        LOG_SIZE.set(disk.logged as f64);
    }

    /// True if that was the last. Whoever asked may have left, so replies are free to fail.
    fn publish(&mut self, collected: Collected) -> bool {
        let seq = *self.core.published.borrow();
        match collected {
            Collected::Objects(reply, objects) => drop(reply.send((seq, objects))),
            Collected::Found(reply, events) => drop(reply.send((seq, events))),
            Collected::Checkpoint { state, clock, is_last } => {
                self.begin_checkpoint(state, clock);
                return is_last;
            }
            Collected::Batch { batch, events, counters, downlinks, .. } => {
                if !downlinks.is_empty() {
                    self.core.switchboard.lock().dispatch(downlinks);
                }
                let count = events.rows().len() as u64;
                let mut view = self.core.view.write();
                view.register(batch.journal);
                view.fold(&events);
                (view.reports, view.objects) = (view.reports + counters.positions, view.objects + counters.objects);
                QUERIES.set(view.queries.len() as f64);
                drop(view);
                if count > 0 {
                    let mut history = self.core.history.write();
                    history.push(Arc::new(events));
                    RETAINED.set(history.retained() as f64);
                    drop(history);
                    self.core.published.send_replace(seq + count);
                }
                counters.publish();
                EVENTS.add(count);
                batch.arrived.inspect(|arrived| LATENCY.record(arrived.elapsed()));
                batch.waiting.into_iter().for_each(|reply| reply.send((seq + count, ())).unwrap_or_default());
            }
        }
        false
    }

    fn request_checkpoint(&mut self) {
        let Some(disk) = &mut self.disk else { return };
        if disk.writer.as_ref().is_some_and(JoinHandle::is_finished) {
            disk.join_writer();
        }
        let is_due = disk.logged >= self.checkpoint_after.max(LOG_PER_CHECKPOINT * disk.checkpoint_size);
        if is_due && !disk.is_requested && disk.writer.is_none() {
            // This thread must not wait on a queue that it drains, so the request waits on a thread of its own.
            let commands = self.core.commands.clone();
            disk.is_requested = thread::Builder::new().spawn(move || drop(commands.send(Command::Checkpoint))).is_ok();
        }
    }

    fn begin_checkpoint(&mut self, state: State, clock: Time) {
        let Some(disk) = &mut self.disk else { return };
        disk.join_writer();
        (disk.is_requested, disk.logged) = (false, 0);
        match disk.folder.start_log(disk.log.number + 1) {
            Ok(log) => disk.log = log,
            Err(error) => return warn_of_checkpoint(&error),
        }
        let view = self.core.view.read();
        let header = Header::new(self.core.stream.clone(), &self.settings, clock, view.seq, disk.log.number);
        let (checkpoint, folder) = (view.checkpoint(header, state, &self.core.history.read()), disk.folder.clone());
        disk.writer = Some(thread::spawn(move || {
            let started = Instant::now();
            let size = folder.store(&checkpoint)?;
            CHECKPOINTS.add_to("written", 1);
            CHECKPOINT_SIZE.set(size as f64);
            CHECKPOINT_TIME.set(started.elapsed().as_secs_f64());
            Ok(size)
        }));
    }
}
