//! Works out every answer from nothing after every step, and takes the events from the differences.

use super::event::{Fact, Kind, Micros, Point, Reason};
use super::rules::{self, Attrs, id, is_usable, matches, op, time};
use super::shapes::{EdgedShape, any_of, is_near_edge, remoteness, remoteness_of, way_between, wrapped};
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
}

#[derive(Clone, Debug)]
pub struct Step {
    /// The indices of its records in the input.
    pub records: Vec<usize>,
    pub events: Vec<Expected>,
    /// For each event, its `meta` and its `attrs`. One that it lacks is null.
    pub extras: Vec<[Json; 2]>,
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
    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.steps.iter().flat_map(|step| &step.events).map(|event| &event.fact)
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
    let ranges = world.answers.ranges.into_iter().map(|(key, members)| (key, members.into_keys().collect()));
    Outcome { answers: ranges.chain(world.answers.rankings).collect(), ..world.outcome }
}

struct Object {
    at: Point,
    t: Moment,
    /// The clock at its last report.
    heard: Moment,
    attrs: Attrs,
}

struct Query<'a> {
    index: usize,
    json: &'a Json,
    edged_shape: Option<EdgedShape>,
}

#[derive(Clone, Copy)]
enum Timer {
    Off,
    Since(Moment),
    Rung,
}

/// Only live answers have an entry.
#[derive(Default)]
struct Answers {
    ranges: BTreeMap<AnswerKey, BTreeMap<String, Timer>>,
    rankings: BTreeMap<AnswerKey, Vec<String>>,
}

/// What a step did to one object.
#[derive(Default)]
struct Trail {
    start: Option<Point>,
    reports: Vec<Point>,
    /// Each way from one position to the next, with the attributes that it had at the end.
    lines: Vec<(Point, Point, Attrs)>,
    gone: Option<Reason>,
    /// It had these attributes when it went.
    last_attrs: Attrs,
}

#[derive(Default)]
struct World<'a> {
    space: Space,
    ttl: Option<Micros>,
    records: &'a [Json],
    clock: Moment,
    objects: BTreeMap<String, Object>,
    /// The time of each removal, and the clock then.
    tombstones: BTreeMap<String, (Moment, Moment)>,
    queries: BTreeMap<String, Query<'a>>,
    /// Each query as it was when it was last active.
    definitions: BTreeMap<String, &'a Json>,
    /// The clock at which each member of a timed query entered.
    entered: BTreeMap<(AnswerKey, String), Moment>,
    answers: Answers,
    trails: BTreeMap<String, Trail>,
    /// The queries that the step registered or replaced.
    registered: BTreeSet<String>,
    outcome: Outcome,
}

fn has_passed(clock: Moment, since: Moment, span: Micros) -> bool {
    clock.is_some_and(|clock| since.is_none_or(|since| clock - since >= span))
}

impl World<'_> {
    fn step(&mut self, indices: &[usize]) {
        let t = time(&self.records[indices[0]]["t"]);
        let clock = self.clock.max(t);
        self.clock = clock;
        self.trails.clear();
        self.registered.clear();
        self.tombstones.retain(|_, (_, buried)| !has_passed(clock, *buried, TOMBSTONE_LIFE));
        indices.iter().for_each(|&index| self.apply(index));

        self.queries.retain(|_, query| time(&query.json["until"]).is_none_or(|until| clock < Some(until)));
        let silent = |_: &String, object: &mut Object| self.ttl.is_some_and(|ttl| has_passed(clock, object.heard, ttl));
        for (name, object) in self.objects.extract_if(.., silent) {
            let trail = self.trails.entry(name).or_insert(Trail { start: Some(object.at), ..Trail::default() });
            trail.gone = Some(Reason::Expired);
            trail.last_attrs = object.attrs;
        }

        let answers = self.answer_all();
        let mut events = self.differences(&answers, t.or(clock));
        events.extend(self.crossings(&answers, t.or(clock)));
        let mut entered = BTreeMap::new();
        for (key, members) in answers.ranges.iter().filter(|(key, _)| self.definitions[&key.0]["timed"] == true) {
            for member in members.keys().map(|name| (key.clone(), name.clone())) {
                entered.insert(member.clone(), self.entered.get(&member).copied().unwrap_or(clock));
            }
        }
        self.entered = entered;
        self.answers = answers;
        let extras = events.iter().map(|event| self.extras(&event.fact)).collect();
        self.outcome.steps.push(Step { records: indices.to_vec(), events, extras });
    }

    fn extras(&self, fact: &Fact) -> [Json; 2] {
        let query = self.definitions[&fact.query];
        let attrs = query["attrs"].as_array().zip(fact.object.as_ref()).map(|(names, object)| {
            let all = self.objects.get(object).map_or_else(|| &self.trails[object].last_attrs, |object| &object.attrs);
            all.clone().into_iter().filter(|(name, _)| names.iter().any(|wanted| wanted == name)).collect::<Json>()
        });
        [query["meta"].clone(), attrs.unwrap_or_default()]
    }

    fn apply(&mut self, index: usize) {
        let json = &self.records[index];
        let name = id(&json["id"]);
        match op(json) {
            "tick" => {}
            "set" => {
                if let Some(object) = self.objects.get_mut(&name) {
                    object.attrs.extend(json["attrs"].as_object().cloned().unwrap());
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
            _ => self.report(name, json),
        }
    }

    fn report(&mut self, name: String, record: &Json) {
        let known = self.objects.get(&name);
        let last = known.map_or_else(|| self.tombstones.get(&name).and_then(|(t, _)| *t), |object| object.t);
        let t = time(&record["t"]).or(last);
        if t < last {
            self.outcome.stale += 1;
            return;
        }
        if known.is_none() && op(record) == "remove" {
            return;
        }
        let before = self.objects.remove(&name);
        let start = before.as_ref().map(|object| object.at);
        let trail = self.trails.entry(name.clone()).or_insert(Trail { start, ..Trail::default() });
        if op(record) == "remove" {
            trail.gone = Some(Reason::Removed);
            trail.last_attrs = before.map(|object| object.attrs).unwrap_or_default();
            self.tombstones.insert(name, (t, self.clock));
            return;
        }
        let at = wrapped(self.space, rules::position(self.space, record).unwrap());
        let mut attrs = before.map(|object| object.attrs).unwrap_or_default();
        attrs.extend(record["attrs"].as_object().cloned().unwrap_or_default());
        attrs.retain(|_, value| !value.is_null());
        trail.reports.push(at);
        trail.lines.extend(start.map(|from| (from, at, attrs.clone())));
        self.tombstones.remove(&name);
        self.objects.insert(name, Object { at, t, heard: self.clock, attrs });
        self.outcome.positions += 1;
    }

    fn answer_all(&mut self) -> Answers {
        let (mut answers, space) = (Answers::default(), self.space);
        let matching = |filter: &Json| -> Vec<(&String, Point)> {
            let objects = self.objects.iter().filter(|(_, object)| matches(filter, &object.attrs));
            objects.map(|(name, object)| (name, object.at)).collect()
        };
        for (name, query) in self.queries.iter().filter(|(_, query)| time(&query.json["from"]) <= self.clock) {
            let json = query.json;
            self.definitions.insert(name.clone(), json);
            let centres: Vec<(Option<&String>, Point)> = match (json.get("each"), json.get("follow")) {
                (Some(focals), _) => matching(focals).into_iter().map(|(focal, at)| (Some(focal), at)).collect(),
                (_, Some(focal)) => {
                    self.objects.get_key_value(&id(focal)).map(|(focal, it)| (Some(focal), it.at)).into_iter().collect()
                }
                _ => vec![(None, wrapped(space, Point::deserialize(&json["center"]).unwrap_or_default()))],
            };
            let candidates = matching(&json["where"]);
            let radius = json["radius"].as_f64().unwrap_or(f64::INFINITY);
            let (margin, dwell) = (json["margin"].as_f64().unwrap_or(0.0), time(&json["dwell"]));

            for (focal, centre) in centres {
                let key = (name.clone(), json.get("each").and(focal).cloned());
                let others = candidates.iter().copied().filter(|&(other, _)| Some(other) != focal);
                if let Some(k) = json["k"].as_u64() {
                    let mut ranked: Vec<_> = others.map(|(other, at)| (remoteness(space, centre, at), other)).collect();
                    ranked.retain(|(gap, _)| *gap <= remoteness_of(space, radius));
                    ranked.sort_by(|one, other| one.partial_cmp(other).unwrap());
                    let nearest = ranked.into_iter().take(k as usize).map(|(_, other)| other.clone());
                    answers.rankings.insert(key, nearest.collect());
                    continue;
                }
                let (before, mut members) = (self.answers.ranges.get(&key), BTreeMap::new());
                for (other, at) in others {
                    let timer = before.and_then(|members| members.get(other)).copied();
                    let margin = if timer.is_some() { margin } else { 0.0 };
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
                        members.insert(other.clone(), timer.unwrap_or(Timer::Off).at(self.clock, dwell));
                    }
                }
                answers.ranges.insert(key, members);
            }
        }
        answers
    }

    fn differences(&self, now: &Answers, t: Moment) -> Vec<Expected> {
        let (before, mut events) = (&self.answers, Vec::new());
        let fact = |kind, (query, focal): &AnswerKey, object: Option<&String>| {
            let (query, focal, object) = (query.clone(), focal.clone(), object.cloned());
            Fact { t, kind, query, focal, object, reason: None, since: None, objects: None }
        };
        for (key, members) in &before.ranges {
            let staying = now.ranges.get(key);
            for name in members.keys().filter(|name| staying.is_none_or(|staying| !staying.contains_key(*name))) {
                let gone =
                    self.trails.get(name).and_then(|trail| trail.gone).filter(|_| !self.objects.contains_key(name));
                let reason = if staying.is_none() { Some(Reason::Ended) } else { gone };
                let since = self.entered.get(&(key.clone(), name.clone())).copied().flatten();
                let fact = Fact { reason, since, ..fact(Kind::Exit, key, Some(name)) };
                events.push(Expected { fact, places: self.places(key, name, now) });
            }
        }
        for (key, members) in &now.ranges {
            let earlier = before.ranges.get(key);
            for (name, timer) in members {
                let was = earlier.and_then(|members| members.get(name));
                if was.is_none() {
                    events.push(Expected {
                        fact: fact(Kind::Enter, key, Some(name)),
                        places: self.places(key, name, now),
                    });
                }
                if let (Some(&Timer::Since(since)), Timer::Rung) = (was, timer) {
                    events
                        .push(Expected { fact: Fact { since, ..fact(Kind::Dwell, key, Some(name)) }, places: vec![] });
                }
            }
        }
        for key in before.rankings.keys().chain(now.rankings.keys()).collect::<BTreeSet<_>>() {
            let [was, is] = [before, now].map(|answers| answers.rankings.get(key).cloned().unwrap_or_default());
            if was != is {
                events.push(Expected {
                    fact: Fact { objects: Some(is), ..fact(Kind::Nearest, key, None) },
                    places: vec![],
                });
            }
        }
        events
    }

    fn crossings(&mut self, now: &Answers, t: Moment) -> Vec<Expected> {
        let (mut events, space) = (Vec::new(), self.space);
        for (name, query) in self.queries.iter().filter(|(_, query)| query.json["cross"] == true) {
            let key = (name.clone(), None);
            let (Some(before), Some(after)) = (self.answers.ranges.get(&key), now.ranges.get(&key)) else { continue };
            let radius = query.json["radius"].as_f64().unwrap_or(0.0);
            let touches = |&(from, to, _): &(Point, Point, Attrs)| match &query.edged_shape {
                Some(edged_shape) => edged_shape.is_touched(from, to, radius),
                None => {
                    let centre = wrapped(space, Point::deserialize(&query.json["center"]).unwrap());
                    let is_inside = |at| remoteness(space, centre, at) <= remoteness_of(space, radius);
                    if is_inside(from) || is_inside(to) {
                        return Some(true);
                    }
                    is_near_edge(space, centre, way_between(space, from, to), radius)
                }
            };
            for (object, trail) in &self.trails {
                if self.registered.contains(name) || before.contains_key(object) || after.contains_key(object) {
                    continue;
                }
                match any_of(trail.lines.iter().filter(|(.., attrs)| matches(&query.json["where"], attrs)).map(touches))
                {
                    Some(true) => {
                        let (query, object) = (name.clone(), Some(object.clone()));
                        let fact = Fact {
                            t,
                            kind: Kind::Cross,
                            query,
                            focal: None,
                            object,
                            reason: None,
                            since: None,
                            objects: None,
                        };
                        events.push(Expected { fact, places: trail.reports.clone() });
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
            || key.1.iter().chain(&followed).any(|focal| self.trails.contains_key(focal));
        trail.reports.iter().copied().chain(trail.start.filter(|_| query_changed || trail.gone.is_some())).collect()
    }
}

impl Timer {
    /// What becomes of a member's timer at the end of a step.
    fn at(self, clock: Moment, dwell: Option<Micros>) -> Timer {
        match (self, dwell) {
            (_, None) => Timer::Off,
            (Timer::Off, Some(_)) => Timer::Since(clock),
            (Timer::Since(since), Some(dwell)) if has_passed(clock, since, dwell) => Timer::Rung,
            _ => self,
        }
    }
}
