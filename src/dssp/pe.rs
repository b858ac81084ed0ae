//! What a processing element is, and what it sees of the world.

use super::message::{Batch, Batches};
use super::{Counters, Epoch, Message, Outbox, PartitionKey, Settings, State, Timeline};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// One shard of a processing element: the state of its share of the keys.
///
/// It learns of objects only from messages. So a scheme's server cannot peek at what its devices keep silent about.
pub(crate) trait Pe: Send {
    /// Called once for each epoch when all its input has come; in a loop, once for each round.
    fn fire(&mut self, firing: &mut Firing);
}

/// A shard of a processing element that subscribes to the records.
pub(crate) trait InputPe: Send {
    /// As [`Pe::fire`]. If another PE stands for the devices, `input` has only the records that they have sent.
    fn fire(&mut self, input: &Arc<Epoch>, firing: &mut Firing);
}

/// A shard of either sort.
pub(crate) enum AnyPe {
    Inner(Box<dyn Pe>),
    Input(Box<dyn InputPe>),
}

impl AnyPe {
    pub fn new(pe: impl Pe + 'static) -> AnyPe {
        AnyPe::Inner(Box::new(pe))
    }

    pub fn reading_input(pe: impl InputPe + 'static) -> AnyPe {
        AnyPe::Input(Box::new(pe))
    }
}

/// Where a firing stands in its epoch's loop. Outside a loop there is only one round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoopRound {
    /// Counts from 0 in each epoch.
    pub number: u32,
    /// In a loop that goes step by step, the step at hand. The last round is past all steps.
    pub step: usize,
    /// Counts the rounds of that step from 0.
    pub iteration: u32,
    /// Whether the epoch ends with this round. Nothing may then be sent back round the loop.
    pub is_last: bool,
}

/// One firing of a PE.
pub(crate) struct Firing<'a> {
    pub timeline: Timeline<'a>,
    pub round: LoopRound,
    pub counters: &'a mut Counters,
    /// Takes what the epoch's command asks for.
    pub state: &'a mut State,
    pub(super) side_outputs: &'a mut Batches,
    pub(super) wants_round: bool,
    pub(super) received: Batches,
    /// Each batch with its stream, and the shard that it goes to.
    pub(super) sent: Vec<(&'static str, usize, Box<dyn Batch>)>,
}

impl Firing<'_> {
    /// In a loop that goes step by step: the step that begins with this round, if one does.
    pub fn step_beginning(&self) -> Option<usize> {
        let LoopRound { step, iteration, .. } = self.round;
        (iteration == 0 && step < self.timeline.steps.len()).then_some(step)
    }

    /// In a loop that goes step by step: the whole step that came to rest just before this round, if one did.
    pub fn step_at_rest(&self) -> Option<usize> {
        let LoopRound { step, iteration, .. } = self.round;
        step.checked_sub(1).filter(|&before| iteration == 0 && before < self.timeline.closed)
    }

    /// The batches of a stream, in order of the shard that sent them.
    pub fn take<M: Message>(&mut self) -> Vec<Vec<M>> {
        self.received.take()
    }

    /// As [`take`](Self::take), in one batch.
    pub fn take_joined<M: Message>(&mut self) -> Vec<M> {
        self.received.take_joined()
    }

    /// Empties an outbox into its stream. What leaves a loop is delivered after the last round.
    pub fn send<M: Message>(&mut self, outbox: &mut Outbox<M>) {
        for (shard, batch) in outbox.take_batches() {
            self.sent.push((M::STREAM, shard, Box::new(batch)));
        }
    }

    /// Sends messages out of the pipeline, to whoever takes the epoch's output.
    pub fn emit<M: Message>(&mut self, messages: Vec<M>) {
        if !messages.is_empty() {
            self.side_outputs.0.push((M::STREAM, Box::new(messages)));
        }
    }

    /// Asks for another full round of the loop, because what was sent back needs an answer.
    pub fn request_round(&mut self) {
        self.wants_round = true;
    }
}

/// What a shard is told when it is made.
pub(crate) struct ShardSetup<'a> {
    pub settings: &'a Settings,
    pub shard: usize,
    /// How many shards this PE has.
    pub shards: usize,
    /// How many shards a PE has that is not single.
    pub hosts: usize,
    /// For each stream that it gives, how many shards the subscriber has.
    pub(super) widths: &'a [(&'static str, usize)],
    /// The kind and key of every PE of the pipeline.
    pub keys: &'a [(&'static str, PartitionKey)],
}

impl ShardSetup<'_> {
    pub fn outbox<M: Message>(&self) -> Outbox<M> {
        let subscriber = self.widths.iter().find(|(stream, _)| *stream == M::STREAM);
        Outbox::new(subscriber.map_or(self.hosts, |&(_, width)| width))
    }
}
