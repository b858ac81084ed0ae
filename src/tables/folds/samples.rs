//! All tracks as the engine is to see them, to be put in order of time.

use crate::geometry::Point;
use crate::tables::disk::{Sortable, Sorter, Stored};
use crate::tables::outcome::Error;
use crate::tables::row::{End, Start, UNDATED};
use crate::tables::track::{Fix, Fold, Track};
use crate::tables::values::put_change;
use bytemuck::{Pod, Zeroable};
use std::cmp::Ordering;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Happening {
    /// It is `Entered` for all but the first of a piece.
    Report(Start),
    Set,
    End(End),
}

/// Its tail has all of its object's attributes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Sample {
    pub t: i64,
    pub at: Point,
    pub object: u32,
    tail: u32,
    /// The variant of its [`Happening`], and the value in that.
    happening: [u32; 2],
}

impl Sample {
    pub(super) fn happening(&self) -> Happening {
        match self.happening {
            [0, start] => Happening::Report(Start::ALL[start as usize]),
            [1, _] => Happening::Set,
            [_, end] => Happening::End(End::ALL[end as usize]),
        }
    }
}

impl Stored for Sample {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Sample {
        Sample { tail, ..self }
    }
}

impl Sortable for Sample {
    #[inline]
    fn order(&self, other: &Sample, _: impl FnOnce() -> Ordering) -> Ordering {
        (self.t, self.object).cmp(&(other.t, other.object))
    }
}

pub(crate) struct SampleFold {
    pub samples: Sorter<Sample>,
    tail: Vec<u8>,
}

impl SampleFold {
    pub fn new(samples: Sorter<Sample>) -> SampleFold {
        SampleFold { samples, tail: Vec::new() }
    }

    fn push(&mut self, track: &Track, t: i64, happening: Happening) {
        let happening = match happening {
            Happening::Report(start) => [0, start as u32],
            Happening::Set => [1, 0],
            Happening::End(end) => [2, end as u32],
        };
        self.tail.clear();
        for (name, value) in track.attrs.entries() {
            put_change(name, Some(value), &mut self.tail);
        }
        if t != UNDATED {
            self.samples.push(Sample { t, at: track.leg[1].at, object: track.object, tail: 0, happening }, &self.tail);
        }
    }
}

impl Fold for SampleFold {
    fn begin(&mut self, track: &Track, start: Start) {
        self.push(track, track.leg[1].t, Happening::Report(start));
    }

    fn travel(&mut self, _: &Track, _: [Fix; 2]) {}

    fn arrive(&mut self, track: &Track) {
        self.push(track, track.leg[1].t, Happening::Report(Start::Entered));
    }

    fn change(&mut self, track: &Track, t: i64) {
        self.push(track, t, Happening::Set);
    }

    fn end(&mut self, track: &Track, t: i64, end: End) {
        self.push(track, t, Happening::End(end));
    }

    fn check(&mut self) -> Result<(), Error> {
        self.samples.check()
    }
}
