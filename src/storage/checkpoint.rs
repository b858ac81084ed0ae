//! A checkpoint: all that a server knows at one `seq`, in terms that any number of workers can load.

use super::Error;
use super::columns::{StoredEvent, StoredTime, load_events, load_time, store_events, store_time};
use super::frames::{self, Frames, Next};
use crate::dssp::{ObjectState, Settings, State, StayDetail, StayState};
use crate::geometry::{Point, Space};
use crate::model::{Attrs, CompiledQuery, EventBatch, Id, Query, RecordRules, Span, Time, Value};
use serde::{Deserialize, Serialize};
use std::io::{self, Write};
use std::{borrow::Cow, path::Path, sync::Arc};

/// The version of the folder's format that this build writes.
const FORMAT: u32 = 1;
/// Items in one frame.
const PART: usize = 8192;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Header {
    format: u32,
    /// The random name of this history of events.
    pub stream: String,
    space: Space,
    /// In microseconds. The logs that follow were written under it.
    ttl: Option<i64>,
    clock: StoredTime,
    /// Of the last event.
    pub seq: u64,
    /// The number of the first log that follows.
    pub next_log: u64,
}

impl Header {
    pub fn new(stream: String, settings: &Settings, clock: Time, seq: u64, next_log: u64) -> Header {
        let (space, ttl) = (settings.space, settings.ttl.map(Span::micros));
        Header { format: FORMAT, stream, space, ttl, clock: store_time(clock), seq, next_log }
    }

    pub fn ttl(&self) -> Option<Span> {
        self.ttl.map(Span::from_micros)
    }

    pub fn clock(&self) -> Time {
        load_time(self.clock)
    }
}

/// An object in an answer: the query, the focal object if any, and the object.
pub(crate) type Member = (Id, Id, Id);

pub(crate) struct Checkpoint {
    pub header: Header,
    pub queries: Vec<Arc<CompiledQuery>>,
    pub state: State,
    /// Of range answers.
    pub members: Vec<Member>,
    /// Of nearest answers, each list in order.
    pub neighbours: Vec<Member>,
    /// The retained events. The last has the header's `seq`.
    pub events: Vec<Arc<EventBatch>>,
}

/// Id, position, time, the clock when it was last seen, attributes.
type StoredObject = (Id, Option<[f64; 2]>, StoredTime, StoredTime, Vec<(Id, Option<Value>)>);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Part<'a> {
    Queries(Vec<(Id, Cow<'a, Query>)>),
    Objects(Vec<StoredObject>),
    /// With a timer's start and whether it has fired; or with none, for a member that only the margin holds.
    Stays(Vec<(Member, Option<(StoredTime, bool)>)>),
    Members(Cow<'a, [Member]>),
    Neighbours(Cow<'a, [Member]>),
    Events(Vec<StoredEvent<'a>>),
    End,
}

fn write_frame(to: &mut impl Write, value: &impl Serialize) -> io::Result<u64> {
    frames::write(to, &[&rmp_serde::to_vec_named(value).map_err(io::Error::other)?])
}

impl Checkpoint {
    pub fn empty(header: Header) -> Checkpoint {
        let (queries, state, members, neighbours, events) = Default::default();
        Checkpoint { header, queries, state, members, neighbours, events }
    }

    /// Gives the bytes written.
    pub(super) fn write(&self, to: &mut impl Write) -> io::Result<u64> {
        let object = |ObjectState { id, at, t, seen, attrs }: &ObjectState| {
            let attrs = attrs.entries().iter().map(|(name, value)| (name.clone(), Some(value.clone()))).collect();
            (id.clone(), at.is_somewhere().then_some([at.x, at.y]), store_time(*t), store_time(*seen), attrs)
        };
        let stay = |StayState { query, focal, object, detail }: &StayState| {
            let timer = match *detail {
                StayDetail::Lingering => None,
                StayDetail::Timer { since, has_fired } => Some((store_time(since), has_fired)),
            };
            ((query.clone(), focal.clone(), object.clone()), timer)
        };
        let queries = self.queries.chunks(PART);
        let events = self.events.iter().flat_map(|batch| {
            let count = batch.rows().len();
            (0..count).step_by(PART).map(move |start| store_events(batch, start..count.min(start + PART)))
        });
        let parts = (queries
            .map(|part| Part::Queries(part.iter().map(|q| (q.id.clone(), Cow::Borrowed(&q.definition))).collect())))
        .chain(self.state.objects.chunks(PART).map(|part| Part::Objects(part.iter().map(object).collect())))
        .chain(self.state.stays.chunks(PART).map(|part| Part::Stays(part.iter().map(stay).collect())))
        .chain(self.members.chunks(PART).map(|part| Part::Members(part.into())))
        .chain(self.neighbours.chunks(PART).map(|part| Part::Neighbours(part.into())))
        .chain(events.map(Part::Events))
        .chain([Part::End]);
        let header = write_frame(to, &self.header)?;
        parts.map(|part| write_frame(to, &part)).sum::<io::Result<u64>>().map(|rest| header + rest)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write(&mut bytes).expect("a Vec takes any bytes");
        bytes
    }

    /// Errors call it by `name`.
    pub fn from_bytes(name: &str, bytes: Vec<u8>, rules: &RecordRules) -> Result<Checkpoint, Error> {
        Checkpoint::from_frames(Frames::of_bytes(name.as_ref(), bytes), name.as_ref(), rules)
    }

    pub(super) fn read(path: &Path, rules: &RecordRules) -> Result<Checkpoint, Error> {
        Checkpoint::from_frames(Frames::open(path)?, path, rules)
    }

    fn from_frames(mut frames: Frames, path: &Path, rules: &RecordRules) -> Result<Checkpoint, Error> {
        let next = |frames: &mut Frames| match frames.next()? {
            Next::Frame(payload) => Ok(payload),
            Next::End | Next::Torn => Err(frames.damage("it ends too early")),
        };
        let header = read_header(&next(&mut frames)?, rules.space).map_err(|cause| Error::at(path, cause))?;
        let mut checkpoint = Checkpoint::empty(header);
        loop {
            match rmp_serde::from_slice(&next(&mut frames)?).map_err(|error| frames.damage(error))? {
                Part::End => return Ok(checkpoint),
                part => checkpoint.add(part, rules).map_err(|cause| Error::at(path, cause))?,
            }
        }
    }

    fn add(&mut self, part: Part, rules: &RecordRules) -> Result<(), String> {
        match part {
            Part::Queries(queries) => {
                for (id, query) in queries {
                    self.queries.push(rules.query(id, query.into_owned())?);
                }
            }
            Part::Objects(objects) => self.state.objects.extend(objects.into_iter().map(|(id, at, t, seen, attrs)| {
                let (at, attrs) =
                    (at.map_or(Point::NOWHERE, Point::from), Attrs::NONE.changed_by(&attrs).unwrap_or_default());
                ObjectState { id, at, t: load_time(t), seen: load_time(seen), attrs }
            })),
            Part::Stays(stays) => self.state.stays.extend(stays.into_iter().map(|((query, focal, object), timer)| {
                let timer = timer.map(|(since, has_fired)| StayDetail::Timer { since: load_time(since), has_fired });
                StayState { query, focal, object, detail: timer.unwrap_or(StayDetail::Lingering) }
            })),
            Part::Members(members) => self.members.extend_from_slice(&members),
            Part::Neighbours(neighbours) => self.neighbours.extend_from_slice(&neighbours),
            Part::Events(events) => self.events.push(Arc::new(load_events(events)?)),
            Part::End => {}
        }
        Ok(())
    }
}

/// The version is read alone first, since a later one may change all the rest.
fn read_header(payload: &[u8], space: Space) -> Result<Header, String> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let Versioned { format } = rmp_serde::from_slice(payload).map_err(|error| error.to_string())?;
    if format != FORMAT {
        return Err(format!("it has format {format}, and this rangewatch reads up to {FORMAT}; use a newer release"));
    }
    let header: Header = rmp_serde::from_slice(payload).map_err(|error| error.to_string())?;
    if header.space != space {
        let stored = if header.space == Space::Geo { "geo" } else { "plane" };
        return Err(format!("it was written with --space {stored}; give that, or another folder"));
    }
    Ok(header)
}
