//! Ordered nearest queries. Each member has a band of distances to itself, and everyone else stays outside the
//! quarantine region. While all keep to that, the list stands.

use super::polling::PollSchedule;
use crate::dssp::{QueryChange, QueryNo};
use crate::geometry::{Disc, Point, Shape, Space};
use crate::model::{CompiledQuery, Form};
use crate::schemes::station::{DeviceNo, Fences, PerDevice, Station};
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::{mem, sync::Arc};

struct NearestQuery {
    query: Arc<CompiledQuery>,
    center: Point,
    k: usize,
    cap: f64,
    /// Nearest first, each with the outer edge of its band.
    members: Vec<(DeviceNo, f64)>,
    quarantine: f64,
}

/// A device's distance from a query, as far as it is known.
struct Estimate {
    device: DeviceNo,
    measure: f64,
    distance: f64,
    uncertainty: f64,
}

impl Estimate {
    fn least(&self) -> f64 {
        self.distance - self.uncertainty
    }

    fn most(&self) -> f64 {
        self.distance + self.uncertainty
    }
}

/// How far a device at `distance` may move and stay between two others, whatever the rounding.
fn leeway(space: Space, distance: f64, [inner, outer]: [f64; 2]) -> f64 {
    ((distance - inner).min(outer - distance) - slack(space, distance)).max(0.0)
}

fn slack(space: Space, distance: f64) -> f64 {
    1e-7 * distance + if space == Space::Geo { 1e-6 } else { 1e-150 }
}

pub(super) struct NearestQueries {
    queries: BTreeMap<QueryNo, NearestQuery>,
    quarantines: Fences,
    /// The lists that each device is in.
    listed: PerDevice<SmallVec<[QueryNo; 2]>>,
    /// The queries whose list may no longer stand.
    invalid: BTreeSet<QueryNo>,
    /// Whether anything has been learnt since those were last looked at.
    has_new_fixes: bool,
}

impl NearestQuery {
    fn band(&self, place: usize) -> [f64; 2] {
        [place.checked_sub(1).map_or(f64::NEG_INFINITY, |before| self.members[before].1), self.members[place].1]
    }
}

impl NearestQueries {
    pub fn new(space: Space) -> NearestQueries {
        NearestQueries {
            queries: Default::default(),
            quarantines: Fences::new(space),
            listed: Default::default(),
            invalid: Default::default(),
            has_new_fixes: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    pub fn change(&mut self, station: &mut Station, QueryChange { no, new, .. }: &QueryChange) {
        self.set_members(*no, Vec::new());
        self.quarantines.set(*no, None);
        self.invalid.remove(no);
        let old = self.queries.remove(no);
        match new.as_ref().and_then(|query| Some((query, query.center(station.space)?, &query.form))) {
            Some((query, center, &Form::Nearest { k, radius })) => {
                let quarantine = old.map_or(0.0, |old| old.quarantine);
                self.queries.insert(
                    *no,
                    NearestQuery { query: query.clone(), center, k, cap: radius, members: Vec::new(), quarantine },
                );
                self.invalid.insert(*no);
                self.has_new_fixes = true;
            }
            _ => {
                if let Some(old) = old {
                    station.set_list(*no, &old.query, Vec::new());
                }
            }
        }
    }

    fn set_members(&mut self, no: QueryNo, members: Vec<(DeviceNo, f64)>) {
        let Some(nearest) = self.queries.get_mut(&no) else { return };
        for (device, _) in mem::replace(&mut nearest.members, members) {
            if let Some(lists) = self.listed.slot(device) {
                lists.retain(|other| *other != no);
            }
        }
        for &(device, _) in &nearest.members {
            self.listed.slot(device).get_or_insert_default().push(no);
        }
    }

    /// Notes the lists that a device's new position invalidates, and gives its safe radius, up to `limit`.
    pub fn handle_fix(&mut self, station: &Station, device: DeviceNo, mut limit: f64) -> f64 {
        let (at, lists) = (station.devices[device].at, self.listed.get(device).map_or(&[][..], |lists| lists));
        self.has_new_fixes = true;
        for no in lists {
            let nearest = &self.queries[no];
            let place = nearest.members.iter().position(|(member, _)| *member == device).expect("the two lists agree");
            let leeway = leeway(station.space, station.space.distance(nearest.center, at), nearest.band(place));
            if leeway > 0.0 {
                limit = limit.min(leeway);
            } else {
                self.invalid.insert(*no);
            }
        }
        self.invalid.extend(self.quarantines.holding(at).filter(|no| !lists.contains(no)));
        // An invalid list sets its devices' radii when it is worked out again.
        self.quarantines.clearance(at, limit, |no| lists.contains(&no) || self.invalid.contains(&no))
    }

    pub fn remove(&mut self, device: DeviceNo) {
        for no in self.listed.slot(device).take().into_iter().flatten() {
            self.set_members(no, Vec::new());
            self.invalid.insert(no);
        }
        self.has_new_fixes = true;
    }

    pub fn recompute_invalid(&mut self, station: &mut Station, schedule: &mut PollSchedule) {
        if mem::take(&mut self.has_new_fixes) || station.has_overdue_replies() {
            let invalid = mem::take(&mut self.invalid);
            self.invalid = invalid.into_iter().filter(|&no| !self.recompute(station, schedule, no)).collect();
            schedule.poll_due_devices(station);
        }
    }

    /// All devices that may be within some reach, sorted by their least distance; that reach; and a distance
    /// within it that surely holds the whole list.
    fn gather(nearest: &NearestQuery, station: &Station, schedule: &PollSchedule) -> (Vec<Estimate>, f64, f64) {
        let mut reach = if (1e-9..f64::MAX).contains(&nearest.quarantine) {
            nearest.quarantine * 1.25
        } else {
            station.max_speed.max(1e-9)
        };
        loop {
            let (devices, is_all) = schedule.near(&Disc::new(station.space, nearest.center, reach, 0.0).bounds());
            let estimate = |device: DeviceNo| {
                let measure = station.space.measure(nearest.center, station.devices[device].at);
                let (distance, uncertainty) =
                    (station.space.distance_of(measure), schedule.uncertainty(station, device));
                Estimate {
                    device,
                    measure,
                    distance,
                    uncertainty: if uncertainty > 0.0 { uncertainty + slack(station.space, distance) } else { 0.0 },
                }
            };
            let mut estimates: Vec<Estimate> = devices.into_iter().map(estimate).collect();
            let kth = (estimates.len() >= nearest.k).then(|| {
                estimates.select_nth_unstable_by(nearest.k - 1, |a, b| a.most().total_cmp(&b.most())).1.most()
            });
            let enough = kth.unwrap_or(f64::INFINITY).min(nearest.cap);
            if is_all || enough < reach {
                let name = |estimate: &Estimate| &station.devices[estimate.device].id;
                estimates.sort_unstable_by(|a, b| {
                    a.least().total_cmp(&b.least()).then(a.measure.total_cmp(&b.measure)).then(name(a).cmp(name(b)))
                });
                return (estimates, if is_all { f64::INFINITY } else { reach }, enough);
            }
            reach *= 2.0;
        }
    }

    /// Works out a list and its bands again. False if it must wait for polls.
    fn recompute(&mut self, station: &mut Station, schedule: &mut PollSchedule, no: QueryNo) -> bool {
        let nearest = &self.queries[&no];
        let (estimates, reach, enough) = NearestQueries::gather(nearest, station, schedule);
        let contenders = &estimates
            [..estimates.partition_point(|estimate| estimate.least() <= enough + slack(station.space, enough))];
        let (mut is_clear, mut furthest) = (true, f64::NEG_INFINITY);
        for (place, contender) in contenders.iter().enumerate() {
            let overlaps = contender.least() <= furthest
                || contenders.get(place + 1).is_some_and(|next| next.least() <= contender.most());
            if contender.uncertainty > 0.0 && (overlaps || contender.most() >= nearest.cap) {
                schedule.poll(station, contender.device);
                is_clear = false;
            }
            furthest = furthest.max(contender.most());
        }
        if !is_clear {
            return false;
        }

        let count = contenders
            .iter()
            .take(nearest.k)
            .take_while(|contender| contender.measure <= station.space.measure_of(nearest.cap))
            .count();
        // Half of each gap between two neighbours' distances to the query goes to either.
        let edge = |place: usize| {
            estimates[place].most().midpoint(estimates.get(place + 1).map_or(reach, Estimate::least).min(reach))
        };
        let quarantine = if count == nearest.k { edge(count - 1).min(nearest.cap) } else { nearest.cap };
        let members: Vec<_> = (0..count)
            .map(|place| (estimates[place].device, if place + 1 < count { edge(place) } else { quarantine }))
            .collect();
        station.set_list(
            no,
            &nearest.query,
            members.iter().map(|&(device, _)| station.devices[device].id.clone()).collect(),
        );
        let widened = quarantine + slack(station.space, quarantine);
        self.quarantines.set(no, Some(Shape::Disc(Disc::new(station.space, nearest.center, widened, 0.0))));
        self.set_members(no, members);

        let Some(nearest) = self.queries.get_mut(&no) else { return true };
        nearest.quarantine = quarantine;
        for (place, estimate) in estimates.iter().enumerate() {
            let band = if place < count { nearest.band(place) } else { [widened, f64::INFINITY] };
            schedule.shrink(station, estimate.device, leeway(station.space, estimate.distance, band));
        }
        true
    }
}
