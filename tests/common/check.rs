//! Compares an engine's events with the oracle's, allowing only the freedom that an engine has.

use super::event::{Event, Kind};
use super::oracle::{Expected, Outcome};
use serde_json::Value as Json;
use std::collections::{BTreeMap, BTreeSet};

/// A step's records are listed in a failure up to this many.
const SHOWN_RECORDS: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Positions {
    Checked,
    /// For pipelines whose server knows only what the devices last told it.
    Ignored,
}

/// The first difference, with the step that it is in.
pub fn compare(records: &[Json], outcome: &Outcome, events: &[Event], positions: Positions) -> Result<(), String> {
    let mut rest = events;
    for (number, step) in outcome.steps.iter().enumerate() {
        for moment in &step.moments {
            // Moments can share a time, so only the count tells where one ends.
            let (own, later) = rest.split_at(moment.len().min(rest.len()));
            compare_moment(moment, own, positions).map_err(|difference| {
                let lines = step.records.iter().take(SHOWN_RECORDS).map(|&index| format!("\n  {}", records[index]));
                let (first, count, lines) = (step.records[0] + 1, step.records.len(), lines.collect::<String>());
                format!("{difference}\nin or before step {number}, {count} record(s) from line {first}:{lines}")
            })?;
            rest = later;
        }
    }
    rest.first().map_or(Ok(()), |extra| Err(format!("unexpected after the last step: {extra:?}")))
}

fn compare_moment(expected: &[Expected], events: &[Event], positions: Positions) -> Result<(), String> {
    let mut awaited: BTreeMap<_, _> = expected.iter().map(|event| (&event.fact, &event.places)).collect();
    let (mut entered, mut unexpected) = (BTreeSet::new(), None);
    for event in events {
        let Some(places) = awaited.remove(&event.fact) else {
            unexpected = unexpected.or(Some(event));
            continue;
        };
        let allowed = |at| places.contains(&at) || positions == Positions::Ignored && !places.is_empty();
        if !event.at.map_or(places.is_empty(), allowed) {
            return Err(format!("wrong position: {event:?}\nallowed: {places:?}"));
        }
        if event.fact.kind == Kind::Enter {
            entered.insert(&event.fact.object);
        } else if event.fact.kind == Kind::Exit && entered.contains(&event.fact.object) {
            return Err(format!("an exit after an enter of the same object: {event:?}"));
        }
    }
    match (awaited.keys().next(), unexpected) {
        (None, _) => Ok(()),
        (Some(missing), None) => Err(format!("missing: {missing:?}")),
        (Some(missing), Some(unexpected)) => Err(format!("missing: {missing:?}\ninstead: {:?}", unexpected.fact)),
    }
}
