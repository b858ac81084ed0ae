//! From the messages that one worker decodes to the rows that each worker owns.
//!
//! Every worker gets all times and all changes of query, so that all cut the same steps. Of the positions it
//! gets only those of its own objects.

use super::streams::CONTINUES;
use crate::dssp::shard_of;
use crate::formats::{Context, Fault, Framer, InputOptions};
use crate::geometry::Point;
use crate::model::{Block, Control, Id, Query, RecordRules, Time, Value};
use crate::process::say;
use crate::telemetry::{CLUSTER_DECODED, REJECTED};
use async_nats::jetstream::message::StreamMessage;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

/// Of one round's bad records on one worker, this many are logged.
const LOGGED_REJECTS: usize = 3;

/// A place between two steps.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Pause {
    /// The message that ends there.
    pub sequence: u64,
    pub row: usize,
}

#[derive(Serialize, Deserialize)]
struct Outline<'a> {
    /// Runs of rows with one time, each as its distance from the last in microseconds.
    times: Vec<(i64, u32)>,
    /// A tick has no id, and a cancel no query.
    controls: Vec<(u32, Id, Option<Cow<'a, Query>>)>,
    last_pause: Option<Pause>,
}

/// How many rows lie between it and the last, and what it says.
type OwnRow<'a> = (u32, Id, Point, Cow<'a, [(Id, Option<Value>)]>);

/// Bad records are counted and skipped.
pub(super) fn decode(messages: &[StreamMessage], context: &Context) -> (Block, Option<Pause>) {
    let (mut block, mut last_pause, mut rejected) = (Block::default(), None, 0);
    for StreamMessage { sequence, headers, payload, time, .. } in messages {
        let mut reject = |fault: Fault, place: String, cause: &dyn std::fmt::Display| {
            REJECTED.add_to(fault.label(), 1);
            rejected += 1;
            (rejected <= LOGGED_REJECTS).then(|| say(format_args!("warning: message {sequence}{place}: {cause}")));
        };
        // A replay must refuse the same records, so the time that counts is that of the message.
        let received = Some(Time::from_micros((time.unix_timestamp_nanos() / 1000) as i64));
        let mut framer = Framer::new("track", &InputOptions::default(), &Context { received, ..context.clone() });
        framer.push(payload);
        framer.finish();
        let mut lines = 0;
        while let Some(chunk) =
            framer.next_chunk().map_err(|error| reject(Fault::Syntax, String::new(), &error)).unwrap_or_default()
        {
            let decoded = chunk.decode(&mut block);
            decoded
                .rejects
                .iter()
                .for_each(|bad| reject(bad.fault, format!(", line {}", lines + bad.line), &bad.cause));
            lines += decoded.lines;
        }
        CLUSTER_DECODED.add(payload.len() as u64);
        if headers.get(CONTINUES).is_none() {
            block.push_tick(Time::NONE);
            last_pause = Some(Pause { sequence: *sequence, row: block.len() });
        }
    }
    (block, last_pause)
}

/// A share for each worker.
pub(super) fn split(block: &Block, last_pause: Option<Pause>, hosts: usize) -> Vec<Vec<u8>> {
    let mut last = 0;
    let run =
        |run: &[Time]| (run[0].micros().wrapping_sub(std::mem::replace(&mut last, run[0].micros())), run.len() as u32);
    let controls = block.controls().iter().map(|(row, control)| match control {
        Control::Query(query) => (*row, query.id.clone(), Some(Cow::Borrowed(&query.definition))),
        Control::Cancel(id) => (*row, id.clone(), None),
        Control::Tick => (*row, Id::default(), None),
    });
    let outline = Outline {
        times: block.times().chunk_by(Time::eq).map(run).collect(),
        controls: controls.collect(),
        last_pause,
    };
    let outline = Bytes::from(rmp_serde::to_vec_named(&outline).expect("a Vec takes any bytes"));
    let mut shares: Vec<(u32, Vec<OwnRow>)> = vec![(0, Vec::new()); hosts];
    for (index, (row, &key)) in
        block.rows().iter().zip(block.keys()).enumerate().filter(|(_, (row, _))| !row.id.is_empty())
    {
        let (next, rows) = &mut shares[shard_of(key, hosts)];
        let skipped = index as u32 - std::mem::replace(next, index as u32 + 1);
        rows.push((skipped, row.id.clone(), row.at, block.attrs(index).into()));
    }
    shares.iter().map(|(_, rows)| rmp_serde::to_vec(&(&outline, rows)).expect("a Vec takes any bytes")).collect()
}

/// One worker's shares of a round, as a block in which the rows of other workers are blank.
pub(super) fn join(shares: &[Bytes], index: usize, rules: &RecordRules) -> anyhow::Result<(Block, Option<Pause>)> {
    // A key of another shard, and one that the choice of the cell size does not sample.
    let foreign = if index == 0 { u32::MAX } else { 1 };
    let (mut block, mut last_pause) = (Block::default(), None);
    for share in shares {
        let (outline, rows): (Bytes, Vec<OwnRow>) = rmp_serde::from_slice(share)?;
        let outline: Outline = rmp_serde::from_slice(&outline)?;
        last_pause = outline.last_pause.map(|pause| Pause { row: block.len() + pause.row, ..pause }).or(last_pause);
        block.reserve(outline.times.iter().map(|(_, count)| *count as usize).sum());
        let (mut controls, mut rows) = (outline.controls.into_iter().peekable(), rows.into_iter().peekable());
        let (mut micros, mut row, mut skipped) = (0i64, 0, 0);
        for (distance, count) in outline.times {
            micros = micros.wrapping_add(distance);
            let t = if micros == Time::NONE.micros() { Time::NONE } else { Time::from_micros(micros) };
            for _ in 0..count {
                if let Some((_, id, at, attrs)) = rows.next_if(|own| own.0 == skipped) {
                    block.push_position(id, t, at);
                    attrs.into_owned().into_iter().for_each(|(name, value)| block.push_attr(name, value));
                    (row, skipped) = (row + 1, 0);
                    continue;
                }
                match controls.next_if(|control| control.0 == row) {
                    Some((_, id, Some(query))) => {
                        block.push_query(rules.query(id, query.into_owned()).map_err(anyhow::Error::msg)?, t)
                    }
                    Some((_, id, None)) if id.is_empty() => block.push_tick(t),
                    Some((_, id, None)) => block.push_cancel(id, t),
                    None => block.push_blank(t, foreign),
                }
                (row, skipped) = (row + 1, skipped + 1);
            }
        }
    }
    Ok((block, last_pause))
}
