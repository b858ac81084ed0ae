//! Compares an engine's events with the oracle's, allowing only the freedom that an engine has.

use super::event::{Event, Kind};
use super::oracle::{Outcome, Step};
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
        // Steps can share a time, so only the count tells where one ends.
        let (own, later) = rest.split_at(step.events.len().min(rest.len()));
        compare_step(step, own, positions).map_err(|difference| {
            let lines = step.records.iter().take(SHOWN_RECORDS).map(|&index| format!("\n  {}", records[index]));
            let (first, count) = (step.records[0] + 1, step.records.len());
            format!("{difference}\nin step {number}, {count} record(s) from line {first}:{}", lines.collect::<String>())
        })?;
        rest = later;
    }
    rest.first().map_or(Ok(()), |extra| Err(format!("unexpected after the last step: {extra:?}")))
}

fn compare_step(step: &Step, events: &[Event], positions: Positions) -> Result<(), String> {
    let mut awaited: BTreeMap<_, _> = step.events.iter().map(|event| (&event.fact, &event.places)).collect();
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
