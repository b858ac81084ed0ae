//! A page of one object's positions, in order of time.

use super::segment::{HistoryError, Selection};
use super::snapshot::Snapshot;
use crate::geometry::Point;
use crate::model::{Block, Id, Time, Value};
use hashbrown::HashSet;
use std::{fmt, str::FromStr};

/// A page ends early once its attributes take about this much memory.
const PAGE_BYTES: usize = 16 << 20;

/// Where a page ends: at a time, after so many points of that time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TrackCursor {
    t: Time,
    points: usize,
}

impl fmt::Display for TrackCursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}_{}", self.t.micros(), self.points)
    }
}

impl FromStr for TrackCursor {
    type Err = String;

    fn from_str(text: &str) -> Result<TrackCursor, String> {
        let parts = text.split_once('_').and_then(|(t, points)| t.parse().ok().zip(points.parse().ok()));
        let (t, points) = parts.ok_or("it is not the \"next\" of an earlier page")?;
        Ok(TrackCursor { t: Time::from_micros(t), points })
    }
}

pub(crate) struct TrackPoint {
    pub t: Time,
    pub at: Point,
    /// As they were reported. `None` has deleted one.
    pub attrs: Vec<(Id, Option<Value>)>,
}

#[derive(Default)]
pub(crate) struct TrackPage {
    pub points: Vec<TrackPoint>,
    pub next: Option<TrackCursor>,
}

/// Keeps the earliest points that fit a page. It gives their bytes, and whether any were dropped.
fn trim(points: &mut Vec<TrackPoint>, limit: usize) -> (usize, bool) {
    points.sort_by_key(|point| point.t);
    let (mut bytes, mut kept) = (0, 0);
    while kept < limit.min(points.len()) && bytes < PAGE_BYTES {
        bytes += Block::footprint_of(&points[kept].attrs);
        kept += 1;
    }
    let has_more = kept < points.len();
    points.truncate(kept);
    (bytes, has_more)
}

impl Snapshot {
    /// Up to `limit` positions with `from` ≤ t < `until`. The limit must be at least 1.
    pub fn track(
        &self,
        object: Id,
        [from, until]: [Time; 2],
        after: Option<TrackCursor>,
        limit: usize,
    ) -> Result<TrackPage, HistoryError> {
        let objects = HashSet::from([object]);
        let after = after.filter(|after| after.t >= from).unwrap_or(TrackCursor { t: from, points: 0 });
        let selection = Selection { from: after.t, until, objects: Some(&objects), ..Selection::ALL };
        let (mut points, mut bytes, mut to_skip) = (Vec::new(), 0, after.points);
        // Once points have been dropped, none from the last time that is kept on can be in the page.
        let mut full_at = None;
        let cut = |points: &mut Vec<TrackPoint>, full_at: &mut Option<Time>| {
            let (bytes, has_more) = trim(points, limit);
            *full_at = points.last().filter(|_| has_more).map(|last| last.t).or(*full_at);
            bytes
        };
        self.scan(&selection, |block| {
            for (index, (row, &t)) in block.rows().iter().zip(block.times()).enumerate() {
                if !row.at.is_somewhere() || full_at.is_some_and(|full_at| t >= full_at) {
                    continue;
                } else if t == after.t && to_skip > 0 {
                    to_skip -= 1;
                    continue;
                }
                bytes += Block::footprint_of(block.attrs(index));
                points.push(TrackPoint { t, at: row.at, attrs: block.attrs(index).to_vec() });
                if points.len() > 2 * limit || bytes > 2 * PAGE_BYTES {
                    bytes = cut(&mut points, &mut full_at);
                }
            }
            Ok::<_, HistoryError>(())
        })?;
        cut(&mut points, &mut full_at);
        let next = points.last().filter(|_| full_at.is_some()).map(|last| {
            let earlier = if last.t == after.t { after.points } else { 0 };
            TrackCursor { t: last.t, points: earlier + points.iter().filter(|point| point.t == last.t).count() }
        });
        Ok(TrackPage { points, next })
    }
}
