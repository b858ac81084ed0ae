//! The tables of whole tracks, held to brute force on seeded fleets, and to cases that are worked out by hand.

#![cfg(feature = "cli")]

mod cases;
mod fleet;
mod limits;
mod pages;
mod properties;

use crate::common::binary::Folder;
use serde_json::Value as Json;

/// 3 March 2025, 08:00 UTC.
const T: i64 = 1_740_988_800;

#[track_caller]
fn table(folder: &Folder, command: &str) -> Vec<Json> {
    folder.run(&format!("{command} --output ndjson")).exits(0).lines()
}

fn number(row: &Json, name: &str) -> f64 {
    match &row[name] {
        Json::String(date) => date.parse::<jiff::Timestamp>().unwrap().as_microsecond() as f64 / 1e6 - T as f64,
        other => other.as_f64().unwrap_or_else(|| panic!("no {name} in {row}")),
    }
}

/// Some columns of each row, with times as seconds after [`T`], and `-` for an empty cell.
fn brief(rows: &[Json], names: &str) -> Vec<String> {
    let cell = |row: &Json, name: &str| match &row[name] {
        Json::Null => "-".into(),
        Json::String(text) if text.parse::<jiff::Timestamp>().is_ok() => number(row, name).to_string(),
        Json::String(text) => text.clone(),
        other => other.to_string(),
    };
    rows.iter().map(|row| Vec::from_iter(names.split(' ').map(|name| cell(row, name))).join(" ")).collect()
}
