//! What the reports tell beyond the events: when each object last spoke, when it fell silent, and where it went.

use crate::geometry::Point;
use crate::model::{Id, Time};
use hashbrown::HashMap;

/// A gap between two reports can be a silence only if it lasts this long, in microseconds.
const SHORTEST_SILENCE: i64 = 15 * 60_000_000;
/// It must also be this many times as long as the usual gap.
const SILENCE_FACTOR: i64 = 10;
/// Tracks are kept for this many objects, and thinned to about this many points in all.
const MOST_TRACKS: usize = 2_000;
const MOST_POINTS: usize = 120_000;

struct History {
    last: Time,
    /// The start and the end of each gap that may be a silence, in order.
    long_gaps: Vec<[Time; 2]>,
    /// Its place among the tracks, if it has one.
    track: Option<u32>,
}

#[derive(Default)]
pub(super) struct Track {
    reports: usize,
    pub points: Vec<(Time, Point)>,
}

pub(super) struct ObjectLog {
    histories: HashMap<Id, History>,
    /// How many gaps between reports there were, by the number of bits in their microseconds.
    gaps_by_size: [u64; 65],
    keeps_tracks: bool,
    pub tracks: Vec<Track>,
    /// A track has one in this many of its object's reports.
    pub stride: usize,
    points: usize,
    /// The times of the first report and of the last.
    pub period: [Time; 2],
}

impl ObjectLog {
    pub fn new(keeps_tracks: bool) -> ObjectLog {
        ObjectLog {
            histories: HashMap::new(),
            gaps_by_size: [0; 65],
            keeps_tracks,
            tracks: Vec::new(),
            stride: 1,
            points: 0,
            period: [Time::NEVER, Time::NONE],
        }
    }

    pub fn len(&self) -> usize {
        self.histories.len()
    }

    pub fn add_report(&mut self, id: &Id, t: Time, at: Point) {
        let history = match self.histories.get_mut(id) {
            Some(history) => history,
            None => {
                let has_track = self.keeps_tracks && self.tracks.len() < MOST_TRACKS;
                let track = has_track.then_some(self.tracks.len() as u32);
                if has_track {
                    self.tracks.push(Track::default());
                }
                self.histories.entry(id.clone()).or_insert(History { last: Time::NONE, long_gaps: Vec::new(), track })
            }
        };
        if t < history.last {
            return;
        }
        if history.last != Time::NONE && t > history.last {
            let gap = t.micros().abs_diff(history.last.micros());
            self.gaps_by_size[(u64::BITS - gap.leading_zeros()) as usize] += 1;
            if gap >= SHORTEST_SILENCE as u64 {
                history.long_gaps.push([history.last, t]);
            }
        }
        history.last = t;
        if t != Time::NONE {
            self.period = [self.period[0].min(t), self.period[1].max(t)];
        }
        if let Some(track) = history.track {
            self.extend_track(track as usize, t, at);
        }
    }

    fn extend_track(&mut self, index: usize, t: Time, at: Point) {
        let track = &mut self.tracks[index];
        if track.reports.is_multiple_of(self.stride) {
            track.points.push((t, at));
            self.points += 1;
        }
        track.reports += 1;
        if self.points > MOST_POINTS {
            self.stride *= 2;
            for track in &mut self.tracks {
                track.points = track.points.iter().copied().step_by(2).collect();
            }
            self.points = self.tracks.iter().map(|track| track.points.len()).sum();
        }
    }

    pub fn last_report(&self, id: &Id) -> Time {
        self.histories.get(id).map_or(Time::NONE, |history| history.last)
    }

    /// The median gap between two reports of an object, in microseconds and rounded up to a power of two.
    pub fn usual_gap(&self) -> i64 {
        let half = self.gaps_by_size.iter().sum::<u64>().div_ceil(2);
        let mut counted = 0;
        for (bits, count) in self.gaps_by_size.iter().enumerate() {
            counted += count;
            if counted >= half {
                return 1 << bits.min(56);
            }
        }
        0
    }

    /// From how many microseconds on a gap counts as a silence. It is a whole number of quarter hours.
    pub fn silence_threshold(&self) -> i64 {
        (SILENCE_FACTOR * self.usual_gap() / SHORTEST_SILENCE + 1) * SHORTEST_SILENCE
    }

    /// The most microseconds of a period that lie in one long gap of an object. It is 0 if there is none.
    pub fn longest_gap_within(&self, id: &Id, [from, until]: [Time; 2]) -> i64 {
        let Some(History { long_gaps, .. }) = self.histories.get(id) else { return 0 };
        let later = &long_gaps[long_gaps.partition_point(|[_, end]| *end <= from)..];
        let overlap = |&[start, end]: &[Time; 2]| end.min(until).micros().saturating_sub(start.max(from).micros());
        later.iter().take_while(|[start, _]| *start < until).map(overlap).max().unwrap_or(0)
    }
}
