//! What a processing element is, and what it sees of the world.

use super::{Counters, Epoch, Settings, State};
use crate::geometry::prefetch;
use crate::model::{Downlink, Feature};
use serde::{Deserialize, de::DeserializeOwned};
use std::{any::Any, mem};

/// So that a set of shards is one word.
pub(crate) const MAX_SHARDS: usize = 64;

/// One shard of a processing element: the state of its share of the keys.
pub(crate) trait Pe: Send {
    /// Called once for each epoch when all its input has come; in a loop, once for each round.
    fn fire(&mut self, turn: &mut Turn);
}

/// What travels between PEs, in batches.
pub(crate) trait Message: Clone + Send + 'static {
    /// The name by which pipeline files subscribe to it.
    const STREAM: &'static str;
}

/// A `Vec` of some [`Message`].
pub(super) trait Batch: Any + Send {
    fn duplicate(&self) -> Box<dyn Batch>;
}

impl<M: Message> Batch for Vec<M> {
    fn duplicate(&self) -> Box<dyn Batch> {
        Box::new(self.clone())
    }
}

pub(super) fn unpack<M: Message>(batch: Box<dyn Batch>) -> Vec<M> {
    *(batch as Box<dyn Any>).downcast().expect("a stream carries one type of message")
}

/// The shard that owns a hash. Shards own contiguous ranges, so their sorted outputs join in the same
/// order however many there are.
#[inline]
pub(crate) fn shard_of(hash: u32, shards: usize) -> usize {
    ((u64::from(hash) * shards as u64) >> 32) as usize
}

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Shards(u64);

impl Shards {
    #[inline]
    pub fn one(shard: usize) -> Shards {
        Shards(1 << shard)
    }

    pub fn all(count: usize) -> Shards {
        Shards(u64::MAX >> (MAX_SHARDS - count))
    }

    #[inline]
    pub fn with(self, others: Shards) -> Shards {
        Shards(self.0 | others.0)
    }

    pub fn without(self, others: Shards) -> Shards {
        Shards(self.0 & !others.0)
    }
}

/// A PE's outgoing messages of one type, by the shard that they go to.
#[derive(Clone)]
pub(crate) struct Outlet<M>(Vec<Vec<M>>);

impl<M: Message> Outlet<M> {
    pub fn width(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn push(&mut self, shard: usize, message: M) {
        self.0[shard].push(message);
    }

    /// As `push`, but the message is built in its place, which spares a large one a copy.
    #[inline(always)]
    pub fn push_with(&mut self, shard: usize, message: impl FnOnce() -> M) {
        let messages = &mut self.0[shard];
        messages.reserve(1);
        messages.spare_capacity_mut().get(12).inspect(|ahead| prefetch(*ahead));
        // This shows the compiler that the push cannot fail, so that it need not keep the message for unwinding.
        if messages.len() != messages.capacity() {
            messages.push(message());
        }
    }

    /// The message that was pushed last, while it has not been sent.
    #[inline]
    pub fn last_mut(&mut self, shard: usize) -> Option<&mut M> {
        self.0[shard].last_mut()
    }

    /// Sends to the shard that owns `hash`.
    #[inline]
    pub fn route(&mut self, hash: u32, message: M) {
        self.push(shard_of(hash, self.0.len()), message);
    }

    #[inline]
    pub fn multicast(&mut self, Shards(mut shards): Shards, message: M) {
        while shards & shards.wrapping_sub(1) != 0 {
            self.push(shards.trailing_zeros() as usize, message.clone());
            shards &= shards - 1;
        }
        if shards != 0 {
            self.push(shards.trailing_zeros() as usize, message);
        }
    }

    pub fn broadcast(&mut self, message: M) {
        self.multicast(Shards::all(self.0.len()), message);
    }
}

/// One firing of a PE.
pub(crate) struct Turn<'a> {
    pub epoch: &'a Epoch,
    pub counters: &'a mut Counters,
    /// Takes what the epoch's errand asks for.
    pub state: &'a mut State,
    /// Takes the messages for devices that are on the other end of a socket.
    pub downlinks: &'a mut Vec<Downlink>,
    /// Counts from 0 in each epoch.
    pub round: u32,
    /// In a loop that goes step by step: the step at hand, and the round within it. The last round is past all steps.
    pub step: usize,
    pub beat: u32,
    /// Whether the epoch ends with this round. Nothing may then be sent back round the loop.
    pub is_last: bool,
    pub(super) again: bool,
    pub(super) received: Vec<(&'static str, Box<dyn Batch>)>,
    pub(super) sent: Vec<(&'static str, usize, Box<dyn Batch>)>,
}

impl Turn<'_> {
    /// The batches of a stream, in order of the shard that sent them.
    pub fn take<M: Message>(&mut self) -> Vec<Vec<M>> {
        self.received.extract_if(.., |(stream, _)| *stream == M::STREAM).map(|(_, batch)| unpack(batch)).collect()
    }

    /// As [`take`](Self::take), in one batch.
    pub fn take_joined<M: Message>(&mut self) -> Vec<M> {
        let join = |mut all: Vec<M>, mut next: Vec<M>| {
            all.append(&mut next);
            all
        };
        self.take().into_iter().reduce(join).unwrap_or_default()
    }

    /// Empties an outlet into the stream. What leaves a loop is delivered after the last round.
    pub fn send<M: Message>(&mut self, outlet: &mut Outlet<M>) {
        for (shard, messages) in outlet.0.iter_mut().enumerate().filter(|(_, messages)| !messages.is_empty()) {
            // The next batch is likely to be about as long, and growing a long one means copying it.
            let next = Vec::with_capacity((messages.len() * 9 / 8).min(1 << 20));
            self.sent.push((M::STREAM, shard, Box::new(mem::replace(messages, next))));
        }
    }

    /// Asks for another full round of the loop, because what was sent back needs an answer.
    pub fn again(&mut self) {
        self.again = true;
    }
}

/// What a PE's state is partitioned by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Key {
    /// Not partitioned: one instance, on the first host.
    Single,
    Object,
    Cell,
    Query,
    Region,
}

impl Key {
    pub fn name(self) -> &'static str {
        match self {
            Key::Single => "single",
            Key::Object => "object",
            Key::Cell => "cell",
            Key::Query => "query",
            Key::Region => "region",
        }
    }
}

/// What a shard is told when it is made.
pub(crate) struct Setup<'a> {
    pub settings: &'a Settings,
    pub shard: usize,
    /// How many shards this PE has, and how many one has that is not single.
    pub shards: usize,
    pub hosts: usize,
    /// For each stream that it gives, how many shards the subscriber has.
    pub(super) widths: &'a [(&'static str, usize)],
    /// The kind and key of every PE of the pipeline.
    pub keys: &'a [(&'static str, Key)],
}

impl Setup<'_> {
    pub fn outlet<M: Message>(&self) -> Outlet<M> {
        let subscriber = self.widths.iter().find(|(stream, _)| *stream == M::STREAM);
        Outlet(vec![Vec::new(); subscriber.map_or(self.hosts, |&(_, width)| width)])
    }
}

/// What a kind of PE is to the host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Server,
    /// It cannot work without a limit on the objects' speed.
    ServerOfBoundedSpeed,
    /// It stands for the devices. If it leads a loop, that comes to rest in each step before the next begins.
    Devices,
}

pub(crate) type Factory = Box<dyn Fn(&Setup) -> Box<dyn Pe> + Send + Sync>;

/// A sort of PE that pipeline files can name.
pub(crate) struct Kind {
    pub name: &'static str,
    pub role: Role,
    pub keys: &'static [Key],
    /// Streams that it cannot work without.
    pub needs: &'static [&'static str],
    /// Streams that it must have if some PE of the pipeline gives them.
    pub accepts: &'static [&'static str],
    pub gives: &'static [&'static str],
    /// A pipeline refuses what none of its PEs honours.
    pub honours: &'static [Feature],
    /// Whether it has a part in an epoch. If not, nobody waits for it.
    pub wakes: fn(&Epoch) -> bool,
    /// Checks the parameters, and lists every fault.
    pub prepare: fn(&toml::Table) -> Result<Factory, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParams {}

/// Reads parameters that all have defaults. Each is tried alone first, so that every fault is listed.
pub(crate) fn params<P: DeserializeOwned>(table: &toml::Table) -> Result<P, Vec<String>> {
    let fault = |(name, value): (&String, &toml::Value)| {
        let error = toml::Table::from_iter([(name.clone(), value.clone())]).try_into::<P>().err()?;
        Some(format!("parameter {name:?}: {}", error.message()))
    };
    let faults: Vec<String> = table.iter().filter_map(fault).collect();
    if faults.is_empty() { table.clone().try_into().map_err(|error| vec![error.message().into()]) } else { Err(faults) }
}
