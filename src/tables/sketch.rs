//! A sample of the tracks, for the map of a page.

use super::outcome::Error;
use super::row::{End, Start};
use super::track::{Fix, Fold, Track};
use crate::geometry::Point;

/// Tracks are drawn for at most this many objects, and thinned to about this many points in all.
pub(super) const MOST_TRACKS: usize = 2_000;
const MOST_POINTS: u64 = 120_000;

/// A piece of an object's track.
pub(super) type Line = (u32, Vec<Point>);

pub(super) struct Sketch {
    /// It has one in this many objects, and one in this many of their reports.
    object_stride: u32,
    point_stride: u64,
    /// How many reports of the object at hand have passed.
    reports: u64,
    is_line_open: bool,
    pub lines: Vec<Line>,
}

impl Sketch {
    pub fn new(objects: usize, reports: u64) -> Sketch {
        let object_stride = objects.div_ceil(MOST_TRACKS).max(1) as u32;
        let point_stride = (reports / u64::from(object_stride)).div_ceil(MOST_POINTS).max(1);
        Sketch { object_stride, point_stride, reports: 0, is_line_open: false, lines: Vec::new() }
    }

    fn add(&mut self, track: &Track) {
        if track.object.is_multiple_of(self.object_stride) && self.reports.is_multiple_of(self.point_stride) {
            if !std::mem::replace(&mut self.is_line_open, true) {
                self.lines.push((track.object, Vec::new()));
            }
            self.lines.last_mut().expect("a line is open").1.push(track.leg[1].at);
        }
        self.reports += 1;
    }
}

impl Fold for Sketch {
    fn begin(&mut self, track: &Track, start: Start) {
        if start == Start::FirstSeen {
            self.reports = 0;
        }
        self.add(track);
    }

    fn travel(&mut self, _: &Track, _: [Fix; 2]) {}

    fn arrive(&mut self, track: &Track) {
        self.add(track);
    }

    fn end(&mut self, _: &Track, _: i64, _: End) {
        self.is_line_open = false;
    }

    fn check(&mut self) -> Result<(), Error> {
        Ok(())
    }
}
