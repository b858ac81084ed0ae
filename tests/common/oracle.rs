//! Works out every answer from nothing after every step and at every timer, and takes the events from the differences.

use super::event::{Fact, Kind, Micros, Point, Reason};
use super::rules::{self, Attrs, id, is_usable, matches, op, time};
use super::shapes::{EdgedShape, any_of, distance, is_near_edge, remoteness, remoteness_of, way_between, wrapped};
use super::windows::{has_window, is_open, next_edge};
use rangewatch::Space;
use serde::Deserialize;
use serde_json::Value as Json;
use std::collections::{BTreeMap, BTreeSet};

const TOMBSTONE_LIFE: Micros = 3_600_000_000;

/// `None` lies before every time.
type Moment = Option<Micros>;
/// A query, and its focal object if it is an `each` query.
pub type AnswerKey = (String, Option<String>);

/// An event, with every position that it may carry: none for a dwell or a nearest.
#[derive(Clone, Debug)]
pub struct Expected {
    pub fact: Fact,
    pub places: Vec<Point>,
    /// Its `meta` and its `attrs`. One that it lacks is null.
    pub extras: [Json; 2],
}

#[derive(Clone, Debug)]
pub struct Step {
    /// The indices of its records in the input.
    pub records: Vec<usize>,
    /// The events of each moment before it at which timers were due, and then its own.
    pub moments: Vec<Vec<Expected>>,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub steps: Vec<Step>,
    pub positions: usize,
    pub stale: usize,
    /// The indices of the bad records.
    pub rejected: Vec<usize>,
    /// The indices of the queries whose margin or radius met a position or a line that an engine may judge either way.
    pub doubtful: BTreeSet<usize>,
    /// The answers at the end: by id for a range query, and nearest first otherwise.
    pub answers: BTreeMap<AnswerKey, Vec<String>>,
}

impl Outcome {
    pub fn moments(&self) -> impl Iterator<Item = &Vec<Expected>> {
        self.steps.iter().flat_map(|step| &step.moments)
    }

    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.moments().flatten().map(|event| &event.fact)
    }
}

pub fn evaluate(records: &[Json], space: Space, ttl: Option<Micros>) -> Outcome {
    let (usable, rejected): (Vec<usize>, _) = (0..records.len()).partition(|&index| is_usable(space, &records[index]));
    let shared_time = |index: usize| time(&records[index]["t"]).filter(|_| op(&records[index]) != "tick");
    let mut world =
        World { space, ttl, records, outcome: Outcome { rejected, ..Outcome::default() }, ..World::default() };
    for step in usable.chunk_by(|&one, &next| shared_time(one).is_some() && shared_time(one) == shared_time(next)) {
        world.step(step);
    }
    let members =
        |stays: BTreeMap<String, Stay>| stays.into_iter().filter(|(_, it)| it.is_member).map(|it| it.0).collect();
    let ranges = world.answers.ranges.into_iter().map(|(key, stays)| (key, members(stays)));
    Outcome { answers: ranges.chain(world.answers.rankings).collect(), ..world.outcome }
}

#[derive(Clone, Default)]
struct Object {
    at: Point,
    /// The time of its last dated report.
    t: Moment,
    /// Its own time, now and at its last report.
    now: Moment,
    heard: Moment,
    speed: Option<f64>,
    attrs: Attrs,
    /// When a `set` last wrote each attribute.
    set_at: BTreeMap<String, Moment>,
}

impl Object {
    fn matches(&self, filter: &Json) -> bool {
        if filter["@age"].is_null() && filter["@speed"].is_null() {
            return matches(filter, &self.attrs);
        }
        let age = self.now.map_or(0.0, |now| self.heard.map_or(1e300, |heard| (now - heard) as f64 / 1e6));
        let mut attrs = self.attrs.clone();
        attrs.insert("@age".into(), age.into());
        attrs.extend(self.speed.map(|speed| ("@speed".into(), speed.into())));
        matches(filter, &attrs)
    }
}

struct Query<'a> {
    index: usize,
    json: &'a Json,
    edged_shape: Option<EdgedShape>,
}

fn is_fence(query: &Json) -> bool {
    ["k", "follow", "each"].iter().all(|key| query[key].is_null())
}

/// What a fence's stays go by. When it changes, the window is worked out anew for each object.
fn timing(query: &Json) -> [&Json; 6] {
    ["dwell", "timed", "from", "until", "schedule", "timezone"].map(|key| &query[key])
}

#[derive(Clone, Copy, Default)]
enum Timer {
    #[default]
    Off,
    Since(Moment),
    Rung,
}

/// An object that is in the shape of a query, or is held by its margin.
#[derive(Clone, Copy, Default)]
struct Stay {
    /// It is none while the window of a fence is closed for it.
    is_member: bool,
    is_in_fence: bool,
    timer: Timer,
    /// In a timed query, when it entered.
    entered: Option<Moment>,
    /// In a fence with a window: the latest own time that it has had there, and since when the window is as it is then.
    latest: Moment,
    window_since: Moment,
}

/// Only live answers have an entry.
#[derive(Clone, Default)]
struct Answers {
    ranges: BTreeMap<AnswerKey, BTreeMap<String, Stay>>,
    rankings: BTreeMap<AnswerKey, Vec<String>>,
}

impl Answers {
    fn member(&self, key: &AnswerKey, name: &str) -> Option<&Stay> {
        self.ranges.get(key)?.get(name).filter(|stay| stay.is_member)
    }
}

/// A way from one position to the next, with the object as it was at the end.
struct Line {
    from: Point,
    object: Object,
    /// Its own time when the step began, if that was not before the time of the line.
    began: Moment,
}

/// What a step did to one object.
#[derive(Default)]
struct Trail {
    start: Option<Point>,
    reports: Vec<Point>,
    lines: Vec<Line>,
    /// Why it went, and how it was then.
    gone: Option<(Reason, Object)>,
}

/// Which answers a moment brings up to date.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    /// A late report is taking its object forward, which is nothing to the queries that go by the clock.
    Fences,
    /// A nearest list waits for the next step, or the next moment at which a query begins or ends.
    Ranges,
    All,
}

#[derive(Default)]
struct World<'a> {
    space: Space,
    ttl: Option<Micros>,
    records: &'a [Json],
    clock: Moment,
    /// The earliest `from` or `until` that was given before the clock started.
    first_edge: Moment,
    objects: BTreeMap<String, Object>,
    /// The time of each removal, and the clock then.
    tombstones: BTreeMap<String, (Moment, Moment)>,
    queries: BTreeMap<String, Query<'a>>,
    /// Each query as it was when it was last active.
    definitions: BTreeMap<String, &'a Json>,
    answers: Answers,
    trails: BTreeMap<String, Trail>,
    /// The queries that the step registered or replaced, and those of them that it gave another timing.
    registered: BTreeSet<String>,
    retimed: BTreeSet<String>,
    outcome: Outcome,
}

fn has_passed(now: Moment, since: Moment, span: Micros) -> bool {
    now.is_some_and(|now| since.is_none_or(|since| now - since >= span))
}

impl World<'_> {
    fn step(&mut self, indices: &[usize]) {
        let t = time(&self.records[indices[0]]["t"]);
        let (clock, mut moments) = (self.clock.max(t), Vec::new());
        while let Some((due, scope)) = self.next_on_the_clock().filter(|(due, _)| Some(*due) < clock) {
            self.set_clock(Some(due));
            moments.push(self.end_moment(scope));
        }

        let began: BTreeMap<String, Moment> = self.objects.iter().map(|(name, it)| (name.clone(), it.now)).collect();
        let reporters =
            indices.iter().map(|&index| &self.records[index]).filter(|it| ["position", "remove"].contains(&op(it)));
        let reporters: BTreeSet<String> = reporters.map(|record| id(&record["id"])).collect();
        loop {
            let dues = reporters.iter().filter_map(|name| Some((name, self.next_in_own_time(name)?)));
            let dues: Vec<(&String, Micros)> = dues.filter(|(_, due)| Some(*due) < t).collect();
            let Some(first) = dues.iter().map(|(_, due)| *due).min() else { break };
            for (name, due) in dues.into_iter().filter(|(_, due)| *due == first) {
                self.objects.get_mut(name).unwrap().now = Some(due);
            }
            moments.push(self.end_moment(Scope::Fences));
        }
        // Those that have caught up get the time of the step from their records.
        self.set_clock(clock);
        for &index in indices {
            self.apply(index, &began);
        }
        moments.push(self.end_moment(Scope::All));
        self.outcome.steps.push(Step { records: indices.to_vec(), moments });
    }

    fn set_clock(&mut self, clock: Moment) {
        for object in self.objects.values_mut() {
            let passed = clock.zip(self.clock).map(|(clock, before)| clock - before);
            object.now = object.now.zip(passed).map(|(now, passed)| now + passed).or(clock);
        }
        self.clock = clock;
        self.tombstones.retain(|_, (_, buried)| !has_passed(clock, *buried, TOMBSTONE_LIFE));
    }

    /// The next moment of an object's own time at which something is due for it.
    fn next_in_own_time(&self, name: &str) -> Option<Micros> {
        let object = self.objects.get(name)?;
        let (now, mut dues) = (object.now?, Vec::new());
        let filters = self.queries.values().flat_map(|query| [&query.json["where"], &query.json["each"]]);
        let ages = filters.flat_map(|filter| ["lt", "gte"].map(|key| time(&filter["@age"][key]))).flatten();
        dues.extend(ages.chain(self.ttl).filter_map(|age| Some(object.heard? + age)));
        for (id, query) in self.queries.iter().filter(|(_, query)| is_fence(query.json)) {
            if let Some(stay) = self.answers.ranges.get(&(id.clone(), None)).and_then(|stays| stays.get(name)) {
                dues.extend(stay.dwell_due(query.json));
                dues.extend(
                    next_edge(query.json, stay.latest.unwrap_or(now).max(now)).filter(|_| has_window(query.json)),
                );
            }
        }
        dues.into_iter().filter(|&due| due > now).min()
    }

    fn next_on_the_clock(&self) -> Option<(Micros, Scope)> {
        let Some(clock) = self.clock else { return self.first_edge.map(|edge| (edge, Scope::All)) };
        let of_object = |(name, object): (&String, &Object)| Some(self.next_in_own_time(name)? + clock - object.now?);
        let mut timers: Vec<Micros> = self.objects.iter().filter_map(of_object).collect();
        for ((query, _), stays) in self.answers.ranges.iter().filter(|(key, _)| !is_fence(self.definitions[&key.0])) {
            timers.extend(stays.values().filter_map(|stay| stay.dwell_due(self.definitions[query])));
        }
        let mut edges = Vec::new();
        for Query { json, .. } in self.queries.values() {
            edges.extend(time(&json["until"]));
            if !is_fence(json) {
                edges
                    .extend(next_edge(json, clock).into_iter().chain(time(&json["from"]).filter(|&from| from > clock)));
            }
        }
        let due = timers.iter().chain(&edges).copied().min()?;
        Some((due, if edges.contains(&due) { Scope::All } else { Scope::Ranges }))
    }

    fn end_moment(&mut self, scope: Scope) -> Vec<Expected> {
        let clock = self.clock;
        self.queries.retain(|_, query| time(&query.json["until"]).is_none_or(|until| clock < Some(until)));
        if clock.is_none() {
            let edges =
                self.queries.values().filter_map(|query| time(&query.json["from"]).or(time(&query.json["until"])));
            self.first_edge = edges.chain(self.first_edge).min();
        }
        let is_silent = |_: &String, it: &mut Object| self.ttl.is_some_and(|ttl| has_passed(it.now, it.heard, ttl));
        for (name, object) in self.objects.extract_if(.., is_silent) {
            let trail = self.trails.entry(name).or_insert(Trail { start: Some(object.at), ..Trail::default() });
            trail.gone = Some((Reason::Expired, object));
        }

        let answers = self.answer_all(scope);
        let mut events = self.differences(&answers);
        events.extend(self.crossings(&answers));
        self.answers = answers;
        if scope != Scope::Fences {
            self.trails.clear();
            self.registered.clear();
            self.retimed.clear();
        }
        events
    }

    /// An object as it is, or as it was when it went.
    fn object(&self, name: &str) -> &Object {
        self.objects.get(name).unwrap_or_else(|| &self.trails[name].gone.as_ref().unwrap().1)
    }

    fn time_in(&self, query: &Json, object: &Object) -> Moment {
        if is_fence(query) { object.now } else { self.clock }
    }

    fn expected(&self, fact: Fact, places: Vec<Point>) -> Expected {
        let query = self.definitions[&fact.query];
        let attrs = query["attrs"].as_array().zip(fact.object.as_ref()).map(|(names, object)| {
            let all = self.object(object).attrs.clone();
            all.into_iter().filter(|(name, _)| names.iter().any(|wanted| wanted == name)).collect::<Json>()
        });
        Expected { fact, places, extras: [query["meta"].clone(), attrs.unwrap_or_default()] }
    }

    fn apply(&mut self, index: usize, began: &BTreeMap<String, Moment>) {
        let json = &self.records[index];
        let name = id(&json["id"]);
        match op(json) {
            "tick" => {}
            "set" => {
                if let Some(object) = self.objects.get_mut(&name) {
                    let changes = json["attrs"].as_object().cloned().unwrap();
                    object.set_at.extend(changes.keys().map(|key| (key.clone(), time(&json["t"]).or(object.now))));
                    object.attrs.extend(changes);
                    object.attrs.retain(|_, value| !value.is_null());
                    let trail = self.trails.entry(name).or_insert(Trail { start: Some(object.at), ..Trail::default() });
                    trail.reports.push(object.at);
                }
            }
            "cancel" => drop(self.queries.remove(&name)),
            "query" => {
                self.registered.insert(name.clone());
                self.queries.insert(name, Query { index, json, edged_shape: EdgedShape::of(self.space, json) });
            }
            _ => self.report(began.get(&name).copied().flatten(), name, json),
        }
    }

    fn report(&mut self, began: Moment, name: String, record: &Json) {
        let known = self.objects.get(&name);
        let last = known.map_or_else(|| self.tombstones.get(&name).and_then(|(t, _)| *t), |object| object.t);
        let t = time(&record["t"]);
        if t.or(last) < last {
            self.outcome.stale += 1;
            return;
        }
        if known.is_none() && op(record) == "remove" {
            return;
        }
        let before = self.objects.remove(&name);
        let start = before.as_ref().map(|object| object.at);
        let trail = self.trails.entry(name.clone()).or_insert(Trail { start, ..Trail::default() });
        let mut object = before.unwrap_or(Object { now: self.clock, ..Object::default() });
        object.now = t.or(object.now);
        if op(record) == "remove" {
            trail.gone = Some((Reason::Removed, object));
            self.tombstones.insert(name, (t.or(self.clock), self.clock));
            return;
        }
        let at = wrapped(self.space, rules::position(self.space, record).unwrap());
        if let Some((t, heard)) = t.zip(object.heard).filter(|(t, heard)| t > heard) {
            object.speed = Some(distance(self.space, object.at, at) / ((t - heard) as f64 / 1e6));
        }
        (object.at, object.t, object.heard) = (at, t.or(last), object.now);
        let changes = record["attrs"].as_object().cloned().unwrap_or_default().into_iter();
        object.attrs.extend(changes.filter(|(key, _)| object.set_at.get(key).is_none_or(|&set| object.heard >= set)));
        object.attrs.retain(|_, value| !value.is_null());
        trail.reports.push(at);
        let began = began.max(object.now.map(|now| now - 1)).min(object.now);
        trail.lines.extend(start.map(|from| Line { from, object: object.clone(), began }));
        self.tombstones.remove(&name);
        self.objects.insert(name, object);
        self.outcome.positions += 1;
    }

    fn answer_all(&mut self, scope: Scope) -> Answers {
        let (mut answers, space) = (Answers::default(), self.space);
        if scope < Scope::All {
            answers.rankings = self.answers.rankings.clone();
        }
        if scope == Scope::Fences {
            answers.ranges = self.answers.ranges.clone();
        }
        let matching = |filter: &Json| -> Vec<(&String, &Object)> {
            self.objects.iter().filter(|(_, object)| object.matches(filter)).collect()
        };
        for (name, query) in self.queries.iter().filter(|(_, it)| is_fence(it.json) || is_open(it.json, self.clock)) {
            let json = query.json;
            if scope < Scope::All && !json["k"].is_null() || scope == Scope::Fences && !is_fence(json) {
                continue;
            }
            let old = self.definitions.insert(name.clone(), json);
            let is_retimed = old.is_some_and(|old| timing(old) != timing(json) || !is_fence(old));
            self.retimed.extend(is_retimed.then(|| name.clone()));
            let centres: Vec<(Option<&String>, Point)> = match (json.get("each"), json.get("follow")) {
                (Some(focals), _) => matching(focals).into_iter().map(|(focal, it)| (Some(focal), it.at)).collect(),
                (_, Some(focal)) => {
                    self.objects.get_key_value(&id(focal)).map(|(focal, it)| (Some(focal), it.at)).into_iter().collect()
                }
                _ => vec![(None, wrapped(space, Point::deserialize(&json["center"]).unwrap_or_default()))],
            };
            let candidates = matching(&json["where"]);
            let radius = json["radius"].as_f64().unwrap_or(f64::INFINITY);

            for (focal, centre) in centres {
                let key = (name.clone(), json.get("each").and(focal).cloned());
                let others = candidates.iter().copied().filter(|&(other, _)| Some(other) != focal);
                if let Some(k) = json["k"].as_u64() {
                    let mut ranked: Vec<_> =
                        others.map(|(other, it)| (remoteness(space, centre, it.at), other)).collect();
                    ranked.retain(|(gap, _)| *gap <= remoteness_of(space, radius));
                    ranked.sort_by(|one, other| one.partial_cmp(other).unwrap());
                    let nearest = ranked.into_iter().take(k as usize).map(|(_, other)| other.clone());
                    answers.rankings.insert(key, nearest.collect());
                    continue;
                }
                let (before, mut stays) = (self.answers.ranges.get(&key), BTreeMap::new());
                for (other, object @ &Object { at, .. }) in others {
                    let old = before.and_then(|stays| stays.get(other)).copied();
                    let stay = Stay::after(old, json, self.time_in(json, object), is_retimed);
                    let is_held = old.is_some_and(|old| old.is_member && (stay.is_member || !old.is_in_fence));
                    let margin = json["margin"].as_f64().filter(|_| is_held).unwrap_or(0.0);
                    let belongs = match &query.edged_shape {
                        None => Some(remoteness(space, centre, at) <= remoteness_of(space, radius + margin)),
                        Some(edged_shape) if edged_shape.holds(at) => Some(true),
                        Some(edged_shape) if json.get("radius").is_some() => edged_shape.is_near(at, radius + margin),
                        Some(edged_shape) if margin > 0.0 => edged_shape.is_near(at, margin),
                        Some(_) => Some(false),
                    };
                    if belongs.is_none() {
                        self.outcome.doubtful.insert(query.index);
                    }
                    if belongs == Some(true) {
                        stays.insert(other.clone(), stay);
                    }
                }
                answers.ranges.insert(key, stays);
            }
        }
        answers
    }

    fn differences(&self, now: &Answers) -> Vec<Expected> {
        let (before, mut events) = (&self.answers, Vec::new());
        let fact = |kind, t, (query, focal): &AnswerKey, object: Option<&String>| {
            let (query, focal, object) = (query.clone(), focal.clone(), object.cloned());
            Fact { t, kind, query, focal, object, reason: None, since: None, seen: None, objects: None }
        };
        for (key, stays) in &before.ranges {
            let query = self.definitions[&key.0];
            for (name, stay) in stays.iter().filter(|(name, stay)| stay.is_member && now.member(key, name).is_none()) {
                // A query that is replaced by one of another form dates the exits of those who are not in the new one.
                let is_in_fence = now.ranges.get(key).and_then(|stays| stays.get(name)).unwrap_or(stay).is_in_fence;
                let t = if is_in_fence { self.object(name).now } else { self.clock };
                let last = Stay::after(Some(*stay), query, t, self.retimed.contains(&key.0));
                let gone = self.trails.get(name).and_then(|trail| trail.gone.as_ref());
                let gone = gone.filter(|_| !self.objects.contains_key(name)).map(|(reason, _)| *reason);
                let reason = if now.ranges.contains_key(key) && last.is_member { gone } else { Some(Reason::Ended) };
                let since = stay.entered.flatten();
                let fact =
                    Fact { reason, since, ..fact(Kind::Exit, t.max(since).max(last.window_since), key, Some(name)) };
                events.push(self.expected(fact, self.places(key, name, now)));
            }
        }
        for (key, stays) in &now.ranges {
            for (name, stay) in stays.iter().filter(|(_, stay)| stay.is_member) {
                let (was, object) = (before.member(key, name), self.object(name));
                let t = self.time_in(self.definitions[&key.0], object);
                if was.is_none() {
                    events.push(self.expected(fact(Kind::Enter, t, key, Some(name)), self.places(key, name, now)));
                }
                if let (Some(Timer::Since(since)), Timer::Rung) = (was.map(|was| was.timer), stay.timer) {
                    let dwell = Fact { since, seen: object.heard, ..fact(Kind::Dwell, t, key, Some(name)) };
                    events.push(self.expected(dwell, vec![]));
                }
            }
        }
        for key in before.rankings.keys().chain(now.rankings.keys()).collect::<BTreeSet<_>>() {
            let [was, is] = [before, now].map(|answers| answers.rankings.get(key).cloned().unwrap_or_default());
            if was != is {
                events.push(
                    self.expected(Fact { objects: Some(is), ..fact(Kind::Nearest, self.clock, key, None) }, vec![]),
                );
            }
        }
        events
    }

    fn crossings(&mut self, now: &Answers) -> Vec<Expected> {
        let (mut events, space) = (Vec::new(), self.space);
        for (name, query) in self.queries.iter().filter(|(_, query)| query.json["cross"] == true) {
            let (key, json) = ((name.clone(), None), query.json);
            let radius = json["radius"].as_f64().unwrap_or(0.0);
            let touches = |&Line { from, object: Object { at: to, .. }, .. }: &Line| match &query.edged_shape {
                Some(edged_shape) => edged_shape.is_touched(from, to, radius),
                None => {
                    let centre = wrapped(space, Point::deserialize(&json["center"]).unwrap());
                    let is_inside = |at| remoteness(space, centre, at) <= remoteness_of(space, radius);
                    if is_inside(from) || is_inside(to) {
                        return Some(true);
                    }
                    is_near_edge(space, centre, way_between(space, from, to), radius)
                }
            };
            let counts = |line: &&Line| {
                line.object.matches(&json["where"]) && is_open(json, line.began) && is_open(json, line.object.now)
            };
            for (object, trail) in self.trails.iter().filter(|_| !self.registered.contains(name)) {
                // One that waits in the shape for the window to open again does not pass through either.
                let is_there = |answers: &Answers| answers.ranges.get(&key).is_some_and(|it| it.contains_key(object));
                if self.answers.member(&key, object).is_some() || is_there(now) {
                    continue;
                }
                match any_of(trail.lines.iter().filter(counts).map(touches)) {
                    Some(true) => {
                        let fact = Fact {
                            t: trail.lines[0].object.now,
                            kind: Kind::Cross,
                            query: name.clone(),
                            focal: None,
                            object: Some(object.clone()),
                            reason: None,
                            since: None,
                            seen: None,
                            objects: None,
                        };
                        events.push(self.expected(fact, trail.reports.clone()));
                    }
                    Some(false) => {}
                    None => drop(self.outcome.doubtful.insert(query.index)),
                }
            }
        }
        events
    }

    /// The positions that an enter or an exit may carry. The one from before the step counts only if the
    /// object did not report, or something else than its reports may have caused the event.
    fn places(&self, key: &AnswerKey, name: &String, now: &Answers) -> Vec<Point> {
        let Some(trail) = self.trails.get(name) else { return vec![self.objects[name].at] };
        let followed = self.queries.get(&key.0).and_then(|query| query.json.get("follow")).map(id);
        let query_changed = self.registered.contains(&key.0)
            || self.answers.ranges.contains_key(key) != now.ranges.contains_key(key)
            || key.1.iter().chain(&followed).any(|focal| self.trails.contains_key(focal))
            || key.1.is_some() && !self.definitions[&key.0]["each"]["@age"].is_null();
        trail.reports.iter().copied().chain(trail.start.filter(|_| query_changed || trail.gone.is_some())).collect()
    }
}

impl Stay {
    /// What becomes of a stay at `now`, if its object is still there.
    fn after(old: Option<Stay>, query: &Json, now: Moment, is_retimed: bool) -> Stay {
        let mut stay = Stay { is_member: true, is_in_fence: is_fence(query), ..Stay::default() };
        if is_fence(query) && has_window(query) {
            // Its time may go back, but the window does not.
            let passed = old.filter(|_| !is_retimed);
            stay.latest = now.max(passed.and_then(|old| old.latest));
            stay.is_member = is_open(query, stay.latest);
            stay.window_since =
                passed.filter(|old| old.is_member == stay.is_member).map_or(now, |old| old.window_since);
        }
        let old = old.unwrap_or_default();
        stay.entered = (stay.is_member && query["timed"] == true).then(|| old.entered.unwrap_or(now));
        stay.timer = match (old.timer, time(&query["dwell"]).filter(|_| stay.is_member)) {
            (_, None) => Timer::Off,
            (Timer::Off, Some(_)) => Timer::Since(now),
            (Timer::Since(since), Some(dwell)) if has_passed(now, since, dwell) => Timer::Rung,
            (timer, _) => timer,
        };
        stay
    }

    fn dwell_due(&self, query: &Json) -> Option<Micros> {
        if let Timer::Since(since) = self.timer { Some(since? + time(&query["dwell"])?) } else { None }
    }
}
