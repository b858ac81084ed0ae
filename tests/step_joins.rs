//! `each` circles that are joined afresh after each step, against brute force and against a probe for each move.

use crate::common::library::{Setup, assert_agrees, assert_identical, dis_with, run_keeping_engine};
use crate::common::{scenario::Scenario, seeds, shapes::axes};
use fastrand::Rng;
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::{collections::BTreeSet, time::Duration};
use tempfile::NamedTempFile;

const OBJECTS: usize = 48;
/// The objects lie on a lattice of this many points each way, so that some are exactly a radius apart.
const LATTICE: i32 = 96;

/// Where the lattice lies, and how far apart its points are along each axis.
#[derive(Clone, Copy)]
struct Site {
    space: Space,
    corner: [f64; 2],
    pitch: [f64; 2],
    /// The pitch along y, as a distance.
    unit: f64,
}

const SITES: [Site; 7] = [
    Site { space: Space::Plane, corner: [-48.0, -48.0], pitch: [1.0; 2], unit: 1.0 },
    // Across the antimeridian, and up to a pole.
    Site { space: Space::Geo, corner: [179.95, -60.0], pitch: [0.001, 0.0005], unit: 55.0 },
    Site { space: Space::Geo, corner: [-180.0, 89.9], pitch: [3.75, 0.001], unit: 211.0 },
    Site { space: Space::Geo, corner: [-0.005, 51.5], pitch: [0.0001; 2], unit: 11.0 },
    // So far out that neither an `f32` nor the number of a strip tells places apart.
    Site { space: Space::Plane, corner: [1e13, -1e13], pitch: [0.25; 2], unit: 0.25 },
    Site { space: Space::Plane, corner: [-1e100, 1e100], pitch: [1e99; 2], unit: 1e99 },
    Site { space: Space::Plane, corner: [0.0; 2], pitch: [1e-60; 2], unit: 1e-60 },
];

struct Fleet {
    rng: Rng,
    site: Site,
    places: Vec<[i32; 2]>,
    records: Vec<Json>,
    t: u32,
}

impl Fleet {
    fn push(&mut self, mut record: Json) {
        record["t"] = self.t.into();
        self.records.push(record);
    }

    fn change_a_query(&mut self) {
        let id = format!("near-{}", self.rng.u8(..2));
        let radius = self.site.unit * f64::from([5, 13, 13, 25][self.rng.usize(..4)]);
        let mut query = json!({"op": "query", "id": id, "each": {}, "radius": radius});
        match self.rng.u8(..8) {
            0 | 1 => query["margin"] = (radius / 4.0).into(),
            2 => query["dwell"] = 3.into(),
            3 => query["timed"] = true.into(),
            4 if self.t > 0 => query = json!({"op": "cancel", "id": id}),
            _ => {}
        }
        self.push(query);
    }

    /// Most objects take a short step. Some stay, jump, land on another, or go.
    fn report(&mut self) {
        let object = self.rng.usize(..OBJECTS);
        self.places[object] = match self.rng.u8(..24) {
            0 => return self.push(json!({"op": "remove", "id": object.to_string()})),
            1 => [0; 2].map(|_| self.rng.i32(0..LATTICE)),
            2 => self.places[self.rng.usize(..OBJECTS)],
            3 => self.places[object].map(|at| (at + self.rng.i32(-7..=7)).clamp(0, LATTICE - 1)),
            _ => self.places[object].map(|at| (at + self.rng.i32(-1..=1)).clamp(0, LATTICE - 1)),
        };
        let Site { space, corner, pitch, .. } = self.site;
        let [x, y] = [0, 1].map(|axis| corner[axis] + pitch[axis] * f64::from(self.places[object][axis]));
        let [x_name, y_name] = axes(space);
        self.push(json!({"id": object.to_string(), x_name: x, y_name: y}));
    }
}

/// Frames, in which many objects report more than once, among spells in which each report is a step.
fn frames_and_feeds(seed: u64) -> Scenario {
    let (mut rng, site) = (Rng::with_seed(seed), SITES[seed as usize % SITES.len()]);
    let places = (0..OBJECTS).map(|_| [0; 2].map(|_| rng.i32(0..LATTICE))).collect();
    let mut fleet = Fleet { rng, site, places, records: Vec::new(), t: 0 };
    fleet.change_a_query();
    for _ in 0..24 {
        let (reports, is_feed) = ([20, 50, 50, 160][fleet.rng.usize(..4)], fleet.rng.u8(..10) == 0);
        fleet.t += 1;
        for _ in 0..reports {
            fleet.report();
            fleet.t += u32::from(is_feed);
            if fleet.rng.u16(..400) == 0 {
                fleet.change_a_query();
            }
        }
    }
    let ttl = (seed % 3 == 2).then(|| Duration::from_secs(3));
    Scenario { seed, ..Scenario::of(site.space, ttl, fleet.records) }.without_doubts()
}

fn joining(seed: u64) -> NamedTempFile {
    let objects_per_cell = [1, 4, 256][seed as usize / 2 % 3];
    dis_with(|kind| (kind == "grid").then(|| toml::toml! { objects_per_cell = objects_per_cell }))
}

#[test]
fn joined_steps_give_the_events_of_brute_force_and_of_probes() {
    let probing = dis_with(|kind| (kind == "grid").then(|| toml::toml! { cells_only = true }));
    let mut crossed = BTreeSet::new();
    // The usual seeds always run, since fewer would not cross every switch.
    for seed in (0..21).chain(seeds(21).filter(|&seed| seed >= 21)) {
        let (scenario, file) = (frames_and_feeds(seed), joining(seed));
        let setup = Setup { pipeline: file.path().to_str().unwrap(), workers: 1 + seed as usize % 4, seed };
        assert_agrees(&scenario, setup);
        assert_identical(&scenario, [setup, Setup { pipeline: probing.path().to_str().unwrap(), workers: 1, seed }]);
        let (events, engine) = run_keeping_engine(&scenario, setup).unwrap();
        assert!(!events.is_empty(), "{scenario}");
        crossed.extend(engine.switches().map(|(switch, _)| switch));
    }
    for switch in ["step joined afresh", "step joined in part", "joins on", "joins off"] {
        assert!(crossed.contains(switch), "{switch} is not among {crossed:?}");
    }
}
