//! What travels between PEs, and the buffers in which a PE collects it.

use super::sharding::{ShardSet, shard_of};
use crate::geometry::prefetch;
use crate::model::push_in_place;
use std::{any::Any, mem};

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

/// Batches of any streams, each with its stream's name.
#[derive(Default)]
pub(super) struct Batches(pub Vec<(&'static str, Box<dyn Batch>)>);

impl Batches {
    /// Removes the batches of one stream, in order.
    pub fn take<M: Message>(&mut self) -> Vec<Vec<M>> {
        self.0.extract_if(.., |(stream, _)| *stream == M::STREAM).map(|(_, batch)| unpack(batch)).collect()
    }

    /// As [`take`](Self::take), in one batch.
    pub fn take_joined<M: Message>(&mut self) -> Vec<M> {
        let mut batches = self.take().into_iter();
        let mut all = batches.next().unwrap_or_default();
        for mut batch in batches {
            all.append(&mut batch);
        }
        all
    }
}

/// A PE's outgoing messages of one type, by the shard that they go to.
#[derive(Clone)]
pub(crate) struct Outbox<M> {
    open: Vec<Vec<M>>,
    /// The full batches of [`route_in_pieces`](Self::route_in_pieces), each with its shard.
    pieces: Vec<(usize, Vec<M>)>,
}

/// The length of a batch that is sent in pieces.
pub(crate) const PIECE: usize = 1 << 10;

impl<M: Message> Outbox<M> {
    pub(super) fn new(width: usize) -> Outbox<M> {
        Outbox { open: vec![Vec::new(); width], pieces: Vec::new() }
    }

    /// Empties it, and gives each batch that is not empty with the shard that it goes to.
    pub fn take_batches(&mut self) -> impl Iterator<Item = (usize, Vec<M>)> {
        let open =
            self.open.iter_mut().enumerate().filter(|(_, messages)| !messages.is_empty()).map(|(shard, messages)| {
                // The next batch is likely to be about as long, and growing a long one means copying it.
                let next = Vec::with_capacity((messages.len() * 9 / 8).min(1 << 20));
                (shard, mem::replace(messages, next))
            });
        self.pieces.drain(..).chain(open)
    }

    /// How many shards it sends to.
    pub fn width(&self) -> usize {
        self.open.len()
    }

    #[inline]
    pub fn push(&mut self, shard: usize, message: M) {
        self.open[shard].push(message);
    }

    /// As `push`, but the message is built in its place, which spares a large one a copy.
    #[inline(always)]
    pub fn push_with(&mut self, shard: usize, message: impl FnOnce() -> M) {
        let messages = &mut self.open[shard];
        if let Some(ahead) = messages.spare_capacity_mut().get(12) {
            prefetch(ahead);
        }
        push_in_place(messages, message);
    }

    /// The message that was pushed last, while it has not been sent.
    #[inline]
    pub fn last_mut(&mut self, shard: usize) -> Option<&mut M> {
        self.open[shard].last_mut()
    }

    /// Sends to the shard that owns `hash`.
    #[inline]
    pub fn route(&mut self, hash: u32, message: M) {
        self.push(shard_of(hash, self.open.len()), message);
    }

    /// As `route`, for messages that may come in millions. They go in batches of one length, which are never copied to
    /// grow, and whose memory serves for others as soon as they have been read.
    #[inline(always)]
    pub fn route_in_pieces(&mut self, hash: u32, message: impl FnOnce() -> M) {
        let shard = shard_of(hash, self.open.len());
        if self.open[shard].len() >= PIECE {
            self.close_piece(shard);
        }
        self.push_with(shard, message);
    }

    #[cold]
    fn close_piece(&mut self, shard: usize) {
        self.pieces.push((shard, mem::replace(&mut self.open[shard], Vec::with_capacity(PIECE))));
    }

    #[inline]
    pub fn multicast(&mut self, ShardSet(mut shards): ShardSet, message: M) {
        while shards & shards.wrapping_sub(1) != 0 {
            self.push(shards.trailing_zeros() as usize, message.clone());
            shards &= shards - 1;
        }
        if shards != 0 {
            self.push(shards.trailing_zeros() as usize, message);
        }
    }

    pub fn broadcast(&mut self, message: M) {
        self.multicast(ShardSet::all(self.open.len()), message);
    }
}
