//! Puts the reports of a segment in the order in which they are written.
//!
//! An object's reports lie together and in order of time, which makes them small and a track quick to read. Objects that
//! are near each other share a row group, so that a read of one area passes over the others.

use crate::geometry::{Point, Rect};
use crate::model::{Block, Id, Row, Time, Value};
use hashbrown::HashMap;
use serde::Serializer;
use std::ops::Range;

/// A read decodes a row group whole. A group ends at so many rows, or so much memory for attributes.
pub(super) const GROUP_ROWS: usize = 8192;
const GROUP_TEXT: usize = 2 << 20;

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub t: Time,
    /// As a block has it, so it also tells a remove and a `set`.
    pub at: Point,
    changes: &'a [(Id, Option<Value>)],
}

impl Entry<'_> {
    /// Its changes of attributes as a JSON object, if it has any. `buffer` is only room to work in.
    pub fn attrs<'b>(&self, buffer: &'b mut Vec<u8>) -> Option<&'b str> {
        self.changes.first()?;
        buffer.clear();
        let changes = self.changes.iter().map(|(name, value)| (name, value));
        serde_json::Serializer::new(&mut *buffer).collect_map(changes).expect("a Vec takes any bytes");
        Some(str::from_utf8(buffer).expect("JSON is text"))
    }
}

struct Object<'a> {
    id: &'a Id,
    /// Its first position, or the origin if it has none.
    place: Point,
    has_place: bool,
    rows: u32,
}

#[derive(Default)]
pub(super) struct Gathering<'a> {
    numbers: HashMap<&'a Id, u32>,
    objects: Vec<Object<'a>>,
    entries: Vec<(u32, Entry<'a>)>,
}

/// Reports in their order, with each object and how many of them it has.
pub(super) struct Layout<'a> {
    pub runs: Vec<(&'a Id, usize)>,
    pub entries: Vec<Entry<'a>>,
}

impl<'a> Gathering<'a> {
    #[inline]
    pub fn push(&mut self, block: &'a Block, row: usize, t: Time) {
        let Row { id, at } = &block.rows()[row];
        let number = *self.numbers.entry(id).or_insert_with(|| {
            self.objects.push(Object { id, place: Point::new(0.0, 0.0), has_place: false, rows: 0 });
            self.objects.len() as u32 - 1
        });
        let object = &mut self.objects[number as usize];
        object.rows += 1;
        if !object.has_place && at.is_somewhere() {
            (object.place, object.has_place) = (*at, true);
        }
        self.entries.push((number, Entry { t, at: *at, changes: block.attrs(row) }));
    }

    pub fn finish(self) -> Layout<'a> {
        let Gathering { objects, entries: unsorted, numbers } = self;
        drop(numbers);
        let mut order: Vec<(Point, u32)> = objects.iter().map(|object| object.place).zip(0..).collect();
        order_by_place(&mut order, &objects);
        let (mut next_rows, mut runs, mut total) = (vec![0; objects.len()], Vec::new(), 0);
        for (_, number) in order {
            let Object { id, rows, .. } = objects[number as usize];
            next_rows[number as usize] = total;
            runs.push((id, rows as usize));
            total += rows;
        }
        let mut entries = vec![Entry { t: Time::NONE, at: Point::NOWHERE, changes: &[] }; unsorted.len()];
        for (number, entry) in unsorted {
            let next = &mut next_rows[number as usize];
            entries[*next as usize] = entry;
            *next += 1;
        }
        let mut start = 0;
        for (_, rows) in &runs {
            // The sort is stable, so reports of one time stay in the order in which they came.
            entries[start..start + rows].sort_by_key(|entry| entry.t);
            start += rows;
        }
        Layout { runs, entries }
    }
}

/// Halves the objects along their wider side, until each part fits a row group.
fn order_by_place(order: &mut [(Point, u32)], objects: &[Object]) {
    let rows: usize = order.iter().map(|(_, number)| objects[*number as usize].rows as usize).sum();
    if order.len() < 2 || rows <= GROUP_ROWS / 2 {
        // Ids that follow each other mostly begin alike, and so take less room.
        return order.sort_unstable_by_key(|(_, number)| objects[*number as usize].id);
    }
    let Rect { min, max } = order.iter().fold(Rect::EMPTY, |all, (at, _)| all.union(&Rect::at(*at)));
    let is_wide = max.x - min.x >= max.y - min.y;
    let middle = order.len() / 2;
    order.select_nth_unstable_by(
        middle,
        |(a, _), (b, _)| if is_wide { a.x.total_cmp(&b.x) } else { a.y.total_cmp(&b.y) },
    );
    let (low, high) = order.split_at_mut(middle);
    order_by_place(low, objects);
    order_by_place(high, objects);
}

impl Layout<'_> {
    /// The rows of each row group.
    pub fn groups(&self) -> impl Iterator<Item = Range<usize>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let (start, mut text) = (end, 0);
            while end < self.entries.len() && end - start < GROUP_ROWS && text < GROUP_TEXT {
                text += Block::footprint_of(self.entries[end].changes);
                end += 1;
            }
            (end > start).then_some(start..end)
        })
    }
}
