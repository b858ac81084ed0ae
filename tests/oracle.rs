//! The oracle, the comparison and the scenarios themselves, on cases worked out from the rules.

use crate::common;
use crate::common::check::{Positions, compare};
use crate::common::event::{Event, Kind, Reason};
use crate::common::recipe::{FENCES, Feature, Recipe};
use crate::common::scenario::Scenario;
use crate::common::shapes::{axes, distance, wrapped};
use rangewatch::Space;
use serde_json::{Value as Json, json};
use std::{collections::HashMap, time::Duration};

fn at(id: &str, t: f64, x: f64) -> Json {
    json!({"id": id, "t": t, "x": x, "y": 0})
}

fn zone(id: &str, from: f64, to: f64) -> Json {
    json!({"op": "query", "id": id, "rect": [from, -1, to, 1]})
}

/// Each event's time in seconds, kind and reason.
fn story(scenario: &Scenario) -> Vec<(i64, Kind, Option<Reason>)> {
    scenario.outcome.facts().map(|fact| (fact.t.unwrap() / 1_000_000, fact.kind, fact.reason)).collect()
}

#[test]
fn a_stay_lasts_through_the_margin_dwells_once_and_expires() {
    let query = json!({"op": "query", "id": "q", "rect": [0, -1, 10, 1], "margin": 2, "dwell": 5});
    let tick = |t: i64| json!({"op": "tick", "t": t});
    let records = vec![query, at("a", 1.0, 11.0), at("a", 2.0, 10.0), at("a", 6.0, 12.0), tick(7), tick(15), tick(16)];
    let scenario = Scenario::of(Space::Plane, Some(Duration::from_secs(10)), records);
    assert_eq!(
        story(&scenario),
        [(2, Kind::Enter, None), (7, Kind::Dwell, None), (16, Kind::Exit, Some(Reason::Expired))]
    );
}

#[test]
fn a_removal_keeps_older_reports_out_for_an_hour() {
    let (remove, late) = (json!({"op": "remove", "id": "a", "t": 10}), at("a", 9.0, 0.0));
    let tick = |t: i64| json!({"op": "tick", "t": t});
    let records = vec![zone("q", 0.0, 1.0), at("a", 1.0, 0.0), remove, tick(3609), late.clone(), tick(3610), late];
    let scenario = Scenario::of(Space::Plane, None, records);
    assert_eq!(
        story(&scenario),
        [(1, Kind::Enter, None), (10, Kind::Exit, Some(Reason::Removed)), (9, Kind::Enter, None)]
    );
    assert_eq!(scenario.outcome.stale, 1);
}

#[test]
fn the_comparison_notices_every_kind_of_fault() {
    let records =
        vec![zone("p", 0.0, 1.0), zone("q", 5.0, 6.0), at("a", 1.0, 0.0), at("b", 1.0, 1.0), at("a", 2.0, 5.0)];
    let Scenario { records, outcome, .. } = Scenario::of(Space::Plane, None, records);
    let expected = outcome.moments().flatten();
    let right: Vec<Event> = expected.map(|it| Event { fact: it.fact.clone(), at: it.places.last().copied() }).collect();
    let verdict = |edit: fn(&mut Vec<Event>)| {
        let mut events = right.clone();
        edit(&mut events);
        compare(&records, &outcome, &events, Positions::Checked).err().unwrap_or_default()
    };
    assert_eq!(verdict(|events| events.swap(0, 1)), "");
    assert!(verdict(|events| events.swap(1, 2)).starts_with("missing"));
    assert!(verdict(|events| events.swap(2, 3)).starts_with("an exit after an enter"));
    assert!(verdict(|events| events.truncate(3)).starts_with("missing"));
    assert!(verdict(|events| events[1] = events[0].clone()).starts_with("missing"));
    assert!(verdict(|events| events.push(events[3].clone())).starts_with("unexpected"));
    assert!(verdict(|events| events[2].fact.reason = Some(Reason::Ended)).starts_with("missing"));
    assert!(verdict(|events| events[2].at = Some([0.0, 0.0])).starts_with("wrong position"));
    assert!(verdict(|events| events[2].at = None).starts_with("wrong position"));
}

#[test]
fn a_scenario_for_devices_keeps_to_its_switches() {
    let recipe = Recipe::of(FENCES).with(&[Feature::Remove, Feature::Replace, Feature::Tick]).speed_limit();
    for seed in common::seeds(16) {
        let scenario = Scenario::generate(&recipe, seed);
        let (space, records) = (scenario.space, &scenario.records);
        assert_eq!(*records, Scenario::generate(&recipe, seed).records);
        assert!(records.is_sorted_by_key(|record| record["t"].as_f64().unwrap()), "{scenario}");
        assert!(records.iter().all(|record| ["k", "follow", "where", "attrs"].iter().all(|key| record[key].is_null())));
        let mut last = HashMap::new();
        for record in records.iter().filter(|record| record.get("op").is_none()) {
            let here = wrapped(space, axes(space).map(|axis| record[axis].as_f64().unwrap()));
            let t = record["t"].as_f64().unwrap();
            let (there, then) = last.insert(&record["id"], (here, t)).unwrap_or((here, t));
            assert!(distance(space, there, here) <= scenario.max_speed.unwrap() * (t - then), "{scenario}: {record}");
        }
        assert!(scenario.outcome.facts().any(|fact| fact.kind == Kind::Exit), "{scenario}");
    }
}
