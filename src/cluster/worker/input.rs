//! The first stage of a round: each worker reads a share of its messages, and sends every worker its own rows.

use crate::cluster::config::Config;
use crate::cluster::nats_io::ReadRequest;
use crate::cluster::partition::{self, StepBoundary};
use crate::model::{Block, RecordRules};
use crate::runtime::ExchangeLane;
use async_nats::jetstream::message::StreamMessage;
use std::{collections::VecDeque, ops::Range};

/// What a round has been told to do.
pub(super) struct RoundPlan {
    /// The sequence numbers of its messages. For the round that restores, it is the empty range after the checkpoint.
    pub sequences: Range<u64>,
    /// The id of a checkpoint to take at the next boundary between steps.
    pub checkpoint: Option<String>,
}

/// One worker's input for a round.
pub(super) struct RoundInput {
    pub plan: RoundPlan,
    /// The rows of other workers' objects are blank.
    pub block: Block,
    pub last_boundary: Option<StepBoundary>,
}

pub(super) struct InputStage {
    index: usize,
    hosts: usize,
    rules: RecordRules,
    lane: ExchangeLane,
    /// The rounds whose rows have not all arrived. The first has the number `next_round`.
    plans: VecDeque<RoundPlan>,
    next_round: u64,
}

impl InputStage {
    pub fn new(timely: &mut timely::worker::Worker, rules: RecordRules) -> InputStage {
        let (index, hosts) = (timely.index(), timely.peers());
        let lane = ExchangeLane::new(timely, "rows");
        InputStage { index, hosts, rules, lane, plans: VecDeque::new(), next_round: 0 }
    }

    pub fn begin_round(&mut self, plan: RoundPlan) {
        self.plans.push_back(plan);
    }

    /// The messages of a round that this worker reads.
    pub fn share_of(&self, Range { start, end }: Range<u64>) -> ReadRequest {
        let hosts = self.hosts as u64;
        // The shares rotate with the first message, so that rounds of one message do not all fall to one worker.
        let share = (self.index as u64 + start) % hosts;
        let border = |share: u64| start + (end - start) * share / hosts;
        ReadRequest::Records(border(share)..border(share + 1))
    }

    /// Decodes this worker's share of a round, and sends each worker its partition.
    pub fn distribute(&mut self, messages: &[StreamMessage], config: &Config) {
        let (block, last_boundary) = partition::decode(messages, config);
        for (receiver, partition) in partition::split(&block, last_boundary, self.hosts).into_iter().enumerate() {
            self.lane.send(receiver, partition);
        }
        self.lane.end_round();
    }

    /// Ends this worker's part in a round that has no records.
    pub fn distribute_nothing(&mut self) {
        self.lane.end_round();
    }

    /// The input of the next round, once every worker has sent its partition.
    pub fn poll(&mut self) -> anyhow::Result<Option<RoundInput>> {
        let Some(mut partitions) = self.lane.take_round(self.next_round) else { return Ok(None) };
        self.next_round += 1;
        let plan = self.plans.pop_front().expect("a worker ends its part of a round only after it has begun it");
        // They come in order of worker. Undoing the rotation of the shares puts them in order of message.
        let rotation = plan.sequences.start % partitions.len().max(1) as u64;
        partitions.rotate_right(rotation as usize);
        let (block, last_boundary) = partition::join(&partitions, self.index, &self.rules)?;
        Ok(Some(RoundInput { plan, block, last_boundary }))
    }
}
