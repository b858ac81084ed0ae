//! What devices and the server say to each other. `docs/devices.md` gives the wire format, which these types are.

use super::{CompiledQuery, Id, Query, Time};
use crate::geometry::{Point, Shape, Space, prefetch_all};
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::{io, sync::Arc};

/// A message from a [`Device`](crate::Device). On the wire it is its compact MessagePack form.
#[derive(Clone, Debug)]
pub struct Uplink {
    pub(crate) device: Id,
    /// The time of the fix.
    pub(crate) t: Time,
    /// Only a goodbye has none.
    pub(crate) at: Option<[f64; 2]>,
    pub(crate) cause: UplinkCause,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum UplinkCause {
    /// It knows nothing of the server, and can hold this many queries.
    Hello(u16),
    Bye,
    /// It is outside the region, domain or table that it holds, or can no longer use it.
    Left,
    /// It has crossed a boundary, or may have.
    Crossed,
    Reply,
    Timer,
    /// It goes on from here with this velocity, in a mobile region of this radius. True if it was probed.
    Moved([f64; 2], f64, bool),
    /// The whole answer of one of its own queries.
    Answer(u32, Vec<(Id, [f64; 2])>),
    /// The hello of a device that stores outlines. Only such a device is sent catalogues.
    #[serde(rename = "holds")]
    HelloWithRoom(Box<Holdings>),
    /// A [`Check`](Self::Check) on the wire, where it also holds the time and the position.
    #[serde(rename = "p")]
    Packed(Bytes),
    /// It may have crossed a boundary or left its catalogue's domain. It asks for the outlines of these stubs.
    #[serde(skip)]
    Check(Vec<u16>),
    /// Not from a device: an ordinary position, to which nothing can be said back.
    #[serde(skip)]
    Plain,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holdings {
    /// It can store this many bytes.
    pub room: u32,
    /// The digests of the catalogues that it has stored.
    pub catalogues: Vec<u64>,
}

impl Holdings {
    /// A device keeps no more catalogues than this, and the server remembers no more for it.
    pub const MAX_CATALOGUES: usize = 8;
}

impl Uplink {
    pub(crate) fn is_hello(&self) -> bool {
        matches!(self.cause, UplinkCause::Hello(_) | UplinkCause::HelloWithRoom(_))
    }
    /// The device that sent it.
    pub fn device(&self) -> &Id {
        &self.device
    }

    pub(crate) fn position(&self) -> Point {
        self.at.map_or(Point::NOWHERE, Point::from)
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self.cause {
            UplinkCause::Hello(_) | UplinkCause::HelloWithRoom(_) => "hello",
            UplinkCause::Bye => "bye",
            UplinkCause::Left => "left",
            UplinkCause::Crossed | UplinkCause::Check(_) | UplinkCause::Packed(_) => "crossed",
            UplinkCause::Reply | UplinkCause::Moved(_, _, true) => "reply",
            UplinkCause::Timer | UplinkCause::Plain => "report",
            UplinkCause::Moved(..) => "moved",
            UplinkCause::Answer(..) => "answer",
        }
    }

    pub(crate) fn wire_size(&self) -> u64 {
        wire_size(self)
    }
}

/// A message to a [`Device`](crate::Device), or to all. On the wire it is its compact MessagePack form.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Downlink {
    pub(crate) device: Option<Id>,
    pub(crate) instruction: Instruction,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Instruction {
    /// Say nothing unless asked.
    Quiet,
    /// Report with the first fix that is this many microseconds after the last report.
    Every(i64),
    Probe,
    /// Reply; and if the fix is no later than this, send the next one too.
    Poll(#[serde(with = "micros")] Time),
    Rect([f64; 4]),
    Circle([f64; 2], f64),
    Domain(Box<Domain>),
    News(Arc<FenceUpdates>),
    Table(Box<Table>),
    Watch(Box<ClientQueries>),
    Candidates(Candidates),
    /// The region server that it now belongs to.
    Assign(u32),
    /// It gets its domain. Unless that answers its last report, it also gets the entries that the server has it in.
    Catalogue(Arc<Catalogue>, Option<Vec<u16>>),
    /// Its domain is that of the stored catalogue with this digest.
    Stored(u64),
    /// The simplified outlines that it has asked for.
    Outlines(Vec<Bytes>),
}

/// A resident domain with the fences whose boundaries run through it, for a device that stores outlines.
///
/// It has no query numbers, so it stays the same across a server's restarts.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Catalogue {
    pub rect: [f64; 4],
    /// For each polygon, its bounding box and what its simplified outline is known by.
    pub stubs: Bytes,
    /// The shapes that are small as they are. As entries they count after the stubs.
    pub exact: Vec<ExactShape>,
}

/// A resident domain, the queries whose boundaries run through it, and all queries that the server has it in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Domain {
    pub rect: [f64; 4],
    pub fences: Vec<(u32, ExactShape)>,
    pub inside: Vec<u32>,
    /// The leaves of a BP-tree, which cut the queries into pieces. Only simulated devices are sent them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub leaves: Vec<[f64; 4]>,
}

/// Queries that are new or replaced, or with no shape, gone.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FenceUpdates(pub Vec<(u32, Option<ExactShape>)>);

/// A square of cells out of a grid, each with its distance to the nearest cell that has a boundary.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Table {
    pub origin: [f64; 2],
    pub cell_size: [f64; 2],
    pub corner: [i32; 2],
    pub side: u8,
    #[serde(with = "micros")]
    pub t: Time,
    /// Cells a second by which the boundaries are taken to draw nearer.
    pub aging: f64,
    pub wants_reply: bool,
    pub code: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClientQueries {
    /// The radius of its first mobile region.
    pub radius: f64,
    /// Whether the mobile region doubles when it is left, and halves when it is probed.
    pub adapts: bool,
    pub queries: Vec<ClientQuery>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClientQuery {
    pub no: u32,
    pub radius: f64,
    pub reports: bool,
}

/// All that a client needs for its answers. It replaces what the client held.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Candidates {
    /// The client keeps each of these until it finds that object in none of its answers.
    pub moving: Vec<(Id, Motion)>,
    pub located: Vec<(Id, [f64; 2])>,
}

impl Candidates {
    #[inline]
    pub fn prefetch(&self) {
        prefetch_all(&self.moving[..]);
        prefetch_all(&self.located[..]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Motion {
    pub at: [f64; 2],
    /// It is measured in coordinates a second.
    pub velocity: [f64; 2],
    #[serde(with = "micros")]
    pub t: Time,
}

impl Motion {
    /// Both ends of a link must get the same bits. A motion that would leave the world stays where it began.
    #[inline]
    pub fn predict(&self, space: Space, now: Time) -> Point {
        let elapsed = now.seconds_since(self.t);
        let moved = Point::new(self.at[0] + self.velocity[0] * elapsed, self.at[1] + self.velocity[1] * elapsed);
        if space.world().contains(moved) { moved } else { self.at.into() }
    }
}

impl Downlink {
    /// The device that it is for; `None` if it is for all.
    pub fn device(&self) -> Option<&Id> {
        self.device.as_ref()
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self.instruction {
            Instruction::Quiet | Instruction::Every(_) => "welcome",
            Instruction::Probe => "probe",
            Instruction::Poll(_) => "poll",
            Instruction::Rect(_) | Instruction::Circle(..) => "region",
            Instruction::Domain(_) | Instruction::Catalogue(..) | Instruction::Stored(_) => "domain",
            Instruction::Outlines(_) => "outlines",
            Instruction::News(_) => "broadcast",
            Instruction::Table(_) => "table",
            Instruction::Watch(_) => "watch",
            Instruction::Candidates(_) => "candidates",
            Instruction::Assign(_) => "assign",
        }
    }

    pub(crate) fn wire_size(&self) -> u64 {
        wire_size(self)
    }
}

pub(crate) fn wire_size(message: &impl Serialize) -> u64 {
    struct Counter(u64);
    impl io::Write for Counter {
        #[inline]
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len() as u64;
            Ok(bytes.len())
        }

        #[inline]
        fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
            self.write(bytes).map(drop)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    rmp_serde::encode::write(&mut counter, message).map_or(0, |()| counter.0)
}

/// The shape of a query. Devices in one process share its prepared form.
#[derive(Clone, Debug)]
pub(crate) struct ExactShape {
    space: Space,
    query: Arc<CompiledQuery>,
}

/// The shape alone, without a query's keys.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum WireShape<'a> {
    Rect([f64; 4]),
    Circle([f64; 2], f64),
    Polygons(std::borrow::Cow<'a, [super::Rings]>),
    Union(Vec<WireShape<'a>>),
}

impl WireShape<'_> {
    fn of(query: &Query) -> WireShape<'_> {
        match (query.rect, query.center.zip(query.radius), &query.geometry) {
            (Some(rect), ..) => WireShape::Rect(rect),
            (_, Some((center, radius)), _) => WireShape::Circle(center, radius),
            (.., Some(polygons)) => WireShape::Polygons(polygons.into()),
            _ => WireShape::Union(query.union.iter().flatten().map(WireShape::of).collect()),
        }
    }

    fn into_query(self) -> Query {
        match self {
            WireShape::Rect([west, south, east, north]) => Query::rect([west, south], [east, north]),
            WireShape::Circle(center, radius) => Query::around(center).radius(radius),
            WireShape::Polygons(polygons) => Query { geometry: Some(polygons.into_owned()), ..Query::default() },
            WireShape::Union(figures) => Query::union(figures.into_iter().map(WireShape::into_query).collect()),
        }
    }
}

impl ExactShape {
    /// Gives `None` unless the query is a fence.
    pub fn of(space: Space, query: &Arc<CompiledQuery>) -> Option<ExactShape> {
        query.fence().map(|_| ExactShape { space, query: query.clone() })
    }

    #[inline]
    pub fn shape(&self) -> &Shape {
        self.query.fence().expect("an exact shape is made from a fence")
    }
}

impl Serialize for ExactShape {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.space == Space::Geo, WireShape::of(&self.query.definition())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ExactShape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<ExactShape, D::Error> {
        let (is_geo, figure) = <(bool, WireShape)>::deserialize(deserializer)?;
        let space = if is_geo { Space::Geo } else { Space::Plane };
        let query = CompiledQuery::new(Id::default(), figure.into_query(), space).map_err(de::Error::custom)?;
        Ok(ExactShape { space, query: Arc::new(query) })
    }
}

/// Whole microseconds, so that both ends compute with the same time; nil for none.
pub(crate) mod micros {
    use super::{Deserialize, Deserializer, Serialize, Serializer, Time};

    pub fn serialize<S: Serializer>(t: &Time, serializer: S) -> Result<S::Ok, S::Error> {
        t.known().map(Time::micros).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        Ok(Option::deserialize(deserializer)?.map_or(Time::NONE, Time::from_micros))
    }
}
