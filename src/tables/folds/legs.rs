//! The legs of all tracks, to be put in order of time.

use crate::geometry::Point;
use crate::tables::disk::{Sortable, Sorter, Stored};
use crate::tables::outcome::Error;
use crate::tables::row::{End, Start};
use crate::tables::track::{Fix, Fold, Track};
use bytemuck::{Pod, Zeroable};
use std::cmp::Ordering;

/// Its tail has its object's labels.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Leg {
    pub times: [i64; 2],
    pub line: [Point; 2],
    pub object: u32,
    tail: u32,
}

impl Stored for Leg {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Leg {
        Leg { tail, ..self }
    }
}

impl Sortable for Leg {
    #[inline(always)]
    fn order(&self, other: &Leg, _: impl FnOnce() -> Ordering) -> Ordering {
        let key = |leg: &Leg| i128::from(leg.times[0]) << 32 | i128::from(leg.object);
        key(self).cmp(&key(other))
    }
}

pub(crate) struct LegFold(pub Sorter<Leg>);

impl Fold for LegFold {
    fn begin(&mut self, _: &Track, _: Start) {}

    /// A leg that takes no time can hold no encounter.
    #[inline]
    fn travel(&mut self, track: &Track, [from, to]: [Fix; 2]) {
        if from.t < to.t {
            let leg = Leg { times: [from.t, to.t], line: [from.at, to.at], object: track.object, tail: 0 };
            self.0.push(leg, track.labels.bytes());
        }
    }

    fn arrive(&mut self, _: &Track) {}

    fn end(&mut self, _: &Track, _: i64, _: End) {}

    fn check(&mut self) -> Result<(), Error> {
        self.0.check()
    }
}
