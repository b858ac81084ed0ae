//! A run of accepted records, as columns.

use super::{CompiledQuery, Id, ShortId, Time, Uplink, Value, push_in_place};
use crate::geometry::Point;
use std::{ops::Range, sync::Arc};

/// What a row says about an object. A removal is [`Point::NOWHERE`]; a [`Control`] row also has an empty id.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub id: Id,
    pub at: Point,
}

impl Row {
    /// The position of a `set`. Like [`Point::NOWHERE`] it is not somewhere, so no fast path takes it for a move.
    pub const UNMOVED: Point = Point::new(f64::NAN, 0.0);

    /// Whether it changes only attributes.
    #[inline]
    pub fn is_set(&self) -> bool {
        self.at.x.is_nan() && !self.at.y.is_nan()
    }
}

/// A record that is not about an object.
#[derive(Clone, Debug)]
pub(crate) enum Control {
    Query(Arc<CompiledQuery>),
    Cancel(Id),
    Tick,
}

impl Control {
    /// The query that it puts or cancels.
    pub fn query_id(&self) -> Option<&Id> {
        match self {
            Control::Query(query) => Some(&query.id),
            Control::Cancel(id) => Some(id),
            Control::Tick => None,
        }
    }
}

/// Every record is one row. Whoever pushes a record has checked it against the [`RecordRules`](super::RecordRules).
#[derive(Clone, Debug, Default)]
pub(crate) struct Block {
    rows: Vec<Row>,
    times: Vec<Time>,
    /// The top of each id's stable hash, so that a shard finds its rows without reading the others.
    keys: Vec<u32>,
    /// The records that are not about an object, with their row numbers, in order.
    controls: Vec<(u32, Control)>,
    attrs: Vec<(Id, Option<Value>)>,
    /// Where each row's attributes end. It stops at the last row that has any.
    attr_ends: Vec<u32>,
    /// The messages from real devices that some rows stand for, with their row numbers. They are not stored.
    uplinks: Vec<(u32, Uplink)>,
}

/// A file may have a million queries, far more than the cache holds.
#[inline]
fn prefetch_later_query(controls: &[(u32, Control)]) {
    if let Some((_, Control::Query(query))) = controls.get(12) {
        query.prefetch_shape();
    }
}

impl Block {
    /// What a row counts for in a [`footprint`](Self::footprint).
    pub const ROW_BYTES: usize = 64;
    pub fn reserve(&mut self, rows: usize) {
        self.rows.reserve(rows);
        self.times.reserve(rows);
        self.keys.reserve(rows);
    }

    #[inline(always)]
    pub fn push_position(&mut self, id: Id, t: Time, at: Point) {
        self.keys.push(id.key());
        self.times.push(t);
        self.rows.push(Row { id, at });
    }

    /// As [`push_position`](Self::push_position), for the fast paths.
    #[inline(always)]
    pub fn push_short_position(&mut self, id: ShortId, t: Time, at: Point) {
        self.keys.push(id.key());
        self.times.push(t);
        push_in_place(&mut self.rows, || Row { id: id.into(), at });
    }

    /// Adds a change of attribute to the position pushed last. `None` deletes the attribute.
    #[inline]
    pub fn push_attr(&mut self, name: Id, value: Option<Value>) {
        self.attr_ends.resize(self.rows.len(), self.attrs.len() as u32);
        self.attrs.push((name, value));
        self.attr_ends[self.rows.len() - 1] += 1;
    }

    /// Adds a device's message as a position or a removal that is dated `t`.
    pub fn push_uplink(&mut self, uplink: Uplink, t: Time) {
        self.push_position(uplink.device.clone(), t, uplink.position());
        self.uplinks.push((self.len() as u32 - 1, uplink));
    }

    pub fn uplink(&self, row: usize) -> Option<&Uplink> {
        self.uplinks.binary_search_by_key(&(row as u32), |(row, _)| *row).ok().map(|index| &self.uplinks[index].1)
    }

    /// Holds the place of a row that another process has. `key` must be that of another shard.
    #[inline]
    pub fn push_blank(&mut self, t: Time, key: u32) {
        self.keys.push(key);
        self.times.push(t);
        self.rows.push(Row { id: Id::default(), at: Point::NOWHERE });
    }

    pub fn control(&self, row: usize) -> Option<&Control> {
        self.controls.binary_search_by_key(&(row as u32), |(row, _)| *row).ok().map(|index| &self.controls[index].1)
    }

    /// The first of some rows that is no [`Control`].
    pub fn first_object_row(&self, mut rows: Range<usize>) -> Option<usize> {
        let first_control = self.controls.partition_point(|(row, _)| (*row as usize) < rows.start);
        let mut controls = self.controls[first_control..].iter();
        rows.find(|&row| controls.next().is_none_or(|(own, _)| *own as usize != row))
    }

    pub fn push_remove(&mut self, id: Id, t: Time) {
        self.push_position(id, t, Point::NOWHERE);
    }

    /// Adds a row that changes only the attributes that are pushed after it.
    pub fn push_set(&mut self, id: Id, t: Time) {
        self.push_position(id, t, Row::UNMOVED);
    }

    pub fn push_query(&mut self, query: Arc<CompiledQuery>, t: Time) {
        self.push_control(Control::Query(query), t);
    }

    pub fn push_cancel(&mut self, id: Id, t: Time) {
        self.push_control(Control::Cancel(id), t);
    }

    pub fn push_tick(&mut self, t: Time) {
        self.push_control(Control::Tick, t);
    }

    fn push_control(&mut self, control: Control, t: Time) {
        self.controls.push((self.rows.len() as u32, control));
        self.push_position(Id::default(), t, Point::NOWHERE);
    }

    /// Appends a row of another block.
    pub fn push_copy(&mut self, source: &Block, row: usize) {
        let (Row { id, at }, t) = (&source.rows[row], source.times[row]);
        if id.is_empty()
            && let Some(control) = source.control(row)
        {
            return self.push_control(control.clone(), t);
        }
        if let Some(uplink) = source.uplink(row) {
            self.uplinks.push((self.rows.len() as u32, uplink.clone()));
        }
        self.push_position(id.clone(), t, *at);
        for (name, value) in source.attrs(row) {
            self.push_attr(name.clone(), value.clone());
        }
    }

    /// Its records that are not about an object.
    pub fn into_controls(self) -> impl Iterator<Item = Control> {
        let mut controls = self.controls.into_iter();
        std::iter::from_fn(move || {
            prefetch_later_query(controls.as_slice());
            controls.next().map(|(_, control)| control)
        })
    }

    /// Takes out the rows from `start` on.
    pub fn split_off(&mut self, start: usize) -> Block {
        let mut rest = Block::default();
        rest.extend_from(self, start..self.len());
        self.truncate(start);
        rest
    }

    /// Appends some rows of another block.
    pub fn extend_from(&mut self, source: &Block, rows: Range<usize>) {
        for row in rows {
            self.push_copy(source, row);
        }
    }

    /// About how many bytes some changes of attribute take up.
    pub(crate) fn footprint_of(attrs: &[(Id, Option<Value>)]) -> usize {
        let text = |id: &Id| id.padded().err().map_or(0, <[u8]>::len);
        let attr = |(name, value): &(Id, Option<Value>)| {
            48 + text(name) + if let Some(Value::Text(value)) = value { text(value) } else { 0 }
        };
        attrs.iter().map(attr).sum()
    }

    /// About how many bytes it takes up, with the shapes of its queries.
    pub fn footprint(&self) -> usize {
        let query = |(_, control): &(u32, Control)| match control {
            Control::Query(query) => {
                let meta = query.options().meta.as_ref().map_or(0, |meta| meta.as_json().len());
                512 + 64 * query.options().vertices() + 4 * meta
            }
            _ => 0,
        };
        Block::ROW_BYTES * self.len()
            + Block::footprint_of(&self.attrs)
            + self.controls.iter().map(query).sum::<usize>()
    }

    /// Keeps the first `length` rows.
    pub fn truncate(&mut self, length: usize) {
        self.rows.truncate(length);
        self.times.truncate(length);
        self.keys.truncate(length);
        self.controls.truncate(self.controls.partition_point(|(row, _)| (*row as usize) < length));
        self.uplinks.retain(|(row, _)| (*row as usize) < length);
        self.attr_ends.truncate(length);
        self.attrs.truncate(self.attr_ends.last().map_or(0, |&end| end as usize));
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn times(&self) -> &[Time] {
        &self.times
    }

    pub fn keys(&self) -> &[u32] {
        &self.keys
    }

    /// The queries that its records register.
    pub fn queries(&self) -> impl Iterator<Item = &Arc<CompiledQuery>> {
        self.controls.iter().enumerate().filter_map(|(index, (_, control))| {
            prefetch_later_query(&self.controls[index..]);
            if let Control::Query(query) = control { Some(query) } else { None }
        })
    }

    pub fn set_time(&mut self, row: usize, t: Time) {
        self.times[row] = t;
    }

    /// Dates every row.
    pub fn set_times(&mut self, t: Time) {
        self.times.fill(t);
    }

    pub fn controls(&self) -> &[(u32, Control)] {
        &self.controls
    }

    #[inline]
    pub fn attrs(&self, row: usize) -> &[(Id, Option<Value>)] {
        let Some(&end) = self.attr_ends.get(row) else { return &[] };
        let start = row.checked_sub(1).map_or(0, |before| self.attr_ends[before]);
        &self.attrs[start as usize..end as usize]
    }
}
