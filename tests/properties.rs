//! The engine against brute force, on seeded scenarios. `RANGEWATCH_SEEDS=500` runs more of them.

use crate::common::event::{Fact, Kind, Reason};
use crate::common::library::{Setup, assert_agrees, assert_identical, fine_grained};
use crate::common::recipe::{CHURN, FENCES, FORMS, Feature::*, OPTIONS, Pace, RANGES, RANKINGS, Recipe};
use crate::common::scenario::Scenario;
use crate::common::seeds;
use serde_json::Value as Json;

#[test]
fn the_librarys_errors_name_settings_and_not_flags() {
    let engine = |pipeline| rangewatch::Engine::builder().pipeline(pipeline);
    let refusals = [
        (engine("plu"), "the pipeline plu needs max_speed: its devices keep silent by that limit"),
        (engine("plu").max_speed(-1.0), "max_speed must be a positive number, not -1"),
        (engine("spqi").ttl(std::time::Duration::from_secs(1)), "the pipeline spqi cannot honour ttl"),
    ];
    for (builder, message) in refusals {
        assert_eq!(builder.build().err().map(|error| error.to_string()).as_deref(), Some(message));
    }
}

const PIPELINES: [&str; 3] = ["dis", "sv-dis", "naive"];
const SMALL: u64 = 12;
const LARGE: u64 = 2;

/// Holds every pipeline against the oracle, and gives the scenarios.
fn verify(recipe: Recipe, usual_seeds: u64) -> Vec<Scenario> {
    let verify = |seed: u64| {
        let (scenario, file) = (Scenario::generate(&recipe, seed), fine_grained(seed));
        for (turn, pipeline) in (0..).zip(PIPELINES.into_iter().chain(file.path().to_str())) {
            assert_agrees(
                &scenario,
                Setup { pipeline, workers: 1 + (seed + turn) as usize % 3, seed: seed * 4 + turn },
            );
        }
        scenario
    };
    // The scenarios of a long run would fill the memory.
    seeds(usual_seeds).map(verify).enumerate().filter(|(index, _)| *index < 16).map(|(_, kept)| kept).collect()
}

/// Guards against scenarios that agree only because nothing of interest happens in them.
#[track_caller]
fn assert_yields(scenarios: &[Scenario], wanted: impl Fn(&Fact) -> bool) {
    let count = scenarios.iter().flat_map(|scenario| scenario.outcome.facts()).filter(|fact| wanted(fact)).count();
    assert!(count >= 3 * scenarios.len(), "only {count} events of the kind under test");
}

/// The same guard for what has no event of its own: the events must differ once `edit` has taken it out.
#[track_caller]
fn assert_matters(scenarios: &[Scenario], edit: impl Fn(&mut Vec<Json>)) {
    let differs = |scenario: &&Scenario| {
        let mut records = scenario.records.clone();
        edit(&mut records);
        scenario.with_records(records).outcome.facts().ne(scenario.outcome.facts())
    };
    let count = scenarios.iter().filter(differs).count();
    assert!(2 * count >= scenarios.len(), "it matters in only {count} scenarios");
}

fn dropping(key: &str) -> impl Fn(&mut Vec<Json>) {
    move |records| records.iter_mut().for_each(|record| drop(record.as_object_mut().unwrap().remove(key)))
}

fn moves_out(fact: &Fact) -> bool {
    fact.kind == Kind::Exit && fact.reason.is_none()
}

fn ranks_several(fact: &Fact) -> bool {
    fact.objects.as_ref().is_some_and(|objects| objects.len() > 1)
}

fn because(reason: Reason) -> impl Fn(&Fact) -> bool {
    move |fact| fact.reason == Some(reason)
}

/// While no query changes, cells drop their lists of objects. The next change must find every object again.
#[test]
fn queries_that_change_only_after_long_calms() {
    let recipe =
        Recipe::of(FENCES).with(&[Where, Margin, Dwell, Ttl, Remove, Replace, Cancel, Migration]).size(12, 6, 3000);
    for seed in seeds(4) {
        let (busy, file) = (Scenario::generate(&recipe, seed), fine_grained(seed));
        let is_kept = |(index, record): &(usize, &Json)| {
            index % 1000 < 150 || record["op"] != "query" && record["op"] != "cancel"
        };
        let calm = busy
            .with_records(busy.records.iter().enumerate().filter(is_kept).map(|(_, record)| record.clone()).collect());
        assert!(calm.outcome.facts().filter(|fact| moves_out(fact)).count() > 20, "{calm}");
        for pipeline in ["dis", file.path().to_str().unwrap()] {
            assert_agrees(&calm, Setup { pipeline, workers: 1 + seed as usize % 3, seed });
        }
    }
}

/// Cells then never list their objects, and most moves stop at the entrance.
#[test]
fn fences_that_all_come_first() {
    let recipe = Recipe::of(FENCES).with(&[Where, Margin, Dwell, Ttl, Remove, Cross]).size(12, 6, 1500);
    for seed in seeds(4) {
        let mixed = Scenario::generate(&recipe, seed);
        let (mut records, rest): (Vec<Json>, Vec<Json>) =
            mixed.records.iter().cloned().partition(|record| record["op"] == "query");
        records.iter_mut().filter_map(Json::as_object_mut).for_each(|query| drop(query.remove("t")));
        let sorted = mixed.with_records([records, rest].concat()).without_doubts();
        assert!(sorted.outcome.facts().filter(|fact| moves_out(fact)).count() > 10, "{sorted}");
        assert_agrees(&sorted, Setup { pipeline: "dis", workers: 1 + seed as usize % 3, seed });
    }
}

/// So many objects are filed in several pieces. With `ttl` the pieces are smaller, and there are more of them.
#[test]
fn a_query_that_meets_a_large_calm_crowd_finds_each_object_once() {
    use rangewatch::{Engine, EventKind, Query, Record, Space, Time};
    let (at, area) = (|n: u32| [f64::from(n % 251), f64::from(n / 251)], Query::rect([0.0, 0.0], [9.0, 999.0]));
    for (workers, is_scheduled) in [(1, false), (1, true), (2, false)] {
        let builder = Engine::builder().space(Space::Plane).ttl(std::time::Duration::from_secs(99));
        let (mut engine, t) = (builder.simulate(workers, 1).build().unwrap(), Time::from_seconds);
        let mut push = |record| engine.push(record).unwrap();
        if is_scheduled {
            push(Record::query("q", area.clone().active_from(t(2.0))));
        }
        (0..70_000).for_each(|n| push(Record::position(n.to_string(), at(n)).at(t(1.0))));
        push(Record::remove("1").at(t(2.0)));
        if !is_scheduled {
            push(Record::query("q", area.clone()).at(t(2.0)));
        }
        push(Record::position("69999", [5.0, 5.0]).at(t(2.0)));
        engine.flush();
        let entered =
            engine.events().inspect(|event| assert_eq!((event.kind, event.t), (EventKind::Enter, Some(t(2.0)))));
        let mut found: Vec<u32> = entered.map(|event| event.object.unwrap().as_str().parse().unwrap()).collect();
        found.sort_unstable();
        assert_eq!(found, (0..70_000).filter(|&n| at(n)[0] <= 9.0 && n != 1 || n == 69_999).collect::<Vec<_>>());
    }
}

#[test]
fn rectangles() {
    assert_yields(&verify(Recipe::of(&[Rect]), SMALL), moves_out);
}

#[test]
fn circles() {
    assert_yields(&verify(Recipe::of(&[Circle]), SMALL), moves_out);
}

#[test]
fn polygons() {
    assert_yields(&verify(Recipe::of(&[Polygon]), SMALL), moves_out);
}

#[test]
fn corridors_and_buffers() {
    let scenarios = verify(Recipe::of(&[Polygon, Corridor, Margin, Replace]).size(16, 6, 300), SMALL);
    assert_yields(&scenarios, moves_out);
    assert_matters(&scenarios, dropping("radius"));
}

#[test]
fn crossings() {
    let scenarios = verify(Recipe::of(FENCES).with(&[Cross, Corridor]).size(16, 6, 300), SMALL);
    assert_yields(&scenarios, |fact| fact.kind == Kind::Cross);
}

#[test]
fn crossings_with_every_option() {
    let recipe = Recipe::of(FENCES).with(&[Cross, Set, Untimed, Disorder]).with(OPTIONS).with(CHURN);
    assert_yields(&verify(recipe.size(12, 10, 600), 2 * SMALL), |fact| fact.kind == Kind::Cross);
}

#[test]
fn circles_that_follow_an_object() {
    let scenarios = verify(Recipe::of(&[Follow, Remove]), SMALL);
    assert_yields(&scenarios, moves_out);
    assert_yields(&scenarios, because(Reason::Ended));
}

#[test]
fn circles_around_each_object() {
    let scenarios = verify(Recipe::of(&[Each, Remove]).size(20, 3, 300), SMALL);
    assert_yields(&scenarios, |fact| moves_out(fact) && fact.focal.is_some());
    assert_yields(&scenarios, because(Reason::Ended));
}

#[test]
fn nearest_to_a_point() {
    assert_yields(&verify(Recipe::of(&[Nearest, Remove]), SMALL), ranks_several);
}

#[test]
fn nearest_to_an_object() {
    assert_yields(&verify(Recipe::of(&[FollowNearest, Remove]), SMALL), ranks_several);
}

#[test]
fn nearest_to_each_object() {
    let scenarios = verify(Recipe::of(&[EachNearest, Remove]).size(20, 3, 300), SMALL);
    assert_yields(&scenarios, |fact| ranks_several(fact) && fact.focal.is_some());
}

#[test]
fn nearest_with_every_option() {
    let scenarios = verify(Recipe::of(RANKINGS).with(OPTIONS).with(CHURN).with(&[OddIds]), SMALL);
    assert_yields(&scenarios, ranks_several);
    assert_yields(&scenarios, |fact| fact.objects == Some(Vec::new()));
}

#[test]
fn moving_circles_with_every_option() {
    let scenarios = verify(Recipe::of(&[Follow, Each]).with(OPTIONS).with(CHURN), SMALL);
    assert_yields(&scenarios, |fact| fact.kind == Kind::Dwell && fact.focal.is_some());
}

#[test]
fn filters_and_changing_attributes() {
    assert_matters(&verify(Recipe::of(FORMS).with(&[Where, Remove]), SMALL), dropping("where"));
}

#[test]
fn many_queries_pinned_to_owners() {
    let recipe = Recipe::of(FORMS).with(&[Owners, Margin, Dwell]).with(CHURN).size(120, 90, 900);
    let scenarios = verify(recipe, 3 * LARGE);
    assert_yields(&scenarios, moves_out);
    assert_yields(&scenarios, ranks_several);
}

#[test]
fn from_and_until() {
    let scenarios = verify(Recipe::of(FORMS).with(&[Window, Replace, Tick]), SMALL);
    assert_matters(&scenarios, dropping("from"));
    assert_matters(&scenarios, dropping("until"));
}

#[test]
fn margins_around_fences() {
    assert_matters(&verify(Recipe::of(FENCES).with(&[Margin, Replace]), SMALL), dropping("margin"));
}

#[test]
fn margins_around_moving_circles() {
    let recipe = Recipe::of(&[Follow, Each, Margin]).with(CHURN).size(20, 5, 300);
    assert_matters(&verify(recipe, SMALL), dropping("margin"));
}

#[test]
fn dwell() {
    let scenarios = verify(Recipe::of(RANGES).with(&[Dwell, Tick]).with(CHURN), SMALL);
    assert_yields(&scenarios, |fact| fact.kind == Kind::Dwell && fact.since.is_some());
}

#[test]
fn expiry() {
    assert_yields(&verify(Recipe::of(FORMS).with(&[Ttl, Tick, Remove]), SMALL), because(Reason::Expired));
}

#[test]
fn ages_and_speeds() {
    let scenarios = verify(Recipe::of(FORMS).with(&[Derived, Where, Set, Ttl, Dwell, Tick]).with(CHURN), SMALL);
    assert_matters(&scenarios, dropping("where"));
    assert_yields(&scenarios, because(Reason::Expired));
}

#[test]
fn schedules() {
    let scenarios = verify(Recipe::of(FORMS).with(&[Schedule, Window, Margin, Dwell, Timed, Replace, Tick]), SMALL);
    assert_matters(&scenarios, dropping("schedule"));
}

#[test]
fn late_reports_among_all_timers() {
    let recipe = Recipe::of(FENCES).with(OPTIONS).with(CHURN).with(&[Disorder, Set, Timed, Cross, Derived, Schedule]);
    let scenarios = verify(recipe.size(8, 10, 600), 2 * SMALL);
    assert_yields(&scenarios, |fact| fact.kind == Kind::Dwell && fact.seen.is_some());
    assert_yields(&scenarios, because(Reason::Expired));
}

#[test]
fn removing_and_cancelling() {
    let scenarios = verify(Recipe::of(FENCES).with(&[Nearest, Remove, Cancel]), SMALL);
    assert_yields(&scenarios, because(Reason::Removed));
    assert_yields(&scenarios, because(Reason::Ended));
}

#[test]
fn replacing_a_query_by_any_other() {
    // Nothing else ends an answer here.
    assert_yields(&verify(Recipe::of(FORMS).with(&[Replace]), SMALL), because(Reason::Ended));
}

#[test]
fn what_is_undone_within_a_step_ends_no_stay() {
    let recipe = Recipe::of(FORMS).with(&[Remove, Cancel, Undo, Dwell, Margin, Where]);
    assert_yields(&verify(recipe, SMALL), |fact| fact.kind == Kind::Dwell);
}

#[test]
fn records_without_a_time() {
    let scenarios = verify(Recipe::of(FORMS).with(OPTIONS).with(&[Untimed, Remove, Disorder]), SMALL);
    assert_matters(&scenarios, |records| records.retain(|record| record.get("t").is_some()));
}

#[test]
fn stale_reports_and_tombstones() {
    let scenarios = verify(Recipe::of(FENCES).with(&[Nearest, Disorder, Silence, Remove, Dwell]), SMALL);
    assert!(scenarios.iter().all(|scenario| scenario.outcome.stale > 0));
    assert_yields(&scenarios, because(Reason::Removed));
}

#[test]
fn bad_records_are_as_if_absent() {
    let scenarios = verify(Recipe::of(FORMS).with(&[BadRecords, Ttl, Dwell]), SMALL);
    assert!(scenarios.iter().all(|scenario| !scenario.outcome.rejected.is_empty()));
}

#[test]
fn everything_at_once() {
    let scenarios = verify(Recipe::everything().size(30, 12, 600), 2 * SMALL);
    assert_yields(&scenarios, |fact| fact.kind == Kind::Dwell);
    assert_yields(&scenarios, ranks_several);
    [Reason::Ended, Reason::Removed, Reason::Expired].into_iter().for_each(|it| assert_yields(&scenarios, because(it)));
}

#[test]
fn a_migrating_crowd_in_frames() {
    let recipe = Recipe::of(FORMS).with(&[Migration, Where, Margin, Dwell]).with(CHURN);
    let scenarios = verify(recipe.pace(Pace::Frames).size(600, 16, 9000), LARGE);
    assert_yields(&scenarios, moves_out);
    assert_yields(&scenarios, ranks_several);
}

#[test]
fn a_migrating_crowd_in_a_feed() {
    let recipe = Recipe::of(FORMS).without(&[Each, EachNearest]).with(&[Migration, Margin, Ttl]).with(CHURN);
    let scenarios = verify(recipe.pace(Pace::Feed).size(300, 8, 3000), LARGE);
    assert_yields(&scenarios, moves_out);
    assert_yields(&scenarios, ranks_several);
}

#[test]
fn a_whole_crowd_watching_itself() {
    let recipe = Recipe::of(&[Each, EachNearest, Migration, Remove, Replace]).pace(Pace::Frames).size(200, 2, 1500);
    assert_yields(&verify(recipe, LARGE), |fact| fact.focal.is_some());
}

#[test]
fn steps_longer_than_a_batch() {
    let recipe = Recipe::of(FORMS).without(&[Each, EachNearest]).with(&[Where, Dwell]).with(CHURN);
    assert_yields(&verify(recipe.pace(Pace::Frames).size(17_000, 6, 45_000), 1), moves_out);
}

#[test]
fn workers_delivery_and_batching_never_show_even_in_the_order() {
    let recipes = [Recipe::everything(), Recipe::of(FORMS).with(&[Owners, Migration]).with(CHURN).size(60, 40, 500)];
    for seed in seeds(SMALL) {
        let scenario = Scenario::generate(&recipes[usize::from(seed % 8 >= 6)], seed);
        let pipeline = PIPELINES[seed as usize % 3];
        assert!(scenario.outcome.facts().next().is_some(), "{scenario}");
        let reference = Setup { pipeline, workers: 1, seed };
        for (turn, workers) in (1..).zip([1, 2, 3, 7]) {
            assert_identical(&scenario, [reference, Setup { pipeline, workers, seed: seed * 8 + turn }]);
        }
    }
}
