//! Each object lives by its own time, and timers fire at their own moments.

use crate::common::event::{Event, Fact, Kind};
use crate::common::library::{Setup, run};
use crate::common::recipe::{CHURN, FENCES, Feature::*, OPTIONS, Recipe};
use crate::common::rules::{id, op};
use crate::common::scenario::Scenario;
use crate::common::seeds;
use rangewatch::{Engine, Query, Record, Space, Time};
use serde_json::{Value as Json, json};
use std::time::Duration;

fn events_of(scenario: &Scenario, records: Vec<Json>) -> Vec<Event> {
    let setup = Setup { pipeline: "dis", workers: 1 + scenario.seed as usize % 3, seed: scenario.seed };
    run(&Scenario { records, ..scenario.clone() }, setup).unwrap()
}

fn story_of(events: &[Event], object: &str) -> Vec<Event> {
    events.iter().filter(|event| event.fact.object.as_deref() == Some(object)).cloned().collect()
}

fn is_about(record: &Json, object: &str) -> bool {
    ["position", "remove", "set"].contains(&op(record)) && id(&record["id"]) == object
}

#[test]
fn an_objects_events_in_fences_are_the_same_alone_as_in_a_fleet() {
    let recipe = Recipe::of(FENCES).with(OPTIONS).with(CHURN).with(&[Tick, Set, Timed, Cross, Derived, Schedule]);
    for seed in seeds(12) {
        let scenario = Scenario::generate(&recipe, seed);
        let end = json!({"op": "tick", "t": scenario.records.iter().filter_map(|it| it["t"].as_f64()).fold(0.0, f64::max) + 99.0});
        let records: Vec<Json> = scenario.records.iter().cloned().chain([end]).collect();
        let fleet = events_of(&scenario, records.clone());
        assert!(!fleet.is_empty(), "{scenario}");
        for object in ["o0", "o1", "o2"] {
            let is_kept =
                |record: &&Json| is_about(record, object) || ["query", "cancel", "tick"].contains(&op(record));
            let alone = events_of(&scenario, records.iter().filter(is_kept).cloned().collect());
            assert_eq!(alone, story_of(&fleet, object), "{scenario}");
        }
    }
}

#[test]
fn an_objects_events_in_fences_are_the_same_as_a_backlog_as_live() {
    let recipe =
        Recipe::of(FENCES).with(OPTIONS).with(&[Remove, Undo, Timed, Cross, Derived, Schedule]).size(6, 8, 400);
    let mut dwells = 0;
    for seed in seeds(12) {
        let scenario = Scenario::generate(&recipe, seed);
        let mut queries: Vec<Json> = scenario.records.iter().filter(|record| op(record) == "query").cloned().collect();
        for query in &mut queries {
            // The clock deletes a query at its `until`, whoever has yet to report.
            query.as_object_mut().unwrap().retain(|key, _| key != "t" && key != "until");
        }
        let track = |object: &'static str| scenario.records.iter().filter(move |it| is_about(it, object)).cloned();
        let objects = ["o3", "o0", "o5"];
        let next_week = json!({"op": "tick", "t": scenario.records[0]["t"].as_f64().unwrap() + 600_000.0});
        let uploads = queries.iter().cloned().chain([next_week]).chain(objects.into_iter().flat_map(track));
        let late = events_of(&scenario, uploads.collect());
        dwells += late.iter().filter(|event| event.fact.kind == Kind::Dwell).count();
        for object in objects {
            let live = events_of(&scenario, queries.iter().cloned().chain(track(object)).collect());
            assert_eq!(story_of(&late, object), live, "{scenario}");
        }
    }
    assert!(dwells >= seeds(12).count(), "only {dwells} dwells");
}

fn at(object: &str, t: f64, x: f64) -> Json {
    json!({"id": object, "t": t, "x": x, "y": 0})
}

fn tick(t: f64) -> Json {
    json!({"op": "tick", "t": t})
}

/// A circle of radius 10 around the origin, unless `options` give another form.
fn zone(options: Json) -> Json {
    let mut query = json!({"op": "query", "id": "zone"});
    if options.get("everywhere").is_none() {
        query["center"] = json!([0, 0]);
        query["radius"] = json!(10);
    }
    query.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
    query
}

fn brief(Fact { t, kind, object, reason, .. }: &Fact) -> String {
    let reason = reason.map(|reason| format!(" {reason:?}")).unwrap_or_default();
    format!("{} {kind:?} {}{reason}", t.unwrap() as f64 / 1e6, object.as_ref().unwrap()).to_lowercase()
}

/// The engine and the oracle must both tell just this.
#[track_caller]
fn assert_tells(ttl: Option<u64>, records: &[Json], wanted: &[&str]) {
    let scenario = Scenario::of(Space::Plane, ttl.map(Duration::from_secs), records.to_vec());
    let events = events_of(&scenario, records.to_vec());
    assert_eq!(events.iter().map(|event| brief(&event.fact)).collect::<Vec<_>>(), wanted);
    assert_eq!(scenario.outcome.facts().map(brief).collect::<Vec<_>>(), wanted, "the oracle");
}

#[test]
fn timers_fire_at_their_moments_though_nobody_reports() {
    let records = [zone(json!({"dwell": 300})), at("a", 0.0, 0.0), at("b", 100.0, 0.0), at("a", 54_000.0, 50.0)];
    let wanted = ["0 enter a", "100 enter b", "300 dwell a", "400 dwell b", "600 exit a expired", "700 exit b expired"];
    assert_tells(Some(600), &records, &wanted);
    let window = zone(json!({"from": 20, "until": 30}));
    assert_tells(None, &[window, at("a", 1.0, 0.0), tick(99.0)], &["20 enter a", "30 exit a ended"]);
}

#[test]
fn jitter_in_latency_does_not_make_an_object_flap_at_the_edge_of_a_window() {
    let query = zone(json!({"schedule": [{"from": "00:01", "until": "00:02"}]}));
    let opening = [at("a", 58.0, 0.0), tick(61.0), at("a", 59.0, 1.0), tick(64.0), at("a", 63.0, 2.0)];
    let closing = [at("a", 118.0, 0.0), tick(121.0), at("a", 119.0, 1.0), tick(124.0), at("a", 123.0, 2.0)];
    assert_tells(None, &[&[query.clone()][..], &opening, &closing].concat(), &["60 enter a", "120 exit a ended"]);

    // A true visit is still told, however late, and no stay ends before it has begun.
    let late_visit = [query.clone(), at("a", 100.0, 50.0), tick(130.0), at("a", 119.0, 0.0), tick(140.0)];
    assert_tells(None, &late_visit, &["119 enter a", "120 exit a ended"]);
    let left_before = [query, at("a", 50.0, 0.0), tick(61.0), at("a", 59.0, 50.0), tick(140.0)];
    assert_tells(None, &left_before, &["60 enter a", "60 exit a"]);
}

#[test]
fn a_report_leaves_alone_what_a_later_set_has_written_and_nothing_else() {
    let report = |t: f64, attrs: Json| json!({"id": "a", "t": t, "x": 0, "y": 0, "attrs": attrs});
    let claim = json!({"op": "set", "id": "a", "t": 50, "attrs": {"free": null}});
    let start = [report(1.0, json!({"free": true})), claim, report(20.0, json!({"free": true, "load": 9}))];
    let end = [report(50.0, json!({"free": true}))];
    let story = |filter: Json| [&[zone(json!({"where": filter}))][..], &start, &end].concat();
    assert_tells(None, &story(json!({"free": true})), &["1 enter a", "50 exit a", "50 enter a"]);
    assert_tells(None, &story(json!({"load": 9})), &["20 enter a"]);
}

#[test]
fn a_silence_in_a_backlog_shows_as_it_would_have_live() {
    let offline = zone(json!({"everywhere": true, "where": {"@age": {"gte": 300}}}));
    let records = [offline, tick(9000.0), at("a", 0.0, 5.0), at("a", 400.0, 6.0), at("a", 2000.0, 7.0)];
    assert_tells(Some(900), &records, &["300 enter a", "400 exit a", "700 enter a", "1300 exit a expired"]);
}

fn plane_engine(records: impl IntoIterator<Item = Json>) -> Engine {
    let mut engine = Engine::builder().space(Space::Plane).build().unwrap();
    for json in records {
        engine.push(crate::common::library::record(Space::Plane, &json).unwrap()).unwrap();
    }
    engine.flush();
    engine
}

#[test]
fn one_report_takes_its_object_through_the_windows_of_half_a_year_at_most() {
    let (nights, now) = (zone(json!({"schedule": [{"from": "22:00", "until": "05:00"}]})), 1_700_049_600.0);
    let mut engine = plane_engine([nights.clone(), tick(now), at("a", 43_200.0, 0.0), at("a", now, 0.0)]);
    assert_eq!(engine.events().count(), 2 + 2 * 180, "the first night, and the last 180");
    // The clock's own leaps skip nothing.
    let mut engine = plane_engine([nights, at("a", now - 400.0 * 86_400.0, 0.0), tick(now)]);
    assert_eq!(engine.events().count(), 2 * 400);
}

#[test]
fn an_age_of_years_is_passed_at_its_moment() {
    let forgotten = zone(json!({"where": {"@age": {"gte": "800d"}}}));
    let mut engine = plane_engine([forgotten, at("a", 1.0, 0.0), tick(2e9)]);
    assert!(engine.events().map(|event| event.t).eq([Some(Time::from_seconds(1.0 + 800.0 * 86_400.0))]));
}

#[test]
fn searches_know_age_and_speed_though_no_standing_query_names_them() {
    let mut engine = plane_engine([at("old", 0.0, 1.0), at("slow", 90.0, 2.0), at("fast", 90.0, 3.0)]);
    for (object, x) in [("slow", 4.0), ("fast", 303.0)] {
        let attrs = vec![("@speed".into(), Some(99.0.into()))];
        engine.push(Record::position_with(object, [x, 0.0], attrs).at(Time::from_seconds(100.0))).unwrap();
    }
    let mut found = |query: Query, filter: &str| -> Vec<String> {
        let members = engine.search(query.matching(filter.parse().unwrap())).unwrap();
        members.iter().map(|member| member.object.id.to_string()).collect()
    };
    assert_eq!(found(Query::around([0.0, 0.0]).nearest(1), r#"{"@age": {"lt": 100}}"#), ["slow"]);
    assert_eq!(found(Query::everywhere(), r#"{"@age": {"gte": 100}}"#), ["old"]);
    assert_eq!(found(Query::everywhere(), r#"{"@speed": 30}"#), ["fast"]);
    let each = Query::each(r#"{"@age": {"gte": 1}}"#.parse().unwrap()).radius(1e3);
    assert_eq!(found(each, r#"{"@speed": {"lt": 1}}"#), ["slow"]);
}

#[test]
fn options_that_make_no_sense_are_refused_with_their_cause() {
    let faults = [
        (json!({"where": {"@age": {"gt": 5}}}), "takes only \"lt\" and \"gte\""),
        (json!({"where": {"@age": 5}}), "takes only \"lt\" and \"gte\""),
        (json!({"everywhere": true, "radius": 1}), "\"radius\" cannot go with \"everywhere\""),
        (json!({"everywhere": true, "k": 1}), "\"k\" needs"),
        (json!({"everywhere": false}), "no shape"),
        (json!({"schedule": [{}], "timezone": "Mars/Olympus"}), "\"timezone\": expected a zone"),
        (json!({"schedule": {"from": "22:00"}}), "\"schedule\""),
    ];
    for (options, cause) in faults {
        let mut body = zone(options);
        body.as_object_mut().unwrap().retain(|key, _| key != "op" && key != "id");
        let query = body.to_string().parse::<Query>().map_err(|error| error.to_string());
        let pushed =
            query.and_then(|it| plane_engine([]).push(Record::query("q", it)).map_err(|error| error.to_string()));
        assert!(pushed.as_ref().is_err_and(|error| error.contains(cause)), "{body}: {pushed:?}");
    }
}
