//! Seeded streams of records that aim at the corners of the rules, each with the oracle's verdict.

use super::event::{Point, micros};
use super::oracle::{Outcome, evaluate};
use super::queries::Draw;
use super::recipe::{Feature, Pace, Recipe};
use super::shapes::{along, axes, distance, wrapped};
use super::terrain::Terrain;
use fastrand::Rng;
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::{collections::BTreeSet, fmt, time::Duration};

/// In seconds. All times are multiples of a power of two, so that timers fall due exactly on a record.
const BEAT: f64 = 0.125;

#[derive(Clone)]
pub struct Scenario {
    pub seed: u64,
    pub space: Space,
    pub ttl: Option<Duration>,
    /// In units of distance a second, if the recipe asks for a limit.
    pub max_speed: Option<f64>,
    pub records: Vec<Json>,
    pub outcome: Outcome,
}

impl Scenario {
    pub fn generate(recipe: &Recipe, seed: u64) -> Scenario {
        let mut author = Author::new(recipe, seed);
        author.write();
        let (space, max_speed) = (author.terrain.space, author.max_speed);
        let rounds = [1.0, 2.0, 4.0][author.rng.usize(..3)];
        let ttl = recipe.has(Feature::Ttl).then(|| Duration::from_secs_f64(rounds * author.round));
        let blank = Scenario { seed, space, ttl, max_speed, records: Vec::new(), outcome: Outcome::default() };

        blank.with_records(author.records).without_doubts()
    }

    /// A margin or a radius that leaves an engine a choice is widened, and dropped if that does not help.
    pub fn without_doubts(self) -> Scenario {
        let (blank, mut scenario) = (self.with_records(Vec::new()), self);
        for attempt in 0.. {
            if scenario.outcome.doubtful.is_empty() {
                break;
            }
            for &index in &scenario.outcome.doubtful {
                let query = scenario.records[index].as_object_mut().unwrap();
                if attempt < 4 {
                    for (_, length) in query.iter_mut().filter(|(key, _)| *key == "margin" || *key == "radius") {
                        *length = json!(length.as_f64().unwrap() * 1.06);
                    }
                } else if query.contains_key("center") {
                    query.remove("cross");
                } else if query.remove("margin").is_none() {
                    query.retain(|key, _| key != "radius" && key != "geometry");
                    query.insert("rect".into(), json!([0, 0, 1, 1]));
                }
            }
            scenario = blank.with_records(scenario.records);
        }
        scenario
    }

    /// Records written out by a test.
    pub fn of(space: Space, ttl: Option<Duration>, records: Vec<Json>) -> Scenario {
        let outcome = evaluate(&records, space, ttl.map(|ttl| micros(ttl.as_secs_f64())));
        Scenario { seed: 0, space, ttl, max_speed: None, records, outcome }
    }

    /// The same settings with other records.
    pub fn with_records(&self, records: Vec<Json>) -> Scenario {
        Scenario { seed: self.seed, max_speed: self.max_speed, ..Scenario::of(self.space, self.ttl, records) }
    }

    /// The same, but most queries ask for `meta`, `attrs` or both.
    pub fn with_extras(&self) -> Scenario {
        let mut records = self.records.clone();
        let reported = records.iter().filter_map(|record| record["attrs"].as_object()).flat_map(|attrs| attrs.keys());
        let names: Vec<String> = reported.cloned().collect::<BTreeSet<_>>().into_iter().collect();
        let mut rng = Rng::with_seed(self.seed);
        for (index, query) in records.iter_mut().enumerate().filter(|(_, record)| record["op"] == "query") {
            if rng.bool() {
                query["meta"] = json!({"record": index, "note": ["<b>\n\"", null, 0.5]});
            }
            if rng.bool() {
                query["attrs"] = json!(names.iter().filter(|_| rng.u8(..3) == 0).collect::<Vec<_>>());
            }
        }
        self.with_records(records)
    }

    pub fn ndjson(&self) -> String {
        self.records.iter().map(|record| format!("{record}\n")).collect()
    }

    /// The flags that give the binary its settings.
    pub fn flags(&self) -> Vec<String> {
        let space = if self.space == Space::Geo { "geo" } else { "plane" };
        let ttl = self.ttl.map(|ttl| format!("--ttl={}ms", ttl.as_millis()));
        let max_speed = self.max_speed.map(|speed| format!("--max-speed={speed}"));
        [format!("--space={space}"), "--skip-null-island=false".into()]
            .into_iter()
            .chain(ttl)
            .chain(max_speed)
            .collect()
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "RANGEWATCH_SEED={} ({})", self.seed, self.flags().join(" "))
    }
}

#[derive(Clone, Copy, Default)]
struct Mover {
    /// Where and when it last reported.
    last: Option<(Point, f64)>,
    present: bool,
}

struct Author<'a> {
    recipe: &'a Recipe,
    rng: Rng,
    terrain: Terrain,
    pace: Pace,
    max_speed: Option<f64>,
    /// About how long it takes all objects to report, in seconds.
    round: f64,
    now: f64,
    object_ids: Vec<Json>,
    query_ids: Vec<Json>,
    movers: Vec<Mover>,
    /// Only this many of the movers report at present.
    crowd: usize,
    queries: Vec<Option<Json>>,
    records: Vec<Json>,
}

fn ids(prefix: &str, count: usize, odd: bool) -> Vec<Json> {
    let id = |number: usize| match number % 8 {
        1 if odd => json!(number),
        2 if odd => json!(format!("{number:0>15}")),
        3 if odd => json!(format!("{number:0>16}")),
        4 if odd => json!(format!("{number:~>256}")),
        5 if odd => json!(format!("{}{number}", ["é", "\u{ff5e}", "🚌"][number % 3])),
        6 if odd => json!(format!("\"{number}\\,\t")),
        7 if odd => json!(format!("0{}", number - 6)),
        _ => json!(format!("{prefix}{number}")),
    };
    (0..count).map(id).collect()
}

impl<'a> Author<'a> {
    fn new(recipe: &'a Recipe, seed: u64) -> Author<'a> {
        // Recipes get different streams from the same seed.
        let salt = recipe.features.iter().fold(0u64, |salt, &feature| salt.wrapping_mul(31) ^ (feature as u64 + 1));
        let mut rng = Rng::with_seed(seed ^ salt.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let space = [Space::Plane, Space::Geo][seed as usize % 2];
        let pace = recipe.pace.unwrap_or([Pace::Frames, Pace::Feed, Pace::Mixed][rng.usize(..3)]);
        let terrain = Terrain::new(space, salt % 24 + seed / 2, &mut rng);
        let round = BEAT * recipe.objects.next_power_of_two() as f64;
        Author {
            recipe,
            pace,
            max_speed: recipe.speed_limit.then(|| terrain.length(8.0) / round),
            round,
            now: [1_700_000_000.0, 1_700_000_000.0, 0.0, -8.0][rng.usize(..4)],
            object_ids: ids("o", recipe.objects, recipe.has(Feature::OddIds)),
            query_ids: ids("q", recipe.queries, recipe.has(Feature::OddIds)),
            movers: vec![Mover::default(); recipe.objects],
            crowd: if recipe.has(Feature::Migration) { recipe.objects.div_ceil(8) } else { recipe.objects },
            queries: vec![None; recipe.queries],
            records: Vec::new(),
            terrain,
            rng,
        }
    }

    fn sometimes(&mut self, feature: Feature, share: f64) -> bool {
        self.recipe.has(feature) && self.rng.f64() < share
    }

    fn draw(&mut self) -> Draw<'_> {
        let Author { recipe, terrain, rng, object_ids, now, round, crowd, .. } = self;
        Draw { recipe, terrain, rng, objects: &object_ids[..*crowd], now: *now, round: *round }
    }

    fn write(&mut self) {
        // Some queries wait for the objects, and the others meet objects that are already there.
        let start = (!self.sometimes(Feature::Untimed, 0.5)).then_some(self.now);
        (0..self.queries.len().div_ceil(2)).for_each(|query| self.register(query, start));
        if start.is_none() {
            (0..self.crowd.min(6)).for_each(|object| self.report(object, None));
        }
        let (mut era, mut in_frames) = (0, self.pace == Pace::Frames);
        while self.records.len() < self.recipe.records {
            if self.recipe.has(Feature::Migration) && self.records.len() * 6 / self.recipe.records > era {
                era += 1;
                self.migrate(era);
            }
            if self.pace == Pace::Mixed && self.rng.usize(..if in_frames { 2 } else { self.crowd }) == 0 {
                in_frames = !in_frames;
            }
            let size = if in_frames { [self.crowd, self.crowd, self.crowd / 4 + 1][self.rng.usize(..3)] } else { 1 };
            self.step(size, in_frames);
        }
    }

    fn migrate(&mut self, era: usize) {
        self.terrain.migrate(&mut self.rng);
        self.crowd = self.movers.len().div_ceil([8, 1, 1, 6, 1, 2][era]);
        for object in self.crowd..self.movers.len() {
            if self.movers[object].present && self.sometimes(Feature::Remove, 0.9) {
                self.remove(object, Some(self.now));
            }
        }
        for query in 0..self.queries.len() {
            if self.sometimes(Feature::Replace, 0.6) {
                self.queries[query] = None;
            }
        }
    }

    fn step(&mut self, size: usize, is_frame: bool) {
        let stride = if is_frame { self.round } else { BEAT };
        self.now += stride * [0.125, 0.5, 1.0, 1.0, 1.0, 2.0][self.rng.usize(..6)];
        if self.sometimes(Feature::Silence, 3.0 * size as f64 / self.recipe.records as f64) {
            self.outlast_a_tombstone();
        }
        let lag =
            if self.sometimes(Feature::Disorder, 0.3) { self.round * f64::from(self.rng.u8(1..12)) / 4.0 } else { 0.0 };
        let t = Some(self.now - lag);
        let mut order: Vec<usize> = (0..self.crowd).collect();
        self.rng.shuffle(&mut order);
        // Keeps frames long however large the crowd is.
        let rarely = 0.08 / (size as f64).sqrt();
        for object in order.into_iter().take(size) {
            let t = if self.sometimes(Feature::Untimed, rarely) { None } else { t };
            if self.rng.f64() < 6.0 * self.queries.len() as f64 / self.recipe.records as f64 {
                self.change_a_query(t);
            }
            if self.sometimes(Feature::BadRecords, 0.04) {
                self.blunder(object);
            }
            if self.sometimes(Feature::Tick, rarely) {
                let ahead = self.round * [0.0, 0.0, 0.5, 2.0][self.rng.usize(..4)];
                self.push(json!({"op": "tick"}), Some(self.now - lag + if is_frame { 0.0 } else { ahead }));
                self.now += if is_frame { 0.0 } else { ahead };
                if !is_frame && ahead > 0.0 {
                    return;
                }
            }
            self.act(object, t);
        }
    }

    fn act(&mut self, object: usize, t: Option<f64>) {
        if self.sometimes(Feature::Set, 0.15)
            && let Some(attrs) = self.draw().attrs(true)
        {
            let other = self.rng.usize(..self.crowd);
            self.push(json!({"op": "set", "id": self.object_ids[other], "attrs": attrs}), t);
        }
        if self.sometimes(Feature::Undo, 0.1) {
            if self.sometimes(Feature::Remove, 0.5) { self.remove(object, t) } else { self.report(object, t) }
        }
        if self.sometimes(Feature::Remove, 0.07) { self.remove(object, t) } else { self.report(object, t) }
    }

    /// Removes an object, and sends an older report of it just before, at or after the end of the hour.
    fn outlast_a_tombstone(&mut self) {
        let (object, then) = (self.rng.usize(..self.crowd), self.now);
        if self.recipe.has(Feature::Remove) {
            self.remove(object, Some(then));
        }
        self.now += 3600.0 + BEAT * f64::from(self.rng.i8(-1..=1));
        if self.recipe.has(Feature::Disorder) {
            self.report((object + 1) % self.crowd, Some(self.now));
            self.report(object, Some(then - BEAT));
        }
    }

    fn push(&mut self, mut record: Json, t: Option<f64>) {
        if let Some(t) = t {
            record["t"] = if t.fract() == 0.0 { json!(t as i64) } else { json!(t) };
        }
        self.records.push(record);
    }

    fn report(&mut self, object: usize, t: Option<f64>) {
        let (space, Mover { last, present }) = (self.terrain.space, self.movers[object]);
        let mut at = self.terrain.destination(last.map(|(at, _)| at), &mut self.rng);
        if let (Some(speed), Some((from, then))) = (self.max_speed, last) {
            at = within_reach(space, from, at, speed * (t.unwrap_or(then) - then));
        }
        self.movers[object] = Mover { last: Some((at, t.unwrap_or(self.now))), present: true };
        if space == Space::Geo && at[0] < 0.0 && at[0] + 360.0 - 360.0 == at[0] && self.rng.u8(..4) == 0 {
            at[0] += 360.0;
        }
        let [x, y] = axes(space);
        let mut record = json!({"id": self.object_ids[object], x: at[0], y: at[1]});
        if let Some(attrs) = self.draw().attrs(!present) {
            record["attrs"] = attrs;
        }
        self.push(record, t);
    }

    fn remove(&mut self, object: usize, t: Option<f64>) {
        self.movers[object].present = false;
        self.push(json!({"op": "remove", "id": self.object_ids[object]}), t);
    }

    fn change_a_query(&mut self, t: Option<f64>) {
        let query = self.rng.usize(..self.queries.len());
        if self.sometimes(Feature::Cancel, 0.3) {
            self.push(json!({"op": "cancel", "id": self.query_ids[query]}), t);
            if !self.sometimes(Feature::Undo, 0.5) {
                self.queries[query] = None;
                return;
            }
        } else if self.queries[query].is_some() && !self.recipe.has(Feature::Replace) {
            return;
        }
        self.register(query, t);
        if self.sometimes(Feature::Undo, 0.15) {
            self.register(query, t);
        }
    }

    fn register(&mut self, query: usize, t: Option<f64>) {
        let body = match self.queries[query].take() {
            Some(old) if self.recipe.has(Feature::Replace) => self.draw().replacement(&old),
            Some(old) => old,
            None => self.draw().query(),
        };
        self.queries[query] = Some(body.clone());
        self.push_query(query, body, t);
    }

    fn push_query(&mut self, query: usize, mut body: Json, t: Option<f64>) {
        body["op"] = json!("query");
        body["id"] = self.query_ids[query].clone();
        self.push(body, t);
    }

    /// A bad record, dated so that it would split the step and move the clock if it counted.
    fn blunder(&mut self, object: usize) {
        let (t, [x, y]) = (Some(self.now + 64.0 * self.round), axes(self.terrain.space));
        match self.rng.u8(..6) {
            0 => self.push(json!({"id": "", x: 0, y: 0}), t),
            1 => self.push(json!({"op": "remove", "id": "x".repeat(257)}), t),
            2 if self.terrain.space == Space::Geo => {
                self.push(json!({"id": self.object_ids[object], x: 0, y: 90.5}), t)
            }
            _ => {
                let (query, body) = (self.rng.usize(..self.queries.len()), self.draw().nonsense());
                self.push_query(query, body, t);
            }
        }
    }
}

/// `to`, or a point on the way there that is no further than `reach`.
fn within_reach(space: Space, from: Point, to: Point, reach: f64) -> Point {
    let on_the_way = (0..64).map(|halvings| if halvings == 0 { to } else { along(from, to, 0.5f64.powi(halvings)) });
    on_the_way.map(|at| wrapped(space, at)).find(|&at| distance(space, from, at) < reach * 0.999).unwrap_or(from)
}
