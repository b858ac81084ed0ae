//! Takes the outputs of the workers, numbers the events, and encodes what the log needs.

use super::command::Responder;
use super::driver::{OutputPurpose, WriteBatch};
use crate::dssp::{Counters, ObjectState, Output, State};
use crate::model::{Downlink, EventBatch, Time};
use crate::runtime::{OutputMatcher, Outputs};
use crate::storage::Commit;
use crate::telemetry::{QUEUE_DEPTH, waiting_for};
use crossbeam_channel::Sender;
use std::mem;

/// A batch that the workers have applied, with all that came of it.
pub(super) struct AppliedBatch {
    pub batch: WriteBatch,
    pub events: EventBatch,
    pub counters: Counters,
    pub downlinks: Vec<Downlink>,
    /// The bytes for the log. It is empty if there is nothing to log.
    pub encoded: Vec<u8>,
}

/// What the collector hands to the committer.
pub(super) enum Collected {
    Write(Box<AppliedBatch>),
    Inspect(Responder<Vec<ObjectState>>, Vec<ObjectState>),
    Search(Responder<EventBatch>, EventBatch),
    Checkpoint { state: State, clock: Time, is_last: bool },
}

/// `seq` is that of the last event so far.
pub(super) fn run(
    mut workers: Outputs,
    mut matcher: OutputMatcher<OutputPurpose>,
    committer: &Sender<Collected>,
    mut seq: u64,
    is_durable: bool,
) -> anyhow::Result<()> {
    while let Some((purpose, mut outputs)) = matcher.wait(&mut workers)? {
        let collected = match purpose {
            OutputPurpose::Write(batch) => {
                let applied = collect_batch(batch, outputs, seq, is_durable);
                seq += applied.events.rows().len() as u64;
                Collected::Write(Box::new(applied))
            }
            OutputPurpose::Inspect(reply) => Collected::Inspect(reply, outputs.remove(0).state.objects),
            OutputPurpose::Search(reply) => {
                // The second epoch of a search only takes its query away again.
                let mut events = EventBatch::default();
                outputs[0].copy_events(&mut events);
                Collected::Search(reply, events)
            }
            OutputPurpose::Checkpoint { clock, is_last } => {
                Collected::Checkpoint { state: outputs.remove(0).state, clock, is_last }
            }
        };
        if waiting_for("commit", || committer.send(collected).is_err()) {
            break;
        }
        QUEUE_DEPTH.set_for("commit", committer.len());
    }
    Ok(())
}

/// `after` is the `seq` of the last event before the batch.
fn collect_batch(mut batch: WriteBatch, outputs: Vec<Output>, after: u64, is_durable: bool) -> AppliedBatch {
    let mut events = EventBatch::default();
    let mut counters = Counters::default();
    let mut downlinks = Vec::new();
    for (epoch, mut output) in outputs.into_iter().enumerate() {
        batch.owners.count_stale(epoch, &mut output);
        output.copy_events(&mut events);
        counters += &output.counters;
        downlinks.append(&mut output.take());
    }
    events.shrink_to_fit();
    // A tick of the wall clock that changed nothing need not wake the disk.
    let has_effect =
        batch.arrived.is_some() || !events.rows().is_empty() || counters.expired > 0 || !batch.journal.is_empty();
    let commit = Commit { wall: batch.wall, blocks: mem::take(&mut batch.blocks), after, events };
    let encoded = if is_durable && has_effect { commit.encode() } else { Vec::new() };
    AppliedBatch { batch, events: commit.events, counters, downlinks, encoded }
}
