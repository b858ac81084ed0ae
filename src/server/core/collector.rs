//! Takes the outputs of the workers, numbers the events, and encodes what the log needs.

use super::batch::{AppliedBatch, Collected, Corrections, OutputPurpose, WriteBatch};
use super::describe::describe_events;
use super::oversize::MutedQueries;
use super::view::AnswerView;
use crate::dssp::{Counters, Output};
use crate::history::{Arrival, TenantHistory};
use crate::model::{Block, EventBatch, Time};
use crate::schemes::{AnswerOverflow, RefusedAttr};
use crate::storage::{Commit, TenantKey};
use hashbrown::HashSet;
use std::{mem, sync::Arc};

pub(super) struct Collector {
    tenant: TenantKey,
    is_durable: bool,
    keeps_history: bool,
    /// The clock after the last batch, and the last arrival in the history.
    clock: Time,
    last_arrival: Time,
    /// The `seq` of the last event so far.
    seq: u64,
    /// How many objects there are as of that.
    pub objects: i64,
    muted: MutedQueries,
}

impl Collector {
    pub fn new(tenant: TenantKey, history: Option<&TenantHistory>, view: &AnswerView) -> Collector {
        Collector {
            tenant,
            is_durable: history.is_some(),
            keeps_history: history.is_some_and(|history| history.is_on),
            clock: view.clock.unwrap_or(Time::NONE),
            last_arrival: history.map_or(Time::NONE, TenantHistory::last_arrival),
            seq: view.seq,
            objects: view.objects,
            muted: MutedQueries::default(),
        }
    }

    /// What has come of one submission.
    pub fn collect(&mut self, purpose: OutputPurpose, mut outputs: Vec<Output>) -> Collected {
        match purpose {
            OutputPurpose::Write(batch) => Collected::Write(Box::new(self.collect_batch(*batch, outputs))),
            OutputPurpose::Inspect(reply) => Collected::Inspect(reply, outputs.remove(0).state.objects),
            OutputPurpose::Checkpoint { clock } => Collected::Checkpoint { state: outputs.remove(0).state, clock },
        }
    }

    fn collect_batch(&mut self, mut batch: WriteBatch, mut outputs: Vec<Output>) -> AppliedBatch {
        let mut blocks = mem::take(&mut batch.blocks);
        let mut refused = Vec::new();
        for (epoch, output) in outputs.iter_mut().enumerate() {
            for attr in output.take() {
                batch.owners.note_refused(epoch, &attr);
                refused.push(attr);
            }
        }
        leave_out_refused_attrs(&mut blocks, refused);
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
            self.take_events(&mut output, &mut events);
            counters += &output.counters;
            downlinks.append(&mut output.take());
            objects = output.state.objects;
        }
        if let Some(Corrections { events: mut corrections, queries }) = batch.corrections.take() {
            corrections.set_times(batch.clock);
            describe_events(&mut corrections, &objects, |query| queries.get(query));
            for row in corrections.rows() {
                events.push_copy(&corrections, row);
            }
        }
        if let Some(logged) = &mut batch.logged {
            mem::swap(&mut events, &mut logged.events);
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
        let (sources, declared) = (batch.sources.clone(), batch.declared.clone());
        let has_reports = blocks.iter().any(|block| block.len() > block.controls().len());
        let arrival = match &batch.logged {
            Some(logged) => logged.arrival,
            None => (self.keeps_history && has_reports).then(|| self.next_arrival()),
        };
        self.last_arrival = arrival.unwrap_or(self.last_arrival);
        let (tenant, wall, after, purged) = (self.tenant, batch.wall, self.seq, batch.purged.clone());
        let commit =
            Commit { tenant, wall, blocks, after, events, sources, declared, arrival, purged, ..Commit::default() };
        self.seq += commit.events.rows().len() as u64;
        self.objects += counters.objects;
        let is_to_log = self.is_durable && has_effect && batch.logged.is_none();
        let encoded = if is_to_log { commit.encode() } else { Vec::new() };
        let clock = mem::replace(&mut self.clock, batch.clock);
        let arrival = arrival.map(|at| Arrival { at, wall, clock, blocks: commit.blocks });
        AppliedBatch { batch, events: commit.events, counters, downlinks, abandoned, encoded, arrival }
    }

    fn next_arrival(&self) -> Time {
        Time::now().max(Time::from_micros(self.last_arrival.micros() + 1))
    }

    fn take_events(&self, output: &mut Output, events: &mut EventBatch) {
        if self.muted.is_empty() {
            return output.move_events(events);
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
