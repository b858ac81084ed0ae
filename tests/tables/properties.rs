//! On the plane, in a city, across the antimeridian and near the pole.

use super::fleet::{Fix, Fleet};
use super::{T, brief, number, table};
use crate::common::{binary::Folder, seeds};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

fn lines(records: &[Json]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

fn folder_of(fleet: &Fleet, zones: &[Json]) -> Folder {
    Folder::new().with("in.csv", fleet.csv()).with("zones.ndjson", lines(zones))
}

fn sorted(mut rows: Vec<String>) -> Vec<String> {
    rows.sort();
    rows
}

#[test]
fn stays_are_runs_of_reports_inside_within_a_piece() {
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 6, 150);
        let (world, center) = (fleet.world, [100.0, 50.0]);
        let mut wanted = Vec::new();
        for (id, track) in &fleet.tracks {
            for piece in fleet.pieces(track) {
                let mut first = None;
                for index in piece.start..=piece.end {
                    let reach = if first.is_some() { 290.0 } else { 260.0 };
                    if index < piece.end && world.apart(center, track[index].at) <= reach {
                        first.get_or_insert(index);
                    } else if let Some(first) = first.take() {
                        let start = [(0, "first_seen"), (piece.start, "found")].into_iter().find(|it| it.0 == first);
                        let end = [(track.len(), "open"), (piece.end, "lost")].into_iter().find(|it| it.0 == index);
                        let (entered, until) = (track[first].t, track[index.min(piece.end - 1)].t);
                        let (start, end) = (start.map_or("entered", |it| it.1), end.map_or("left", |it| it.1));
                        wanted.push(format!("{id} {entered} {} {start} {end} {}", until - entered, index - first));
                    }
                }
            }
        }
        let command = format!("visits in.csv --queries zones.ndjson --margin 30 {}", world.flag());
        let rows = table(&folder_of(&fleet, &world.zones()[..1]), &command);
        assert!(rows.len() > 30 && rows.is_sorted_by(|a, b| number(a, "entered") <= number(b, "entered")));
        assert_eq!(sorted(brief(&rows, "object entered seconds start end fixes")), sorted(wanted), "seed {seed}");
    }
}

#[test]
fn the_walk_finds_what_the_engine_does_for_filters_windows_ages_and_speeds() {
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 5, 120);
        let mut zones = fleet.world.zones();
        zones.push(json!({"op": "query", "id": "silent", "everywhere": true, "where": {"@age": {"gte": 45.5}}}));
        zones[0]["schedule"] = json!([{"from": "08:10", "until": "08:25"}, {"from": "08:40", "until": "10:00"}]);
        zones[1]["where"] = json!({"loaded": true});
        zones[2]["where"] = json!({"@speed": {"gt": 3}});
        zones[3]["where"] = json!({"@age": {"lt": 20.5}, "loaded": false});
        (zones[4]["from"], zones[4]["until"]) = (json!(T as f64 + 500.5), json!(T as f64 + 4000.5));
        // A query that is put again among the reports goes to the engine, though nothing has changed.
        let mut again = zones.clone();
        again.iter_mut().for_each(|zone| zone["t"] = json!(T as f64 + 300.25));
        let folder = folder_of(&fleet, &zones).with("again.ndjson", lines(&again));
        let [walked, replayed] = ["", "again.ndjson"].map(|more| {
            let command = format!("visits in.csv {more} --queries zones.ndjson --margin 25 {}", fleet.world.flag());
            brief(&table(&folder, &command), "query object entered seconds start end fixes")
        });
        assert!(zones.iter().all(|zone| walked.iter().any(|row| row.starts_with(zone["id"].as_str().unwrap()))));
        assert_eq!(walked, replayed, "seed {seed}");
    }
}

#[test]
fn interpolated_stays_are_those_of_a_densely_sampled_track() {
    const STEP: f64 = 0.5;
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 3, 50);
        let mut zones = fleet.world.zones();
        zones[3]["where"] = json!({"loaded": true});
        zones[4]["schedule"] = json!([{"from": "08:05", "until": "08:30"}]);
        let folder = folder_of(&fleet, &zones).with("dense.csv", fleet.resampled(STEP).csv());
        for margin in ["", "--margin 40"] {
            let flags = format!("--queries zones.ndjson {margin} {}", fleet.world.flag());
            let [exact, sampled] =
                ["in.csv --interpolate", "dense.csv"].map(|input| table(&folder, &format!("visits {input} {flags}")));
            let key = |row: &Json| {
                (row["query"].to_string(), row["object"].as_str().unwrap().split('/').next().unwrap().to_owned())
            };
            let times = |row: &Json| [number(row, "entered"), number(row, "entered") + number(row, "seconds")];
            // What one side has inside for more than a step, the other has too. Shorter stays and absences may be missed.
            let mut unmatched = 0.0;
            for (ones, others) in [(&exact, &sampled), (&sampled, &exact)] {
                for row in ones {
                    let [from, until] = times(row);
                    let shared = others.iter().filter(|other| key(other) == key(row)).map(times);
                    let shared: f64 = shared.map(|[a, b]| (b.min(until) - a.max(from)).max(0.0)).sum();
                    unmatched += until - from - shared;
                }
            }
            assert!(
                exact.len() > 50 && sampled.len().abs_diff(exact.len()) <= exact.len() / 10,
                "seed {seed}: {} and {}",
                exact.len(),
                sampled.len()
            );
            assert!(unmatched < 1.5 * STEP * exact.len() as f64, "seed {seed} {margin}: {unmatched} s differ");
        }
    }
}

#[test]
fn the_metres_in_zones_that_tile_the_world_add_up_to_the_whole_way() {
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 4, 100);
        let (world, mut zones, mut whole) = (fleet.world, Vec::new(), 0.0);
        for (column, row) in (-6..6).flat_map(|column| (-6..6).map(move |row| (f64::from(column), f64::from(row)))) {
            let corner = |east: f64, north: f64| world.vertex([(column + east) * 400.0, (row + north) * 400.0]);
            for (name, third) in [("above", corner(0.0, 1.0)), ("below", corner(1.0, 0.0))] {
                let geometry = json!({"type": "Polygon", "coordinates": [[corner(0.0, 0.0), corner(1.0, 1.0), third]]});
                zones.push(json!({"op": "query", "id": format!("{name} {column} {row}"), "geometry": geometry}));
            }
        }
        for (_, track) in &fleet.tracks {
            for piece in fleet.pieces(track) {
                whole += track[piece].windows(2).map(|leg| world.apart(leg[0].at, leg[1].at)).sum::<f64>();
            }
        }
        let folder = folder_of(&fleet, &zones);
        for by in ["object", "day,loaded"] {
            let flags = format!("--interpolate --by {by} --timezone -08:30 {}", world.flag());
            let rows = table(&folder, &format!("visits in.csv --queries zones.ndjson {flags}"));
            let metres: f64 = rows.iter().map(|row| number(row, "total_metres")).sum();
            assert!(rows.len() == 4 && (metres - whole).abs() < 0.01, "seed {seed}: {metres} of {whole}");
        }
    }
}

#[test]
fn stops_and_trips_are_as_their_rules_say() {
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 6, 200);
        let (world, folder) = (fleet.world, folder_of(&fleet, &[]));
        let [stops, trips] = ["stops", "trips"].map(|name| table(&folder, &format!("{name} in.csv {}", world.flag())));
        assert!(stops.len() > 10 && trips.len() > 10);
        let place = |row: &Json, prefix: &str| world.axes().map(|axis| number(row, &format!("{prefix}{axis}")));
        for (id, track) in &fleet.tracks {
            let (mut stops, mut trips) =
                [&stops, &trips].map(|rows| rows.iter().filter(|row| row["object"] == **id)).into();
            let runs = fleet.stops(track);
            for run in runs.iter().map(|run| &track[run.clone()]) {
                let row = stops.next().unwrap();
                let mean = [0, 1].map(|axis| run.iter().map(|fix| fix.at[axis]).sum::<f64>() / run.len() as f64);
                let found = ["arrived", "left", "fixes"].map(|name| number(row, name));
                assert_eq!(found, [run[0].t, run[run.len() - 1].t, run.len() as f64], "seed {seed}");
                assert!(world.distance(place(row, ""), world.vertex(mean)) < 0.01, "seed {seed}: {row}");
            }
            let is_still = |leg: &usize| runs.iter().any(|run| run.contains(leg) && run.contains(&(leg + 1)));
            for piece in fleet.pieces(track) {
                let legs = Vec::from_iter(piece.start..piece.end - 1);
                for legs in legs.chunk_by(|a, b| is_still(a) == is_still(b)).filter(|legs| !is_still(&legs[0])) {
                    let (row, way) = (trips.next().unwrap(), &track[legs[0]..=legs[0] + legs.len()]);
                    let metres: f64 = way.windows(2).map(|leg| world.apart(leg[0].at, leg[1].at)).sum();
                    assert_eq!([number(row, "departed"), number(row, "arrived")], [way[0].t, way[legs.len()].t]);
                    assert!((number(row, "metres") - metres).abs() < 0.01, "seed {seed}: {row}");
                    assert_eq!(
                        [place(row, "from_"), place(row, "to_")],
                        [0, legs.len()].map(|end| world.position(way[end].at))
                    );
                }
            }
            assert!(stops.next().is_none() && trips.next().is_none(), "seed {seed}");
        }
    }
}

#[test]
fn an_encounter_covers_just_the_seconds_in_which_two_objects_are_near() {
    const WITHIN: f64 = 150.0;
    for seed in seeds(4) {
        let fleet = Fleet::new(seed, 8, 150);
        let (world, folder) = (fleet.world, folder_of(&fleet, &[]));
        let rows = table(&folder, &format!("encounters in.csv --within {WITHIN} {}", world.flag()));
        let mut places: BTreeMap<&str, BTreeMap<i64, Fix>> = BTreeMap::new();
        let dense = fleet.resampled(1.0);
        for (id, piece) in dense.tracks.iter().filter(|(_, piece)| piece.len() > 1) {
            places.entry(&id[..2]).or_default().extend(piece.iter().map(|fix| (fix.t as i64, *fix)));
        }
        assert!(rows.len() > 100 && rows.iter().all(|row| row["object"].as_str() < row["other"].as_str()));
        for (id, ones) in &places {
            for (other, others) in places.iter().filter(|(other, _)| id < *other) {
                let own = rows.iter().filter(|row| row["object"] == *id && row["other"] == *other);
                let own = Vec::from_iter(
                    own.map(|row| ["began", "ended", "closest_metres", "closest_at"].map(|it| number(row, it))),
                );
                assert!(
                    own.windows(2).all(|pair| pair[0][1] < pair[1][0]),
                    "seed {seed}: one encounter is in two rows"
                );
                let apart = |t: i64| Some(world.apart(ones.get(&t)?.at, others.get(&t)?.at));
                for &t in ones.keys().filter(|&&t| apart(t - 1).or(apart(t + 1)).is_some()) {
                    let Some(distance) = apart(t).filter(|distance| (distance - WITHIN).abs() > 0.05) else { continue };
                    let row = own.iter().find(|[began, ended, ..]| (*began..=*ended).contains(&(t as f64)));
                    assert_eq!(row.is_some(), distance < WITHIN, "seed {seed}: {id} and {other} at {t}");
                    assert!(row.is_none_or(|[.., least, _]| *least <= distance + 0.05), "seed {seed}: {row:?}");
                }
                for [began, ended, least, when] in own {
                    // No two objects here close in on each other faster than this, in metres a second.
                    let reach = 400.0 * (when - when.round()).abs() + 0.05;
                    assert!(began <= when && when <= ended && apart(when.round() as i64).unwrap() <= least + reach);
                }
            }
        }
        // A pair's rows do not depend on who else is there.
        let pair = Fleet { world, tracks: fleet.tracks[..2].to_vec() };
        let alone = table(&folder_of(&pair, &[]), &format!("encounters in.csv --within {WITHIN} {}", world.flag()));
        assert!(rows.iter().filter(|row| row["other"] == "v1").eq(&alone), "seed {seed}");
    }
}
