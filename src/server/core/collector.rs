//! Takes the outputs of the workers, numbers the events, and encodes what the log needs.

use super::command::{ReadReply, Responder};
use super::driver::{OutputPurpose, WriteBatch};
use super::oversize::MutedQueries;
use crate::dssp::{Counters, ObjectState, Output, State};
use crate::model::{Block, Downlink, EventBatch, Id, Time};
use crate::runtime::{OutputMatcher, Outputs};
use crate::schemes::{AnswerOverflow, RefusedAttr};
use crate::storage::Commit;
use crate::telemetry::{QUEUE_DEPTH, waiting_for};
use crossbeam_channel::Sender;
use hashbrown::HashSet;
use std::{mem, sync::Arc};

/// A batch that the workers have applied, with all that came of it.
pub(super) struct AppliedBatch {
    pub batch: WriteBatch,
    pub events: EventBatch,
    pub counters: Counters,
    pub downlinks: Vec<Downlink>,
    /// The queries that the workers gave up on in it.
    pub abandoned: Vec<Id>,
    /// The bytes for the log. It is empty if there is nothing to log.
    pub encoded: Vec<u8>,
}

/// What the collector hands to the committer.
pub(super) enum Collected {
    Write(Box<AppliedBatch>),
    Inspect(Responder<Vec<ObjectState>>, Vec<ObjectState>),
    Reads(Vec<ReadReply>),
    Checkpoint { state: State, clock: Time, is_last: bool },
}

pub(super) struct Collector {
    /// That of the last event so far.
    seq: u64,
    is_durable: bool,
    muted: MutedQueries,
}

impl Collector {
    pub fn new(seq: u64, is_durable: bool) -> Collector {
        Collector { seq, is_durable, muted: MutedQueries::default() }
    }

    pub fn run(
        mut self,
        mut workers: Outputs,
        mut matcher: OutputMatcher<OutputPurpose>,
        committer: &Sender<Collected>,
    ) -> anyhow::Result<()> {
        while let Some((purpose, mut outputs)) = matcher.wait(&mut workers)? {
            let collected = match purpose {
                OutputPurpose::Write(batch) => Collected::Write(Box::new(self.collect_batch(*batch, outputs))),
                OutputPurpose::Inspect(reply) => Collected::Inspect(reply, outputs.remove(0).state.objects),
                OutputPurpose::Pause(driver) => {
                    drop(driver);
                    continue;
                }
                OutputPurpose::Reads(replies) => Collected::Reads(replies),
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

    fn collect_batch(&mut self, mut batch: WriteBatch, mut outputs: Vec<Output>) -> AppliedBatch {
        let mut blocks = mem::take(&mut batch.blocks);
        leave_out_refused_attrs(&mut blocks, outputs.iter_mut().flat_map(Output::take).collect());
        let mut abandoned = Vec::new();
        for AnswerOverflow(id) in outputs.iter_mut().flat_map(Output::take) {
            if self.muted.mute(&id, &mut blocks) {
                abandoned.push(id);
            }
        }

        let mut events = EventBatch::default();
        let mut counters = Counters::default();
        let mut downlinks = Vec::new();
        let mut objects = Vec::new();
        for (epoch, mut output) in outputs.into_iter().enumerate() {
            batch.owners.count_stale(epoch, &mut output);
            self.copy_events(&output, &mut events);
            counters += &output.counters;
            downlinks.append(&mut output.take());
            objects = output.state.objects;
        }
        if let Some(request) = &mut batch.ends
            && let Some(exits) = request.exits.take()
        {
            self.muted.unmute(request, exits, objects, batch.clock, &mut events);
        }
        events.shrink_to_fit();

        // A tick of the wall clock that changed nothing need not wake the disk.
        let has_effect = batch.arrived.is_some()
            || batch.is_always_logged
            || !events.rows().is_empty()
            || counters.expired > 0
            || !batch.journal.is_empty();
        let commit = Commit { wall: batch.wall, blocks, after: self.seq, events };
        self.seq += commit.events.rows().len() as u64;
        let encoded = if self.is_durable && has_effect { commit.encode() } else { Vec::new() };
        AppliedBatch { batch, events: commit.events, counters, downlinks, abandoned, encoded }
    }

    fn copy_events(&self, output: &Output, events: &mut EventBatch) {
        if self.muted.is_empty() {
            return output.copy_events(events);
        }
        for (source, rows) in output.runs() {
            for row in source.rows()[rows].iter().filter(|row| !self.muted.contains(&row.query)) {
                events.push_copy(source, row);
            }
        }
    }
}

/// The log gets only the changes of attribute that were made. So a replay needs no limits, and agrees with any.
fn leave_out_refused_attrs(blocks: &mut [Arc<Block>], refused: Vec<RefusedAttr>) {
    if refused.is_empty() {
        return;
    }
    for block in blocks {
        let own = refused.iter().filter(|refused| Arc::ptr_eq(&refused.block, block));
        let places: HashSet<(usize, usize)> = own.map(|refused| (refused.row, refused.index)).collect();
        if places.is_empty() {
            continue;
        }
        let mut kept = Block::default();
        for (row, report) in block.rows().iter().enumerate() {
            if block.attrs(row).is_empty() {
                kept.push_copy(block, row);
                continue;
            }
            kept.push_position(report.id.clone(), block.times()[row], report.at);
            for (index, (name, value)) in block.attrs(row).iter().enumerate() {
                if !places.contains(&(row, index)) {
                    kept.push_attr(name.clone(), value.clone());
                }
            }
        }
        *block = Arc::new(kept);
    }
}
