//! The rows of all four tables, and the parts of them that totals add up.

use super::disk::{Sortable, Stored};
use crate::geometry::Point;
use crate::model::Time;
use bytemuck::{Pod, Zeroable};
use std::cmp::Ordering;

/// The time of a report that came before any record had one. All times here are in microseconds.
pub(super) const UNDATED: i64 = Time::NONE.micros();

/// An object's or a zone's place among all, in order of id. This one stands for none.
pub(super) const NOBODY: u32 = u32::MAX;

/// How long it is from one time to another. No time passes after one that is missing.
#[inline]
pub(super) fn elapsed(from: i64, until: i64) -> i64 {
    if from == UNDATED { 0 } else { until.saturating_sub(from) }
}

pub(super) fn seconds(micros: i64) -> f64 {
    micros as f64 / 1e6
}

/// How a row, or a piece of a track, began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Start {
    /// It was seen to begin.
    Entered,
    FirstSeen,
    /// After a break.
    Found,
}

impl Start {
    pub const ALL: [Start; 3] = [Start::Entered, Start::FirstSeen, Start::Found];
    pub const NAMES: [&str; 3] = ["entered", "first_seen", "found"];
}

/// How a row, or a piece of a track, ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum End {
    /// It was seen to end.
    Left,
    /// The track ends.
    Open,
    /// The track breaks.
    Lost,
    Expired,
    Removed,
    /// The query is no longer active.
    Ended,
}

impl End {
    pub const ALL: [End; 6] = [End::Left, End::Open, End::Lost, End::Expired, End::Removed, End::Ended];
    pub const NAMES: [&str; 6] = ["left", "open", "lost", "expired", "removed", "ended"];
}

/// A stay, a stop, a trip or an encounter. Its tail has its [`Places`], if the table needs any, and then its labels.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Row {
    pub began: i64,
    pub ended: i64,
    /// The way that was covered. For an encounter it is the least distance.
    pub metres: f64,
    /// See [`Kind::keys`](super::request::Kind::keys).
    pub keys: [u32; 3],
    pub fixes: u32,
    pub tail: u32,
    /// A [`Start`] and an [`End`].
    pub start: u16,
    pub end: u16,
}

impl Row {
    pub fn micros(&self) -> Option<i64> {
        (self.began != UNDATED).then(|| elapsed(self.began, self.ended))
    }

    /// Whether it was seen to begin and to end.
    pub fn is_whole(&self) -> bool {
        self.start == Start::Entered as u16 && self.end == End::Left as u16
    }
}

impl Stored for Row {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Row {
        Row { tail, ..self }
    }
}

impl Sortable for Row {
    #[inline(always)]
    fn order(&self, other: &Row, _: impl FnOnce() -> Ordering) -> Ordering {
        // As two numbers they are compared without a branch, which ties in time would often mispredict.
        let key = |Row { began, keys: [a, b, c], .. }: &Row| {
            (i128::from(*began) << 64 | i128::from(*a) << 32 | i128::from(*b), *c)
        };
        key(self).cmp(&key(other))
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Places {
    /// Where a stay or a trip began, the middle of a stop, or where two objects were closest.
    pub at: Point,
    /// Only a trip has one.
    pub to: Point,
    /// When two objects were closest.
    pub moment: i64,
}

impl Places {
    pub fn at(at: Point) -> Places {
        Places { at, to: Point::NOWHERE, moment: UNDATED }
    }

    /// Takes them from the start of a row's tail.
    pub fn take(tail: &mut &[u8]) -> Places {
        bytemuck::pod_read_unaligned(tail.split_off(..size_of::<Places>()).expect("this table keeps places"))
    }
}

/// As much of a row as belongs to one group. Its tail has the group's labels.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Part {
    /// It is negative if the row has no times.
    pub micros: i64,
    pub metres: f64,
    pub day: i32,
    /// The row's keys, with [`NOBODY`] for those that the group does not go by.
    pub keys: [u32; 3],
    pub object: u32,
    pub zone: u32,
    pub tail: u32,
    /// It is 1 if its row was seen to begin and to end.
    pub is_whole: u32,
}

impl Stored for Part {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Part {
        Part { tail, ..self }
    }
}

impl Sortable for Part {
    /// Within a group they go by length, for the median. The order is complete, so that sums do not depend on which
    /// thread had which track.
    #[inline]
    fn order(&self, other: &Part, tails: impl FnOnce() -> Ordering) -> Ordering {
        (self.day, self.keys)
            .cmp(&(other.day, other.keys))
            .then_with(tails)
            .then(self.micros.cmp(&other.micros))
            .then(self.metres.total_cmp(&other.metres))
    }
}
