//! Runs a scenario through the library's `Engine`.

use super::check::{Positions, compare};
use super::event::Event;
use super::rules::{id, op, position, time};
use super::scenario::Scenario;
use fastrand::Rng;
use rangewatch::{Engine, Record, Space, Time};
use serde_json::Value as Json;
use std::panic::catch_unwind;
use tempfile::NamedTempFile;

/// A failing scenario is cut down by running at most this many records in all.
const SHRINK_BUDGET: usize = 150_000;

/// How to run a scenario. None of it may show in the events.
#[derive(Clone, Copy, Debug)]
pub struct Setup<'a> {
    pub pipeline: &'a str,
    pub workers: usize,
    /// Shuffles the delivery of messages, and picks the moments at which events are asked for.
    pub seed: u64,
}

/// `None` if it is too malformed to become a [`Record`].
pub fn record(space: Space, json: &Json) -> Option<Record> {
    let (name, t) = (id(&json["id"]), time(&json["t"]).map(Time::from_micros));
    let record = match op(json) {
        "tick" => Record::tick(t?),
        "remove" => Record::remove(name),
        "cancel" => Record::cancel(name),
        "query" => {
            let mut body = json.clone();
            body.as_object_mut()?.retain(|key, _| !["op", "id", "t"].contains(&key.as_str()));
            Record::query(name, body.to_string().parse().ok()?)
        }
        _ => {
            let attrs = json["attrs"].as_object().into_iter().flatten();
            let attrs = attrs.map(|(key, value)| (key.as_str().into(), serde_json::from_value(value.clone()).unwrap()));
            if op(json) == "set" {
                Record::set(name, attrs.collect())
            } else {
                Record::position_with(name, position(space, json)?, attrs.collect())
            }
        }
    };
    Some(t.into_iter().fold(record, Record::at))
}

/// Fails if the engine does not refuse exactly the bad records.
pub fn run(scenario: &Scenario, setup: Setup) -> Result<Vec<Event>, String> {
    run_keeping_engine(scenario, setup).map(|(events, _)| events)
}

pub fn run_keeping_engine(scenario: &Scenario, setup: Setup) -> Result<(Vec<Event>, Engine), String> {
    let builder = Engine::builder().space(scenario.space).pipeline(setup.pipeline).simulate(setup.workers, setup.seed);
    let builder = scenario.max_speed.into_iter().fold(builder, |builder, speed| builder.max_speed(speed));
    let mut engine = scenario.ttl.into_iter().fold(builder, |builder, ttl| builder.ttl(ttl)).build().unwrap();
    let mut rng = Rng::with_seed(setup.seed);
    let batch = [1, 3, 20, 200, usize::MAX][rng.usize(..5)];
    let mut events = Vec::new();
    for (index, json) in scenario.records.iter().enumerate() {
        let verdict = record(scenario.space, json).map(|record| engine.push(record));
        if matches!(verdict, Some(Ok(()))) == scenario.outcome.rejected.contains(&index) {
            return Err(format!("line {}, {json}, got the verdict {verdict:?}", index + 1));
        }
        if rng.usize(..batch) == 0 {
            events.extend(engine.events().map(Event::from));
        }
    }
    engine.flush();
    events.extend(engine.events().map(Event::from));
    Ok((events, engine))
}

/// A pipeline file that is `dis`, but for the parameters that `params` gives for a kind of PE.
pub fn dis_with(params: impl Fn(&str) -> Option<toml::Table>) -> NamedTempFile {
    let mut pipeline: toml::Table = include_str!("../../pipelines/dis.toml").parse().unwrap();
    for pe in pipeline["pe"].as_array_mut().unwrap() {
        if let Some(params) = params(pe["kind"].as_str().unwrap()) {
            pe.as_table_mut().unwrap().insert("params".into(), params.into());
        }
    }
    let file = NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&file, pipeline.to_string()).unwrap();
    file
}

/// `dis` with settings under which even a few objects make cells split and merge.
pub fn fine_grained(seed: u64) -> NamedTempFile {
    let index = ["quadtree", "quadtree", "vr-tree"][seed as usize % 3];
    let (objects_per_cell, cells_only) = ([1, 4, 256][seed as usize / 3 % 3], seed % 5 == 4);
    dis_with(|kind| match kind {
        "grid" => Some(toml::toml! { objects_per_cell = objects_per_cell cells_only = cells_only }),
        "cell" => Some(toml::toml! { index = index leaf_objects = 2 leaf_level = 4 }),
        _ => None,
    })
}

/// The events of a run, or its first fault. A panic is a fault too, so that it gets a small case.
fn attempt(scenario: &Scenario, setup: Setup) -> Result<Vec<Event>, String> {
    catch_unwind(|| run(scenario, setup)).unwrap_or_else(|_| Err("the engine panicked".into()))
}

pub fn assert_agrees(scenario: &Scenario, setup: Setup) {
    assert_holds(scenario, &format!("{setup:?}"), |scenario| {
        compare(&scenario.records, &scenario.outcome, &attempt(scenario, setup)?, Positions::Checked)
    });
}

/// For a device pipeline, whose positions are those that the server last heard.
pub fn assert_exact(scenario: &Scenario, setup: Setup) {
    assert_holds(scenario, &format!("{setup:?}"), |scenario| {
        compare(&scenario.records, &scenario.outcome, &attempt(scenario, setup)?, Positions::Ignored)
    });
}

/// The events must be the same in every field, and in the same order.
pub fn assert_identical(scenario: &Scenario, setups: [Setup; 2]) {
    assert_holds(scenario, &format!("{setups:?}"), |scenario| {
        let (one, other) = (attempt(scenario, setups[0])?, attempt(scenario, setups[1])?);
        let first = (0..one.len().max(other.len())).find(|&index| one.get(index) != other.get(index));
        first.map_or(Ok(()), |index| {
            Err(format!("event {index}: {:?}\nagainst: {:?}", one.get(index), other.get(index)))
        })
    });
}

/// Panics with the seed, the first difference, and the fewest records found that still fail.
fn assert_holds(scenario: &Scenario, setup: &str, check: impl Fn(&Scenario) -> Result<(), String>) {
    if let Err(first) = check(scenario) {
        let small = shrink(scenario.clone(), |shorter| shorter.outcome.doubtful.is_empty() && check(shorter).is_err());
        let (count, lines, still) = (small.records.len(), small.ndjson(), check(&small).err().unwrap_or_default());
        panic!("{scenario}, {setup}\n{first}\n\nThese {count} records fail too:\n{lines}{still}");
    }
}

/// Leaves out ever shorter runs of records, as long as the scenario still fails.
fn shrink(mut scenario: Scenario, fails: impl Fn(&Scenario) -> bool) -> Scenario {
    let (mut length, mut spent) = (scenario.records.len().div_ceil(2), 0);
    while length > 0 {
        let (mut start, before) = (0, scenario.records.len());
        while start < scenario.records.len() && spent < SHRINK_BUDGET {
            let mut records = scenario.records.clone();
            records.drain(start..records.len().min(start + length));
            spent += records.len();
            let shorter = scenario.with_records(records);
            if fails(&shorter) {
                scenario = shorter;
            } else {
                start += length;
            }
        }
        if length > 1 || scenario.records.len() == before {
            length /= 2;
        }
    }
    scenario
}
