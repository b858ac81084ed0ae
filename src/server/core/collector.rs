//! Gathers the outputs of each ticket, numbers the events, and encodes what the log needs.

use super::Reply;
use super::driver::{Batch, Task, Ticket};
use crate::dssp::{Counters, ObjectState, State};
use crate::model::{Downlink, EventBatch, Time};
use crate::runtime::{Failure, Outputs};
use crate::storage::Commit;
use crate::telemetry::{QUEUE_DEPTH, waiting_for};
use crossbeam_channel::{Receiver, Sender};
use std::mem;

pub(super) enum Collected {
    /// `encoded` is empty if there is nothing to log.
    Batch {
        batch: Batch,
        events: EventBatch,
        counters: Box<Counters>,
        downlinks: Vec<Downlink>,
        encoded: Vec<u8>,
    },
    Objects(Reply<Vec<ObjectState>>, Vec<ObjectState>),
    Found(Reply<EventBatch>, EventBatch),
    Checkpoint {
        state: State,
        clock: Time,
        is_last: bool,
    },
}

pub(super) fn run(
    mut outputs: Outputs,
    tickets: &Receiver<Ticket>,
    committer: &Sender<Collected>,
    mut seq: u64,
    is_durable: bool,
) -> anyhow::Result<()> {
    for Ticket { epochs, task } in tickets {
        let (mut events, mut counters, mut state) =
            (EventBatch::default(), Box::<Counters>::default(), State::default());
        let mut downlinks = Vec::new();
        for index in 0..epochs {
            let mut output = outputs.next().ok_or(Failure::Stopped)??;
            // The second epoch of a search only takes its query away again.
            if index == 0 || !matches!(task, Task::Search(_)) {
                output.copy_events(&mut events);
            }
            *counters += &output.counters;
            downlinks.append(&mut output.take());
            state = output.state;
        }
        let collected = match task {
            Task::Inspect(reply) => Collected::Objects(reply, state.objects),
            Task::Search(reply) => Collected::Found(reply, events),
            Task::Checkpoint { clock, is_last } => Collected::Checkpoint { state, clock, is_last },
            Task::Batch(mut batch) => {
                events.shrink_to_fit();
                let commit = Commit { wall: batch.wall, blocks: mem::take(&mut batch.blocks), after: seq, events };
                seq += commit.events.rows().len() as u64;
                // A tick of the wall clock that changed nothing need not wake the disk.
                let matters =
                    batch.arrived.is_some() || seq > commit.after || counters.expired > 0 || !batch.journal.is_empty();
                let encoded = if is_durable && matters { commit.encode() } else { Vec::new() };
                Collected::Batch { batch, events: commit.events, counters, downlinks, encoded }
            }
        };
        if waiting_for("commit", || committer.send(collected).is_err()) {
            break;
        }
        QUEUE_DEPTH.set_for("commit", committer.len());
    }
    Ok(())
}
