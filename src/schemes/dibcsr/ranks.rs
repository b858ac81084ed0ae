//! Ordered nearest queries. Each member has a band of distances to itself, and everyone else stays outside the
//! quarantine region. While all keep to that, the list stands.

use super::watchlist::Watchlist;
use crate::dssp::{QueryChange, QueryNo};
use crate::geometry::{Disc, Point, Shape, Space};
use crate::model::{CompiledQuery, Form};
use crate::schemes::station::{Desk, DeviceNo, Fences, PerDevice};
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::{mem, sync::Arc};

struct Rank {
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
    doubt: f64,
}

impl Estimate {
    fn least(&self) -> f64 {
        self.distance - self.doubt
    }

    fn most(&self) -> f64 {
        self.distance + self.doubt
    }
}

/// How far a device at `distance` may move and stay between two others, whatever the rounding.
fn leeway(space: Space, distance: f64, [inner, outer]: [f64; 2]) -> f64 {
    ((distance - inner).min(outer - distance) - slack(space, distance)).max(0.0)
}

fn slack(space: Space, distance: f64) -> f64 {
    1e-7 * distance + if space == Space::Geo { 1e-6 } else { 1e-150 }
}

pub(super) struct Ranks {
    ranks: BTreeMap<QueryNo, Rank>,
    quarantines: Fences,
    /// The lists that each device is in.
    listed: PerDevice<SmallVec<[QueryNo; 2]>>,
    /// The queries whose list may no longer stand, and whether anything has been learnt since they were looked at.
    upset: BTreeSet<QueryNo>,
    has_news: bool,
}

impl Rank {
    fn band(&self, place: usize) -> [f64; 2] {
        [place.checked_sub(1).map_or(f64::NEG_INFINITY, |before| self.members[before].1), self.members[place].1]
    }
}

impl Ranks {
    pub fn new(space: Space) -> Ranks {
        let (ranks, listed, upset) = Default::default();
        Ranks { ranks, quarantines: Fences::new(space), listed, upset, has_news: false }
    }

    pub fn is_empty(&self) -> bool {
        self.ranks.is_empty()
    }

    pub fn change(&mut self, desk: &mut Desk, QueryChange { no, new, .. }: &QueryChange) {
        self.set_members(*no, Vec::new());
        self.quarantines.set(*no, None);
        self.upset.remove(no);
        let old = self.ranks.remove(no);
        match new.as_ref().and_then(|query| Some((query, query.center(desk.space)?, &query.form))) {
            Some((query, center, &Form::Nearest { k, radius })) => {
                let quarantine = old.map_or(0.0, |old| old.quarantine);
                self.ranks.insert(
                    *no,
                    Rank { query: query.clone(), center, k, cap: radius, members: Vec::new(), quarantine },
                );
                self.upset.insert(*no);
                self.has_news = true;
            }
            _ => old.into_iter().for_each(|old| desk.set_list(*no, &old.query, Vec::new())),
        }
    }

    fn set_members(&mut self, no: QueryNo, members: Vec<(DeviceNo, f64)>) {
        let Some(rank) = self.ranks.get_mut(&no) else { return };
        for (device, _) in mem::replace(&mut rank.members, members) {
            self.listed.slot(device).iter_mut().for_each(|lists| lists.retain(|other| *other != no));
        }
        rank.members.iter().for_each(|&(device, _)| self.listed.slot(device).get_or_insert_default().push(no));
    }

    /// Notes the lists that a device's new position upsets, and gives its safe radius, up to `limit`.
    pub fn hear(&mut self, desk: &Desk, device: DeviceNo, mut limit: f64) -> f64 {
        let (at, lists) = (desk.devices[device].at, self.listed.get(device).map_or(&[][..], |lists| lists));
        self.has_news = true;
        for no in lists {
            let rank = &self.ranks[no];
            let place = rank.members.iter().position(|(member, _)| *member == device).expect("the two lists agree");
            let leeway = leeway(desk.space, desk.space.distance(rank.center, at), rank.band(place));
            self.upset.extend((leeway == 0.0).then_some(no));
            limit = if leeway > 0.0 { limit.min(leeway) } else { limit };
        }
        self.upset.extend(self.quarantines.holding(at).filter(|no| !lists.contains(no)));
        // A list that is upset sets its devices' radii when it is worked out again.
        self.quarantines.clearance(at, limit, |no| lists.contains(&no) || self.upset.contains(&no))
    }

    pub fn remove(&mut self, device: DeviceNo) {
        for no in self.listed.slot(device).take().into_iter().flatten() {
            self.set_members(no, Vec::new());
            self.upset.insert(no);
        }
        self.has_news = true;
    }

    pub fn settle(&mut self, desk: &mut Desk, watchlist: &mut Watchlist) {
        if mem::take(&mut self.has_news) || !desk.overdue.is_empty() {
            let upset = mem::take(&mut self.upset);
            self.upset = upset.into_iter().filter(|&no| !self.work_out(desk, watchlist, no)).collect();
            watchlist.poll_the_due(desk);
        }
    }

    /// All devices that may be within some reach, sorted by their least distance; that reach; and a distance
    /// within it that surely holds the whole list.
    fn gather(rank: &Rank, desk: &Desk, watchlist: &Watchlist) -> (Vec<Estimate>, f64, f64) {
        let mut reach =
            if (1e-9..f64::MAX).contains(&rank.quarantine) { rank.quarantine * 1.25 } else { desk.max_speed.max(1e-9) };
        loop {
            let (devices, is_all) = watchlist.near(&Disc::new(desk.space, rank.center, reach, 0.0).bounds());
            let estimate = |device: DeviceNo| {
                let measure = desk.space.measure(rank.center, desk.devices[device].at);
                let (distance, doubt) = (desk.space.distance_of(measure), watchlist.doubt(desk, device));
                Estimate {
                    device,
                    measure,
                    distance,
                    doubt: if doubt > 0.0 { doubt + slack(desk.space, distance) } else { 0.0 },
                }
            };
            let mut estimates: Vec<Estimate> = devices.into_iter().map(estimate).collect();
            let kth = (estimates.len() >= rank.k)
                .then(|| estimates.select_nth_unstable_by(rank.k - 1, |a, b| a.most().total_cmp(&b.most())).1.most());
            let enough = kth.unwrap_or(f64::INFINITY).min(rank.cap);
            if is_all || enough < reach {
                let name = |estimate: &Estimate| &desk.devices[estimate.device].id;
                estimates.sort_unstable_by(|a, b| {
                    a.least().total_cmp(&b.least()).then(a.measure.total_cmp(&b.measure)).then(name(a).cmp(name(b)))
                });
                return (estimates, if is_all { f64::INFINITY } else { reach }, enough);
            }
            reach *= 2.0;
        }
    }

    /// False if it must wait for polls.
    fn work_out(&mut self, desk: &mut Desk, watchlist: &mut Watchlist, no: QueryNo) -> bool {
        let rank = &self.ranks[&no];
        let (estimates, reach, enough) = Ranks::gather(rank, desk, watchlist);
        let rivals =
            &estimates[..estimates.partition_point(|estimate| estimate.least() <= enough + slack(desk.space, enough))];
        let (mut is_clear, mut furthest) = (true, f64::NEG_INFINITY);
        for (place, rival) in rivals.iter().enumerate() {
            let overlaps =
                rival.least() <= furthest || rivals.get(place + 1).is_some_and(|next| next.least() <= rival.most());
            if rival.doubt > 0.0 && (overlaps || rival.most() >= rank.cap) {
                watchlist.poll(desk, rival.device);
                is_clear = false;
            }
            furthest = furthest.max(rival.most());
        }
        if !is_clear {
            return false;
        }

        let count =
            rivals.iter().take(rank.k).take_while(|rival| rival.measure <= desk.space.measure_of(rank.cap)).count();
        // Half of each gap between two neighbours' distances to the query goes to either.
        let edge = |place: usize| {
            estimates[place].most().midpoint(estimates.get(place + 1).map_or(reach, Estimate::least).min(reach))
        };
        let quarantine = if count == rank.k { edge(count - 1).min(rank.cap) } else { rank.cap };
        let members: Vec<_> = (0..count)
            .map(|place| (estimates[place].device, if place + 1 < count { edge(place) } else { quarantine }))
            .collect();
        desk.set_list(no, &rank.query, members.iter().map(|&(device, _)| desk.devices[device].id.clone()).collect());
        let widened = quarantine + slack(desk.space, quarantine);
        self.quarantines.set(no, Some(Shape::Disc(Disc::new(desk.space, rank.center, widened, 0.0))));
        self.set_members(no, members);

        let Some(rank) = self.ranks.get_mut(&no) else { return true };
        rank.quarantine = quarantine;
        for (place, estimate) in estimates.iter().enumerate() {
            let band = if place < count { rank.band(place) } else { [widened, f64::INFINITY] };
            watchlist.shrink(desk, estimate.device, leeway(desk.space, estimate.distance, band));
        }
        true
    }
}
