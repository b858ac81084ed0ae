//! A checkpoint: all that a server knows of each tenant at one `seq`, in terms that any number of workers can load.

use super::columns::{StoredEvent, StoredTime, load_events, load_time, store_attrs, store_events, store_time};
use super::frames::{self, FrameReader, NextFrame};
use super::{DeclaredQueries, GroupPlace, SourcePositions, StorageError, TenantKey, TenantRecord};
use crate::dssp::{ObjectState, Settings, State, StayDetail, StayState};
use crate::geometry::{Point, Space};
use crate::model::{Attrs, CompiledQuery, EventBatch, Id, OwnClock, Query, RecordRules, Span, Time, Value};
use serde::{Deserialize, Serialize};
use std::io::{self, Write};
use std::{borrow::Cow, sync::Arc};

/// The version of the folder's format that this build writes.
pub(crate) const FORMAT: u32 = 4;
const FIRST_WITH_OWN_TIMES: u32 = 4;
/// The most items in one frame.
const FRAME_ITEMS: usize = 8192;
/// A frame of objects or events ends earlier, once it has about this many bytes in memory.
const FRAME_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CheckpointHeader {
    format: u32,
    /// The random name of this history of events.
    pub stream: String,
    pub(super) space: Space,
    /// The `--ttl`, in microseconds, under which the logs that follow were written.
    ttl: Option<i64>,
    /// Likewise `--skip-faster-than`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    skip_faster_than: Option<f64>,
    clock: StoredTime,
    /// The `seq` of the last event.
    pub seq: u64,
    /// The number of the first log that follows.
    pub next_log: u64,
    #[serde(default, skip_serializing_if = "SourcePositions::is_empty")]
    pub sources: SourcePositions,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub declared: Option<DeclaredQueries>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub tenant: TenantKey,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub record: TenantRecord,
    /// How many of the tenant's commits in the logs that follow came before this.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub covered: u64,
    /// Of a group's member, and only in the first section: where the logs that follow begin in the group's log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupPlace>,
}

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl CheckpointHeader {
    pub fn new(stream: String, settings: &Settings, clock: Time, seq: u64, next_log: u64) -> CheckpointHeader {
        let (space, ttl) = (settings.space, settings.ttl.map(Span::micros));
        let skip_faster_than = settings.skip_faster_than;
        CheckpointHeader {
            format: FORMAT,
            stream,
            space,
            ttl,
            skip_faster_than,
            clock: store_time(clock),
            seq,
            next_log,
            sources: SourcePositions::new(),
            declared: None,
            tenant: TenantKey::DEFAULT,
            record: TenantRecord::default(),
            covered: 0,
            group: None,
        }
    }

    /// Whether a release that wrote this format could misread what this one logs.
    pub fn is_of_earlier_format(&self) -> bool {
        self.format < FORMAT
    }

    /// These settings, but with those under which the logs that follow were written.
    pub fn settings_of_logs(&self, settings: &Settings) -> Settings {
        let (ttl, has_one_clock) = (self.ttl.map(Span::from_micros), self.format < FIRST_WITH_OWN_TIMES);
        Settings { ttl, skip_faster_than: self.skip_faster_than, has_one_clock, ..settings.clone() }
    }

    /// Whether records that are logged under these settings would be replayed under the same.
    pub fn agrees_with(&self, settings: &Settings) -> bool {
        self.ttl == settings.ttl.map(Span::micros) && self.skip_faster_than == settings.skip_faster_than
    }

    pub fn clock(&self) -> Time {
        load_time(self.clock)
    }
}

/// An object in an answer: the query, the focal object if any, and the object.
pub(crate) type AnswerMember = (Id, Id, Id);

/// One tenant's section of a checkpoint.
pub(crate) struct Checkpoint {
    pub header: CheckpointHeader,
    pub queries: Vec<Arc<CompiledQuery>>,
    pub state: State,
    /// The members of the range answers.
    pub members: Vec<AnswerMember>,
    /// The members of the nearest answers, each list in order.
    pub neighbours: Vec<AnswerMember>,
    /// The retained events. The last has the header's `seq`.
    pub events: Vec<Arc<EventBatch>>,
}

/// Id, position, the time before which records are stale, the clock from which its age counts, attributes, and the rest.
#[derive(Serialize, Deserialize)]
struct StoredObject(
    Id,
    Option<[f64; 2]>,
    StoredTime,
    StoredTime,
    Vec<(Id, Option<Value>)>,
    #[serde(default)] Option<StoredOwnTime>,
);

/// Its own time at its last report, its lag, its speed, and the time of each `set` that a report could still undo.
type StoredOwnTime = (StoredTime, i64, Option<f64>, Vec<(Id, i64)>);

/// A member with its timer's start and whether that has fired; or with no timer, if only the margin holds it.
type StoredStay = (AnswerMember, Option<(StoredTime, bool)>);

fn store_object(object: &ObjectState, now: Time) -> StoredObject {
    let ObjectState { id, at, t, clock, age, speed, attrs, set_times } = object;
    let sets = set_times.iter().map(|(name, t)| (name.clone(), t.micros())).collect();
    let own_time = (store_time(clock.heard), clock.lag.micros(), *speed, sets);
    let (at, seen) = (at.is_somewhere().then_some([at.x, at.y]), store_time(now.minus(*age)));
    StoredObject(id.clone(), at, store_time(*t), seen, store_attrs(attrs), Some(own_time))
}

fn load_object(StoredObject(id, at, t, seen, attrs, own_time): StoredObject, header: &CheckpointHeader) -> ObjectState {
    let (t, mut seen, attrs) = (load_time(t), load_time(seen), Attrs::from_changes(&attrs));
    let mut object = ObjectState { attrs, ..ObjectState::reported(id, at.map_or(Point::NOWHERE, Point::from), t) };
    if let Some((heard, lag, speed, sets)) = own_time {
        object.clock = OwnClock { heard: load_time(heard), lag: Span::from_micros(lag) };
        object.speed = speed;
        object.set_times = sets.iter().map(|(name, t)| (name, Time::from_micros(*t))).collect();
    } else {
        // The stays of an earlier format began by the clock, so its objects go on by that until they report. Without a
        // `--ttl` it did not keep when a report had come, and the report's own time is the best guess.
        object.clock.heard = t.known().unwrap_or(seen);
        if header.ttl.is_none() && at.is_some() {
            seen = seen.min(object.clock.heard);
        }
    }
    ObjectState { age: header.clock().since(seen), ..object }
}

/// A member with a time: when it entered a `timed` query, or as of when a window is open or closed for it.
type StoredEntry = (AnswerMember, StoredTime);

/// The frames of some stays, in the order in which they must be restored.
fn store_stays(all: &[StayState]) -> impl Iterator<Item = CheckpointFrame<'_>> {
    let (mut windows, mut stays, mut entries) = (Vec::new(), Vec::new(), Vec::new());
    for StayState { query, focal, object, detail } in all {
        let member = (query.clone(), focal.clone(), object.clone());
        match *detail {
            StayDetail::Ahead(as_of) => windows.push((member, store_time(as_of))),
            StayDetail::Lingering => stays.push((member, None)),
            StayDetail::Timer { since, has_fired } => stays.push((member, Some((store_time(since), has_fired)))),
            StayDetail::Entered(since) => entries.push((member, store_time(since))),
        }
    }
    let windows = (!windows.is_empty()).then_some(CheckpointFrame::Windows(windows));
    let entries = (!entries.is_empty()).then_some(CheckpointFrame::Entries(entries));
    windows.into_iter().chain([CheckpointFrame::Stays(stays)]).chain(entries)
}

fn load_entries(entries: Vec<StoredEntry>, detail: fn(Time) -> StayDetail) -> CheckpointPart {
    let load = |((query, focal, object), t)| StayState { query, focal, object, detail: detail(load_time(t)) };
    CheckpointPart::Stays(entries.into_iter().map(load).collect())
}

fn load_stay(((query, focal, object), timer): StoredStay) -> StayState {
    let detail = match timer {
        None => StayDetail::Lingering,
        Some((since, has_fired)) => StayDetail::Timer { since: load_time(since), has_fired },
    };
    StayState { query, focal, object, detail }
}

/// What a frame after the header holds. The names of the variants are stored.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum CheckpointFrame<'a> {
    Queries(Vec<(Id, Cow<'a, Query>)>),
    Objects(Vec<StoredObject>),
    Windows(Vec<StoredEntry>),
    Stays(Vec<StoredStay>),
    Entries(Vec<StoredEntry>),
    Members(Cow<'a, [AnswerMember]>),
    Neighbours(Cow<'a, [AnswerMember]>),
    Events(Vec<StoredEvent<'a>>),
    /// It begins the section of another tenant than the default.
    Tenant(Box<CheckpointHeader>),
    /// Each frame of such a section names its tenant, so that no damage can give it to another.
    Of(TenantKey, Box<CheckpointFrame<'a>>),
    End,
}

fn write_frame(to: &mut impl Write, value: &impl Serialize) -> io::Result<u64> {
    frames::write(to, &[&rmp_serde::to_vec_named(value).map_err(io::Error::other)?])
}

/// Gives the bytes written.
pub(super) fn write_sections(sections: &[Checkpoint], to: &mut impl Write) -> io::Result<u64> {
    let mut size = 0;
    for section in sections {
        size += section.write(to)?;
    }
    Ok(size + write_frame(to, &CheckpointFrame::End)?)
}

impl Checkpoint {
    pub fn empty(header: CheckpointHeader) -> Checkpoint {
        Checkpoint {
            header,
            queries: Vec::new(),
            state: State::default(),
            members: Vec::new(),
            neighbours: Vec::new(),
            events: Vec::new(),
        }
    }

    fn write(&self, to: &mut impl Write) -> io::Result<u64> {
        let tenant = self.header.tenant;
        let mut size = if tenant.is_default() {
            write_frame(to, &self.header)?
        } else {
            write_frame(to, &CheckpointFrame::Tenant(Box::new(self.header.clone())))?
        };
        let mut write = |frame: CheckpointFrame| {
            write_frame(to, &if tenant.is_default() { frame } else { CheckpointFrame::Of(tenant, Box::new(frame)) })
        };
        for queries in self.queries.chunks(FRAME_ITEMS) {
            let queries = queries.iter().map(|query| (query.id.clone(), query.definition()));
            size += write(CheckpointFrame::Queries(queries.collect()))?;
        }
        let mut objects = self.state.objects.iter().peekable();
        while objects.peek().is_some() {
            let (mut stored, mut bytes) = (Vec::new(), 0);
            while bytes < FRAME_BYTES
                && let Some(object) = objects.next()
            {
                bytes += size_of::<ObjectState>() + size_of_val(object.attrs.entries());
                stored.push(store_object(object, self.header.clock()));
            }
            size += write(CheckpointFrame::Objects(stored))?;
        }
        for stays in self.state.stays.chunks(FRAME_ITEMS) {
            for frame in store_stays(stays) {
                size += write(frame)?;
            }
        }
        for members in self.members.chunks(FRAME_ITEMS) {
            size += write(CheckpointFrame::Members(members.into()))?;
        }
        for neighbours in self.neighbours.chunks(FRAME_ITEMS) {
            size += write(CheckpointFrame::Neighbours(neighbours.into()))?;
        }
        for batch in &self.events {
            for rows in batch.pieces(0..batch.rows().len(), FRAME_BYTES) {
                size += write(CheckpointFrame::Events(store_events(batch, rows)))?;
            }
        }
        Ok(size)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        write_sections(std::slice::from_ref(self), &mut bytes).expect("a Vec takes any bytes");
        bytes
    }

    /// `name` stands for the path in errors.
    pub fn from_bytes(name: &str, bytes: Vec<u8>, rules: &RecordRules) -> Result<Checkpoint, StorageError> {
        let mut reader = CheckpointReader::new(FrameReader::from_bytes(name.as_ref(), bytes))?.in_space(rules.space)?;
        let mut checkpoint = Checkpoint::empty(reader.header.clone());
        while let Some(part) = reader.next_part(rules)? {
            checkpoint.add(part);
        }
        Ok(checkpoint)
    }

    pub(super) fn add(&mut self, part: CheckpointPart) {
        match part {
            CheckpointPart::Queries(queries) => self.queries.extend(queries),
            CheckpointPart::Objects(objects) => self.state.objects.extend(objects),
            CheckpointPart::Stays(stays) => self.state.stays.extend(stays),
            CheckpointPart::Members(members) => self.members.extend(members),
            CheckpointPart::Neighbours(neighbours) => self.neighbours.extend(neighbours),
            CheckpointPart::Events(events) => self.events.push(Arc::new(events)),
        }
    }
}

/// A few thousand items of a checkpoint. The parts come in this order.
pub(crate) enum CheckpointPart {
    Queries(Vec<Arc<CompiledQuery>>),
    Objects(Vec<ObjectState>),
    Stays(Vec<StayState>),
    Members(Vec<AnswerMember>),
    Neighbours(Vec<AnswerMember>),
    Events(EventBatch),
}

/// Reads a checkpoint part by part, so that it never has to be in memory as a whole.
pub(crate) struct CheckpointReader {
    /// That of the section which is being read.
    pub header: CheckpointHeader,
    /// That of the next section, once this one has ended.
    following: Option<Box<CheckpointHeader>>,
    pub(super) frames: FrameReader,
}

fn next_payload(frames: &mut FrameReader) -> Result<Vec<u8>, StorageError> {
    match frames.next()? {
        NextFrame::Frame(payload) => Ok(payload),
        NextFrame::End | NextFrame::Torn => Err(frames.damage("it ends too early")),
    }
}

impl CheckpointReader {
    pub(super) fn new(mut frames: FrameReader) -> Result<CheckpointReader, StorageError> {
        let header =
            read_header(&next_payload(&mut frames)?).map_err(|cause| StorageError::at(frames.path(), cause))?;
        Ok(CheckpointReader { header, following: None, frames })
    }

    /// Fails if it was written for another space.
    pub(super) fn in_space(self, space: Space) -> Result<CheckpointReader, StorageError> {
        if self.header.space == space {
            return Ok(self);
        }
        let stored = if self.header.space == Space::Geo { "geo" } else { "plane" };
        Err(StorageError::at(
            self.frames.path(),
            format!("it was written with --space {stored}; give that, or another folder"),
        ))
    }

    /// Goes on to the next tenant's section, once all parts of this one have been read. False if there is none.
    pub fn next_section(&mut self) -> bool {
        let Some(header) = self.following.take() else { return false };
        self.header = *header;
        true
    }

    /// Passes over the frames of a tenant whose header has been lost to damage.
    fn next_frame(&mut self) -> Result<CheckpointFrame<'static>, StorageError> {
        loop {
            let payload = next_payload(&mut self.frames)?;
            match rmp_serde::from_slice(&payload).map_err(|error| self.frames.damage(error))? {
                CheckpointFrame::Of(tenant, frame) if tenant == self.header.tenant => return Ok(*frame),
                CheckpointFrame::Of(..) => {}
                frame => return Ok(frame),
            }
        }
    }

    /// `None` after the last of a section.
    pub fn next_part(&mut self, rules: &RecordRules) -> Result<Option<CheckpointPart>, StorageError> {
        let frame = self.next_frame()?;
        let damage = |cause: String| self.frames.damage(cause);
        Ok(Some(match frame {
            CheckpointFrame::Queries(queries) => {
                let compiled: Result<_, _> =
                    queries.into_iter().map(|(id, query)| rules.query(id, query.into_owned())).collect();
                CheckpointPart::Queries(compiled.map_err(|cause| StorageError::at(self.frames.path(), cause))?)
            }
            CheckpointFrame::Objects(objects) => {
                CheckpointPart::Objects(objects.into_iter().map(|object| load_object(object, &self.header)).collect())
            }
            CheckpointFrame::Stays(stays) => CheckpointPart::Stays(stays.into_iter().map(load_stay).collect()),
            CheckpointFrame::Windows(windows) => load_entries(windows, StayDetail::Ahead),
            CheckpointFrame::Entries(entries) => load_entries(entries, StayDetail::Entered),
            CheckpointFrame::Members(members) => CheckpointPart::Members(members.into_owned()),
            CheckpointFrame::Neighbours(neighbours) => CheckpointPart::Neighbours(neighbours.into_owned()),
            CheckpointFrame::Events(events) => CheckpointPart::Events(load_events(events).map_err(damage)?),
            CheckpointFrame::Of(..) => return Err(damage("a frame names two tenants".into())),
            CheckpointFrame::Tenant(header) => {
                self.following = Some(header);
                return Ok(None);
            }
            CheckpointFrame::End => return Ok(None),
        }))
    }
}

/// The version is read alone first, since a later one may change all the rest.
fn read_header(payload: &[u8]) -> Result<CheckpointHeader, String> {
    #[derive(Deserialize)]
    struct FormatVersion {
        format: u32,
    }
    let FormatVersion { format } = rmp_serde::from_slice(payload).map_err(|error| error.to_string())?;
    // Each format so far only adds to the one before.
    if !(1..=FORMAT).contains(&format) {
        return Err(format!("it has format {format}, and this rangewatch reads up to {FORMAT}; use a newer release"));
    }
    rmp_serde::from_slice(payload).map_err(|error| error.to_string())
}
