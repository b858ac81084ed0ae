//! The library's reads, and what events carry, against brute force.

use crate::common::library::record;
use crate::common::oracle::AnswerKey;
use crate::common::recipe::{Feature::BadRecords, Recipe};
use crate::common::{self, scenario::Scenario, seeds};
use rangewatch::{Engine, Member, Query, Record, Space, Time, Value};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

fn engine_for(scenario: &Scenario) -> Engine {
    let builder = Engine::builder().space(scenario.space).simulate(1 + scenario.seed as usize % 3, scenario.seed);
    scenario.ttl.into_iter().fold(builder, |builder, ttl| builder.ttl(ttl)).build().unwrap()
}

fn push(engine: &mut Engine, scenario: &Scenario, indices: &[usize]) {
    for &index in indices {
        engine.push(record(scenario.space, &scenario.records[index]).unwrap()).unwrap();
    }
    engine.flush();
}

fn by_focal(query: &str, members: Vec<Member>) -> BTreeMap<AnswerKey, Vec<String>> {
    let mut answers = BTreeMap::<_, Vec<String>>::new();
    for member in members {
        let key = (query.to_owned(), member.focal.map(|focal| focal.to_string()));
        answers.entry(key).or_default().push(member.object.id.to_string());
    }
    answers
}

#[test]
fn events_carry_their_querys_meta_and_their_objects_attributes_as_of_the_step() {
    let mut carried = 0;
    for seed in seeds(16) {
        let scenario = Scenario::generate(&Recipe::everything().without(&[BadRecords]), seed).with_extras();
        let mut engine = engine_for(&scenario);
        for step in &scenario.outcome.steps {
            push(&mut engine, &scenario, &step.records);
        }
        let mut events = engine.events();
        for moment in scenario.outcome.moments() {
            let mut expected = Vec::new();
            for event in moment {
                let [meta, attrs] = &event.extras;
                let attrs: BTreeMap<String, Value> = serde_json::from_value(attrs.clone()).unwrap_or_default();
                carried += attrs.len();
                expected.push(json!([event.fact.query, event.fact.focal, event.fact.object, meta, attrs]).to_string());
            }
            let mut found = Vec::new();
            for event in events.by_ref().take(expected.len()) {
                let meta: Option<Json> = event.meta.map(|meta| meta.as_json().parse().unwrap());
                let attrs = BTreeMap::from_iter(event.attrs);
                found.push(json!([event.query, event.focal, event.object, meta, attrs]).to_string());
            }
            for lines in [&mut expected, &mut found] {
                // The two zeros are one value, so a change from one to the other is none.
                *lines = lines.iter().map(|line| line.replace(":-0.0", ":0.0")).collect();
                lines.sort();
            }
            assert_eq!(found, expected, "{scenario}");
        }
    }
    assert!(carried as u64 >= 5 * (seeds(16).count() as u64 - 1), "only {carried} attributes were carried");
}

#[test]
fn answers_searches_and_objects_are_the_oracles_all_along() {
    let mut members = 0;
    // The usual seeds always run, since some have hardly any members at the moments that are looked at.
    for seed in (0..8).chain(seeds(8).filter(|&seed| seed >= 8)) {
        let scenario = Scenario::generate(&Recipe::everything().without(&[BadRecords]).size(200, 8, 1200), seed);
        let mut engine = engine_for(&scenario);
        for steps in scenario.outcome.steps.chunks(scenario.outcome.steps.len().div_ceil(4)) {
            for step in steps {
                push(&mut engine, &scenario, &step.records);
            }
            let records = &scenario.records[..=*steps.last().unwrap().records.last().unwrap()];
            let mut expected = scenario.with_records(records.to_vec()).outcome.answers;
            expected.retain(|_, answer| !answer.is_empty());

            let queries = records.iter().filter(|record| record["op"] == "query");
            let mut found = BTreeMap::new();
            for (id, query) in BTreeMap::from_iter(queries.map(|query| (common::rules::id(&query["id"]), query))) {
                let Some(answer) = engine.answer(id.as_str()) else { continue };
                members += answer.len();
                for member in &answer {
                    assert!(member.object.queries.contains(&id.as_str().into()), "{scenario}");
                }
                // Only a standing query can hold a member by its margin, or have a window for each object.
                if ["margin", "from", "schedule"].iter().all(|key| query[key].is_null()) {
                    let mut body = query.clone();
                    body.as_object_mut().unwrap().retain(|key, _| !["op", "id", "t"].contains(&key.as_str()));
                    assert_eq!(engine.search(body.to_string().parse().unwrap()).unwrap(), answer, "{scenario}: {body}");
                }
                found.extend(by_focal(&id, answer));
            }
            assert_eq!(found, expected, "{scenario}");

            for id in records.iter().filter(|record| record["op"].is_null()).map(|it| common::rules::id(&it["id"])) {
                let holding = expected.iter().filter(|(_, answer)| answer.contains(&id));
                let mut queries: Vec<String> = holding.map(|((query, _), _)| query.clone()).collect();
                queries.dedup();
                let known = engine.object(id.as_str()).map(|object| object.queries).unwrap_or_default();
                assert_eq!(known.iter().map(ToString::to_string).collect::<Vec<_>>(), queries, "{scenario}");
            }
        }
    }
    assert!(members >= 140, "the answers had only {members} members");
}

/// The crowd piles up, drifts and is left alone for long, so that the index is split, worn out and dropped.
#[test]
fn searches_stay_exact_while_the_crowd_moves() {
    for seed in seeds(4) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut engine = Engine::builder().space(Space::Plane).simulate(1 + seed as usize % 2, seed).build().unwrap();
        let mut crowd = BTreeMap::<String, [f64; 2]>::new();
        for round in 0..40 {
            let (corner, spread) = (f64::from(round / 2 * 30), [1, 8, 100][rng.usize(..3)]);
            let mut spot = || [(); 2].map(|()| corner + f64::from(rng.u32(..spread)));
            let spots: Vec<[f64; 2]> = (0..if round == 20 { 20_000 } else { 400 }).map(|_| spot()).collect();
            for at in &spots {
                let id = format!("o{}", rng.u32(..600));
                if rng.u8(..10) == 0 {
                    engine.push(Record::remove(id.as_str())).unwrap();
                    crowd.remove(&id);
                } else {
                    engine.push(Record::position(id.as_str(), *at)).unwrap();
                    crowd.insert(id, *at);
                }
            }
            for &center in &spots[..10] {
                let square = |at: &[f64; 2]| (at[0] - center[0]).powi(2) + (at[1] - center[1]).powi(2);
                let mut ranked: Vec<(f64, &String)> = crowd.iter().map(|(id, at)| (square(at), id)).collect();
                let within =
                    ranked.iter().filter(|(square, _)| *square <= 25.0).map(|(_, id)| id.to_string()).collect();
                ranked.sort_by(|a, b| a.partial_cmp(b).unwrap());
                let k = [1, 7, 100][rng.usize(..3)];
                let nearest: Vec<String> = ranked.iter().take(k).map(|(_, id)| id.to_string()).collect();
                for (query, expected) in
                    [(Query::around(center).radius(5.0), within), (Query::around(center).nearest(k as u32), nearest)]
                {
                    let found = engine.search(query).unwrap().into_iter().map(|member| member.object.id.to_string());
                    assert_eq!(found.collect::<Vec<_>>(), expected, "seed {seed}, round {round}");
                }
            }
        }
    }
}

#[test]
fn a_set_leaves_the_time_and_the_time_to_live_alone() {
    let mut engine = Engine::builder().ttl(std::time::Duration::from_secs(10)).build().unwrap();
    let busy = |t| Record::set("van", vec![("busy".into(), Some(true.into()))]).at(Time::from_seconds(t));
    for record in [busy(1.0), Record::position("van", [13.0, 52.0]).at(Time::from_seconds(5.0))] {
        engine.push(record).unwrap();
    }
    assert!(engine.object("van").unwrap().attrs.is_empty(), "an unknown object is left alone");
    for t in [2.0, 14.0] {
        engine.push(busy(t)).unwrap();
        let van = engine.object("van").unwrap();
        assert_eq!((van.t, van.attrs.len()), (Some(Time::from_seconds(5.0)), 1));
    }
    engine.push(busy(15.0)).unwrap();
    assert_eq!(engine.object("van"), None);
}

#[test]
fn a_device_pipeline_takes_meta_and_refuses_attrs_by_name() {
    let mut engine = Engine::builder().pipeline("spqi").space(Space::Plane).build().unwrap();
    let zone = Query::rect([0.0, 0.0], [10.0, 10.0]);
    let refusal = engine.push(Record::query("zone", zone.clone().attrs(["driver"]))).unwrap_err();
    assert!(refusal.to_string().contains("spqi cannot honour \"attrs\""), "{refusal}");
    engine.push(Record::query("zone", zone.clone().meta(r#"{"a": 1}"#.parse().unwrap()))).unwrap();
    engine.push(Record::position("van", [5.0, 5.0]).at(Time::from_seconds(1.0))).unwrap();
    engine.push(Record::set("van", vec![("busy".into(), None)]).at(Time::from_seconds(2.0))).unwrap();
    assert_eq!(engine.search(zone).unwrap(), engine.answer("zone").unwrap());
    let metas: Vec<String> = engine.events().map(|event| event.meta.unwrap().as_json().into()).collect();
    assert_eq!(metas, [r#"{"a":1}"#]);
}
