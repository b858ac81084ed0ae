//! Reads a tenant's reports as they were at one moment, while more come and the keeper rewrites the files.

use super::parquet::SegmentFile;
use super::segment::{Arrival, HistoryError, Segment, Selection};
use super::tenant::{Purge, TenantHistory};
use crate::model::{Block, Id, Time};
use crate::storage::StorageError;
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs::File, io};

/// Reports from memory are given in blocks of about so many rows.
const BLOCK_ROWS: usize = 8192;

pub(crate) struct Snapshot {
    segments: Vec<Arc<Segment>>,
    /// The last segment may grow by the arrivals below, so it is opened at once.
    last_file: Option<File>,
    arrivals: Vec<Arc<Arrival>>,
    purges: HashMap<Id, Purge>,
    /// Once this is set, reads fail.
    is_abandoned: Arc<AtomicBool>,
}

/// `None` if it has expired meanwhile.
fn open(segment: &Segment) -> Result<Option<File>, StorageError> {
    match File::open(&segment.path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some).map_err(|error| StorageError::at(&segment.path, error)),
    }
}

impl TenantHistory {
    pub fn snapshot(&self, is_abandoned: Arc<AtomicBool>) -> Result<Snapshot, StorageError> {
        let contents = self.contents.lock();
        Ok(Snapshot {
            segments: contents.segments.iter().cloned().collect(),
            last_file: contents.segments.back().map_or(Ok(None), |segment| open(segment))?,
            arrivals: contents.arrivals.iter().cloned().collect(),
            purges: contents.purges.clone(),
            is_abandoned,
        })
    }
}

impl Snapshot {
    fn is_purged(&self, object: &Id, arrival: Time) -> bool {
        !self.purges.is_empty() && self.purges.get(object).is_some_and(|purge| arrival <= purge.at)
    }

    /// Gives the reports that a selection wants, each with its time. Those of one object and one time are in the order in
    /// which they came.
    pub fn scan<E: From<HistoryError> + From<StorageError>>(
        &self,
        selection: &Selection,
        mut take: impl FnMut(&Block) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut take = |block: &Block| {
            if self.is_abandoned.load(Ordering::Relaxed) { Err(HistoryError::Abandoned.into()) } else { take(block) }
        };
        for (index, segment) in self.segments.iter().enumerate() {
            if !selection.meets(segment.times, &segment.bounds) {
                continue;
            }
            let is_last = index + 1 == self.segments.len();
            let own = if is_last { None } else { open(segment)? };
            let Some(file) = own.as_ref().or(self.last_file.as_ref().filter(|_| is_last)) else { continue };
            SegmentFile::open(&segment.path, file)?.read(selection, |block| {
                if self.purges.is_empty() {
                    return take(&block);
                }
                let mut kept = Block::default();
                for row in (0..block.len()).filter(|&row| !self.is_purged(&block.rows()[row].id, segment.last)) {
                    kept.push_copy(&block, row);
                }
                take(&kept)
            })?;
        }

        let mut gathered = Block::default();
        for arrival in &self.arrivals {
            arrival.for_each_report(|block, index, t| {
                let row = &block.rows()[index];
                if selection.admits(t, row.at) && selection.wants(&row.id) && !self.is_purged(&row.id, arrival.at) {
                    gathered.push_position(row.id.clone(), t, row.at);
                    for (name, value) in block.attrs(index).iter().filter(|_| selection.needs_attrs) {
                        gathered.push_attr(name.clone(), value.clone());
                    }
                }
            });
            if gathered.len() >= BLOCK_ROWS {
                take(&std::mem::take(&mut gathered))?;
            }
        }
        take(&gathered)
    }

    /// Adds the objects that have a report in a selection to a set, which may have up to `most`.
    pub fn add_objects(
        &self,
        selection: &Selection,
        objects: &mut HashSet<Id>,
        most: usize,
    ) -> Result<(), HistoryError> {
        self.scan(&Selection { needs_attrs: false, ..*selection }, |block| {
            for run in block.rows().chunk_by(|a, b| a.id == b.id) {
                objects.insert(run[0].id.clone());
            }
            if objects.len() > most { Err(HistoryError::TooManyObjects(most)) } else { Ok(()) }
        })
    }
}
