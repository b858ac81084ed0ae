//! Decodes messages of records, and partitions their rows among the workers that own the objects.
//!
//! Every worker gets all times and all changes of query, so that all cut the same steps. Of the positions it
//! gets only those of its own objects.

use super::config::Config;
use super::streams::CONTINUES_HEADER;
use crate::dssp::{Backlog, shard_of};
use crate::formats::{Context, Delivery, Fault, Framer, Limits, RepeatedHours};
use crate::geometry::Point;
use crate::model::{Block, Control, Id, Query, RecordRules, Time, Value};
use crate::telemetry::{CLUSTER_DECODED, REJECTED};
use async_nats::jetstream::message::StreamMessage;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

/// A place between two steps, at the end of a message. A checkpoint can be taken only at one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StepBoundary {
    /// The sequence number of the message that ends there.
    pub sequence: u64,
    pub row: usize,
}

/// The columns that every worker gets in full.
#[derive(Serialize, Deserialize)]
struct CommonColumns<'a> {
    /// Runs of rows with one time, each as its distance from the last in microseconds.
    times: Vec<(i64, u32)>,
    /// A tick has no id, and a cancel no query.
    controls: Vec<(u32, Id, Option<Cow<'a, Query>>)>,
    #[serde(rename = "last_pause")]
    last_boundary: Option<StepBoundary>,
}

/// A row of one worker's own: how many other rows lie between it and the one before, its id, position and attributes.
type OwnRow<'a> = (u32, Id, Point, Cow<'a, [(Id, Option<Value>)]>);

/// Gives the records of some messages, and the last boundary between steps among them.
pub(super) fn decode(messages: &[StreamMessage], config: &Config) -> (Block, Option<StepBoundary>) {
    let mut block = Block::default();
    let mut last_boundary = None;
    for message @ StreamMessage { sequence, headers, payload, .. } in messages {
        let start = block.len();
        decode_message(message, config, &mut block);
        let continues = headers.get(CONTINUES_HEADER).map(|value| value.as_str() != "false");
        if continues.is_none() && !block.times()[start..].is_sorted() {
            let sorted = Backlog::sort(block.split_off(start));
            block.extend_from(&sorted, 0..sorted.len());
        }
        CLUSTER_DECODED.add(payload.len() as u64);
        if continues != Some(true) {
            block.push_tick(Time::NONE);
            last_boundary = Some(StepBoundary { sequence: *sequence, row: block.len() });
        }
    }
    (block, last_boundary)
}

/// Bad records are counted, logged and skipped.
fn decode_message(StreamMessage { sequence, payload, time, .. }: &StreamMessage, config: &Config, block: &mut Block) {
    // A replay must refuse the same records, so the time that counts is that of the message.
    let received = Time::from_micros((time.unix_timestamp_nanos() / 1000) as i64);
    let mut framer = Framer::for_sender(
        None,
        Delivery::Message,
        Limits::SERVER,
        &config.input,
        &Context { received: Some(received), ..config.context.clone() },
    );
    framer.push(payload);
    framer.finish();
    let (mut lines, mut folds, first_row) = (0, Vec::new(), block.len());
    loop {
        let decoded = match framer.next_chunk() {
            Ok(Some(chunk)) => chunk.decode(block),
            Ok(None) => break,
            Err(error) => {
                REJECTED.add_to(Fault::Syntax.label(), 1);
                tracing::warn!("message {sequence}: {error}");
                break;
            }
        };
        for reject in &decoded.rejects {
            REJECTED.add_to(reject.fault.label(), 1);
            tracing::warn!("message {sequence}, line {}: {}", lines + reject.line, reject.cause);
        }
        decoded.dropped.publish();
        lines += decoded.lines;
        folds.extend(decoded.folds);
    }
    if !folds.is_empty() {
        let mut own = block.split_off(first_row);
        match RepeatedHours::settle_message(&mut own, &folds, received) {
            Ok(()) => block.extend_from(&own, 0..own.len()),
            Err(cause) => {
                REJECTED.add_to(Fault::Time.label(), own.len() as u64);
                tracing::warn!("message {sequence}: {cause}");
            }
        }
    }
}

/// Encodes a partition for each worker: the common columns, and that worker's own rows.
pub(super) fn split(block: &Block, last_boundary: Option<StepBoundary>, hosts: usize) -> Vec<Vec<u8>> {
    let mut times = Vec::new();
    let mut previous = 0;
    for run in block.times().chunk_by(Time::eq) {
        times.push((run[0].micros().wrapping_sub(previous), run.len() as u32));
        previous = run[0].micros();
    }
    let controls = block.controls().iter().map(|(row, control)| match control {
        Control::Query(query) => (*row, query.id.clone(), Some(query.definition())),
        Control::Cancel(id) => (*row, id.clone(), None),
        Control::Tick => (*row, Id::default(), None),
    });
    let common = CommonColumns { times, controls: controls.collect(), last_boundary };
    let common = Bytes::from(rmp_serde::to_vec_named(&common).expect("a Vec takes any bytes"));
    // For each worker, the row after its last own one, and its own rows.
    let mut partitions: Vec<(u32, Vec<OwnRow>)> = vec![(0, Vec::new()); hosts];
    for (index, (row, &key)) in block.rows().iter().zip(block.keys()).enumerate() {
        if row.id.is_empty() {
            continue;
        }
        let (next, rows) = &mut partitions[shard_of(key, hosts)];
        let skipped = index as u32 - std::mem::replace(next, index as u32 + 1);
        rows.push((skipped, row.id.clone(), row.at, block.attrs(index).into()));
    }
    partitions.iter().map(|(_, rows)| rmp_serde::to_vec(&(&common, rows)).expect("a Vec takes any bytes")).collect()
}

/// Joins the partitions that one worker got in a round into a block, in which the rows of other workers are blank.
pub(super) fn join(
    partitions: &[Bytes],
    index: usize,
    rules: &RecordRules,
) -> anyhow::Result<(Block, Option<StepBoundary>)> {
    // Blank rows get a key that belongs to another shard, and that the choice of the cell size does not sample.
    let foreign = if index == 0 { u32::MAX } else { 1 };
    let mut block = Block::default();
    let mut last_boundary = None;
    for partition in partitions {
        let (common, rows): (Bytes, Vec<OwnRow>) = rmp_serde::from_slice(partition)?;
        let common: CommonColumns = rmp_serde::from_slice(&common)?;
        if let Some(boundary) = common.last_boundary {
            last_boundary = Some(StepBoundary { row: block.len() + boundary.row, ..boundary });
        }
        block.reserve(common.times.iter().map(|(_, count)| *count as usize).sum());
        let mut controls = common.controls.into_iter().peekable();
        let mut rows = rows.into_iter().peekable();
        let mut micros = 0i64;
        let mut row = 0;
        // The rows that have passed since this worker's last own one.
        let mut skipped = 0;
        for (distance, count) in common.times {
            micros = micros.wrapping_add(distance);
            let t = if micros == Time::NONE.micros() { Time::NONE } else { Time::from_micros(micros) };
            for _ in 0..count {
                if let Some((_, id, at, attrs)) = rows.next_if(|own| own.0 == skipped) {
                    block.push_position(id, t, at);
                    for (name, value) in attrs.into_owned() {
                        block.push_attr(name, value);
                    }
                    row += 1;
                    skipped = 0;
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
                row += 1;
                skipped += 1;
            }
        }
    }
    Ok((block, last_boundary))
}
