//! The engine's switches between modes, against brute force. Each must be crossed, in both directions.

use crate::common::library::{Setup, assert_agrees, fine_grained, run_keeping_engine};
use crate::common::{self, scenario::Scenario, seeds};
use fastrand::Rng;
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::collections::BTreeSet;

const SWITCHES: [&str; 28] = [
    "fences at the entrance",
    "fences in the cells",
    "fence table refined",
    "objects scanned for new fences",
    "whole lists",
    "lists in parts",
    "layer 0 on",
    "layer 0 off",
    "filtered layers on",
    "filtered layers off",
    "bands on",
    "bands off",
    "replicas on",
    "replicas off",
    "filtered replicas on",
    "filtered replicas off",
    "fine tiles on",
    "fine tiles off",
    "held-back attributes passed on",
    "leaf split for its balls",
    "tree rebuilt",
    "ball given up",
    "circle filed around a focal",
    "circle filed around a member",
    "move deep in a pile",
    "sweeps on",
    "sweeps off",
    "step netted in parts",
];
const PHASES: usize = 10;
/// The kind of filter that confines an attribute to a narrow range.
const RANGES: u8 = 5;

/// A fleet whose size, spread and questions change from phase to phase.
struct Fleet {
    rng: Rng,
    space: Space,
    records: Vec<Json>,
    t: u64,
    size: u32,
    /// Whether most of it is parked in one small yard.
    is_lopsided: bool,
    queries: Vec<String>,
}

impl Fleet {
    fn new(seed: u64, size: u32) -> Fleet {
        let (rng, space) = (Rng::with_seed(seed), [Space::Plane, Space::Geo][seed as usize % 2]);
        Fleet { rng, space, records: Vec::new(), t: 0, size, is_lopsided: false, queries: Vec::new() }
    }

    fn into_scenario(self, seed: u64) -> Scenario {
        Scenario { seed, ..Scenario::of(self.space, None, self.records) }
    }

    /// On the globe it lies across the antimeridian.
    fn place(&mut self, spread: f64) -> [f64; 2] {
        [179.9, 60.0].map(|start| start + spread * f64::from(self.rng.u32(..1024)) / 1024.0)
    }

    fn filter(&mut self, kind: u8) -> Json {
        match kind {
            0 => json!({}),
            1 => json!({"charge": {"lt": self.rng.u8(17..30)}}),
            2 => json!({"charge": {"gte": self.rng.u8(70..90)}, "kind": {"ne": "van"}}),
            3 => json!({"kind": "bus"}),
            RANGES => {
                let low = self.rng.u8(..90);
                json!({"charge": {"gte": low, "lt": low + self.rng.u8(5..=8)}})
            }
            _ => json!({"owner": self.rng.u8(..12), "charge": {"lte": self.rng.u8(50..)}}),
        }
    }

    fn push(&mut self, mut record: Json) {
        self.t += u64::from(self.rng.u8(..4) > 0);
        record["t"] = self.t.into();
        self.records.push(record);
    }

    fn add_query(&mut self, form: u8, filters: u8) {
        let (id, center) = (format!("q{}", self.records.len()), self.place(0.2));
        let radius = if self.space == Space::Geo { 5000.0 } else { 0.05 };
        let mut query = match form {
            0 => json!({"center": center, "radius": radius}),
            1 if self.is_lopsided => json!({"center": center, "k": 2}),
            1 => json!({"center": center, "k": 2, "radius": radius / 2.0}),
            2 => json!({"follow": self.rng.u32(..self.size).to_string(), "k": 1}),
            3 => json!({"each": self.filter(filters), "k": 2, "radius": 3.0 * radius}),
            _ => json!({"each": self.filter(filters), "radius": radius}),
        };
        query["where"] = self.filter(filters);
        query["op"] = "query".into();
        query["id"] = id.as_str().into();
        self.push(query);
        self.queries.push(id);
    }

    fn report(&mut self) {
        let object = self.rng.u32(..self.size);
        let [x, y] = self.place(if self.is_lopsided && !object.is_multiple_of(4) { 0.0002 } else { 0.2 });
        let kind = ["bus", "van", "car", "car"][object as usize % 4];
        let charge = (object * 37 % 90) as f64 + f64::from(self.rng.u8(..20)) / 2.0;
        let attrs = json!({"kind": kind, "owner": object % 12, "charge": charge});
        let [x_name, y_name] = common::shapes::axes(self.space);
        self.push(json!({"id": object.to_string(), x_name: x, y_name: y, "attrs": attrs}));
    }

    fn phase(&mut self) {
        for id in std::mem::take(&mut self.queries) {
            self.push(json!({"op": "cancel", "id": id}));
        }
        let size = [6, 30, 30][self.rng.usize(..3)];
        for object in size..self.size {
            self.push(json!({"op": "remove", "id": object.to_string()}));
        }
        (self.size, self.is_lopsided) = (size, self.rng.bool());
        let (form, filters) = ([0, 0, 1, 2, 3, 4][self.rng.usize(..6)], self.rng.u8(..5));
        for _ in 0..[17, 30, 3, 1, 1][usize::from(form)] {
            self.add_query(form, filters);
        }
        for turn in 0..200 {
            self.report();
            // It brings a threshold of its own, among values that have been held back.
            if turn == 160 && self.rng.bool() {
                let (form, filters) = (self.rng.u8(..2), self.rng.u8(..3));
                self.add_query(form, filters);
            }
        }
    }
}

fn phases(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 0);
    for _ in 0..PHASES {
        fleet.phase();
    }
    fleet.into_scenario(seed)
}

/// Short steps among a few still fences of every kind. Then the fleet dwindles under a nearest query.
fn strolls(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 40);
    let (unit, [x_name, y_name]) =
        (if fleet.space == Space::Geo { 1e5 } else { 1.0 }, common::shapes::axes(fleet.space));
    for number in 0..8 {
        let [x, y] = fleet.place(0.15);
        let mut fence = match number % 4 {
            0 => json!({"center": [x, y], "radius": 0.03 * unit, "margin": 0.004 * unit}),
            1 => json!({"center": [x, y], "radius": 0.02 * unit, "dwell": 90, "where": {"kind": "bus"}}),
            2 => json!({"rect": [x, y, x + 0.05, y + 0.03], "timed": true}),
            _ => {
                json!({"geometry": {"type": "Polygon", "coordinates": [[[x, y], [x + 0.06, y], [x, y + 0.06], [x, y]]]}})
            }
        };
        (fence["op"], fence["id"]) = ("query".into(), format!("fence-{number}").into());
        fleet.push(fence);
    }
    let mut places: Vec<[f64; 2]> = (0..fleet.size).map(|_| fleet.place(0.2)).collect();
    for _ in 0..2000 {
        let object = fleet.rng.usize(..places.len());
        places[object] = places[object].map(|at| at + f64::from(fleet.rng.i32(-20..=20)) * 0.2 / 1024.0);
        let ([x, y], kind) = (places[object], ["bus", "van"][object % 2]);
        fleet.push(json!({"id": object.to_string(), x_name: x, y_name: y, "attrs": {"kind": kind}}));
    }
    fleet.add_query(1, 0);
    for object in 0..fleet.size {
        fleet.push(json!({"op": "remove", "id": object.to_string()}));
    }
    fleet.into_scenario(seed)
}

/// Every form of query has a range of its own, then one of many attributes, and then no filter.
fn many_filters(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 40);
    for round in 0..3 {
        for id in std::mem::take(&mut fleet.queries) {
            fleet.push(json!({"op": "cancel", "id": id}));
        }
        for number in 0..[36, 36, 1][round] {
            let form = if number < 30 { number % 3 } else { 3 + number % 2 };
            fleet.add_query(form, if round == 0 { RANGES } else { 0 });
            if round == 1 {
                fleet.records.last_mut().unwrap()["where"] = json!({format!("a{number}"): {"lt": 1}});
            }
        }
        for _ in 0..200 {
            fleet.report();
            for _ in 0..4 {
                let name = format!("a{}", fleet.rng.u8(..36));
                fleet.records.last_mut().unwrap()["attrs"][name] = fleet.rng.u8(..3).into();
            }
        }
    }
    fleet.into_scenario(seed)
}

/// Each owner has a query that pairs its vehicles with each other, or with all. Vehicles change hands, go and return.
fn tenants(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 40);
    for turn in 0..400 {
        if turn % 20 == 0 {
            let (owner, radius) = (turn / 20 % 12, if fleet.space == Space::Geo { 5000.0 } else { 0.05 });
            let mut query = match (seed % 4, fleet.rng.u8(..3)) {
                (0, _) | (1, 0) => json!({"k": 2}),
                (_, 1) => json!({"radius": radius, "margin": radius / 4.0, "dwell": 30}),
                _ => json!({"radius": radius}),
            };
            let (own, others) = (json!({"owner": owner}), [json!({}), json!({"kind": "car"})]);
            (query["each"], query["where"]) = match fleet.rng.usize(..5) {
                0 => (own.clone(), own),
                choice @ 1..=2 => (own, others[choice % 2].clone()),
                choice => (others[choice % 2].clone(), own),
            };
            (query["op"], query["id"]) = ("query".into(), owner.into());
            fleet.push(query);
        }
        fleet.report();
        let mut report = fleet.records.pop().unwrap();
        let fate = fleet.rng.u8(..12);
        if fate < 3 {
            report["attrs"]["owner"] = fleet.rng.u8(..14).into();
        }
        if (2..5).contains(&fate) {
            fleet.records.push(json!({"op": "remove", "id": report["id"], "t": report["t"]}));
        }
        if fate != 4 {
            fleet.records.push(report);
        }
    }
    fleet.into_scenario(seed)
}

/// Objects come to a few spots and leave them, while nearest lists look from those, from nearby and from afar.
fn piles(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 60);
    let (spots, [x_name, y_name]) = ([(); 3].map(|()| fleet.place(0.2)), common::shapes::axes(fleet.space));
    fleet.push(json!({"op": "query", "id": "each", "each": {"kind": "bus"}, "k": 1 + seed % 3}));
    for (number, center) in [spots[0], [170.0, 55.0], [-150.0, 20.0], [0.0, -60.0]].into_iter().enumerate() {
        fleet.push(json!({"op": "query", "id": number, "center": center, "k": 2}));
    }
    for turn in 0..600 {
        fleet.report();
        let ([x, y], fate) = (spots[fleet.rng.usize(..4) % 3], fleet.rng.u8(..10));
        let report = fleet.records.last_mut().unwrap();
        if fate == 0 {
            *report = json!({"op": "remove", "id": report["id"], "t": report["t"]});
        } else if fate > 3 {
            (report[x_name], report[y_name]) = (x.into(), y.into());
        }
        if turn % 200 == 100 {
            let (form, filters) = (fleet.rng.u8(1..3), fleet.rng.u8(..4));
            fleet.add_query(form, filters);
        }
    }
    fleet.into_scenario(seed)
}

/// A queue forms from west to east. Beyond it one object roams among many small lists, and fences come and go.
fn queue(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 0);
    let (unit, [x_name, y_name]) =
        (if fleet.space == Space::Geo { 1e5 } else { 1.0 }, common::shapes::axes(fleet.space));
    for number in 0..130 {
        let center = fleet.place(0.05);
        fleet.push(json!({"op": "query", "id": number, "center": center, "k": 1, "radius": 0.001 * unit}));
    }
    for object in 0..400 {
        let [x, y] = if object % 10 == 0 { fleet.place(0.05) } else { [170.0 + f64::from(object) / 128.0, 60.0] };
        fleet.t += 1;
        fleet.push(json!({"id": if object % 10 == 0 { 0 } else { object }, x_name: x, y_name: y}));
        if object % 25 == 24 {
            let center = [170.0 + f64::from(fleet.rng.i32(0..object)) / 128.0, 60.0];
            fleet
                .push(json!({"op": "query", "id": format!("f{}", object % 3), "center": center, "radius": 0.1 * unit}));
        }
    }
    fleet.into_scenario(seed)
}

#[test]
fn the_events_are_exact_across_every_switch() {
    let mut crossed = BTreeSet::new();
    // The usual seeds always run, since fewer would not cross them all.
    for seed in (0..8).chain(seeds(8).filter(|&seed| seed >= 8)) {
        let file = fine_grained(seed);
        let setup = Setup { pipeline: file.path().to_str().unwrap(), workers: 1 + seed as usize % 3, seed };
        let scenarios = [phases, strolls, many_filters, piles, tenants, queue];
        for scenario in scenarios[..if seed % 8 < 2 { 6 } else { 5 }].iter().map(|make| make(seed)) {
            assert_agrees(&scenario, setup);
            let (_, engine) = run_keeping_engine(&scenario, setup).unwrap();
            crossed.extend(engine.switches().map(|(switch, _)| switch));
        }
    }
    // The switches of step joins have their own test.
    crossed.retain(|switch| !switch.contains("join"));
    assert_eq!(crossed, BTreeSet::from(SWITCHES));
}

#[test]
fn fences_go_to_the_cells_by_their_share_of_a_round_and_not_by_a_burst() {
    for (fences, belong_in_cells) in [(80, false), (800, true)] {
        let mut engine = rangewatch::Engine::builder().space(Space::Plane).simulate(1, 1).build().unwrap();
        for t in 0..4 {
            let moves = (0..fences).map(|n| json!({"op": "query", "id": n, "t": t, "center": [n + t, 0], "radius": 1}));
            let reports = (0..8000).map(|n| json!({"id": n, "t": t, "x": n, "y": n % 50}));
            for (number, json) in moves.chain(reports).enumerate() {
                engine.push(common::library::record(Space::Plane, &json).unwrap()).unwrap();
                if number % 100 == 99 {
                    engine.events().for_each(drop);
                }
            }
        }
        let are_in_cells = engine.switches().any(|(switch, _)| switch == "fences in the cells");
        assert_eq!(are_in_cells, belong_in_cells, "{fences} fences");
    }
}

/// Frames in which most objects report, among quiet spells. Places on a coarse lattice make ties and piles.
fn frames(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 400);
    let [x_name, y_name] = common::shapes::axes(fleet.space);
    for frame in 0..14 {
        if frame % 5 == 0 {
            for k in [1, 3, 10, 40] {
                let filters = if seed % 4 < 2 { 0 } else { fleet.rng.u8(..4) };
                let (id, center, filter) = (format!("k{k}"), fleet.place(0.3), fleet.filter(filters));
                fleet.push(json!({"op": "query", "id": id, "center": center, "k": k, "where": filter}));
                fleet.add_query(1 + k % 2, filters);
            }
        }
        let (lattice, is_quiet) = ([2, 16, 1024][fleet.rng.usize(..3)], frame % 7 == 4);
        fleet.t += 1;
        for _ in 0..if is_quiet { 40 } else { 500 } {
            let object = fleet.rng.u32(..fleet.size);
            let [x, y] =
                [179.9, 60.0].map(|start| start + 0.2 * f64::from(fleet.rng.u32(..lattice)) / f64::from(lattice));
            let attrs = json!({"kind": (["bus", "van", "car"][object as usize % 3]), "charge": object % 100});
            fleet.t += u64::from(is_quiet);
            fleet.records.push(match fleet.rng.u8(..20) {
                0 => json!({"op": "remove", "id": object.to_string(), "t": fleet.t}),
                _ => json!({"id": object.to_string(), "t": fleet.t, x_name: x, y_name: y, "attrs": attrs}),
            });
        }
    }
    fleet.into_scenario(seed)
}

#[test]
fn nearest_lists_are_exact_while_whole_frames_are_swept() {
    for seed in seeds(8) {
        // With such a seed the engine makes no choice at random, and so keeps its replicas for long enough.
        let setup = Setup { pipeline: "dis", workers: 1 + seed as usize % 3, seed: 1 << (seed % 64) };
        let scenario = frames(seed);
        assert_agrees(&scenario, setup);
        let (_, engine) = run_keeping_engine(&scenario, setup).unwrap();
        let crossed: BTreeSet<_> = engine.switches().map(|(switch, _)| switch).collect();
        assert!(crossed.contains("sweeps on") && crossed.contains("sweeps off"), "seed {seed}: {crossed:?}");
    }
}

/// Frames with thousands of enters and exits each, among which objects report twice, leave and come back.
fn crowded_frames(seed: u64) -> Scenario {
    let mut fleet = Fleet::new(seed, 300);
    let [x_name, y_name] = common::shapes::axes(fleet.space);
    for frame in 0..3 {
        for form in [0, 0, 0, 4] {
            fleet.add_query(form, 0);
        }
        fleet.t += 1;
        for _ in 0..400 {
            let (id, [x, y]) = (fleet.rng.u32(..fleet.size).to_string(), fleet.place(0.2));
            fleet.records.push(match fleet.rng.u8(..20) {
                0 if frame > 0 => json!({"op": "remove", "id": id, "t": fleet.t}),
                _ => json!({"id": id, "t": fleet.t, x_name: x, y_name: y}),
            });
        }
        fleet.t += 1;
    }
    fleet.into_scenario(seed)
}

#[test]
fn a_step_with_many_changes_is_exact_in_parts_and_pieces() {
    for seed in 0..2 {
        let (scenario, setup) = (crowded_frames(seed), Setup { pipeline: "dis", workers: 1 + seed as usize, seed });
        assert_agrees(&scenario, setup);
        let (_, engine) = run_keeping_engine(&scenario, setup).unwrap();
        assert!(engine.switches().any(|(switch, _)| switch == "step netted in parts"), "seed {seed}");
    }
}
