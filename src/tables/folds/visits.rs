//! Stays in the zones that stay as they are.

use crate::geometry::{Crossing, Level, Passage, Point, Polygon, Space};
use crate::model::{AGE, CompiledQuery, SPEED, Span, Time};
use crate::tables::collector::{Collector, OpenRow};
use crate::tables::outcome::Error;
use crate::tables::row::{End, NOBODY, Places, Start, UNDATED, elapsed, seconds};
use crate::tables::track::{Fix, Fold, Track};
use crate::tables::zones::Zones;

/// A zone that holds the object, or has it in its margin.
struct Near {
    zone: u32,
    level: Level,
    stay: Option<OpenRow>,
}

/// What depends on the time and the object, beside its position.
struct Moment<'a> {
    track: &'a Track,
    t: i64,
    /// The time of the object's last report.
    heard: i64,
}

/// Opens and closes stays. It is apart from the list of near zones, so that both can be changed at once.
struct Stays<'a> {
    zones: &'a Zones,
    space: Space,
    collector: Collector<'a>,
    /// Whether any zone has a filter or a window, and whether any of those can change between two reports.
    has_conditions: bool,
    has_timers: bool,
    /// The object's `@speed`. It is worked out only if a zone asks for it.
    needs_speed: bool,
    speed: Option<f64>,
    /// How a stay would begin now.
    start: Start,
}

pub(crate) struct VisitFold<'a> {
    stays: Stays<'a>,
    interpolates: bool,
    near: Vec<Near>,
    /// For each zone, its place in `near` or [`NOBODY`].
    places: Vec<u32>,
    /// How far the walk has come.
    now: i64,
    /// Each zone that is one plain polygon. To reach it through its query would take two more reads of memory.
    polygons: Vec<Option<&'a Polygon>>,
    /// Room to work in: the edges that a leg meets, and its passage through each of `near`.
    crossings: Vec<(u32, u32, Crossing)>,
    passages: Vec<Passage>,
}

fn has_window(query: &CompiledQuery) -> bool {
    query.timing().has_window() || query.timing().until != Time::NEVER
}

impl Stays<'_> {
    /// `Ok` if the object may be a member now, and else how its stay ends.
    fn admits(&self, zone: u32, Moment { track, t, heard }: &Moment) -> Result<(), End> {
        let query = &self.zones.queries[zone as usize];
        if !query.is_active_at(if *t == UNDATED { Time::NONE } else { Time::from_micros(*t) }) {
            return Err(End::Ended);
        }
        let age = || Span::from_micros(elapsed(*heard, *t));
        if query.filter().matches_object(&track.attrs, age, || self.speed) { Ok(()) } else { Err(End::Left) }
    }

    /// The next time at which [`admits`](Self::admits) may change its mind without a report.
    fn next_timer(&self, zone: u32, &Moment { t, heard, .. }: &Moment) -> i64 {
        let query = &self.zones.queries[zone as usize];
        let ages = query.filter().thresholds().filter(|(name, _)| *name == AGE);
        let due = ages.map(|(_, age)| heard.saturating_add((age * 1e6).ceil() as i64)).filter(|&due| due > t);
        due.fold(query.timing().window_at(Time::from_micros(t)).1.micros(), i64::min)
    }

    /// Begins or ends a stay, if the object's level or the zone's conditions call for that.
    #[inline(always)]
    fn settle(&mut self, near: &mut Near, moment: &Moment, at: impl FnOnce() -> Point) {
        let verdict = if self.has_conditions { self.admits(near.zone, moment) } else { Ok(()) };
        match (near.stay.is_some(), verdict, near.level) {
            (false, Ok(()), Level::In) => {
                near.stay = Some(OpenRow::new(moment.t, self.start, Places::at(at()), &moment.track.labels));
            }
            (true, Err(end), _) => self.close(near, moment.track, moment.t, end),
            (true, Ok(()), Level::Out) => self.close(near, moment.track, moment.t, End::Left),
            _ => {}
        }
    }

    fn close(&mut self, near: &mut Near, track: &Track, t: i64, end: End) {
        if let Some(mut stay) = near.stay.take() {
            self.collector.extend(&mut stay, t, 0.0, &track.labels);
            self.collector.add(stay, [near.zone, NOBODY, track.object], end);
        }
    }

    /// Lets time pass at one level, and fires the timers on the way. `at` gives the object's position at a time.
    #[inline(always)]
    fn pass(&mut self, near: &mut Near, mut moment: Moment, until: i64, metres: f64, at: impl Fn(i64) -> Point) {
        let whole = elapsed(moment.t, until);
        loop {
            let has_timers = self.has_timers && moment.heard != UNDATED;
            let next = if has_timers { self.next_timer(near.zone, &moment).min(until) } else { until };
            if let Some(stay) = &mut near.stay {
                let micros = elapsed(moment.t, next);
                let metres = if micros == whole { metres } else { metres * micros as f64 / whole as f64 };
                self.collector.extend(stay, next, metres, &moment.track.labels);
            }
            if next == until {
                return;
            }
            moment.t = next;
            let start = std::mem::replace(&mut self.start, Start::Entered);
            self.settle(near, &moment, || at(next));
            self.start = start;
        }
    }

    fn measure_speed(&mut self, [from, to]: [Fix; 2]) {
        if self.needs_speed && elapsed(from.t, to.t) > 0 {
            self.speed = Some(self.space.distance(from.at, to.at) / seconds(elapsed(from.t, to.t)));
        }
    }
}

impl<'a> VisitFold<'a> {
    pub fn new(zones: &'a Zones, space: Space, interpolates: bool, collector: Collector<'a>) -> VisitFold<'a> {
        let any_names = |name| zones.queries.iter().any(|query| query.filtered_names().any(|own| own == name));
        let has_timers = any_names(AGE) || zones.queries.iter().any(|query| has_window(query));
        let has_conditions = has_timers || zones.queries.iter().any(|query| !query.filter().is_empty());
        let (needs_speed, start) = (any_names(SPEED), Start::Entered);
        VisitFold {
            stays: Stays { zones, space, collector, has_conditions, has_timers, needs_speed, speed: None, start },
            interpolates,
            near: Vec::new(),
            places: vec![NOBODY; zones.queries.len()],
            now: UNDATED,
            polygons: zones.queries.iter().map(|query| query.fence()?.polygon()).collect(),
            crossings: Vec::new(),
            passages: Vec::new(),
        }
    }

    pub fn into_collector(self) -> Collector<'a> {
        self.stays.collector
    }

    /// Finds the level of a position in every zone.
    #[inline(always)]
    fn locate(&mut self, at: Point) {
        let VisitFold { stays: Stays { zones, .. }, near, places, polygons, .. } = self;
        for near in near.iter_mut() {
            near.level = Level::Out;
        }
        zones.fixed.visit_around(at, |zone| {
            let level = match polygons[zone as usize] {
                Some(polygon) => Level::of(polygon.contains(at)),
                None => zones.shape(zone).level(at),
            };
            if level != Level::Out {
                let place = place_of(zone, near, places);
                near[place].level = level;
            }
        });
    }

    /// Takes the report at the end of the leg, whose levels are known.
    #[inline(always)]
    fn take_report(&mut self, track: &Track) {
        let Fix { t, at } = track.leg[1];
        self.now = t;
        let mut has_left = false;
        for near in &mut self.near {
            self.stays.settle(near, &Moment { track, t, heard: t }, || at);
            if let Some(stay) = &mut near.stay {
                stay.fixes = stay.fixes.saturating_add(1);
            }
            has_left |= near.level == Level::Out;
        }
        if has_left {
            self.forget_far_zones();
        }
    }

    fn forget_far_zones(&mut self) {
        for place in (0..self.near.len()).rev() {
            if self.near[place].level == Level::Out {
                self.places[self.near.swap_remove(place).zone as usize] = NOBODY;
                if let Some(moved) = self.near.get(place) {
                    self.places[moved.zone as usize] = place as u32;
                }
            }
        }
    }

    /// Lets time pass with the object where it last reported.
    #[inline(always)]
    fn hold(&mut self, track: &Track, last: Fix, until: i64) {
        if self.stays.has_timers || self.stays.collector.splits_rows {
            for near in &mut self.near {
                self.stays.pass(near, Moment { track, t: self.now, heard: last.t }, until, 0.0, |_| last.at);
            }
        }
        self.now = until;
    }

    /// Makes each zone near whose level may change along a line, and cuts the line where it may.
    #[inline(always)]
    fn cut(&mut self, line: [Point; 2]) {
        let VisitFold { stays: Stays { zones, space, .. }, near, places, crossings, passages, .. } = self;
        let mut place_passage = |zone: u32, passages: &mut Vec<Passage>| {
            let place = place_of(zone, near, places);
            if passages.len() <= place {
                passages.resize_with(place + 1, Passage::default);
            }
            place
        };
        let mut index = &zones.fixed;
        if let Some((edges, of_curved)) = &zones.edges
            && space.way_between(line[0], line[1]).1.is_none()
            && edges.find_crossings(line, crossings)
        {
            for &(_, zone, crossing) in &*crossings {
                let place = place_passage(zone, passages);
                passages[place].cut_at(crossing);
            }
            index = of_curved;
        }
        index.visit_along(line, |zone| {
            let place = place_passage(zone, passages);
            if passages[place].is_uncut() {
                passages[place].cut_by(zones.shape(zone), *space, line);
            }
        });
    }

    /// Follows the straight line between two places.
    fn glide(&mut self, track: &Track, way @ [from, to]: [Fix; 2]) {
        let line = [from.at, to.at];
        self.cut(line);
        let VisitFold { stays, near, passages, .. } = self;
        let (space, start) = (stays.space, stays.start);
        let length = std::cell::LazyCell::new(|| space.distance(from.at, to.at));
        let time_at = |share: f64| from.t + (share * elapsed(from.t, to.t) as f64 + 0.5) as i64;
        for (place, near) in near.iter_mut().enumerate() {
            let (whole, mut passage) = ([(1.0, near.level)], passages.get_mut(place).filter(|it| !it.is_uncut()));
            if let Some(passage) = &mut passage {
                passage.settle(stays.zones.shape(near.zone), space, line, near.level);
            }
            let mut low = 0.0;
            stays.start = start;
            for &(high, level) in passage.as_ref().map_or(&whole[..], |passage| &passage.parts) {
                near.level = level;
                if level != Level::Out || near.stay.is_some() {
                    let moment = Moment { track, t: time_at(low), heard: track.leg[0].t };
                    stays.settle(near, &moment, || space.along(line, low));
                    if level != Level::Out {
                        let until = if high == 1.0 { to.t } else { time_at(high) };
                        stays.pass(near, moment, until, (high - low) * *length, |t| Fix::on(way, t, space).at);
                    }
                }
                (low, stays.start) = (high, Start::Entered);
            }
            passage.into_iter().for_each(Passage::clear);
        }
        self.stays.start = Start::Entered;
        self.now = to.t;
    }
}

/// A zone's place among the near ones. It is added if it is not there.
#[inline(always)]
fn place_of(zone: u32, near: &mut Vec<Near>, places: &mut [u32]) -> usize {
    if places[zone as usize] == NOBODY {
        places[zone as usize] = near.len() as u32;
        near.push(Near { zone, level: Level::Out, stay: None });
    }
    places[zone as usize] as usize
}

impl Fold for VisitFold<'_> {
    fn begin(&mut self, track: &Track, start: Start) {
        (self.stays.start, self.stays.speed) = (start, None);
        self.locate(track.leg[1].at);
        self.take_report(track);
        // A stay that only the first leg shows, as by its speed, was not seen to begin either.
        if !self.interpolates {
            self.stays.start = Start::Entered;
        }
    }

    #[inline(always)]
    fn travel(&mut self, track: &Track, way: [Fix; 2]) {
        if self.interpolates {
            self.stays.measure_speed(track.leg);
            self.glide(track, way);
        } else {
            self.hold(track, track.leg[0], way[1].t);
        }
    }

    #[inline(always)]
    fn arrive(&mut self, track: &Track) {
        if !self.interpolates {
            self.stays.measure_speed(track.leg);
            self.locate(track.leg[1].at);
        }
        self.take_report(track);
    }

    fn change(&mut self, track: &Track, t: i64) {
        let [from, to] = track.leg;
        let last = if t < to.t { from } else { to };
        let at = if self.interpolates && t < to.t { Fix::on(track.leg, t, self.stays.space).at } else { last.at };
        for near in &mut self.near {
            self.stays.settle(near, &Moment { track, t, heard: last.t }, || at);
        }
    }

    fn linger(&mut self, track: &Track, until: i64) {
        self.stays.start = Start::Entered;
        self.hold(track, track.leg[1], until);
    }

    fn end(&mut self, track: &Track, t: i64, end: End) {
        for mut near in self.near.drain(..) {
            self.stays.close(&mut near, track, t, end);
            self.places[near.zone as usize] = NOBODY;
        }
    }

    fn check(&mut self) -> Result<(), Error> {
        self.stays.collector.check()
    }
}
