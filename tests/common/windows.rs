//! The oracle's reading of `from`, `until` and `schedule`. It knows only zones with a fixed offset.

use super::event::Micros;
use super::rules::time;
use serde_json::Value as Json;

const SECOND: Micros = 1_000_000;
const DAY: Micros = 86_400 * SECOND;
pub const DAYS: [&str; 7] = ["thu", "fri", "sat", "sun", "mon", "tue", "wed"];

/// `HH:MM` or `HH:MM:SS`.
fn time_of_day(text: &str) -> Micros {
    text.split(':').zip([3600, 60, 1]).map(|(part, unit)| part.parse::<Micros>().unwrap() * unit * SECOND).sum()
}

pub fn offset(query: &Json) -> Micros {
    query["timezone"].as_str().map_or(0, |zone| time_of_day(&zone[1..]) * if zone.starts_with('-') { -1 } else { 1 })
}

/// The windows of a schedule that open from the day before a time to a week after it.
fn spans(query: &Json, t: Micros) -> Vec<[Micros; 2]> {
    let today = (t + offset(query)).div_euclid(DAY);
    let mut spans = Vec::new();
    for window in query["schedule"].as_array().into_iter().flatten() {
        let [from, until] = ["from", "until"].map(|key| time_of_day(window[key].as_str().unwrap()));
        for day in today - 1..=today + 7 {
            if window["days"].as_array().is_none_or(|days| days.contains(&DAYS[day.rem_euclid(7) as usize].into())) {
                let midnight = day * DAY - offset(query);
                spans.push([midnight + from, midnight + until + if until <= from { DAY } else { 0 }]);
            }
        }
    }
    spans
}

pub fn has_window(query: &Json) -> bool {
    !query["from"].is_null() || !query["schedule"].is_null()
}

/// `None` lies before every time.
pub fn is_open(query: &Json, t: Option<Micros>) -> bool {
    let is_scheduled = || t.is_some_and(|t| spans(query, t).iter().any(|&[from, until]| from <= t && t < until));
    time(&query["from"]) <= t
        && time(&query["until"]).is_none_or(|until| t < Some(until))
        && (query["schedule"].is_null() || is_scheduled())
}

/// The first moment after `t` at which it opens or closes.
pub fn next_edge(query: &Json, t: Micros) -> Option<Micros> {
    let edges =
        spans(query, t).into_iter().flatten().chain(["from", "until"].iter().filter_map(|key| time(&query[key])));
    let changes = |&edge: &Micros| is_open(query, Some(edge)) != is_open(query, Some(edge - 1));
    edges.filter(|&edge| edge > t).filter(changes).min()
}
