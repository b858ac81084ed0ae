//! The keys and values of an event, as every format that serde writes has them.

use crate::geometry::Space;
use crate::model::{AttrsAsMap, EventBatch, EventKind, EventRow, Id, Meta, Time};
use serde::{Serialize, Serializer, ser::SerializeMap};

/// Why writing to memory cannot fail.
pub(super) const ALL_FITS: &str = "a Vec takes any bytes";

/// The key that a server adds to each event for its subscribers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum StreamTag {
    None,
    Seq,
    Snapshot,
}

/// What decides an event's keys and values, whatever the format.
#[derive(Clone, Debug)]
pub(super) struct EventStyle {
    pub space: Space,
    pub rfc3339: bool,
    pub tag: StreamTag,
}

impl EventStyle {
    /// A time as a date, if times are to be written so.
    pub fn date(&self, t: Time) -> Option<String> {
        if !self.rfc3339 {
            return None;
        }
        jiff::Timestamp::from_microsecond(t.micros()).ok().map(|date| date.to_string())
    }
}

/// One event of a batch, with all that is needed to write it.
pub(super) struct EventView<'a> {
    pub style: &'a EventStyle,
    pub batch: &'a EventBatch,
    pub row: &'a EventRow,
    /// Its number in the output, from 1.
    pub seq: u64,
}

#[derive(Serialize)]
#[serde(untagged)]
enum FieldValue<'a> {
    Time(Time),
    Date(String),
    Word(&'a str),
    Number(f64),
    Count(u64),
    Flag(bool),
    Ids(&'a [Id]),
    Meta(&'a Meta),
    Attrs(AttrsAsMap<'a>),
}

impl Serialize for EventView<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let EventView { style, batch, row, seq } = self;
        let [x, y] = style.space.axes();
        let time = |t: Time| style.date(t).map_or(FieldValue::Time(t), FieldValue::Date);
        let extras = batch.extras(row);
        let fields = [
            ("t", row.t.known().map(time)),
            ("event", Some(FieldValue::Word(row.kind.name()))),
            ("query", Some(FieldValue::Word(row.query.as_str()))),
            ("focal", (!row.focal.is_empty()).then(|| FieldValue::Word(row.focal.as_str()))),
            ("object", (!row.object.is_empty()).then(|| FieldValue::Word(row.object.as_str()))),
            (x, row.at.is_somewhere().then_some(FieldValue::Number(row.at.x))),
            (y, row.at.is_somewhere().then_some(FieldValue::Number(row.at.y))),
            ("reason", row.reason.map(|reason| FieldValue::Word(reason.name()))),
            ("since", batch.since(row).map(time)),
            ("seen", batch.seen(row).map(time)),
            ("objects", (row.kind == EventKind::Nearest).then(|| FieldValue::Ids(batch.objects(row)))),
            ("meta", extras.and_then(|extras| extras.meta.as_ref()).map(FieldValue::Meta)),
            ("attrs", extras.and_then(|extras| extras.attrs.as_ref()).map(|attrs| FieldValue::Attrs(attrs.as_map()))),
            ("seq", (style.tag == StreamTag::Seq).then_some(FieldValue::Count(*seq))),
            ("snapshot", (style.tag == StreamTag::Snapshot).then_some(FieldValue::Flag(true))),
        ];
        let mut map = serializer.serialize_map(Some(fields.iter().filter(|(_, field)| field.is_some()).count()))?;
        for (key, field) in &fields {
            if let Some(field) = field {
                map.serialize_entry(key, field)?;
            }
        }
        map.end()
    }
}
