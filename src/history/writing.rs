//! Moves a tenant's history from memory to its files, and takes purged objects out of those.
//!
//! Only the keeper calls this, one call at a time. A file is written under a hidden name, and gets its own under the
//! tenant's lock, at the moment at which its contents leave memory. So no reader has a report twice, or not at all.

use super::layout::Gathering;
use super::parquet::{self, SegmentFile};
use super::segment::{Arrival, Segment, Selection};
use super::tenant::{Purge, TenantHistory, with_purges};
use crate::geometry::Space;
use crate::model::{Block, Id, Span, Time};
use crate::storage::{EventFile, HISTORY, NumberedEvents, StorageError, UNDELIVERED, make_folders, sync};
use anyhow::Context;
use hashbrown::{HashMap, HashSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The last segment is written again with the new reports if it has fewer rows than this, or than so many times those.
/// That keeps a trickle from making many small files, and bounds how often a report is written.
const SMALL_SEGMENT: usize = 4096;
const MOST_REWRITTEN: usize = 8;
/// A file of events is read whole.
const EVENT_FILE_BYTES: usize = 8 << 20;

/// Where and how files are written.
pub(super) struct Shelf {
    pub folder: PathBuf,
    pub space: Space,
    /// A file holds what takes about this much memory, and has arrived within this span. History gives way file by file.
    pub segment_bytes: usize,
    pub segment_span: Span,
}

pub(super) fn open_segment(path: &Path) -> Result<SegmentFile, StorageError> {
    SegmentFile::open(path, &File::open(path).map_err(|error| StorageError::at(path, error))?)
}

/// Readers of a folder pass over names that begin with a dot.
fn draft_of(path: &Path) -> PathBuf {
    path.with_file_name(".draft")
}

/// Runs something that writes a draft, and removes what a failure has left of it.
fn drafting<T>(path: &Path, write: impl FnOnce(&Path) -> Result<T, StorageError>) -> Result<T, StorageError> {
    let draft = draft_of(path);
    make_folders(path.parent().expect("a file lies in a folder"))?;
    write(&draft).inspect_err(|_| drop(fs::remove_file(&draft)))
}

fn publish_draft(path: &Path) -> Result<(), StorageError> {
    fs::rename(draft_of(path), path).map_err(|error| StorageError::at(path, error))
}

fn sync_parent(path: &Path) -> Result<(), StorageError> {
    path.parent().map_or(Ok(()), sync)
}

/// Also removes the folders of its day and of its tenant, if they are empty then.
pub(super) fn remove_file(path: &Path) {
    if let Err(error) = fs::remove_file(path) {
        tracing::warn!("{}: {error}", path.display());
    }
    let is_partition = |folder: &&Path| folder.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
    for folder in path.ancestors().skip(1).take(2).take_while(is_partition) {
        let _ = fs::remove_dir(folder);
    }
}

fn day_of(t: Time) -> String {
    jiff::Timestamp::from_microsecond(t.micros()).unwrap_or_default().strftime("%F").to_string()
}

/// Cuts items into runs of about equal size, each under about twice `most`.
fn pieces<T>(mut items: &[T], most: usize, size: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let total: usize = items.iter().map(&size).sum();
    let (share, mut pieces) = (total.div_ceil((total / most).max(1)), Vec::new());
    while !items.is_empty() {
        let (mut count, mut bytes) = (0, 0);
        while count < items.len() && bytes < share {
            bytes += size(&items[count]);
            count += 1;
        }
        pieces.extend(items.split_off(..count));
    }
    pieces
}

impl TenantHistory {
    /// Writes all that waits now. Purges come first, so that a purged object can have a new history.
    pub(super) fn write_out(&self, shelf: &Shelf) -> Result<(), StorageError> {
        let contents = self.contents.lock();
        let (purges, arrivals) = (contents.purges.clone(), Vec::from_iter(contents.arrivals.iter().cloned()));
        let events = Vec::from_iter(contents.events.iter().cloned());
        drop(contents);
        if !purges.is_empty() {
            self.purge_segments(shelf, &purges)?;
            self.purge_event_files(&purges)?;
        }

        for piece in pieces(&arrivals, shelf.segment_bytes, |arrival| arrival.footprint()) {
            self.write_segment(shelf, piece, &purges)?;
        }
        let (events, _) = with_purges(events, &purges);
        for piece in pieces(&events, EVENT_FILE_BYTES.min(shelf.segment_bytes), |events| events.bytes) {
            self.write_event_file(shelf, piece)?;
        }
        self.contents.lock().purges.retain(|id, purge| purges.get(id) != Some(purge));
        Ok(())
    }

    fn write_segment(
        &self,
        shelf: &Shelf,
        arrivals: &[Arc<Arrival>],
        purges: &HashMap<Id, Purge>,
    ) -> Result<(), StorageError> {
        let (first, last) = (arrivals[0].at, arrivals[arrivals.len() - 1].at);
        let rows: usize = arrivals.iter().flat_map(|arrival| &arrival.blocks).map(|block| block.len()).sum();
        let is_open = |segment: &Arc<Segment>| {
            segment.rows < SMALL_SEGMENT.max(MOST_REWRITTEN * rows)
                && (segment.rows + rows) * Block::ROW_BYTES <= shelf.segment_bytes
                && segment.bytes as usize * MOST_REWRITTEN <= shelf.segment_bytes
                && last <= segment.first.plus(shelf.segment_span)
                && day_of(segment.first) == day_of(last)
        };
        let mut earlier = Vec::new();
        let mut room = shelf.segment_bytes.saturating_sub(arrivals.iter().map(|arrival| arrival.footprint()).sum());
        // One that cannot be read is left as it is, and so is one that is small only while it is compressed.
        let grown = self.contents.lock().segments.back().cloned().filter(is_open);
        let grown = grown.filter(|segment| {
            let keep = |block: Block| {
                room = room.checked_sub(block.footprint()).context("it is full")?;
                earlier.push(block);
                anyhow::Ok(())
            };
            open_segment(&segment.path).is_ok_and(|file| file.read(&Selection::ALL, keep).is_ok())
        });

        let mut gathering = Gathering::default();
        for block in earlier.iter().filter(|_| grown.is_some()) {
            for (row, &t) in block.times().iter().enumerate() {
                gathering.push(block, row, t);
            }
        }
        for arrival in arrivals {
            arrival.for_each_report(|block, row, t| {
                if purges.is_empty() || purges.get(&block.rows()[row].id).is_none_or(|purge| purge.at < arrival.at) {
                    gathering.push(block, row, t);
                }
            });
        }
        let first = grown.as_ref().map_or(first, |segment| segment.first);
        let partition = shelf.folder.join(HISTORY).join(format!("tenant={}/arrived={}", self.name, day_of(first)));
        let path = partition.join(format!("{}-{}.parquet", self.key.0, first.micros()));
        let written = drafting(&path, |draft| {
            parquet::write(draft, shelf.space, [first, last], &gathering.finish())?;
            open_segment(draft)?.summary()
        })?;

        let mut contents = self.contents.lock();
        publish_draft(&path)?;
        contents.segments.pop_back_if(|_| grown.is_some());
        contents.segments.push_back(Arc::new(Segment { path: path.clone(), ..written }));
        self.release(&mut contents, arrivals.len(), 0);
        drop(contents);
        sync_parent(&path)
    }

    fn write_event_file(&self, shelf: &Shelf, batches: &[NumberedEvents]) -> Result<(), StorageError> {
        let mut file = EventFile::new(&shelf.folder.join(UNDELIVERED), self.key, batches);
        file.bytes = drafting(&file.path, |draft| EventFile::write(draft, batches))?;
        let (mut contents, path) = (self.contents.lock(), file.path.clone());
        publish_draft(&path)?;
        contents.event_files.push_back(file);
        self.release(&mut contents, 0, batches.len());
        drop(contents);
        sync_parent(&path)
    }

    /// A damaged file may hold the object, so it goes as a whole.
    fn purge_segments(&self, shelf: &Shelf, purges: &HashMap<Id, Purge>) -> Result<(), StorageError> {
        let segments = Vec::from_iter(self.contents.lock().segments.iter().cloned());
        for segment in segments {
            let path = &segment.path;
            let earlier = purges.iter().filter(|(_, purge)| segment.last <= purge.at);
            let objects: HashSet<Id> = earlier.map(|(id, _)| id.clone()).collect();
            let rewritten = drafting(path, |draft| {
                let is_written =
                    !objects.is_empty() && open_segment(path)?.write_without(&objects, draft, shelf.space)?;
                is_written.then(|| open_segment(draft)?.summary()).transpose()
            });
            let mut contents = self.contents.lock();
            let place = contents
                .segments
                .iter()
                .position(|own| Arc::ptr_eq(own, &segment))
                .expect("only the keeper removes one");
            match rewritten {
                Ok(None) => continue,
                Ok(Some(written)) => {
                    publish_draft(path)?;
                    contents.segments[place] = Arc::new(Segment { path: path.clone(), ..written });
                    drop(contents);
                    sync_parent(path)?;
                }
                Err(error) if error.is_damage => {
                    tracing::error!("{error}; it is deleted, since a purged object may be in it");
                    contents.segments.remove(place);
                    remove_file(path);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn purge_event_files(&self, purges: &HashMap<Id, Purge>) -> Result<(), StorageError> {
        let files = self.contents.lock().event_files.clone();
        for stored in files {
            let path = &stored.path;
            match stored.open().and_then(|file| stored.read(file)) {
                Ok(batches) => {
                    if let (batches, true) = with_purges(batches, purges) {
                        drafting(path, |draft| EventFile::write(draft, &batches))?;
                        publish_draft(path)?;
                        sync_parent(path)?;
                    }
                }
                Err(error) if error.is_damage => {
                    tracing::error!("{error}; it is deleted, since a purged object may be in it");
                    self.contents.lock().event_files.retain(|file| file.path != *path);
                    remove_file(path);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
