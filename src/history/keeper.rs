//! The histories of all tenants: when they are written, and what gives way to the bounds.

use super::segment::{Segment, Selection};
use super::tenant::{Contents, Pending, TenantHistory};
use super::writing::{Shelf, open_segment, remove_file};
use crate::geometry::{Rect, Space};
use crate::model::{Block, Span, Time};
use crate::storage::{EventFile, HISTORY, StorageError, TenantKey, UNDELIVERED, files_below, has_cursors};
use crate::telemetry::{HISTORY_BYTES, HISTORY_DROPPED, HISTORY_FAILING};
use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// A tenant's reports are written once they take this much memory, or have waited this long.
const SEGMENT_BYTES: usize = 16 << 20;
const LONGEST_WAIT: Span = Span::from_micros(60_000_000);
/// If those of all tenants take this much, commits wait for the keeper.
const MOST_WAITING: usize = 3 * SEGMENT_BYTES;
/// A file holds at most this share of the age and of the bytes, since it gives way as a whole.
const FILES_IN_BOUNDS: u64 = 8;
/// History leaves this much of the disk free for the log and the checkpoints, or a tenth of a small disk.
const FREE_BYTES: u64 = 1 << 30;
const ROUND_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// From a report's arrival. With `None`, nothing is kept.
    pub age: Option<Span>,
    pub bytes: u64,
}

/// The files of one tenant, as a start finds them.
#[derive(Clone, Default)]
struct Found {
    segments: Vec<Arc<Segment>>,
    event_files: Vec<EventFile>,
}

pub(crate) struct History {
    shelf: Shelf,
    bounds: Bounds,
    found: Mutex<HashMap<TenantKey, Found>>,
    tenants: Mutex<Vec<Arc<TenantHistory>>>,
    pending: Arc<Pending>,
    /// Held through each round.
    round: Mutex<()>,
    is_failing: AtomicBool,
    /// Notified when much waits in memory, and after each round. It guards whether the keeper is to stop.
    changed: (Mutex<bool>, Condvar),
}

/// Each segment in a data folder, with its tenant.
fn segment_paths(folder: &Path) -> Result<Vec<(TenantKey, PathBuf)>, StorageError> {
    let with_key = |path: PathBuf| {
        let (key, _) = path.file_name()?.to_str()?.strip_suffix(".parquet")?.split_once('-')?;
        Some((TenantKey(key.parse().ok()?), path))
    };
    Ok(files_below(&folder.join(HISTORY))?.into_iter().filter_map(with_key).collect())
}

/// Reads every segment whole, and gives those that are damaged, each with the cause.
pub(crate) fn damaged_segments(folder: &Path) -> Result<Vec<(PathBuf, String)>, StorageError> {
    let mut damaged = Vec::new();
    for (_, path) in segment_paths(folder)? {
        let read =
            open_segment(&path).and_then(|file| file.summary().and_then(|_| file.read(&Selection::ALL, |_| Ok(()))));
        match read {
            Err(error) if error.is_damage => damaged.push((path, error.to_string())),
            read => read?,
        }
    }
    Ok(damaged)
}

/// Nothing is known of a damaged segment, so every read opens it, and fails.
fn summary_of(path: PathBuf) -> Result<Segment, StorageError> {
    match open_segment(&path).and_then(|file| file.summary()) {
        Err(error) if error.is_damage => {
            tracing::error!("{error}; reads of its tenant's past fail until `rangewatch repair` sets it aside");
            let (bytes, times) = (path.metadata().map_or(0, |file| file.len()), [Time::NONE, Selection::END]);
            Ok(Segment { path, bytes, rows: 0, first: Time::now(), last: Time::NONE, times, bounds: Rect::EVERYWHERE })
        }
        summary => summary,
    }
}

impl Contents {
    fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.bytes).chain(self.event_files.iter().map(|file| file.bytes)).sum()
    }

    /// When the last of its oldest file arrived, and whether that is a file of events.
    fn oldest(&self) -> Option<(Time, bool)> {
        let segment = self.segments.front().map(|segment| (segment.last.max(segment.first), false));
        segment.into_iter().chain(self.event_files.front().map(|file| (file.written, true))).min()
    }

    /// Gives the bytes that this frees.
    fn remove_oldest(&mut self) -> u64 {
        let (path, bytes) = match self.oldest() {
            Some((_, true)) => self.event_files.pop_front().map(|file| (file.path, file.bytes)),
            _ => self.segments.pop_front().map(|segment| (segment.path.clone(), segment.bytes)),
        }
        .expect("it has a file");
        remove_file(&path);
        bytes
    }
}

impl History {
    /// Finds the files in a data folder, which must be locked. It changes nothing but to remove drafts.
    pub fn open(folder: &Path, space: Space, bounds: Bounds) -> Result<History, StorageError> {
        let mut found = HashMap::<TenantKey, Found>::new();
        for (key, path) in segment_paths(folder)? {
            found.entry(key).or_default().segments.push(Arc::new(summary_of(path)?));
        }
        for path in [HISTORY, UNDELIVERED].map(|name| files_below(&folder.join(name))) {
            for path in path? {
                if path.ends_with(".draft") {
                    remove_file(&path);
                } else if let Some((key, file)) = EventFile::found(path) {
                    found.entry(key).or_default().event_files.push(file);
                }
            }
        }
        for Found { segments, event_files } in found.values_mut() {
            segments.sort_by_key(|segment| segment.last);
            event_files.sort_by_key(|file| file.last);
        }
        let segment_bytes = SEGMENT_BYTES.min((bounds.bytes / FILES_IN_BOUNDS) as usize).max(Block::ROW_BYTES);
        let segment_span = Span::from_micros(bounds.age.map_or(0, Span::micros) / FILES_IN_BOUNDS as i64);
        Ok(History {
            shelf: Shelf { folder: folder.into(), space, segment_bytes, segment_span },
            bounds,
            found: Mutex::new(found),
            tenants: Mutex::default(),
            pending: Arc::new(Pending { awaits_sinks: has_cursors(folder).into(), ..Pending::default() }),
            round: Mutex::default(),
            is_failing: AtomicBool::new(false),
            changed: Default::default(),
        })
    }

    /// A tenant's history, with the files that were found. Nothing of it is written before it is [adopted](Self::adopt).
    pub fn load(&self, key: TenantKey, name: &str) -> Arc<TenantHistory> {
        let Found { segments, event_files } = self.found.lock().get(&key).cloned().unwrap_or_default();
        let last_arrival = segments.last().map(|segment| segment.last);
        let contents = Contents {
            segments: segments.into(),
            event_files: event_files.into(),
            last_arrival,
            ..Contents::default()
        };
        Arc::new(TenantHistory {
            key,
            name: name.into(),
            is_on: self.bounds.age.is_some(),
            sinks: Arc::default(),
            contents: Mutex::new(contents),
            pending: self.pending.clone(),
            is_deleted: AtomicBool::new(false),
        })
    }

    /// `seq` is that of the tenant's last event. After a cut or a restore, files may have later ones, which never were.
    pub fn adopt(&self, tenant: &Arc<TenantHistory>, seq: u64) {
        while let Some(file) = tenant.contents.lock().event_files.pop_back_if(|file| file.last > seq) {
            remove_file(&file.path);
        }
        self.found.lock().remove(&tenant.key);
        self.tenants.lock().push(tenant.clone());
    }

    /// Removes the files of the tenants that a start has not found, since they were deleted.
    pub fn remove_unadopted(&self) {
        for Found { segments, event_files } in std::mem::take(&mut *self.found.lock()).into_values() {
            for path in segments.iter().map(|segment| &segment.path).chain(event_files.iter().map(|file| &file.path)) {
                remove_file(path);
            }
        }
    }

    /// From now on, events are kept only for the sinks that have a place.
    pub fn note_sinks_started(&self) {
        self.pending.awaits_sinks.store(false, Ordering::Relaxed);
    }

    fn waiting_bytes(&self) -> usize {
        self.pending.bytes.load(Ordering::Relaxed)
    }

    /// Waits while the keeper is far behind.
    pub fn wait_for_room(&self) {
        let (lock, changed) = &self.changed;
        if self.waiting_bytes() >= SEGMENT_BYTES {
            changed.notify_all();
        }
        while self.waiting_bytes() >= MOST_WAITING && !self.is_failing.load(Ordering::Relaxed) {
            changed.wait_for(&mut lock.lock(), ROUND_INTERVAL / 10);
        }
    }

    /// Has the keeper's thread end after its round.
    pub fn stop(&self) {
        let (lock, changed) = &self.changed;
        *lock.lock() = true;
        changed.notify_all();
    }

    /// The work of the keeper's thread.
    pub fn run(&self) {
        let (lock, changed) = &self.changed;
        while !*lock.lock() {
            if self.write(false).is_err() {
                std::thread::sleep(ROUND_INTERVAL);
            } else if self.waiting_bytes() < SEGMENT_BYTES {
                let mut is_stopped = lock.lock();
                if !*is_stopped {
                    changed.wait_for(&mut is_stopped, ROUND_INTERVAL);
                }
            }
        }
    }

    /// Writes all that has been recorded, and carries out all purges. A checkpoint needs that, as it deletes the log.
    pub fn write_all(&self) -> Result<(), StorageError> {
        self.write(true)
    }

    fn write(&self, is_forced: bool) -> Result<(), StorageError> {
        let _round = self.round.lock();
        let tenants = self.tenants.lock().clone();
        let has_room = self.give_way(&tenants);
        self.tenants
            .lock()
            .retain(|tenant| !tenant.is_deleted.load(Ordering::SeqCst) || tenant.contents.lock().oldest().is_some());

        // Where many tenants have filled the memory together, those with more than the mean make room.
        let total = self.waiting_bytes();
        let enough =
            self.shelf.segment_bytes.min(if total >= SEGMENT_BYTES { total / tenants.len().max(1) } else { total + 1 });
        let overdue = Time::now().minus(LONGEST_WAIT.min(self.shelf.segment_span));
        let mut outcome = Ok(());
        for tenant in tenants.iter().filter(|tenant| !tenant.is_deleted.load(Ordering::SeqCst)) {
            let mut contents = tenant.contents.lock();
            let is_old = contents.arrivals.front().is_some_and(|arrival| arrival.at <= overdue);
            if !is_forced && !is_old && contents.waiting_bytes < enough {
                continue;
            }
            if !has_room || self.is_failing.load(Ordering::Relaxed) && total >= MOST_WAITING {
                tracing::warn!(
                    "history cannot be written, or the disk is nearly full, so the latest reports are not kept"
                );
                HISTORY_DROPPED.add_to("disk", contents.waiting_bytes as u64);
                let (arrivals, events) = (contents.arrivals.len(), contents.events.len());
                tenant.release(&mut contents, arrivals, events);
            }
            drop(contents);
            outcome = outcome.and(tenant.write_out(&self.shelf));
        }
        self.give_way(&tenants);

        if let (Err(error), false) = (&outcome, self.is_failing.swap(outcome.is_err(), Ordering::Relaxed)) {
            tracing::error!("{error}; history waits in memory and in the log until it can be written");
        }
        HISTORY_FAILING.set(f64::from(u8::from(outcome.is_err())));
        self.changed.1.notify_all();
        outcome
    }

    /// Removes what is too old or no longer needed. Beyond the bound on bytes, or on a disk that is nearly full, the
    /// tenant that has the most loses its oldest. False if the disk is nearly full even so.
    fn give_way(&self, tenants: &[Arc<TenantHistory>]) -> bool {
        let mut sizes = Vec::new();
        for tenant in tenants {
            let age = self.bounds.age.filter(|_| !tenant.is_deleted.load(Ordering::SeqCst));
            let (expired, delivered) = (age.map_or(Selection::END, |age| Time::now().minus(age)), tenant.delivered());
            let mut contents = tenant.contents.lock();
            while contents.oldest().is_some_and(|(arrived, _)| arrived < expired) {
                contents.remove_oldest();
            }
            while let Some(file) = contents.event_files.pop_front_if(|file| file.last <= delivered) {
                remove_file(&file.path);
            }
            let mut needless = [0, contents.events.partition_point(|events| events.last() <= delivered)];
            if age.is_none() {
                needless = [contents.arrivals.len(), contents.events.len()];
            }
            tenant.release(&mut contents, needless[0], needless[1]);
            sizes.push(contents.bytes());
        }

        let mut total: u64 = sizes.iter().sum();
        let disk = fs4::statvfs(&self.shelf.folder).ok();
        let lacking =
            disk.map_or(0, |disk| FREE_BYTES.min(disk.total_space() / 10).saturating_sub(disk.available_space()));
        let (has_room, most) = (lacking <= total, self.bounds.bytes.min(total.saturating_sub(lacking)));
        while total > most
            && let Some((size, tenant)) = sizes.iter_mut().zip(tenants).max_by_key(|(size, _)| **size)
        {
            let freed = tenant.contents.lock().remove_oldest();
            (*size, total) = (*size - freed, total - freed);
            HISTORY_DROPPED.add_to(if lacking > 0 { "disk" } else { "size" }, freed);
            if lacking > 0 {
                tracing::warn!("the disk is nearly full, so the oldest history is deleted");
            }
        }
        HISTORY_BYTES.set(total as f64);
        has_room
    }
}
