use super::objects::OWNER;
use super::*;
use crate::geometry::{Point, Space};
use crate::model::{Block, CompiledQuery, Control, Id};
use clap::Parser;
use hashbrown::{HashMap, HashSet};
use serde::Deserialize;
use serde_json::{Value as Json, json};

const EVERY_KIND: &str = "--kinds rect,circle,polygon,follow,each,nearest,follow-nearest,each-nearest";

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: WorkloadOptions,
}

fn options(flags: &str) -> WorkloadOptions {
    Flags::try_parse_from(["test"].into_iter().chain(flags.split_whitespace())).unwrap().options
}

/// The queries, and then whole rounds.
fn generate(flags: &str, rounds: usize) -> Block {
    let (options, mut block) = (options(flags), Block::default());
    let mut workload = Workload::new(&options).unwrap();
    workload.push_queries(&mut block);
    workload.push_reports(&mut block, rounds * options.objects as usize);
    block
}

fn encoded(block: &Block, format: RecordFormat) -> Vec<u8> {
    let mut bytes = Vec::new();
    format.encode(block, Space::Geo, &mut bytes).unwrap();
    bytes
}

fn records(block: &Block) -> Vec<Json> {
    serde_json::Deserializer::from_slice(&encoded(block, RecordFormat::Ndjson))
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

fn places(block: &Block) -> Vec<Point> {
    block.rows().iter().map(|row| row.at).filter(|at| at.is_somewhere()).collect()
}

fn queries(block: &Block) -> Vec<&CompiledQuery> {
    block
        .controls()
        .iter()
        .filter_map(|(_, it)| if let Control::Query(query) = it { Some(&**query) } else { None })
        .collect()
}

#[test]
fn the_records_depend_on_the_seed_and_not_on_the_size_of_blocks() {
    let flags = "--objects 50 --queries 9 --churn 0.3 --ticks --timing feed --movement roads";
    let (mut workload, mut pieces) = (Workload::new(&options(flags)).unwrap(), Block::default());
    workload.push_queries(&mut pieces);
    for reports in [1, 49, 0, 7, 143] {
        workload.push_reports(&mut pieces, reports);
    }
    assert_eq!(records(&pieces), records(&generate(flags, 4)));
    assert_ne!(places(&pieces), places(&generate(&format!("{flags} --seed 2"), 4)));
    assert_eq!(places(&pieces), places(&generate("--objects 50 --queries 0 --movement roads", 4)));
}

#[test]
fn objects_move_within_the_square_and_the_speed_limit() {
    for movement in ["roads", "waypoint", "walk"] {
        for world in ["--space plane", "--center 180,-70"] {
            let flags = format!("--objects 40 --size 2000 --speed 30 --interval 2s --movement {movement} {world}");
            let (space, places) = (options(&flags).space, places(&generate(&flags, 100)));
            let strides: Vec<f64> = places.iter().zip(&places[40..]).map(|(&a, &b)| space.distance(a, b)).collect();
            assert!(strides.iter().all(|&stride| stride < 60.02), "{flags}");
            assert!(strides.iter().sum::<f64>() > 20.0 * strides.len() as f64, "{flags}");
            let middle = if space == Space::Geo { Point::new(180.0, -70.0) } else { Point::new(1000.0, 1000.0) };
            assert!(
                places.iter().all(|&p| space.position(p.x, p.y) == Ok(p) && space.distance(middle, p) < 1415.0),
                "{flags}"
            );
        }
    }
}

#[test]
fn placements_have_their_skew() {
    // The shares of the objects in the fullest district, and within one standard deviation of the middle.
    let shares = |placement: &str| {
        let places = places(&generate(&format!("--space plane --size 32 --objects 20000 --placement {placement}"), 1));
        let mut districts = HashMap::<_, u32>::new();
        for p in &places {
            *districts.entry((p.x as u32, p.y as u32)).or_default() += 1;
        }
        let central = places.iter().filter(|p| (p.x - 16.0).hypot(p.y - 16.0) < 4.0).count() as u32;
        [districts.into_values().max().unwrap(), central].map(|count| f64::from(count) / 20_000.0)
    };
    let (uniform, gaussian, zipf) = (shares("uniform"), shares("gaussian"), shares("zipf"));
    assert!(uniform[0] < 0.003 && (uniform[1] - 0.049).abs() < 0.01, "{uniform:?}");
    assert!((gaussian[1] - 0.393).abs() < 0.02, "{gaussian:?}");
    assert!((zipf[0] - 0.133).abs() < 0.01, "{zipf:?}");
}

#[test]
fn frames_share_a_time_and_a_feed_spreads_them() {
    let micros = |timing: &str| -> Vec<i64> {
        let block = generate(&format!("--objects 4 --queries 0 --start 0 --interval 8us {timing}"), 2);
        block.times().iter().map(|t| t.micros()).collect()
    };
    assert_eq!(micros("--ticks"), [0, 0, 0, 0, 0, 8, 8, 8, 8, 8]);
    assert_eq!(micros("--timing feed"), [0, 2, 4, 6, 8, 10, 12, 14]);
}

#[test]
fn every_kind_of_query_gets_answers() {
    let flags = format!("--objects 300 --size 2000 --queries 20 --owners 2 --margin 5 --dwell 1s {EVERY_KIND}");
    let block = generate(&flags, 3);
    assert_eq!(queries(&block).iter().filter(|query| query.options().each.is_some()).count(), 2);
    let mut engine = crate::Engine::builder().build().unwrap();
    for query in queries(&block) {
        engine.push(crate::Record::query(query.id.clone(), query.definition().into_owned())).unwrap();
    }
    for (index, row) in block.rows().iter().enumerate().skip(20) {
        let report = crate::Record::position_with(row.id.clone(), [row.at.x, row.at.y], block.attrs(index).into());
        engine.push(report.at(block.times()[index])).unwrap();
    }
    let answered: HashSet<Id> = engine.events().map(|event| event.query).collect();
    assert!((0..8).all(|number| answered.contains(&Id::from(format!("q{number}")))), "{answered:?}");
}

#[test]
fn churn_replaces_its_share_in_turn() {
    let block = generate("--space plane --objects 5 --queries 10 --kinds circle --churn 0.25 --query-step 30", 5);
    let queries = queries(&block);
    assert_eq!(queries.len(), 20);
    for (old, new) in queries.iter().zip(&queries[10..]) {
        let step = Space::Plane.distance(old.center(Space::Plane).unwrap(), new.center(Space::Plane).unwrap());
        assert!(old.id == new.id && old.definition().radius == new.definition().radius && (step - 30.0).abs() < 0.1);
    }
}

#[test]
fn the_formats_say_the_same() {
    for owners in ["", "--owners 3"] {
        let flags = format!("--objects 6 --queries 8 --timing feed --ticks {EVERY_KIND} {owners}");
        let block = generate(&flags, 2);
        let (records, packed) = (records(&block), encoded(&block, RecordFormat::Msgpack));
        assert_eq!(records.len(), 8 + 2 * 7);
        let mut unpacker = rmp_serde::Deserializer::new(&packed[..]);
        let mut csv = Vec::new();
        RecordFormat::Csv.header(&options(&flags), &mut csv);
        csv.extend(encoded(&block, RecordFormat::Csv));
        let mut rows = str::from_utf8(&csv).unwrap().lines();
        assert_eq!(rows.next(), Some(if owners.is_empty() { "id,t,lon,lat" } else { "id,t,lon,lat,owner" }));
        for record in &records {
            let (unpacked, cells) =
                (Json::deserialize(&mut unpacker).unwrap(), ["id", "t", "lon", "lat"].map(|key| &record[key]));
            assert!(unpacked == *record || unpacked == json!(cells) && owners.is_empty(), "{unpacked} for {record}");
            if record.get("op").is_none() {
                let cells = cells.into_iter().chain(record["attrs"].get(OWNER)).map(Json::to_string);
                assert_eq!(rows.next().unwrap(), cells.collect::<Vec<_>>().join(",").replace('"', ""));
            }
        }
        assert_eq!(rows.next(), None);
    }
}

#[test]
fn impossible_worlds_are_refused() {
    let refusal = |flags: &str| Workload::new(&options(flags)).err().unwrap().to_string();
    assert!(refusal("--center 0,84.99").contains("past latitude"));
    assert!(refusal("--radius 9000000").contains("past latitude"));
    assert!(refusal("--nodes a --edges b --movement walk").contains("--movement roads"));
    for flags in ["--objects=0", "--size=nan", "--churn=2", "--interval=0s", "--center=52", "--nodes=a"] {
        assert!(Flags::try_parse_from(["test", flags]).is_err(), "{flags}");
    }
}
