//! Records and events as they are stored. These types are the format: changing one needs a new version.

use crate::geometry::Point;
use crate::model::{
    Attrs, Block, Control, EventBatch, EventExtras, EventKind, EventRow, Id, Meta, Query, Reason, RecordRules,
    StayTimes, Time, Value,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{borrow::Cow, ops::Range};

/// Microseconds, or nothing.
pub(super) type StoredTime = Option<i64>;

pub(super) fn store_time(t: Time) -> StoredTime {
    t.known().map(Time::micros)
}

pub(super) fn load_time(t: StoredTime) -> Time {
    t.map_or(Time::NONE, Time::from_micros)
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct StoredBlock<'a> {
    /// The object of each row. It is empty for a query, a cancel or a tick.
    ids: Vec<Id>,
    /// Runs of rows with one time.
    times: Vec<(StoredTime, u32)>,
    /// Two little-endian doubles a row; NaN for anything but a position, and for a `set` NaN and 0.
    places: Bytes,
    attrs: Vec<(u32, Id, Option<Value>)>,
    /// A cancel has no query.
    queries: Vec<(u32, Id, Option<Cow<'a, Query>>)>,
}

impl<'a> StoredBlock<'a> {
    pub fn new(block: &'a Block) -> StoredBlock<'a> {
        let places: Vec<[[u8; 8]; 2]> =
            block.rows().iter().map(|row| [row.at.x, row.at.y].map(f64::to_le_bytes)).collect();
        let attrs_of =
            |row| block.attrs(row).iter().map(move |(name, value)| (row as u32, name.clone(), value.clone()));
        let query = |(row, control): &'a (u32, Control)| match control {
            Control::Query(query) => Some((*row, query.id.clone(), Some(query.definition()))),
            Control::Cancel(id) => Some((*row, id.clone(), None)),
            Control::Tick => None,
        };
        StoredBlock {
            ids: block.rows().iter().map(|row| row.id.clone()).collect(),
            times: block.times().chunk_by(Time::eq).map(|run| (store_time(run[0]), run.len() as u32)).collect(),
            places: places.into_flattened().into_flattened().into(),
            attrs: (0..block.len()).flat_map(attrs_of).collect(),
            queries: block.controls().iter().filter_map(query).collect(),
        }
    }

    pub fn load(self, rules: &RecordRules) -> Result<Block, String> {
        let times = self.times.iter().flat_map(|&(t, count)| std::iter::repeat_n(load_time(t), count as usize));
        let rows = self.ids.len();
        let coordinates = self.places.as_chunks::<8>().0;
        let places = coordinates.as_chunks::<2>().0.iter().map(|pair| Point::from(pair.map(f64::from_le_bytes)));
        let (mut attrs, mut queries) = (self.attrs.into_iter().peekable(), self.queries.into_iter().peekable());
        let mut block = Block::default();
        for (((row, id), t), at) in (0..).zip(self.ids).zip(times).zip(places) {
            match queries.next_if(|query| query.0 == row) {
                Some((_, id, Some(query))) => block.push_query(rules.query(id, query.into_owned())?, t),
                Some((_, id, None)) => block.push_cancel(id, t),
                None if id.is_empty() => block.push_tick(t),
                None => block.push_position(id, t, at),
            }
            while let Some((_, name, value)) = attrs.next_if(|attr| attr.0 == row) {
                block.push_attr(name, value);
            }
        }
        if block.len() == rows { Ok(block) } else { Err("its columns differ in length".into()) }
    }
}

/// An event's kind is stored as its index in this table.
const KINDS: [(EventKind, Option<Reason>); 8] = [
    (EventKind::Enter, None),
    (EventKind::Exit, None),
    (EventKind::Exit, Some(Reason::Ended)),
    (EventKind::Exit, Some(Reason::Removed)),
    (EventKind::Exit, Some(Reason::Expired)),
    (EventKind::Dwell, None),
    (EventKind::Nearest, None),
    (EventKind::Cross, None),
];

/// An event's `since`, or its `since` and its `seen`.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredTimes {
    Since(StoredTime),
    SinceAndSeen(StoredTime, i64),
}

/// Kind, time, query, focal, object, position, times, objects; and extras, if it has any.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredEvent<'a>(
    u8,
    StoredTime,
    Id,
    Id,
    Id,
    Option<[f64; 2]>,
    StoredTimes,
    Cow<'a, [Id]>,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<Box<StoredExtras>>,
);

/// An event's `meta` and `attrs`.
#[derive(Serialize, Deserialize)]
struct StoredExtras(Option<Meta>, Option<Vec<(Id, Option<Value>)>>);

pub(super) fn store_attrs(attrs: &Attrs) -> Vec<(Id, Option<Value>)> {
    attrs.entries().iter().map(|(name, value)| (name.clone(), Some(value.clone()))).collect()
}

pub(super) fn store_events(batch: &EventBatch, rows: Range<usize>) -> Vec<StoredEvent<'_>> {
    let stored = |row: &EventRow| {
        let kind = KINDS.iter().position(|&kind| kind == (row.kind, row.reason)).expect("only an exit has a reason");
        let (query, focal, object) = (row.query.clone(), row.focal.clone(), row.object.clone());
        let at = row.at.is_somewhere().then_some([row.at.x, row.at.y]);
        let since = batch.since(row).map(Time::micros);
        let times =
            batch.seen(row).map_or(StoredTimes::Since(since), |seen| StoredTimes::SinceAndSeen(since, seen.micros()));
        let extras = batch
            .extras(row)
            .map(|extras| Box::new(StoredExtras(extras.meta.clone(), extras.attrs.as_ref().map(store_attrs))));
        StoredEvent(kind as u8, store_time(row.t), query, focal, object, at, times, batch.objects(row).into(), extras)
    };
    batch.rows()[rows].iter().map(stored).collect()
}

pub(super) fn load_events(events: Vec<StoredEvent>) -> Result<EventBatch, String> {
    let mut batch = EventBatch::default();
    for StoredEvent(kind, t, query, focal, object, at, times, objects, extras) in events {
        let &(kind, reason) = KINDS.get(usize::from(kind)).ok_or_else(|| format!("unknown kind of event {kind}"))?;
        let mut row = EventRow::new(load_time(t), kind, query, focal, object, at.map_or(Point::NOWHERE, Point::from));
        row.reason = reason;
        let (since, seen) = match times {
            StoredTimes::Since(since) => (since, None),
            StoredTimes::SinceAndSeen(since, seen) => (since, Some(seen)),
        };
        batch.push_with(row, StayTimes { since: load_time(since), seen: load_time(seen) }, &objects);
        if let Some(StoredExtras(meta, attrs)) = extras.map(|extras| *extras) {
            let attrs = attrs.map(|attrs| Attrs::from_changes(&attrs));
            batch.set_extras(batch.rows().len() - 1, EventExtras { meta, attrs });
        }
    }
    batch.shrink_to_fit();
    Ok(batch)
}
