//! The layouts of trackers, feeds and exports are read rightly, and a guess gives way to the values.
//!
//! Every track is one walk: outside the dock, inside it ten seconds later, and outside again.

#![cfg(feature = "cli")]

mod exports;
mod guesses;
mod layouts;
mod order;
mod wrappers;

use crate::common::binary::{Folder, Run};
use serde_json::{Value as Json, json};

/// 1 June 2024, 12:00 UTC.
const NOON: i64 = 1_717_243_200;
const DOCKS: &str = r#"{"op":"query","id":"dock","rect":[4.25,51.75,4.5,52]}
{"op":"query","id":"mirror","rect":[-4.5,-52,-4.25,-51.75]}"#;

#[derive(Clone, Copy)]
struct Fix {
    t: i64,
    lon: f64,
    lat: f64,
}

impl Fix {
    fn date(self, pattern: &str) -> String {
        jiff::Timestamp::from_second(self.t).unwrap().strftime(pattern).to_string()
    }

    fn iso(self) -> String {
        self.date("%Y-%m-%dT%H:%M:%SZ")
    }
}

fn walk() -> Vec<Fix> {
    [4.125, 4.375, 4.625]
        .into_iter()
        .zip(0..)
        .map(|(lon, step)| Fix { t: NOON + 10 * step, lon, lat: 51.875 })
        .collect()
}

/// The walk, after a slow approach of a hundred fixes.
fn long_walk() -> Vec<Fix> {
    let approach = (-100..0).map(|step| Fix { t: NOON + 10 * step, lon: 4.125 + step as f64 / 1024.0, lat: 51.875 });
    approach.chain(walk()).collect()
}

fn lines<T: ToString>(fixes: Vec<Fix>, record: impl Fn(Fix) -> T) -> String {
    fixes.into_iter().map(|fix| record(fix).to_string() + "\n").collect()
}

fn each<T: ToString>(record: impl Fn(Fix) -> T) -> String {
    lines(walk(), record)
}

fn list(record: impl Fn(Fix) -> Json) -> Json {
    walk().into_iter().map(record).collect()
}

fn table(header: &str, row: impl Fn(Fix) -> String) -> String {
    format!("{header}\n{}", each(row))
}

fn run(content: impl AsRef<[u8]>, flags: &str) -> Run {
    Folder::new()
        .with("trip.1.txt", content)
        .with("q.json", DOCKS)
        .run(&format!("run trip.1.txt --queries q.json {flags}"))
}

fn pipe(content: &str) -> Run {
    Folder::new().with("q.json", DOCKS).pipe("run --queries q.json", content)
}

fn visit(query: &str, object: &str) -> [String; 2] {
    [format!("{} enter {query} {object}", NOON + 10), format!("{} exit {query} {object}", NOON + 20)]
}

#[track_caller]
fn reads(content: impl AsRef<[u8]>, flags: &str, object: &str) -> Run {
    let outcome = run(content, &format!("--strict {flags}")).exits(0);
    assert_eq!(outcome.story(), visit("dock", object), "{}", outcome.stderr);
    outcome
}

#[track_caller]
fn refuses(content: impl AsRef<[u8]>, flags: &str, words: &[&str]) {
    assert_eq!(run(content, flags).exits(1).says(words).stdout, "");
}

fn plain(Fix { t, lon, lat }: Fix) -> Json {
    json!({"id": "a", "t": t, "lon": lon, "lat": lat})
}

fn timeless(Fix { lon, lat, .. }: Fix) -> Json {
    json!({"id": "a", "lon": lon, "lat": lat})
}
