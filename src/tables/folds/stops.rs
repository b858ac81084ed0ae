//! Stops, and the trips between them.
//!
//! A track is cut into *runs*: each has the reports that follow its first and lie within a radius of that. A run that
//! lasts long enough is a stop. This is the sliding rule of trackintel's staypoints.

use crate::geometry::{Point, Space};
use crate::model::Attrs;
use crate::tables::collector::{Collector, OpenRow};
use crate::tables::outcome::Error;
use crate::tables::request::Request;
use crate::tables::row::{End, NOBODY, Places, Start, elapsed};
use crate::tables::track::{Fix, Fold, Track, are_within};
use crate::tables::values::Labels;
use crate::tables::zones::Zones;

struct Runs {
    space: Space,
    radius: f64,
    min_micros: i64,
    /// The first report of the run at hand.
    first: Option<Fix>,
}

impl Runs {
    fn new(request: &Request) -> Runs {
        let rules = &request.rules;
        Runs { space: rules.space, radius: rules.stop_radius, min_micros: request.min_stop().micros(), first: None }
    }

    /// Takes a report, and tells whether it begins a run.
    #[inline]
    fn begins_at(&mut self, fix: Fix) -> bool {
        let goes_on = self.first.is_some_and(|first| are_within(self.space, first.at, fix.at, self.radius));
        if !goes_on {
            self.first = Some(fix);
        }
        !goes_on
    }

    /// Whether the run at hand is a stop, if it lasts until this time.
    #[inline]
    fn is_stop(&self, until: i64) -> bool {
        self.first.is_some_and(|first| elapsed(first.t, until) >= self.min_micros)
    }

    /// A run goes on over a gap that the object may have stood through, but not once the object is gone.
    fn survives(end: End) -> bool {
        end == End::Lost
    }
}

/// The attributes that zones will ask for later. To hold on to them makes each change a copy, so most jobs do not.
fn attrs_for_zones(track: &Track, has_filters: bool) -> Attrs {
    if has_filters { track.attrs.clone() } else { Attrs::default() }
}

fn has_filters(zones: &Zones) -> bool {
    zones.queries.iter().any(|query| !query.filter().is_empty())
}

pub(crate) struct StopFold<'a> {
    runs: Runs,
    zones: &'a Zones,
    has_filters: bool,
    pub collector: Collector<'a>,
    /// The run at hand, with the object's attributes at its start, and the sum of its reports' offsets from the first.
    run: Option<(OpenRow, Attrs, Point)>,
    /// The object's labels at its last report.
    labels: Labels,
}

impl<'a> StopFold<'a> {
    pub fn new(request: &Request, zones: &'a Zones, collector: Collector<'a>) -> StopFold<'a> {
        let (runs, has_filters) = (Runs::new(request), has_filters(zones));
        StopFold { runs, zones, has_filters, collector, run: None, labels: Labels::default() }
    }

    #[inline]
    fn add(&mut self, track: &Track, start: Start) {
        let fix = track.leg[1];
        if self.runs.begins_at(fix) {
            self.close(track, if start == Start::Entered { End::Left } else { End::Lost });
            let row = OpenRow::new(fix.t, start, Places::at(fix.at), &track.labels);
            self.run = Some((row, attrs_for_zones(track, self.has_filters), Point::new(0.0, 0.0)));
        }
        let (row, _, offsets) = self.run.as_mut().expect("a run has begun");
        let ([first, at], _) = self.runs.space.way_between(row.places.at, fix.at);
        *offsets = Point::new(offsets.x + (at.x - first.x), offsets.y + (at.y - first.y));
        row.fixes = row.fixes.saturating_add(1);
        self.collector.extend(row, fix.t, 0.0, &self.labels);
        if self.collector.splits_rows {
            self.labels = track.labels.clone();
        }
    }

    #[inline]
    fn close(&mut self, track: &Track, end: End) {
        let is_stop = |(row, ..): &mut (OpenRow, _, _)| elapsed(row.began, row.until) >= self.runs.min_micros;
        let Some((mut row, attrs, offsets)) = self.run.take_if(is_stop) else { return };
        let (first, count) = (row.places.at, f64::from(row.fixes));
        row.places.at = self.runs.space.wrapped(Point::new(first.x + offsets.x / count, first.y + offsets.y / count));
        let zone = self.zones.holding(row.places.at, row.began, &attrs);
        self.collector.add(row, [track.object, zone, NOBODY], end);
    }
}

impl Fold for StopFold<'_> {
    const HEEDS_SETS: bool = false;

    fn begin(&mut self, track: &Track, start: Start) {
        self.add(track, start);
    }

    fn travel(&mut self, _: &Track, _: [Fix; 2]) {}

    #[inline]
    fn arrive(&mut self, track: &Track) {
        self.add(track, Start::Entered);
    }

    fn end(&mut self, track: &Track, _: i64, end: End) {
        if !Runs::survives(end) {
            self.close(track, end);
            (self.run, self.runs.first) = (None, None);
        }
    }

    fn check(&mut self) -> Result<(), Error> {
        self.collector.check()
    }
}

/// A report, and how the object came to it from the one before.
struct Waypoint {
    fix: Fix,
    /// It is `Entered` after a leg.
    start: Start,
    attrs: Attrs,
    labels: Labels,
}

pub(crate) struct TripFold<'a> {
    runs: Runs,
    zones: &'a Zones,
    has_filters: bool,
    pub collector: Collector<'a>,
    /// The trip at hand, with the zone that it began in.
    trip: Option<(OpenRow, u32)>,
    /// The last report that is known to lie on a trip or in a stop.
    settled: Option<Waypoint>,
    /// The later reports. They are of a run that may yet become a stop.
    undecided: Vec<Waypoint>,
}

impl<'a> TripFold<'a> {
    pub fn new(request: &Request, zones: &'a Zones, collector: Collector<'a>) -> TripFold<'a> {
        let (runs, has_filters) = (Runs::new(request), has_filters(zones));
        TripFold { runs, zones, has_filters, collector, trip: None, settled: None, undecided: Vec::new() }
    }

    #[inline]
    fn add(&mut self, track: &Track, start: Start) {
        let (fix, attrs) = (track.leg[1], attrs_for_zones(track, self.has_filters));
        let waypoint = Waypoint { fix, start, attrs, labels: track.labels.clone() };
        if self.runs.begins_at(fix) {
            self.drive_through_undecided(track);
            self.drive_to(track, waypoint);
        } else if self.runs.is_stop(fix.t) {
            self.close(track, End::Left);
            self.undecided.clear();
            self.settled = Some(Waypoint { start: Start::Entered, ..waypoint });
        } else {
            self.undecided.push(waypoint);
        }
    }

    #[inline]
    fn drive_through_undecided(&mut self, track: &Track) {
        if !self.undecided.is_empty() {
            let mut undecided = std::mem::take(&mut self.undecided);
            for waypoint in undecided.drain(..) {
                self.drive_to(track, waypoint);
            }
            self.undecided = undecided;
        }
    }

    #[inline]
    fn drive_to(&mut self, track: &Track, to: Waypoint) {
        match &self.settled {
            Some(from) if to.start == Start::Entered => {
                let (row, _) = self.trip.get_or_insert_with(|| {
                    let row = OpenRow::new(from.fix.t, from.start, Places::at(from.fix.at), &from.labels);
                    (row, self.zones.holding(from.fix.at, from.fix.t, &from.attrs))
                });
                self.collector.extend(row, to.fix.t, self.runs.space.distance(from.fix.at, to.fix.at), &from.labels);
            }
            _ => self.close(track, End::Lost),
        }
        self.settled = Some(to);
    }

    fn close(&mut self, track: &Track, end: End) {
        if let Some(((mut row, from), last)) = self.trip.take().zip(self.settled.as_ref()) {
            row.places.to = last.fix.at;
            let to = self.zones.holding(last.fix.at, last.fix.t, &last.attrs);
            self.collector.add(row, [track.object, from, to], end);
        }
    }
}

impl Fold for TripFold<'_> {
    const HEEDS_SETS: bool = false;

    fn begin(&mut self, track: &Track, start: Start) {
        self.add(track, start);
    }

    fn travel(&mut self, _: &Track, _: [Fix; 2]) {}

    #[inline]
    fn arrive(&mut self, track: &Track) {
        self.add(track, Start::Entered);
    }

    fn end(&mut self, track: &Track, _: i64, end: End) {
        if !Runs::survives(end) {
            self.drive_through_undecided(track);
            self.close(track, end);
            (self.settled, self.runs.first) = (None, None);
        }
    }

    fn check(&mut self) -> Result<(), Error> {
        self.collector.check()
    }
}
