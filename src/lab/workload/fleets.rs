//! Lopsided fleets, and an even one to compare them with. Each is a row of one table, and can be written to files.

use super::options::{Placement, Timing};
use super::sampler::PositionSampler;
use crate::geometry::Point;
use crate::lab::projection::Projection;
use fastrand::Rng;
use serde_json::{Value as Json, json};
use std::io::{self, Write};

const CENTER: Point = Point { x: 13.4, y: 52.5 };
const START_SECONDS: u64 = 1_735_689_600;
/// Every object reports once in this time.
const ROUND_MICROS: u64 = 5_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Fleet {
    pub name: &'static str,
    pub about: &'static str,
    objects: u32,
    reports: u32,
    /// The side of the square that the objects are in, in metres.
    side: f64,
    /// How many metres an object goes between two of its reports.
    stride: f64,
    timing: Timing,
    depots: Option<Depots>,
    /// Gives the attributes of a report from its object's number.
    attrs: Option<fn(u32, &mut Rng) -> Json>,
    queries: u32,
    /// Gives the keys of a query from its number and a random place in the square.
    query: fn(u32, [f64; 2]) -> Json,
    /// After so many reports the oldest query is cancelled, and a new one is added.
    replace_every: Option<u32>,
}

/// The places where the objects stand for which [`is_parked`] holds.
#[derive(Clone, Copy)]
struct Depots {
    count: usize,
    /// Each report is at most this many metres from the middle of its depot.
    radius: f64,
}

fn is_parked(object: u32) -> bool {
    object % 3 != 1
}

/// One object in 800 is on call.
fn on_call(object: u32, _: &mut Rng) -> Json {
    json!({"on_call": object.is_multiple_of(800)})
}

fn gauges(object: u32, rng: &mut Rng) -> Json {
    (0..12).map(|gauge| (format!("gauge{gauge}"), (object + rng.u32(..2)) % (40 + gauge))).collect()
}

const FRIENDLY: Fleet = Fleet {
    name: "even",
    about: "An evenly spread fleet among still fences, with one report in each step",
    objects: 400_000,
    reports: 4_000_000,
    side: 40_000.0,
    stride: 20.0,
    timing: Timing::Feed,
    depots: None,
    attrs: None,
    queries: 8000,
    query: |number, at| json!({"center": at, "radius": 60 + number % 80}),
    replace_every: None,
};

const TOWN: Fleet = Fleet { objects: 80_000, reports: 640_000, side: 25_000.0, stride: 60.0, ..FRIENDLY };
const PAIRS: Fleet = Fleet { queries: 1, query: |_, _| json!({"each": {}, "radius": 60}), reports: 1_200_000, ..TOWN };
const NEAREST: Fleet = Fleet { queries: 4000, query: |_, at| json!({"center": at, "k": 6}), ..TOWN };
const EACH_NEAREST: Fleet = Fleet { queries: 1, query: |_, _| json!({"each": {}, "k": 4}), reports: 200_000, ..TOWN };

/// The first is the friendly one.
#[rustfmt::skip]
pub(crate) const FLEETS: [Fleet; 22] = [
    FRIENDLY,
    Fleet { name: "even-frames", about: "Still fences, with the whole fleet in each step",
        timing: Timing::Frames, ..FRIENDLY },
    Fleet { name: "turnover", about: "A fence ends and another begins after every 150 reports",
        reports: 2_400_000, replace_every: Some(150), ..FRIENDLY },
    Fleet { name: "lone-object", about: "One track among very many fences",
        objects: 1, reports: 20_000, stride: 80.0, queries: 400_000, ..FRIENDLY },
    Fleet { name: "small-fences", about: "A small fleet among a million small fences",
        objects: 4000, reports: 600_000, side: 120_000.0, stride: 80.0,
        queries: 1_000_000, query: |_, at| json!({"center": at, "radius": 25}), ..FRIENDLY },
    Fleet { name: "number-bands", about: "Wide fences, each for its own narrow range of a number that drifts",
        attrs: Some(|object, rng| json!({"load": object % 6000 + rng.u32(..4)})), reports: 1_200_000, queries: 2000,
        query: |n, at| json!({"center": at, "radius": 6000, "where": {"load": {"gte": 3 * n, "lt": 3 * n + 3}}}),
        ..TOWN },
    Fleet { name: "many-attributes", about: "Twelve attributes in every report, and fences that filter on each",
        attrs: Some(gauges), reports: 480_000, queries: 2400,
        query: |n, at| json!({"center": at, "radius": 400, "where": {format!("gauge{}", n % 12): n / 12 % 40}}),
        ..TOWN },
    Fleet { name: "pairs", about: "Every object watches a circle, with one report in each step", ..PAIRS },
    Fleet { name: "pairs-frames", about: "Every object watches a circle, with the whole fleet in each step",
        timing: Timing::Frames, ..PAIRS },
    Fleet { name: "rare-focals", about: "One object in 800 watches a wide circle",
        attrs: Some(on_call), query: |_, _| json!({"each": {"on_call": true}, "radius": 1500}), ..PAIRS },
    Fleet { name: "rare-members", about: "Every object watches a wide circle for the one in 800",
        attrs: Some(on_call), query: |_, _| json!({"each": {}, "where": {"on_call": true}, "radius": 1500}), ..PAIRS },
    Fleet { name: "owner-circles", about: "Each of many owners asks what is near any of its objects",
        attrs: Some(|object, _| json!({"owner": object / 200})),
        queries: 400, query: |number, _| json!({"each": {"owner": number}, "radius": 60}), ..TOWN },
    Fleet { name: "full-depots", about: "Two in three objects stand in five depots, and the others watch each other",
        depots: Some(Depots { count: 5, radius: 40.0 }), attrs: Some(|object, _| json!({"parked": is_parked(object)})),
        query: |_, _| json!({"each": {"parked": false}, "where": {"parked": false}, "radius": 120}), ..PAIRS },
    Fleet { name: "nearest", about: "Nearest lists of fixed places, with one report in each step",
        reports: 1_600_000, ..NEAREST },
    Fleet { name: "nearest-frames", about: "Nearest lists of fixed places, with the whole fleet in each step",
        reports: 3_200_000, timing: Timing::Frames, ..NEAREST },
    Fleet { name: "nearest-large", about: "Few nearest lists in a large fleet, so that each is merged from parts",
        objects: 700_000, reports: 2_100_000, side: 70_000.0, ..NEAREST },
    Fleet { name: "nearest-depots", about: "Two in three objects stand in 60 depots, and others ask for their nearest",
        depots: Some(Depots { count: 60, radius: 300.0 }), side: 400_000.0, stride: 300.0,
        query: |number, _| json!({"follow": (3 * number + 1).to_string(), "k": 6}), ..NEAREST },
    Fleet { name: "far-centres", about: "Nearest lists of places that are hundreds of kilometres from the fleet",
        query: |_, [lon, lat]| json!({"center": [lon + 6.0, lat - 3.0], "k": 6}), queries: 1000, ..NEAREST },
    Fleet { name: "rare-matches", about: "Nearest lists of the one object in 800",
        attrs: Some(on_call), query: |_, at| json!({"center": at, "k": 6, "where": {"on_call": true}}),
        reports: 1_600_000, ..NEAREST },
    Fleet { name: "nearest-bands", about: "Nearest lists, each for its own narrow range of a number",
        attrs: Some(|object, _| json!({"load": object % 6000})), queries: 1500,
        query: |n, at| json!({"center": at, "k": 6, "where": {"load": {"gte": 4 * n, "lt": 4 * n + 4}}}), ..NEAREST },
    Fleet { name: "few-objects", about: "A few objects report for a long time, and each asks for its nearest",
        objects: 250, reports: 400_000, side: 12_000.0, ..EACH_NEAREST },
    Fleet { name: "one-spot", about: "Two in three objects are on exactly one spot, and each asks for its nearest",
        objects: 24_000, depots: Some(Depots { count: 1, radius: 0.0 }), ..EACH_NEAREST },
];

impl Fleet {
    /// Multiplies the counts and the area, so that the density stays. A single object or query stays single.
    pub fn scaled(self, scale: f64) -> Fleet {
        let [objects, reports, queries] = [self.objects, self.reports, self.queries]
            .map(|count| if count == 1 { 1 } else { (f64::from(count) * scale).ceil() as u32 });
        Fleet { objects, reports, queries, side: self.side * scale.sqrt(), ..self }
    }

    /// Writes the queries that stand from the start, and then the records that follow, both as NDJSON. Gives the
    /// number of queries in the two together.
    pub fn write(&self, seed: u64, queries: &mut impl Write, records: &mut impl Write) -> io::Result<u32> {
        let mut rng = Rng::with_seed(seed);
        let sampler = PositionSampler::new(Placement::Uniform, self.side, seed);
        let projection = Projection::globe(CENTER, self.side);
        let query = |number: u32, rng: &mut Rng| {
            let keys = (self.query)(number, projection.vertex(sampler.draw(rng))).to_string();
            format!(r#"{{"op":"query","id":"q{number}",{}"#, &keys[1..])
        };
        for number in 0..self.queries {
            writeln!(queries, "{}", query(number, &mut rng))?;
        }

        let mut places: Vec<Point> = (0..self.objects).map(|_| sampler.draw(&mut rng)).collect();
        let depot_count = self.depots.map_or(0, |depots| depots.count);
        let depot_places: Vec<Point> = (0..depot_count).map(|_| sampler.draw(&mut rng)).collect();
        // Real objects do not report in the order of their ids or their attributes.
        let mut order: Vec<u32> = (0..self.objects).collect();
        rng.shuffle(&mut order);
        let mut replaced = 0;
        for (report, &object) in (0..self.reports).zip(order.iter().cycle()) {
            let place = &mut places[object as usize];
            *place = match self.depots {
                Some(Depots { count, radius }) if is_parked(object) => {
                    // It keeps its bay, and its fixes scatter around that.
                    let mut own = Rng::with_seed(object.into());
                    let bay =
                        sampler.random_step(depot_places[own.usize(..count)], 0.99 * radius * own.f64(), &mut own);
                    sampler.random_step(bay, 0.01 * radius, &mut rng)
                }
                _ => sampler.random_step(*place, self.stride, &mut rng),
            };
            let (Point { x, y }, micros) = (projection.position(*place), self.micros_at(report));
            let (seconds, fraction) = (START_SECONDS + micros / 1_000_000, micros % 1_000_000);
            write!(records, r#"{{"id":"{object}","t":{seconds}.{fraction:06},"lon":{x},"lat":{y}"#)?;
            if let Some(attrs) = self.attrs {
                write!(records, r#","attrs":{}"#, attrs(object, &mut rng))?;
            }
            writeln!(records, "}}")?;
            if self.replace_every.is_some_and(|every| (report + 1).is_multiple_of(every)) {
                writeln!(records, r#"{{"op":"cancel","id":"q{replaced}"}}"#)?;
                writeln!(records, "{}", query(self.queries + replaced, &mut rng))?;
                replaced += 1;
            }
        }
        Ok(self.queries + replaced)
    }

    fn micros_at(&self, report: u32) -> u64 {
        match self.timing {
            Timing::Frames => ROUND_MICROS * u64::from(report / self.objects),
            Timing::Feed => ROUND_MICROS * u64::from(report) / u64::from(self.objects),
        }
    }
}
