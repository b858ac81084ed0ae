//! Files of events that a sink has yet to deliver, and that are no longer in memory.

use super::columns::{StoredEvent, load_events, store_events};
use super::frames::{self, FrameReader, NextFrame};
use super::{StorageError, TenantKey};
use crate::model::{EventBatch, Time};
use std::io::{self, BufWriter, Read};
use std::{fs::File, path::Path, path::PathBuf, sync::Arc};

/// Consecutive events.
#[derive(Clone)]
pub(crate) struct NumberedEvents {
    /// The `seq` of the last event before these.
    pub after: u64,
    pub events: Arc<EventBatch>,
    /// About how much memory they take.
    pub bytes: usize,
}

impl NumberedEvents {
    /// The `seq` of the last.
    pub fn last(&self) -> u64 {
        self.after + self.events.rows().len() as u64
    }
}

/// Its name has its tenant, the `seq` of its last event, and when it was first written.
#[derive(Clone)]
pub(crate) struct EventFile {
    pub path: PathBuf,
    pub last: u64,
    pub written: Time,
    pub bytes: u64,
}

impl EventFile {
    /// One that is yet to be written.
    pub fn new(folder: &Path, tenant: TenantKey, batches: &[NumberedEvents]) -> EventFile {
        let (last, written) = (batches.last().map_or(0, NumberedEvents::last), Time::now());
        EventFile {
            path: folder.join(format!("{}-{last}-{}.events", tenant.0, written.micros())),
            last,
            written,
            bytes: 0,
        }
    }

    /// `None` if the path is not that of such a file.
    pub fn found(path: PathBuf) -> Option<(TenantKey, EventFile)> {
        let mut numbers = path.file_name()?.to_str()?.strip_suffix(".events")?.split('-').map(str::parse::<u64>);
        let (tenant, last, written) = (numbers.next()?.ok()?, numbers.next()?.ok()?, numbers.next()?.ok()?);
        let (written, bytes) = (Time::from_micros(written as i64), path.metadata().ok()?.len());
        Some((TenantKey(tenant), EventFile { path, last, written, bytes }))
    }

    /// Gives the size.
    pub fn write(path: &Path, batches: &[NumberedEvents]) -> Result<u64, StorageError> {
        let write = || -> io::Result<u64> {
            let (mut writer, mut size) = (BufWriter::new(File::create(path)?), 0);
            for NumberedEvents { after, events, .. } in batches {
                let payload = rmp_serde::to_vec_named(&(after, store_events(events, 0..events.rows().len())));
                size += frames::write(&mut writer, &[&payload.map_err(io::Error::other)?])?;
            }
            writer.into_inner()?.sync_all().map(|()| size)
        };
        write().map_err(|error| StorageError::at(path, error))
    }

    pub fn open(&self) -> Result<File, StorageError> {
        File::open(&self.path).map_err(|error| StorageError::at(&self.path, error))
    }

    pub fn read(&self, mut file: File) -> Result<Vec<NumberedEvents>, StorageError> {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(|error| StorageError::at(&self.path, error))?;
        let (mut frames, mut batches) = (FrameReader::from_bytes(&self.path, bytes), Vec::new());
        while let NextFrame::Frame(payload) = frames.next()? {
            let (after, events): (u64, Vec<StoredEvent>) =
                rmp_serde::from_slice(&payload).map_err(|error| frames.damage(error))?;
            let events = Arc::new(load_events(events).map_err(|cause| frames.damage(cause))?);
            batches.push(NumberedEvents { after, bytes: events.footprint(), events });
        }
        if batches.last().map(NumberedEvents::last) != Some(self.last) {
            return Err(frames.damage("it ends too early"));
        }
        Ok(batches)
    }
}
